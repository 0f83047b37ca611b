//! Players that are frozen, cut off, or gone for good.

use std::time::Duration;

use rustix::process::Signal;
use serde_json::json;
use tallyline_protocol::strategies::StrategyName;

use crate::support::{Cluster, run, wait_until};

/// A cluster in which p1 has counted 1, and the most that it may have counted.
fn with_a_holder(strategy: &str, threshold: u64) -> (Cluster, u64) {
    let flags = format!("--strategy {strategy} --threshold {threshold} --patience-ms 1500 --shares p1=1,p2=1");
    let cluster = Cluster::start_apart(&flags, 2, Duration::ZERO);
    assert_eq!(cluster.players[0].acquire(json!({})), 200);
    cluster.settle();
    let tracker = cluster.tracker("default");
    let holder = tracker["players"].as_array().unwrap().iter().find(|player| player["name"] == "p1").unwrap();
    let most = holder["reported"].as_u64().unwrap() + holder["credit"].as_u64().unwrap();
    (cluster, most)
}

#[test]
fn the_others_use_all_but_a_frozen_players_credit_under_every_strategy() {
    // The straightforward strategy gives out no credit that could be frozen.
    for strategy in StrategyName::ALL.iter().filter(|&&strategy| strategy != StrategyName::Straightforward) {
        let (mut cluster, held) = with_a_holder(strategy.as_str(), 1000);
        cluster.players[0].signal(Signal::STOP);
        let rest = (1000 - held) as usize;
        assert_eq!(cluster.players[1].repeat(json!({}), rest), rest, "{strategy}");
        assert_eq!(cluster.players[1].acquire(json!({ "timeout_ms": 100 })), 503, "{strategy}");
        wait_until("the coordinator to notice", || cluster.member("p1")["state"] == "unreachable");
        assert_eq!(cluster.member("p1")["credit"], held);

        cluster.players[0].signal(Signal::CONT);
        assert_eq!(cluster.players[1].repeat(json!({}), 1000) as u64, held - 1, "{strategy}");
        wait_until("the alarm", || cluster.tracker("default")["reached"] == true);
    }
}

#[test]
fn a_player_that_is_cut_off_counts_within_its_credit_and_names_its_event_when_it_is_back() {
    let (cluster, held) = with_a_holder("adaptive", 1000);
    cluster.links[0].cut(true);
    assert_eq!(cluster.players[1].acquire(json!({ "amount": 1000 - held })), 200);
    assert_eq!(cluster.players[0].acquire(json!({ "amount": held - 1, "id": "last" })), 200);
    assert_eq!(cluster.players[0].acquire(json!({ "timeout_ms": 50 })), 503);
    assert_eq!(cluster.tracker("default?exact=true")["unreached"], json!(["p1"]));
    assert_eq!(cluster.tracker("default")["reached"], false);

    cluster.links[0].cut(false);
    wait_until("the alarm", || cluster.tracker("default")["reached"] == true);
    assert_eq!(cluster.alarms(&["player", "event_id", "total", "exact"]), json!([["p1", "last", 1000, true]]));
}

#[test]
fn retiring_a_lost_player_counts_its_credit_as_spent() {
    let (mut cluster, held) = with_a_holder("adaptive", 1000);
    let retire =
        |cluster: &Cluster, name| run(&format!("retire {name} --json --coordinator {}", cluster.coordinator.url));
    retire(&cluster, "p1").assert_failed(1, "the player is connected");
    retire(&cluster, "p9").assert_failed(1, "no such player");
    cluster.players[0].kill();
    wait_until("the coordinator to notice", || cluster.member("p1")["state"] == "unreachable");
    let status = run(&format!("status --coordinator {}", cluster.coordinator.url)).stdout;
    assert!(
        status.lines().any(|line| line.split_whitespace().eq(["p1", "unreachable", &held.to_string()])),
        "{status}"
    );

    assert_eq!(retire(&cluster, "p1").json(), json!({ "written_off": held }));
    assert_eq!(cluster.players[1].repeat(json!({}), 1000) as u64, 1000 - held);
    assert_eq!(cluster.alarms(&["total", "exact"]), json!([[1000, false]]));
    assert_eq!(cluster.total("default"), [1000 - held, 1000]);

    // It was not lost after all. Its unused credit can be used, and the alarm does not fire again.
    cluster.players[0].restart();
    cluster.players[0].wait_until_ready();
    assert_eq!(cluster.total("default"), [1001 - held; 2]);
    assert_eq!(cluster.players[1].repeat(json!({}), 1000) as u64, held - 1);
    assert_eq!(cluster.alarms(&["total", "exact"]), json!([[1000, false]]));
}

#[test]
fn unreachable_credit_makes_a_mark_late_and_blocks_nothing() {
    let mut cluster = Cluster::start("--patience-ms 1500", 2);
    cluster.set("t", json!({ "threshold": 1000, "marks": [500] }));
    cluster.players[0].acquire(json!({ "tracker": "t" }));
    cluster.players[0].kill();
    assert_eq!(cluster.players[1].repeat(json!({ "tracker": "t" }), 600), 600);
    assert_eq!(cluster.alarms(&["kind", "total", "exact"]), json!([["mark", 500, false]]));
    assert_eq!(cluster.set("t", json!({ "threshold": 900 }))["unreached"], json!(["p1"]));
}
