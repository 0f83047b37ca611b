//! The state machine behind its lock, and all that happens under that lock.
//!
//! Callers take the lock themselves, since handing each event to a task would cost more than deciding it.

mod deciding;
pub(crate) mod event;
mod standing;
mod sync;

use std::collections::HashMap;
use std::fs::File;
use std::sync::{Mutex, MutexGuard};
use std::time::{Duration, Instant};

use tallyline_protocol::message::{Envelope, Up};
use tallyline_protocol::player::disk::Slot;
use tallyline_protocol::player::{Answer, Outbox, Outcome, Player, Ticket};
use tallyline_protocol::{Name, Now};
use tallyline_wire::host;
use tokio::sync::{Notify, oneshot, watch};

use self::standing::Peek;
use self::sync::Syncs;
use crate::folder::{Folder, Lane};
use crate::{Error, Options};

pub(crate) type Machine = Player<Folder>;

#[derive(Clone, Debug)]
pub(crate) enum Health {
    Offline,
    InStep,
    /// For good.
    Stopped(Error),
}

/// How things stood when the player began to leave.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Departure {
    pub credit: u64,
    pub is_linked: bool,
}

#[derive(Debug)]
pub(crate) struct State {
    pub machine: Machine,
    waiters: HashMap<Ticket, oneshot::Sender<Answer>>,
    last_ticket: u64,
    /// The trackers whose standing has been asked for on this link.
    peeks: HashMap<Name, Peek>,
    /// Messages for the current link. Each tracker has about one request out at a time, which bounds it.
    outbox: Outbox,
    /// What has been counted here and dropped with its tracker, since the start.
    pub dropped: u64,
    /// The player is stopping, and waits for its holds to end.
    takes_only_settles: bool,
    /// Set once the player is leaving: when it stops dialling.
    drain_ends: Option<Instant>,
    failure: Option<Error>,
}

#[derive(Debug)]
pub(crate) struct Core {
    state: Mutex<State>,
    health: watch::Sender<Health>,
    /// The last barrier that the coordinator has answered on this link.
    pub quiet: watch::Sender<u64>,
    pub has_mail: Notify,
    pub timer_changed: Notify,
    syncs: Syncs,
    pub timeout: Option<Duration>,
    pub fsync: bool,
    pub claims: crate::hold::Claims,
    /// Held for as long as any handle could touch the folder's slots.
    _lock: File,
}

pub(crate) fn micros(duration: Duration) -> u64 {
    duration.as_micros().try_into().unwrap_or(u64::MAX)
}

impl Core {
    pub fn new(machine: Machine, lock: File, options: &Options) -> Self {
        let (waiters, last_ticket, peeks, outbox, dropped, drain_ends, failure) = Default::default();
        Self {
            state: Mutex::new(State {
                machine,
                waiters,
                last_ticket,
                peeks,
                outbox,
                dropped,
                takes_only_settles: false,
                drain_ends,
                failure,
            }),
            health: watch::Sender::new(Health::Offline),
            quiet: watch::Sender::new(0),
            has_mail: Notify::new(),
            timer_changed: Notify::new(),
            syncs: Syncs::new(),
            timeout: options.timeout,
            fsync: options.fsync,
            claims: Default::default(),
            _lock: lock,
        }
    }

    pub fn health(&self) -> watch::Receiver<Health> {
        self.health.subscribe()
    }

    fn lock(&self) -> Result<MutexGuard<'_, State>, Error> {
        let state = self.state.lock().expect("the state machine does not panic");
        state.failure.clone().map_or(Ok(state), Err)
    }

    /// Reads the state, and changes nothing.
    #[cfg(feature = "daemon")]
    pub fn read<T>(&self, look: impl FnOnce(&State) -> T) -> Result<T, Error> {
        self.lock().map(|state| look(&state))
    }

    /// Applies `input`, writes what it changed, and then releases its effects and its output.
    pub fn apply<T>(&self, input: impl FnOnce(&mut State, Now) -> T) -> Result<T, Error> {
        let mut guard = self.lock()?;
        let state = &mut *guard;
        let (was_synced, next_tick_us) = (state.machine.is_synced(), state.machine.next_tick_us());
        let output = input(state, host::now());
        let effects = state.machine.ready().carry_out(&mut state.outbox);
        let effects = effects.and_then(|effects| Folder::compact_if_due(&mut state.machine).map(|()| effects));
        let effects = effects.inspect_err(|error| self.fail(state, error.clone()))?;

        for (ticket, answer) in effects.answers {
            // A caller that has gone cannot be told, and learns by retrying with its id.
            _ = state.waiters.remove(&ticket).map(|waiter| waiter.send(answer));
        }
        for (tracker, standing) in effects.peeks {
            _ = state.peeks.remove(&tracker).map(|peek| peek.send(standing));
        }
        if let Some((tracker, _)) = effects.dropped.first() {
            let amount = effects.dropped.iter().map(|(_, amount)| *amount).fold(0, u64::saturating_add);
            let trackers = effects.dropped.len();
            tracing::warn!(?tracker, trackers, amount, "a tracker was deleted, so its count here is dropped");
            state.dropped = state.dropped.saturating_add(amount);
        }
        if !state.outbox.is_empty() {
            self.has_mail.notify_one();
        }
        if let Some(quiet) = effects.quiet {
            self.quiet.send_replace(quiet);
        }
        if state.machine.next_tick_us().is_some_and(|at_us| next_tick_us.is_none_or(|before_us| at_us < before_us)) {
            self.timer_changed.notify_one();
        }
        if state.machine.is_synced() != was_synced {
            self.health.send_replace(if was_synced { Health::Offline } else { Health::InStep });
        }
        Ok(output)
    }

    fn fail(&self, state: &mut State, error: Error) {
        state.machine.disk_mut().close_all_lanes();
        state.waiters.clear();
        state.peeks.clear();
        self.syncs.fail(&error);
        state.failure = Some(error.clone());
        self.health.send_replace(Health::Stopped(error));
    }

    /// Makes every later call fail with `error`, unless they already fail.
    pub fn stop(&self, error: Error) {
        if let Ok(mut state) = self.lock() {
            self.fail(&mut state, error);
        }
    }

    /// Does what is due by the clock. Returns when to do so next.
    pub fn tick(&self) -> Result<Option<Instant>, Error> {
        self.apply(|state, now| {
            state.machine.tick(now);
            state.machine.next_tick_us().map(host::instant)
        })
    }

    /// Returns how many holds are active.
    pub fn take_only_settles(&self) -> usize {
        self.lock().map_or(0, |mut state| {
            state.takes_only_settles = true;
            state.machine.hold_figures().active
        })
    }

    /// Gives all credit back, and dials for up to `drain` to say so. Returns `None` if no goodbye is needed.
    pub fn leave(&self, drain: Duration) -> Result<Option<Departure>, Error> {
        self.apply(|state, now| {
            state.drain_ends = Some(host::instant(now.steady_us.saturating_add(micros(drain))));
            let departure = Departure { credit: state.machine.credit_held(), is_linked: state.machine.leave(now) };
            (departure.is_linked || state.machine.has_dealings()).then_some(departure)
        })
    }

    /// The link has ended. Returns whether the player was in step, and whether the coordinator has its goodbye.
    pub fn disconnect(&self) -> Result<(bool, bool), Error> {
        self.apply(|state, now| {
            let before = (state.machine.is_synced(), state.machine.link().has_left());
            state.machine.disconnect(now);
            state.outbox = Outbox::default();
            state.peeks.clear();
            before
        })
    }

    /// How many messages the coordinator has yet to acknowledge.
    pub fn unacknowledged(&self) -> u64 {
        self.lock().map_or(0, |state| state.machine.link().unacknowledged())
    }

    /// The messages to send, and whether the folder must be synced first.
    pub fn take_outbox(&self) -> Result<(Vec<Envelope<Up>>, bool), Error> {
        Ok(self.lock()?.outbox.take(self.fsync))
    }

    /// Whether a new link would still be of use.
    pub fn may_dial(&self) -> bool {
        self.lock().is_ok_and(|state| state.drain_ends.is_none_or(|end| Instant::now() < end))
    }

    pub fn add_handle(&self, tracker: &Name) -> Result<Result<(Slot, Lane), Outcome>, Error> {
        let slot =
            self.apply(|state, now| state.machine.open(now, tracker).inspect(|&slot| state.machine.add_handle(slot)))?;
        // Only the flush has made room for the slot.
        let state = self.lock()?;
        Ok(slot.map(|slot| (slot, state.machine.disk().lane(slot))))
    }

    pub fn drop_handle(&self, slot: Slot) {
        _ = self.lock().map(|mut state| state.machine.drop_handle(slot));
    }
}
