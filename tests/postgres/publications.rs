//! A database whose tables are all published, as tools for change data capture set it up.

use serde_json::json;
use tempfile::TempDir;

use crate::release_d1c6e34::{FIXTURE, assert_goes_on};
use crate::server::Postgres;
use crate::support::{Cluster, fixture, run, run_daemon, wait_until};

const SETTINGS: &str = "fsync = off\nwal_level = logical";
const PUBLISH: &str = "CREATE PUBLICATION everything FOR ALL TABLES";

/// A server with the tables that the release made, which `owner` owns. Also returns the fixture, and the store's URL.
fn released_tables(owner: &str) -> (Postgres, TempDir, String) {
    let (server, folder) = (Postgres::start(SETTINGS), fixture(FIXTURE));
    let dump = std::fs::read_to_string(folder.path().join("postgres.sql")).unwrap();
    let rights = "GRANT USAGE ON SCHEMA release_d1c6e34 TO app;
                  GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA release_d1c6e34 TO app";
    server.sql("quotas", &format!("SET ROLE {owner}; {dump} {rights}"));
    let store = format!("{}?schema=release_d1c6e34", server.url());
    (server, folder, store)
}

#[test]
fn a_cluster_runs_whether_the_publication_comes_before_or_after_its_tables() {
    let server = Postgres::start(SETTINGS);
    let start = |schema: &str| Cluster::start(&format!("--store {}?schema={schema} --threshold 10", server.url()), 1);
    let before = start("before");
    server.sql("quotas", PUBLISH);
    for mut cluster in [before, start("after")] {
        assert_eq!(cluster.players[0].repeat(json!({}), 15), 10);
        // This deletes rows.
        cluster.delete("default").ok();
        cluster.coordinator.stop();
        assert!(!cluster.coordinator.log().contains("replica identity"));
    }
    let ran = run(&format!("store copy --from {0}?schema=after --to {0}?schema=copy", server.url()));
    assert_eq!(ran.code, 0, "{ran:?}");
}

#[test]
fn published_tables_that_the_release_made_go_on() {
    let (server, folder, store) = released_tables("app");
    server.sql("quotas", PUBLISH);
    assert_goes_on(folder, &format!("--store {store}"));
}

#[test]
fn a_user_that_does_not_own_the_tables_goes_on_until_they_are_published_and_is_then_told_what_to_do() {
    let (server, folder, store) = released_tables("admin");
    let mut cluster = Cluster::start(&format!("--store {store}"), 0);
    cluster.set("unpublished", json!({ "threshold": 1 }));
    assert!(cluster.coordinator.log().contains("REPLICA IDENTITY FULL"));

    server.sql("quotas", PUBLISH);
    let line = format!("coordinator --listen 127.0.0.1:0 --store {store}");
    for table in ["owner", "lease"] {
        let advice = format!(r#"ALTER TABLE "release_d1c6e34".tallyline_{table} REPLICA IDENTITY FULL"#);
        run_daemon(&line).assert_failed(1, &advice);
        let warning = || cluster.coordinator.http.get("/v1/cluster").ok()["warnings"][0].clone();
        wait_until("the advice", || warning().as_str().is_some_and(|it| it.contains(&advice)));
        server.sql("quotas", &advice);
    }
    wait_until("a leader", || cluster.coordinator.leads());
    cluster.coordinator.stop();
    assert_goes_on(folder, &format!("--store {store}"));
}
