//! The ledger as traces: a trace for each tracker and hour, a span for each round, and an event for each message.
//!
//! A round can last a month, and a span is seen only once it has ended. So a round gets another span with each batch.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::SystemTime;

use opentelemetry::trace::{Event, SpanContext, SpanId, SpanKind, TraceFlags, TraceId};
use opentelemetry::{InstrumentationScope, KeyValue};
use opentelemetry_sdk::trace::{SpanData, SpanEvents};
use tallyline_wire::host;
use tracing::field::{Field, Visit};

use crate::ledger::TARGET;

/// Many receivers keep no more of one span.
const EVENTS_PER_SPAN: usize = 128;

#[derive(Debug)]
pub(super) struct Entry {
    tracker: String,
    round: u64,
    event: Event,
}

impl Entry {
    pub fn of(event: &tracing::Event<'_>) -> Self {
        let mut entry =
            Self { tracker: String::new(), round: 0, event: Event::new("", SystemTime::now(), Vec::new(), 0) };
        event.record(&mut entry);
        entry
    }
}

impl Visit for Entry {
    fn record_str(&mut self, field: &Field, value: &str) {
        match field.name() {
            "tracker" => self.tracker = value.to_owned(),
            "kind" => self.event.name = value.to_owned().into(),
            _ => {}
        }
        self.event.attributes.push(KeyValue::new(field.name(), value.to_owned()));
    }

    fn record_u64(&mut self, field: &Field, value: u64) {
        if field.name() == "round" {
            self.round = value;
        }
        self.event.attributes.push(KeyValue::new(field.name(), value.try_into().unwrap_or(i64::MAX)));
    }

    fn record_bool(&mut self, field: &Field, value: bool) {
        self.event.attributes.push(KeyValue::new(field.name(), value));
    }

    fn record_debug(&mut self, field: &Field, value: &dyn std::fmt::Debug) {
        self.record_str(field, &format!("{value:?}"));
    }
}

/// `seed` keeps this process's traces apart from those of any other.
pub(super) fn of(entries: Vec<Entry>, seed: u64) -> Vec<SpanData> {
    let mut rounds = BTreeMap::<_, Vec<Vec<Event>>>::new();
    for Entry { tracker, round, event } in entries {
        let spans = rounds.entry((tracker, round)).or_default();
        match spans.last_mut().filter(|events| events.len() < EVENTS_PER_SPAN) {
            Some(events) => events.push(event),
            None => spans.push(vec![event]),
        }
    }
    let spans = rounds
        .into_iter()
        .flat_map(|((tracker, round), spans)| spans.into_iter().map(move |events| span(&tracker, round, events, seed)));
    spans.collect()
}

fn span(tracker: &str, round: u64, list: Vec<Event>, seed: u64) -> SpanData {
    let (start_time, end_time) = (list[0].timestamp, list[list.len() - 1].timestamp);
    let hour = start_time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs() / 3600;
    let mut hasher = DefaultHasher::new();
    (seed, tracker, hour).hash(&mut hasher);
    let trace = TraceId::from(u128::from(seed) << 64 | u128::from(hasher.finish()));
    let id = SpanId::from(host::random_u64().max(1));
    let mut events = SpanEvents::default();
    events.events = list;
    SpanData {
        span_context: SpanContext::new(trace, id, TraceFlags::SAMPLED, false, Default::default()),
        parent_span_id: SpanId::INVALID,
        parent_span_is_remote: false,
        span_kind: SpanKind::Internal,
        name: "round".into(),
        start_time,
        end_time: end_time.max(start_time),
        attributes: vec![KeyValue::new("tracker", tracker.to_owned()), KeyValue::new("round", round as i64)],
        dropped_attributes_count: 0,
        events,
        links: Default::default(),
        status: Default::default(),
        instrumentation_scope: InstrumentationScope::builder(TARGET).build(),
    }
}
