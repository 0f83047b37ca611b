//! Following the operator's calls, and judging totals: promise 5.

use std::collections::BTreeMap;

use tallyline_protocol::Name;
use tallyline_protocol::coordinator::{Adjustment, Status, Tally, Ticket};
use tallyline_protocol::definition::Definition;
use tallyline_protocol::message::Epoch;

use super::Checker;
use super::truth::{Life, Share};
use crate::verdict::{Verdict, hold};

/// A call that has no answer yet.
#[derive(Debug)]
pub(super) enum Call {
    /// The lives that it changes, each with its new version.
    Set(Vec<(usize, usize)>),
    /// The lives that it ends.
    Delete(Vec<usize>),
    /// The life that it ends, and the one that it begins.
    Reset(usize, usize),
    /// What each share of each count of the tracker held when it was made.
    Read(BTreeMap<usize, Vec<u64>>),
}

impl Checker {
    /// Whether any tracker that shares this one's definition has had two kinds of window.
    pub fn has_changed_windows(&self, tracker: usize) -> bool {
        let is_sibling = |&other: &usize| self.trackers[other].plan.source == self.trackers[tracker].plan.source;
        let present = (0..self.trackers.len()).filter(is_sibling).filter_map(|other| self.trackers[other].life);
        let reset = self.lives.iter().filter(|life| life.reset_of.as_ref().is_some_and(is_sibling));
        let mut lives = present.map(|life| &self.lives[life]).chain(reset).map(|life| &life.versions);
        lives.any(|versions| versions.iter().any(|definition| definition.window != versions[0].window))
    }

    pub fn define(&mut self, ticket: Ticket, source: &Name, definition: &Definition) {
        let mut changed = Vec::new();
        for tracker in self.trackers.iter_mut().filter(|tracker| tracker.plan.source == *source) {
            let life = *tracker.life.get_or_insert_with(|| {
                self.lives.push(Life::default());
                self.lives.len() - 1
            });
            self.lives[life].versions.push(definition.clone());
            changed.push((life, self.lives[life].latest()));
        }
        self.calls.insert(ticket, Call::Set(changed));
    }

    pub fn delete(&mut self, ticket: Ticket, name: &Name) {
        let mut ended = Vec::new();
        for tracker in self.trackers.iter_mut().filter(|it| [&it.plan.name, &it.plan.source].contains(&name)) {
            let Some(life) = tracker.life.take() else { continue };
            ended.push(life);

            // Its template makes it again.
            if tracker.plan.source != *name {
                let versions = Vec::from_iter(self.lives[life].versions.last().cloned());

                tracker.life = Some(self.lives.len());
                self.lives.push(Life { versions, ..Life::default() });
            }
        }
        self.calls.insert(ticket, Call::Delete(ended));
    }

    /// A top-up is a new version, and a reset is a new life in which ids live on. `tally` is the count afterwards.
    pub fn adjust(&mut self, ticket: Ticket, tracker: usize, adjustment: Adjustment, tally: &Tally) {
        let (index, tracker) = (tracker, &mut self.trackers[tracker]);
        let life = tracker.life.expect("it is defined");
        let definition = self.lives[life].versions[self.lives[life].latest()].clone();
        let end_ms = tally.span.map_or(u64::MAX, |span| span.end_ms);
        let call = match adjustment {
            Adjustment::TopUp(amount) => {
                let Life { versions, top_ups, .. } = &mut self.lives[life];
                top_ups.add(versions.len(), end_ms, amount);
                versions.push(definition);
                Call::Set(vec![(life, self.lives[life].latest())])
            }
            Adjustment::Reset => {
                tracker.life = Some(self.lives.len());
                tracker.reset_in = tally.epoch;
                tracker.reset_life = life;
                self.lives[life].reset_of = Some(index);
                // The new count begins as a change does, with a sweep.
                let (versions, top_ups) =
                    (vec![definition.clone(), definition], self.lives[life].top_ups.carried_over());
                self.lives.push(Life { versions, top_ups, ..Life::default() });
                Call::Reset(life, self.lives.len() - 1)
            }
        };
        self.calls.insert(ticket, call);
    }

    pub fn begin_read(&mut self, ticket: Ticket, tracker: usize) {
        let counts = self.trackers[tracker].life.iter().flat_map(|&life| self.lives[life].counts.values());
        let totals = |count: usize| self.counts[count].shares.iter().map(Share::total).collect();
        self.calls.insert(ticket, Call::Read(counts.map(|&count| (count, totals(count))).collect()));
    }

    /// The coordinator has died, and its callers get no answer.
    pub fn drop_calls(&mut self) {
        self.calls.clear();
    }

    /// Whether every call is answered, and every record belongs to a count.
    pub fn is_settled(&self) -> bool {
        let mut meters = self.players.iter().flat_map(|witness| &witness.meters);
        self.calls.is_empty() && meters.all(|meter| meter.unbound.is_empty())
    }

    /// From here on, the call binds every player that it does not name as unreached.
    pub fn check_done(&mut self, ticket: Ticket, status: Option<&Status>, unreached: &[Name]) -> Verdict {
        let call = self.calls.remove(&ticket);
        hold!(Progress, "an operator is answered once", call.is_some(), "{ticket:?} is answered twice");
        let reached = self.players.iter_mut().filter(|it| !it.is_written_off && !unreached.contains(&it.name));
        let meters = reached.flat_map(|witness| &mut witness.meters);
        let meters = meters.filter_map(|meter| Some((&self.counts[meter.count?], meter)));
        match call {
            Some(Call::Set(mut changed)) => {
                // A deletion answers the call at once, and it is the deletion's own answer that binds.
                changed.retain(|change| self.trackers.iter().any(|tracker| tracker.life == Some(change.0)));
                // Credit can outlast its window if the clock steps forward, and a past window keeps its threshold.
                for (count, meter) in meters.filter(|(count, _)| count.end_ms > self.wall_ms) {
                    let version = changed.iter().find(|change| change.0 == count.life).map_or(0, |change| change.1);
                    meter.version = meter.version.max(version);
                }
            }
            Some(Call::Delete(ended)) => {
                meters.filter(|(count, _)| ended.contains(&count.life)).for_each(|(_, meter)| meter.close())
            }
            Some(Call::Reset(ended, begun)) => {
                let is_current = self.trackers.iter().any(|tracker| tracker.life == Some(begun));
                let stale =
                    meters.filter(|(count, _)| is_current && count.life == ended && count.end_ms > self.wall_ms);
                stale.for_each(|(_, meter)| meter.close());
            }
            Some(Call::Read(totals)) => return status.map_or(Ok(()), |it| self.check_read(it, &totals, unreached)),
            None => {}
        }
        Ok(())
    }

    fn check_read(&mut self, status: &Status, totals: &BTreeMap<usize, Vec<u64>>, unreached: &[Name]) -> Verdict {
        let (tracker, tally) = (self.tracker_named(&status.name), &status.current);
        let count = self.count_in(tracker, tally.epoch, tally.span.map(|span| span.number));
        let Some((count, totals)) = count.and_then(|count| Some((count, totals.get(&count)?))) else { return Ok(()) };
        let shares = &self.counts[count].shares;
        // A player that is written off may count on, unheard.
        let is_heard = |share: &Share| !share.is_written_off && !unreached.contains(&self.players[share.player].name);
        let heard = shares.iter().zip(totals).filter(|(share, _)| is_heard(share) && !share.is_dated);
        let before: u64 = heard.map(|(_, total)| total).sum();
        if before > 0 {
            hold!(
                CountedOnce,
                "a read has what was counted",
                tally.at_least >= before,
                "an exact read gives {tally:?}, after {before} was counted"
            );
        }
        let is_exact = tally.at_most == tally.at_least;
        if shares.iter().all(is_heard) {
            hold!(
                Honest,
                "a read of all shares is exact",
                is_exact,
                "an exact read that reached everyone gives {tally:?}"
            );
        }
        Ok(())
    }

    pub fn check_status(&mut self, status: &Status) -> Verdict {
        let tracker = self.tracker_named(&status.name);
        status.previous.iter().chain([&status.current]).try_for_each(|tally| self.check_tally(tracker, tally))
    }

    /// Like `count_of`, but knows the counts from before a reset that any order was for.
    pub(super) fn count_in(&mut self, tracker: usize, epoch: Epoch, window: Option<u64>) -> Option<usize> {
        let is_earlier = epoch != Epoch::NONE && epoch < self.trackers[tracker].reset_in;
        if is_earlier { self.epochs.get(&epoch).copied() } else { self.count_of(tracker, window) }
    }

    fn check_tally(&mut self, tracker: usize, tally: &Tally) -> Verdict {
        let count = self.count_in(tracker, tally.epoch, tally.span.map(|span| span.number));
        if count.is_none() && tally.epoch < self.trackers[tracker].reset_in {
            return Ok(());
        }
        let count = count.map(|count| (self.counts[count].covered(), self.counts[count].total()));
        let is_honest = count.is_some_and(|(covered, total)| tally.at_least <= total && covered <= tally.at_most);
        hold!(
            Honest,
            "a total brackets the truth",
            is_honest,
            "{tally:?} is shown, where the covered and whole counts are {count:?}"
        );
        Ok(())
    }
}
