//! Strategies propose how credit is shared out. The book holds each proposal to the credit rule, so a wrong one costs
//! messages and never safety.
//!
//! To add one, write a file that implements `Algorithm` (the paper's framework) or `Strategy` (anything else), and
//! give it a line in the table below.

mod adaptive;
mod bounds;
mod cmy;
mod dynamic_known;
mod dynamic_learned;
mod forecast;
mod framework;
mod static_known;
mod static_learned;
mod straightforward;
mod tuning;
mod uniform_slack;

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
pub use tuning::{Shares, Tuning, TuningError};

use self::framework::Framework;
use crate::Name;
use crate::book::{Book, Seat};
use crate::presence::MemberId;
use crate::quoted;

macro_rules! strategies {
    ($($(#[$attribute:meta])* $variant:ident, $name:literal => $type:ty;)+) => {
        /// A strategy, as users name it.
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
        #[serde(try_from = "String", into = "String")]
        pub enum StrategyName {
            $(#[doc = concat!("`", $name, "`")] $(#[$attribute])* $variant,)+
        }

        impl StrategyName {
            /// Every strategy.
            pub const ALL: &[Self] = &[$(Self::$variant),+];

            /// Its name in flags, files and JSON.
            pub fn as_str(self) -> &'static str {
                match self { $(Self::$variant => $name,)+ }
            }

            pub(crate) fn build(self) -> Box<dyn Strategy> {
                match self { $(Self::$variant => Box::new(<$type>::default()),)+ }
            }

            pub(crate) fn traits(self) -> Traits {
                match self { $(Self::$variant => <$type>::traits(),)+ }
            }
        }
    };
}

strategies! {
    Straightforward, "straightforward" => Framework<straightforward::Straightforward>;
    UniformSlack, "uniform-slack" => Framework<uniform_slack::UniformSlack>;
    Cmy, "cmy" => Framework<cmy::Cmy>;
    StaticKnown, "static-known" => Framework<static_known::StaticKnown>;
    DynamicKnown, "dynamic-known" => Framework<dynamic_known::DynamicKnown>;
    StaticLearned, "static-learned" => Framework<static_learned::StaticLearned>;
    DynamicLearned, "dynamic-learned" => Framework<dynamic_learned::DynamicLearned>;
    #[default] Adaptive, "adaptive" => adaptive::Adaptive;
}

impl StrategyName {
    /// Whether it must be told the distribution.
    pub fn needs_shares(self) -> bool {
        self.traits().needs_shares
    }
}

/// No strategy has this name.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{} is not a strategy: use one of {}", .0, StrategyName::ALL.iter().map(|name| name.as_str()).collect::<Vec<_>>().join(", "))]
pub struct UnknownStrategy(String);

impl FromStr for StrategyName {
    type Err = UnknownStrategy;

    fn from_str(text: &str) -> Result<Self, UnknownStrategy> {
        Self::ALL.iter().copied().find(|name| name.as_str() == text).ok_or_else(|| UnknownStrategy(quoted(text)))
    }
}

impl fmt::Display for StrategyName {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(self.as_str())
    }
}

crate::window::serde_as_text!(StrategyName);

/// What the rest of the coordinator must know of a strategy.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Traits {
    /// Every player takes part in each round, one round follows another, and players speak only when their credit
    /// runs out. Only the paper's four kinds of message then count as `paper` messages.
    pub keeps_paper_rounds: bool,
    /// It must be told the distribution.
    pub needs_shares: bool,
}

/// What a strategy may know of the players.
pub(crate) trait Players: fmt::Debug {
    fn name(&self, member: MemberId) -> &Name;
    fn live_count(&self) -> usize;
}

/// What a strategy may look at.
#[derive(Debug)]
pub(crate) struct View<'a> {
    pub book: &'a Book,
    pub players: &'a dyn Players,
    pub tuning: &'a Tuning,
}

/// A player has run out of credit, or soon will.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Request {
    /// The amount that it cannot go on without, or 0.
    pub want: u64,
    /// The credit that would serve everything that waits there, and what it expects within a few round trips.
    pub demand: u64,
    /// The part of `demand` that is only expected.
    pub lead: u64,
    /// What it counts in ten seconds, or 0 if it has no rate.
    pub traffic: u64,
    /// The amount of the event that led to the request, or 0 if there was none.
    pub amount: u64,
    /// It says no more until it gets an order.
    pub waiting: bool,
    /// No caller waits for `want`.
    pub is_impatient: bool,
    /// The number of the player's report that first made it, and how many orders had been sent to anyone by then.
    pub made: (u64, u64),
}

impl Request {
    pub const OWED_AN_ORDER: Self =
        Self { want: 0, demand: 0, lead: 0, traffic: 0, amount: 0, waiting: true, is_impatient: false, made: (0, 0) };
}

/// A strategy's answer to a request.
#[derive(Debug)]
pub(crate) enum Proposal {
    /// Let the player count this much past its reported total and its pins. It gets what it wants in any case.
    Credit(u64),
    /// Let it count the one event that waits.
    Single,
    /// End the round.
    Collect(Vec<Recall>),
}

/// One player to collect from.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Recall {
    pub seat: Seat,
    /// The unused credit that it may hold on to.
    pub keep: u64,
}

/// Advises one tracker for one window. A round is `open`, any number of `request`, and `close`. When the pool
/// falls short, `recall` comes before the `close`, and that pair can repeat with no round open.
pub(crate) trait Strategy: fmt::Debug + Send {
    fn traits() -> Traits
    where
        Self: Sized;

    /// A round begins. Returns the slacks to send, for live seats only.
    fn open(&mut self, view: &View<'_>) -> Vec<(Seat, u64)>;

    /// A seat asks, and the pool can cover what it wants. It will get no more than `bound`, or than what it wants.
    fn request(&mut self, view: &View<'_>, seat: Seat, request: Request, bound: u64) -> Proposal;

    /// A seat asks, the pool cannot cover it, and `attempt` collections have already failed to mend that.
    /// Returns whom to collect from. With nobody, all credit is called back.
    fn recall(&mut self, view: &View<'_>, seat: Seat, request: Request, attempt: u8) -> Vec<Recall>;

    /// The counters are in. `disturbed` says that a join, a fault, a mark or an operator had a hand in the round.
    fn close(&mut self, view: &View<'_>, disturbed: bool);
}
