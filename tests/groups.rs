//! Events on several trackers at once.

use std::sync::atomic::{AtomicU64, Ordering};

use serde_json::json;

use crate::support::{Cluster, Http, pick, wait_for, wait_until};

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
