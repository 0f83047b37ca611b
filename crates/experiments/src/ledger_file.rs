//! Reads the ledger that a live coordinator writes, in one pass.

use std::cmp::Reverse;
use std::collections::{BTreeMap, VecDeque};
use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::path::Path;

use serde::Deserialize;
use tallyline_protocol::ledger::Totals;
use tallyline_protocol::{Name, quoted};

use super::curve::Step;
use super::{Error, text};

/// An entry with the longest names, all escaped, comes to about 3 KiB.
pub(super) const MAX_LINE_BYTES: usize = 1 << 16;
const TRACKERS_PLOTTED: usize = 8;
/// A tracker with windows has rounds without end, and a plot can show only so many.
const ROUNDS_PLOTTED: usize = 200;
/// This occurs nowhere else in an entry, because a quote inside a JSON string is escaped.
const ENTRY_START: &[u8] = br#"{"time":"#;

/// The fields that the plots need.
#[derive(Deserialize)]
struct Entry {
    tracker: Name,
    round: u64,
    paper: bool,
    remainder: u64,
    threshold: u64,
}

/// One tracker's messages.
#[derive(Debug, Default)]
pub(super) struct History {
    pub messages: Totals,
    pub rounds: u64,
    latest: VecDeque<Step>,
}

impl History {
    fn add(&mut self, &Entry { round, paper, remainder, threshold, .. }: &Entry) {
        // The number alone does not tell rounds apart: it starts again with a new store.
        let place = |step: &Step| (step.round, step.remainder, step.threshold);
        let step = Step { round: Some(round), messages: self.messages, remainder, threshold };
        if self.latest.back().map(place) != Some(place(&step)) {
            if self.latest.len() == ROUNDS_PLOTTED {
                self.latest.pop_front();
            }
            self.latest.push_back(step);
            self.rounds += 1;
        }
        self.messages.paper += u64::from(paper);
        self.messages.wire += 1;
    }

    /// The latest rounds. No entry says what the last of them has tracked, so the curve ends level.
    pub fn curve(&self) -> Vec<Step> {
        let end = self.latest.back().map(|&last| Step { round: None, messages: self.messages, ..last });
        self.latest.iter().copied().chain(end).collect()
    }
}

#[derive(Debug)]
pub(super) struct LedgerFile {
    pub name: String,
    /// The trackers with the most messages, the busiest first.
    pub busiest: Vec<(Name, History)>,
    trackers: usize,
    torn: Option<Torn>,
}

/// The lines that a crash has cut short.
#[derive(Clone, Copy, Debug)]
struct Torn {
    first_line: u64,
    lines: u64,
}

impl LedgerFile {
    pub fn read(path: &Path) -> Result<Self, Error> {
        let failure = |cause| Error::Ledger { path: path.to_owned(), cause };
        let mut input = BufReader::new(File::open(path).map_err(failure)?);
        let mut histories = BTreeMap::<Name, History>::new();
        let mut torn = None;
        let mut bytes = Vec::new();
        for line in 1.. {
            bytes.clear();
            if input.by_ref().take(MAX_LINE_BYTES as u64 + 1).read_until(b'\n', &mut bytes).map_err(failure)? == 0 {
                break;
            }
            if bytes.len() > MAX_LINE_BYTES && !bytes.ends_with(b"\n") {
                return Err(Error::LongLine { path: path.to_owned(), line });
            }
            let parsed = parse(&bytes).map_err(|reason| Error::BadLine { path: path.to_owned(), line, reason })?;
            if parsed.is_torn {
                torn.get_or_insert(Torn { first_line: line, lines: 0 }).lines += 1;
            }
            if let Some(entry) = parsed.entry {
                histories.entry(entry.tracker.clone()).or_default().add(&entry);
            }
        }
        if histories.is_empty() {
            return Err(Error::EmptyLedger(path.to_owned()));
        }

        let trackers = histories.len();
        let mut busiest: Vec<_> = histories.into_iter().collect();
        busiest.sort_by_key(|(_, history)| Reverse(history.messages.wire));
        busiest.truncate(TRACKERS_PLOTTED);
        Ok(Self { name: text::printable(&path.to_string_lossy()), busiest, trackers, torn })
    }

    /// A sentence for each thing that the plots leave out.
    pub fn notes(&self) -> Vec<String> {
        let Self { name, trackers, .. } = self;
        let mut notes = Vec::new();
        if let Some(Torn { first_line, lines }) = self.torn {
            notes.push(match lines {
                1 => format!("{name}: the torn entry on line {first_line} is left out."),
                _ => format!("{name}: {lines} torn entries are left out, the first on line {first_line}."),
            });
        }
        if *trackers > TRACKERS_PLOTTED {
            notes.push(format!("{name}: only the {TRACKERS_PLOTTED} busiest of {trackers} trackers are shown."));
        }
        for (tracker, history) in self.busiest.iter().filter(|(_, history)| history.rounds > ROUNDS_PLOTTED as u64) {
            let (tracker, rounds) = (quoted(tracker), history.rounds);
            notes.push(format!("{name}: only the last {ROUNDS_PLOTTED} of {rounds} rounds of {tracker} are shown."));
        }
        notes
    }
}

struct Parsed {
    entry: Option<Entry>,
    is_torn: bool,
}

/// A crash tears the last line. A restart then appends, after the torn part or on a new line, so any line may be torn.
fn parse(line: &[u8]) -> Result<Parsed, String> {
    let text = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line).trim_ascii();
    // After a power loss, a file can end in zeros.
    let text = &text[..text.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1)];
    if text.is_empty() {
        return Ok(Parsed { entry: None, is_torn: false });
    }
    if !text.starts_with(b"{") {
        return Err(format!("{} is not a JSON object", quoted(&String::from_utf8_lossy(text))));
    }
    match serde_json::from_slice(text) {
        Ok(entry) => Ok(Parsed { entry: Some(entry), is_torn: false }),
        Err(error) if error.is_eof() => Ok(Parsed { entry: None, is_torn: true }),
        Err(error) => {
            let restart = text.windows(ENTRY_START.len()).rposition(|window| window == ENTRY_START);
            match restart.filter(|&start| start > 0).map(|start| serde_json::from_slice(&text[start..])) {
                Some(Ok(entry)) => Ok(Parsed { entry: Some(entry), is_torn: true }),
                Some(Err(error)) if error.is_eof() => Ok(Parsed { entry: None, is_torn: true }),
                _ => Err(describe(&error)),
            }
        }
    }
}

/// Serde quotes values of any length, and calls every line the first.
fn describe(error: &serde_json::Error) -> String {
    let message = error.to_string();
    let reason = message.rsplit_once(" at line ").map_or(&*message, |(reason, _)| reason);
    format!("{} at column {}", text::shortened(&text::printable(reason), 120), error.column())
}
