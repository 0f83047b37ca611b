//! The thread that owns the state machine.
//!
//! One commit is under way at a time, on another thread. Meanwhile the engine takes whatever comes, which makes the
//! next batch. So a slow store makes the batches larger, and not the queue longer. Nothing is sent or answered until
//! its commit has ended.

mod handle;
mod outbox;

use std::sync::Arc;
use std::time::Instant;

use futures_util::future::OptionFuture;
pub(crate) use handle::{Handle, stopping};
use tallyline_protocol::coordinator::{Coordinator, Effect, Ending, LinkId, Status as TrackerStatus, Warning};
use tallyline_protocol::message::{Envelope, Hello, Up};
use tallyline_protocol::{Name, Now};
use tallyline_wire::{host, proto};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot, watch};
use tokio::task::{JoinHandle, spawn_blocking};
use tokio::time::sleep_until;

use self::outbox::{Link, Outbox};
use crate::metrics::Metrics;
use crate::store::postgres::Lease;
use crate::store::row::Batch;
use crate::store::{Cursors, Store, StoreError, View};

const QUEUED_INPUTS: usize = 256;

/// A batch takes no more than this many messages, so that nobody waits long behind a resynchronisation.
const MESSAGES_PER_BATCH: usize = 32_768;

/// How many reads of the store may be under way.
const READS: usize = 2;

/// What the engine hands to a link's stream.
#[derive(Debug)]
pub(crate) enum Outgoing {
    Messages(Vec<proto::Down>),
    /// The last.
    End(Ending),
}

/// How an operator's call ended.
#[derive(Debug)]
pub(crate) struct Done {
    pub status: Option<Box<TrackerStatus>>,
    pub unreached: Vec<Name>,
}

/// Work for the engine. What it returns runs after the commit.
type Call = Box<dyn FnOnce(&mut Engine, Now) -> Reply + Send>;
type Reply = Box<dyn FnOnce() + Send>;

/// Work on the store, which follows the next commit.
type Chore = Box<dyn FnOnce(&mut Store) -> Result<(), StoreError> + Send>;

pub(crate) enum Input {
    Connect(LinkId, Hello, mpsc::Sender<Outgoing>),
    /// Messages, each with its size, and the room that they take in their link's share of the queue.
    Receive(LinkId, Vec<(Envelope<Up>, usize)>, OwnedSemaphorePermit),
    Disconnect(LinkId),
    Call(Call),
    Tick,
    Stop,
}

/// A commit that is under way, and all that waits for it.
struct Commit {
    task: JoinHandle<Result<(Store, Vec<Effect>), StoreError>>,
    replies: Vec<Reply>,
}

pub(crate) struct Engine {
    pub machine: Coordinator,
    pub cursors: Cursors,
    /// It is with the commit, while there is one.
    store: Option<Store>,
    commit: Option<Commit>,
    view: View,
    lease: Option<Lease>,
    commits: watch::Sender<u64>,
    max_alarms: u64,
    metrics: Arc<Metrics>,
    outbox: Outbox,
    /// Those that are in force, and have been logged.
    warnings: Vec<Warning>,
    // The batch that is being gathered.
    room: usize,
    /// The state machine has had an input since its last flush.
    is_flush_due: bool,
    replies: Vec<Reply>,
    chores: Vec<Chore>,
    is_stopping: bool,
}

impl Engine {
    /// Returns the handle, and the task.
    pub fn start(
        store: Store,
        (machine, cursors): (Coordinator, Cursors),
        max_alarms: u64,
        metrics: Arc<Metrics>,
    ) -> (Handle, JoinHandle<Result<(), StoreError>>) {
        let (inputs, receiver) = mpsc::channel(QUEUED_INPUTS);
        let (sender, last_alarm) = watch::channel(machine.cluster().last_alarm);
        let (view, lease) = (store.view.clone(), store.lease.clone());
        let commits = watch::Sender::new(store.commits());
        let handle = Handle {
            inputs,
            last_alarm,
            view: view.clone(),
            reads: Arc::new(Semaphore::new(READS)),
            lease: lease.clone(),
            commits: commits.subscribe(),
        };
        let (warnings, replies, chores) = Default::default();
        let (outbox, store) = (Outbox::new(metrics.clone(), sender), Some(store));
        let mut engine = Self {
            machine,
            cursors,
            store,
            commit: None,
            view,
            lease,
            commits,
            max_alarms,
            metrics,
            outbox,
            warnings,
            room: MESSAGES_PER_BATCH,
            is_flush_due: false,
            replies,
            chores,
            is_stopping: false,
        };
        let work = move || {
            let ended = tokio::runtime::Handle::current().block_on(engine.run(receiver));
            // A standby can take over, and players can move, before the trackers' memory is freed.
            drop((engine.store.take(), std::mem::take(&mut engine.outbox.links)));
            std::thread::spawn(move || drop(engine));
            ended
        };
        (handle, spawn_blocking(work))
    }

    async fn run(&mut self, mut inputs: mpsc::Receiver<Input>) -> Result<(), StoreError> {
        while !self.is_stopping || self.commit.is_some() {
            let wake_us = if self.is_flush_due { Some(0) } else { self.machine.next_wake_us() };
            let wake = wake_us.filter(|_| self.commit.is_none()).map(host::instant);
            let sleep = |until: Option<Instant>| OptionFuture::from(until.map(|until| sleep_until(until.into())));
            let lease_end = self.lease.as_ref().map(Lease::end);
            tokio::select! {
                biased;
                Some(ended) = OptionFuture::from(self.commit.as_mut().map(|commit| &mut commit.task)) => {
                    let (store, effects) = ended.expect("committing does not panic")?;
                    self.commits.send_replace(self.store.insert(store).commits());
                    let Commit { replies, .. } = self.commit.take().expect("it has just ended");
                    self.release(effects, replies)?;
                }
                input = inputs.recv(), if self.room > 0 && !self.is_stopping => self.take(input.unwrap_or(Input::Stop)),
                Some(()) = sleep(wake) => self.is_flush_due = true,
                Some(()) = sleep(lease_end) => {}
            }
            while self.room > 0
                && !self.is_stopping
                && !self.commit.as_ref().is_some_and(|commit| commit.task.is_finished())
                && let Ok(input) = inputs.try_recv()
            {
                self.take(input);
            }
            self.check_lease()?;
            if self.commit.is_none() && std::mem::take(&mut self.is_flush_due) {
                self.flush()?;
            }
        }
        Ok(())
    }

    fn check_lease(&self) -> Result<(), StoreError> {
        if self.lease.as_ref().is_none_or(Lease::holds) { Ok(()) } else { Err(self.view.lapsed()) }
    }

    fn take(&mut self, input: Input) {
        let now = host::now();
        self.is_flush_due = true;
        self.room =
            self.room.saturating_sub(if let Input::Receive(_, messages, _) = &input { messages.len() } else { 1 });
        match input {
            Input::Connect(link, hello, sender) => {
                self.machine.connect(now, link, &hello);
                self.outbox.links.insert(link, Link { player: hello.name, sender });
            }
            Input::Receive(link, messages, _room) => {
                messages.into_iter().for_each(|(message, bytes)| self.machine.receive(now, link, message, bytes));
            }
            Input::Disconnect(link) => self.machine.disconnect(now, link),
            Input::Call(call) => {
                self.machine.set_time(now);
                let reply = call(self, now);
                self.replies.push(reply);
            }
            Input::Tick => {
                self.machine.tick(now);
                let warnings = self.machine.overview().warnings();
                warnings
                    .iter()
                    .filter(|warning| !self.warnings.contains(warning))
                    .for_each(|it| tracing::warn!("{it}"));
                self.warnings = warnings;
                let wall_ms = self.machine.cluster().wall_ms;
                self.chores.push(Box::new(move |store| store.expire_usage(wall_ms)));
            }
            Input::Stop => {
                self.machine.store_everything();
                self.is_stopping = true;
            }
        }
    }

    /// Erases a tracker's history. The receiver gets the number of its rows.
    pub fn erase_usage(&mut self, tracker: Name) -> oneshot::Receiver<u64> {
        let (sender, receiver) = oneshot::channel();
        self.machine.erase_usage(&tracker);
        self.chores
            .push(Box::new(move |store| store.commit(&Batch::erasing(tracker)).map(|rows| _ = sender.send(rows))));
        receiver
    }

    /// Starts to store what has changed, or if nothing has, lets its effects go at once.
    fn flush(&mut self) -> Result<(), StoreError> {
        self.room = MESSAGES_PER_BATCH;
        self.machine.wake(host::now());
        let (ready, mut cursors) = (self.machine.ready(), self.cursors.take_changes());
        let (replies, chores) = (std::mem::take(&mut self.replies), std::mem::take(&mut self.chores));
        if ready.writes().is_none() && cursors.is_none() && chores.is_empty() {
            let effects = ready.commit(|_| -> Result<(), StoreError> { unreachable!("it has no writes") })?;
            return self.release(effects, replies);
        }
        let alarms_to = self.cursors.droppable(self.machine.cluster().last_alarm, self.max_alarms);
        let (mut store, metrics) = (self.store.take().expect("no commit is under way"), self.metrics.clone());
        let task = spawn_blocking(move || {
            let mut commit = |batch| metrics.commits.observe_closure_duration(|| store.commit(&batch)).map(drop);
            let effects = ready.commit(|writes| commit(cursors.take().unwrap_or_default().with(writes, alarms_to)))?;
            cursors.map(commit).transpose()?;
            chores.into_iter().try_for_each(|chore| chore(&mut store)).map(|()| (store, effects))
        });
        self.commit = Some(Commit { task, replies });
        Ok(())
    }

    fn release(&mut self, effects: Vec<Effect>, replies: Vec<Reply>) -> Result<(), StoreError> {
        self.check_lease()?;
        for link in self.outbox.carry_out(effects) {
            // A link that has lost a message is of no more use. Its player dials again.
            self.outbox.links.remove(&link);
            self.machine.disconnect(host::now(), link);
            self.is_flush_due = true;
        }
        replies.into_iter().for_each(|reply| reply());
        Ok(())
    }
}
