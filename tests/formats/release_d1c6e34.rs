//! What the release d1c6e34 stored. The suite on PostgreSQL has this file too.

use serde_json::json;
use tempfile::TempDir;

use crate::support::{Cluster, fixture, pick, run, store_of, wait_until};

pub const FIXTURE: &str = "release-d1c6e34";

/// It uses no window and no retry, and nothing that shows whether `h-1` still stands, since those depend on the date.
pub fn assert_goes_on(folder: TempDir, flags: &str) {
    let cluster = Cluster::start_in(folder, flags, 2, None);
    let (p1, p2) = (&cluster.players[0], &cluster.players[1]);
    p2.http.post("/v1/settle", json!({ "tracker": "quota", "amount": 20, "id": "h-1" })).ok();
    wait_until("the totals", || [cluster.total("quota"), cluster.total("api:alice")] == [[490; 2], [5; 2]]);
    assert_eq!(cluster.read("quota", &["threshold", "topped_up", "marks"]), json!([1000, 200, [300]]));
    assert_eq!(cluster.read("billed", &["window", "timezone"]), json!(["month", "Europe/Paris"]));
    assert_eq!(pick(&cluster.usage("tracker=quota")[0], &["at_least", "at_most", "final"]), json!([7, 7, true]));

    // Nobody settles `h-2`, so all that it held comes free.
    wait_until("the short hold to end", || cluster.read("tokens", &["held", "at_most"]) == json!([0, 0]));
    assert_eq!(p1.repeat(json!({ "tracker": "tokens", "amount": 10 }), 12), 10);
    assert_eq!(p1.repeat(json!({ "tracker": "quota", "amount": 10 }), 80), 71);
    assert_eq!(p1.repeat(json!({ "tracker": "api:alice" }), 50), 45);
    let alarms =
        json!([[1, "quota", 400], [2, "tokens", 100], [3, "quota", 1200], [4, "api:alice", 40], [5, "api:alice", 50]]);
    assert_eq!(cluster.alarms(&["seq", "tracker", "total"]), alarms);
}

#[test]
fn its_backup_is_restored_and_takes_the_players_on() {
    let folder = fixture(FIXTURE);
    let (backup, data_dir) = (folder.path().join("coordinator.backup"), folder.path().join("coordinator"));
    std::fs::remove_dir_all(&data_dir).unwrap();
    let ran = run(&format!("store copy --from {} --to {}", backup.display(), store_of(&data_dir)));
    assert_eq!(ran.code, 0, "{ran:?}");
    assert_goes_on(folder, "");
}
