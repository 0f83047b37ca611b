//! Moving a cluster between a folder, a backup and a database.

use serde_json::json;
use tempfile::TempDir;

use crate::pair::unused_store;
use crate::release_d1c6e34;
use crate::support::{Cluster, Daemon, assert_format_2_goes_on, fixture, run, store_of, wait_until};

#[test]
fn players_carry_on_through_every_move() {
    let mut store = unused_store();
    let mut cluster = Cluster::start(&format!("--store {store}"), 2);
    cluster.set("default", json!({ "threshold": 100, "marks": [5] }));
    cluster.set("past", json!({ "threshold": 100, "history": "1d" }));
    cluster.players[0].repeat(json!({ "tracker": "past" }), 7);
    cluster.command("tracker reset past");
    let copy = |from: &str, to: &str| run(&format!("store copy --from {from} --to {to}"));
    let [folder, file, other] = ["folder", "monday.backup", "other"].map(|it| cluster.path(it).display().to_string());
    copy(&store, &folder).assert_failed(1, "in use");

    for (moves, way) in
        (1..).zip([vec![folder, file, unused_store()], vec![unused_store()], vec![other, unused_store()]])
    {
        cluster.players.iter().for_each(|player| assert_eq!(player.repeat(json!({}), 10), 10));
        cluster.coordinator.stop();
        for target in way {
            let ran = copy(&store, &target);
            assert_eq!(ran.code, 0, "{ran:?}");
            copy(&store, &target).assert_failed(1, "is not empty");
            store = target;
        }
        let line = format!("coordinator --store {store} --listen={}", cluster.coordinator.address());
        cluster.coordinator = Daemon::start(&cluster.path("moved"), &line);
        wait_until("the players", || cluster.total("default") == [20 * moves; 2]);
    }
    assert_eq!(cluster.players[0].repeat(json!({}), 100), 40);
    assert_eq!(cluster.alarms(&["seq", "total"]), json!([[1, 5], [2, 100]]));
    assert_eq!(cluster.usage("tracker=past")[0]["at_least"], 7);
    copy(&unused_store(), &unused_store()).assert_failed(1, "holds no cluster");
}

/// A fixture whose coordinator has moved from its folder to the shared server.
fn fixture_in_database(name: &str) -> TempDir {
    let folder = fixture(name);
    let (data_dir, dump) = (folder.path().join("coordinator"), folder.path().join("postgres.sql"));
    std::fs::remove_dir_all(&data_dir).unwrap();
    let store = store_of(&data_dir);
    let dump = std::fs::read_to_string(dump).unwrap();
    let dump = dump.replace(&name.replace('-', "_"), store.rsplit('=').next().unwrap());
    crate::SHARED.sql("quotas", &format!("SET ROLE app; {dump}"));
    folder
}

#[test]
fn tables_of_format_version_2_open_and_go_on() {
    assert_format_2_goes_on(fixture_in_database("format-2"));
}

#[test]
fn tables_of_the_release_d1c6e34_open_and_go_on() {
    release_d1c6e34::assert_goes_on(fixture_in_database(release_d1c6e34::FIXTURE), "");
}
