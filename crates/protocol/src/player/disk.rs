//! What a player keeps through a restart, and how.
//!
//! Counts live in *slots* that are overwritten in place, and everything else in a *journal* of entries. The journal's
//! encoding goes by position: add variants at the end, and change none.

use std::collections::BTreeSet;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::Name;
use crate::message::{ClusterId, Counted, Dated, Epoch, Generation, Policy, Predecessor, Report, ReportKind, Schedule};
use crate::name::resolve;

/// Totals saturate just short of the value that a slot uses for "none".
pub(super) const MAX_TOTAL: u64 = u64::MAX - 1;

/// The place of one tracker's counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Slot(pub u32);

/// One tracker's counts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Counts {
    /// Ties these counts to one [`Entry::Meter`]. A slot with another serial is older than the journal.
    pub serial: u64,
    /// Everything that is counted.
    pub total: u64,
    /// The part of it that credit has covered.
    pub used: u64,
    /// Set while the player does not know that its epoch is current. Later records belong to the next that it hears of.
    pub sealed_at: Option<u64>,
}

/// Who the player is.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Identity {
    /// Its name.
    pub name: Name,
    /// The history of its folder.
    pub generation: Generation,
    /// The cluster that it has joined.
    pub cluster: Option<ClusterId>,
    /// The secret key of the hash under which event ids are remembered.
    pub id_key: [u8; 16],
}

/// A count that has ended, kept until the coordinator has stored it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Closed {
    pub(super) tracker: Name,
    pub(super) generation: Generation,
    pub(super) epoch: Epoch,
    pub(super) total: u64,
    /// As in [`crate::message::ReportKind::Close`]. The journal has it in [`Entry::ClosedIn`].
    #[serde(skip)]
    pub(super) forget_ms: Option<u64>,
}

impl Closed {
    pub(super) fn report(&self) -> Report {
        let Self { ref tracker, generation, epoch, total, forget_ms } = *self;
        Report::of_total(tracker.clone(), ReportKind::Close { generation, forget_ms }, epoch, total)
    }
}

impl From<Closed> for Entry {
    fn from(closed: Closed) -> Self {
        match closed.forget_ms {
            Some(forget_ms) => Self::ClosedIn(closed, forget_ms),
            None => Self::Closed(closed),
        }
    }
}

/// When a meter's unbound records happened, by the coordinator's clock as the player reckons it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Date {
    /// The first of them.
    pub(super) at_ms: u64,
    /// The end of its window.
    pub(super) end_ms: u64,
    /// When the coordinator stops caring for that window, if it keeps no history.
    pub(super) forget_ms: Option<u64>,
}

/// The ids of a deleted template's trackers.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TemplateIds {
    pub(super) template: Name,
    /// The better names under it, whose trackers live on.
    pub(super) spared: BTreeSet<Name>,
}

impl TemplateIds {
    pub(super) fn covers(&self, tracker: &str) -> bool {
        self.template.matches(tracker) && resolve(tracker, |name| self.spared.get(name)).is_none()
    }
}

/// A counted event's id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Remembered {
    /// The hash of the tracker, the operation and the id.
    pub(super) key: [u8; 16],
    /// The hash of the tracker alone.
    pub(super) tracker: [u8; 8],
    pub(super) amount: u64,
    /// Seconds since the Unix epoch.
    pub(super) at_s: u64,
}

/// A hold on one tracker.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StoredHold {
    pub(super) slot: Slot,
    pub(super) id: Name,
    pub(super) amount: u64,
    /// `None` if it pins no credit.
    pub(super) tie: Option<Tie>,
    /// Its tracker has been deleted.
    pub(super) is_orphan: bool,
    /// By the player's wall clock.
    pub(super) expires_ms: u64,
    pub(super) ttl_ms: u64,
}

/// The count in which a hold has pinned credit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Tie {
    pub epoch: Epoch,
    /// As in [`Counts::serial`].
    pub serial: u64,
    /// The count goes into the history.
    pub is_kept: bool,
    /// When its window ends, by the player's wall clock.
    pub end_ms: u64,
}

/// One change to a player's state.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Entry {
    /// Replaces the identity.
    Identity(Identity),
    /// Replaces the list of trackers and templates.
    Catalog(Vec<Name>),
    /// Adds to that list.
    Defined(Vec<Name>),
    /// Removes from that list.
    Deleted(Name),
    /// Starts a slot afresh.
    Meter {
        /// Which.
        slot: Slot,
        /// Whose.
        tracker: Name,
        /// For which count.
        epoch: Epoch,
        /// When it may be dropped, by the coordinator's clock.
        forget_ms: Option<u64>,
        /// From what.
        counts: Counts,
    },
    /// Empties a slot.
    Free(Slot),
    /// An event that an alarm may come to name, and the counts that include it.
    Event {
        /// Where.
        slot: Slot,
        /// The slot's counts.
        counts: Counts,
        /// The event.
        event: Counted,
    },
    /// Remembers an id.
    Id(Remembered),
    /// Forgets the ids of deleted trackers.
    ForgetIds(Vec<[u8; 8]>),
    /// Queues an ended count for the coordinator.
    Closed(Closed),
    /// The coordinator has stored this many of the oldest of those.
    Delivered(usize),
    /// A slot's counts, where they must be kept in order with the rest.
    Counts(Slot, Counts),
    /// Like `Closed`, with the count's window. This and what follows are new in format 2.
    ClosedIn(Closed, u64),
    /// Forgets the ids of a deleted template's trackers.
    ForgetTemplateIds(TemplateIds),
    /// Replaces the number of the last deletion.
    LastDeletion(Option<u64>),
    /// Replaces the earlier generation that the coordinator has yet to hear the end of.
    Predecessor(Option<Predecessor>),
    /// Sets the policy of these names.
    Policies(Vec<Name>, Policy),
    /// Adds a hold, or replaces it.
    Hold(StoredHold),
    /// Ends the hold with this id.
    HoldEnded(Slot, Name),
    /// Like `Event`, for one that goes ahead of a sealed meter's unbound records.
    BoundEvent {
        /// Where.
        slot: Slot,
        /// The slot's counts.
        counts: Counts,
        /// The event.
        event: Counted,
    },
    /// Adds or replaces a count that has left its meter, and in which holds are still active.
    HeldCount {
        /// The serial number that it had in its meter.
        serial: u64,
        /// The count.
        count: Closed,
        /// As in `ClosedIn`.
        forget_ms: u64,
    },
    /// The last hold of the count with this epoch and serial number has ended.
    HeldCountClosed(Epoch, u64),
    /// Replaces a gateway's rules.
    Rules(Arc<str>),
    /// Sets the windows of these names. This and what follows are new in format 3.
    Schedules(Vec<(Name, Schedule)>),
    /// Replaces the coordinator's wall clock less the player's, in milliseconds.
    Skew(i64),
    /// Dates a slot's unbound records.
    Date(Slot, Date),
    /// Queues records for the coordinator, with the time after which it has no use for them.
    Dated(Dated, Option<u64>),
    /// The coordinator has stored those up to this number.
    DatedDelivered(u64),
    /// Whether a goodbye has handed the holds over, and no coordinator has confirmed them since.
    HandedOver(bool),
}

/// A player's storage. A write must survive the process. Surviving the machine takes a sync, which is the caller's.
/// A player that goes on as the same generation after a loss of power must keep its counts in order with its journal,
/// as [`Entry::Counts`] does: a slot that reached the disk first would hold a count without its id.
///
/// Each slot has a *lane*, in which the caller may count up to the published headroom without telling the player.
pub trait Disk {
    /// Why a write failed. After one, drop the player.
    type Error;

    /// Closes the slot's lane, and returns what was counted in it.
    fn close_lane(&mut self, slot: Slot) -> u64;

    /// A number that rises whenever a sync begins, or anything else that recovery will take to have stored all so far.
    fn syncs_begun(&self) -> u64;

    /// Adds entries to the journal, all or none.
    fn append(&mut self, entries: &[Entry]) -> Result<(), Self::Error>;

    /// Overwrites a slot whose lane is closed, and opens the lane for `headroom`.
    fn publish(&mut self, slot: Slot, counts: Counts, headroom: u64) -> Result<(), Self::Error>;

    /// Keeps the number of the last order that `generation` has seen.
    fn note_order(&mut self, generation: Generation, seq: u64);
}
