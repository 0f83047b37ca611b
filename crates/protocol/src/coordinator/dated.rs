//! Records that come with a date, since their player had no order to bind them to a count.
//!
//! They are no part of any player's cumulative count, so a book takes them as a plain sum, and each is numbered so
//! that it is taken once.

use super::book::Book;
use super::context::Context;
use super::receipts::Receipt;
use super::roster::MemberId;
use super::tracker::Tracker;
use super::{Coordinator, Effect};
use crate::duration::DAY_MS;
use crate::ledger::Kind;
use crate::message::{Dated, Epoch};
use crate::name::resolve;
use crate::window::Span;

/// For how long a generation's last number is remembered, in case its player missed the acknowledgement.
const NUMBER_KEPT_MS: u64 = 400 * DAY_MS;

impl Coordinator {
    pub(super) fn take_dated(&mut self, sender: MemberId, dated: &Dated, bytes: usize) {
        let Dated { tracker: name, at_ms, .. } = dated;
        if !self.is_first_delivery(sender, dated) || self.birth(name) > dated.last_deletion {
            return;
        }
        self.bring_up_to_date(name, None);
        let Some(record) = resolve(name, |name| self.definitions.get(name)) else { return };
        let definition = record.definition.of(name);
        let ended = definition.span_at(*at_ms).filter(|span| span.end_ms <= self.context.cluster.wall_ms);
        let is_recent = ended.is_none_or(|span| span.forget_ms() > self.context.cluster.wall_ms);
        if is_recent && !self.trackers.contains_key(name) {
            self.trackers.insert(name.clone(), Box::new(Tracker::new(name.clone(), record, &mut self.context)));
        }
        let is_taken = self.touch(name, |tracker, context| {
            let entry = tracker.enter(sender, Kind::Close, 0, context);
            context.effects.push(Effect::Received { entry, bytes });
            tracker.take_dated(sender, dated, ended, context)
        });
        if is_taken != Some(true) && !self.context.add_to_row(sender, dated) && ended.is_some() {
            let book = Book::new(Epoch::NONE, ended, &definition);
            self.context.start_late_row(name, &book, &definition, book.unfired().collect());
            self.context.add_to_row(sender, dated);
        }
    }

    fn is_first_delivery(&mut self, sender: MemberId, dated: &Dated) -> bool {
        // Names hold no control characters.
        let key = format!("dated\t{}\t{}", self.context.roster[sender].record.name, dated.generation.0);
        let is_first = self.receipts.get(&key).is_none_or(|receipt| receipt.amount < dated.number);
        if is_first {
            let expires_ms = self.context.cluster.wall_ms + NUMBER_KEPT_MS;
            self.receipts.insert(key, Receipt { born: 0, amount: dated.number, expires_ms });
        }
        is_first
    }
}

impl Tracker {
    /// Counts the records in this window or the last, if they belong there, and returns whether they do.
    fn take_dated(&mut self, sender: MemberId, dated: &Dated, ended: Option<Span>, context: &mut Context) -> bool {
        let Dated { at_ms, amount, .. } = *dated;
        // The last window may have had no count. It gets one, so that its alarms fire once for all such records.
        let is_last = ended.zip(self.book.span).is_some_and(|(ended, current)| ended.end_ms == current.start_ms);
        let has_room = self.previous.as_ref().is_none_or(|book| book.is_forgotten(context.cluster.wall_ms));
        if is_last && has_room && !context.history.has_row_at(&self.name, at_ms) {
            context.cluster.last_epoch.0 += 1;
            self.previous = Some(Box::new(Book::new(context.cluster.last_epoch, ended, &self.definition)));
        }
        let is_current = self.book.span.is_none_or(|span| span.start_ms <= at_ms);
        let previous = self.previous.as_deref_mut().filter(|book| book.span.is_some_and(|span| span.holds(at_ms)));
        if let Some(book) = previous.filter(|_| !is_current) {
            book.add_unowned(amount);
            if !context.history.has_row_at(&self.name, at_ms) {
                // The book has the alarms of this window.
                context.start_late_row(&self.name, book, &self.definition, Vec::new());
            }
            self.ring_past(|_| None, context);
            context.add_to_row(sender, dated);
        } else if is_current || !(ended.is_some() || context.history.has_row_at(&self.name, at_ms)) {
            self.book.add_unowned(amount);
            self.locating = None;
            self.disturbed = true;
        } else {
            return false;
        }
        true
    }
}
