//! The JSON that callers send.

use serde::{Deserialize, Deserializer, de};
use tallyline_protocol::number::Count;
use tallyline_protocol::player::MAX_PARTS;
use tallyline_wire::proto;

/// An amount may be left out, and may not be `null`: that is what JavaScript writes for NaN, and it must not count 1.
fn amount<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<u64>, D::Error> {
    Count::deserialize(deserializer).map(|count| Some(count.0))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Part {
    tracker: String,
    #[serde(default, deserialize_with = "amount")]
    amount: Option<u64>,
}

/// An empty list must not pass for none, which would count on the default tracker.
fn all<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<proto::Part>, D::Error> {
    let parts = Vec::<Part>::deserialize(deserializer)?;
    if parts.is_empty() {
        return Err(de::Error::custom(format!("name 1 to {MAX_PARTS} trackers, not 0")));
    }
    Ok(parts.into_iter().map(|Part { tracker, amount }| proto::Part { tracker, amount }).collect())
}

/// Declares a body with the fields that every event has, and some of its own. Serde's `flatten` would let unknown
/// fields through.
macro_rules! body {
    ($name:ident { $($field:ident: $kind:ty),* }) => {
        #[derive(Default, Deserialize)]
        #[serde(default, deny_unknown_fields)]
        pub(super) struct $name {
            tracker: Option<String>,
            #[serde(deserialize_with = "amount")]
            amount: Option<u64>,
            id: Option<String>,
            #[serde(deserialize_with = "all")]
            all: Vec<proto::Part>,
            $(pub $field: $kind,)*
        }

        impl From<$name> for proto::Event {
            /// Takes only the fields that every event has.
            fn from($name { tracker, amount, id, all, .. }: $name) -> Self {
                Self { tracker, amount, id, all, ..Self::default() }
            }
        }
    };
}

body!(Acquire { timeout_ms: Option<Count> });
body!(Reserve { timeout_ms: Option<Count>, ttl_ms: Option<Count> });
body!(RecordOrSettle {});
body!(BatchEvent { record: bool, reserve: bool, settle: bool, ttl_ms: Option<Count> });

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Batch {
    events: Vec<BatchEvent>,
    tracker: Option<String>,
    timeout_ms: Option<Count>,
}

impl From<Batch> for proto::BatchRequest {
    fn from(Batch { events, tracker, timeout_ms }: Batch) -> Self {
        let event = |event: BatchEvent| {
            let BatchEvent { record, reserve, settle, ttl_ms, .. } = event;
            proto::Event { record, reserve, settle, ttl_ms: ttl_ms.map(|ms| ms.0), ..event.into() }
        };
        Self { events: events.into_iter().map(event).collect(), tracker, timeout_ms: timeout_ms.map(|ms| ms.0) }
    }
}
