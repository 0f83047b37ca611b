//! What a run comes to.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::fmt;
use std::thread::LocalKey;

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
#[error("seed {seed} breaks \"{promise}\" in the check \"{check}\" at {at_us} µs: {detail}")]
pub struct Failure {
    /// The seed.
    pub seed: u64,
    /// When, in simulated time.
    pub at_us: u64,
    /// What is broken.
    pub promise: Promise,
    /// The name of the check that found it.
    pub check: &'static str,
    /// How.
    pub detail: String,
}

#[derive(Debug)]
pub(super) struct Broken {
    pub promise: Promise,
    pub check: &'static str,
    pub detail: String,
}

pub(super) type Verdict = Result<(), Broken>;

/// One use of [`hold`]. Each is listed when the program starts, so one that is never reached is known too.
pub(super) struct Check {
    pub name: &'static str,
    /// How often this thread's run has reached it.
    pub chances: &'static LocalKey<Cell<u64>>,
}

inventory::collect!(Check);

/// A named check: returns with the promise broken unless the condition holds.
///
/// Each time that it is reached counts as a chance to fail. So whatever excuses the system, or makes the condition
/// trivial, belongs in an `if` around the check, and not in the condition.
macro_rules! hold {
    ($promise:ident, $name:literal, $condition:expr, $($detail:tt)+) => {{
        use $crate::verdict::{Broken, Check, Promise};
        thread_local!(static CHANCES: std::cell::Cell<u64> = const { std::cell::Cell::new(0) });
        inventory::submit!(Check { name: $name, chances: &CHANCES });
        CHANCES.set(CHANCES.get() + 1);
        let holds: bool = $condition;
        if !holds {
            return Err(Broken { promise: Promise::$promise, check: $name, detail: format!($($detail)+) });
        }
    }};
}
pub(super) use hold;

/// How often each fault and each outcome occurred, and how often each check was able to fail.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Summary {
    occurred: BTreeMap<&'static str, u64>,
    chances: BTreeMap<&'static str, u64>,
}

impl Summary {
    /// How often `what` occurred.
    pub fn count(&self, what: &str) -> u64 {
        self.occurred.get(what).copied().unwrap_or(0)
    }

    /// The checks that were never able to fail.
    pub fn quiet_checks(&self) -> Vec<&'static str> {
        self.chances.iter().filter(|&(_, &count)| count == 0).map(|(&name, _)| name).collect()
    }

    pub(super) fn note(&mut self, what: &'static str) {
        *self.occurred.entry(what).or_default() += 1;
    }

    /// Takes the counts of the run that this thread has just ended, and leaves them at 0 for the next.
    pub(super) fn take_chances(&mut self) {
        for Check { name, chances } in inventory::iter::<Check> {
            assert!(self.chances.insert(name, chances.take()).is_none(), "two checks are named {name:?}");
        }
    }

    pub(super) fn add(&mut self, other: &Self) {
        for (sums, counts) in [(&mut self.occurred, &other.occurred), (&mut self.chances, &other.chances)] {
            for (what, count) in counts {
                *sums.entry(what).or_default() += count;
            }
        }
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.occurred.iter().try_for_each(|(what, count)| writeln!(formatter, "{count:>12}  {what}"))?;
        self.chances.iter().try_for_each(|(name, count)| writeln!(formatter, "{count:>12}  check: {name}"))
    }
}
