//! A URL with several hosts, of which one takes writes.

use std::net::TcpListener;

use serde_json::json;
use tempfile::TempDir;

use crate::pair::Pair;
use crate::server::{PASSWORD, Postgres, url_at};
use crate::support::{Cluster, Daemon, run, run_daemon, wait_until};
use crate::tap::Tap;

/// The system accepts its connections, and nothing reads them, as with a server that is frozen.
fn silent_host() -> (TcpListener, String) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    (listener, address)
}

#[test]
fn no_takeover_loads_the_state_of_a_replica_that_lags() {
    let primary = Postgres::start("fsync = off");
    let replica = primary.start_replica();
    let store = url_at(&format!("{},{}", primary.address(), replica.address())) + "?load_balance_hosts=random";
    let mut cluster = Cluster::start(&format!("--store {store} --threshold 100"), 0);
    wait_until("a leader", || cluster.coordinator.leads());
    primary.await_replay(&replica);
    replica.pause_replay();

    // Each player is new, so none can tell a leader that its state is old.
    let mut admitted = Vec::new();
    for number in 0..8 {
        admitted.push(cluster.add_player(None, "").repeat(json!({}), 30));
        cluster.players[number].stop();
        cluster.coordinator.stop();
        cluster.coordinator.restart();
        wait_until("a leader", || cluster.coordinator.leads());
    }
    assert_eq!(admitted, [30, 30, 30, 10, 0, 0, 0, 0]);
    assert_eq!(cluster.alarms(&["total"]), json!([[100]]));
}

/// A server that takes writes passes the test for a primary, so only its count of commits gives it away.
#[test]
fn a_leader_believes_no_read_from_a_copy_that_is_behind() {
    let primary = Postgres::start("fsync = off");
    let (copy, tap) = (primary.start_replica(), Tap::start(primary.address()));
    let flags = format!("--store {}?sslmode=disable --threshold 10 --lease-ms 60000", url_at(&tap.address));
    let cluster = Cluster::start(&flags, 1);
    primary.await_replay(&copy);
    copy.promote();
    assert_eq!(cluster.players[0].repeat(json!({}), 10), 10);
    assert_eq!(cluster.alarms(&["total"]), json!([[10]]));

    // Only the readers' connections end, so the leader goes on committing to the primary.
    tap.redirect(copy.address());
    let http = &cluster.coordinator.http;
    wait_until("a read from the copy", || {
        let readers = "usename = 'app' AND query LIKE 'SELECT %'";
        primary.sql("postgres", &format!("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE {readers}"));
        let reply = http.get("/v1/alarms");
        assert!(reply.status == 503 || reply.ok()["alarms"][0]["total"] == 10, "{reply:?}");
        reply.text.contains("gone back in time") && http.get("/v1/usage").text.contains("gone back in time")
    });
    let backup = cluster.path("stale.backup");
    let ran = run(&format!("backup {} --coordinator {}", backup.display(), cluster.coordinator.url));
    ran.assert_failed(1, "gone back in time");
    assert!(!backup.exists());

    tap.redirect(primary.address());
    assert_eq!(cluster.alarms(&["total"]), json!([[10]]));
}

#[test]
fn a_takeover_that_reads_from_a_copy_that_is_behind_starts_again() {
    let primary = Postgres::start("fsync = off");
    let (copy, tap) = (primary.start_replica(), Tap::start(primary.address()));
    let mut cluster = Cluster::start(&format!("--store {}?sslmode=disable --threshold 10", url_at(&tap.address)), 0);
    primary.await_replay(&copy);
    copy.promote();
    assert_eq!(cluster.add_player(None, "").repeat(json!({}), 7), 7);
    cluster.players[0].stop();
    cluster.coordinator.stop();

    // A takeover connects for the lease, then for the fence, and then to read.
    tap.redirect_once(2, copy.address());
    cluster.coordinator.restart();
    assert_eq!(cluster.add_player(None, "").repeat(json!({}), 10), 3);
    assert!(cluster.coordinator.log().contains("gone back in time"));
}

#[test]
fn every_command_finds_the_primary_behind_a_replica_and_a_silent_host() {
    let (primary, (_listener, silent)) = (Postgres::start("fsync = off"), silent_host());
    let (replica, folder) = (primary.start_replica(), TempDir::new().unwrap());
    let (replica, primary) = (replica.address(), primary.address());
    let store = url_at(&format!("{silent},{replica},{primary}"));
    let mut pair = Pair::start(&store);
    let clients = pair.load();
    pair.cluster.coordinator.kill();
    pair.await_takeover();
    pair.assert_exact(clients);
    pair.cluster.coordinator.stop();

    let (moved, other) = (folder.path().join("moved").display().to_string(), format!("{store}?schema=other"));
    for (from, to) in [(&store, &moved), (&moved, &other)] {
        let ran = run(&format!("store copy --from {from} --to {to}"));
        assert_eq!(ran.code, 0, "{ran:?}");
    }
    let copied = Daemon::start(&folder.path().join("copied"), &format!("coordinator --store {other}"));
    wait_until("the copy", || copied.http.get("/v1/trackers/default").json()["reached"] == true);

    let ran = run(&format!("store copy --from {} --to {moved}2", url_at(&format!("{replica},{silent}"))));
    ran.assert_failed(1, &format!("at {silent}, it gave no answer"));
    ran.assert_failed(1, "does not allow writes");
    let wrong = url_at(&format!("{primary},{silent}")).replace(PASSWORD, "wrong");
    run_daemon(&format!("coordinator --listen 127.0.0.1:0 --store {wrong}")).assert_failed(1, "authentication failed");
}

#[test]
fn coordinators_move_to_a_replica_that_is_promoted() {
    let mut primary = Postgres::start("fsync = off");
    let replica = primary.start_replica();
    primary.sql("postgres", "ALTER SYSTEM SET synchronous_standby_names = '*'");
    primary.sql("postgres", "SELECT pg_reload_conf()");
    let state = || primary.sql("postgres", "SELECT sync_state FROM pg_stat_replication");
    wait_until("a synchronous replica", || state() == "sync");
    let mut pair = Pair::start(&url_at(&format!("{},{}", replica.address(), primary.address())));
    let clients = pair.load();
    primary.kill();
    replica.promote();
    pair.assert_exact(clients);
}
