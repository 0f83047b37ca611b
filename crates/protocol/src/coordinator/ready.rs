//! What the coordinator leaves for its caller to do: store some records, and only then act on them.

use super::alarm::Alarm;
use super::status::Status;
use super::stored::Writes;
use crate::Name;
use crate::ledger::Entry;
use crate::message::{Down, Envelope, Rejection, Violation};

/// One connection. The caller numbers them, and never reuses a number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LinkId(pub u64);

/// Names a call whose answer comes later, as [`Effect::Done`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ticket(pub u64);

/// Why a link ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Ending {
    /// The greeting was refused.
    #[error(transparent)]
    Rejected(Rejection),
    /// The player broke the protocol.
    #[error(transparent)]
    Violation(Violation),
    /// The player stopped answering.
    #[error("the player stopped answering")]
    Silent,
    /// The same process opened a new link.
    #[error("the player reconnected")]
    Replaced,
    /// It was resuming, and must start afresh.
    #[error("a tracker changed while the player reconnected")]
    Overtaken,
    /// The transport lost it.
    #[error("the connection broke")]
    Broken,
    /// The player stopped, and its last counts are stored.
    #[error("the player stopped")]
    Goodbye,
}

/// Something for the caller to do, once it is stored.
#[derive(Debug)]
pub enum Effect {
    /// Write a ledger entry for a message that came in.
    Received {
        /// The entry.
        entry: Entry,
        /// The message's size, as the caller gave it.
        bytes: usize,
    },
    /// Send a message.
    Send {
        /// Where.
        link: LinkId,
        /// What.
        message: Envelope<Down>,
        /// Its ledger entry, unless it belongs to the connection.
        entry: Option<Entry>,
    },
    /// Close a link.
    End {
        /// Which.
        link: LinkId,
        /// Whose.
        player: Name,
        /// Why.
        ending: Ending,
    },
    /// Say that this player is retired for having stayed away.
    Retired(Name),
    /// Announce an alarm.
    Alarm(Alarm),
    /// Answer an operator's call.
    Done {
        /// The call.
        ticket: Ticket,
        /// The tracker, unless it is deleted.
        status: Option<Box<Status>>,
        /// The players that may not know.
        unreached: Vec<Name>,
    },
}

/// The outcome of a batch of inputs. Its effects can be had only by storing its writes.
#[derive(Debug)]
#[must_use]
pub struct Ready {
    writes: Option<Writes>,
    effects: Vec<Effect>,
}

impl Ready {
    pub(super) fn new(writes: Option<Writes>, mut effects: Vec<Effect>) -> Self {
        effects.extend(writes.iter().flat_map(|writes| &writes.alarms).cloned().map(Effect::Alarm));
        Self { writes, effects }
    }

    /// What must be stored, if anything must.
    pub fn writes(&self) -> Option<&Writes> {
        self.writes.as_ref()
    }

    /// Has `store` make the writes durable, if there are any, and then gives up the effects, to be carried out in order.
    /// If it fails, drop the coordinator, which has moved on as if they were stored.
    pub fn commit<E>(self, store: impl FnOnce(&Writes) -> Result<(), E>) -> Result<Vec<Effect>, E> {
        self.writes.as_ref().map(store).transpose()?;
        Ok(self.effects)
    }
}
