//! The account of messages. A message is one tracker's item in one direction, however the items are framed.

use std::collections::{BTreeMap, VecDeque};

use serde::{Deserialize, Serialize};

use crate::Name;
use crate::message::{OrderKind, ReportKind};

/// How many of a tracker's latest rounds keep totals of their own.
pub const ROUNDS_KEPT: usize = 64;

/// The kinds of message about a tracker.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    /// Down: the credit that starts a round.
    Slack,
    /// Up: the credit has run out.
    Notify,
    /// Down: a request for the counter.
    Collect,
    /// Up: the counter.
    Counter,
    /// Up: a request for credit outside the paper's rounds.
    Ask,
    /// Up: a record that no credit covers, which needs no answer.
    Tell,
    /// Down: more credit.
    Grant,
    /// Up: the answer to a grant for one event, or to `Locate`.
    Confirm,
    /// Down: no more credit.
    Refuse,
    /// Down: which queued record crossed?
    Locate,
    /// Up: a count, on reconnecting or stopping.
    Resync,
    /// Up: the last word on a past window or generation.
    Close,
    /// Up: idle credit.
    Return,
    /// Up: a pin has ended, or an acquire was refused.
    Notice,
}

impl Kind {
    /// Every kind.
    pub const ALL: [Self; 14] = {
        use Kind::*;
        [Slack, Notify, Collect, Counter, Ask, Tell, Grant, Confirm, Refuse, Locate, Resync, Close, Return, Notice]
    };

    /// The kind's name in ledgers and metrics.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Slack => "slack",
            Self::Notify => "notify",
            Self::Collect => "collect",
            Self::Counter => "counter",
            Self::Ask => "ask",
            Self::Tell => "tell",
            Self::Grant => "grant",
            Self::Confirm => "confirm",
            Self::Refuse => "refuse",
            Self::Locate => "locate",
            Self::Resync => "resync",
            Self::Close => "close",
            Self::Return => "return",
            Self::Notice => "notice",
        }
    }

    pub(crate) fn is_in_paper(self) -> bool {
        matches!(self, Self::Slack | Self::Notify | Self::Collect | Self::Counter)
    }
}

impl From<ReportKind> for Kind {
    fn from(kind: ReportKind) -> Self {
        match kind {
            ReportKind::Notify => Self::Notify,
            ReportKind::Ask => Self::Ask,
            ReportKind::Tell => Self::Tell,
            ReportKind::Counter => Self::Counter,
            ReportKind::Confirm => Self::Confirm,
            ReportKind::Return => Self::Return,
            ReportKind::Notice => Self::Notice,
            ReportKind::Resync => Self::Resync,
            ReportKind::Close { .. } => Self::Close,
        }
    }
}

impl From<OrderKind> for Kind {
    fn from(kind: OrderKind) -> Self {
        match kind {
            OrderKind::Slack => Self::Slack,
            OrderKind::Grant | OrderKind::Single => Self::Grant,
            OrderKind::Collect { .. } | OrderKind::Read => Self::Collect,
            OrderKind::Locate { .. } => Self::Locate,
            OrderKind::Refuse { .. } | OrderKind::Held { .. } => Self::Refuse,
        }
    }
}

/// One message, as the ledger shows it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    /// What it is about.
    pub tracker: Name,
    /// Who sent or gets it.
    pub player: Name,
    /// Its kind.
    pub kind: Kind,
    /// Whether it adds to the `paper` total.
    pub paper: bool,
    /// The round that it belongs to, from 1.
    pub round: u64,
    /// What was left of the threshold when that round began.
    pub remainder: u64,
    /// The threshold.
    pub threshold: u64,
    /// The unused credit that the message leaves the player, as far as its sender knows.
    pub credit: u64,
}

/// The two counts of messages.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Totals {
    /// What the paper counts. For `adaptive`, everything.
    pub paper: u64,
    /// Every message about the tracker.
    pub wire: u64,
}

impl Totals {
    fn add(&mut self, entry: &Entry) {
        self.paper += u64::from(entry.paper);
        self.wire += 1;
    }
}

/// The messages of one round.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Round {
    /// Its number, from 1.
    pub round: u64,
    /// What was left of the threshold when it began.
    pub remainder: u64,
    /// The largest slack that it began with.
    pub slack: u64,
    /// What it cost.
    pub messages: Totals,
}

/// Totals over a tracker's entries.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ledger {
    /// In all.
    pub messages: Totals,
    /// By kind.
    pub by_kind: BTreeMap<Kind, u64>,
    /// By round, oldest first.
    pub by_round: VecDeque<Round>,
}

impl Ledger {
    /// Adds `entry`, and keeps every round.
    pub fn add(&mut self, entry: &Entry) {
        self.messages.add(entry);
        *self.by_kind.entry(entry.kind).or_default() += 1;
        if self.by_round.back().is_none_or(|last| last.round != entry.round) {
            // Most trackers never leave their first round.
            self.by_round.reserve_exact(usize::from(self.by_round.is_empty()));
            self.by_round.push_back(Round { round: entry.round, remainder: 0, slack: 0, messages: Totals::default() });
        }
        let round = self.by_round.back_mut().expect("pushed above");
        round.remainder = entry.remainder;
        round.messages.add(entry);
        if entry.kind == Kind::Slack {
            round.slack = round.slack.max(entry.credit);
        }
    }

    /// Adds `entry`, and keeps only the latest rounds.
    pub(crate) fn add_bounded(&mut self, entry: &Entry) {
        self.add(entry);
        if self.by_round.len() > ROUNDS_KEPT {
            self.by_round.pop_front();
        }
    }
}
