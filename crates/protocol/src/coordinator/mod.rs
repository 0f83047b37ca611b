//! The coordinator's state machine.
//!
//! Feed it with [`Coordinator::connect`], [`Coordinator::receive`], [`Coordinator::disconnect`], [`Coordinator::tick`],
//! [`Coordinator::wake`] and the operators' calls, in any number. Then call [`Coordinator::flush`], and carry out its
//! effects in order.

mod absence;
mod adjustments;
mod admin;
mod alarms;
pub(crate) mod book;
mod bound;
mod clock;
mod configuration;
mod context;
mod courtesy;
mod dated;
mod deadlines;
mod exchange;
mod followers;
mod handover;
mod history;
mod links;
mod receipts;
mod reports;
mod resumption;
mod rollout;
pub(crate) mod roster;
mod rounds;
mod salvage;
pub(crate) mod seat;
mod shortage;
mod status;
pub mod stored;
mod sweep;
mod tombstones;
mod tracker;
mod warnings;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

pub use adjustments::{AdjustError, Adjustment};
pub use admin::{DeleteError, RetireError, Ticket};
pub use alarms::{Alarm, AlarmKind};
pub use history::Usage;
pub use receipts::Receipt;
pub use roster::{LinkId, MemberId, Presence};
pub use status::{Census, ClusterStatus, Holder, PlayerStatus, Status, Tally};
pub use warnings::Warning;

use self::admin::Call;
use self::context::{Context, review_ms};
use self::history::History;
use self::receipts::Receipts;
use self::rollout::Rollout;
use self::roster::Roster;
use self::stored::{DefinitionRecord, Inconsistent, Stored, TrackerRecord, Writes};
use self::tombstones::Tombstones;
use self::tracker::{Tracker, Urgency};
use crate::duration::{DAY_MS, MINUTE_MS};
use crate::ledger::Entry;
use crate::message::{Down, Envelope, Rejection, Violation};
use crate::name::resolve;
use crate::strategies::{StrategyName, Tuning};
use crate::{Name, Now};

/// A tick stores as many postponed trackers as this many commits do.
const COMMITS_PER_TICK: usize = 64;

/// How a coordinator behaves. None of it is stored.
#[derive(Clone, Debug)]
pub struct Settings {
    /// For every tracker that names none.
    pub strategy: StrategyName,
    /// The constants of the paper's algorithms.
    pub tuning: Tuning,
    /// The first round waits until this many players are connected.
    pub players: usize,
    /// Nothing is granted until the players that were linked have greeted, or the patience has run out. One of them
    /// may show that the store has lost commits, as a database does when it fails over to a replica that lags.
    pub awaits_greetings: bool,
    /// How long a player may be silent before the others go on without it.
    pub patience_ms: u64,
    /// Whether `adaptive` keeps to the automatic bound and keeps `remaining` fresh, which the paper does not.
    pub limits_doubt: bool,
    /// How long a player may stay away before it is retired.
    pub retire_after_ms: Option<u64>,
    /// Once this many more players have stopped, they are forgotten without waiting for that long.
    pub stopped_per_purge: usize,
    /// How long a player keeps credit past its bound that it was given for one amount.
    pub linger_ms: u64,
    /// The cap on trackers.
    pub max_trackers: usize,
    /// How many of the trackers whose changes can wait go with each commit: few enough that no grant is held up.
    pub postponed_per_commit: usize,
    /// How many trackers take a change, or leave the store, with each commit, for the same reason.
    pub changes_per_commit: usize,
}

impl Default for Settings {
    fn default() -> Self {
        let (strategy, tuning) = Default::default();
        Self {
            strategy,
            tuning,
            players: 0,
            awaits_greetings: false,
            patience_ms: 3000,
            limits_doubt: true,
            retire_after_ms: Some(60 * MINUTE_MS),
            stopped_per_purge: 128,
            linger_ms: 1000,
            max_trackers: 1_000_000,
            changes_per_commit: 256,
            postponed_per_commit: 64,
        }
    }
}

impl Settings {
    /// How often to call [`Coordinator::tick`]: often enough that a healthy player never looks silent.
    pub fn tick_ms(&self) -> u64 {
        (self.patience_ms / 6).max(1)
    }
}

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
        /// The message's size, as given to [`Coordinator::receive`].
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

/// Holds the thresholds, and hands out credit against them.
#[derive(Debug)]
pub struct Coordinator {
    context: Context,
    definitions: BTreeMap<Name, DefinitionRecord>,
    /// They are not stored, since each coordinator reads them from its own files.
    rules: Option<Arc<str>>,
    /// Names that have lost a rule of their own. Each goes by the rule that covers it, until an operator sets it.
    left_by_rules: BTreeSet<Name>,
    trackers: BTreeMap<Name, Box<Tracker>>,
    tombstones: Tombstones,
    receipts: Receipts,
    calls: BTreeMap<Ticket, Call>,
    rollouts: VecDeque<Rollout>,
    /// The trackers that are gone, and whose records later commits remove.
    removals: Vec<Name>,
    barriers: usize,
    last_tick_us: u64,
    next_purge_us: u64,
    /// How many stopped players the last purge had to keep.
    stopped_kept: usize,
    dirty_definitions: BTreeSet<Name>,
}

impl Coordinator {
    /// Starts from what was stored. Every player is taken to hold its credit until it says otherwise.
    pub fn restore(now: Now, settings: Settings, stored: Stored) -> Result<Self, Inconsistent> {
        let Stored { cluster, players, definitions, trackers: records, tombstones, forgotten, receipts, usage } =
            stored;
        let mut roster = Roster::default();
        roster.forgotten = forgotten;
        players
            .into_iter()
            .for_each(|(id, record)| roster.add(id, record, now.steady_us + settings.patience_ms * 1000));
        let history = History::restore(usage, &roster, cluster.wall_ms);
        let context = Context::new(now, settings, cluster, roster, history);

        if let Some(name) = definitions.keys().find(|name| !name.is_template() && !records.contains_key(*name)) {
            return Err(Inconsistent(format!("the count of tracker {name:?} is missing")));
        }
        let (trackers, calls, rollouts, removals, barriers, dirty_definitions) = Default::default();
        let (tombstones, last_tick_us) = (Tombstones::restore(tombstones), now.steady_us);
        let mut this = Self {
            context,
            definitions,
            rules: None,
            left_by_rules: BTreeSet::new(),
            trackers,
            tombstones,
            receipts: Receipts::restore(receipts),
            calls,
            rollouts,
            removals,
            barriers,
            last_tick_us,
            next_purge_us: 0,
            stopped_kept: 0,
            dirty_definitions,
        };
        this.catch_up_followers()?;
        let trackers = records.into_iter().filter_map(|(name, record)| this.load(name, record).transpose());
        this.trackers = trackers.collect::<Result<_, _>>()?;
        Ok(this)
    }

    /// Returns nothing for a tracker that was deleted before its record could be.
    fn load(&mut self, name: Name, record: TrackerRecord) -> Result<Option<(Name, Box<Tracker>)>, Inconsistent> {
        if record.born < self.context.cluster.last_deletion && record.born < self.birth(&name) {
            self.removals.push(name);
            return Ok(None);
        }
        let books = record.previous.iter().chain([&record.current]);
        let players_known = books.flat_map(|book| &book.accounts).all(|it| self.context.roster.contains(it.player));
        let declared = resolve(&name, |name| self.definitions.get(name)).filter(|_| players_known);
        let missing = || Inconsistent(format!("the definition or a player of tracker {name:?} is missing"));
        let tracker = Tracker::restore(name.clone(), declared.ok_or_else(missing)?, record, &mut self.context);
        Ok(Some((name, Box::new(tracker))))
    }

    /// Lets time pass, with no other effect. Call it before reading a status.
    pub fn set_time(&mut self, now: Now) {
        self.context.set_time(now);
    }

    /// Checks the links, and tidies up. Call it every [`Settings::tick_ms`].
    pub fn tick(&mut self, now: Now) {
        self.context.set_time(now);
        let since_us = now.steady_us - std::mem::replace(&mut self.last_tick_us, now.steady_us);
        let Context { roster, settings, .. } = &mut self.context;
        roster.excuse(now, since_us.saturating_sub(2 * settings.tick_ms() * 1000), settings.patience_ms * 1000);
        self.check_links();
        if self.context.uptime_us >= self.context.settings.patience_ms * 1000 {
            self.stop_awaiting(|_| true);
        }
        self.free_expired_holds();
        self.note_absences(since_us.min(2 * self.context.settings.tick_ms() * 1000));
        self.wake(now);
        self.store_postponed(COMMITS_PER_TICK * self.context.settings.postponed_per_commit);
        if self.context.cluster.wall_ms >= self.context.next_forget_ms {
            self.forget_idle();
        }
    }

    /// When [`Coordinator::wake`] and a flush are next due, by the steady clock.
    pub fn next_wake_us(&self) -> Option<u64> {
        let Context { timers, now, uptime_us, .. } = &self.context;
        let due_us = if self.rollouts.is_empty() && self.removals.is_empty() { timers.first()?.0 } else { 0 };
        Some(now.steady_us + due_us.saturating_sub(*uptime_us))
    }

    /// Acts on the deadlines that have passed.
    pub fn wake(&mut self, now: Now) {
        self.context.set_time(now);
        let uptime_us = self.context.uptime_us;
        while let Some((_, name)) = self.context.timers.first().filter(|(due_us, _)| *due_us <= uptime_us).cloned() {
            let tracker = self.trackers.get_mut(&name).expect("a tracker takes its timer with it");
            for member in tracker.act(Urgency::Never, &mut self.context, Tracker::review) {
                self.end_link(member, Ending::Violation(Violation("an order went unanswered")));
            }
        }
    }

    /// Closes the counts that go into the history, and drops the trackers that came from a template and have nothing to show
    /// for this window or the last.
    fn forget_idle(&mut self) {
        let (mut idle, mut ended, mut next_ms) =
            (Vec::new(), Vec::new(), self.context.cluster.wall_ms.saturating_add(DAY_MS));
        for (name, tracker) in &self.trackers {
            let previous_ms = tracker.previous.as_ref().and_then(|book| book.span).map(|span| span.forget_ms());
            next_ms =
                next_ms.min(previous_ms.filter(|&due_ms| due_ms > self.context.cluster.wall_ms).unwrap_or(u64::MAX));
            let is_to_close = tracker.book.is_used() && tracker.definition.retention().0.is_some();
            match tracker.book.span.map(|span| span.forget_ms()) {
                Some(_) if is_to_close && tracker.current_book(&self.context).is_none() => ended.push(name.clone()),
                Some(due_ms) if due_ms > self.context.cluster.wall_ms => {
                    let review_ms = tracker.book.span.map(|span| review_ms(span, &tracker.definition));
                    next_ms = next_ms.min(review_ms.filter(|&it| it > self.context.cluster.wall_ms).unwrap_or(due_ms));
                }
                Some(_) if !self.definitions.contains_key(name) && tracker.turns.is_empty() => idle.push(name.clone()),
                _ => {}
            }
        }
        self.context.next_forget_ms = next_ms;
        self.context.history.expire(self.context.cluster.wall_ms);
        self.receipts.expire(self.context.cluster.wall_ms);
        self.begin_rollout(None, ended);
        idle.iter().for_each(|name| self.remove_tracker(name));
    }

    /// Applies `input` to the tracker's current window, lets the tracker act on it, and has the next flush store it.
    fn touch<T>(&mut self, name: &Name, input: impl FnOnce(&mut Tracker, &mut Context) -> T) -> Option<T> {
        Some(self.trackers.get_mut(name)?.act(Urgency::Now, &mut self.context, input))
    }

    /// Has the next flush store up to `count` of the trackers whose changes could wait.
    fn store_postponed(&mut self, count: usize) {
        let postponed = &mut self.context.postponed;
        for name in postponed.drain(postponed.len().saturating_sub(count)..) {
            if self.trackers.get_mut(&name).is_some_and(|tracker| std::mem::take(&mut tracker.is_postponed)) {
                self.context.dirty_trackers.insert(name);
            }
        }
    }

    fn store_removals(&mut self, count: usize) {
        self.context.dirty_trackers.extend(self.removals.drain(self.removals.len().saturating_sub(count)..));
    }

    /// Has the next flush store everything. Call it before stopping.
    pub fn store_everything(&mut self) {
        self.store_postponed(usize::MAX);
        self.store_removals(usize::MAX);
    }

    /// Has `store` make the changes durable, and only then gives up the effects that rest on them.
    ///
    /// `store` is not called when there is nothing to store. If it fails, drop the coordinator.
    pub fn flush<E>(&mut self, store: impl FnOnce(Writes<'_>) -> Result<(), E>) -> Result<Vec<Effect>, E> {
        self.roll_out();
        self.store_removals(self.context.settings.changes_per_commit);
        self.finish_calls();
        self.finish_barriers();
        let dirty = self.context.dirty_trackers.len() + self.dirty_definitions.len() + self.context.roster.dirty.len();
        if dirty > 0 || self.context.clock_is_dirty || self.context.history.is_dirty() || self.receipts.is_dirty() {
            self.store_postponed(self.context.settings.postponed_per_commit);
            self.context.history.trim();
            store(Writes(self))?;
            self.context.clock_is_dirty = false;
            self.context.dirty_trackers.clear();
            self.dirty_definitions.clear();
            self.tombstones.dirty.clear();
            self.receipts.note_stored();
            self.context.roster.dirty.clear();
            self.context.roster.newly_forgotten.clear();
            self.context.history.note_stored();
        }
        // Under load the next batch is much like this one, and growing its list would copy it again and again.
        let room = Vec::with_capacity(self.context.effects.len());
        let mut effects = std::mem::replace(&mut self.context.effects, room);
        effects.extend(self.context.alarms.drain(..).map(Effect::Alarm));
        Ok(effects)
    }
}
