//! The coordinator's metrics. None has a tracker or a player as a label, so their number is fixed.

use std::sync::Mutex;

use axum::response::Response;
use prometheus::{Histogram, HistogramOpts, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry};
use tallyline_protocol::coordinator::stored::ClusterRecord;
use tallyline_protocol::ledger::Kind;
use tallyline_server::http::{self, register};
use tallyline_wire::api::state;
use tonic::Status;

use crate::api::cluster_status;
use crate::role::Roles;

const COMMIT_BUCKETS_S: [f64; 8] = [0.0005, 0.001, 0.0025, 0.005, 0.01, 0.05, 0.25, 1.0];
const STATES: [&str; 4] = ["connected", "unreachable", "stopped", "retired"];

#[derive(Debug)]
pub(crate) struct Metrics {
    registry: Registry,
    /// In the order of [`Kind::ALL`].
    messages: [IntCounter; Kind::ALL.len()],
    pub alarms: IntCounterVec,
    pub deliveries: IntCounterVec,
    pub commits: Histogram,
    pub config_is_valid: IntGauge,
    /// Held while the figures below are brought up to date.
    scrape: tokio::sync::Mutex<()>,
    /// What the engine of this term last said of its rounds and its connection messages.
    counted: Mutex<[u64; 2]>,
    role: IntGaugeVec,
    rounds: IntCounter,
    connection_messages: IntCounter,
    players: IntGaugeVec,
    unreachable_credit: IntGauge,
    written_off: IntGauge,
    trackers: IntGauge,
    granting: IntGauge,
    warnings: IntGauge,
    backlog: IntGauge,
}

impl Metrics {
    pub fn new() -> Self {
        let registry = Registry::new();
        let gauge = |name, help| register(&registry, IntGauge::new(name, help));
        let counter = |name, help| register(&registry, IntCounter::new(name, help));
        let counters = |name, help, label, values: &[&str]| {
            let counters = register(&registry, IntCounterVec::new(Opts::new(name, help), &[label]));
            values.iter().for_each(|value| _ = counters.with_label_values(&[value]));
            counters
        };
        let messages = counters("tallyline_messages_total", "Messages about trackers, by kind.", "kind", &[]);
        let commits = HistogramOpts::new("tallyline_commit_seconds", "How long the store took over each commit.");
        let players = IntGaugeVec::new(Opts::new("tallyline_players", "Players, by state."), &["state"]);
        Self {
            messages: Kind::ALL.map(|kind| messages.with_label_values(&[kind.as_str()])),
            alarms: counters(
                "tallyline_alarms_total",
                "Alarms fired, by kind.",
                "kind",
                &["threshold", "mark", "refusal"],
            ),
            deliveries: counters(
                "tallyline_webhook_deliveries_total",
                "Attempts to deliver an alarm to a webhook, by result.",
                "result",
                &["accepted", "failed"],
            ),
            commits: register(&registry, Histogram::with_opts(commits.buckets(COMMIT_BUCKETS_S.into()))),
            config_is_valid: gauge("tallyline_config_valid", "0 if the last reload of the configuration failed."),
            scrape: Default::default(),
            counted: Default::default(),
            role: register(
                &registry,
                IntGaugeVec::new(Opts::new("tallyline_role", "1 for the role that it has."), &["role"]),
            ),
            rounds: counter("tallyline_rounds_total", "Rounds begun, over all trackers."),
            connection_messages: counter("tallyline_connection_messages_total", "Greetings, pings and lists of names."),
            players: register(&registry, players),
            unreachable_credit: gauge(
                "tallyline_unreachable_credit",
                "Credit held by players that are away or stopped.",
            ),
            written_off: gauge("tallyline_written_off_credit", "Credit that counts as spent in current windows."),
            trackers: gauge("tallyline_trackers", "Trackers, declared or made from a template."),
            granting: gauge("tallyline_granting", "0 on a standby, while waiting for players, or on a stale store."),
            warnings: gauge("tallyline_warnings", "Warnings that `tallyline status` shows."),
            backlog: gauge("tallyline_webhook_backlog", "Alarms that the slowest webhook has yet to accept."),
            registry,
        }
    }

    pub fn count_message(&self, kind: Kind) {
        self.messages[kind as usize].inc();
    }

    pub fn begin_term(&self, cluster: ClusterRecord) {
        *self.counted.lock().expect("nothing panics under it") = [0, cluster.connection_messages];
    }

    pub fn add(&self, counters: IntCounterVec) {
        register(&self.registry, Ok(counters));
    }

    pub async fn render(&self, roles: &Roles) -> Result<Response, Status> {
        let _scrape = self.scrape.lock().await;
        let read = async {
            let engine = roles.engine()?;
            let cluster = cluster_status(&engine).await?;
            let last = cluster.last_alarm;
            engine.with_engine(move |engine, _| last - engine.cursors.delivered(last)).await.map(|it| (cluster, it))
        };
        let read = read.await;
        self.role.with_label_values(&["leader"]).set(read.is_ok().into());
        self.role.with_label_values(&["standby"]).set(read.is_err().into());
        let Ok((cluster, backlog)) = read else {
            self.warnings.set(roles.leading().is_err_and(|standby| standby.trouble.is_some()).into());
            self.players.reset();
            for gauge in [&self.unreachable_credit, &self.written_off, &self.trackers, &self.granting, &self.backlog] {
                gauge.set(0);
            }
            return Ok(http::metrics(&self.registry));
        };
        let players = |wanted| cluster.players.iter().filter(move |player| state(player.presence) == wanted);
        let credit = |wanted| players(wanted).map(|player| player.credit as i64).fold(0, i64::saturating_add);
        STATES.iter().for_each(|&state| self.players.with_label_values(&[state]).set(players(state).count() as i64));
        self.unreachable_credit.set(credit("unreachable").saturating_add(credit("stopped")));
        self.written_off.set(credit("retired"));
        self.trackers.set(cluster.trackers as i64);
        self.granting.set(cluster.granting.into());
        self.warnings.set(cluster.warnings.len() as i64);
        self.backlog.set(backlog as i64);
        let totals = [cluster.rounds, cluster.connection_messages];
        let before = std::mem::replace(&mut *self.counted.lock().expect("nothing panics under it"), totals);
        self.rounds.inc_by(totals[0].saturating_sub(before[0]));
        self.connection_messages.inc_by(totals[1].saturating_sub(before[1]));
        Ok(http::metrics(&self.registry))
    }
}
