//! The ledger: a tracing event for each message, inside a span for its round, and a layer that writes them to a file.

use std::collections::HashMap;
use std::fs::{File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::{Arc, OnceLock};

use serde_json::Value;
use tallyline_protocol::Name;
use tallyline_protocol::ledger::Entry;
use tallyline_protocol::window::format_time;
use tallyline_wire::host;
use tracing::field::{Field, Visit};
use tracing::{Event, Level, Span, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::{Context, Layer};
use tracing_subscriber::registry::LookupSpan;

/// The tracing target of the ledger's events and spans.
pub const TARGET: &str = "tallyline::ledger";

/// With more trackers than this at work, a round may get several spans.
const MAX_OPEN_SPANS: usize = 10_000;

/// Emits entries.
#[derive(Debug, Default)]
pub struct Recorder {
    rounds: HashMap<Name, (u64, Span)>,
}

impl Recorder {
    /// Emits the entry of a message whose encoding has `bytes` bytes.
    pub fn record(&mut self, entry: &Entry, bytes: impl FnOnce() -> usize) {
        if !tracing::enabled!(target: TARGET, Level::DEBUG) {
            return;
        }
        let Entry { paper, round, remainder, threshold, credit, .. } = *entry;
        let (tracker, player, kind) = (&*entry.tracker, &*entry.player, entry.kind.as_str());
        if self.rounds.get(tracker).is_none_or(|&(open, _)| open != round) {
            if self.rounds.len() >= MAX_OPEN_SPANS {
                self.rounds.clear();
            }
            let span = tracing::debug_span!(target: TARGET, parent: None, "round", tracker, round);
            self.rounds.insert(entry.tracker.clone(), (round, span));
        }
        let (_round, bytes) = (self.rounds[tracker].1.enter(), bytes());
        tracing::debug!(target: TARGET, tracker, round, kind, player, bytes, paper, credit, remainder, threshold);
    }
}

/// Appends the ledger's events to a file, as JSON Lines.
#[derive(Clone, Debug)]
pub struct LedgerFile {
    file: Arc<File>,
    failure: Arc<OnceLock<io::Error>>,
}

impl LedgerFile {
    /// Opens `path`, which keeps what it holds if `append` is set.
    pub fn open(path: &Path, append: bool) -> io::Result<Self> {
        let mut file = OpenOptions::new().create(true).write(true).append(append).truncate(!append).open(path)?;
        // A crash may have cut the last line short, and the next must not run on from it.
        let mut last = [b'\n'];
        if let Some(end) = file.metadata()?.len().checked_sub(1) {
            File::open(path)?.read_exact_at(&mut last, end)?;
        }
        if last != [b'\n'] {
            file.write_all(b"\n")?;
        }
        Ok(Self { file: Arc::new(file), failure: Arc::default() })
    }

    /// The layer that does the writing.
    pub fn layer<S: Subscriber + for<'a> LookupSpan<'a>>(&self) -> impl Layer<S> + use<S> {
        self.clone().with_filter(Targets::new().with_target(TARGET, Level::DEBUG))
    }

    /// The first write that failed, if any has.
    pub fn failure(&self) -> Option<&io::Error> {
        self.failure.get()
    }
}

impl<S: Subscriber> Layer<S> for LedgerFile {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let mut fields = Fields(format!(r#"{{"time":"{}""#, format_time(host::now().wall_ms)));
        event.record(&mut fields);
        // One write for each line, so that a reader never sees half of one and `kill -9` loses none.
        let line = fields.0 + "}\n";
        if let Err(error) = (&*self.file).write_all(line.as_bytes()) {
            // Counting goes on without its ledger. Tracing cannot be used from inside a layer.
            let notice = format!("cannot write the ledger, so entries are being lost: {error}");
            if self.failure.set(error).is_ok() {
                _ = writeln!(io::stderr(), "{notice}");
            }
        }
    }
}

/// An object that is being written, with its fields in the event's order.
struct Fields(String);

impl Fields {
    fn add(&mut self, field: &Field, value: impl Into<Value>) {
        self.0 += &format!(r#","{}":{}"#, field.name(), value.into());
    }
}

impl Visit for Fields {
    fn record_str(&mut self, field: &Field, value: &str) {
        self.add(field, value);
    }

    fn record_u64(&mut self, field: &Field, value: u64) {
        self.add(field, value);
    }

    fn record_bool(&mut self, field: &Field, value: bool) {
        self.add(field, value);
    }

    fn record_debug(&mut self, field: &Field, value: &dyn std::fmt::Debug) {
        self.record_str(field, &format!("{value:?}"));
    }
}
