//! Going on from a store that has gone back in time.
//!
//! A player that has seen later orders is *ahead*, and nothing is granted while one is. An operator who retires it
//! accepts the store. The player then comes back as a new generation, with its last word on each count, and only when
//! those are in does granting resume. They are matched by tracker and window, since the store may never have heard of
//! their epochs, or may have used the numbers again. One that matches nothing is kept until something does.

use super::Coordinator;
use super::book::Book;
use super::context::Context;
use super::roster::{MemberId, Presence};
use super::stored::SalvagedCount;
use super::tracker::{Tracker, Urgency};
use crate::message::{Epoch, Hello, Pinned, Report, ReportKind};
use crate::{MAX_COUNT, Name};

impl Coordinator {
    /// Checks whether the greeting's generation, or the one before it, has seen orders that the store has not.
    pub(super) fn note_if_ahead(&mut self, hello: &Hello) {
        let before = hello.predecessor.map(|it| (it.generation, it.last_order));
        for (generation, last_order) in before.into_iter().chain([(hello.generation, hello.last_order)]) {
            let known = self.context.roster.find(&hello.name, generation);
            let stored = known.map(|id| self.context.roster[id].record.last_order);
            let stored = stored.or(self.context.roster.last_order_if_forgotten(&hello.name, generation));
            if last_order <= stored.unwrap_or(0) {
                continue;
            }
            let id = known.unwrap_or_else(|| self.enrol(hello, generation));
            let record = self.context.roster.edit(id);
            record.ahead = true;
            record.last_order = last_order;
            record.salvage.accepted = false;
            record.salvage.reported = false;
            record.salvage.was_forgotten |= known.is_none() && stored.is_some();
            self.context.roster.ahead.insert(id);
            // The player would take a deletion with a number that it has seen for one that it knows of.
            let cluster = &mut self.context.cluster;
            cluster.last_deletion = cluster.last_deletion.max(hello.last_deletion.unwrap_or(0).min(MAX_COUNT));
        }
    }

    pub(super) fn ahead_of_store(&self, player: &Name) -> Vec<MemberId> {
        let roster = &self.context.roster;
        roster.ahead.iter().copied().filter(|&id| roster[id].record.name == *player).collect()
    }

    /// An operator retires a member that is ahead. To do so again is to go on without its counts.
    pub(super) fn accept_store(&mut self, id: MemberId) {
        let salvage = &mut self.context.roster.edit(id).salvage;
        salvage.reported |= salvage.accepted;
        salvage.accepted = true;
        self.set_presence(id, Presence::Retired);
        self.resume_if_salvaged(id);
    }

    /// A generation of `player` has resynchronised, so it has said all that its folder knows of earlier ones.
    pub(super) fn note_last_words(&mut self, player: &Name) {
        for id in self.ahead_of_store(player) {
            self.context.roster.edit(id).salvage.reported = true;
            self.resume_if_salvaged(id);
        }
    }

    fn resume_if_salvaged(&mut self, id: MemberId) {
        let record = self.context.roster.edit(id);
        if record.salvage.accepted && record.salvage.reported {
            record.ahead = false;
            self.context.roster.ahead.remove(&id);
            self.trackers.values_mut().for_each(|it| it.act(Urgency::Never, &mut self.context, Tracker::resume));
        }
    }

    /// Keeps the count in a report from `sender`, if it is the last word of a member that is ahead, and returns whether
    /// it is. The tracker takes the count the next time that it acts.
    pub(super) fn salvage_if_ahead(&mut self, sender: MemberId, report: &Report) -> bool {
        let ReportKind::Close { forget_ms, .. } = report.kind else { return false };
        let owner =
            self.context.roster.owner(sender, report).filter(|&id| self.context.roster[id].has_foreign_epochs());
        let count = SalvagedCount { epoch: report.epoch, forget_ms, total: report.total, pinned: report.pinned.all };
        let Some(owner) = owner.filter(|_| count.is_wanted(&self.context)) else { return false };
        let counts = self.context.roster.edit(owner).salvage.counts.entry(report.tracker.clone()).or_default();
        counts.extend((!counts.contains(&count)).then_some(count));
        self.context.roster.with_salvage.insert(owner);
        true
    }
}

impl SalvagedCount {
    pub(super) fn is_wanted(&self, context: &Context) -> bool {
        self.forget_ms.is_none_or(|forget_ms| forget_ms == 0 || forget_ms > context.cluster.wall_ms)
    }

    fn is_in(&self, book: &Book) -> bool {
        let forget_ms = book.span.map_or(0, |span| span.forget_ms());
        let is_by_epoch = self.forget_ms.is_none() || book.has_new_end;
        self.forget_ms == Some(forget_ms) || (is_by_epoch && self.epoch == book.epoch)
    }
}

impl Tracker {
    fn take_salvaged(&mut self, id: MemberId, epoch: Epoch, count: &SalvagedCount, context: &mut Context) {
        let past_total = |tracker: &Self| tracker.previous.as_ref().map_or(0, |book| book.at_least());
        let before = past_total(self);
        if !context.roster[id].record.salvage.was_forgotten {
            let pins = Pinned { all: count.pinned, collected: count.pinned, is_brief: false };
            self.close(id, epoch, count.total, pins, context);
        } else if epoch == self.book.epoch {
            let seat = self.seat(id, context);
            self.book.doubt(seat, count.total.saturating_add(count.pinned));
        }
        if let Some(book) = &self.previous {
            context.add_salvaged_row(&self.name, book, &self.definition, past_total(self) - before);
        }
    }

    /// Takes the salvaged counts that belong to this window or the last.
    pub(super) fn claim_salvage(&mut self, context: &mut Context) {
        for id in context.roster.with_salvage.clone() {
            let Some(mut counts) = context.roster[id].record.salvage.counts.remove(&self.name) else { continue };
            let before = counts.len();
            counts.retain(|count| {
                let book = match self.previous.as_deref().filter(|book| count.is_in(book) && !count.is_in(&self.book)) {
                    Some(previous) => Some(previous),
                    // A player that does not say which window is taken to mean this one, which admits nothing twice.
                    None => (count.is_in(&self.book) || count.forget_ms.is_none()).then_some(&self.book),
                };
                let Some(epoch) = book.map(|book| book.epoch) else { return count.is_wanted(context) };
                self.take_salvaged(id, epoch, count, context);
                false
            });
            if counts.len() < before {
                context.roster.dirty.insert(id);
                context.dirty_trackers.insert(self.name.clone());
            }
            let all = &mut context.roster[id].record.salvage.counts;
            all.extend((!counts.is_empty()).then(|| (self.name.clone(), counts)));
            if all.is_empty() {
                context.roster.with_salvage.remove(&id);
            }
        }
    }
}
