//! From a rule file to the trackers that a call counts on.

use std::collections::BTreeSet;

use tallyline_envoy::proto::rate_limit_descriptor::Entry;
use tallyline_envoy::proto::{RateLimit, RateLimitDescriptor, RateLimitRequest};
use tallyline_envoy::{PlanError, RuleSet, Rules, RulesError};

const FILE: &str = "
domain: shop
descriptors:
  - key: user
    detailed_metric: true
    rate_limit: &usual { unit: DAY, requests_per_unit: 10, name: usual }
    descriptors:
      - { key: path, value: /pay, rate_limit: *usual, value_to_metric: true, quota_mode: false }
  - { key: user, value: 'bot-*', rate_limit: { unit: second, requests_per_unit: 1 } }
  - { key: user, value: 'bot*', share_threshold: true, rate_limit: *usual }
  - { key: user, value: bot-7, rate_limit: { unlimited: true } }
  - { key: user, value: 007, rate_limit: *usual }
  - { key: user, value: true, rate_limit: *usual }
  - { key: user, value: nobody }
  - key: sale
    rate_limit: { unit: hour, requests_per_unit: 5, replaces: [name: usual], allow_override: true }
";

fn read(files: &[(&str, &[u8])]) -> Result<RuleSet, RulesError> {
    let folder = tempfile::TempDir::new().unwrap();
    files.iter().for_each(|(name, bytes)| std::fs::write(folder.path().join(name), bytes).unwrap());
    RuleSet::read(folder.path())
}

fn rules() -> Rules {
    read(&[("shop.yaml", FILE.as_bytes()), (".shop.yaml.swp", b"\0")]).unwrap().text.parse().unwrap()
}

/// Descriptors stand apart by spaces, and their entries by commas.
fn request(text: &str) -> RateLimitRequest {
    let entry = |text: &str| text.split_once('=').map(|(key, value)| Entry { key: key.into(), value: value.into() });
    let descriptor =
        |text: &str| RateLimitDescriptor { entries: text.split(',').filter_map(entry).collect(), ..Default::default() };
    RateLimitRequest { domain: "shop".into(), descriptors: text.split(' ').map(descriptor).collect(), hits_addend: 0 }
}

fn charges(request: &RateLimitRequest) -> Result<String, PlanError> {
    let rules = rules();
    let charges = rules.plan(request)?.charges.into_iter().map(|it| format!("{} {}", it.amount, it.tracker));
    Ok(Vec::from_iter(charges).join("; "))
}

#[test]
fn a_descriptor_counts_on_the_best_rule_at_its_own_depth() {
    for (descriptors, expected) in [
        ("user=ann", "1 shop,user:ann"),
        ("user=", "1 shop,user:"),
        ("user=ann,path=/pay", "1 shop,user,path=/pay:ann"),
        ("user=ann,path=/ user=ann,path=/pay,x=y other=ann user=nobody user=bot-7 user=bot-1,path=/pay", ""),
        ("user=bot-1", "1 shop,user:bot-1"),
        ("user=bot1 user=bot2 user=ann user=bot3", "3 shop,user=(bot*); 1 shop,user:ann"),
        ("user=007 user=7 user=true", "1 shop,user:007; 1 shop,user:7; 1 shop,user:true"),
        ("user=ann sale=may", "1 shop,sale:may"),
    ] {
        assert_eq!(charges(&request(descriptors)).unwrap(), expected, "{descriptors}");
    }
}

#[test]
fn a_descriptor_has_its_own_cost_and_only_under_a_rule_that_allows_it_its_own_limit() {
    let mut call = RateLimitRequest { hits_addend: 4, ..request("user=bot-1 sale=may sale=may") };
    let limit = Some(RateLimit { requests_per_unit: 99, unit: 2, ..Default::default() });
    call.descriptors[0].limit = limit.clone();
    call.descriptors[1].limit = limit;
    call.descriptors[2].hits_addend = Some(0);
    let expected = "4 shop,user:bot-1; 4 shop,sale+minute:99:may; 0 shop,sale:may";
    assert_eq!(charges(&call).unwrap(), expected);
    assert_eq!(rules().plan(&call).unwrap().notices.len(), 2);
    call.descriptors[2].is_negative_hits = true;
    assert_eq!(charges(&call), Err(PlanError::Refund));
}

#[test]
fn only_distinct_trackers_count_toward_the_limit_on_a_call() {
    let users = |count| Vec::from_iter((0..count).map(|user| format!("user={user} user={user} other=1"))).join(" ");
    assert!(charges(&request(&users(16))).is_ok());
    assert_eq!(charges(&request(&users(17))), Err(PlanError::TooManyTrackers));
}

#[test]
fn a_file_from_windows_reads_like_any_other() {
    let text = format!("\u{feff}{}", FILE.replace('\n', "\r\n"));
    let utf16: Vec<_> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [text.as_bytes(), &utf16] {
        assert_eq!(read(&[("a", bytes)]).unwrap().text, read(&[("a", FILE.as_bytes())]).unwrap().text);
    }
}

#[test]
fn what_templating_tools_leave_in_a_file_changes_nothing() {
    let text = FILE.replace("unlimited: true", "unlimited: true, unit: ''").replace("unit: 10", "unit: +10");
    let text = format!("---\n# none\n---{text}---\n");
    assert_eq!(read(&[("a", text.as_bytes())]).unwrap().text, read(&[("a", FILE.as_bytes())]).unwrap().text);
}

#[test]
fn each_tracker_takes_the_threshold_of_its_own_rule() {
    let values = ["", "*", "a", "a*", "ab*", "*b", "ab", &format!("{}*", "a".repeat(200))];
    // Every order of three rules for one key, since the first wildcard that fits wins.
    for chosen in (0..8 * 8 * 8).map(|number| [number % 8, number / 8 % 8, number / 64].map(|it| values[it])) {
        let rule = |(threshold, value)| {
            let limit = format!("rate_limit: {{ unit: day, requests_per_unit: {threshold} }}");
            format!("- {{ key: k, value: '{value}', {limit}, descriptors: [{{ key: j, {limit} }}] }}\n")
        };
        let text = format!("domain: shop\ndescriptors:\n{}", String::from_iter((1..).zip(chosen).map(rule)));
        let Ok(set) = read(&[("a", text.as_bytes())]) else {
            assert!(BTreeSet::from(chosen).len() < 3, "{text}");
            continue;
        };
        let rules: Rules = set.text.parse().unwrap();
        assert_eq!(BTreeSet::from_iter(set.definitions.iter().map(|it| &it.0)).len(), set.definitions.len(), "{text}");
        for value in ["a", "ab", "abc", "b", "c", &"a".repeat(300)] {
            let plan = rules.plan(&request(&format!("k={value} k={value},j=x"))).unwrap();
            for (charge, status) in plan.charges.iter().zip(plan.response(0).statuses) {
                let fitting = set.definitions.iter().filter(|it| {
                    it.0 == charge.tracker
                        || it.0.strip_suffix('*').is_some_and(|start| charge.tracker.starts_with(start))
                });
                let (_, best) = fitting.max_by_key(|(name, _)| (!name.is_template(), name.len())).unwrap();
                assert_eq!(best.threshold, u64::from(status.current_limit.unwrap().requests_per_unit), "{text}{value}");
                assert_eq!(best.threshold - 1, u64::from(status.limit_remaining));
            }
        }
    }
}

#[test]
fn an_error_names_its_line_and_its_cause() {
    for (rest, line, cause) in [
        ("  quota_mode: true", 4, "quota_mode"),
        ("  metadata: { a: b }", 4, "metadata"),
        ("  rate_limit:\n    unit: day\n    unit_multiplier: 2", 6, "unit_multiplier"),
        ("  rate_limit:\n    unit: fortnight", 5, "fortnight"),
        ("  rate_limit:\n    unit: day\n    requests_per_unit: -1", 6, "whole number"),
        ("  rate_limit:\n    unlimited: true\n    unit: day", 6, "has no unit"),
        ("  rate_limit: { requests_per_unit: 1 }", 4, "needs a unit"),
        ("  rate_limit: { unlimited: true, name: a, replaces: [name: a] }", 4, "another rule"),
        ("  rate_limit: { unit: day, requests_per_unit: 010 }", 4, "octal"),
        ("  share_threshold: true", 4, "with a *"),
        ("  rate_limit:\u{a0}{}\n  value: a", 4, "no-break space"),
        ("- key: a", 4, "twice"),
        ("- key: ''", 4, "empty"),
        ("---\ndomain: e", 5, "document"),
    ] {
        let error = read(&[("a.yaml", format!("domain: d\ndescriptors:\n- key: a\n{rest}").as_bytes())]).unwrap_err();
        let error = error.to_string();
        assert!(error.contains(&format!("a.yaml\", line {line}: ")) && error.contains(cause), "{rest}: {error}");
    }
    assert!(read(&[("a", b"domain: d"), ("b", b"domain: d")]).unwrap_err().to_string().contains("another file"));
    assert!(read(&[]).unwrap_err().to_string().contains("no rule file"));
}
