//! The messages of the two public APIs, to and from the protocol's types.

use serde::Serializer;
use tallyline_protocol::coordinator::{
    Alarm, AlarmKind, ClusterStatus, Presence, Status as TrackerStatus, Tally, Usage,
};
use tallyline_protocol::definition::Mark;
use tallyline_protocol::ledger::{Ledger, Round, Totals};
use tallyline_protocol::window::format_time;
use tallyline_protocol::{MAX_COUNT, Name};
use tonic::Status;

use crate::proto;

/// The largest request, as a body or a gRPC message.
pub const MAX_REQUEST_BYTES: usize = 1 << 20;

/// The most events in one batch.
pub const MAX_BATCH: usize = 1024;

/// Checks a name that a caller gave for `field`.
pub fn name(field: &str, text: &str) -> Result<Name, Status> {
    Name::new(text).map_err(|error| Status::invalid_argument(format!("{field}: {error}")))
}

/// Checks a number that a caller gave for `field`.
pub fn within(field: &str, value: u64, least: u64, most: u64) -> Result<u64, Status> {
    if (least..=most).contains(&value) {
        return Ok(value);
    }
    Err(Status::invalid_argument(format!("{field}: {value} is not a whole number from {least} to {most}")))
}

/// Writes totals as numbers and percentages as strings, which is how callers give them.
pub(crate) fn marks_as_written<S: Serializer>(marks: &[String], serializer: S) -> Result<S::Ok, S::Error> {
    let marks: Result<Vec<Mark>, _> = marks.iter().map(|mark| mark.parse()).collect();
    serializer.collect_seq(marks.map_err(serde::ser::Error::custom)?)
}

/// A player's state, as operators see it.
pub fn state(presence: Presence) -> &'static str {
    match presence {
        Presence::Live => "connected",
        Presence::Lapsed | Presence::Unreachable => "unreachable",
        Presence::Left => "stopped",
        Presence::Retired => "retired",
    }
}

impl From<Totals> for proto::Messages {
    fn from(Totals { paper, wire }: Totals) -> Self {
        Self { paper, wire }
    }
}

impl From<&Round> for proto::Round {
    fn from(&Round { round, remainder, slack, messages }: &Round) -> Self {
        Self { round, remainder, slack, messages: Some(messages.into()) }
    }
}

impl From<&Ledger> for proto::Tracker {
    /// Fills in the fields on messages, and no others.
    fn from(ledger: &Ledger) -> Self {
        Self {
            messages: Some(ledger.messages.into()),
            by_kind: ledger.by_kind.iter().map(|(kind, &count)| (kind.as_str().to_owned(), count)).collect(),
            by_round: ledger.by_round.iter().map(Into::into).collect(),
            ..Self::default()
        }
    }
}

impl From<&Tally> for proto::PastWindow {
    fn from(&Tally { span, at_least, at_most, reached, .. }: &Tally) -> Self {
        let (window_number, window_end) = span.map(|span| (span.number, format_time(span.end_ms))).unzip();
        Self { window_number, window_end, at_least, at_most, reached }
    }
}

impl From<&TrackerStatus> for proto::Tracker {
    fn from(status: &TrackerStatus) -> Self {
        let proto::PastWindow { window_number, window_end, at_least, at_most, reached } = (&status.current).into();
        let players = status.holders.iter().map(|holder| proto::Holder {
            name: holder.player.to_string(),
            state: state(holder.presence).to_owned(),
            reported: holder.reported.min(MAX_COUNT),
            credit: holder.credit,
        });
        Self {
            name: status.name.to_string(),
            strategy: status.strategy.to_string(),
            at_least,
            at_most,
            reached,
            window_number,
            window_end,
            previous: status.previous.as_ref().map(Into::into),
            unreachable_credit: status.current.unreachable_credit,
            written_off: status.current.written_off,
            held: status.current.held,
            refused: status.current.refused,
            topped_up: status.current.topped_up,
            new_count: status.is_new_count,
            rounds: status.rounds,
            players: players.collect(),
            warnings: status.warnings.iter().map(ToString::to_string).collect(),
            ..Self::from(&status.ledger).with_settings(&status.definition)
        }
    }
}

impl From<&Usage> for proto::Usage {
    fn from(row: &Usage) -> Self {
        Self {
            tracker: row.tracker.to_string(),
            epoch: row.epoch.0,
            window_start: row.span.map(|span| format_time(span.start_ms)),
            window_end: format_time(row.ended_ms),
            threshold: row.threshold,
            at_least: row.at_least(),
            at_most: row.at_most(),
            r#final: row.is_final(),
            unbounded: row.is_unbounded(),
        }
    }
}

impl From<&Alarm> for proto::Alarm {
    fn from(alarm: &Alarm) -> Self {
        let Alarm { seq, window, threshold, total, exact, .. } = *alarm;
        let kind = match alarm.kind {
            AlarmKind::Threshold => "threshold",
            AlarmKind::Mark => "mark",
            AlarmKind::Refusal => "refusal",
        };
        Self {
            seq,
            kind: kind.to_owned(),
            epoch: alarm.epoch.map(|epoch| epoch.0),
            tracker: alarm.tracker.to_string(),
            window,
            threshold,
            total,
            player: alarm.player.as_deref().map(str::to_owned),
            event_id: alarm.event_id.as_deref().map(str::to_owned),
            exact,
            time: format_time(alarm.time_ms),
        }
    }
}

impl From<ClusterStatus> for proto::Cluster {
    fn from(status: ClusterStatus) -> Self {
        let ClusterStatus { id, granting, trackers, last_alarm, connection_messages, players, warnings, .. } = status;
        let players = players.into_iter().map(|player| proto::Member {
            name: player.name.to_string(),
            state: state(player.presence).to_owned(),
            credit: player.credit,
            ahead: player.ahead,
            revision: player.revision.0,
        });
        let (id, players) = (id.to_string(), players.collect());
        let warnings = warnings.iter().map(ToString::to_string).collect();
        Self { id, granting, trackers, last_alarm, connection_messages, players, warnings, ..Self::default() }
    }
}
