//! Folders to test and to fuzz.

use std::path::Path;

use tallyline_protocol::Name;
use tallyline_protocol::message::{ClusterId, Down, Envelope, Epoch, Generation, Order, OrderKind, Report, Up};
use tallyline_protocol::player::{Outcome, Settings};
use tempfile::TempDir;

use super::Folder;
use super::opening::open_under;
use crate::Error;
use crate::core::Machine;

pub fn name(text: &str) -> Name {
    text.parse().unwrap()
}

pub fn open(folder: &Path, boot: u64, fsync: bool) -> Result<Machine, Error> {
    open_under(boot, folder, &name("a"), Settings::default(), fsync).map(|(machine, _)| machine)
}

pub fn order(kind: OrderKind) -> Down {
    let (tracker, epoch) = (name("t"), Epoch(1));
    Down::Order(Order {
        threshold: None,
        is_kept: false,
        is_out_of_reach: false,
        awaits_refusal: false,
        tracker,
        kind,
        epoch,
        limit: 1000,
        cap: 1000,
        spent: false,
        adaptive: false,
        expiry: None,
    })
}

/// Plays the coordinator's part until the player is in step, which takes four messages.
pub fn greet(machine: &mut Machine) -> Generation {
    let now = Default::default();
    let hello = machine.connect(now, 1);
    let welcome =
        Down::Welcome { cluster: ClusterId(1), patience_ms: 1000, max_trackers: 10, revision: Default::default() };
    for (seq, body) in (1..).zip([
        welcome,
        Down::Defined(vec![name("t")]),
        Down::Listed { last_deletion: None, heard: None, freed_to_ms: None },
        Down::Synced,
    ]) {
        machine.receive(now, Envelope { seq, ack: 0, clock_us: 0, body }).unwrap();
    }
    hello.generation
}

/// Goes on to a grant of 1,000. Returns the player's generation, and its reports.
pub fn join(machine: &mut Machine) -> (Generation, Vec<Report>) {
    let generation = greet(machine);
    machine
        .receive(Default::default(), Envelope { seq: 5, ack: 0, clock_us: 0, body: order(OrderKind::Grant) })
        .unwrap();
    let messages = machine.flush().unwrap().messages.into_iter();
    (generation, messages.filter_map(|it| if let Up::Report(report) = it.body { Some(report) } else { None }).collect())
}

pub fn record(machine: &mut Machine, amount: u64, id: &str) -> Outcome {
    let outcome = machine.record(Default::default(), machine.find("t").unwrap(), amount, Some(name(id))).outcome;
    machine.flush().unwrap();
    Folder::compact_if_due(machine).unwrap();
    outcome
}

pub fn finish_compaction(machine: &mut Machine) {
    while machine.disk().compaction.is_some() {
        Folder::advance_compaction(machine).unwrap();
    }
}

/// A folder whose process died having counted 12: 5 with an id, and 7 more with none.
pub fn killed(fsync: bool) -> (TempDir, Generation) {
    let folder = TempDir::new().unwrap();
    let mut machine = open(folder.path(), 1, fsync).unwrap();
    let (generation, _) = join(&mut machine);
    record(&mut machine, 5, "x");
    let slot = machine.find("t").unwrap();
    for amount in [1, 6] {
        assert_eq!(machine.disk().lane(slot).take(amount), !fsync);
        if fsync {
            machine.record(Default::default(), slot, amount, None);
            machine.flush().unwrap();
        }
    }
    (folder, generation)
}
