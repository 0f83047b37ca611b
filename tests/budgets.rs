//! Templates, windows, marks and live changes, and the cases in which other limiters go wrong.

use serde_json::{Value, json};
use tallyline_wire::client::send_batch;
use tallyline_wire::proto::player_client::PlayerClient;
use tallyline_wire::proto::{BatchRequest, Event, Outcome};

use crate::support::{Cluster, block_on, pick, wait_for, wait_until};

fn amounts(cluster: &Cluster, amounts: &[u64]) -> Vec<u16> {
    let players = cluster.players.iter().cycle();
    players.zip(amounts).map(|(player, amount)| player.acquire(json!({ "amount": amount }))).collect()
}

fn burst(cluster: &Cluster, tracker: &str, each: usize) -> usize {
    std::thread::scope(|scope| {
        let clients =
            cluster.players.iter().map(|player| scope.spawn(|| player.repeat(json!({ "tracker": tracker }), each)));
        clients.collect::<Vec<_>>().into_iter().map(|client| client.join().unwrap()).sum()
    })
}

#[test]
fn twenty_of_forty_are_admitted_and_a_newcomer_gets_none() {
    let mut cluster = Cluster::start("--threshold 20", 3);
    assert_eq!(amounts(&cluster, &[1; 40]), [[200; 20], [429; 20]].concat());
    assert_eq!(cluster.add_player(None, "").repeat(json!({}), 10), 0);
}

#[test]
fn an_amount_is_admitted_exactly_when_it_fits() {
    for strategy in ["adaptive", "cmy"] {
        let cluster = Cluster::start(&format!("--threshold 100 --strategy {strategy}"), 4);
        assert_eq!(amounts(&cluster, &[60, 50, 40, 1]), [200, 429, 200, 429]);
    }
}

#[test]
fn amounts_past_32_bits_are_exact() {
    let cluster = Cluster::start("--threshold 30_000_000_000", 3);
    assert_eq!(amounts(&cluster, &[5_000_000_000; 8]), [200, 200, 200, 200, 200, 200, 429, 429]);
}

#[test]
fn a_threshold_of_0_admits_only_an_amount_of_0() {
    assert_eq!(amounts(&Cluster::start("--threshold 0", 2), &[1, 0, 0, 1]), [429, 200, 200, 429]);
}

#[test]
fn records_pass_the_threshold_and_each_alarm_has_its_own_total() {
    let cluster = Cluster::start("", 3);
    cluster.set("t", json!({ "threshold": 1000, "marks": ["80%"] }));
    for player in &cluster.players {
        assert_eq!(player.repeat(json!({ "tracker": "t", "record": true }), 400), 400);
    }
    let expected = json!([["mark", 800, 800, true], ["threshold", 1000, 1000, true]]);
    assert_eq!(cluster.alarms(&["kind", "threshold", "total", "exact"]), expected);
    assert_eq!(cluster.total("t"), [1200; 2]);
}

#[test]
fn a_million_acquires_on_a_spent_tracker_send_nothing() {
    let cluster = Cluster::start("--threshold 5", 2);
    assert_eq!(amounts(&cluster, &[5, 1, 1]), [200, 429, 429]);
    cluster.settle();
    let before = cluster.tracker("default")["messages"].clone();
    for player in &cluster.players {
        block_on(async {
            let mut player = PlayerClient::new(player.dialer().dial());
            for _ in 0..500 {
                let batch = BatchRequest { events: vec![Event::default(); 1000], ..Default::default() };
                assert!(
                    send_batch(&mut player, batch).await.unwrap().iter().all(|it| it.outcome() == Outcome::Exhausted)
                );
            }
        });
    }
    cluster.settle();
    assert_eq!(cluster.tracker("default")["messages"], before);
}

#[test]
fn an_amount_that_jumps_several_marks_fires_them_all() {
    let cluster = Cluster::start("", 2);
    cluster.set("default", json!({ "threshold": 100, "marks": [10, "20%", "90%"] }));
    assert_eq!(amounts(&cluster, &[4, 5]), [200; 2]);
    assert_eq!(cluster.players[0].acquire(json!({ "amount": 30, "id": "jump" })), 200);
    assert_eq!(cluster.alarms(&["threshold", "total", "event_id"]), json!([[10, 39, "jump"], [20, 39, "jump"]]));
}

#[test]
fn a_template_holds_from_the_first_event_of_a_burst() {
    let cluster = Cluster::start("--max-trackers 4", 3);
    cluster.set("api:*", json!({ "threshold": 50 }));
    cluster.set("api:vip:*", json!({ "threshold": 70 }));
    assert_eq!(cluster.coordinator.http.get("/v1/trackers/api:a").status, 404);
    assert_eq!(["api:a", "api:b", "api:vip:c"].map(|tracker| burst(&cluster, tracker, 40)), [50, 50, 70]);

    // One customer is upgraded, and then everyone else.
    assert_eq!(cluster.set("api:a", json!({ "threshold": 90 }))["at_least"], 50);
    cluster.set("api:*", json!({ "threshold": 60 }));
    assert_eq!(["api:a", "api:b", "api:vip:c", "api:d"].map(|tracker| burst(&cluster, tracker, 40)), [40, 10, 0, 60]);

    let acquire = |tracker| cluster.players[0].http.post("/v1/acquire", json!({ "tracker": tracker }));
    acquire("api:e").assert_error(503, "--max-trackers");
    acquire("api:*").assert_error(400, "is a template");
    cluster.coordinator.http.send("DELETE", "/v1/trackers/api:*", "").ok();
    acquire("api:b").assert_error(404, "no tracker");
    assert_eq!(acquire("api:a").status, 429);
}

#[test]
fn each_window_has_its_own_count_and_an_idle_tracker_costs_nothing() {
    let cluster = Cluster::start("", 2);
    cluster.set("w:*", json!({ "threshold": 4, "window": "2s" }));
    let mut admitted = std::collections::BTreeMap::<String, u64>::new();
    let mut players = cluster.players.iter().cycle();
    let refusal = wait_for("three windows to fill", || {
        let reply = players.next().unwrap().http.post("/v1/acquire", json!({ "tracker": "w:a", "timeout_ms": 50_000 }));
        let count = admitted.entry(reply.json()["window_end"].as_str().unwrap_or("expired").to_owned()).or_default();
        *count += u64::from(reply.status == 200);
        (reply.status == 429 && admitted.values().filter(|&&count| count == 4).count() >= 3).then_some(reply)
    });
    assert!(admitted.values().all(|&count| count <= 4), "{admitted:?}");
    assert!(["1", "2"].contains(&refusal.headers["retry-after"].to_str().unwrap()));
    let alarms = cluster.alarms(&["window"]);
    let windows: Vec<_> = alarms.as_array().unwrap().iter().map(|alarm| alarm[0].as_u64().unwrap()).collect();
    assert!(windows.len() >= 3 && windows.is_sorted_by(|a, b| a < b), "{alarms}");

    let sent = || {
        ["ask", "collect", "close"]
            .map(|kind| cluster.coordinator.metric(&format!("tallyline_messages_total{{kind=\"{kind}\"}}")))
    };
    let before = sent();
    let past = wait_for("the next window", || Some(cluster.tracker("w:a")).filter(|tracker| tracker["at_most"] == 0));
    assert_eq!(
        json!([past["previous"]["at_least"], past["previous"]["reached"], past["reached"]]),
        json!([4, true, false])
    );
    wait_until("the idle tracker to be dropped", || cluster.coordinator.http.get("/v1/trackers/w:a").status == 404);
    wait_until("the players to drop it", || {
        cluster.players.iter().all(|it| it.metric("tallyline_player_trackers") == 0.0)
    });
    assert_eq!(sent(), before);
}

#[test]
fn max_credit_bounds_what_a_player_holds_unreported() {
    let cluster = Cluster::start("", 2);
    cluster.set("t", json!({ "threshold": 1_000_000, "max_credit": 10 }));
    assert_eq!(burst(&cluster, "t", 200), 400);
    cluster.settle();
    let tracker = cluster.tracker("t");
    assert!(tracker["at_least"].as_u64() >= Some(380) && tracker["at_most"].as_u64() <= Some(420), "{tracker}");
}

#[test]
fn a_threshold_can_be_raised_lowered_and_started_afresh() {
    let cluster = Cluster::start("--threshold 100", 2);
    let change = |threshold: u64| cluster.set("default", json!({ "threshold": threshold }));
    assert_eq!(burst(&cluster, "default", 80), 100);
    assert_eq!(change(1000)["reached"], false);
    assert_eq!(burst(&cluster, "default", 50), 100);
    assert_eq!(change(250)["at_most"], 200);
    assert_eq!(burst(&cluster, "default", 50), 50);
    change(1000);
    assert_eq!(burst(&cluster, "default", 25), 50);
    assert_eq!(change(280)["reached"], true);
    assert_eq!(burst(&cluster, "default", 5), 0);
    let by_change = |alarm: &Value| json!([alarm[0], alarm[1], alarm[2].is_null()]);
    let alarms: Value =
        cluster.alarms(&["threshold", "total", "player"]).as_array().unwrap().iter().map(by_change).collect();
    assert_eq!(alarms, json!([[100, 100, false], [250, 250, false], [280, 300, true]]));

    change(10_000);
    assert_eq!(cluster.players[0].acquire(json!({ "id": "x" })), 200);
    cluster.coordinator.http.send("DELETE", "/v1/trackers/default", "").ok();
    assert_eq!(cluster.players[0].acquire(json!({})), 404);
    change(7);
    assert_eq!(cluster.players[0].acquire(json!({ "id": "x", "amount": 2 })), 200);
    assert_eq!(burst(&cluster, "default", 10), 5);

    assert_eq!(cluster.set("default", json!({ "window": "3650d" }))["at_most"], 0);
    assert_eq!(burst(&cluster, "default", 10), 7);
}

#[test]
fn a_count_goes_on_under_the_same_boundaries_or_with_keep_usage() {
    let cluster = Cluster::start("", 1);
    cluster.set("t", json!({ "threshold": 100, "window": "year", "timezone": "UTC" }));
    cluster.command("tracker top-up t --amount 50 --id a");
    assert_eq!(cluster.players[0].acquire(json!({ "tracker": "t", "amount": 120 })), 200);
    let change = |change| pick(&cluster.set("t", change), &["new_count", "at_least", "topped_up"]);
    assert_eq!(change(json!({ "timezone": "Etc/UTC" })), json!([false, 120, 50]));
    assert_eq!(change(json!({ "timezone": "Asia/Tokyo", "keep_usage": true })), json!([false, 120, 50]));
    assert!(cluster.tracker("t")["window_end"].as_str().unwrap().ends_with("-12-31T15:00:00Z"));
    assert!(!cluster.command("tracker set t --window 3000d --keep-usage").contains("new count"));
    assert_eq!(cluster.players[0].acquire(json!({ "tracker": "t", "amount": 31 })), 429);
    assert_eq!(change(json!({ "window": "month" })), json!([true, 0, 0]));
    assert_eq!(cluster.tracker("t")["new_count"], false);
}
