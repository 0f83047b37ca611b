//! When a coordinator may replace another.

use tempfile::TempDir;

use crate::server::Postgres;
use crate::support::{Daemon, run, wait_until};

/// What HTTP says, and the exit status of `tallyline ready`, which asks gRPC's health service.
fn readiness(daemon: &Daemon) -> (u16, i32) {
    (daemon.http.get("/readyz").status, run(&format!("ready {}", daemon.url)).code)
}

#[test]
fn a_coordinator_is_ready_from_when_it_first_reaches_its_database() {
    let (mut server, folder) = (Postgres::start(""), TempDir::new().unwrap());
    server.kill();
    let line = format!("coordinator --store {}", server.url());
    let daemons = ["a", "b"].map(|name| Daemon::start(&folder.path().join(name), &line));
    for daemon in &daemons {
        assert_eq!((readiness(daemon), daemon.http.get("/healthz").status), ((503, 1), 200));
        daemon.http.get("/readyz").assert_error(503, "has not reached its database");
    }

    // One leads, and the other stands by.
    server.resume();
    wait_until("both", || daemons.iter().all(|daemon| readiness(daemon) == (200, 0)));

    server.kill();
    for daemon in &daemons {
        wait_until("the outage", || daemon.http.get("/v1/cluster").text.contains("cannot be reached"));
        assert_eq!(readiness(daemon), (200, 0));
    }
}
