//! The player's state machine.
//!
//! Build one with [`Recovery`]. Feed it events ([`Player::acquire`], [`Player::record`], [`Player::reserve`] and the like),
//! messages ([`Player::receive`]) and time ([`Player::tick`]). Then call [`Player::flush`]: no answer may reach a
//! caller, and no message may be sent, before that has succeeded.

mod answer;
mod backlog;
mod catalog;
mod closing;
mod dating;
mod deletions;
pub mod disk;
mod events;
mod groups;
mod holds;
mod idle;
mod ids;
mod leaving;
mod lingering;
mod link;
pub mod memory;
mod meter;
mod meters;
mod outage;
mod pace;
mod parts;
mod pins;
mod policy;
mod queue;
mod reckoning;
mod recovery;
mod refusals;
mod resync;
mod speech;
mod stirred;
mod waiting;

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

pub use answer::{Answer, Outcome, Standing};
pub use events::{Operation, Wait};
pub use holds::HoldFigures;
pub use parts::{MAX_PARTS, Part, Parts, PartsError};
pub use recovery::Recovery;

use self::backlog::Backlog;
use self::catalog::Listing;
use self::dating::Schedules;
use self::disk::{Closed, Disk, Entry, Identity, Slot};
use self::groups::Groups;
use self::holds::Holds;
use self::ids::Ids;
use self::leaving::Leaving;
use self::lingering::Lingering;
use self::meters::Meters;
use self::outage::Outage;
use self::pace::RoundTrip;
use self::policy::Policies;
use self::reckoning::Reckoning;
use self::waiting::WaitingRoom;
use crate::compat::Revision;
use crate::duration::{DAY_MS, MINUTE_MS};
use crate::message::{Envelope, Predecessor, Sequence, Up};
use crate::{Name, Now};

/// How a player behaves. None of it is stored.
#[derive(Clone, Copy, Debug)]
pub struct Settings {
    /// Whether to ask for credit before it runs out, where the strategy allows that.
    pub ask_ahead: bool,
    /// How long credit may lie unused before it goes back, at first.
    pub idle_credit_us: Option<u64>,
    /// How far that wait grows.
    pub longest_idle_us: u64,
    /// How many ids are remembered.
    pub max_ids: usize,
    /// For how long an id is remembered, unless newer ones push it out.
    pub id_lifetime_s: u64,
    /// How many acquires may wait. Past that, the newest on the tracker with the most is unavailable at once.
    pub max_waiting: usize,
    /// How many queued records keep their id and amount. Further ones are merged.
    pub max_queued: usize,
    /// How many trackers may have a meter, until the coordinator gives its own cap.
    pub max_trackers: usize,
    /// How many holds may stand.
    pub max_holds: usize,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            ask_ahead: true,
            idle_credit_us: Some(10 * MINUTE_MS * 1000),
            longest_idle_us: 7 * DAY_MS * 1000,
            max_ids: 1_000_000,
            id_lifetime_s: 24 * 60 * 60,
            max_waiting: 10_000,
            max_queued: 100_000,
            max_trackers: 1_000_000,
            max_holds: 100_000,
        }
    }
}

/// Names a waiting acquire.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ticket(pub u64);

/// What a flush leaves for the caller to do.
#[derive(Debug, Default)]
pub struct Effects {
    /// Answers to acquires that waited.
    pub answers: Vec<(Ticket, Answer)>,
    /// Messages for the current link, in order.
    pub messages: Vec<Envelope<Up>>,
    /// The disk must be synced before these or any later messages are sent.
    pub must_sync: bool,
    /// Trackers that are deleted, each with the count that is dropped here.
    pub dropped: Vec<(Name, u64)>,
    /// Answers to [`Player::peek`]. A tracker that is not defined has no standing.
    pub peeks: Vec<(Name, Option<Standing>)>,
    /// Answers the barriers up to this number.
    pub quiet: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Stage {
    Offline,
    Greeting,
    Listing,
    Resyncing,
    Synced,
    Left,
}

/// Counts events against the credit that it holds.
#[derive(Debug)]
pub struct Player<D> {
    settings: Settings,
    disk: D,
    identity: Identity,
    last_order: u64,
    predecessor: Option<Predecessor>,
    last_serial: u64,
    /// The names of trackers and templates, once the coordinator has listed them.
    catalog: Option<BTreeSet<Name>>,
    /// The number of the last deletion that the catalog and the meters reflect, if the coordinator numbers them.
    last_deletion: Option<u64>,
    policies: Policies,
    schedules: Schedules,
    reckoning: Reckoning,
    backlog: Backlog,
    rules: Option<Arc<str>>,
    listing: Listing,
    meters: Meters,
    ids: Ids,
    holds: Holds,
    lingering: Lingering,
    groups: Groups,
    /// Ended counts, oldest first, and the message that carries each.
    closed: VecDeque<(Closed, Option<u64>)>,
    stage: Stage,
    outage: Option<Outage>,
    /// When the last message came.
    heard_us: u64,
    leaving: Option<Leaving>,
    sequence: Sequence,
    /// How many messages were sent on earlier links.
    sent_before: u64,
    patience_ms: Option<u64>,
    coordinator_revision: Revision,
    round_trip: RoundTrip,
    /// When each meter's credit expires.
    timers: BTreeSet<(u64, Slot)>,
    /// When each is next looked at for idle credit.
    idle_timers: BTreeSet<(u64, Slot)>,
    /// No meter's window ends before this, by the coordinator's clock.
    first_end_ms: u64,
    next_forget_us: u64,
    waiting: WaitingRoom,
    now: Now,
    touched: Vec<Slot>,
    /// The meters that may have a waiter to serve or something to say, which the next flush sees to.
    stirred: stirred::Stirred,
    entries: Vec<Entry>,
    effects: Effects,
}

impl<D: Disk> Player<D> {
    /// Whether the player is in step with its coordinator.
    pub fn is_synced(&self) -> bool {
        self.stage == Stage::Synced
    }

    fn is_linked(&self) -> bool {
        matches!(self.stage, Stage::Resyncing | Stage::Synced)
    }

    /// How long the coordinator may be silent, once it has said.
    pub fn patience_ms(&self) -> Option<u64> {
        self.patience_ms
    }

    /// What the coordinator of the latest link can do.
    pub fn coordinator_revision(&self) -> Revision {
        self.coordinator_revision
    }

    /// How many messages on this link the coordinator has yet to acknowledge.
    pub fn unacknowledged(&self) -> u64 {
        self.sequence.sent - self.sequence.acked
    }

    /// How many trackers have a meter here, and how many acquires wait.
    pub fn load(&self) -> (usize, usize) {
        (self.meters.len(), self.waiting.total)
    }

    /// The disk.
    pub fn disk(&self) -> &D {
        &self.disk
    }

    /// The disk.
    pub fn disk_mut(&mut self) -> &mut D {
        &mut self.disk
    }

    /// When [`Player::tick`] is next due, by the steady clock.
    pub fn next_tick_us(&self) -> Option<u64> {
        let meters = self.timers.first().into_iter().chain(self.idle_timers.first()).map(|&(at_us, _)| at_us);
        meters.chain(self.holds.next_us()).chain(self.groups.next_us()).min()
    }

    /// Ends the credit of windows that are over, and the pins whose time is up, and gives idle credit back.
    pub fn tick(&mut self, now: Now) {
        self.expire_holds(now);
        self.end_brief_pins();
        while let Some(&(_, slot)) = self.timers.first().filter(|&&(at_us, _)| at_us <= now.steady_us) {
            self.begin(now, slot);
            self.speak(slot);
        }
        self.return_idle_credit(now);
    }

    /// Writes what has changed, opens the lanes again, and only then gives up the effects.
    pub fn flush(&mut self) -> Result<Effects, D::Error> {
        self.serve_stirred();
        // The journal goes first. A count that outran its id would be counted again on a retry.
        if !self.entries.is_empty() {
            self.disk.append(&self.entries)?;
            self.entries.clear();
            self.entries.shrink_to(64);
        }
        for slot in self.touched.drain(..) {
            if self.meters.get(slot).is_some_and(|meter| meter.touched) {
                let meter = &mut self.meters[slot];
                meter.touched = false;
                self.disk.publish(slot, meter.counts, meter.headroom())?;
            }
        }
        self.disk.note_order(self.identity.generation, self.last_order);
        Ok(std::mem::take(&mut self.effects))
    }

    /// Brings a meter up to date with its lane and the clock. Whatever reads or changes a count calls this first.
    fn begin(&mut self, now: Now, slot: Slot) {
        self.now = now;
        self.take_lane(slot);
        self.expire(slot);
        self.file_if_due(slot);
    }

    fn take_lane(&mut self, slot: Slot) {
        let meter = &mut self.meters[slot];
        if !std::mem::replace(&mut meter.touched, true) {
            meter.take_from_lane(self.disk.close_lane(slot));
            self.touched.push(slot);
        }
    }

    fn expire(&mut self, slot: Slot) {
        if self.meters[slot].terms.expiry.is_some_and(|expiry| expiry.at_us <= self.now.steady_us) {
            self.seal(slot);
        }
    }

    fn seal(&mut self, slot: Slot) {
        self.take_lane(slot);
        self.clear_timer(slot);
        self.meters[slot].seal();
    }

    fn clear_timer(&mut self, slot: Slot) {
        if let Some(expiry) = self.meters[slot].terms.expiry {
            self.timers.remove(&(expiry.at_us, slot));
        }
    }

    fn next_serial(&mut self) -> u64 {
        self.last_serial += 1;
        self.last_serial
    }
}
