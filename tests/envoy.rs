//! Envoy's rate limit service, called as Envoy would call it. `tests/outside` has the real one.

use std::time::Duration;

use rustix::process::Signal;
use serde_json::json;
use tallyline_envoy::proto::rate_limit::Unit;
use tallyline_envoy::proto::rate_limit_descriptor::Entry;
use tallyline_envoy::proto::rate_limit_response::Code::{self, OverLimit};
use tallyline_envoy::proto::rate_limit_service_client::RateLimitServiceClient;
use tallyline_envoy::proto::{RateLimit, RateLimitDescriptor, RateLimitRequest, RateLimitResponse};
use tempfile::TempDir;
use tonic::Status;

use crate::support::{Cluster, Daemon, block_on, fixture, pick, run, wait_until};

const RULES: &str = "
domain: d
descriptors:
  - { key: user, rate_limit: { unit: year, requests_per_unit: 3, name: users } }
  - { key: all, value: '*', share_threshold: true, rate_limit: { unit: year, requests_per_unit: 5 } }
  - { key: staff, rate_limit: { unlimited: true } }
  - { key: trial, shadow_mode: true, rate_limit: { unit: year, requests_per_unit: 1 } }
  - { key: tokens, record: true, rate_limit: { unit: year, requests_per_unit: 10e9 } }
  - { key: plan, rate_limit: { unlimited: true, allow_override: true } }
";

const OK: Code = Code::Ok;

fn start(config: &str, players: usize) -> Cluster {
    let folder = TempDir::new().unwrap();
    let [rules, file] = [("rules.yaml", RULES), ("tallyline.toml", config)].map(|(name, text)| {
        std::fs::write(folder.path().join(name), text).unwrap();
        folder.path().join(name).display().to_string()
    });
    Cluster::start_in(folder, &format!("--envoy-rules {rules} --config {file}"), players, None)
}

fn reload(cluster: &mut Cluster, rules: &str) {
    let reloads = |cluster: &Cluster| cluster.coordinator.log().matches("reloaded").count();
    let before = reloads(cluster);
    std::fs::write(cluster.path("rules.yaml"), rules).unwrap();
    cluster.coordinator.signal(Signal::HUP);
    wait_until("the reload", || reloads(cluster) > before);
    cluster.settle();
}

fn of(key: &str, value: impl Into<Vec<u8>>) -> RateLimitDescriptor {
    RateLimitDescriptor { entries: vec![Entry { key: key.into(), value: value.into() }], ..Default::default() }
}

fn costing(cost: u64, key: &str) -> RateLimitDescriptor {
    RateLimitDescriptor { hits_addend: Some(cost), ..of(key, "a") }
}

fn call_within(
    timeout: Duration,
    player: &Daemon,
    descriptors: &[RateLimitDescriptor],
) -> Result<RateLimitResponse, Status> {
    let request = RateLimitRequest { domain: "d".into(), descriptors: descriptors.to_vec(), hits_addend: 0 };
    let mut request = tonic::Request::new(request);
    request.set_timeout(timeout);
    block_on(async {
        Ok(RateLimitServiceClient::new(player.dialer().dial()).should_rate_limit(request).await?.into_inner())
    })
}

fn call(player: &Daemon, descriptors: &[RateLimitDescriptor]) -> Result<RateLimitResponse, Status> {
    call_within(crate::support::DEADLINE, player, descriptors)
}

#[track_caller]
fn codes(player: &Daemon, descriptors: &[RateLimitDescriptor]) -> Vec<Code> {
    let response = call(player, descriptors).unwrap();
    let codes: Vec<_> = response.statuses.iter().map(|status| status.code()).collect();
    assert_eq!(Some(response.overall_code()), codes.iter().copied().max());
    codes
}

#[test]
fn descriptors_are_counted_all_or_none_and_each_gets_its_own_status() {
    let cluster = start("", 2);
    let descriptors =
        [of("user", "a"), of("staff", "a"), of("all", "a"), of("other", "a"), of("all", "b"), of("trial", "a")];
    let statuses = call(&cluster.players[0], &descriptors).unwrap().statuses;
    assert_eq!(Vec::from_iter(statuses.iter().map(|it| it.limit_remaining))[..5], [2, u32::MAX, 3, 0, 3]);
    let limit = RateLimit { requests_per_unit: 3, unit: Unit::Year.into(), name: "users".into() };
    assert_eq!([&statuses[0].current_limit, &statuses[1].current_limit], [&Some(limit), &None]);
    assert!((1..=366 * 86_400).contains(&statuses[0].duration_until_reset.unwrap().seconds));

    assert_eq!(codes(&cluster.players[1], &descriptors), [OK; 6]);
    assert_eq!(codes(&cluster.players[0], &descriptors), [OK, OK, OverLimit, OK, OverLimit, OK]);
    assert_eq!(["d,user:a", "d,all=(*)", "d,trial:a"].map(|name| cluster.total(name)), [[2; 2], [4; 2], [2; 2]]);
}

#[test]
fn a_cost_above_the_limit_gets_no_retry_after() {
    let cluster = start("", 1);
    let headers = |cost| {
        let response = call(&cluster.players[0], &[costing(cost, "user")]).unwrap();
        (response.overall_code(), response.response_headers_to_add.len())
    };
    assert_eq!([4, 3, 3].map(headers), [(OverLimit, 0), (OK, 0), (OverLimit, 1)]);
}

#[test]
fn values_of_any_length_and_any_bytes_have_counts_of_their_own() {
    let cluster = start("", 1);
    let long = "x".repeat(5000);
    for value in
        [&b"a"[..], b"a*", b"a%2A", b"\xff", b"\xfe", b"\n", b"", long.as_bytes(), format!("{long}y").as_bytes()]
    {
        let all = RateLimitDescriptor { hits_addend: Some(3), ..of("user", value) };
        assert_eq!([all, of("user", value)].map(|it| codes(&cluster.players[0], &[it])), [[OK], [OverLimit]]);
    }
}

#[test]
fn a_charge_counts_whole_and_a_check_then_finds_the_budget_spent_at_every_player() {
    let cluster = start("", 2);
    let (first, second) = (&cluster.players[0], &cluster.players[1]);
    let status = call(second, &[costing(0, "tokens")]).unwrap().statuses.remove(0);
    assert_eq!((status.code(), status.limit_remaining), (OK, u32::MAX));
    assert_eq!(codes(second, &[costing(1, "tokens")]), [OK]);
    assert_eq!(codes(first, &[costing(4, "user"), costing(11_000_000_000, "tokens")]), [OverLimit, OK]);
    cluster.settle();
    for player in &cluster.players {
        assert_eq!(codes(player, &[of("user", "a"), costing(0, "tokens")]), [OK, OverLimit]);
    }
    assert_eq!([cluster.total("d,tokens:a"), cluster.total("d,user:a")], [[11_000_000_001; 2], [0; 2]]);

    assert!(!first.log().contains("record: true"));
    assert_eq!([(); 2].map(|()| codes(first, &[costing(0, "user")])), [[OK]; 2]);
    assert_eq!(first.log().matches("record: true").count(), 1);
}

#[test]
fn a_descriptors_own_limit_has_a_tracker_of_its_own_and_only_where_the_rule_allows() {
    let mut cluster = start("", 1);
    let own = |key, requests_per_unit| RateLimitDescriptor {
        limit: Some(RateLimit { requests_per_unit, unit: Unit::Year.into(), ..Default::default() }),
        ..costing(2, key)
    };
    let twice = |cluster: &Cluster, it: RateLimitDescriptor| {
        [(); 2].map(|()| codes(&cluster.players[0], std::slice::from_ref(&it))[0])
    };
    assert_eq!(
        [own("plan", 2), own("plan", 4), own("user", 99)].map(|it| twice(&cluster, it)),
        [[OK, OverLimit], [OK, OK], [OK, OverLimit]]
    );
    cluster.coordinator.restart();
    cluster.set("d,plan+year:*", json!({ "threshold": 5 }));
    assert_eq!(cluster.read("d,plan+year:4:a", &["threshold", "at_least"]), json!([4, 4]));
    assert_eq!(cluster.set("d,plan+year:2:a", json!({ "marks": [1] }))["threshold"], 2);
    assert_eq!([(); 2].map(|()| twice(&cluster, own("plan", 99))), [[OK; 2], [OverLimit; 2]]);
}

#[test]
fn a_call_that_cannot_be_honoured_counts_nothing() {
    let cluster = start("", 1);
    let refund = [of("user", "a"), RateLimitDescriptor { is_negative_hits: true, ..of("user", "b") }];
    let many: Vec<_> = (0..17).map(|user| of("user", user.to_string())).collect();
    for (descriptors, cause) in [(&refund[..], "refund"), (&many, "at most 16"), (&[], "needs a domain")] {
        let status = call(&cluster.players[0], descriptors).unwrap_err();
        assert!(status.code() == tonic::Code::InvalidArgument && status.message().contains(cause), "{status}");
    }
    assert_eq!(cluster.coordinator.http.get("/v1/trackers/d,user:a").status, 404);

    let status = call(&Cluster::start("", 1).players[0], &[of("user", "a")]).unwrap_err();
    assert!(status.code() == tonic::Code::Unavailable && status.message().contains("--envoy-rules"), "{status}");
}

#[test]
fn a_reload_keeps_the_counts_and_the_settings_that_rules_have_no_words_for() {
    let mut cluster = start("[trackers.'d,user:*']\nmarks = ['100%']", 1);
    cluster.set("d,user:*", json!({ "history": "9d" }));
    assert_eq!([3, 1].map(|cost| codes(&cluster.players[0], &[costing(cost, "user")])), [[OK], [OverLimit]]);
    let changed = RULES.replace("requests_per_unit: 3", "requests_per_unit: 4").replace("key: trial", "key: new");
    reload(&mut cluster, &changed);
    assert_eq!([1, 1].map(|cost| codes(&cluster.players[0], &[costing(cost, "user")])), [[OK], [OverLimit]]);
    assert_eq!(pick(&cluster.tracker("d,user:a"), &["marks", "history"]), json!([["100%"], "9d"]));

    reload(&mut cluster, &format!("{RULES}    quota_mode: true"));
    let statuses = call(&cluster.players[0], &[of("trial", "a"), of("new", "a")]).unwrap().statuses;
    assert_eq!([0, 1].map(|place| statuses[place].current_limit.is_some()), [false, true]);
    run(&format!("check-config --envoy-rules {}", cluster.path("rules.yaml").display())).assert_failed(1, "line 10");
    std::fs::write(cluster.path("rules.yaml"), RULES).unwrap();
    assert_eq!(run(&format!("check-config --json {}", cluster.path("rules.yaml").display())).json()["envoy_rules"], 6);
}

#[test]
fn a_count_goes_on_when_its_descriptor_gets_a_rule_of_its_own_and_when_it_loses_it() {
    let mut cluster = start("", 1);
    let spend = |cluster: &Cluster, cost| [cost, 1].map(|it| codes(&cluster.players[0], &[costing(it, "user")])[0]);
    let with = |rule: &str, limit| {
        format!("{RULES}  - {{ key: user, {rule}, rate_limit: {{ unit: year, requests_per_unit: {limit} }} }}")
    };
    assert_eq!(spend(&cluster, 3), [OK, OverLimit]);
    for (rules, room) in [
        (with("value: 'a*'", 5), 2),
        (with("value: a", 6), 1),
        (RULES.replace("requests_per_unit: 3", "requests_per_unit: 9"), 3),
        (RULES.replace("requests_per_unit: 3", "requests_per_unit: 10"), 1),
    ] {
        reload(&mut cluster, &rules);
        assert_eq!(spend(&cluster, room), [OK, OverLimit], "{rules}");
    }
    assert_eq!(cluster.read("d,user:a*", &["threshold"]), json!([10]));
    assert!(!cluster.coordinator.log().contains("leave their count"));
    reload(&mut cluster, &with("value: 'a*', share_threshold: true", 5));
    assert_eq!(cluster.coordinator.log().matches("leave their count").count(), 1);
    reload(
        &mut cluster,
        &with("value: 'a*', share_threshold: true", 5)
            .replace("year, requests_per_unit: 3", "day, requests_per_unit: 3"),
    );
    assert_eq!(cluster.coordinator.log().matches("leave their count").count(), 2);
}

#[test]
fn a_rule_of_its_own_keeps_a_customers_windows_wherever_they_were_set() {
    let own = |limit| {
        format!("{RULES}  - {{ key: user, value: a, rate_limit: {{ unit: year, requests_per_unit: {limit} }} }}")
    };
    let settings = [
        ("[trackers.'d,user:*']\ntimezone = 'Asia/Tokyo'", "d,user:*", json!({})),
        ("", "d,user:*", json!({ "timezone": "Asia/Tokyo" })),
        ("[trackers.'d,user:*']\ntimezone = 'Europe/Paris'", "d,user:a", json!({ "timezone": "Asia/Tokyo" })),
        ("", "d,user:a", json!({ "anchor": "2024-03-05T00:00:00Z" })),
        ("", "d,user:a", json!({ "follows": "d,user:*", "anchor": "2024-03-05T00:00:00Z" })),
    ];
    for (config, name, change) in settings {
        let mut cluster = start(config, 1);
        cluster.set(name, change.clone());
        for (rules, room) in [(RULES.to_owned(), 3), (own(5), 2), (RULES.replace("unit: 3", "unit: 6"), 1), (own(8), 2)]
        {
            reload(&mut cluster, &rules);
            let answers = [room, 1].map(|cost| codes(&cluster.players[0], &[costing(cost, "user")])[0]);
            assert_eq!(answers, [OK, OverLimit], "{config} {change} {rules}");
        }
    }
}

#[test]
fn a_customer_who_has_lost_a_rule_is_detached_by_an_operator_like_any_other() {
    for meanwhile in [json!({}), json!({ "follows": "d,user:*" })] {
        let mut cluster = start("", 0);
        reload(&mut cluster, &format!("{RULES}  - {{ key: user, value: a, rate_limit: {{ unit: year }} }}"));
        cluster.set("d,user:a", meanwhile);
        reload(&mut cluster, RULES);
        cluster.set("d,user:a", json!({ "threshold": 50 }));
        reload(&mut cluster, &RULES.replace("unit: 3", "unit: 6"));
        assert_eq!(cluster.read("d,user:a", &["threshold"]), json!([50]));
    }
}

#[test]
fn a_narrower_rule_has_the_settings_of_the_wider_unless_the_file_gives_it_its_own() {
    let wider = "[trackers.'d,user:*']\nwhen_unavailable = 'admit'\nhistory = '9d'\n";
    let mut cluster = start(wider, 0);
    std::fs::write(
        cluster.path("tallyline.toml"),
        format!("{wider}[trackers.'d,user:a']\nwhen_unavailable = 'refuse'"),
    )
    .unwrap();
    reload(&mut cluster, &format!("{RULES}  - {{ key: user, value: a, rate_limit: {{ unit: year }} }}"));
    assert_eq!(cluster.read("d,user:a", &["when_unavailable", "history"]), json!(["refuse", "9d"]));
}

#[test]
fn a_reload_warns_when_descriptors_with_their_own_limits_change_trackers() {
    let mut cluster = start("", 0);
    let rule = "{ key: plan, value: a, rate_limit: { unlimited: true, allow_override: true } }";
    reload(&mut cluster, &format!("{RULES}  - {rule}"));
    assert_eq!(cluster.coordinator.log().matches("leave their count").count(), 1);
}

#[test]
fn a_client_that_only_holds_keep_out_is_told_to_come_back_in_a_second() {
    let cluster = start("", 1);
    cluster.players[0].ask("reserve", json!({ "tracker": "d,user:a", "amount": 3, "id": "all" })).ok();
    let response = call(&cluster.players[0], &[of("user", "a")]).unwrap();
    assert_eq!((response.overall_code(), &*response.response_headers_to_add[0].value), (OverLimit, "1"));
}

#[test]
fn a_player_that_starts_alone_has_its_rules_and_fails_only_what_needs_the_coordinator() {
    let mut cluster = start("[trackers.'d,all=(*)']\nwhen_unavailable = 'admit'", 1);
    cluster.coordinator.kill();
    cluster.players[0].restart();
    let player = &cluster.players[0];
    let charge = RateLimitDescriptor { hits_addend: Some(2), ..of("tokens", "b") };
    for descriptor in [of("user", "a"), costing(0, "tokens")] {
        let status = call_within(Duration::from_secs(1), player, &[descriptor, charge.clone()]).unwrap_err();
        // The client's own timer may win on a busy machine.
        assert!(matches!(status.code(), tonic::Code::Unavailable | tonic::Code::Cancelled), "{status}");
    }
    assert_eq!(codes(player, &[of("staff", "a"), of("all", "a"), costing(7, "tokens")]), [OK; 3]);
    cluster.coordinator.restart();
    wait_until("the charge", || {
        cluster.coordinator.http.get("/v1/trackers/d,tokens:a?exact=true").text.contains(r#""at_least":7"#)
    });
    assert_eq!(codes(player, &[costing(3, "user")]), [OK]);
    cluster.settle();
    assert_eq!(cluster.total("d,tokens:b"), [4; 2]);
}

#[test]
fn the_rules_in_a_folder_of_format_version_2_are_read() {
    let cluster = Cluster::start_in(fixture("format-2"), "", 1, None);
    assert_eq!(codes(&cluster.players[0], &[of("user", "b")]), [OK]);
    assert!(!cluster.players[0].log().contains("no rule file has the domain"));
}
