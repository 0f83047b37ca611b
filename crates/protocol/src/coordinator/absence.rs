//! Players that stay away: a lost one is retired, and any is forgotten once no count needs to know it.

use std::collections::BTreeSet;

use super::book::Account;
use super::roster::{MemberId, Presence};
use super::tracker::{Phase, Tracker};
use super::{Coordinator, Effect};
use crate::MAX_COUNT;

/// An absence is stored, and the trackers are walked for what can be forgotten, this often in `--retire-after`.
const STEPS: u64 = 16;

impl Coordinator {
    /// Adds `served_us` to each absence, and acts on those that have lasted long enough.
    pub(super) fn note_absences(&mut self, served_us: u64) {
        // While a store is being salvaged, an operator decides who is lost.
        if !self.context.roster.ahead.is_empty() {
            return;
        }
        let limit_us = self.context.settings.retire_after_ms.map_or(MAX_COUNT, |limit_ms| limit_ms * 1000);
        let roster = &mut self.context.roster;
        let absent: Vec<_> = roster.iter().filter(|(_, member)| member.link.is_none()).map(|(id, _)| id).collect();
        let (mut long_gone, mut stopped) = (BTreeSet::new(), Vec::new());
        for id in absent {
            let member = &mut self.context.roster[id];
            member.absent_us = limit_us.min(member.absent_us + served_us);
            let (absent_us, presence, has_stopped) = (member.absent_us, member.presence, member.has_said_all());
            if absent_us >= member.record.absent_ms * 1000 + limit_us.div_ceil(STEPS).max(1000) {
                self.context.roster.edit(id).absent_ms = absent_us / 1000;
            }
            let has_holds = self.context.roster[id].record.has_holds;
            stopped.extend((has_stopped && absent_us > served_us).then_some(id));
            match presence {
                _ if absent_us < limit_us || self.context.roster[id].has_pending_handover() => {}
                Presence::Left | Presence::Retired if !has_holds => _ = long_gone.insert(id),
                _ => {
                    self.set_presence(id, Presence::Retired);
                    self.context.effects.push(Effect::Retired(self.context.roster[id].record.name.clone()));
                }
            }
        }
        self.stopped_kept = self.stopped_kept.min(stopped.len());
        let is_crowded = stopped.len() >= self.stopped_kept + self.context.settings.stopped_per_purge;
        long_gone.extend(stopped.iter().filter(|_| is_crowded));
        if is_crowded || (!long_gone.is_empty() && self.context.uptime_us >= self.next_purge_us) {
            self.next_purge_us = self.context.uptime_us + limit_us / STEPS;
            self.forget(long_gone);
            if is_crowded {
                self.stopped_kept = stopped.into_iter().filter(|&id| self.context.roster.contains(id)).count();
            }
        }
    }

    /// Forgets those of `members` that have nothing more to say of any count, and folds their parts into sums.
    fn forget(&mut self, mut members: BTreeSet<MemberId>) {
        for tracker in self.trackers.values() {
            for book in tracker.books() {
                // The history has yet to take the accounts of a count that is about to be closed.
                let is_closed = book.epoch != tracker.book.epoch || tracker.definition.retention().0.is_none();
                let is_past = is_closed && book.is_forgotten(self.context.cluster.wall_ms);
                let can_fold = |it: &Account| {
                    let is_settled =
                        self.context.roster[it.member].has_said_all() && it.credit() == 0 && it.used == it.total;
                    is_settled || (is_past && it.presence == Presence::Retired)
                };
                for account in book.accounts().values().filter(|it| !can_fold(it) || !tracker.is_at_rest()) {
                    members.remove(&account.member);
                }
            }
        }
        for member in self.context.history.members().chain(self.context.roster.with_salvage.iter().copied()) {
            members.remove(&member);
        }
        if members.is_empty() {
            return;
        }
        for tracker in self.trackers.values_mut() {
            if tracker.books().flat_map(|book| book.accounts().values()).any(|it| members.contains(&it.member)) {
                tracker.fold(&members);
                self.context.dirty_trackers.insert(tracker.name.clone());
            }
        }
        members.into_iter().for_each(|member| self.context.roster.forget(member));
        // A record that has yet to be stored again may still refer to them.
        self.store_everything();
    }
}

impl Tracker {
    /// Whether nothing under way refers to a seat.
    fn is_at_rest(&self) -> bool {
        self.turns.is_empty() && self.locating.is_none() && !self.sweep.has_calls() && self.phase != Phase::Collecting
    }

    fn fold(&mut self, members: &BTreeSet<MemberId>) {
        self.previous.iter_mut().for_each(|book| _ = book.fold(|member| members.contains(&member)));
        let old_seats = self.book.fold(|member| members.contains(&member));
        self.exchanges = old_seats.values().map(|&seat| std::mem::take(&mut self.exchanges[seat])).collect();
        self.excess.retain_mut(|excess| excess.reseat(&old_seats));
        self.strategy = None;
        self.courtesy = None;
        self.phase = Phase::Idle;
    }
}
