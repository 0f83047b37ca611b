//! Pods that come and go, and the credit that they leave behind.

use std::time::Duration;

use rustix::process::Signal;
use serde_json::json;
use tallyline_player::{Options, Outcome, Player};

use crate::support::{Cluster, Daemon, block_on, wait_until};

/// An embedded player that acquires 1, `events` times, and is then lost.
async fn lose_a_pod(cluster: &Cluster, name: &str, events: usize) {
    let options = Options::new(name, &cluster.coordinator.url, cluster.path(name)).timeout(Duration::from_secs(50));
    let pod = Player::open(options).await.unwrap();
    let tracker = pod.tracker("default").unwrap();
    for _ in 0..events {
        assert_eq!(tracker.acquire(1).await.unwrap(), Outcome::Admitted);
    }
}

fn player_names(cluster: &Cluster) -> Vec<String> {
    let players = cluster.coordinator.http.get("/v1/cluster").ok()["players"].as_array().unwrap().clone();
    players.iter().map(|player| player["name"].as_str().unwrap().to_owned()).collect()
}

#[test]
fn lost_pods_strand_little_and_the_rest_can_be_used() {
    let cluster = Cluster::start("--threshold 1e6", 1);
    block_on(lose_a_pod(&cluster, "first", 1));
    assert!(cluster.plain_total("default")[1] <= 1 + 32);
    block_on(async {
        for number in 0..200 {
            lose_a_pod(&cluster, &format!("pod-{number}"), 10).await;
        }
    });
    let taken = cluster.plain_total("default")[1];
    assert!(taken < 2001 + 10_000, "{taken}");
    assert_eq!(cluster.players[0].acquire(json!({ "amount": 1_000_000 - taken })), 200);
}

#[test]
fn one_large_acquire_leaves_little_with_its_player() {
    let cluster = Cluster::start("--threshold 1e6", 1);
    assert_eq!(cluster.players[0].acquire(json!({ "amount": 5000 })), 200);
    cluster.settle();
    assert!(cluster.plain_total("default")[1] <= 5000 + 10_000);
}

#[test]
fn a_pod_that_stays_away_is_retired_and_its_return_makes_the_total_exact() {
    let mut cluster = Cluster::start("--threshold 10000 --retire-after 3s --patience-ms 1200", 2);
    assert_eq!(cluster.players[0].repeat(json!({}), 3), 3);
    cluster.players[0].kill();
    assert_eq!(cluster.players[1].acquire(json!({ "amount": 9997, "timeout_ms": 0 })), 503);
    assert_eq!(cluster.players[1].acquire(json!({ "amount": 9997 })), 429);
    assert_eq!(cluster.member("p1")["state"], "retired");
    assert!(cluster.coordinator.log().contains("retired a player that stayed away"));

    cluster.players[0].restart();
    cluster.players[0].wait_until_ready();
    assert_eq!(cluster.total("default"), [3, 3]);
    assert_eq!(cluster.players[1].acquire(json!({ "amount": 9997 })), 200);
}

#[test]
fn a_name_is_forgotten_once_no_count_needs_it_and_may_join_afresh() {
    let mut cluster = Cluster::start("--threshold 100 --retire-after 200ms --patience-ms 1200", 2);
    cluster.set("brief", json!({ "threshold": 100, "window": "300ms" }));
    assert_eq!(cluster.players[0].repeat(json!({}), 3), 3);
    cluster.players[0].stop();
    cluster.set("*", json!({ "threshold": 100, "window": "300ms" }));
    assert_eq!(cluster.players[1].acquire(json!({ "tracker": "other" })), 200);
    assert_eq!(cluster.players[1].acquire(json!({ "tracker": "brief" })), 200);
    cluster.players[1].kill();
    wait_until("both to be forgotten", || player_names(&cluster).is_empty());

    cluster.coordinator.restart();
    assert_eq!(player_names(&cluster), [""; 0]);
    cluster.players.iter_mut().for_each(Daemon::restart);
    cluster.players.iter().for_each(Daemon::wait_until_ready);
    assert_eq!(cluster.total("default"), [3, 3]);
    assert_eq!(cluster.players[0].repeat(json!({}), 100), 97);
}

#[test]
fn a_stopping_player_waits_for_its_coordinator_or_says_what_it_holds() {
    let mut cluster = Cluster::start("--threshold 1e6", 0);
    cluster.add_player(None, "--drain 50s");
    cluster.add_player(None, "--drain 200ms");
    cluster.players.iter().for_each(|player| assert_eq!(player.acquire(json!({})), 200));
    let held = cluster.member("p2")["credit"].as_u64().unwrap();
    cluster.coordinator.kill();
    cluster.players[0].signal(Signal::TERM);
    cluster.players[1].stop();
    assert!(cluster.players[1].log().contains(&format!("credit={held}")), "{}", cluster.players[1].log());

    cluster.coordinator.restart();
    assert_eq!(cluster.players[0].exit_code(), Some(0));
    assert_eq!(cluster.member("p1")["state"], "stopped");
    assert_eq!(cluster.plain_total("default"), [1, 1 + held]);
    cluster.players[1].restart();
    wait_until("the credit to come back", || cluster.plain_total("default") == [2, 2]);
}

#[test]
fn a_quiet_total_becomes_exact_for_one_message_a_holder() {
    let mut cluster = Cluster::start("--threshold 1e6", 0);
    cluster.add_player(None, "--idle-credit 1s");
    block_on(async {
        let options = Options::new("app", &cluster.coordinator.url, cluster.path("app"));
        let player = Player::open(options.idle_credit(Some(Duration::from_secs(1)))).await.unwrap();
        player.ready().await.unwrap();
        let tracker = player.tracker("default").unwrap();
        for _ in 0..3 {
            assert_eq!(tracker.acquire(1).await.unwrap(), Outcome::Admitted);
        }
        assert_eq!(cluster.players[0].acquire(json!({ "amount": 4 })), 200);
        while cluster.plain_total("default") != [7, 7] {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        assert_eq!(cluster.tracker("default")["by_kind"]["return"], 2);
    });
}

#[test]
fn status_gives_one_number_under_load_and_names_a_player_that_leaves_a_range() {
    let mut cluster = Cluster::start("--threshold 1e9 --patience-ms 20000", 3);
    cluster.set("t:*", json!({ "threshold": 1_000_000 }));
    assert_eq!(cluster.players[2].repeat(json!({ "tracker": "t:a" }), 3000), 3000);
    let clients = cluster.spend(0..2, 1, 1000);
    wait_until("traffic", || cluster.total("default")[0] > 100);
    for _ in 0..10 {
        let list = cluster.coordinator.http.get("/v1/trackers?exact=true").ok();
        assert!(list["trackers"].as_array().unwrap().iter().all(|it| it["at_least"] == it["at_most"]), "{list}");
    }
    let status = cluster.command("status");
    assert!(status.contains(" 3,000 ") && !status.contains(" to "), "{status}");
    assert!(cluster.command("status --quick").contains(" to "));

    cluster.set("default", json!({ "threshold": 0 }));
    clients.join().unwrap();
    cluster.players[2].kill();
    let status = cluster.command("status --search t:a");
    assert!(status.contains("3,000 to ") && status.contains("no answer from p3"), "{status}");
    cluster.command("retire p3");
    let status = cluster.command("status --search t:a");
    assert!(status.contains("at least 3,000 ") && status.contains("written off"), "{status}");
}

#[test]
fn a_player_takes_the_name_of_its_host() {
    let cluster = Cluster::start("", 0);
    let player = Daemon::start(&cluster.path("p"), &format!("player --coordinator {}", cluster.coordinator.url));
    player.wait_until_ready();
    assert_eq!(player_names(&cluster), [rustix::system::uname().nodename().to_str().unwrap()]);
}
