//! What a run comes to.

use std::collections::BTreeMap;
use std::fmt;

/// What a run can break.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Promise {
    /// Promise 1.
    #[error("never over")]
    NeverOver,
    /// Promise 2.
    #[error("never short")]
    NeverShort,
    /// Promise 3.
    #[error("one alarm, on the event")]
    OneAlarm,
    /// Promise 4.
    #[error("nothing lost, nothing twice")]
    CountedOnce,
    /// Promise 5.
    #[error("honest about doubt")]
    Honest,
    /// Promise 6.
    #[error("little in doubt")]
    LittleInDoubt,
    /// Promise 7.
    #[error("faults stay small")]
    StaysSmall,
    /// Neither side finds the other in violation, and no sound folder or store is turned away.
    #[error("no link is ended in error")]
    SoundLinks,
    /// Once faults stop, everything is answered and the budget can be used.
    #[error("progress once faults stop")]
    Progress,
    /// No assertion fails.
    #[error("no panic")]
    NoPanic,
}

/// A seed that breaks a promise.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("seed {seed} breaks \"{promise}\" at {at_us} µs: {detail}")]
pub struct Failure {
    /// The seed.
    pub seed: u64,
    /// When, in simulated time.
    pub at_us: u64,
    /// What is broken.
    pub promise: Promise,
    /// How.
    pub detail: String,
}

#[derive(Debug)]
pub(super) struct Broken {
    pub promise: Promise,
    pub detail: String,
}

pub(super) type Verdict = Result<(), Broken>;

/// Returns with the promise broken unless the condition holds.
macro_rules! hold {
    ($promise:ident, $condition:expr, $($detail:tt)+) => {
        let holds: bool = $condition;
        if !holds {
            let (promise, detail) = ($crate::faults::Promise::$promise, format!($($detail)+));
            return Err($crate::faults::verdict::Broken { promise, detail });
        }
    };
}
pub(super) use hold;

/// How often each fault and each outcome occurred.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Summary(BTreeMap<&'static str, u64>);

impl Summary {
    /// How often `what` occurred.
    pub fn count(&self, what: &str) -> u64 {
        self.0.get(what).copied().unwrap_or(0)
    }

    pub(super) fn note(&mut self, what: &'static str) {
        *self.0.entry(what).or_default() += 1;
    }

    pub(super) fn add(&mut self, other: &Self) {
        for (what, count) in &other.0 {
            *self.0.entry(what).or_default() += count;
        }
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|(what, count)| writeln!(formatter, "{count:>12}  {what}"))
    }
}
