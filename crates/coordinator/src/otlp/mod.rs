//! Exporting the ledger over OTLP.
//!
//! A tracing layer puts each entry in a queue, and never waits. A thread of its own makes spans of them, and sends those.

mod receiver;
mod spans;

use std::sync::mpsc as blocking;
use std::time::Duration;

use prometheus::{IntCounter, IntCounterVec, Opts};
use tallyline_wire::host;
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::{Context, Layer};
use tracing_subscriber::registry::LookupSpan;

use self::receiver::{Receiver, Settings};
use self::spans::Entry;
use crate::ledger::TARGET;

const QUEUED_ENTRIES: usize = 65_536;

/// Even with the longest names, this many stay under the 4 MiB that receivers take.
const ENTRIES_PER_BATCH: usize = 2048;

/// How long entries gather before they are sent, unless they fill a batch.
const GATHERING: Duration = Duration::from_secs(1);

/// How long a coordinator that is stopping goes on sending.
const LAST_CALL: Duration = Duration::from_secs(2);

/// An export that is under way.
#[derive(Debug)]
pub struct Export {
    queue: Queue,
    entries: IntCounterVec,
    stop: CancellationToken,
    /// It is disconnected once the thread has ended.
    ended: blocking::Receiver<Result<(), String>>,
}

#[derive(Clone, Debug)]
struct Queue {
    sender: mpsc::Sender<Entry>,
    offered: IntCounter,
    dropped: IntCounter,
}

impl<S: Subscriber> Layer<S> for Queue {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        self.offered.inc();
        match self.sender.try_reserve() {
            Ok(room) => room.send(Entry::of(event)),
            Err(_) => self.dropped.inc(),
        }
    }
}

impl Export {
    /// Starts to export, if `endpoint` or the `OTEL_` variables ask for that.
    pub fn start(endpoint: Option<&str>) -> Result<Option<Self>, String> {
        let Some(settings) = Settings::new(endpoint)? else { return Ok(None) };
        let options =
            Opts::new("tallyline_otlp_entries_total", "Entries of the ledger, by what became of their export.");
        let entries = IntCounterVec::new(options, &["outcome"]).expect("the name is valid");
        let [sent, dropped] = ["sent", "dropped"].map(|outcome| entries.with_label_values(&[outcome]));
        let offered = IntCounter::new("offered", "It is not among the metrics.").expect("the name is valid");
        let ((sender, queued), (report, ended)) = (mpsc::channel(QUEUED_ENTRIES), blocking::channel());
        let (queue, stop) = (Queue { sender, offered, dropped: dropped.clone() }, CancellationToken::new());

        let runtime =
            tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(|it| it.to_string())?;
        let stopped = stop.clone();
        std::thread::spawn(move || {
            runtime.block_on(async {
                let receiver = Receiver::new(&settings);
                _ = report.send(receiver.as_ref().map(drop).map_err(Clone::clone));
                if let Ok(receiver) = receiver {
                    send_all(queued, receiver, &stopped, [sent, dropped]).await;
                }
            })
        });
        ended.recv().expect("the thread reports first")?;
        Ok(Some(Self { queue, entries, stop, ended }))
    }

    /// The layer that takes the ledger's events.
    pub fn layer<S: Subscriber + for<'a> LookupSpan<'a>>(&self) -> impl Layer<S> + use<S> {
        self.queue.clone().with_filter(Targets::new().with_target(TARGET, Level::DEBUG))
    }

    pub(crate) fn entries(&self) -> IntCounterVec {
        self.entries.clone()
    }
}

impl Drop for Export {
    fn drop(&mut self) {
        self.stop.cancel();
        _ = self.ended.recv_timeout(LAST_CALL);
        let sent = self.entries.with_label_values(&["sent"]).get();
        match self.queue.offered.get() - sent {
            0 => {}
            dropped => tracing::warn!(sent, dropped, "some of the ledger was not exported"),
        }
    }
}

async fn send_all(
    mut queued: mpsc::Receiver<Entry>,
    mut receiver: Receiver,
    stop: &CancellationToken,
    [sent, dropped]: [IntCounter; 2],
) {
    let (seed, mut is_failing) = (host::random_u64(), false);
    while !stop.is_cancelled() || !queued.is_empty() {
        if queued.len() < ENTRIES_PER_BATCH {
            stop.run_until_cancelled(tokio::time::sleep(GATHERING)).await;
        }
        let batch: Vec<_> = std::iter::from_fn(|| queued.try_recv().ok()).take(ENTRIES_PER_BATCH).collect();
        let count = batch.len() as u64;
        if count == 0 {
            continue;
        }
        let result = receiver.send(spans::of(batch, seed)).await;
        match (&result, std::mem::replace(&mut is_failing, result.is_err())) {
            (Err(cause), false) => tracing::warn!(cause, "the OTLP receiver fails, so entries are being dropped"),
            (Ok(()), true) => tracing::info!("the OTLP receiver takes entries again"),
            _ => {}
        }
        if result.is_ok() { &sent } else { &dropped }.inc_by(count);
    }
}
