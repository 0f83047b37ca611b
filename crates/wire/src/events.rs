//! The messages of a player's API, to and from the protocol's types.

use serde::Serializer;
use tallyline_protocol::player::{Answer, Operation, Outcome, Standing};
use tallyline_protocol::window::format_time;

use crate::proto;

impl proto::Event {
    /// What the event asks for, unless it asks for several things.
    pub fn operation(&self) -> Option<Operation> {
        match (self.record, self.reserve, self.settle) {
            (false, false, false) => Some(Operation::Acquire),
            (true, false, false) => Some(Operation::Record),
            (false, true, false) => Some(Operation::Reserve),
            (false, false, true) => Some(Operation::Settle),
            _ => None,
        }
    }

    /// The tracker among `all` that `answer` is about.
    pub fn part_of(&self, answer: &Answer) -> Option<&str> {
        self.all.get(usize::from(answer.part)).map(|part| &*part.tracker)
    }

    /// The HTTP routes and `--json` print each field of this that is set, beside their own word on the outcome.
    pub fn answered(&self, answer: &Answer) -> proto::Answer {
        let (outcome, reason) = match answer.outcome {
            Outcome::Admitted | Outcome::Degraded | Outcome::Settled { .. } => (proto::Outcome::Admitted, None),
            Outcome::Exhausted => (proto::Outcome::Exhausted, Some("spent")),
            Outcome::Held => (proto::Outcome::Exhausted, Some("held")),
            Outcome::Unavailable | Outcome::Unsupported => (proto::Outcome::Unavailable, None),
            Outcome::UnknownTracker => (proto::Outcome::UnknownTracker, None),
            Outcome::TooManyTrackers => (proto::Outcome::TooManyTrackers, None),
            Outcome::TooManyHolds => (proto::Outcome::TooManyHolds, None),
            Outcome::Conflict { .. } | Outcome::Ended => (proto::Outcome::Conflict, None),
        };
        proto::Answer {
            outcome: outcome.into(),
            window_end_ms: answer.window_end_ms,
            limit: answer.limit,
            remaining: answer.remaining,
            degraded: (answer.outcome == Outcome::Degraded).then_some(true),
            reason: reason.map(str::to_owned),
            refused_by: reason.and(self.part_of(answer)).map(str::to_owned),
            would_refuse: answer.would_refuse.then_some(true),
            too_large: answer.too_large.then_some(true),
            held: if let Outcome::Settled { held } = answer.outcome { Some(held) } else { None },
        }
    }
}

impl proto::Outcome {
    /// Its name in JSON, such as `unknown_tracker`.
    pub fn word(self) -> String {
        self.as_str_name().trim_start_matches("OUTCOME_").to_lowercase()
    }
}

impl From<Standing> for proto::Standing {
    fn from(Standing { limit, remaining, window_end_ms }: Standing) -> Self {
        Self { limit, remaining, exhausted: remaining == 0, window_end_ms }
    }
}

pub(crate) fn as_time<S: Serializer>(wall_ms: &Option<u64>, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_some(&wall_ms.map(format_time))
}
