//! What callers get while the coordinator is away.

use std::time::Duration;

use rustix::process::Signal;
use serde_json::json;
use tallyline_player::{Options, Outcome, Player};

use crate::support::{Cluster, block_on, wait_until};

#[test]
fn after_five_seconds_only_an_acquire_with_its_own_timeout_waits() {
    let mut cluster = Cluster::start("--threshold 100", 1);
    cluster.coordinator.kill();
    let player = &cluster.players[0];
    let waits = || player.metric("tallyline_credit_wait_seconds_count");
    // This one waits for five seconds, unless the machine was so slow that they have passed.
    player.http.post("/v1/acquire", json!({})).assert_error(503, "cannot be reached");
    let before = waits();
    assert_eq!((player.http.post("/v1/acquire", json!({})).status, waits()), (503, before));
    assert_eq!((player.acquire(json!({ "timeout_ms": 10 })), waits()), (503, before + 1.0));
}

#[test]
fn a_tracker_may_admit_through_an_outage_and_counts_all_of_it() {
    let mut cluster = Cluster::start("--threshold 100", 1);
    cluster.set("t:*", json!({ "threshold": 100, "when_unavailable": "admit" }));
    let acquire = |cluster: &Cluster, event| cluster.players[0].http.post("/v1/acquire", event);
    assert_eq!(acquire(&cluster, json!({ "tracker": "t:spent", "amount": 100 })).ok().get("degraded"), None);
    assert_eq!(acquire(&cluster, json!({ "tracker": "t:a", "timeout_ms": 0 })).status, 503);
    cluster.coordinator.kill();
    assert_eq!(acquire(&cluster, json!({ "tracker": "t:a", "amount": 50, "id": "x" })).ok()["degraded"], true);
    assert_eq!(acquire(&cluster, json!({ "tracker": "t:spent" })).status, 429);
    assert_eq!(acquire(&cluster, json!({ "timeout_ms": 10 })).status, 503);
    assert_eq!(cluster.players[0].metric("tallyline_acquires_total{outcome=\"degraded\"}"), 1.0);

    // The folder has the setting and the id.
    cluster.players[0].restart();
    acquire(&cluster, json!({ "tracker": "t:a", "amount": 50, "id": "x" })).ok();
    assert_eq!(acquire(&cluster, json!({ "tracker": "t:new", "amount": 500 })).ok()["degraded"], true);
    cluster.coordinator.restart();
    cluster.players[0].wait_until_ready();
    cluster.settle();
    assert_eq!([cluster.total("t:a"), cluster.total("t:new")], [[50; 2], [500; 2]]);
    assert_eq!(acquire(&cluster, json!({ "tracker": "t:new" })).status, 429);
}

#[test]
fn an_embedded_player_admits_through_an_outage_and_drains_after_it() {
    let mut cluster = Cluster::start("", 0);
    cluster.set("t", json!({ "threshold": 1000, "when_unavailable": "admit" }));
    block_on(async {
        let options = Options::new("app", &cluster.coordinator.url, cluster.path("app"));
        let player = Player::open(options.drain(Duration::from_secs(50))).await.unwrap();
        player.ready().await.unwrap();
        let tracker = player.tracker("t").unwrap();
        assert_eq!(tracker.standing().await.unwrap().map(|it| (it.limit, it.remaining)), Some((1000, 1000)));
        assert!(!tracker.acquire_detailed(1, None).await.unwrap().degraded);
        cluster.coordinator.kill();
        let answer = tracker.acquire_detailed(499, Some("x")).await.unwrap();
        assert_eq!(
            (answer.outcome, answer.degraded, answer.standing.unwrap().remaining),
            (Outcome::Admitted, true, 500)
        );
        let closing = tokio::spawn(player.close());
        tokio::task::yield_now().await;
        cluster.coordinator.restart();
        closing.await.unwrap().unwrap();
    });
    wait_until("the goodbye", || cluster.member("app")["state"] == "stopped");
    assert_eq!(cluster.plain_total("t"), [500; 2]);
}

#[test]
fn a_draining_player_hands_over_records_that_never_had_credit() {
    let mut cluster = Cluster::start("--threshold 100", 0);
    cluster.add_player(None, "--drain 50s");
    cluster.coordinator.kill();
    assert_eq!(cluster.players[0].record(json!({ "amount": 1000 })), 200);
    cluster.players[0].signal(Signal::TERM);
    cluster.coordinator.restart();
    assert_eq!(cluster.players[0].exit_code(), Some(0));
    assert_eq!(cluster.plain_total("default"), [1000; 2]);
}
