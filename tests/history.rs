//! Ended counts, which people bill by.

use serde_json::{Value, json};

use crate::support::{Cluster, wait_until};

fn sum(rows: &[Value], field: &str) -> u64 {
    rows.iter().map(|row| row[field].as_u64().unwrap()).sum()
}

fn is_closed(rows: &[Value], total: u64) -> bool {
    rows.iter().all(|row| row["final"] == true) && [sum(rows, "at_least"), sum(rows, "at_most")] == [total; 2]
}

#[test]
fn a_window_closes_by_itself_and_waits_for_a_player_that_is_away() {
    let mut cluster = Cluster::start("", 2);
    cluster.set("t:*", json!({ "threshold": 1000, "window": "2s", "history": "1d" }));
    assert_eq!(cluster.players[0].repeat(json!({ "tracker": "t:a" }), 7), 7);
    assert_eq!(cluster.players[1].record(json!({ "tracker": "t:a", "amount": 2000 })), 200);
    wait_until("final rows", || is_closed(&cluster.usage("tracker=t:a"), 2007));

    assert_eq!(cluster.players[1].repeat(json!({ "tracker": "t:b" }), 5), 5);
    cluster.players[1].kill();
    // The tracker is dropped for being idle, and its row lives on.
    wait_until("it to be dropped", || cluster.coordinator.http.get("/v1/trackers/t:b").status == 404);
    cluster.coordinator.restart();
    let rows = cluster.usage("tracker=t:b");
    assert!(rows.iter().any(|row| row["final"] == false), "{rows:?}");
    assert!((sum(&rows, "at_least")..=sum(&rows, "at_most")).contains(&5), "{rows:?}");
    cluster.players[1].restart();
    wait_until("the last word", || is_closed(&cluster.usage("tracker=t:b"), 5));
}

#[test]
fn the_csv_has_every_row_as_text_through_a_restart() {
    let mut cluster = Cluster::start("", 1);
    assert_eq!(cluster.set("*", json!({ "threshold": 10, "window": "month" }))["history"], "400d");
    let names = (0..1100).map(|number| format!("t{number}")).chain(["=1+1", "-a,\"b\""].map(str::to_owned));
    let events: Vec<_> = names.map(|name| json!({ "tracker": name, "amount": 3 })).collect();
    for events in events.chunks(1000) {
        cluster.players[0].http.post("/v1/batch", json!({ "events": events, "timeout_ms": 50_000 })).ok();
    }
    cluster.delete("*").ok();
    cluster.coordinator.restart();
    wait_until("final rows", || cluster.command("usage --csv").matches(",10,3,3,true\n").count() == 1102);
    let csv = cluster.command("usage --csv");
    assert!(csv.starts_with("tracker,epoch,window_start,window_end,threshold,at_least,at_most,final\n"));
    assert!(csv.contains("\n'=1+1,") && csv.contains("\n\"'-a,\"\"b\"\"\","));
    assert_eq!(cluster.command("usage --search t109").lines().count(), 1 + 11);
}

#[test]
fn rows_are_filtered_paged_erased_and_dropped_by_age() {
    let cluster = Cluster::start("", 1);
    let count = |name: &str, amount: u64, history: &str| {
        cluster.set(name, json!({ "threshold": 100, "history": history }));
        assert_eq!(cluster.players[0].acquire(json!({ "tracker": name, "amount": amount })), 200);
        cluster.delete(name).ok();
    };
    [("a", 1, "1d"), ("b", 2, "1d"), ("a", 4, "1d"), ("unkept", 8, "none"), ("brief", 16, "1s")]
        .into_iter()
        .for_each(|(name, amount, history)| count(name, amount, history));
    cluster.set("unused", json!({ "threshold": 100 }));
    assert_eq!(cluster.total("unused"), [0; 2]);
    cluster.delete("unused").ok();
    wait_until("no row for a count that was only read", || cluster.usage("tracker=unused").is_empty());
    wait_until("the brief row to expire", || is_closed(&cluster.usage(""), 7));

    let first = cluster.coordinator.http.get("/v1/usage?limit=2").ok();
    let rest = cluster.coordinator.http.get(&format!("/v1/usage?after={}", first["next"].as_str().unwrap())).ok();
    assert_eq!((&rest["usage"][0]["at_least"], &rest["next"]), (&json!(4), &Value::Null));
    let boundary = first["usage"][0]["window_end"].as_str().unwrap().replace('Z', "+00:00");
    let [before, after] = ["to", "from"].map(|end| sum(&cluster.usage(&format!("{end}={boundary}")), "at_least"));
    assert_eq!([before, after], [1, 6]);
    let backwards = ("from=2027-01-01T00:00:00Z&to=2026-01-01T00:00:00Z", "lies after");
    for (query, cause) in [("from=May", "from:"), ("after=7", "after:"), ("tracker=a*", "template"), backwards] {
        cluster.coordinator.http.get(&format!("/v1/usage?{query}")).assert_error(400, cause);
    }

    cluster.coordinator.http.send("DELETE", "/v1/usage", "").assert_error(400, "tracker");
    assert_eq!(cluster.command("usage --tracker a --erase"), "erased 2 rows\n");
    assert!(is_closed(&cluster.usage(""), 2));
}

#[test]
fn a_lost_pod_that_only_answered_reads_keeps_no_row_open() {
    let mut cluster = Cluster::start("--threshold 100", 2);
    cluster.set("unused", json!({ "threshold": 5 }));
    assert_eq!(cluster.players[0].repeat(json!({}), 5), 5);
    assert_eq!([cluster.total("default"), cluster.total("unused")], [[5; 2], [0; 2]]);
    assert_eq!(cluster.players[1].metric("tallyline_player_trackers"), 0.0);
    cluster.set("default", json!({ "threshold": 200 }));
    cluster.players[1].kill();
    cluster.coordinator.restart();
    cluster.coordinator.http.post("/v1/trackers/default/reset", json!({})).ok();
    ["default", "unused"].into_iter().for_each(|name| _ = cluster.delete(name).ok());
    wait_until("a final row", || is_closed(&cluster.usage(""), 5));
    assert_eq!(cluster.usage("").len(), 1);
}

#[test]
fn a_pod_that_stopped_and_lost_its_folder_leaves_no_doubt() {
    let mut cluster = Cluster::start("--threshold 100", 1);
    assert_eq!(cluster.players[0].repeat(json!({}), 5), 5);
    cluster.players[0].stop();
    std::fs::remove_dir_all(&cluster.players[0].data_dir).unwrap();
    cluster.players[0].restart();
    cluster.players[0].wait_until_ready();
    cluster.delete("default").ok();
    wait_until("a final row", || is_closed(&cluster.usage(""), 5));
}

#[test]
fn what_a_restore_salvages_of_an_ended_window_gets_a_row() {
    let mut cluster = Cluster::start("", 1);
    cluster.set("t", json!({ "threshold": 100, "window": "4s", "history": "1d" }));
    let window = |cluster: &Cluster| cluster.tracker("t")["window_number"].clone();
    let first = window(&cluster);
    wait_until("a new window", || window(&cluster) != first);
    assert_eq!(cluster.players[0].acquire(json!({ "tracker": "t", "amount": 3 })), 200);
    cluster.players[0].stop();
    cluster.command(&format!("backup {}", cluster.path("old.backup").display()));
    cluster.players[0].restart();
    assert_eq!(cluster.players[0].acquire(json!({ "tracker": "t", "amount": 40 })), 200);
    cluster.players[0].kill();

    cluster.restore("old.backup");
    wait_until("the backup's row", || is_closed(&cluster.usage(""), 3));
    cluster.players[0].restart();
    wait_until("the player to be ahead", || cluster.member("p1")["ahead"] == true);
    cluster.command("retire p1");
    wait_until("the rest", || sum(&cluster.usage(""), "at_least") == 43);
}

#[test]
fn a_setting_that_could_be_misread_is_refused() {
    let cluster = Cluster::start("--threshold 1", 0);
    let put = |body| cluster.coordinator.http.send("PUT", "/v1/trackers/default", body);
    put(r#"{"history": "never"}"#).assert_error(400, "not a duration");
    put(r#"{"when_unavailable": true}"#).assert_error(400, "when_unavailable");
    put(r#"{"strategy": true}"#).assert_error(400, "strategy");
}
