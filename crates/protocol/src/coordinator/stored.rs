//! What the coordinator keeps through a restart.
//!
//! The store writes these records as JSON, so their field names are part of its format: add fields with a default,
//! and rename none.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::handover::Handover;
use super::roster::MemberId;
use super::seat::Seat;
use super::{Alarm, Coordinator, Receipt, Usage};
use crate::Name;
use crate::compat::Revision;
use crate::definition::{Definition, Mark};
use crate::ledger::Ledger;
use crate::message::{ClusterId, Epoch, Generation};
use crate::window::{Anchor, Span};

/// What belongs to the cluster as a whole.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ClusterRecord {
    /// The cluster's id.
    pub id: ClusterId,
    /// The highest epoch so far.
    pub last_epoch: Epoch,
    /// The highest alarm number so far.
    pub last_alarm: u64,
    /// The latest time seen. Windows follow this, so a clock that steps back cannot reopen one.
    pub wall_ms: u64,
    /// Whether the players that the first round waits for have joined.
    pub started: bool,
    /// Greetings, pings and lists of names.
    pub connection_messages: u64,
    /// How many trackers and templates have been deleted.
    #[serde(default)]
    pub last_deletion: u64,
    /// The last time that an operator took `wall_ms` back.
    #[serde(default)]
    pub rewind: Option<Rewind>,
    /// Rises with each change that calls credit back.
    #[serde(default)]
    pub(crate) last_sweep: u64,
}

/// A correction of the cluster's time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rewind {
    pub(crate) from_ms: u64,
    pub(crate) to_ms: u64,
}

impl ClusterRecord {
    /// A cluster in which nothing has happened.
    pub fn new(id: ClusterId) -> Self {
        Self {
            id,
            last_epoch: Epoch::NONE,
            last_alarm: 0,
            wall_ms: 0,
            started: false,
            connection_messages: 0,
            last_deletion: 0,
            rewind: None,
            last_sweep: 0,
        }
    }
}

/// One generation of one player.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PlayerRecord {
    pub(crate) name: Name,
    pub(crate) generation: Generation,
    /// A player that has seen a later order proves that this store is stale.
    pub(crate) last_order: u64,
    /// A player that has not seen this order has a stale folder.
    pub(crate) acknowledged_order: u64,
    pub(crate) left: bool,
    pub(crate) retired: bool,
    pub(crate) ahead: bool,
    #[serde(default)]
    pub(crate) revision: Revision,
    /// For how long the coordinator had served without it, when that was last stored.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) absent_ms: u64,
    /// It was unreachable, so a new leader does not wait for it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) away: bool,
    /// It stopped with holds that still stood.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) has_holds: bool,
    /// When those holds expire, until it is back in step.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) handover: Option<Box<Handover>>,
    /// What it has brought from a history that the store has lost.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) salvage: Salvage,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) resume: Option<Resume>,
}

/// Where a player's next link may go on from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Resume {
    pub process: u64,
    /// The store has the effects of this many of its messages, over all of its links.
    pub heard: u64,
    /// It had obeyed every sweep up to this one.
    pub sweep: u64,
}

/// How far a player that is ahead of the store has come in handing its counts over.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Salvage {
    /// An operator has chosen to go on with this store.
    pub accepted: bool,
    /// A later generation has given this one's last word on each count.
    pub reported: bool,
    /// The store had forgotten it, so its counts are in part among those that are folded, and nobody knows how far.
    pub was_forgotten: bool,
    /// The counts that no book has taken yet, by tracker.
    pub counts: BTreeMap<Name, Vec<SalvagedCount>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct SalvagedCount {
    pub epoch: Epoch,
    /// As in [`crate::message::ReportKind::Close`].
    pub forget_ms: Option<u64>,
    pub total: u64,
    #[serde(default, skip_serializing_if = "is_default")]
    pub pinned: u64,
}

pub(super) fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

/// A declared tracker or template.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DefinitionRecord {
    pub(crate) definition: std::sync::Arc<Definition>,
    /// What the configuration last said. It overrides a change through the API only when it says something new.
    pub(crate) configured: Option<Box<Definition>>,
    /// None of its trackers has been deleted since the deletion with this number, but those with a tombstone.
    #[serde(default)]
    pub(crate) born: u64,
    /// Rises with each change that starts a new count. A tracker with another number has yet to start it.
    #[serde(default)]
    pub(crate) calendar: u32,
    /// The last change of its windows came with `keep_usage`, which holds for the trackers that follow it too.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) kept_usage: bool,
    /// The anchor that was set on this very name. The definition of a follower may have its template's.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) own_anchor: Anchor,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct AccountRecord {
    pub player: MemberId,
    pub used: u64,
    pub total: u64,
    pub limit: u64,
    #[serde(default, skip_serializing_if = "is_default")]
    pub pinned: u64,
    #[serde(default, skip_serializing_if = "is_default")]
    pub collected: u64,
    /// The last order, while it has credit.
    #[serde(default, skip_serializing_if = "is_default")]
    pub order: u64,
    #[serde(default, skip_serializing_if = "is_default")]
    pub is_onlooker: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct BookRecord {
    pub epoch: Epoch,
    pub span: Option<Span>,
    pub threshold: u64,
    pub marks: Vec<(Mark, bool)>,
    pub spent: bool,
    pub latest: Option<Seat>,
    pub accounts: Vec<AccountRecord>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub forgotten: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub folded: Folded,
    #[serde(default, skip_serializing_if = "is_default")]
    pub topped_up: u64,
    #[serde(default, skip_serializing_if = "is_default")]
    pub refused: u64,
    #[serde(default, skip_serializing_if = "is_default")]
    pub is_blurred: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub has_new_end: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub is_unbounded: bool,
}

/// The part of a count that belongs to no account: that of forgotten players, and dated records.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Folded {
    pub total: u64,
    pub written_off: u64,
}

/// A tracker's counts. What a strategy has learned is not kept: it costs only messages to learn again.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TrackerRecord {
    pub(crate) current: BookRecord,
    pub(crate) previous: Option<BookRecord>,
    pub(crate) changing: bool,
    /// A sweep has yet to begin.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) sweeping: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) calendar: u32,
    /// The last deletion before its life began. A record can outlast its tracker by a few commits.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) born: u64,
    pub(crate) round: u64,
    pub(crate) ledger: Ledger,
}

/// Everything that a coordinator starts from.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Stored {
    /// The cluster.
    pub cluster: ClusterRecord,
    /// The players.
    pub players: BTreeMap<MemberId, PlayerRecord>,
    /// The declared trackers and templates.
    pub definitions: BTreeMap<Name, DefinitionRecord>,
    /// The trackers, declared or made from a template.
    pub trackers: BTreeMap<Name, TrackerRecord>,
    /// The deleted names that a template still stands for, each with the number of its deletion.
    pub tombstones: BTreeMap<Name, u64>,
    /// The fingerprint of each generation that is forgotten, and the number of its last order.
    pub forgotten: BTreeMap<u64, u64>,
    /// The resets and top-ups that were made with an id.
    pub receipts: BTreeMap<String, Receipt>,
    /// The rows of the history that are not final. The others may be here too.
    pub usage: BTreeMap<Epoch, Usage>,
}

impl Stored {
    /// The state of a new cluster.
    pub fn new(id: ClusterId) -> Self {
        let (players, definitions, trackers, tombstones, forgotten, receipts, usage) = Default::default();
        Self { cluster: ClusterRecord::new(id), players, definitions, trackers, tombstones, forgotten, receipts, usage }
    }

    /// Takes a commit, as a store in memory would.
    pub fn apply(&mut self, writes: &Writes<'_>) {
        fn put<K: Ord + Clone, T>(records: &mut BTreeMap<K, T>, name: &K, record: Option<T>) {
            match record {
                Some(record) => records.insert(name.clone(), record),
                None => records.remove(name),
            };
        }
        self.cluster = writes.cluster();
        writes.players().for_each(|(id, record)| put(&mut self.players, &id, record.cloned()));
        self.forgotten.extend(writes.forgotten());
        self.usage.extend(writes.usage().map(|row| (row.epoch, row.clone())));
        writes.definitions().for_each(|(name, record)| put(&mut self.definitions, name, record.cloned()));
        writes.trackers().for_each(|(name, record)| put(&mut self.trackers, name, record));
        writes.tombstones().for_each(|(name, number)| put(&mut self.tombstones, name, number));
        writes.receipts().for_each(|(key, receipt)| put(&mut self.receipts, key, receipt));
    }
}

/// The records do not fit together.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Inconsistent(pub(crate) String);

/// What must be stored, all or nothing, before the effects of a flush may happen. `None` deletes a record.
#[derive(Debug)]
pub struct Writes<'a>(pub(super) &'a Coordinator);

impl<'a> Writes<'a> {
    /// The cluster's record.
    pub fn cluster(&self) -> ClusterRecord {
        self.0.context.cluster
    }

    /// The players that have changed.
    pub fn players(&self) -> impl Iterator<Item = (MemberId, Option<&'a PlayerRecord>)> {
        let roster = &self.0.context.roster;
        roster.dirty.iter().map(|&id| (id, roster.contains(id).then(|| &roster[id].record)))
    }

    /// The generations that have been forgotten, as in [`Stored::forgotten`].
    pub fn forgotten(&self) -> impl Iterator<Item = (u64, u64)> {
        self.0.context.roster.newly_forgotten.iter().copied()
    }

    /// The rows of the history that have changed.
    pub fn usage(&self) -> impl Iterator<Item = &'a Usage> {
        self.0.context.history.changed()
    }

    /// The definitions that have changed.
    pub fn definitions(&self) -> impl Iterator<Item = (&'a Name, Option<&'a DefinitionRecord>)> {
        self.0.dirty_definitions.iter().map(|name| (name, self.0.definitions.get(name)))
    }

    /// The trackers that have changed.
    pub fn trackers(&self) -> impl Iterator<Item = (&'a Name, Option<TrackerRecord>)> {
        self.0
            .context
            .dirty_trackers
            .iter()
            .map(|name| (name, self.0.trackers.get(name).map(|tracker| tracker.record())))
    }

    /// The tombstones that have changed.
    pub fn tombstones(&self) -> impl Iterator<Item = (&'a Name, Option<u64>)> {
        let tombstones = &self.0.tombstones;
        tombstones.dirty.iter().map(|name| (name, tombstones.get(name)))
    }

    /// The receipts that have changed.
    pub fn receipts(&self) -> impl Iterator<Item = (&'a String, Option<Receipt>)> {
        self.0.receipts.changed()
    }

    /// The alarms that have fired.
    pub fn alarms(&self) -> &'a [Alarm] {
        &self.0.context.alarms
    }
}
