//! Trouble at one player or one tracker, which must not spread.

use std::time::Duration;

use rustix::process::Signal;
use serde_json::json;

use crate::support::{Cluster, Daemon, run, wait_until};

/// Uses `count` trackers of the template `t:*` at the player.
fn use_trackers(player: &Daemon, count: usize) {
    let events: Vec<_> = (0..count).map(|number| json!({ "tracker": format!("t:{number}") })).collect();
    for events in events.chunks(1000) {
        let reply = player.http.post("/v1/batch", json!({ "events": events, "timeout_ms": 50_000 })).ok();
        assert!(reply["answers"].as_array().unwrap().iter().all(|answer| answer["admitted"] == true));
    }
}

#[test]
fn a_player_frozen_in_an_exact_read_holds_up_only_what_needs_its_credit() {
    // The coordinator would wait a minute for the player, and the acquires give up long before.
    let mut cluster = Cluster::start("--strategy uniform-slack --threshold 1000 --patience-ms 60000", 2);
    cluster.players[0].acquire(json!({}));
    cluster.settle();
    cluster.players[0].signal(Signal::STOP);
    let asked = cluster.coordinator.metric("tallyline_messages_total{kind=\"collect\"}");
    let http = cluster.coordinator.http.clone();
    let read = std::thread::spawn(move || http.get("/v1/trackers/default?exact=true").ok());
    wait_until("the read", || cluster.coordinator.metric("tallyline_messages_total{kind=\"collect\"}") > asked);

    cluster.players[1].record(json!({}));
    let reach = 1000 - cluster.member("p1")["credit"].as_u64().unwrap() - 1;
    assert_eq!(cluster.players[1].acquire(json!({ "amount": 600, "timeout_ms": 100 })), 503);
    assert_eq!(cluster.players[1].acquire(json!({ "amount": reach, "timeout_ms": 30_000 })), 200);
    cluster.players[0].signal(Signal::CONT);
    let read = read.join().unwrap();
    assert_eq!((&read["at_least"], &read["unreached"]), (&read["at_most"], &json!([])));
}

#[test]
fn credit_past_the_bound_comes_back_when_its_caller_has_gone() {
    let cluster = Cluster::start("", 1);
    cluster.set("t", json!({ "threshold": 1_000_000, "max_credit": 10 }));
    assert_eq!(cluster.players[0].acquire(json!({ "tracker": "t", "amount": 900_000, "timeout_ms": 0 })), 503);
    wait_until("the credit to come back", || cluster.tracker("t")["at_most"] == 10);
}

#[test]
fn acquires_that_never_wait_go_round_the_players_to_the_threshold() {
    let cluster = Cluster::start("", 3);
    cluster.set("t", json!({ "threshold": 60, "marks": [30] }));
    let mut admitted = 0;
    for player in cluster.players.iter().cycle().take(200) {
        admitted += u64::from(player.acquire(json!({ "tracker": "t", "timeout_ms": 0 })) == 200);
        player.http.post("/v1/barrier", json!({})).ok();
    }
    assert_eq!(admitted, 60);
}

#[test]
fn a_blocked_tracker_leaves_others_room_to_wait() {
    let mut cluster = Cluster::start("--patience-ms 1500", 1);
    cluster.add_player(None, "--max-waiting 20");
    ["blocked", "free"]
        .into_iter()
        .for_each(|name| _ = cluster.set(name, json!({ "threshold": 100, "max_credit": 50 })));
    cluster.players[0].acquire(json!({ "tracker": "blocked" }));
    cluster.players[0].kill();

    let http = cluster.players[1].http.clone();
    let events = vec![json!({ "tracker": "blocked", "amount": 99 }); 30];
    let blocked = std::thread::spawn(move || http.post("/v1/batch", json!({ "events": events, "timeout_ms": 50_000 })));
    wait_until("a full room", || cluster.players[1].metric("tallyline_waiting_acquires") == 20.0);
    assert_eq!(cluster.players[1].acquire(json!({ "tracker": "free" })), 200);
    cluster.players[0].restart();
    let answers = blocked.join().unwrap().ok();
    assert_eq!(answers["answers"].as_array().unwrap().iter().filter(|it| it["admitted"] == true).count(), 1);
}

#[test]
fn the_total_follows_records_past_the_threshold() {
    let cluster = Cluster::start("--threshold 900", 1);
    cluster.players[0].repeat(json!({ "record": true }), 5100);
    cluster.settle();
    let tracker = cluster.tracker("default");
    assert!(
        tracker["at_least"].as_u64() >= Some(4200) && tracker["messages"]["wire"].as_u64() < Some(100),
        "{tracker}"
    );
}

#[test]
fn a_player_that_missed_a_deletion_voids_its_ids_and_says_what_it_drops() {
    let mut cluster = Cluster::start_apart("--patience-ms 1500", 1, Duration::ZERO);
    ["t", "api:*"].into_iter().for_each(|name| _ = cluster.set(name, json!({ "threshold": 3 })));
    let spend = |player: &Daemon, ids: &[&str]| {
        let acquire = |tracker: &str, id: &str| player.acquire(json!({ "tracker": tracker, "id": id }));
        ["t", "api:ann"].map(|tracker| ids.iter().filter(|id| acquire(tracker, id) == 200).count())
    };
    assert_eq!(spend(&cluster.players[0], &["a", "b", "c"]), [3, 3]);
    cluster.links[0].cut(true);
    for name in ["t", "api:ann"] {
        assert_eq!(
            cluster.coordinator.http.send("DELETE", &format!("/v1/trackers/{name}"), "").ok()["unreached"],
            json!(["p1"])
        );
    }
    cluster.set("t", json!({ "threshold": 3 }));
    cluster.coordinator.restart();
    assert_eq!(cluster.players[0].record(json!({ "tracker": "t", "amount": 5 })), 200);
    cluster.links[0].cut(false);

    wait_until("the drop", || cluster.players[0].metric("tallyline_dropped_total") == 11.0);
    assert!(cluster.players[0].log().contains("is dropped"), "{}", cluster.players[0].log());
    cluster.players[0].restart();
    assert_eq!(spend(&cluster.players[0], &["a", "b", "c", "d", "e", "f"]), [3, 3]);
}

#[test]
fn a_window_shorter_than_the_round_trip_is_named_in_the_log_and_the_status() {
    let cluster = Cluster::start_apart("", 1, Duration::from_millis(100));
    cluster.set("t", json!({ "threshold": 10, "window": "100ms" }));
    assert_eq!(cluster.players[0].acquire(json!({ "tracker": "t", "timeout_ms": 600 })), 503);
    let cause = "takes most or all of the window";
    wait_until("the warning", || cluster.coordinator.log().contains(cause));
    for line in ["status", "status t"] {
        assert!(run(&format!("{line} --coordinator {}", cluster.coordinator.url)).stdout.contains(cause), "{line}");
    }
    cluster.set("t", json!({ "window": "hour" }));
    assert_eq!(cluster.coordinator.http.get("/v1/cluster").ok()["warnings"], json!([]));
}

#[test]
fn a_change_to_many_trackers_reaches_each_even_if_the_coordinator_dies_on_the_way() {
    let mut cluster = Cluster::start("", 1);
    cluster.set("t:*", json!({ "threshold": 100 }));
    use_trackers(&cluster.players[0], 3000);
    let http = cluster.coordinator.http.clone();
    let change = std::thread::spawn(move || http.send("PUT", "/v1/trackers/t:*", r#"{"threshold": 2}"#));
    wait_until("the change to begin", || cluster.tracker("t:*")["threshold"] == 2);
    cluster.coordinator.restart();
    change.join().unwrap();
    wait_until("the player", || cluster.member("p1")["state"] == "connected");
    for name in ["t:0", "t:1999", "t:999"] {
        assert_eq!(cluster.players[0].repeat(json!({ "tracker": name }), 5), 1, "{name}");
    }
}

#[test]
fn a_player_that_stops_goes_on_for_as_long_as_the_coordinator_makes_progress() {
    let mut cluster = Cluster::start("", 1);
    cluster.set("t:*", json!({ "threshold": 100 }));
    use_trackers(&cluster.players[0], 30_000);
    cluster.players[0].stop();
    let member = cluster.member("p1");
    assert_eq!((&member["state"], &member["credit"]), (&json!("stopped"), &json!(0)), "{}", cluster.players[0].log());
}
