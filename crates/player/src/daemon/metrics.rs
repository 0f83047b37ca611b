//! The player's metrics. None has a tracker as a label, so their number is fixed.

use std::time::Duration;

use axum::response::Response;
use prometheus::{Histogram, HistogramOpts, IntCounter, IntCounterVec, IntGauge, Opts, Registry};
use tallyline_protocol::player::{Answer, Operation, Outcome};
use tallyline_server::http::{self, register};
use tallyline_wire::proto;

use super::api::Api;

const WAIT_BUCKETS_S: [f64; 10] = [0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.5, 2.5, 10.0];

const OUTCOMES: [&str; 5] = ["admitted", "degraded", "exhausted", "held", "unavailable"];

#[derive(Debug)]
pub(super) struct Metrics {
    registry: Registry,
    /// In the order of `OUTCOMES`, like `reserves`.
    acquires: [IntCounter; 5],
    reserves: [IntCounter; 5],
    records: IntCounter,
    settles: IntCounter,
    holds: IntGauge,
    expired: IntCounter,
    late_settles: IntCounter,
    dropped_settles: IntCounter,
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
        let counter = |name, help| register(&registry, IntCounter::new(name, help));
        let by_outcome = |name, help| {
            let counters = register(&registry, IntCounterVec::new(Opts::new(name, help), &["outcome"]));
            OUTCOMES.map(|outcome| counters.with_label_values(&[outcome]))
        };
        let wait = HistogramOpts::new("tallyline_credit_wait_seconds", "How long acquires waited, of those that did.");
        Self {
            acquires: by_outcome("tallyline_acquires_total", "Acquires, by outcome."),
            reserves: by_outcome("tallyline_reserves_total", "Reserves, by outcome."),
            records: counter("tallyline_records_total", "Records that were accepted."),
            settles: counter("tallyline_settles_total", "Settles that were accepted."),
            holds: gauge("tallyline_holds", "Holds that stand, one for each tracker of a reserve."),
            expired: counter("tallyline_expired_holds_total", "Holds that ran out of time."),
            late_settles: counter("tallyline_late_settles_total", "Settles that found no hold, and became records."),
            dropped_settles: counter(
                "tallyline_dropped_settles_total",
                "Settles whose count had ended and is not kept.",
            ),
            wait: register(&registry, Histogram::with_opts(wait.buckets(WAIT_BUCKETS_S.into()))),
            dropped: counter("tallyline_dropped_total", "What was counted here on trackers since deleted."),
            connected: gauge("tallyline_in_step", "1 while the player is in step with its coordinator."),
            trackers: gauge("tallyline_player_trackers", "Trackers that this player keeps a count for."),
            waiting: gauge("tallyline_waiting_acquires", "Acquires that wait for credit."),
            registry,
        }
    }

    pub fn count<'a>(&self, events: impl IntoIterator<Item = (&'a proto::Event, &'a Answer)>) {
        for (event, answer) in events {
            let outcome = match answer.outcome {
                Outcome::Admitted | Outcome::Settled { .. } => 0,
                Outcome::Degraded => 1,
                Outcome::Exhausted => 2,
                Outcome::Held => 3,
                Outcome::Unavailable => 4,
                _ => continue,
            };
            match event.operation() {
                Some(Operation::Record) => self.records.inc(),
                Some(Operation::Settle) => self.settles.inc(),
                Some(Operation::Reserve) => self.reserves[outcome].inc(),
                _ => self.acquires[outcome].inc(),
            }
        }
    }

    pub fn waited(&self, time: Duration) {
        self.wait.observe(time.as_secs_f64());
    }

    pub fn render(&self, api: &Api) -> Response {
        let read = api.core.apply(|state, _| {
            let holds = state.machine.hold_figures();
            self.holds.set(holds.active as i64);
            for (counter, total) in [
                (&self.dropped, state.dropped),
                (&self.expired, holds.expired),
                (&self.late_settles, holds.late),
                (&self.dropped_settles, holds.dropped),
            ] {
                counter.inc_by(total - counter.get());
            }
            state.machine.load()
        });
        let (trackers, waiting) = read.unwrap_or_default();
        self.connected.set(api.is_ready().into());
        self.trackers.set(trackers as i64);
        self.waiting.set(waiting as i64);
        http::metrics(&self.registry)
    }
}
