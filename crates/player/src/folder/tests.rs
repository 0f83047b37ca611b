use std::fs;

use tallyline_protocol::Now;
use tallyline_protocol::message::{Counted, Envelope, OrderKind, Report, ReportKind};
use tallyline_protocol::player::{Outbox, Outcome, Parts, Settings};
use tempfile::TempDir;

use super::Folder;
use super::compaction::ENTRIES_PER_PIECE;
use super::opening::open_under;
use super::rig::{finish_compaction, greet, join, killed, name, open, order, record};
use crate::core::Machine;

fn kinds_and_totals(reports: &[Report]) -> Vec<(ReportKind, u64)> {
    reports.iter().map(|report| (report.kind, report.total)).collect()
}

#[test]
fn counts_and_ids_survive_the_process() {
    let (folder, generation) = killed(false);
    let mut machine = open(folder.path(), 1, false).unwrap();
    let (same, reports) = join(&mut machine);
    assert_eq!((same, kinds_and_totals(&reports)), (generation, vec![(ReportKind::Resync, 12)]));
    assert_eq!(record(&mut machine, 6, "x"), Outcome::Conflict { counted: 5 });
}

#[test]
fn the_amount_of_an_event_that_had_its_own_grant_survives_the_process() {
    let (folder, now) = (TempDir::new().unwrap(), Default::default());
    let mut machine = open(folder.path(), 1, false).unwrap();
    join(&mut machine);
    machine.receive(now, Envelope { seq: 6, ack: 0, clock_us: 0, body: order(OrderKind::Single) }).unwrap();
    machine.acquire(now, machine.find("t").unwrap(), 14, None, None);
    machine.flush().unwrap();
    let (_, reports) = join(&mut open(folder.path(), 1, false).unwrap());
    assert_eq!(reports[0].event, Some(Counted { end: 14, amount: 14, id: None }));
}

#[test]
fn a_reboot_or_a_copy_starts_a_new_generation_that_reports_for_the_old() {
    for is_copy in [false, true] {
        let (folder, old) = killed(false);
        if is_copy {
            fs::copy(folder.path().join("counts"), folder.path().join("copy")).unwrap();
            fs::rename(folder.path().join("copy"), folder.path().join("counts")).unwrap();
        }
        let (new, reports) = join(&mut open(folder.path(), if is_copy { 1 } else { 2 }, false).unwrap());
        assert_ne!(new, old);
        assert_eq!(kinds_and_totals(&reports), [(ReportKind::Close { generation: old, forget_ms: Some(0) }, 12)]);
    }
}

#[test]
fn a_reboot_loses_nothing_after_a_clean_stop_or_with_fsync() {
    for fsync in [false, true] {
        let (folder, generation) = killed(fsync);
        if !fsync {
            open(folder.path(), 1, false).unwrap().disk_mut().stop_cleanly().unwrap();
        }
        let (same, reports) = join(&mut open(folder.path(), 2, false).unwrap());
        assert_eq!((same, kinds_and_totals(&reports)), (generation, vec![(ReportKind::Resync, 12)]));
    }
}

/// A folder with a record of 5 on a new tracker, perhaps synced. Returns whether the order that binds it needs a sync.
fn bind_first_record(folder: &TempDir, id: Option<&str>, is_synced: bool, fsync: bool) -> bool {
    let (mut machine, now, mut outbox) = (open(folder.path(), 1, fsync).unwrap(), Now::default(), Outbox::default());
    greet(&mut machine);
    machine.flush().unwrap();
    let slot = machine.open(now, &name("t")).unwrap();
    machine.record(now, slot, 5, id.map(name));
    machine.flush().unwrap();
    if is_synced {
        machine.disk().sync_job()().unwrap();
    }
    let unbound = ["journal", "counts"].map(|file| (file, fs::read(folder.path().join(file)).unwrap()));
    machine
        .receive(now, Envelope { seq: 5, ack: 0, clock_us: 0, body: order(OrderKind::Collect { keep: 0 }) })
        .unwrap();
    machine.ready().carry_out(&mut outbox).unwrap();
    // A loss of power takes the order out of the folder again.
    drop(machine);
    unbound.into_iter().for_each(|(file, bytes)| fs::write(folder.path().join(file), bytes).unwrap());
    outbox.take(fsync).1
}

#[test]
fn a_record_on_a_new_tracker_needs_a_sync_only_with_fsync() {
    for fsync in [false, true] {
        assert_eq!(bind_first_record(&TempDir::new().unwrap(), None, false, fsync), fsync);
    }
}

#[test]
fn a_record_with_an_id_is_synced_before_it_is_reported_and_a_reboot_keeps_it() {
    let folder = TempDir::new().unwrap();
    assert!(bind_first_record(&folder, Some("x"), false, false));
    assert_eq!(open(folder.path(), 2, false).unwrap().unreported(), 5);
}

#[test]
fn a_reboot_keeps_a_synced_record_and_drops_one_that_may_have_been_reported_without_a_sync() {
    for is_synced in [false, true] {
        let folder = TempDir::new().unwrap();
        assert_eq!(bind_first_record(&folder, None, is_synced, false), is_synced);
        // The second start shows that what the first has dropped stays dropped.
        for _ in 0..2 {
            assert_eq!(open(folder.path(), 2, false).unwrap().unreported(), if is_synced { 5 } else { 0 });
        }
    }
}

#[test]
fn a_torn_tail_is_dropped_and_nothing_else() {
    let (folder, _) = killed(false);
    let journal = folder.path().join("journal");
    fs::write(&journal, [fs::read(&journal).unwrap(), vec![40, 0, 0, 0, 1, 2, 3, 4, 5]].concat()).unwrap();
    assert_eq!(join(&mut open(folder.path(), 1, false).unwrap()).1[0].total, 12);
}

#[test]
fn damage_is_refused_and_the_folder_is_left_as_it_is() {
    type Damage = fn(&mut Vec<u8>);
    let cases: [(&str, Damage, &str); 10] = [
        ("journal", |bytes| bytes.truncate(bytes.len() - 1), "cut short"),
        ("journal", |bytes| bytes[40] ^= 1, "checksum"),
        ("journal", Vec::clear, "header"),
        ("journal", |bytes| bytes[8] = 4, "format version 4"),
        ("counts", |bytes| bytes[128 + 16] ^= 1, "checksum"),
        ("counts", |bytes| bytes[128..].fill(0), "a count is missing"),
        ("counts", |bytes| bytes[80] = 1, "contradict their header"),
        ("counts", |bytes| bytes.truncate(100), "no header"),
        ("counts", |bytes| bytes.fill(0xff), "no header"),
        ("counts", |bytes| bytes[16] = 4, "format version 4"),
    ];
    for (file, damage, expected) in cases {
        let (folder, _) = killed(false);
        let path = folder.path().join(file);
        let mut bytes = fs::read(&path).unwrap();
        damage(&mut bytes);
        fs::write(&path, &bytes).unwrap();
        let error = open(folder.path(), 1, false).unwrap_err().to_string();
        assert!(error.contains(expected), "{file}: {error}");
        assert_eq!(fs::read(&path).unwrap(), bytes);
    }
    for file in ["journal", "counts"] {
        let (folder, _) = killed(false);
        fs::remove_file(folder.path().join(file)).unwrap();
        assert!(open(folder.path(), 1, false).unwrap_err().to_string().contains("is missing"));
    }
}

#[test]
fn each_step_of_a_compaction_is_small_and_a_kill_after_it_loses_nothing() {
    const IDS: u64 = 3 * ENTRIES_PER_PIECE as u64;
    for (fsync, boot) in [(false, 1), (true, 2)] {
        for steps in 1.. {
            let (folder, now) = (TempDir::new().unwrap(), Now::default());
            let mut machine = open(folder.path(), 1, fsync).unwrap();
            join(&mut machine);
            // A settle of 0 leaves ids and needs no credit.
            let count = |machine: &mut Machine, id: u64| {
                machine.settle(now, &Parts::one(name("t"), u64::from(id >= IDS)), &name(&id.to_string()));
                machine.flush().unwrap();
            };
            (0..IDS).for_each(|id| count(&mut machine, id));
            let size = || fs::metadata(folder.path().join("journal.new")).map_or(0, |draft| draft.len());
            for step in 0..steps {
                let before = size();
                Folder::advance_compaction(&mut machine).unwrap();
                assert!(size() <= before + 40 * ENTRIES_PER_PIECE as u64);
                count(&mut machine, IDS + step);
            }
            let has_ended = machine.disk().compaction.is_none();
            drop(machine);

            let mut machine = open(folder.path(), boot, fsync).unwrap();
            (0..IDS + steps).for_each(|id| count(&mut machine, id));
            assert_eq!((machine.hold_figures().late, join(&mut machine).1[0].total), (0, steps));
            if has_ended {
                break;
            }
        }
    }
}

#[test]
fn compaction_bounds_the_journal_and_keeps_everything() {
    let folder = TempDir::new().unwrap();
    let settings = Settings { max_ids: 100, max_queued: 100, ..Settings::default() };
    let (mut machine, _) = open_under(1, folder.path(), &name("a"), settings, false).unwrap();
    join(&mut machine);
    let id = |number: u32| format!("{number:0>250}");
    (0..40_000).for_each(|number| _ = record(&mut machine, 1, &id(number)));
    finish_compaction(&mut machine);
    assert!(fs::metadata(folder.path().join("journal")).unwrap().len() < 9 << 20);

    let mut machine = open(folder.path(), 1, false).unwrap();
    assert_eq!(join(&mut machine).1[0].total, 40_000);
    assert_eq!(record(&mut machine, 2, &id(39_999)), Outcome::Conflict { counted: 1 });
}
