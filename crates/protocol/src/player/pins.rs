//! Credit that a meter has set aside, for holds and for events that wait on another tracker.
//!
//! A pin lies within the meter's limit. It is *loose* until a collection finds it, and its credit is the meter's again
//! when it ends. Once it is *collected* the coordinator has left it out of the next mark's budget, so its credit goes
//! back when it ends, and the meter says so.

use super::meter::Meter;
use crate::message::Pinned;

/// What credit is pinned for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Purpose {
    Hold,
    /// An event that waits for credit on another tracker. The meter may drop such a pin.
    Brief,
}

/// One pin.
#[derive(Clone, Copy, Debug)]
pub(super) struct Pin {
    pub amount: u64,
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
pub(super) struct Pins {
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
    fn sum(&mut self, purpose: Purpose) -> &mut Sum {
        match purpose {
            Purpose::Hold => &mut self.held,
            Purpose::Brief => &mut self.brief,
        }
    }

    fn collected_part(&self, pin: Pin) -> u64 {
        if pin.number <= self.collected_to { pin.amount } else { 0 }
    }

    fn add(&mut self, pin: Pin) {
        let collected = self.collected_part(pin);
        let sum = self.sum(pin.purpose);
        sum.all += pin.amount;
        sum.collected += collected;
    }

    /// Returns the part of it that was collected.
    fn remove(&mut self, pin: Pin) -> u64 {
        let collected = self.collected_part(pin);
        let sum = self.sum(pin.purpose);
        sum.all -= pin.amount;
        sum.collected -= collected;
        collected
    }
}

impl Meter {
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
        self.counts.used.saturating_add(self.pinned().all)
    }

    /// Sets aside credit that the meter has.
    pub fn pin(&mut self, purpose: Purpose, amount: u64) -> Pin {
        let pins = self.pins.get_or_insert_default();
        pins.last_number += 1;
        let pin = Pin { amount, purpose, number: pins.last_number };
        pins.add(pin);
        if self.terms.is_single {
            self.limit = self.floor();
            self.collect_pins();
        }
        pin
    }

    pub fn stands(&self, brief: Pin) -> bool {
        self.pins.as_ref().is_some_and(|pins| brief.number > pins.dropped_to)
    }

    /// Makes a hold of a brief pin that stands.
    pub fn keep(&mut self, brief: Pin) -> Pin {
        let (pins, pin) = (self.pins.get_or_insert_default(), Pin { purpose: Purpose::Hold, ..brief });
        pins.remove(brief);
        pins.add(pin);
        pin
    }

    pub fn unpin(&mut self, pin: Pin) {
        if pin.purpose == Purpose::Hold || self.stands(pin) {
            self.limit -= self.pins.get_or_insert_default().remove(pin);
        }
    }

    pub fn drop_brief_pins(&mut self) {
        if let Some(pins) = &mut self.pins {
            pins.dropped_to = pins.last_number;
            self.limit -= std::mem::take(&mut pins.brief).collected;
        }
    }

    /// Drops every pin, since the count that they belong to is leaving the meter.
    pub fn clear_pins(&mut self) {
        if let Some(pins) = &mut self.pins {
            let last_number = pins.last_number;
            **pins = Pins { last_number, dropped_to: last_number, ..Pins::default() };
        }
        self.has_told_pins = false;
    }

    pub fn collect_pins(&mut self) {
        if let Some(pins) = &mut self.pins {
            pins.collected_to = pins.last_number;
            pins.held.collected = pins.held.all;
            pins.brief.collected = pins.brief.all;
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
        has_ended || (before.is_brief && !now.is_brief) || (self.terms.is_single && now.collected > before.collected)
    }
}
