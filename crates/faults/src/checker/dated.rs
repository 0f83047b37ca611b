//! Following the records that a player gives up by their date, since no order has bound them to a count.

use tallyline_protocol::message::{Dated, Generation};
use tallyline_protocol::player::disk::Entry;

use super::Checker;
use crate::verdict::{Verdict, hold};

impl Checker {
    /// Takes what a step has added to a player's journal, ahead of the step's events.
    pub fn check_dated(&mut self, player: usize, entries: &[Entry]) -> Verdict {
        for entry in entries {
            // An amount of 0 voids the records of a deleted tracker.
            let Entry::Dated(dated @ Dated { amount: 1.., .. }, _) = entry else { continue };
            let tracker = self.tracker_named(&dated.tracker);
            let meter = &mut self.players[player].meters[tracker];
            let unbound: u64 = meter.unbound.drain(..).map(|(amount, _)| amount).sum();
            meter.erased = 0;
            hold!(
                CountedOnce,
                "dated records are the unbound ones",
                dated.amount == unbound,
                "p{player} has {unbound} in no count, and gives up {dated:?}"
            );
        }
        Ok(())
    }

    /// Dated records have arrived. From now on each count that they may belong to can have them, once.
    ///
    /// A date in the future counts now. The coordinator's time is `least_ms` or later, since a restart can forget the
    /// latest time that it has seen.
    pub fn take_dated(&mut self, player: usize, dated: &Dated, least_ms: u64) {
        self.may_doubt = true;
        let tracker = self.tracker_named(&dated.tracker);
        let Some(life) = self.trackers[tracker].life else { return };
        let windows = &self.trackers[tracker].plan.windows;
        let [first, last] = [least_ms, self.wall_ms].map(|now_ms| windows.number_at(dated.at_ms.min(now_ms)));
        let windows = (first..=last).map(Some).chain([None]);
        // A past window is counted in the life that it had before any reset.
        let lives = (0..self.lives.len()).filter(|&it| it == life || self.lives[it].reset_of == Some(tracker));
        for (life, window) in
            lives.flat_map(|life| windows.clone().map(move |window| (life, window))).collect::<Vec<_>>()
        {
            let count = self.count_of_life(tracker, life, window);
            let share = self.counts[count].share(player, Generation(!dated.number));
            if !std::mem::replace(&mut share.is_dated, true) {
                share.push(self.step, dated.amount, None);
            }
        }
    }
}
