//! The player's metrics. None has a tracker as a label, so their number is fixed.

use std::time::Duration;

use axum::response::Response;
use prometheus::{Histogram, HistogramOpts, IntCounter, IntCounterVec, IntGauge, Opts, Registry};
use tallyline_protocol::player::{Operation, Outcome};
use tallyline_server::http::{self, register};

use super::api::Api;

const WAIT_BUCKETS_S: [f64; 10] = [0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.5, 2.5, 10.0];

#[derive(Debug)]
pub(super) struct Metrics {
    registry: Registry,
    /// Admitted, exhausted and unavailable acquires, records, and degraded acquires.
    events: [IntCounter; 5],
    wait: Histogram,
    dropped: IntCounter,
    connected: IntGauge,
    trackers: IntGauge,
    waiting: IntGauge,
}

impl Metrics {
    pub fn new() -> Self {
        let registry = Registry::new();
        let gauge = |name, help| register(&registry, IntGauge::new(name, help));
        let acquires = Opts::new("tallyline_acquires_total", "Acquires, by outcome.");
        let acquires = register(&registry, IntCounterVec::new(acquires, &["outcome"]));
        let [admitted, exhausted, unavailable, degraded] =
            ["admitted", "exhausted", "unavailable", "degraded"].map(|outcome| acquires.with_label_values(&[outcome]));
        let records = register(&registry, IntCounter::new("tallyline_records_total", "Records that were accepted."));
        let wait = HistogramOpts::new("tallyline_credit_wait_seconds", "How long acquires waited, of those that did.");
        let dropped = IntCounter::new("tallyline_dropped_total", "What was counted here on trackers since deleted.");
        Self {
            events: [admitted, exhausted, unavailable, records, degraded],
            wait: register(&registry, Histogram::with_opts(wait.buckets(WAIT_BUCKETS_S.into()))),
            dropped: register(&registry, dropped),
            connected: gauge("tallyline_in_step", "1 while the player is in step with its coordinator."),
            trackers: gauge("tallyline_player_trackers", "Trackers that this player keeps a count for."),
            waiting: gauge("tallyline_waiting_acquires", "Acquires that wait for credit."),
            registry,
        }
    }

    pub fn count(&self, events: impl IntoIterator<Item = (Operation, Outcome)>) {
        let mut counts = [0; 5];
        for event in events {
            match event {
                (Operation::Acquire, Outcome::Admitted) => counts[0] += 1,
                (Operation::Acquire, Outcome::Exhausted) => counts[1] += 1,
                (Operation::Acquire, Outcome::Unavailable) => counts[2] += 1,
                (Operation::Record, Outcome::Admitted) => counts[3] += 1,
                (Operation::Acquire, Outcome::Degraded) => counts[4] += 1,
                _ => {}
            }
        }
        self.events
            .iter()
            .zip(counts)
            .filter(|&(_, count)| count > 0)
            .for_each(|(counter, count)| counter.inc_by(count));
    }

    pub fn waited(&self, time: Duration) {
        self.wait.observe(time.as_secs_f64());
    }

    pub fn render(&self, api: &Api) -> Response {
        let read = api.core.apply(|state, _| {
            self.dropped.inc_by(state.dropped - self.dropped.get());
            state.machine.load()
        });
        let (trackers, waiting) = read.unwrap_or_default();
        self.connected.set(api.is_ready().into());
        self.trackers.set(trackers as i64);
        self.waiting.set(waiting as i64);
        http::metrics(&self.registry)
    }
}
