//! Copies of folders, and what released builds left in theirs. `tests/fixtures/README.md` says what those hold.

use std::fs;
use std::path::Path;

use serde_json::json;
use tempfile::TempDir;

use super::{Cluster, pick, wait_until};

pub fn copy(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
        match entry.file_type().unwrap().is_dir() {
            true => copy(&entry.path(), &to.join(entry.file_name())),
            false => _ = fs::copy(entry.path(), to.join(entry.file_name())).unwrap(),
        }
    }
}

pub fn fixture(name: &str) -> TempDir {
    let folder = TempDir::new().unwrap();
    copy(&Path::new(env!("CARGO_MANIFEST_DIR")).join("../../tests/fixtures").join(name), folder.path());
    folder
}

/// It uses no window and no retry of an operator's call, since what those do depends on the date.
pub fn assert_format_2_goes_on(folder: TempDir) {
    let cluster = Cluster::start_in(folder, "", 2, None);
    let (p1, p2) = (&cluster.players[0], &cluster.players[1]);
    let all = json!([{ "tracker": "quota", "amount": 400 }, { "tracker": "alice", "amount": 60 }]);
    assert_eq!(p1.acquire(json!({ "all": all, "id": "a-1" })), 200);
    p2.http.post("/v1/settle", json!({ "tracker": "quota", "amount": 20, "id": "h-1" })).ok();
    wait_until("the totals", || [cluster.total("quota"), cluster.total("alice")] == [[490; 2], [60; 2]]);

    let settings = ["threshold", "topped_up", "marks", "history", "when_unavailable"];
    assert_eq!(cluster.read("quota", &settings), json!([1000, 200, ["refusal", 500], "3650d", "admit"]));
    assert_eq!(cluster.read("alice", &["follows", "mode"]), json!(["pro:*", "shadow"]));
    assert_eq!(cluster.read("billed", &["anchor", "timezone"]), json!(["2026-01-31T09:00:00Z", "Europe/Paris"]));
    assert_eq!(cluster.coordinator.http.get("/v1/trackers/gone").status, 404);
    assert_eq!(pick(&cluster.usage("tracker=quota")[0], &["at_least", "final"]), json!([7, true]));
    assert_eq!(cluster.alarms(&["tracker", "total"]), json!([["alice", 60]]));
    assert_eq!(p1.repeat(json!({ "tracker": "quota", "amount": 10 }), 80), 71);
}
