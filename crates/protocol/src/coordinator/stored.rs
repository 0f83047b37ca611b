//! What the coordinator keeps through a restart.
//!
//! The store writes these records as JSON, so their field names are part of its format: add fields with a default,
//! and rename none.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::alarm::Alarm;
use super::handover::Handover;
use super::usage::Usage;
use crate::book::{Book, BookRecord};
use crate::compat::Revision;
use crate::definition::Definition;
use crate::ledger::Ledger;
use crate::message::{ClusterId, Epoch, Generation};
use crate::presence::MemberId;
use crate::window::Anchor;
use crate::{Name, is_default};

/// What belongs to the cluster as a whole.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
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
    /// How many of the latest were each of one tracker, whose record has the number.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) single_sweeps: u64,
}

/// A correction of the cluster's time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rewind {
    pub(crate) from_ms: u64,
    pub(crate) to_ms: u64,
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

impl PlayerRecord {
    /// One that has yet to be in step, and so holds nothing.
    pub(super) fn new(name: Name, generation: Generation, revision: Revision) -> Self {
        Self {
            name,
            generation,
            last_order: 0,
            acknowledged_order: 0,
            left: true,
            retired: false,
            ahead: false,
            revision,
            absent_ms: 0,
            away: false,
            has_holds: false,
            handover: None,
            salvage: Salvage::default(),
            resume: None,
        }
    }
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

impl SalvagedCount {
    /// Whether its window is recent enough to have a book.
    pub fn is_wanted(&self, wall_ms: u64) -> bool {
        self.forget_ms.is_none_or(|forget_ms| forget_ms == 0 || forget_ms > wall_ms)
    }

    /// It is matched by window, since the store may never have heard of its epoch, or may have used the number again.
    pub fn is_in(&self, book: &Book) -> bool {
        let forget_ms = book.span().map_or(0, |span| span.forget_ms());
        let is_by_epoch = self.forget_ms.is_none() || book.has_new_end();
        self.forget_ms == Some(forget_ms) || (is_by_epoch && self.epoch == book.epoch())
    }
}

/// One reset or top-up, the sum of a window's top-ups, or a generation's last dated record.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Receipt {
    /// The last deletion before the life of the tracker that it was for. A later life voids it.
    pub(crate) born: u64,
    /// 0 for a reset, and its number for a record.
    pub(crate) amount: u64,
    pub(crate) expires_ms: u64,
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

/// A tracker's counts. What a strategy has learned is not kept: it costs only messages to learn again.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TrackerRecord {
    pub(crate) current: BookRecord,
    pub(crate) previous: Option<BookRecord>,
    pub(crate) changing: bool,
    /// A sweep has yet to begin.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) sweeping: bool,
    /// The number of its last sweep.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) last_sweep: u64,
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
        let cluster = ClusterRecord { id, ..ClusterRecord::default() };
        Self { cluster, players, definitions, trackers, tombstones, forgotten, receipts, usage }
    }

    /// Takes a commit, as a store in memory would.
    pub fn apply(&mut self, writes: &Writes) {
        fn put<K: Ord + Clone, T: Clone>(records: &mut BTreeMap<K, T>, changes: &Changes<K, T>) {
            for (key, record) in changes.iter().cloned() {
                _ = if let Some(record) = record { records.insert(key, record) } else { records.remove(&key) };
            }
        }
        self.cluster = writes.cluster;
        self.forgotten.extend(writes.forgotten.iter().copied());
        self.usage.extend(writes.usage.iter().map(|row| (row.epoch, row.clone())));
        put(&mut self.players, &writes.players);
        put(&mut self.definitions, &writes.definitions);
        put(&mut self.trackers, &writes.trackers);
        put(&mut self.tombstones, &writes.tombstones);
        put(&mut self.receipts, &writes.receipts);
    }
}

/// The records do not fit together.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Inconsistent(pub(crate) String);

/// The records that have changed, each under its key. `None` deletes one.
pub type Changes<K, T> = Vec<(K, Option<T>)>;

/// What must be stored, all or nothing. The fields are those of [`Stored`], and the alarms that have fired.
#[derive(Debug, Default)]
#[allow(missing_docs, reason = "they are described there")]
pub struct Writes {
    pub cluster: ClusterRecord,
    pub players: Changes<MemberId, PlayerRecord>,
    pub definitions: Changes<Name, DefinitionRecord>,
    pub trackers: Changes<Name, TrackerRecord>,
    pub tombstones: Changes<Name, u64>,
    pub forgotten: Vec<(u64, u64)>,
    pub receipts: Changes<String, Receipt>,
    pub usage: Vec<Usage>,
    pub alarms: Vec<Alarm>,
}

impl Writes {
    /// Whether any record has changed but the cluster's and the trackers'. The others change only with one of these.
    pub(super) fn has_records(&self) -> bool {
        self.players.len() + self.definitions.len() + self.receipts.len() + self.usage.len() + self.alarms.len() > 0
    }
}
