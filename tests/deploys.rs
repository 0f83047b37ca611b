//! What a player leaves behind when it stops, or brings back from a long outage.

use std::time::Duration;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::{Cluster, Daemon, pick, wait_until};

/// The rows' totals, once all are final and come to `total`.
fn billed(cluster: &Cluster, tracker: &str, total: u64) -> Vec<u64> {
    let rows = || cluster.usage(&format!("tracker={tracker}"));
    let totals = || rows().iter().map(|row| row["at_least"].as_u64().unwrap()).filter(|&it| it > 0).collect::<Vec<_>>();
    wait_until("final rows", || totals().iter().sum::<u64>() == total && rows().iter().all(|row| row["final"] == true));
    totals()
}

/// Waits until a window of `length_ms` has just begun.
fn await_new_window(length_ms: u64) {
    let age_ms = || tallyline_wire::host::now().wall_ms % length_ms;
    wait_until("the window to go on", || age_ms() >= length_ms / 2);
    wait_until("a new window", || (length_ms / 8..length_ms / 3).contains(&age_ms()));
}

fn reserve(player: &Daemon, id: &str, amount: u64, ttl_ms: u64) -> u16 {
    player.ask("reserve", json!({ "id": id, "amount": amount, "ttl_ms": ttl_ms })).status
}

fn settle(player: &Daemon, id: &str, amount: u64) -> Value {
    player.http.post("/v1/settle", json!({ "id": id, "amount": amount })).ok()["held"].clone()
}

#[test]
fn a_goodbye_carries_the_records_that_a_stalled_coordinator_has_not_bound() {
    let mut cluster = Cluster::start("", 0);
    cluster.add_player(None, "--drain 50s");
    cluster.set("t:*", json!({ "threshold": 1000, "window": "2s", "history": "1d" }));
    cluster.coordinator.signal(Signal::STOP);
    assert_eq!(cluster.players[0].record(json!({ "tracker": "t:a", "amount": 500 })), 200);
    cluster.players[0].signal(Signal::TERM);
    // The stall is the fault under test: it is longer than a third of the patience.
    std::thread::sleep(Duration::from_millis(1500));
    cluster.coordinator.signal(Signal::CONT);
    assert_eq!(cluster.players[0].exit_code(), Some(0));
    assert_eq!(billed(&cluster, "t:a", 500), [500]);
    assert!(!cluster.players[0].log().contains("ERROR"));
}

#[test]
fn a_goodbye_carries_records_while_nothing_is_granted() {
    let mut cluster = Cluster::start("--threshold 1000 --players 2", 1);
    assert_eq!(cluster.players[0].record(json!({ "amount": 500 })), 200);
    cluster.players[0].stop();
    assert_eq!(cluster.plain_total("default"), [500; 2]);
    cluster.players[0].restart();
    cluster.players[0].wait_until_ready();
    assert_eq!(cluster.total("default"), [500; 2]);
}

#[test]
fn a_stop_that_leaves_records_behind_is_an_error_in_the_log() {
    let mut cluster = Cluster::start("--threshold 1000", 0);
    cluster.add_player(None, "--drain 100ms");
    cluster.coordinator.kill();
    assert_eq!(cluster.players[0].record(json!({ "amount": 500 })), 200);
    cluster.players[0].stop();
    let log = cluster.players[0].log();
    assert!(log.lines().any(|line| line.contains("ERROR") && line.contains("500")), "{log}");
}

#[test]
fn the_coordinator_frees_a_stopped_players_hold_when_it_expires() {
    let mut cluster = Cluster::start("--threshold 100", 1);
    cluster.add_player(None, "--drain 0s");
    assert_eq!([reserve(&cluster.players[1], "a", 60, 4000), reserve(&cluster.players[1], "b", 30, 600_000)], [200; 2]);
    cluster.players[1].stop();
    let held = |cluster: &Cluster| cluster.tracker("default")["held"].as_u64().unwrap();
    assert!(cluster.coordinator.metric("tallyline_unreachable_credit") >= 30.0 && held(&cluster) >= 30);
    cluster.coordinator.restart();
    wait_until("the first hold to be freed", || held(&cluster) == 30);
    assert_eq!(cluster.players[0].acquire(json!({ "amount": 70 })), 200);
    assert_eq!(pick(&cluster.member("p2"), &["state", "credit"]), json!(["stopped", 30]));

    cluster.players[1].restart();
    cluster.players[1].wait_until_ready();
    assert_eq!([settle(&cluster.players[1], "a", 0), settle(&cluster.players[1], "b", 30)], [false, true]);
    assert_eq!(cluster.read("default", &["at_least", "at_most", "written_off"]), json!([100, 100, 0]));
}

#[test]
fn a_hold_that_was_handed_over_does_not_stand_until_a_coordinator_confirms_it() {
    let mut cluster = Cluster::start("--threshold 100", 0);
    cluster.add_player(None, "--drain 0s");
    assert_eq!(reserve(&cluster.players[0], "a", 90, 600_000), 200);
    cluster.players[0].stop();
    cluster.coordinator.kill();
    cluster.players[0].restart();
    assert_eq!(reserve(&cluster.players[0], "a", 90, 600_000), 503);
    assert_eq!(settle(&cluster.players[0], "a", 40), false);
    cluster.coordinator.restart();
    cluster.players[0].wait_until_ready();
    cluster.settle();
    assert_eq!(cluster.read("default", &["at_least", "at_most", "held"]), json!([40, 40, 0]));
}

#[test]
fn a_repeated_reserve_lasts_as_long_as_it_asks() {
    let cluster = Cluster::start("--threshold 100", 1);
    let player = &cluster.players[0];
    assert_eq!([reserve(player, "a", 5, 3000), reserve(player, "a", 5, 600_000), reserve(player, "a", 5, 1)], [200; 3]);
    assert_eq!(reserve(player, "later", 5, 3000), 200);
    wait_until("the later hold to expire", || player.metric("tallyline_holds") == 1.0);
    assert_eq!(settle(player, "a", 5), true);
}

#[test]
fn a_row_in_shadow_mode_has_no_upper_bound_while_a_player_is_lost() {
    let mut cluster = Cluster::start("", 1);
    cluster.set("t", json!({ "threshold": 10, "mode": "shadow" }));
    assert_eq!(cluster.players[0].repeat(json!({ "tracker": "t", "amount": 100 }), 20), 20);
    cluster.settle();
    cluster.players[0].kill();
    cluster.delete("t").ok();
    let row = || pick(&cluster.usage("")[0], &["final", "unbounded", "at_most"]);
    assert_eq!(row(), json!([false, true, i64::MAX]));
    assert!(cluster.command("usage").contains(" or more"));
    cluster.players[0].restart();
    wait_until("the last word", || cluster.usage("")[0]["final"] == true);
    assert_eq!(pick(&cluster.usage("")[0], &["unbounded", "at_most"]), json!([false, 2000]));
}

#[test]
fn an_alarm_fires_for_a_window_long_past() {
    let mut cluster = Cluster::start("", 1);
    cluster.set("t:*", json!({ "threshold": 10, "window": "2s", "history": "1d" }));
    await_new_window(2000);
    assert_eq!(cluster.players[0].acquire(json!({ "tracker": "t:a", "amount": 2 })), 200);
    cluster.coordinator.kill();
    assert_eq!(cluster.players[0].record(json!({ "tracker": "t:a", "amount": 20 })), 200);
    cluster.players[0].kill();
    cluster.coordinator.restart();
    wait_until("the tracker to be dropped", || cluster.coordinator.http.get("/v1/trackers/t:a").status == 404);
    cluster.players[0].restart();
    assert_eq!(billed(&cluster, "t:a", 22), [22]);
    let epoch = &cluster.usage("")[0]["epoch"];
    assert_eq!(cluster.alarms(&["kind", "total", "exact", "epoch"]), json!([["threshold", 22, false, epoch]]));
}

#[test]
fn what_an_outage_admits_counts_in_the_window_in_which_it_happened() {
    let mut cluster = Cluster::start("", 1);
    cluster.set("t:*", json!({ "threshold": 10, "window": "2s", "history": "1d", "when_unavailable": "admit" }));
    cluster.coordinator.kill();
    for amount in [6, 7, 8] {
        await_new_window(2000);
        assert_eq!(cluster.players[0].acquire(json!({ "tracker": "t:a", "amount": amount })), 200);
        if amount == 7 {
            cluster.players[0].restart();
        }
    }
    cluster.coordinator.restart();
    assert_eq!(billed(&cluster, "t:a", 21), [6, 7, 8]);
    assert_eq!(cluster.alarms(&["kind"]), json!([]));
    assert_eq!(cluster.players[0].acquire(json!({ "tracker": "t:a", "amount": 9 })), 200);
}

#[test]
fn a_tracker_that_admits_is_degraded_while_nothing_is_granted() {
    let mut cluster = Cluster::start("--players 2", 1);
    cluster.set("t", json!({ "threshold": 10, "when_unavailable": "admit" }));
    let acquire = |cluster: &Cluster, amount: u64| {
        cluster.players[0].ask("acquire", json!({ "tracker": "t", "amount": amount })).ok().get("degraded").cloned()
    };
    assert_eq!(acquire(&cluster, 4), Some(true.into()));
    cluster.add_player(None, "");
    cluster.settle();
    assert_eq!(acquire(&cluster, 6), None);
    assert_eq!(cluster.total("t"), [10; 2]);
}
