//! Judging what is left in doubt, and the history: promise 6.

use tallyline_protocol::coordinator::{Status, Usage};

use super::Oracle;
use super::history::{Count, History, NEVER};
use crate::plan::PATIENCE_US;
use crate::verdict::{Verdict, hold};

/// How long a window may have been over before its row must be final: two ticks, and the answers.
const CLOSING_MS: u64 = PATIENCE_US / 2000;

impl History {
    /// What callers were told is in `count`, and no fault can have taken back.
    fn billable(&self, count: Count) -> u64 {
        let events = self.events.iter().filter(|event| event.is_answered && event.is_first && !event.may_be_lost);
        let is_in = |lives, ends_ms| lives == &(count.life..=count.life) && ends_ms == &(count.end_ms..=count.end_ms);
        events.filter(|event| is_in(&event.lives, &event.ends_ms)).map(|event| event.amount).sum()
    }
}

impl Oracle {
    /// Takes the rows of one commit.
    pub fn check_rows(&mut self, rows: &[Usage]) -> Verdict {
        for row in rows.iter().filter(|_| !self.faults.is_restored()) {
            let history = &self.trackers[self.tracker_named(&row.tracker)];
            let life = history.life() - usize::from(history.is_just_deleted);
            let earlier = self.rows.get(&row.epoch);
            let count = earlier.map_or(Count { life, end_ms: row.span.map_or(NEVER, |it| it.end_ms) }, |(it, _)| *it);
            let is_sound = |(_, it): &(Count, Usage)| !it.is_final() && it.at_least() <= row.at_least();
            if earlier.is_some() {
                hold!(
                    CountedOnce,
                    "a row never goes back",
                    earlier.is_some_and(is_sound),
                    "a row goes back on {earlier:?}: {row:?}"
                );
            }
            hold!(
                CountedOnce,
                "a row has only what was sent",
                row.at_least() <= history.most(count),
                "a row bills more than was sent: {row:?}"
            );
            if history.has_always_waived() && !row.is_final() {
                hold!(Honest, "a row admits that it has no bound", row.is_unbounded(), "{row:?} claims a bound");
            }
            self.rows.insert(row.epoch, (count, row.clone()));
        }
        self.trackers.iter_mut().for_each(|history| history.is_just_deleted = false);
        Ok(())
    }

    /// Every player has long been in step. Each count that has ended must have one row, with all of its events.
    pub fn check_rows_are_final(&self) -> Verdict {
        let may_stay_open = self.players.iter().any(|player| player.has_lost_writes) || self.has_renewals;
        for (count, row) in self.rows.values().filter(|(_, row)| row.ended_ms + CLOSING_MS < self.now.wall_ms) {
            if !may_stay_open {
                hold!(LittleInDoubt, "a row becomes final", row.is_final(), "a row is not final: {row:?}");
            }
            let least = self.trackers[self.tracker_named(&row.tracker)].billable(*count);
            let rows = self.rows.values().filter(|(of, other)| of == count && other.tracker == row.tracker);
            if least > 0 {
                hold!(
                    CountedOnce,
                    "a row has all its events",
                    rows.map(|(_, row)| row.at_least()).sum::<u64>() >= least,
                    "a row lacks events: {row:?}, of {least}"
                );
            }
        }
        for history in self.trackers.iter().filter(|_| self.keeps_history) {
            for event in &history.events {
                let count = Count { life: *event.lives.end(), end_ms: *event.ends_ms.end() };
                let is_over = count.life < history.life() || count.end_ms.saturating_add(CLOSING_MS) < self.now.wall_ms;
                let rows = self.rows.values().filter(|(of, row)| *of == count && row.tracker == history.plan.name);

                // Records that reach the coordinator after their window's row is final get a row beside it.
                let may_be_late = self.faults.has_struck()
                    || self.stepped_us.is_some()
                    || history.events.iter().any(|it| it.is_unchecked && it.ends_ms.contains(&count.end_ms));
                let most_rows = if may_be_late { usize::MAX } else { 1 };
                if is_over && history.billable(count) > 0 {
                    hold!(
                        LittleInDoubt,
                        "an ended count has one row",
                        (1..=most_rows).contains(&rows.count()),
                        "{count:?} of {:?} has no row of its own",
                        history.plan.name
                    );
                }
            }
        }
        Ok(())
    }

    /// A player has been turned away, and goes on as a new generation. The old one's rows may stay ranges.
    pub fn check_renewal(&mut self, player: usize) -> Verdict {
        self.has_renewals = true;
        self.faults.check_kept(player, true)
    }

    /// The tracker has been quiet for longer than any credit stays idle. Its plain total must be exact and whole.
    pub fn check_quiet_total(&self, status: &Status) -> Verdict {
        let (history, tally) = (&self.trackers[self.tracker_named(&status.name)], &status.current);
        let least = history.billable(history.count(tally.span.map(|span| span.end_ms)));
        let is_exact = tally.at_most == tally.at_least + tally.written_off && tally.at_least >= least;
        hold!(LittleInDoubt, "a quiet total is exact", is_exact, "a quiet total is not exact: {tally:?}, of {least}");
        Ok(())
    }

    /// The tracker has the automatic bound and has seen a few small events. No player may strand much more than those.
    pub fn check_little_is_held(&self, status: &Status, largest_amount: u64) -> Verdict {
        let history = &self.trackers[self.tracker_named(&status.name)];
        let counted: u64 =
            history.events.iter().filter(|it| *it.lives.end() == history.life()).map(|it| it.amount).sum();
        let most = (3 * counted).max(16 * largest_amount);
        if !status.holders.is_empty() {
            hold!(
                LittleInDoubt,
                "little credit is out",
                status.holders.iter().all(|it| it.credit <= most),
                "too much is held: {status:?}"
            );
        }
        Ok(())
    }
}
