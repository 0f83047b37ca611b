//! Events on several trackers at once.

use std::sync::atomic::{AtomicU64, Ordering};

use serde_json::json;
use tallyline_player::{Options, Player};

use crate::support::{Cluster, DEADLINE, Http, Reply, block_on, pick, run, wait_for, wait_until};

#[test]
fn a_spent_tracker_refuses_and_the_others_are_untouched() {
    let cluster = Cluster::start("", 1);
    cluster.set("team", json!({ "threshold": 1000 }));
    cluster.set("user", json!({ "threshold": 10, "window": "3650d" }));
    let event = json!({ "all": [{ "tracker": "team", "amount": 5 }, { "tracker": "user", "amount": 8 }] });
    let admitted = cluster.players[0].ask("acquire", event.clone());
    assert_eq!(pick(&admitted.ok(), &["limit", "remaining"]), json!([10, 2]));
    let refused = cluster.players[0].ask("acquire", event);
    assert_eq!((refused.status, pick(&refused.json(), &["reason", "refused_by"])), (429, json!(["spent", "user"])));
    assert!(refused.headers["ratelimit"].to_str().unwrap().starts_with("\"user\";r=2;t="));
    assert!(refused.headers.contains_key("retry-after"));
    assert_eq!([cluster.total("team"), cluster.total("user")], [[5, 5], [8, 8]]);
}

/// Acquires until it is refused, and retries by id whatever has no clear answer.
fn spend(player: &Http, caller: usize, admitted: &AtomicU64) {
    let mut all =
        [("a", 1), ("b", 2), ("c", 3)].map(|(tracker, amount)| json!({ "tracker": tracker, "amount": amount }));
    all.rotate_left(caller % 3);
    if caller % 2 == 1 {
        all.reverse();
    }
    for number in 0..10_000 {
        let event = json!({ "all": all, "id": format!("{caller}-{number}") });
        let reply = wait_for("an answer", || {
            Some(player.post("/v1/acquire", event.clone())).filter(|it| matches!(it.status, 200 | 429))
        });
        if reply.status == 429 {
            return assert_eq!(pick(&reply.json(), &["reason", "refused_by"]), json!(["spent", "b"]));
        }
        admitted.fetch_add(1, Ordering::Relaxed);
    }
}

#[test]
fn opposite_orders_and_kills_admit_exactly_what_fits() {
    let mut cluster = Cluster::start("", 3);
    for (name, threshold) in [("a", 1600), ("b", 3001), ("c", 4600)] {
        cluster.set(name, json!({ "threshold": threshold }));
    }
    let (admitted, players) = (&AtomicU64::new(0), Vec::from_iter(cluster.players.iter().map(|it| it.http.clone())));
    std::thread::scope(|scope| {
        for (caller, player) in players.iter().cycle().take(12).enumerate() {
            scope.spawn(move || spend(player, caller, admitted));
        }
        for victim in 0..4 {
            wait_until("progress", || admitted.load(Ordering::Relaxed) > 300 * (victim as u64 + 1));
            cluster.players.get_mut(victim).unwrap_or(&mut cluster.coordinator).restart();
        }
    });
    assert_eq!(admitted.load(Ordering::Relaxed), 1500);
    wait_until("exact totals", || ["a", "b", "c"].map(|name| cluster.total(name)) == [[1500; 2], [3000; 2], [4500; 2]]);
}

#[test]
fn an_amount_above_the_limit_is_too_large_on_every_route_and_has_no_retry_after() {
    let cluster = Cluster::start("", 1);
    let player = &cluster.players[0];
    for (name, threshold, window) in [("small", 10, "365d"), ("spent", 10, "none"), ("closed", 0, "3650d")] {
        cluster.set(name, json!({ "threshold": threshold, "window": window }));
    }
    let refusal = |reply: Reply| {
        assert_eq!((reply.status, &reply.json()["reason"]), (429, &json!("spent")));
        (reply.json().get("too_large").cloned(), reply.headers.contains_key("retry-after"))
    };
    let (too_large, usual) = ((Some(json!(true)), false), (None, true));
    let event = json!({ "tracker": "small", "amount": 11, "id": "a" });
    for route in ["acquire", "reserve"] {
        assert_eq!(refusal(player.ask(route, event.clone())), too_large);
    }
    let gateway = player.http.with("tallyline-tracker", "small").with("tallyline-amount", "11");
    assert_eq!(refusal(gateway.get("/v1/forward-auth")), too_large);
    assert_eq!(player.http.post("/v1/batch", json!({ "events": [event] })).ok()["answers"][0]["too_large"], true);
    let line = format!("acquire --tracker small --amount 11 --player {}", player.url);
    assert_eq!(run(&line).stdout, "exhausted, since the amount is above the limit of 10\n");
    assert_eq!(run(&format!("{line} --json")).json()["too_large"], true);

    assert_eq!(player.acquire(json!({ "all": [{ "tracker": "small" }, { "tracker": "spent", "amount": 10 }] })), 200);
    assert_eq!(refusal(player.ask("acquire", json!({ "tracker": "small", "amount": 10 }))), usual);
    assert_eq!(refusal(player.ask("acquire", json!({ "tracker": "closed" }))), usual);
    let both = json!({ "all": [{ "tracker": "spent" }, { "tracker": "small", "amount": 11 }] });
    assert_eq!(pick(&player.ask("acquire", both).json(), &["too_large", "refused_by"]), json!([true, "small"]));

    block_on(async {
        let options = Options::new("app", &cluster.coordinator.url, cluster.path("app")).timeout(DEADLINE);
        let app = Player::open(options).await.unwrap();
        assert!(app.tracker("small").unwrap().acquire_detailed(11, None).await.unwrap().too_large);
    });
}
