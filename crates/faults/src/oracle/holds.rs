//! What callers have seen of holds, and the bounds that follow for what is held.

use std::ops::RangeInclusive;

use tallyline_protocol::Name;
use tallyline_protocol::player::Outcome;

use super::Oracle;
use super::answers::Call;
use super::history::{Count, History, NEVER};
use crate::verdict::{Verdict, hold};

/// A restart carries a hold's time over in whole milliseconds.
const GRAIN_US: u64 = 1000;

/// A hold that was made, or may have been.
#[derive(Debug)]
pub(super) struct Hold {
    pub player: usize,
    id: Option<Name>,
    amount: u64,
    /// As in an event.
    lives: RangeInclusive<usize>,
    ends_ms: RangeInclusive<u64>,
    /// Its caller was told so, it cannot have been a retry, and it has credit behind it.
    is_sure: bool,
    /// It ends at some time in this range.
    ends_us: RangeInclusive<u64>,
}

impl History {
    fn holds_like<'a>(&'a self, call: &'a Call) -> impl Iterator<Item = &'a Hold> {
        self.holds.iter().filter(|hold| (hold.player, &hold.id) == (call.player, &call.request.id))
    }

    /// The least that is held in `count`.
    pub fn held(&self, count: Count, now_us: u64) -> u64 {
        let holds = self.holds.iter().filter(|hold| hold.is_sure && now_us < *hold.ends_us.start());
        holds.filter(|hold| self.is_certainly_in(count, &hold.lives, &hold.ends_ms)).map(|hold| hold.amount).sum()
    }

    /// The holds that may have stood at any time from `since_us` on.
    pub fn holds_since(&self, since_us: u64) -> impl Iterator<Item = &Hold> {
        self.holds.iter().filter(move |hold| since_us <= *hold.ends_us.end())
    }

    pub fn most_held_since(&self, since_us: u64) -> u64 {
        self.holds_since(since_us).map(|hold| hold.amount).sum()
    }

    pub fn lose_holds(&mut self, player: usize) {
        self.holds.iter_mut().filter(|hold| hold.player == player).for_each(|hold| hold.is_sure = false);
    }
}

impl Oracle {
    /// Takes a reserve that was admitted, or that has no answer. Returns whether it has certainly made a hold.
    pub(super) fn add_hold(&mut self, call: &Call, ends_ms: RangeInclusive<u64>, is_checked: bool) -> bool {
        let history = &mut self.trackers[call.request.tracker];
        let is_sure = is_checked && history.holds_like(call).next().is_none();
        let expires_us = self.now.us + call.request.ttl_ms * 1000;
        history.holds.push(Hold {
            player: call.player,
            id: call.request.id.clone(),
            amount: call.request.amount,
            lives: history.lives_at(call.player),
            ends_ms,
            is_sure,
            ends_us: expires_us - GRAIN_US..=expires_us + GRAIN_US,
        });
        is_sure
    }

    /// Takes a settle, with its answer if it has one.
    pub(super) fn check_settle(&mut self, call: &Call, outcome: Option<Outcome>) -> Verdict {
        let (tracker, now_us) = (call.request.tracker, self.now.us);
        self.add_event(call, 0..=NEVER, outcome);
        let history = &self.trackers[tracker];
        let is_first = history.events.last().is_some_and(|event| event.is_first);
        let holds: Vec<_> = history.holds_like(call).collect();
        let must_stand = holds.iter().any(|hold| hold.is_sure && now_us < *hold.ends_us.start());
        let may_stand = holds.iter().any(|hold| now_us <= *hold.ends_us.end());
        let must_say =
            if must_stand && !call.request.is_group() { Some(true) } else { (is_first && !may_stand).then_some(false) };
        if let (Some(due), Some(Outcome::Settled { held })) = (must_say, outcome) {
            hold!(
                CountedOnce,
                "a settle says if its hold stood",
                held == due,
                "a settle gets {outcome:?}: {call:?}, of {holds:?}"
            );
        }

        let first_life = holds.iter().map(|hold| *hold.lives.start()).min();
        let place = match holds[..] {
            [hold] if must_stand => Some((hold.lives.clone(), hold.ends_ms.clone(), hold.amount)),
            _ => None,
        };
        let history = &mut self.trackers[tracker];
        let event = history.events.last_mut().expect("it is added");
        if let Some((lives, ends_ms, held)) = place {
            event.lives = lives;
            event.ends_ms = ends_ms;
            event.is_unchecked = event.amount > held;
        } else if let Some(life) = first_life {
            event.lives = life.min(*event.lives.start())..=*event.lives.end();
        }
        for hold in history.holds.iter_mut().filter(|it| (it.player, &it.id) == (call.player, &call.request.id)) {
            let latest_us = if outcome.is_some() { now_us.min(*hold.ends_us.end()) } else { *hold.ends_us.end() };
            hold.ends_us = now_us.min(*hold.ends_us.start())..=latest_us;
        }
        Ok(())
    }
}
