//! The messages of a player's API, to and from the protocol's types.

use serde::Serializer;
use tallyline_protocol::player::{Answer, Operation, Outcome, Standing};
use tallyline_protocol::window::format_time;

use crate::proto;

impl proto::Event {
    /// What the event asks for.
    pub fn operation(&self) -> Operation {
        if self.record { Operation::Record } else { Operation::Acquire }
    }
}

impl proto::Outcome {
    /// Its name in JSON, such as `unknown_tracker`.
    pub fn word(self) -> String {
        self.as_str_name().trim_start_matches("OUTCOME_").to_lowercase()
    }
}

/// The HTTP routes and `--json` print each field of the result that is set, beside their own word on the outcome.
impl From<Answer> for proto::Answer {
    fn from(answer: Answer) -> Self {
        let outcome = match answer.outcome {
            Outcome::Admitted | Outcome::Degraded => proto::Outcome::Admitted,
            Outcome::Exhausted => proto::Outcome::Exhausted,
            Outcome::Unavailable => proto::Outcome::Unavailable,
            Outcome::UnknownTracker => proto::Outcome::UnknownTracker,
            Outcome::TooManyTrackers => proto::Outcome::TooManyTrackers,
            Outcome::Conflict { .. } => proto::Outcome::Conflict,
        };
        let Answer { window_end_ms, limit, remaining, .. } = answer;
        let degraded = (answer.outcome == Outcome::Degraded).then_some(true);
        Self { outcome: outcome.into(), window_end_ms, limit, remaining, degraded }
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
