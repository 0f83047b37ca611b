use std::fs;
use std::path::Path;

use tallyline_protocol::coordinator::{Coordinator, Settings};
use tallyline_protocol::definition::Definition;
use tempfile::TempDir;

use super::*;

fn open(folder: &Path) -> Result<(Store, Coordinator), StoreError> {
    Store::open(folder, Settings::default(), 3)
}

/// A threshold of 0 fires its alarm as it is declared.
fn declare((store, machine): &mut (Store, Coordinator), name: &str, threshold: u64) {
    let definition = Definition { threshold, ..Definition::default() };
    machine.configure(Default::default(), &[(name.parse().unwrap(), definition)]).unwrap();
    machine.flush(|writes| store.commit(&writes)).unwrap();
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
        ("PRAGMA user_version = 3", "format version 3"),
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

#[test]
fn the_log_keeps_the_latest_alarms_and_all_that_a_webhook_lacks() {
    let folder = TempDir::new().unwrap();
    let mut opened = open(folder.path()).unwrap();
    let kept = |store: &Store| store.alarms(0, 100).unwrap().iter().map(|alarm| alarm.seq).collect::<Vec<_>>();
    let hook: Name = "hook".parse().unwrap();
    opened.0.keep_cursors(std::slice::from_ref(&hook), 0).unwrap();
    ["a", "b", "c", "d", "e"].into_iter().for_each(|name| declare(&mut opened, name, 0));
    assert_eq!(kept(&opened.0), [1, 2, 3, 4, 5]);

    opened.0.advance_cursor(&hook, 5).unwrap();
    declare(&mut opened, "f", 0);
    assert_eq!(kept(&opened.0), [4, 5, 6]);
}
