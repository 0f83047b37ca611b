use std::fs;
use std::path::Path;

use rusqlite::Connection;
use tallyline_protocol::coordinator::{Alarm, Coordinator, Settings};
use tallyline_protocol::definition::Definition;
use tempfile::TempDir;

use super::*;

fn open(folder: &Path) -> Result<(Store, Coordinator), StoreError> {
    let mut store = sqlite::open_folder(folder)?;
    store.load(Settings::default()).map(|(machine, _)| (store, machine))
}

/// A threshold of 0 fires its alarm as it is declared.
fn declare_and_trim((store, machine): &mut (Store, Coordinator), name: &str, threshold: u64, alarms_to: u64) {
    let definition = Definition { threshold, ..Definition::default() };
    machine.configure(Default::default(), &[(name.parse().unwrap(), definition)]).unwrap();
    machine.ready().commit(|writes| store.commit(&Batch::default().with(writes, alarms_to)).map(drop)).unwrap();
}

fn declare(opened: &mut (Store, Coordinator), name: &str, threshold: u64) {
    declare_and_trim(opened, name, threshold, 0);
}

/// The files as `kill -9` would leave them, with the last commit still in SQLite's log.
fn killed() -> TempDir {
    let (live, copy) = (TempDir::new().unwrap(), TempDir::new().unwrap());
    declare(&mut open(live.path()).unwrap(), "old", 123_456);
    let mut opened = open(live.path()).unwrap();
    declare(&mut opened, "new", 7);
    for file in ["coordinator.db", "coordinator.db-wal", "high-water"] {
        fs::copy(live.path().join(file), copy.path().join(file)).unwrap();
    }
    copy
}

#[test]
fn what_is_committed_comes_back() {
    let folder = killed();
    let (_store, machine) = open(folder.path()).unwrap();
    assert_eq!(["old", "new"].map(|name| machine.status(name).unwrap().definition.threshold), [123_456, 7]);
    assert!(open(folder.path()).unwrap_err().to_string().contains("in use"));
}

#[test]
fn damage_is_refused() {
    type Damage = fn(&mut Vec<u8>);
    let cases: [(&str, Damage, &str); 4] = [
        ("coordinator.db", Vec::clear, "damaged"),
        ("coordinator.db", |bytes| bytes.fill(b'x'), "damaged"),
        ("coordinator.db-wal", |bytes| bytes.truncate(bytes.len() - 100), "lost its latest writes"),
        ("coordinator.db-wal", Vec::clear, "lost its latest writes"),
    ];
    for (file, damage, expected) in cases {
        let folder = killed();
        let mut bytes = fs::read(folder.path().join(file)).unwrap();
        damage(&mut bytes);
        fs::write(folder.path().join(file), bytes).unwrap();
        let error = open(folder.path()).unwrap_err().to_string();
        assert!(error.contains(expected), "{file}: {error}");
    }
    let cases = [
        ("UPDATE trackers SET value = replace(value, '123456', '923456')", "fails its checksum"),
        ("DELETE FROM trackers WHERE key = 'old'", "is missing"),
        ("PRAGMA user_version = 4", "format version 4"),
    ];
    for (statement, expected) in cases {
        let folder = killed();
        Connection::open(folder.path().join("coordinator.db")).unwrap().execute_batch(statement).unwrap();
        let error = open(folder.path()).unwrap_err().to_string();
        assert!(error.contains(expected), "{statement}: {error}");
    }
    let folder = killed();
    fs::remove_file(folder.path().join("coordinator.db")).unwrap();
    assert!(open(folder.path()).unwrap_err().to_string().contains("coordinator.db is missing"));
}

/// A closed folder with many pages of trackers.
fn large() -> TempDir {
    let folder = TempDir::new().unwrap();
    let (mut store, mut machine) = open(folder.path()).unwrap();
    let definition = Definition { threshold: 5, ..Definition::default() };
    let all = Vec::from_iter((0..5000).map(|number| (format!("t{number}").parse().unwrap(), definition.clone())));
    machine.configure(Default::default(), &all).unwrap();
    machine.ready().commit(|writes| store.commit(&Batch::default().with(writes, 0)).map(drop)).unwrap();
    folder
}

#[test]
fn a_page_that_has_lost_a_row_is_refused() {
    let folder = large();
    let path = folder.path().join("coordinator.db");
    let mut bytes = fs::read(&path).unwrap();
    // A leaf of a table starts with 13, and its fifth byte is the number of its rows.
    let is_of_definitions = |page: &&mut [u8]| page[0] == 13 && page.windows(10).any(|it| it == b"configured");
    bytes.chunks_mut(4096).filter(is_of_definitions).nth(3).unwrap()[4] -= 1;
    fs::write(&path, bytes).unwrap();
    assert!(open(folder.path()).unwrap_err().to_string().contains("a record is missing"));
}

#[test]
#[cfg(target_os = "linux")]
fn a_start_reads_the_database_once() {
    let bytes_read = || -> u64 {
        let figures = fs::read_to_string("/proc/thread-self/io").unwrap();
        figures.split_whitespace().nth(1).unwrap().parse().unwrap()
    };
    let (folder, before) = (large(), bytes_read());
    let _opened = open(folder.path()).unwrap();
    let (read, size) = (bytes_read() - before, fs::metadata(folder.path().join("coordinator.db")).unwrap().len());
    assert!((size / 2..=size).contains(&read), "{read} bytes are read, of {size}");
}

#[test]
fn the_log_keeps_the_latest_alarms_and_all_that_a_webhook_lacks() {
    let folder = TempDir::new().unwrap();
    let mut opened = open(folder.path()).unwrap();
    let (mut cursors, hook) = (Cursors::default(), "hook".parse::<Name>().unwrap());
    cursors.keep(std::slice::from_ref(&hook), 0);
    let mut fire = |name: &str, seq: u64, cursors: &Cursors| {
        declare_and_trim(&mut opened, name, 0, cursors.droppable(seq, 3));
        let alarms = opened.0.view.records::<Alarm>(&Query::Alarms { after: 0, limit: 100 }).unwrap();
        Vec::from_iter(alarms.iter().map(|alarm| alarm.seq))
    };
    (1..).zip(["a", "b", "c", "d"]).for_each(|(seq, name)| _ = fire(name, seq, &cursors));
    assert_eq!(fire("e", 5, &cursors), [1, 2, 3, 4, 5]);

    cursors.advance(&hook, 5);
    assert_eq!(fire("f", 6, &cursors), [4, 5, 6]);
}
