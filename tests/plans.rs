//! What a quota's owner can do: reset, top up, move between plans, set billing dates, and try a limit out.

use serde_json::json;

use crate::support::{Cluster, pick, wait_until};

#[test]
fn a_reset_opens_a_spent_tracker_at_once_and_only_once() {
    let mut cluster = Cluster::start("--threshold 10", 2);
    assert_eq!(cluster.players[0].acquire(json!({ "amount": 10 })), 200);
    assert_eq!(cluster.players[1].acquire(json!({})), 429);
    let reset =
        |cluster: &Cluster| cluster.coordinator.http.post("/v1/trackers/default/reset", json!({ "id": "a" })).ok();
    assert_eq!(pick(&reset(&cluster), &["at_least", "reached", "unreached"]), json!([0, false, []]));
    cluster.players.iter().for_each(|player| assert_eq!(player.acquire(json!({ "amount": 5 })), 200));
    let alarms = cluster.alarms(&["total", "epoch"]);
    assert!(alarms[1][0] == 10 && alarms[0][1] != alarms[1][1], "{alarms}");
    cluster.coordinator.restart();
    assert_eq!(reset(&cluster)["reached"], true);
    let rows = Vec::from_iter(cluster.usage("").iter().map(|row| pick(row, &["at_least", "final", "epoch"])));
    assert_eq!(rows, [json!([10, true, alarms[0][1]])]);
}

#[test]
fn a_top_up_is_added_once_and_ends_with_its_window() {
    let mut cluster = Cluster::start("", 1);
    cluster.set("api:*", json!({ "threshold": 10, "window": "3650d", "marks": ["80%"] }));
    for _ in 0..2 {
        cluster.command("tracker top-up api:a --amount 10 --id paid");
        cluster.coordinator.restart();
    }
    let top_up = |name: &str, amount| {
        cluster.coordinator.http.post(&format!("/v1/trackers/{name}/top-up"), json!({ "amount": amount, "id": "paid" }))
    };
    top_up("api:a", 11).assert_error(409, "amount 10");
    top_up("api:*", 1).assert_error(400, "template");
    cluster.set("api:*", json!({ "threshold": 20 }));
    assert_eq!(cluster.read("api:a", &["threshold", "topped_up"]), json!([20, 10]));
    assert_eq!(cluster.players[0].ask("acquire", json!({ "tracker": "api:a", "amount": 30 })).ok()["limit"], 30);
    assert_eq!(cluster.alarms(&["kind", "threshold"]), json!([["mark", 24], ["threshold", 30]]));

    cluster.set("brief", json!({ "threshold": 10, "window": "second" }));
    assert_eq!(top_up("brief", 5).status, 200);
    wait_until("the next window", || cluster.tracker("brief")["topped_up"] == 0);
    assert_eq!(top_up("brief", 5).ok()["topped_up"], 0);
    assert_eq!(cluster.players[0].acquire(json!({ "tracker": "brief", "amount": 11 })), 429);
}

#[test]
fn a_customer_follows_another_plan_with_its_usage() {
    let mut cluster = Cluster::start("", 1);
    cluster.set("free:*", json!({ "threshold": 10, "window": "3650d" }));
    cluster.set("pro:*", json!({ "threshold": 100, "window": "3650d" }));
    let acquire =
        |cluster: &Cluster, amount| cluster.players[0].acquire(json!({ "tracker": "free:a", "amount": amount }));
    assert_eq!([acquire(&cluster, 10), acquire(&cluster, 1)], [200, 429]);
    cluster.command("tracker set free:a --follows pro:*");
    assert_eq!([acquire(&cluster, 91), acquire(&cluster, 90)], [429, 200]);
    cluster.coordinator.restart();
    cluster.players[0].wait_until_ready();
    cluster.set("pro:*", json!({ "threshold": 200 }));
    cluster.delete("pro:*").assert_error(409, "\"free:a\" follows \"pro:*\"");
    cluster.delete("free:*").ok();
    wait_until("the raise", || acquire(&cluster, 100) == 200);
    assert_eq!(cluster.read("free:a", &["at_least", "follows"]), json!([200, "pro:*"]));

    assert_eq!(cluster.set("free:a", json!({ "threshold": 300 }))["follows"], json!(null));
    cluster.delete("pro:*").ok();
}

#[test]
fn an_anchored_month_ends_on_its_day_or_the_last_at_the_same_local_time() {
    let cluster = Cluster::start("", 0);
    let change =
        json!({ "threshold": 1, "window": "month", "timezone": "Europe/Paris", "anchor": "2024-01-31T09:30:00+01:00" });
    let end: jiff::Timestamp = cluster.set("t", change)["window_end"].as_str().unwrap().parse().unwrap();
    let end = end.in_tz("Europe/Paris").unwrap();
    assert_eq!((end.day(), end.hour(), end.minute()), (end.days_in_month(), 9, 30));
}

#[test]
fn shadow_mode_refuses_nothing_and_shows_what_it_would() {
    let mut cluster = Cluster::start("", 1);
    cluster.set("default", json!({ "threshold": 100, "mode": "shadow" }));
    let mut flags = Vec::new();
    for _ in 0..5 {
        flags.push(
            cluster.players[0].ask("acquire", json!({ "amount": 40, "timeout_ms": 0 })).ok()["would_refuse"] == true,
        );
        cluster.settle();
    }
    assert_eq!(flags, [false, false, true, true, true]);
    assert_eq!(cluster.read("default", &["at_least", "refused"]), json!([200, 3]));
    assert_eq!(cluster.alarms(&["kind", "total"]), json!([["threshold", 120]]));

    cluster.coordinator.kill();
    cluster.players[0].restart();
    cluster.players[0].ask("reserve", json!({ "amount": 500, "id": "a", "timeout_ms": 0 })).ok();
    cluster.players[0].http.post("/v1/settle", json!({ "amount": 50, "id": "a" })).ok();
    cluster.coordinator.restart();
    wait_until("the settle", || cluster.total("default") == [250, 250]);
    cluster.set("default", json!({ "mode": "enforce" }));
    assert_eq!(cluster.players[0].acquire(json!({})), 429);
}

#[test]
fn the_first_refusal_fires_one_alarm() {
    let cluster = Cluster::start("", 2);
    cluster.set("default", json!({ "threshold": 100, "marks": ["refusal", "99%"] }));
    for (number, status) in [200, 429, 429, 429].into_iter().enumerate() {
        assert_eq!(cluster.players[number % 2].acquire(json!({ "amount": 60, "id": number.to_string() })), status);
        cluster.settle();
    }
    assert_eq!(cluster.alarms(&["kind", "player", "event_id", "total"]), json!([["refusal", "p2", "1", 60]]));
    assert_eq!(cluster.read("default", &["refused"]), json!([3]));
}
