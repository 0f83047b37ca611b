//! Data folders that are lost, stale, full or in use.

use std::fs;

use serde_json::json;

use crate::support::{Cluster, Daemon, copy, run, run_daemon, wait_until};

#[test]
fn a_folder_or_a_name_that_is_in_use_is_refused() {
    let mut cluster = Cluster::start("--threshold 10", 2);
    cluster.players[1].stop();
    let start = |line: &str, folder| {
        run_daemon(&format!("{line} --listen 127.0.0.1:0 --data-dir {}", cluster.path(folder).display()))
    };
    let player = |name| format!("player --id {name} --coordinator {}", cluster.coordinator.url);
    start("coordinator", "coordinator").assert_failed(1, "in use by another coordinator");
    start("coordinator", "p2").assert_failed(1, "belongs to a player");
    start(&player("p3"), "coordinator").assert_failed(1, "belongs to a coordinator");
    start(&player("p1"), "p1").assert_failed(1, "in use by another player");
    start(&player("p3"), "p2").assert_failed(1, "belongs to the player \"p2\"");
    start(&player("p1"), "elsewhere").assert_failed(1, "already connected");
    assert_eq!(cluster.players[0].repeat(json!({}), 20), 10);
}

#[test]
fn a_coordinator_that_lost_its_folder_is_not_taken_for_the_old_one() {
    let mut cluster = Cluster::start("--threshold 10", 2);
    assert_eq!(cluster.players[0].repeat(json!({}), 10), 10);
    cluster.coordinator.kill();
    fs::remove_dir_all(&cluster.coordinator.data_dir).unwrap();
    cluster.coordinator.restart();
    for daemon in [&cluster.coordinator, &cluster.players[1]] {
        wait_until("an error", || {
            daemon.log().lines().any(|line| line.contains("ERROR") && line.contains("another cluster"))
        });
    }
    assert_eq!(cluster.players[1].acquire(json!({ "timeout_ms": 100 })), 503);
    cluster.players[1].restart();
    assert_eq!(cluster.players[1].exit_code(), Some(1));
}

#[test]
fn a_coordinator_restored_from_a_backup_grants_nothing_until_the_later_counts_are_in() {
    let mut cluster = Cluster::start("--threshold 1000", 2);
    cluster.players[1].stop();
    cluster.coordinator.stop();
    copy(&cluster.coordinator.data_dir, &cluster.path("backup"));
    cluster.coordinator.restart();
    assert_eq!(cluster.players[0].repeat(json!({}), 600), 600);
    cluster.set("later", json!({ "threshold": 10 }));
    assert_eq!(cluster.players[0].repeat(json!({ "tracker": "later" }), 7), 7);

    cluster.coordinator.stop();
    fs::remove_dir_all(&cluster.coordinator.data_dir).unwrap();
    copy(&cluster.path("backup"), &cluster.coordinator.data_dir);
    cluster.coordinator.restart();
    wait_until("the halt", || cluster.coordinator.log().contains("ahead of the coordinator's store"));
    cluster.players[1].restart();
    cluster.players[1].wait_until_ready();
    assert_eq!(cluster.players[1].acquire(json!({ "timeout_ms": 100 })), 503);
    assert_eq!(cluster.coordinator.metric("tallyline_granting"), 0.0);

    cluster.players[0].kill();
    let retired = run(&format!("retire p1 --coordinator {}", cluster.coordinator.url));
    assert!(retired.stdout.contains("granting stays stopped until the player \"p1\""), "{retired:?}");
    assert_eq!(cluster.players[1].acquire(json!({ "timeout_ms": 100 })), 503);
    cluster.players[0].restart();
    assert_eq!(cluster.players[1].repeat(json!({}), 1000), 400);
    cluster.coordinator.restart();
    cluster.set("later", json!({ "threshold": 10 }));
    wait_until("the player", || cluster.member("p2")["state"] == "connected");
    cluster.settle();
    assert_eq!(cluster.players[1].repeat(json!({ "tracker": "later" }), 10), 3);
}

#[test]
fn a_player_that_lost_its_folder_has_its_credit_written_off() {
    let mut cluster = Cluster::start("--threshold 1000", 1);
    cluster.players[0].acquire(json!({}));
    let held = cluster.tracker("default")["at_most"].as_u64().unwrap();
    cluster.players[0].kill();
    fs::remove_dir_all(&cluster.players[0].data_dir).unwrap();
    wait_until("the coordinator to notice", || cluster.member("p1")["state"] == "unreachable");
    cluster.players[0].restart();
    assert_eq!(cluster.players[0].repeat(json!({}), 1000) as u64, 1000 - held);
    assert_eq!(cluster.alarms(&["exact"]), json!([[false]]));
}

/// A limit on the size of its files makes writes fail as a full disk does.
#[cfg(target_os = "linux")]
fn fill_disk(daemon: &mut Daemon, bytes: u64) {
    use rustix::process::{Resource, Rlimit, prlimit};
    prlimit(Some(daemon.pid()), Resource::Fsize, Rlimit { current: Some(bytes), maximum: None }).unwrap();
}

#[cfg(target_os = "linux")]
#[test]
fn a_full_disk_stops_a_daemon_with_an_error_and_loses_nothing() {
    let mut cluster = Cluster::start("--threshold 1000", 1);
    fill_disk(&mut cluster.players[0], 4000);
    let acquire = |player: &Daemon, number: u64| player.acquire(json!({ "id": number.to_string() }));
    let failed = (1..1000).find(|&number| acquire(&cluster.players[0], number) != 200).unwrap();
    assert_eq!(cluster.players[0].exit_code(), Some(1));
    assert!(cluster.players[0].log().contains("cannot be read or written"), "{}", cluster.players[0].log());
    cluster.players[0].restart();
    assert!((1..=failed).all(|number| acquire(&cluster.players[0], number) == 200));
    assert_eq!(cluster.total("default"), [failed; 2]);

    fill_disk(&mut cluster.coordinator, 4000);
    assert_eq!(cluster.players[0].acquire(json!({ "amount": 1000 - failed, "timeout_ms": 500 })), 503);
    assert_eq!(cluster.coordinator.exit_code(), Some(1));
    assert!(cluster.coordinator.log().contains("cannot be read or written"), "{}", cluster.coordinator.log());
    cluster.coordinator.restart();
    assert_eq!(cluster.players[0].repeat(json!({}), 1000) as u64, 1000 - failed);
}
