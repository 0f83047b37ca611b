//! From each release to this build, on a running cluster. `.ci/upgrade` builds the releases and runs these.

use std::path::PathBuf;
use std::process::{Command, Stdio};

use serde_json::json;
use tallyline_protocol::compat::Revision;

use crate::support::{BINARY, Cluster, Daemon, Ran, copy, wait_until};

const FIRST: &str = "cc3b283";
const LAST: &str = "d1c6e34";

/// The releases whose format version is below this build's.
const OF_OLDER_FORMATS: &[&str] = &[FIRST, LAST];

fn released(release: &str) -> PathBuf {
    let folder = std::env::var_os("TALLYLINE_RELEASES").expect("run .ci/upgrade, which sets TALLYLINE_RELEASES");
    PathBuf::from(folder).join(release).join("tallyline")
}

fn switch(daemon: &mut Daemon, binary: impl Into<PathBuf>) {
    daemon.stop();
    daemon.binary = binary.into();
    daemon.restart();
}

/// Upgrades the daemons in `order` while clients are being admitted. The coordinator is 0, and the players count from 1.
fn upgrade_under_load(release: &str, order: [usize; 4]) {
    // The threshold starts out of reach, so that a slow machine cannot spend it before the last upgrade.
    let mut cluster = Cluster::start_from(&released(release), "--threshold 1e9", 3);
    cluster.set("default", json!({ "max_credit": 150 }));
    cluster.set("small:*", json!({ "threshold": 30, "marks": [10] }));
    let clients = cluster.spend(0..3, 2, 300);
    let progress = |cluster: &Cluster| cluster.total("default")[0];
    for (step, daemon) in order.into_iter().enumerate() {
        let before = progress(&cluster);
        wait_until("more events", || progress(&cluster) > before + 100);
        switch(if daemon == 0 { &mut cluster.coordinator } else { &mut cluster.players[daemon - 1] }, BINARY);
        wait_until("every player", || ["p1", "p2", "p3"].iter().all(|it| cluster.member(it)["state"] == "connected"));

        // Each mix of the two builds spends a tracker to its end, with ids that a deletion has voided.
        let spend = |(number, player): (usize, &Daemon)| {
            let acquire = |id| player.acquire(json!({ "tracker": "small:a", "id": format!("{number}-{id}") }));
            (0..12).filter(|id| acquire(*id) == 200).count()
        };
        assert_eq!(cluster.players.iter().enumerate().map(spend).sum::<usize>(), 30, "step {step}");
        assert_eq!(cluster.total("small:a"), [30; 2]);
        assert_eq!(cluster.coordinator.http.send("DELETE", "/v1/trackers/small:a", "").ok()["unreached"], json!([]));
    }
    assert_eq!(["p1", "p2", "p3"].map(|it| cluster.member(it)["revision"].clone()), [Revision::CURRENT.0; 3]);
    let threshold = progress(&cluster) + 3000;
    cluster.set("default", json!({ "threshold": threshold, "max_credit": null }));
    assert_eq!(clients.join().unwrap(), threshold);
    assert_eq!(cluster.total("default"), [threshold; 2]);
    let alarms = cluster.alarms(&["tracker", "total", "exact"]);
    let alarms: Vec<_> = alarms.as_array().unwrap().iter().filter(|alarm| alarm[0] == "default").collect();
    assert_eq!(json!(alarms), json!([["default", threshold, true]]));
}

#[test]
#[ignore = "needs the released binary"]
fn the_first_release_is_upgraded_under_load_with_the_coordinator_first() {
    upgrade_under_load(FIRST, [0, 1, 2, 3]);
}

#[test]
#[ignore = "needs the released binary"]
fn the_first_release_is_upgraded_under_load_with_the_players_first() {
    upgrade_under_load(FIRST, [1, 2, 3, 0]);
}

#[test]
#[ignore = "needs the released binary"]
fn the_last_release_is_upgraded_under_load_with_the_coordinator_first() {
    upgrade_under_load(LAST, [0, 1, 2, 3]);
}

#[test]
#[ignore = "needs the released binary"]
fn the_last_release_is_upgraded_under_load_with_the_players_first() {
    upgrade_under_load(LAST, [1, 2, 3, 0]);
}

#[test]
#[ignore = "needs the released binary"]
fn a_deletion_lists_a_stopped_player_that_is_too_old_to_learn_of_it() {
    let mut cluster = Cluster::start_from(&released(FIRST), "--threshold 10", 2);
    switch(&mut cluster.coordinator, BINARY);
    switch(&mut cluster.players[0], BINARY);
    wait_until("both players", || ["p1", "p2"].iter().all(|it| cluster.member(it)["state"] == "connected"));
    assert_eq!(
        [&cluster.member("p1")["revision"], &cluster.member("p2")["revision"]],
        [Revision::CURRENT.0, Revision::FIRST.0]
    );
    cluster.players.iter_mut().for_each(Daemon::stop);
    assert_eq!(cluster.coordinator.http.send("DELETE", "/v1/trackers/default", "").ok()["unreached"], json!(["p2"]));
}

#[test]
#[ignore = "needs the released binary"]
fn an_older_player_is_listed_for_what_it_cannot_do_and_leaves_its_rows_open() {
    let mut cluster = Cluster::start_from(&released(FIRST), "", 1);
    switch(&mut cluster.coordinator, BINARY);
    wait_until("the player", || cluster.member("p1")["state"] == "connected");
    let change = json!({ "threshold": 1000, "window": "1s", "history": "1h", "when_unavailable": "admit" });
    assert_eq!(cluster.set("t", change)["unreached"], json!(["p1"]));
    assert_eq!(cluster.players[0].acquire(json!({ "tracker": "t" })), 200);
    wait_until("a row", || !cluster.usage("").is_empty());
    let row = &cluster.usage("")[0];
    assert!(row["final"] == false && row["at_most"].as_u64() >= Some(1), "{row}");
}

#[test]
#[ignore = "needs the released binary"]
fn a_release_refuses_upgraded_folders_and_runs_again_from_the_backup() {
    for release in OF_OLDER_FORMATS {
        upgrade_and_go_back(release);
    }
}

/// The steps of "Upgrade and go back" in the manual.
fn upgrade_and_go_back(release: &str) {
    let mut cluster = Cluster::start_from(&released(release), "--threshold 100", 1);
    assert_eq!(cluster.players[0].repeat(json!({}), 10), 10);
    cluster.players[0].stop();
    cluster.coordinator.stop();
    copy(&cluster.coordinator.data_dir, &cluster.path("backup"));
    for daemon in [&mut cluster.coordinator, &mut cluster.players[0]] {
        daemon.binary = BINARY.into();
        daemon.restart();
    }
    assert_eq!(cluster.players[0].repeat(json!({}), 20), 20);
    cluster.players[0].stop();
    cluster.coordinator.stop();

    for (line, daemon) in [("coordinator", &cluster.coordinator), ("player --id p1", &cluster.players[0])] {
        let mut command = Command::new(released(release));
        command.args(line.split(' ')).args(["--listen=127.0.0.1:0", "--stop-with-stdin", "--log=off", "--data-dir"]);
        command.arg(&daemon.data_dir).env("TALLYLINE_COORDINATOR", &cluster.coordinator.url).stdin(Stdio::null());
        Ran::from(command.output().unwrap()).assert_failed(1, "run a newer Tallyline");
        std::fs::remove_dir_all(&daemon.data_dir).unwrap();
    }
    copy(&cluster.path("backup"), &cluster.coordinator.data_dir);
    for daemon in [&mut cluster.coordinator, &mut cluster.players[0]] {
        daemon.binary = released(release);
        daemon.restart();
    }
    assert_eq!(cluster.players[0].record(json!({ "amount": 20 })), 200);
    assert_eq!(cluster.players[0].repeat(json!({}), 100), 70);
}
