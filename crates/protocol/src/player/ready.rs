//! What a player must store, and what it may answer and send after that.
//!
//! The daemon, the embedded player and the fault simulation all run this code, so the simulation tests its order.

use super::answer::{Answer, Standing};
use super::disk::{Counts, Disk, Entry, Slot};
use super::event::Ticket;
use crate::Name;
use crate::message::{Envelope, Generation, Up};

/// What the inputs since the last [`Ready`] have left to store. Its buffers are used again, so events allocate nothing.
#[derive(Debug, Default)]
pub(super) struct Writes {
    pub journal: Vec<Entry>,
    /// Each slot with its counts and the headroom of its lane.
    pub slots: Vec<(Slot, Counts, u64)>,
    /// The last order that this generation has seen.
    pub last_order: Option<(Generation, u64)>,
    pub must_sync: bool,
}

/// What is left for the caller to do once the writes have succeeded.
#[derive(Debug, Default)]
pub struct Effects {
    /// Answers to acquires that waited.
    pub answers: Vec<(Ticket, Answer)>,
    /// Messages for the current link, in order, unless they have gone into an [`Outbox`].
    pub messages: Vec<Envelope<Up>>,
    /// The disk must be synced before these or any later messages are sent.
    pub must_sync: bool,
    /// Trackers that are deleted, each with the count that is dropped here.
    pub dropped: Vec<(Name, u64)>,
    /// The coordinator's answers to peeks. A tracker that is not defined has no standing.
    pub peeks: Vec<(Name, Option<Standing>)>,
    /// Answers the barriers up to this number.
    pub quiet: Option<u64>,
}

/// Writes, and the effects that may follow them. The only way to the effects is to make the writes.
#[derive(Debug)]
#[must_use]
pub struct Ready<'a, D> {
    disk: &'a mut D,
    writes: &'a mut Writes,
    effects: Effects,
}

impl<'a, D: Disk> Ready<'a, D> {
    pub(super) fn new(disk: &'a mut D, writes: &'a mut Writes, effects: Effects) -> Self {
        Self { disk, writes, effects }
    }

    /// Makes the writes, opens the lanes again, and puts the messages into `outbox`. Returns the other effects.
    pub fn carry_out(self, outbox: &mut Outbox) -> Result<Effects, D::Error> {
        let mut effects = self.store()?;
        outbox.is_sync_owed |= effects.must_sync;
        if outbox.messages.is_empty() {
            std::mem::swap(&mut outbox.messages, &mut effects.messages);
        }
        outbox.messages.append(&mut effects.messages);
        Ok(effects)
    }

    pub(super) fn store(self) -> Result<Effects, D::Error> {
        let Writes { journal, slots, last_order, must_sync } = self.writes;
        // The journal goes first, because a count that was stored without its id would be counted again on a retry.
        if !journal.is_empty() {
            self.disk.append(journal)?;
            journal.clear();
            journal.shrink_to(64);
        }
        slots.drain(..).try_for_each(|(slot, counts, headroom)| self.disk.publish(slot, counts, headroom))?;
        slots.shrink_to(1024);
        last_order.iter().for_each(|&(generation, seq)| self.disk.note_order(generation, seq));
        Ok(Effects { must_sync: std::mem::take(must_sync), ..self.effects })
    }
}

/// Messages whose writes are made. A sync is slow and needs no lock, so it is put off until they are about to be sent.
#[derive(Debug, Default)]
pub struct Outbox {
    messages: Vec<Envelope<Up>>,
    is_sync_owed: bool,
}

impl Outbox {
    /// Whether there is nothing to send.
    pub fn is_empty(&self) -> bool {
        self.messages.is_empty()
    }

    /// The messages, and whether the disk must be synced before they are sent. With `fsync`, it always must.
    pub fn take(&mut self, fsync: bool) -> (Vec<Envelope<Up>>, bool) {
        let must_sync = if self.is_empty() { fsync && self.is_sync_owed } else { fsync || self.is_sync_owed };
        self.is_sync_owed &= !must_sync;
        (std::mem::take(&mut self.messages), must_sync)
    }
}
