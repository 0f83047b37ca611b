//! Losing the leader or its database, under load.

use std::io::{BufRead, BufReader};
use std::net::TcpListener;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use rustix::process::Signal;
use serde_json::{Value, json};
use tallyline_live::Proxy;
use tallyline_player::{Options, Outcome, Player};
use tempfile::TempDir;

use crate::SHARED;
use crate::pair::{Pair, unused_store};
use crate::server::Postgres;
use crate::support::{DEADLINE, Daemon, block_on, command, pick, receive, run, wait_until};
use crate::tap::{Harm, Tap};

/// A pair whose first leader reaches the database through `address`.
fn pair_through(address: &str, flags: &str) -> Pair {
    let store = unused_store();
    Pair::start_apart([&(store.replace(&SHARED.address(), address) + "&sslmode=disable"), &store], flags)
}

#[test]
fn a_standby_goes_on_from_a_leader_that_is_killed() {
    let mut pair = Pair::start(&unused_store());
    let clients = pair.load();
    pair.cluster.coordinator.kill();
    assert!(!pair.cluster.coordinator.data_dir.exists(), "it has no folder to lose");
    pair.await_takeover();
    pair.standby.restart();
    pair.await_pointer();
    pair.assert_exact(clients);
}

#[test]
fn a_leader_that_is_stopped_hands_over_without_waiting_for_its_lease() {
    let store = unused_store();
    for flags in ["", "--lease-ms 600000"] {
        let store = format!("{store}{}", flags.len());
        let mut pair = Pair::start_apart([&store, &store], flags);
        let clients = pair.load();
        pair.cluster.coordinator.signal(Signal::TERM);
        pair.await_takeover();
        assert_eq!(pair.standby.exit_code(), Some(0));
        pair.assert_exact(clients);
    }
}

#[test]
fn a_leader_that_thaws_after_its_lease_becomes_a_standby() {
    for is_in_transaction in [false, true] {
        let tap = Tap::start(SHARED.address());
        let mut pair = pair_through(&tap.address, "");
        let clients = pair.load();
        if is_in_transaction {
            tap.harm(Harm::HoldOpen, || ());
        }
        pair.cluster.coordinator.signal(Signal::STOP);
        pair.await_takeover();
        tap.release();
        pair.standby.signal(Signal::CONT);
        assert!(matches!(pair.standby.http.get("/v1/trackers/default").status, 307 | 503));
        pair.await_pointer();
        pair.assert_exact(clients);
    }
}

#[test]
fn players_move_from_a_leader_that_has_lost_its_database() {
    let proxy = Proxy::start(&SHARED.address(), Duration::ZERO).unwrap();
    let mut pair = pair_through(&proxy.address().to_string(), "");
    let clients = pair.load();
    proxy.cut(true);
    pair.await_takeover();
    pair.standby.http.get("/v1/trackers").assert_error(503, "no coordinator leads");
    wait_until("a warning", || pair.standby.metric("tallyline_warnings") == 1.0);
    proxy.cut(false);
    pair.await_pointer();
    pair.assert_exact(clients);
}

#[test]
fn a_commit_whose_answer_is_lost_counts_once_and_keeps_the_leader() {
    let tap = Tap::start(SHARED.address());
    // A commit is tried again for the length of a lease, and five logins may take a busy machine longer than usual.
    let mut pair = pair_through(&tap.address, "--lease-ms 60000");
    let clients = pair.load();
    (0..5).for_each(|_| tap.harm(Harm::LoseAnswer, || ()));
    let log = pair.cluster.coordinator.log();
    assert!(log.contains("a commit has no answer") && !log.contains("taken over"), "{log}");
    pair.assert_exact(clients);
}

#[test]
fn coordinators_outlast_a_database_that_is_killed() {
    // Each commit must override this.
    let mut server = Postgres::start("synchronous_commit = off\nwal_writer_delay = 10s");
    let mut pair = Pair::start(&server.url());
    let clients = pair.load();
    server.kill();
    wait_until("the leader to step down", || !pair.cluster.coordinator.leads());
    assert!(pair.standby.is_ready() && pair.cluster.coordinator.is_ready());
    server.resume();
    pair.assert_exact(clients);
    assert!(pair.standby.is_ready());
}

#[test]
fn granting_stops_when_the_database_goes_back_in_time() {
    let mut server = Postgres::start("");
    let mut pair = Pair::start(&server.url());
    assert_eq!(pair.cluster.players[0].repeat(json!({}), 100), 100);
    server.take_replica();
    assert_eq!(pair.cluster.players[0].repeat(json!({}), 500), 500);
    server.fail_over_to_replica();
    // The second player has seen nothing amiss, and must get nothing even if it is back first.
    let mut is_explained = || {
        pair.await_any_leader();
        assert_eq!(pair.cluster.players[1].acquire(json!({ "timeout_ms": 100 })), 503);
        pair.cluster.coordinator.http.get("/v1/cluster").text.contains("is ahead of the store")
    };
    wait_until("the reason", &mut is_explained);
    assert!(is_explained());
    assert!(pair.cluster.coordinator.log().contains("is ahead of"));

    pair.cluster.command("retire p1");
    wait_until("the counts", || pair.cluster.total("default")[0] == 600);
    assert_eq!(pair.cluster.players[1].acquire(json!({})), 200);
}

#[test]
fn three_that_start_at_once_make_one_cluster_with_one_leader() {
    for _ in 0..3 {
        let (folder, line) = (TempDir::new().unwrap(), format!("coordinator --store {}", unused_store()));
        let daemons = std::thread::scope(|scope| {
            let (folder, line) = (folder.path(), &line);
            ["a", "b", "c"]
                .map(|name| scope.spawn(move || Daemon::start(&folder.join(name), line)))
                .map(|it| it.join().unwrap())
        });
        let views = || daemons.iter().map(|daemon| daemon.http.get("/v1/cluster").ok());
        wait_until("agreement", || {
            let views: Vec<_> = views().map(|view| pick(&view, &["id", "leader"])).collect();
            views.iter().all(|view| {
                *view == views[0] && view[0].as_str().is_some_and(|id| !id.is_empty()) && view[1].is_string()
            })
        });
        assert_eq!(views().filter(|view| view["role"] == "leader").count(), 1);
    }
}

#[test]
fn a_standby_answers_for_itself_and_points_to_the_leader() {
    let pair = Pair::start(&unused_store());
    pair.await_pointer();
    let (leader, standby) = (&pair.cluster.coordinator, &pair.standby);
    let reply = standby.http.send("PUT", "/v1/trackers/a%2Fb?x=1", "{}");
    assert_eq!(
        (reply.status, &reply.headers["location"]),
        (307, &format!("{}/v1/trackers/a%2Fb?x=1", leader.url).parse().unwrap())
    );
    assert_eq!(["/", "/healthz", "/readyz"].map(|path| standby.http.get(path).status), [200; 3]);
    assert_eq!([leader, standby].map(|it| it.metric(r#"tallyline_role{role="leader"}"#)), [1.0, 0.0]);
    let ran = run(&format!("tracker set t --threshold 7 --coordinator {}", standby.url));
    assert_eq!((ran.code, &pair.cluster.tracker("t")["threshold"]), (0, &json!(7)), "{ran:?}");
}

#[test]
fn commands_a_watch_and_an_embedded_player_follow_the_leader() {
    let mut pair = Pair::start(&unused_store());
    pair.cluster.set("t", json!({ "threshold": 2, "marks": [1] }));
    let urls = pair.urls();
    let mut watch = command(&format!("watch --after 0 --count 2 --json --coordinator {urls}")).spawn().unwrap();
    let mut lines = BufReader::new(watch.stdout.take().unwrap()).lines();
    let mut next = || serde_json::from_str::<Value>(&lines.next().unwrap().unwrap()).unwrap()["seq"].clone();
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let player =
        runtime.block_on(Player::open(Options::new("app", &urls, pair.cluster.path("app")).timeout(DEADLINE))).unwrap();
    runtime.block_on(player.ready()).unwrap();
    let acquire = || block_on(async { player.tracker("t").unwrap().acquire(1).await.unwrap() });
    assert_eq!((acquire(), next()), (Outcome::Admitted, json!(1)));

    // A frozen leader takes connections and says nothing, which is worse than a dead one.
    pair.cluster.coordinator.signal(Signal::STOP);
    assert_eq!(run(&format!("tracker set u --threshold 1 --coordinator {urls}")).code, 0);
    wait_until("an acquire", || acquire() == Outcome::Admitted);
    assert_eq!((next(), acquire()), (json!(2), Outcome::Exhausted));
    assert!(watch.wait().unwrap().success());
}

#[test]
fn a_webhook_goes_on_in_order_from_the_new_leader() {
    let (folder, listener) = (TempDir::new().unwrap(), TcpListener::bind("127.0.0.1:0").unwrap());
    listener.set_nonblocking(true).unwrap();
    let (file, address) = (folder.path().join("tallyline.toml"), listener.local_addr().unwrap());
    std::fs::write(&file, format!("[webhooks.billing]\nurl = 'http://{address}/'\nsecret_file = 'secret'\n")).unwrap();
    std::fs::write(folder.path().join("secret"), format!("whsec_{}", BASE64_STANDARD.encode("a key"))).unwrap();
    let store = unused_store();
    let mut pair = Pair::start_apart([&store, &store], &format!("--config {}", file.display()));
    pair.cluster.set("t", json!({ "threshold": 30, "marks": [10, 20] }));
    assert_eq!(pair.cluster.players[0].repeat(json!({ "tracker": "t" }), 30), 30);
    assert_eq!(receive(&listener).answer(200).1, 10);
    let hanging = receive(&listener);
    // This commit follows the one that has the first delivery.
    pair.cluster.set("u", json!({ "threshold": 1 }));

    pair.cluster.coordinator.signal(Signal::STOP);
    assert_eq!(receive(&listener).answer(200), (hanging.id.clone(), json!(20)));
    assert_eq!(receive(&listener).answer(200).1, 30);
    pair.cluster.coordinator.signal(Signal::CONT);
    hanging.answer(200);
    wait_until("the old leader to stand by", || pair.cluster.coordinator.log().contains("is a standby"));
    std::mem::swap(&mut pair.standby, &mut pair.cluster.coordinator);
    pair.await_pointer();
    assert!(listener.accept().is_err(), "the old leader has delivered more");
}

#[test]
fn a_standby_that_got_no_signal_does_not_undo_the_leaders_reload() {
    let (store, folder) = (unused_store(), TempDir::new().unwrap());
    let file = folder.path().join("tallyline.toml");
    std::fs::write(&file, "[trackers.a]\nthreshold = 1000").unwrap();
    let mut pair = Pair::start_apart([&store, &store], &format!("--config {}", file.display()));
    std::fs::write(&file, "[trackers.a]\nthreshold = 100").unwrap();
    pair.cluster.coordinator.signal(Signal::HUP);
    wait_until("the reload", || pair.cluster.tracker("a")["threshold"] == 100);
    pair.cluster.coordinator.stop();
    wait_until("a takeover", || pair.standby.leads());
    assert_eq!(pair.standby.http.get("/v1/trackers/a").ok()["threshold"], 100);
}

#[test]
fn a_standby_whose_file_has_gone_bad_leads_with_what_it_had() {
    let (store, folder) = (unused_store(), TempDir::new().unwrap());
    let (file, listener) = (folder.path().join("tallyline.toml"), TcpListener::bind("127.0.0.1:0").unwrap());
    std::fs::write(folder.path().join("secret"), format!("whsec_{}", BASE64_STANDARD.encode("a key"))).unwrap();
    let webhook = format!("[webhooks.a]\nurl = 'http://{}'\nsecret_file = 'secret'", listener.local_addr().unwrap());
    std::fs::write(&file, webhook).unwrap();
    let mut pair = Pair::start_apart([&store, &store], &format!("--config {}", file.display()));
    std::fs::write(&file, "[trackers.a]\nfollows = 'absent:*'").unwrap();
    pair.cluster.coordinator.stop();
    pair.await_any_leader();
    assert!(pair.cluster.coordinator.log().contains("absent:*"));
    pair.cluster.set("b", json!({ "threshold": 0 }));
    listener.set_nonblocking(true).unwrap();
    assert_eq!(receive(&listener).answer(200).1, 0);
}
