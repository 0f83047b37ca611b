//! A tracker's count of its rounds and messages.

use crate::ledger::{Entry, Ledger};

#[derive(Debug)]
enum Form {
    Open(Box<Ledger>),
    /// A few bytes for each round, while the tracker is at rest.
    Packed(Box<[u8]>),
}

#[derive(Debug)]
pub(super) struct MessageCount {
    rounds: u64,
    /// What was left of the threshold when the last round began.
    remainder: u64,
    ledger: Form,
}

impl MessageCount {
    /// `remainder` stands in if the ledger has no round.
    pub fn new(rounds: u64, ledger: &Ledger, remainder: u64) -> Self {
        let remainder = ledger.by_round.back().map_or(remainder, |round| round.remainder);
        Self { rounds, remainder, ledger: pack(ledger) }
    }

    pub fn rounds(&self) -> u64 {
        self.rounds
    }

    pub fn ledger(&self) -> Ledger {
        match &self.ledger {
            Form::Open(ledger) => Ledger::clone(ledger),
            Form::Packed(bytes) => postcard::from_bytes(bytes).expect("they were packed here"),
        }
    }

    pub fn begin_round(&mut self, remainder: u64) {
        (self.rounds, self.remainder) = (self.rounds + 1, remainder);
    }

    /// Counts a message in the last round, and fills that round in.
    pub fn add(&mut self, entry: &mut Entry) {
        (entry.round, entry.remainder) = (self.rounds.max(1), self.remainder);
        if matches!(self.ledger, Form::Packed(_)) {
            self.ledger = Form::Open(Box::new(self.ledger()));
        }
        if let Form::Open(ledger) = &mut self.ledger {
            ledger.add_bounded(entry);
        }
    }

    pub fn pack(&mut self) {
        if let Form::Open(ledger) = &self.ledger {
            self.ledger = pack(ledger);
        }
    }
}

fn pack(ledger: &Ledger) -> Form {
    Form::Packed(postcard::to_stdvec(ledger).expect("a ledger is plain numbers").into())
}
