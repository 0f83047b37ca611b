//! What a player says of how much is left.

use serde_json::json;

use crate::support::{Cluster, Http};

#[test]
fn remaining_keeps_its_bound_and_never_rises_at_one_player() {
    let cluster = Cluster::start("--threshold 3000", 3);
    let (mut left, mut last) = (3000, [3000; 3]);
    // The third player is seldom used, so its credit lasts while the others count.
    for index in (0..).map(|turn| if turn % 97 == 0 { 2 } else { turn % 2 }) {
        cluster.settle();
        let holders = cluster.tracker("default")["players"].as_array().unwrap().clone();
        let others = holders.iter().filter(|it| it["name"] != format!("p{}", index + 1));
        let credit: u64 = others.map(|it| it["credit"].as_u64().unwrap()).sum();
        let reply = cluster.players[index].http.post("/v1/acquire", json!({ "amount": 10, "timeout_ms": 50_000 }));
        left -= if reply.status == 200 { 10 } else { 0 };
        let remaining = reply.json()["remaining"].as_u64().unwrap();
        assert!((left..=last[index].min(left + 300 + credit)).contains(&remaining), "{remaining}, of {left}");
        last[index] = remaining;
        if reply.status != 200 {
            assert_eq!((reply.status, left, remaining), (429, 0, 0));
            break;
        }
    }
}

#[test]
fn answers_carry_the_rate_limit_headers() {
    let cluster = Cluster::start("--threshold 10", 1);
    cluster.set("caf*", json!({ "threshold": 100, "window": "3660d" }));
    // A connection that has had another kind of request is served by hyper.
    for (http, left) in [(cluster.players[0].http.clone(), 70), (Http::new(&cluster.players[0].url), 40)] {
        let reply = http.post("/v1/acquire", json!({ "tracker": "café", "amount": 30 }));
        assert_eq!((&reply.ok()["limit"], &reply.ok()["remaining"]), (&json!(100), &json!(left)));
        assert_eq!(reply.headers["ratelimit-policy"], "\"caf%C3%A9\";q=100;w=316224000");
        assert!(reply.headers["ratelimit"].to_str().unwrap().starts_with(&format!("\"caf%C3%A9\";r={left};t=")));
    }
    let reply = cluster.players[0].http.post("/v1/acquire", json!({ "amount": 11 }));
    assert_eq!((reply.status, reply.headers["ratelimit"].to_str().unwrap()), (429, "\"default\";r=10"));
}

#[test]
fn a_player_says_where_a_tracker_stands_and_takes_no_credit() {
    let mut cluster = Cluster::start("", 2);
    cluster.set("t:*", json!({ "threshold": 100 }));
    let read = |cluster: &Cluster, name: &str| cluster.players[1].http.get(&format!("/v1/trackers/{name}"));
    let standing = |left| json!({ "limit": 100, "remaining": left, "exhausted": left == 0, "window_end": null });
    assert_eq!(read(&cluster, "t:a").ok(), standing(100));
    assert_eq!(cluster.coordinator.http.get("/v1/trackers/t:a").status, 404);
    assert_eq!(cluster.players[0].acquire(json!({ "tracker": "t:a", "amount": 100 })), 200);
    cluster.settle();
    assert_eq!(read(&cluster, "t:a").ok(), standing(0));
    assert_eq!(cluster.tracker("t:a")["players"].as_array().unwrap().len(), 1);

    read(&cluster, "other").assert_error(404, "no tracker");
    read(&cluster, "t:*").assert_error(400, "template");
    assert_eq!(cluster.players[1].acquire(json!({ "tracker": "t:b" })), 200);
    cluster.coordinator.kill();
    assert_eq!(read(&cluster, "t:b").ok(), standing(99));
    read(&cluster, "t:c").assert_error(503, "does not know");
}
