//! The ids of resets and top-ups, and the numbers of dated records, so that a retry takes effect once. Also the sum of
//! each window's top-ups, which a row for late records needs after the window's count has gone.
//!
//! The parts of a key are joined by tabs, which no name can hold.

use super::requests::{AdjustError, Adjustment};
use super::stored::{Changes, Receipt};
use super::table::Table;
use crate::Name;
use crate::book::Book;
use crate::definition::Definition;
use crate::duration::DAY_MS;
use crate::message::Dated;
use crate::window::Span;

/// How long an id is remembered past its window's end. A payment service may deliver its webhook again days later.
const KEPT_PAST_WINDOW_MS: u64 = 35 * DAY_MS;

/// How long anything else is remembered.
const KEPT_MS: u64 = 400 * DAY_MS;

/// An adjustment that was asked for under an id.
pub(super) struct Claim {
    key: String,
    born: u64,
    amount: u64,
}

impl Claim {
    /// `born` names the present life of the tracker.
    pub fn new(tracker: &Name, born: u64, adjustment: Adjustment, id: &Name) -> Self {
        let (word, amount) = if let Adjustment::TopUp(amount) = adjustment { ("top-up", amount) } else { ("reset", 0) };
        Self { key: format!("{word}\t{tracker}\t{id}"), born, amount }
    }
}

fn window_key(tracker: &Name, span: Span) -> String {
    format!("window\t{tracker}\t{}\t{}", span.start_ms, span.end_ms)
}

#[derive(Debug)]
pub(super) struct Receipts(Table<String, Receipt>);

impl Receipts {
    pub fn new(table: Table<String, Receipt>) -> Self {
        Self(table)
    }

    pub fn is_repeat(&self, claim: &Claim) -> Result<bool, AdjustError> {
        match self.0.get(&claim.key).filter(|receipt| receipt.born == claim.born) {
            Some(receipt) if receipt.amount != claim.amount => Err(AdjustError::Conflict(receipt.amount)),
            receipt => Ok(receipt.is_some()),
        }
    }

    /// The adjustment is made, in the window `span`.
    pub fn add(&mut self, Claim { key, born, amount }: Claim, span: Option<Span>, wall_ms: u64) {
        let expires_ms = span.map_or(wall_ms + KEPT_MS, |span| span.end_ms + KEPT_PAST_WINDOW_MS);
        self.0.put(&key, Some(Receipt { born, amount, expires_ms }));
    }

    /// Notes the number of `player`'s records, and returns whether they have not come before.
    pub fn add_dated(&mut self, player: &Name, dated: &Dated, wall_ms: u64) -> bool {
        let key = format!("dated\t{player}\t{}", dated.generation.0);
        let is_first = self.0.get(&key).is_none_or(|receipt| receipt.amount < dated.number);
        if is_first {
            self.0.put(&key, Some(Receipt { born: 0, amount: dated.number, expires_ms: wall_ms + KEPT_MS }));
        }
        is_first
    }

    /// `born` names the present life of the tracker.
    pub fn keep_top_ups(&mut self, tracker: &Name, born: u64, book: &Book, definition: &Definition) {
        if let (Some(span), amount @ 1..) = (book.span(), book.targets().topped_up()) {
            let expires_ms = span.end_ms + definition.retention().0.unwrap_or(0).max(KEPT_PAST_WINDOW_MS);
            self.0.put(&window_key(tracker, span), Some(Receipt { born, amount, expires_ms }));
        }
    }

    pub fn top_ups(&self, tracker: &Name, born: u64, span: Span) -> Option<u64> {
        self.0.get(&window_key(tracker, span)).filter(|receipt| receipt.born == born).map(|receipt| receipt.amount)
    }

    pub fn expire(&mut self, wall_ms: u64) {
        self.0.delete_if(|receipt| receipt.expires_ms <= wall_ms);
    }

    pub fn take_changes(&mut self) -> Changes<String, Receipt> {
        self.0.take_changes()
    }
}
