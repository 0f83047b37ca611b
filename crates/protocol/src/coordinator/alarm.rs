//! An alarm, as it is stored and announced.

use serde::{Deserialize, Serialize};

use crate::Name;
use crate::message::Epoch;

/// What an alarm is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum AlarmKind {
    /// The threshold.
    Threshold,
    /// A mark.
    Mark,
    /// The first acquire that was refused because the count is spent.
    Refusal,
}

/// A count has reached its threshold or a mark. The store keeps it as JSON.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Alarm {
    /// Its place among the cluster's alarms, from 1.
    pub seq: u64,
    /// What was reached.
    pub kind: AlarmKind,
    /// The tracker.
    pub tracker: Name,
    /// The number of the window, if the tracker has windows.
    pub window: Option<u64>,
    /// The count, which tells two in one window apart. The first release did not store it.
    #[serde(default)]
    pub epoch: Option<Epoch>,
    /// The threshold, or the mark's value.
    pub threshold: u64,
    /// The count just after the crossing event, with any credit that was written off.
    pub total: u64,
    /// Where the crossing event happened. `None` if a change or a write-off fired the alarm.
    pub player: Option<Name>,
    /// The crossing event's id, if it had one.
    pub event_id: Option<Name>,
    /// False if the alarm rests on credit whose use is unknown, or came after its event.
    pub exact: bool,
    /// When it fired, in milliseconds since the Unix epoch.
    pub time_ms: u64,
}
