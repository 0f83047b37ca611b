//! The credit rule at the player: what is used and what is pinned together stay within the limit.
//!
//! A *pin* sets credit aside, for a hold or for an event that waits on another tracker. When a pin ends, the meter may
//! spend its credit again, unless a collection has found the pin. The coordinator shares credit out only up to the next
//! mark, and a *collected* pin was not part of that sum, so its credit must go back to the coordinator instead.

use crate::message::Pinned;

const RULE: &str = "a player's count and pins stay within its limit";

fn less(amount: u64, part: u64) -> u64 {
    amount.checked_sub(part).expect(RULE)
}

/// What credit is pinned for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Purpose {
    Hold,
    /// An event that waits for credit on another tracker. The meter may drop such a pin.
    Brief,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Pin {
    amount: u64,
    purpose: Purpose,
    /// Its place among its meter's pins.
    number: u64,
}

#[derive(Clone, Copy, Debug, Default)]
struct Sum {
    all: u64,
    collected: u64,
}

/// The sums of one meter's pins.
#[derive(Debug, Default)]
struct Pins {
    held: Sum,
    brief: Sum,
    last_number: u64,
    /// The pins up to this number are collected.
    collected_to: u64,
    /// The brief pins up to this number are dropped.
    dropped_to: u64,
    reported: Pinned,
}

impl Pins {
    /// Adds the pin to its sums, or takes it from them. Returns the part of it that is collected.
    fn adjust(&mut self, pin: Pin, by: fn(u64, u64) -> Option<u64>) -> u64 {
        let collected = if pin.number <= self.collected_to { pin.amount } else { 0 };
        let sum = if pin.purpose == Purpose::Hold { &mut self.held } else { &mut self.brief };
        *sum = Sum { all: by(sum.all, pin.amount).expect(RULE), collected: by(sum.collected, collected).expect(RULE) };
        collected
    }
}

/// One meter's limit, and what has become of it. A step that would break the rule panics, in release builds too.
#[derive(Debug, Default)]
pub(super) struct Credit {
    limit: u64,
    used: u64,
    /// The credit is for one event, and what that leaves is given back.
    is_single: bool,
    /// The coordinator may have heard of a pin in this count, so even a count of 0 must be reported.
    has_told_pins: bool,
    pins: Option<Box<Pins>>,
}

impl Credit {
    /// Credit that is all used.
    pub fn new(used: u64, has_told_pins: bool) -> Self {
        Self { limit: used, used, has_told_pins, ..Self::default() }
    }

    pub fn limit(&self) -> u64 {
        self.limit
    }

    pub fn used(&self) -> u64 {
        self.used
    }

    pub fn is_single(&self) -> bool {
        self.is_single
    }

    pub fn has_told_pins(&self) -> bool {
        self.has_told_pins
    }

    pub fn pinned(&self) -> Pinned {
        self.pins.as_deref().map_or(Pinned::default(), |Pins { held, brief, .. }| Pinned {
            all: held.all + brief.all,
            collected: held.collected + brief.collected,
            is_brief: brief.all > 0,
        })
    }

    /// What is pinned for holds.
    pub fn held(&self) -> u64 {
        self.pins.as_ref().map_or(0, |pins| pins.held.all)
    }

    /// The lowest limit that the meter can keep to.
    pub fn floor(&self) -> u64 {
        self.used.saturating_add(self.pinned().all)
    }

    /// The highest count that the credit covers.
    pub fn ceiling(&self) -> u64 {
        less(self.limit, self.pinned().all)
    }

    /// Takes the limit of an order.
    pub fn grant(&mut self, limit: u64, is_single: bool) {
        assert!(limit >= self.floor(), "{RULE}");
        (self.limit, self.is_single) = (limit, is_single);
    }

    /// Lowers the limit to `most`, or as near to that as it can go.
    pub fn lower_to(&mut self, most: u64) {
        self.limit = self.limit.min(most.max(self.floor()));
    }

    /// Gives back all unused credit but `keep`, as a collection asks.
    pub fn collect(&mut self, keep: u64) {
        self.lower_to(self.floor().saturating_add(keep));
        self.collect_pins();
    }

    /// Uses credit until the count is `end`.
    pub fn use_to(&mut self, end: u64) {
        assert!((self.used..=self.ceiling()).contains(&end), "{RULE}");
        self.used = end;
        if self.is_single {
            self.lower_to(0);
        }
    }

    /// Gives up all credit but that of the holds.
    pub fn give_up(&mut self) {
        self.drop_brief_pins();
        self.collect(0);
        self.is_single = false;
    }

    /// Starts on a new count. The numbers of pins run on, so that one from the old count is known to be dropped.
    pub fn restart(&mut self) {
        if let Some(pins) = &mut self.pins {
            **pins = Pins { last_number: pins.last_number, dropped_to: pins.last_number, ..Pins::default() };
        }
        *self = Self { pins: self.pins.take(), ..Self::default() };
    }

    /// Sets aside credit that the meter has.
    pub fn pin(&mut self, purpose: Purpose, amount: u64) -> Pin {
        assert!(self.floor().saturating_add(amount) <= self.limit, "{RULE}");
        let pins = self.pins.get_or_insert_default();
        pins.last_number += 1;
        let pin = Pin { amount, purpose, number: pins.last_number };
        pins.adjust(pin, u64::checked_add);
        if self.is_single {
            self.collect(0);
        }
        pin
    }

    /// Brings back a hold's pin after a restart, with the credit that an earlier order gave for it.
    pub fn restore_pin(&mut self, amount: u64) -> Pin {
        self.limit = self.limit.saturating_add(amount);
        self.pin(Purpose::Hold, amount)
    }

    pub fn has_dropped(&self, brief: Pin) -> bool {
        self.pins.as_ref().is_none_or(|pins| brief.number <= pins.dropped_to)
    }

    /// Makes a hold's pin of a brief one that has not been dropped.
    pub fn keep(&mut self, brief: Pin) -> Pin {
        let (pins, pin) = (self.pins.get_or_insert_default(), Pin { purpose: Purpose::Hold, ..brief });
        pins.adjust(brief, u64::checked_sub);
        pins.adjust(pin, u64::checked_add);
        pin
    }

    pub fn unpin(&mut self, pin: Pin) {
        if pin.purpose == Purpose::Hold || !self.has_dropped(pin) {
            self.limit = less(self.limit, self.pins.get_or_insert_default().adjust(pin, u64::checked_sub));
        }
    }

    pub fn drop_brief_pins(&mut self) {
        if let Some(pins) = &mut self.pins {
            pins.dropped_to = pins.last_number;
            self.limit = less(self.limit, std::mem::take(&mut pins.brief).collected);
        }
    }

    pub fn collect_pins(&mut self) {
        if let Some(pins) = &mut self.pins {
            pins.collected_to = pins.last_number;
            (pins.held.collected, pins.brief.collected) = (pins.held.all, pins.brief.all);
        }
    }

    /// The pins, for a report.
    pub fn tell_pins(&mut self) -> Pinned {
        let pinned = self.pinned();
        self.has_told_pins |= pinned.all > 0;
        self.pins.iter_mut().for_each(|pins| pins.reported = pinned);
        pinned
    }

    /// Whether the coordinator may be waiting to hear of a change in the pins.
    pub fn has_pin_news(&self) -> bool {
        let Some(before) = self.pins.as_ref().map(|pins| pins.reported) else { return false };
        let now = self.pinned();
        let has_ended = now.collected < before.collected || (before.all > 0 && now.all == 0);
        has_ended || (before.is_brief && !now.is_brief) || (self.is_single && now.collected > before.collected)
    }
}
