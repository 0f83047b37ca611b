//! The thread that owns the state machine and the store.
//!
//! It takes whatever has queued up, commits once, and then sends. So a slow disk makes the batches larger, and not
//! the queue longer.

use std::collections::HashMap;
use std::sync::Arc;

use prost::Message;
use tallyline_protocol::coordinator::{
    Alarm, Coordinator, Effect, Ending, LinkId, Status as TrackerStatus, Ticket, Warning,
};
use tallyline_protocol::message::{Down, Envelope, Hello, Rejection, Up};
use tallyline_protocol::{Name, Now};
use tallyline_wire::{host, proto};
use tokio::sync::{OwnedSemaphorePermit, mpsc, oneshot, watch};
use tonic::Status;

use crate::ledger::Recorder;
use crate::metrics::Metrics;
use crate::store::{Store, StoreError};

const QUEUED_INPUTS: usize = 256;

/// A batch is committed once it has this many messages, so that nobody waits long behind a resynchronisation.
const MESSAGES_PER_BATCH: usize = 32_768;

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
type Call = Box<dyn FnOnce(&mut Engine, Now) -> Result<Reply, StoreError> + Send>;
type Reply = Box<dyn FnOnce() + Send>;

pub(crate) enum Input {
    Connect(LinkId, Hello, mpsc::Sender<Outgoing>),
    /// Messages, each with its size, and the room that they take in their link's share of the queue.
    Receive(LinkId, Vec<(Envelope<Up>, usize)>, OwnedSemaphorePermit),
    Disconnect(LinkId),
    Call(Call),
    Tick,
    Stop,
}

/// The way to the engine.
#[derive(Clone, Debug)]
pub(crate) struct Handle {
    inputs: mpsc::Sender<Input>,
    /// The number of the latest stored alarm.
    pub last_alarm: watch::Receiver<u64>,
}

pub(crate) fn stopping() -> Status {
    Status::unavailable("the coordinator is stopping")
}

impl Handle {
    pub async fn send(&self, input: Input) -> Result<(), Status> {
        self.inputs.send(input).await.map_err(|_| stopping())
    }

    /// Runs `work` on the engine's thread. Its result comes back after the next commit.
    /// If the store fails, the coordinator stops.
    pub async fn try_call<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Engine, Now) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, Status> {
        let (sender, receiver) = oneshot::channel();
        let call = move |engine: &mut Engine, now| {
            let output = work(engine, now)?;
            Ok(Box::new(move || _ = sender.send(output)) as Reply)
        };
        self.send(Input::Call(Box::new(call))).await?;
        receiver.await.map_err(|_| stopping())
    }

    pub async fn call<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Coordinator, Now) -> T + Send + 'static,
    ) -> Result<T, Status> {
        self.try_call(|engine, now| Ok(work(&mut engine.machine, now))).await
    }

    /// Makes a call that waits for players.
    pub async fn call_and_wait(
        &self,
        begin: impl FnOnce(&mut Coordinator, Now, Ticket) -> Result<(), Status> + Send + 'static,
    ) -> Result<Done, Status> {
        let begun = self.try_call(|engine, now| {
            engine.last_ticket += 1;
            let (ticket, (sender, receiver)) = (Ticket(engine.last_ticket), oneshot::channel());
            let begun = begin(&mut engine.machine, now, ticket);
            Ok(begun.map(|()| _ = engine.tickets.insert(ticket, sender)).map(|()| receiver))
        });
        begun.await??.await.map_err(|_| stopping())
    }

    /// Up to `limit` alarms after number `after`.
    pub async fn alarms(&self, after: u64, limit: u64) -> Result<Vec<proto::Alarm>, Status> {
        let alarms = self.try_call(move |engine, _| engine.store.alarms(after, limit)).await?;
        Ok(alarms.iter().map(Into::into).collect())
    }

    /// The next alarms after number `after`, as soon as there are any.
    pub async fn next_alarms(&self, after: u64) -> Result<Vec<proto::Alarm>, Status> {
        self.last_alarm.clone().wait_for(|&last| last > after).await.map_err(|_| stopping())?;
        self.alarms(after, 100).await
    }
}

#[derive(Debug)]
struct Link {
    player: Name,
    sender: mpsc::Sender<Outgoing>,
}

#[derive(Debug)]
pub(crate) struct Engine {
    pub machine: Coordinator,
    pub store: Store,
    metrics: Arc<Metrics>,
    ledger: Recorder,
    links: HashMap<LinkId, Link>,
    /// Why each player was last refused. It dials every second, and the log need say so only once.
    refusals: HashMap<Name, Rejection>,
    /// Those that are in force, and have been logged.
    warnings: Vec<Warning>,
    tickets: HashMap<Ticket, oneshot::Sender<Done>>,
    last_ticket: u64,
    last_alarm: watch::Sender<u64>,
}

impl Engine {
    /// Returns the handle, and the work of the engine's thread.
    pub fn start(
        machine: Coordinator,
        store: Store,
        metrics: Arc<Metrics>,
    ) -> (Handle, impl FnOnce() -> Result<(), StoreError>) {
        let (inputs, receiver) = mpsc::channel(QUEUED_INPUTS);
        let (sender, last_alarm) = watch::channel(machine.cluster().last_alarm);
        let (ledger, links, refusals, warnings, tickets, last_ticket) = Default::default();
        let engine = Self {
            machine,
            store,
            metrics,
            ledger,
            links,
            refusals,
            warnings,
            tickets,
            last_ticket,
            last_alarm: sender,
        };
        (Handle { inputs, last_alarm }, move || engine.run(receiver))
    }

    fn run(mut self, mut inputs: mpsc::Receiver<Input>) -> Result<(), StoreError> {
        let mut is_stopping = false;
        while !is_stopping {
            let (mut replies, mut room, mut next) = (Vec::new(), MESSAGES_PER_BATCH, self.await_input(&mut inputs));
            while let Some(input) = next {
                let now = host::now();
                room =
                    room.saturating_sub(if let Input::Receive(_, messages, _) = &input { messages.len() } else { 1 });
                match input {
                    Input::Connect(link, hello, sender) => {
                        self.machine.connect(now, link, &hello);
                        self.links.insert(link, Link { player: hello.name, sender });
                    }
                    Input::Receive(link, messages, _room) => {
                        messages
                            .into_iter()
                            .for_each(|(message, bytes)| self.machine.receive(now, link, message, bytes));
                    }
                    Input::Disconnect(link) => self.machine.disconnect(now, link),
                    Input::Call(call) => {
                        self.machine.set_time(now);
                        replies.push(call(&mut self, now)?);
                    }
                    Input::Tick => {
                        self.machine.tick(now);
                        self.log_warnings();
                        self.store.expire_usage(self.machine.cluster().wall_ms)?;
                    }
                    Input::Stop => {
                        self.machine.store_everything();
                        (is_stopping, room) = (true, 0);
                    }
                }
                next = (room > 0).then(|| inputs.try_recv().ok()).flatten();
            }
            self.machine.wake(host::now());
            self.flush()?;
            replies.into_iter().for_each(|reply| reply());
        }
        Ok(())
    }

    /// Returns nothing if the machine's next deadline comes first.
    fn await_input(&self, inputs: &mut mpsc::Receiver<Input>) -> Option<Input> {
        let Some(wake_us) = self.machine.next_wake_us() else {
            return Some(inputs.blocking_recv().unwrap_or(Input::Stop));
        };
        let input = async { tokio::time::timeout_at(host::instant(wake_us).into(), inputs.recv()).await };
        tokio::runtime::Handle::current().block_on(input).ok().map(|input| input.unwrap_or(Input::Stop))
    }

    /// Stores what has changed, and then carries out what rests on it.
    pub fn flush(&mut self) -> Result<(), StoreError> {
        let effects = self
            .machine
            .flush(|writes| self.metrics.commits.observe_closure_duration(|| self.store.commit(&writes)))?;
        let mut batches: HashMap<LinkId, Vec<proto::Down>> = HashMap::new();
        let mut endings = Vec::new();
        for effect in effects {
            match effect {
                Effect::Received { entry, bytes } => {
                    self.metrics.count_message(entry.kind);
                    self.ledger.record(&entry, || bytes);
                }
                Effect::Send { link, message, entry } => {
                    let encoded = proto::Down::from(&message);
                    if let Some(entry) = entry {
                        self.metrics.count_message(entry.kind);
                        self.ledger.record(&entry, || encoded.encoded_len());
                    } else if let (Down::Synced, Some(link)) = (message.body, self.links.get(&link)) {
                        self.refusals.remove(&link.player);
                        tracing::info!(player = ?link.player, "a player has joined");
                    }
                    batches.entry(link).or_default().push(encoded);
                }
                Effect::End { link, player, ending } => endings.push((link, player, ending)),
                Effect::Retired(player) => tracing::warn!(?player, "retired a player that stayed away"),
                Effect::Alarm(alarm) => self.announce(&alarm),
                Effect::Done { ticket, status, unreached } => {
                    _ = self.tickets.remove(&ticket).map(|caller| caller.send(Done { status, unreached }));
                }
            }
        }

        let mut overflowing = Vec::new();
        for (id, batch) in batches {
            if self.links.get(&id).is_some_and(|link| link.sender.try_send(Outgoing::Messages(batch)).is_err()) {
                overflowing.push(id);
            }
        }
        endings.into_iter().for_each(|(link, player, ending)| self.end(link, player, ending));
        if overflowing.is_empty() {
            return Ok(());
        }
        // A link that has lost a message is of no more use. Its player dials again, and resynchronises.
        overflowing.into_iter().for_each(|link| self.machine.disconnect(host::now(), link));
        self.flush()
    }

    fn log_warnings(&mut self) {
        let warnings = self.machine.warnings();
        warnings.iter().filter(|warning| !self.warnings.contains(warning)).for_each(|it| tracing::warn!("{it}"));
        self.warnings = warnings;
    }

    fn announce(&self, alarm: &Alarm) {
        let proto::Alarm { seq, kind, tracker, threshold, total, player, exact, .. } = alarm.into();
        self.metrics.alarms.with_label_values(&[&kind]).inc();
        tracing::info!(seq, kind, tracker, threshold, total, player, exact, "alarm");
        self.last_alarm.send_replace(seq);
    }

    fn end(&mut self, link: LinkId, player: Name, ending: Ending) {
        _ = self.links.remove(&link).map(|link| link.sender.try_send(Outgoing::End(ending)));
        match ending {
            Ending::Goodbye | Ending::Replaced => tracing::info!(?player, "{ending}"),
            Ending::Rejected(Rejection::Retired) => {
                tracing::warn!(?player, "{ending}, and any credit that it held counts as spent")
            }
            Ending::Rejected(rejection) => {
                if self.refusals.len() >= QUEUED_INPUTS {
                    self.refusals.clear();
                }
                if self.refusals.insert(player.clone(), rejection) != Some(rejection) {
                    tracing::error!(?player, "refused a player: {rejection}");
                }
            }
            Ending::Violation(_) | Ending::Silent | Ending::Broken => {
                tracing::warn!(?player, "lost a player: {ending}")
            }
        }
    }
}
