//! `kill -9`, restarts, and retries.

use serde_json::json;
use tempfile::TempDir;

use crate::support::{Cluster, Daemon, wait_until};

/// Applies `fault` to the coordinator and then to each player, each time while clients are being admitted.
fn under_load(strategy: &str, fault: fn(&mut Daemon)) {
    const THRESHOLD: u64 = 12_000;
    // The threshold starts out of reach, so that a slow machine cannot spend it before the last fault.
    let mut cluster = Cluster::start(&format!("--strategy {strategy} --threshold 1e9"), 3);
    cluster.set("default", json!({ "max_credit": 150 }));
    let clients = cluster.spend(0..3, 2, 300);
    let progress = |cluster: &Cluster| cluster.tracker("default")["at_least"].as_u64().unwrap();
    for victim in [0, 1, 2, 3, 0] {
        let before = progress(&cluster);
        wait_until("more events", || progress(&cluster) > before + 100);
        fault(if victim == 0 { &mut cluster.coordinator } else { &mut cluster.players[victim - 1] });
        cluster.players.iter().for_each(Daemon::wait_until_ready);
    }
    let threshold = THRESHOLD.max(progress(&cluster) + 5000);
    cluster.set("default", json!({ "threshold": threshold, "max_credit": null }));

    // And once more near the end, where each event takes a message.
    wait_until("the end to near", || progress(&cluster) > threshold - 400);
    fault(&mut cluster.players[0]);
    fault(&mut cluster.coordinator);
    assert_eq!(clients.join().unwrap(), threshold);
    cluster.players.iter().for_each(Daemon::wait_until_ready);
    assert_eq!(cluster.total("default"), [threshold; 2]);
    assert_eq!(cluster.alarms(&["total", "exact"]), json!([[threshold, true]]));
}

#[test]
fn killing_each_process_under_load_admits_exactly_n() {
    for strategy in ["adaptive", "dynamic-learned"] {
        under_load(strategy, Daemon::restart);
    }
}

#[test]
fn a_rolling_restart_under_load_admits_exactly_n() {
    under_load("adaptive", |daemon| {
        daemon.stop();
        daemon.restart();
    });
}

#[test]
fn trackers_alarms_message_totals_and_the_ledger_survive_the_coordinator() {
    let folder = TempDir::new().unwrap();
    let ledger = folder.path().join("ledger.jsonl");
    let mut cluster = Cluster::start_in(folder, &format!("--threshold 5 --ledger {}", ledger.display()), 1, None);
    cluster.set("default", json!({ "threshold": 10, "marks": [4] }));
    cluster.players[0].repeat(json!({}), 10);
    let (alarms, before) = (cluster.alarms(&["seq", "total", "time"]), cluster.tracker("default"));
    cluster.players[0].kill();
    cluster.coordinator.kill();
    let entries = std::fs::read_to_string(&ledger).unwrap() + "{\"torn";
    std::fs::write(&ledger, &entries).unwrap();

    cluster.coordinator.restart();
    let after = cluster.tracker("default");
    for field in ["threshold", "at_least", "reached", "messages", "by_round"] {
        assert_eq!(after[field], before[field]);
    }
    cluster.players[0].restart();
    assert_eq!(cluster.players[0].acquire(json!({})), 429);
    assert_eq!(cluster.alarms(&["seq", "total", "time"]), alarms);
    assert!(std::fs::read_to_string(&ledger).unwrap().starts_with(&format!("{entries}\n{{")));
}

#[test]
fn while_the_coordinator_is_down_players_go_on_within_their_credit() {
    let mut cluster = Cluster::start("--threshold 1000", 1);
    assert_eq!(cluster.players[0].acquire(json!({})), 200);
    let credit = cluster.tracker("default")["at_most"].as_u64().unwrap() - 1;
    cluster.coordinator.kill();

    let player = &mut cluster.players[0];
    assert_eq!(player.acquire(json!({ "amount": credit + 1, "timeout_ms": 50 })), 503);
    assert_eq!(player.acquire(json!({ "amount": credit })), 200);
    player.http.post("/v1/acquire", json!({ "id": "late", "timeout_ms": 50 })).assert_error(503, "nothing was counted");
    for number in credit + 2..=1100 {
        assert_eq!(player.record(json!({ "id": number.to_string() })), 200);
    }
    player.restart();
    assert_eq!(player.repeat(json!({ "record": true }), 20_000), 20_000);

    cluster.coordinator.restart();
    cluster.players[0].wait_until_ready();
    assert_eq!(cluster.total("default"), [21_100; 2]);
    assert_eq!(cluster.alarms(&["total", "event_id", "exact"]), json!([[1000, "1000", true]]));
}

#[test]
fn a_retry_is_counted_once_even_at_the_same_time_or_after_a_restart() {
    for flags in ["", "--fsync"] {
        let mut cluster = Cluster::start("--threshold 10", 0);
        let player = cluster.add_player(None, flags);
        let retry = || player.acquire(json!({ "amount": 6, "id": "x" }));
        let statuses = std::thread::scope(|scope| [(); 8].map(|()| scope.spawn(retry)).map(|it| it.join().unwrap()));
        assert_eq!(statuses, [200; 8]);
        assert_eq!([player.record(json!({ "amount": 3, "id": "x" })), player.record(json!({}))], [200; 2]);

        let player = &mut cluster.players[0];
        player.restart();
        assert_eq!(player.acquire(json!({ "id": "y" })), 429);
        assert_eq!(player.acquire(json!({ "amount": 6, "id": "x" })), 200);
        assert_eq!(player.record(json!({ "amount": 3, "id": "x" })), 200);
        player.http.post("/v1/acquire", json!({ "amount": 5, "id": "x" })).assert_error(409, "the amount 6");
        assert_eq!(cluster.total("default"), [10; 2]);
    }
}
