//! What released builds stored.

mod release_d1c6e34;

use serde_json::json;

use crate::support::{Cluster, assert_format_2_goes_on, fixture};

#[test]
fn folders_of_format_version_1_open_and_go_on() {
    let cluster = Cluster::start_in(fixture("format-1"), "", 2, None);
    assert_eq!(cluster.alarms(&["seq", "kind", "event_id"]), json!([[1, "mark", "a-2"], [2, "threshold", "b-2"]]));
    assert_eq!(cluster.total("quota"), [670; 2]);
    assert_eq!(cluster.total("small"), [11; 2]);
    assert_eq!(cluster.total("api:alice"), [5; 2]);
    let template = cluster.tracker("api:*");
    let settings = ["threshold", "window", "timezone", "marks", "max_credit"].map(|field| &template[field]);
    assert_eq!(json!(settings), json!([50, null, "Europe/Paris", ["80%"], 20]));
    assert_eq!(cluster.tracker("monthly")["window"], "month");

    assert_eq!(cluster.players[0].acquire(json!({ "tracker": "quota", "amount": 400, "id": "a-1" })), 200);
    assert_eq!(cluster.players[1].repeat(json!({ "tracker": "quota" }), 400), 330);
    assert_eq!(cluster.alarms(&["seq", "total", "exact"])[2], json!([3, 1000, true]));
}

#[test]
fn folders_of_format_version_2_open_and_go_on() {
    assert_format_2_goes_on(fixture("format-2"));
}

#[test]
fn folders_of_the_release_d1c6e34_open_and_go_on() {
    release_d1c6e34::assert_goes_on(fixture(release_d1c6e34::FIXTURE), "");
}
