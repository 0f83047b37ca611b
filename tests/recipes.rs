//! The recipes of the manual, run as they are written.

use std::path::Path;
use std::process::Command;
use std::sync::atomic::{AtomicU64, Ordering};

use serde_json::json;

use crate::support::{BINARY, Cluster, Ran};

/// Runs the shell blocks under one heading. Only the daemons' addresses differ from the page.
fn follow(cluster: &Cluster, heading: &str) -> String {
    let section = include_str!("../docs/recipes.md").split("\n## ").find(|it| it.starts_with(heading)).unwrap();
    let blocks = section.split("```sh\n").skip(1).map(|rest| rest.split("```").next().unwrap());
    let (coordinator, player) = (cluster.coordinator.address(), cluster.players[0].address());
    let script = String::from_iter(blocks).replace("localhost:7400", coordinator).replace("localhost:7401", player);
    let path = format!("{}:{}", Path::new(BINARY).parent().unwrap().display(), std::env::var("PATH").unwrap());
    let mut shell = Command::new("sh");
    shell.args(["-ec", &script]).current_dir(cluster.path("")).env_clear().env("PATH", path);
    let ran =
        Ran::from(shell.env("TALLYLINE_COORDINATOR", coordinator).env("TALLYLINE_PLAYER", player).output().unwrap());
    assert_eq!(ran.code, 0, "{ran:?}");
    ran.stdout
}

#[test]
fn a_budget_of_tokens() {
    let cluster = Cluster::start("", 1);
    follow(&cluster, "An LLM token budget");
    assert_eq!(["user:alice", "team:search"].map(|name| cluster.total(name)), [[1530, 1530]; 2]);
}

/// Each line of the files in `TALLYLINE_LLM_CALLS` has a time, a prompt's tokens and its answer's.
#[test]
#[ignore = "it needs files of real calls: see .ci/real-traces"]
fn real_calls_that_reserve_their_upper_bound_never_pass_the_budget() {
    const TEAM: u64 = 6_000_000;
    const USER: u64 = 200_000;
    const USERS: usize = 40;
    let files = std::env::var("TALLYLINE_LLM_CALLS").unwrap();
    let texts: Vec<_> = files.lines().map(|path| std::fs::read_to_string(path).unwrap()).collect();
    let tokens = |line: &str| [1, 2].map(|column| line.split(',').nth(column).unwrap().parse::<u64>().unwrap());
    let calls: Vec<_> = texts.iter().flat_map(|text| text.lines().skip(1).map(tokens)).collect();
    let max_tokens = calls.iter().map(|[_, answer]| *answer).max().unwrap();
    assert!(calls.iter().flatten().sum::<u64>() > 2 * TEAM, "the calls would not spend the budget");

    let cluster = Cluster::start("", 3);
    follow(&cluster, "An LLM token budget");
    // A day or a month may end while this runs.
    cluster.set("user:*", json!({ "threshold": USER, "window": "none" }));
    cluster.set("team:*", json!({ "threshold": TEAM, "window": "none" }));
    let spent: [AtomicU64; USERS] = std::array::from_fn(|_| 0.into());
    let make_calls = |caller: usize| {
        let player = &cluster.players[caller % 3];
        for (number, [prompt, answer]) in calls.iter().enumerate().skip(caller).step_by(21) {
            // A few users make many of the calls, so that both kinds of budget run out.
            let user = (number % USERS).min(number / 7 % USERS);
            let event = |amount: u64| {
                let all =
                    [format!("user:{user}"), "team:a".into()].map(|it| json!({ "tracker": it, "amount": amount }));
                json!({ "all": all, "id": number.to_string() })
            };
            let reply = player.ask("reserve", event(prompt + max_tokens));
            if reply.status != 429 {
                reply.ok();
                assert_eq!(player.http.post("/v1/settle", event(prompt + answer)).ok()["held"], true);
                spent[user].fetch_add(prompt + answer, Ordering::Relaxed);
            }
        }
    };
    std::thread::scope(|scope| (0..21).for_each(|caller| _ = scope.spawn(move || make_calls(caller))));

    let spent = spent.map(AtomicU64::into_inner);
    let (total, most) = (spent.iter().sum::<u64>(), *spent.iter().max().unwrap());
    println!("{} calls: the team spent {total} of {TEAM}, and a user at most {most} of {USER}", calls.len());
    assert!((TEAM * 99 / 100..=TEAM).contains(&total) && (USER * 95 / 100..=USER).contains(&most));
    assert_eq!([cluster.total("team:a"), cluster.total("user:0")], [[total; 2], [spent[0]; 2]]);
}

#[test]
fn paid_plans() {
    let cluster = Cluster::start("", 1);
    let output = follow(&cluster, "Paid plans");
    let fields = ["follows", "threshold", "topped_up", "at_least"];
    assert_eq!(cluster.read("customer:acme", &fields), json!(["pro:*", 1_000_000, 50_000, 0]));
    assert!(
        output.lines().any(|line| line.starts_with("customer:acme,") && line.contains(",1050000,1200,1200,true")),
        "{output}"
    );
}
