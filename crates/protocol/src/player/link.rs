//! The player's end of the link: who it is, how far the link has come, and the messages that it has yet to hand out.

use super::disk::{Entry, Identity};
use super::pace::RoundTrip;
use super::reckoning::Reckoning;
use crate::Now;
use crate::compat::{Ability, Revision};
use crate::message::{ClusterId, Down, Envelope, Generation, Hello, Predecessor, Sequence, Up, Violation};

/// Once the link has been down this long, an acquire with no timeout of its own does not wait for it.
const LONG_OUTAGE_US: u64 = 5_000_000;

/// On a healthy link an order comes within this part of the patience, and this many round trips.
const PATIENCE_PARTS: u64 = 30;
const ROUND_TRIPS: u64 = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stage {
    Offline,
    Greeting,
    Listing,
    Resyncing,
    Synced,
    Left,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Outage {
    /// The player has just started, and is on its first try.
    Possible,
    Certain,
}

/// What a player stores of itself, and says in its greeting.
#[derive(Debug)]
pub(super) struct Membership {
    pub identity: Identity,
    pub last_order: u64,
    pub predecessor: Option<Predecessor>,
    /// The number of the last deletion that the catalog and the meters reflect, if the coordinator numbers them.
    pub last_deletion: Option<u64>,
}

/// A player's dealings with its coordinator, over one connection after another.
#[derive(Debug)]
pub struct Link {
    membership: Membership,
    /// The time of the input that is being handled. Each message carries it.
    now: Now,
    reckoning: Reckoning,
    stage: Stage,
    outage: Option<Outage>,
    /// The player is stopping, so any link that it gets ends in a goodbye.
    is_leaving: bool,
    /// When the last message came.
    heard_us: u64,
    sequence: Sequence,
    /// How many messages were sent on earlier links.
    sent_before: u64,
    patience_ms: Option<u64>,
    revision: Revision,
    round_trip: RoundTrip,
    messages: Vec<Envelope<Up>>,
}

impl Link {
    pub(super) fn new(now: Now, membership: Membership, skew_ms: i64) -> Self {
        let (reckoning, stage, outage) = (Reckoning::new(now, skew_ms), Stage::Offline, Some(Outage::Possible));
        let (is_leaving, sequence, sent_before, patience_ms, revision, round_trip, messages) = Default::default();
        Self {
            membership,
            now,
            reckoning,
            stage,
            outage,
            is_leaving,
            heard_us: now.steady_us,
            sequence,
            sent_before,
            patience_ms,
            revision,
            round_trip,
            messages,
        }
    }

    pub(super) fn membership(&self) -> &Membership {
        &self.membership
    }

    pub(super) fn generation(&self) -> Generation {
        self.membership.identity.generation
    }

    pub(super) fn now(&self) -> Now {
        self.now
    }

    pub(super) fn set_now(&mut self, now: Now) {
        self.now = now;
    }

    /// The coordinator's wall clock, as the player reckons it.
    pub(super) fn wall_ms(&self) -> u64 {
        self.reckoning.wall_ms(self.now)
    }

    /// The date for a record that no order has bound yet. An order that is about to come puts the record in the window
    /// that is open by then. Dating it likewise keeps a healthy cluster from adding to windows that it has closed.
    pub(super) fn record_date_ms(&self) -> u64 {
        let patience_ms = self.patience_ms.unwrap_or(0);
        let is_healthy = self.is_linked() && (self.now.steady_us - self.heard_us) / 1000 < patience_ms / 3;
        let delay_ms = patience_ms / PATIENCE_PARTS + ROUND_TRIPS * self.round_trip.estimate_us() / 1000;
        self.wall_ms().saturating_add(if is_healthy { delay_ms } else { 0 })
    }

    pub(super) fn stage(&self) -> Stage {
        self.stage
    }

    pub(super) fn is_synced(&self) -> bool {
        self.stage == Stage::Synced
    }

    pub(super) fn is_linked(&self) -> bool {
        matches!(self.stage, Stage::Resyncing | Stage::Synced)
    }

    /// Whether the player has tried for a link and has none, though it wants credit.
    pub(super) fn is_cut_off(&self) -> bool {
        self.outage == Some(Outage::Certain) && !self.is_leaving
    }

    /// Whether the link has been down for so long that waiting for it is little use.
    pub fn is_in_long_outage(&self, now: Now) -> bool {
        self.outage.is_some() && now.steady_us - self.heard_us >= LONG_OUTAGE_US
    }

    /// Whether the coordinator has stored the player's goodbye. The first revision only ends the link.
    pub fn has_left(&self) -> bool {
        self.stage == Stage::Left && (self.unacknowledged() == 0 || !self.revision.has(Ability::AcknowledgedGoodbye))
    }

    /// How long the coordinator may be silent, once it has said.
    pub fn patience_ms(&self) -> Option<u64> {
        self.patience_ms
    }

    /// What the coordinator of the latest link can do.
    pub fn revision(&self) -> Revision {
        self.revision
    }

    /// How many messages on this link the coordinator has yet to acknowledge.
    pub fn unacknowledged(&self) -> u64 {
        self.sequence.sent - self.sequence.acked
    }

    pub(super) fn sequence(&self) -> Sequence {
        self.sequence
    }

    /// How many messages have been sent on this link and the earlier ones.
    pub(super) fn sent_in_all(&self) -> u64 {
        self.sent_before + self.sequence.sent
    }

    pub(super) fn round_trip(&self) -> RoundTrip {
        self.round_trip
    }

    /// Returns the message's number.
    pub(super) fn send(&mut self, body: Up) -> u64 {
        self.messages.push(self.sequence.wrap(self.now.steady_us, body));
        self.sequence.sent
    }

    /// Times the answer to the message that was sent last.
    pub(super) fn time_request(&mut self) {
        self.round_trip.note_request(self.now, self.sequence.sent);
    }

    pub(super) fn take_messages(&mut self) -> Vec<Envelope<Up>> {
        std::mem::take(&mut self.messages)
    }

    /// Ends the link, if there is one. A link that has failed starts an outage. Returns whether this one has.
    pub(super) fn end(&mut self, has_failed: bool) -> bool {
        self.stage = Stage::Offline;
        self.messages.clear();
        self.round_trip.note_disconnect();
        self.reckoning.note_new_link();
        self.sent_before += std::mem::take(&mut self.sequence).sent;
        has_failed && self.outage.replace(Outage::Certain) != Some(Outage::Certain)
    }

    pub(super) fn greet(&mut self, process: u64) -> Hello {
        self.stage = Stage::Greeting;
        let Membership { ref identity, last_order, predecessor, last_deletion } = self.membership;
        let (name, generation, cluster) = (identity.name.clone(), identity.generation, identity.cluster);
        let (revision, sent_before) = (Revision::CURRENT, (!self.is_leaving).then_some(self.sent_before));
        Hello { name, generation, process, cluster, last_order, revision, last_deletion, predecessor, sent_before }
    }

    /// Takes a message's numbers. Returns whether its body is to be handled.
    pub(super) fn accept(&mut self, message: &Envelope<Down>) -> Result<bool, Violation> {
        match self.stage {
            Stage::Left => self.sequence.acked = message.ack.clamp(self.sequence.acked, self.sequence.sent),
            // The coordinator's numbers run on from earlier links.
            Stage::Greeting => self.sequence.received = message.seq.saturating_sub(1),
            _ => {}
        }
        let is_new = !matches!(self.stage, Stage::Offline | Stage::Left) && self.sequence.accept(message)?;
        if is_new {
            self.round_trip.note_ack(self.now, message.ack, matches!(message.body, Down::Order(_)));
            self.heard_us = self.now.steady_us;
        }
        Ok(is_new)
    }

    /// Takes the coordinator's welcome. Returns the journal's entry, if the player has now joined its first cluster.
    pub(super) fn join(
        &mut self,
        cluster: ClusterId,
        patience_ms: u64,
        revision: Revision,
    ) -> Result<Option<Entry>, Violation> {
        let identity = &mut self.membership.identity;
        if identity.cluster.is_some_and(|known| known != cluster) {
            return Err(Violation("the welcome comes from another cluster"));
        }
        (self.stage, self.outage) = (Stage::Listing, None);
        (self.patience_ms, self.revision) = (Some(patience_ms), revision);
        Ok(identity.cluster.replace(cluster).is_none().then(|| Entry::Identity(identity.clone())))
    }

    pub(super) fn note_listed(&mut self) {
        self.stage = Stage::Resyncing;
    }

    pub(super) fn note_synced(&mut self, journal: &mut Vec<Entry>) {
        self.stage = Stage::Synced;
        journal.extend(self.membership.predecessor.take().map(|_| Entry::Predecessor(None)));
    }

    pub(super) fn note_leaving(&mut self) {
        self.is_leaving = true;
    }

    pub(super) fn note_goodbye(&mut self) {
        self.stage = Stage::Left;
    }

    /// Takes the last message for an order. A store that does not have that order can then be told to be stale.
    pub(super) fn note_order(&mut self) {
        self.membership.last_order = self.sequence.received;
    }

    pub(super) fn note_deletion(&mut self, journal: &mut Vec<Entry>, number: Option<u64>) {
        let before = std::mem::replace(&mut self.membership.last_deletion, number);
        // A store that lacks this deletion still has the counts that it voided, so the player must prove it stale.
        if before.is_some() && number > before {
            self.note_order();
        }
        journal.extend((number != before).then_some(Entry::LastDeletion(number)));
    }

    /// Takes a reading of the coordinator's wall clock, which is 0 if the coordinator gives none.
    pub(super) fn note_time(&mut self, journal: &mut Vec<Entry>, wall_ms: u64) {
        if wall_ms > 0 {
            journal.extend(self.reckoning.note(self.now, wall_ms).map(Entry::Skew));
        }
    }

    pub(super) fn renew(&mut self, journal: &mut Vec<Entry>, generation: Generation) {
        let Membership { identity, last_order, predecessor, .. } = &mut self.membership;
        let old = Predecessor { generation: identity.generation, last_order: std::mem::take(last_order) };
        if old.last_order > 0 && predecessor.replace(old) != Some(old) {
            journal.push(Entry::Predecessor(Some(old)));
        }
        identity.generation = generation;
        journal.push(Entry::Identity(identity.clone()));
    }

    /// The journal entries that bring back what is stored of this.
    pub(super) fn entries(&self) -> [Entry; 4] {
        let Membership { ref identity, predecessor, last_deletion, .. } = self.membership;
        let skew = Entry::Skew(self.reckoning.skew_ms());
        [Entry::Identity(identity.clone()), Entry::Predecessor(predecessor), Entry::LastDeletion(last_deletion), skew]
    }
}
