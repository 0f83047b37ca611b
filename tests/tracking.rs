//! The main job: the alarm on the N-th event, under every strategy.

use std::io::Write;
use std::process::Stdio;
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};
use tallyline_protocol::strategies::StrategyName;
use tempfile::TempDir;

use crate::support::{Cluster, Ran, command, run, wait_until};

/// Events that fit the paper's running example: each player's counts in its three rounds, with p1's last in each.
fn running_example() -> Vec<usize> {
    let rounds = [[18, 6, 3, 3], [6, 2, 1, 1], [6, 2, 1, 1]];
    rounds.iter().flat_map(|counts| (0..4).rev().flat_map(|player| vec![player; counts[player]])).collect()
}

fn read_ledger(path: &std::path::Path) -> Vec<Value> {
    std::fs::read_to_string(path).unwrap().lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[track_caller]
fn assert_running_example(ledger: &[Value]) {
    assert_eq!(ledger.iter().filter(|entry| entry["paper"] == true).count(), 46);
    let slacks = ledger.iter().filter(|entry| entry["kind"] == "slack" && entry["player"] == "p1");
    assert_eq!(
        slacks.map(|entry| json!([entry["round"], entry["credit"]])).collect::<Value>(),
        json!([[1, 6], [2, 2], [3, 0]])
    );
    assert!(ledger.iter().all(|entry| entry["tracker"] == "default" && entry["bytes"].as_u64() > Some(0)));
}

#[test]
fn the_running_example_takes_46_messages_between_daemons() {
    let folder = TempDir::new().unwrap();
    let ledger = folder.path().join("ledger.jsonl");
    let flags = format!("--strategy cmy --threshold 50 --players 4 --ledger {}", ledger.display());
    let cluster = Cluster::start_in(folder, &flags, 4, None);
    for (number, player) in (1..).zip(running_example()) {
        assert_eq!(cluster.alarms(&["seq"]), json!([]));
        assert_eq!(cluster.players[player].acquire(json!({ "id": format!("event-{number}") })), 200);
    }
    assert_eq!(cluster.alarms(&["player", "event_id", "total", "exact"]), json!([["p1", "event-50", 50, true]]));
    let (tracker, ledger) = (cluster.tracker("default"), read_ledger(&ledger));
    assert_eq!(json!([tracker["rounds"], tracker["messages"]]), json!([3, { "paper": 46, "wire": ledger.len() }]));
    assert_running_example(&ledger);
}

#[test]
fn simulate_and_replay_give_the_running_example_from_standard_input() {
    let trace: String = running_example().iter().map(|player| format!("p{}\n", player + 1)).collect();
    for verb in ["simulate", "replay"] {
        let folder = TempDir::new().unwrap();
        let ledger = folder.path().join("ledger.jsonl");
        let line = format!("{verb} - --strategy cmy --json --ledger {}", ledger.display());
        let mut child = command(&line).stdin(Stdio::piped()).spawn().unwrap();
        write!(child.stdin.take().unwrap(), "player\n{trace}").unwrap();
        let result = Ran::from(child.wait_with_output().unwrap()).json();
        assert_eq!(result["alarm"], json!({ "event": 50, "player": "p1", "total": 50 }));
        assert_eq!(json!([result["players"], result["threshold"], result["rounds"]]), json!([4, 50, 3]));
        assert_running_example(&read_ledger(&ledger));
    }
}

#[test]
fn replay_equals_simulate_under_every_strategy() {
    for &strategy in StrategyName::ALL {
        // Large enough that the learned strategies leave CMY.
        let threshold = if strategy == StrategyName::Straightforward { 150 } else { 20_000 };
        let flags =
            format!("--synthetic zipfian --players 3 --seed 5 --threshold {threshold} --strategy {strategy} --json");
        let simulated = run(&format!("simulate {flags}")).json();
        assert_eq!(simulated["alarm"]["event"], threshold);
        assert_eq!(run(&format!("replay {flags}")).json(), simulated);
    }
}

#[test]
fn replay_has_no_alarm_if_the_trace_ends_first_and_admits_exactly_n_at_once() {
    let folder = TempDir::new().unwrap();
    let trace = folder.path().join("trace.csv");
    std::fs::write(&trace, format!("player\n{}", "-a b\n<c>\n<c>\n".repeat(400))).unwrap();
    let replay = |flags| run(&format!("replay {} --json {flags}", trace.display())).json();
    assert_eq!(replay("--threshold 1201")["alarm"], json!(null));
    let result = replay("--threshold 1000 --concurrent --strategy dynamic-known");
    assert_eq!(
        json!([result["admitted"], result["alarm"]["total"], result["alarm"].get("event")]),
        json!([1000, 1000, null])
    );
}

#[test]
fn concurrent_clients_on_slow_links_get_exactly_n_under_every_strategy() {
    for &strategy in StrategyName::ALL {
        let threshold = if strategy == StrategyName::Straightforward { 200 } else { 6000 };
        let flags = format!("--strategy {strategy} --threshold {threshold} --players 3 --shares p1=0.7,p2=0.3");
        let cluster = Cluster::start_apart(&flags, 3, Duration::from_millis(3));
        assert_eq!(cluster.spend(0..3, 3, u32::MAX).join().unwrap(), threshold, "{strategy}");
        assert_eq!(cluster.alarms(&["total", "exact"]), json!([[threshold, true]]), "{strategy}");
        assert_eq!(cluster.total("default"), [threshold; 2], "{strategy}");
    }
}

#[test]
fn a_player_can_join_while_a_count_runs() {
    for strategy in ["cmy", "static-learned", "adaptive"] {
        let mut cluster = Cluster::start(&format!("--strategy {strategy} --threshold 5000"), 1);
        assert_eq!(cluster.players[0].repeat(json!({}), 3000), 3000);
        assert_eq!(cluster.add_player(None, "").repeat(json!({}), 3000), 2000, "{strategy}");
        assert_eq!(cluster.alarms(&["player", "total"]), json!([["p2", 5000]]));
    }
}

#[test]
fn the_demo_shows_the_alarm_and_the_messages() {
    let ran = run("demo --threshold 20000");
    for expected in ["The alarm fired on event 20,000", "REMAINDER", "adaptive", "cmy", "one message an event"] {
        assert!(ran.code == 0 && ran.stdout.contains(expected), "{ran:?}");
    }
}

#[test]
fn an_interrupted_replay_leaves_no_process_behind() {
    for signal in [Signal::INT, Signal::KILL] {
        let folder = TempDir::new().unwrap();
        let ledger = folder.path().join("ledger.jsonl");
        let line =
            format!("replay --synthetic uniform --players 3 --strategy straightforward --ledger {}", ledger.display());
        let mut child = command(&line).env("TMPDIR", folder.path()).spawn().unwrap();
        wait_until("events to flow", || std::fs::read_to_string(&ledger).is_ok_and(|text| text.contains("notify")));
        kill_process(Pid::from_child(&child), signal).unwrap();

        // The daemons share the replay's standard error, which closes when the last of them has ended.
        let mut stderr = child.stderr.take().unwrap();
        let reader = std::thread::spawn(move || std::io::copy(&mut stderr, &mut std::io::sink()));
        wait_until("every daemon to end", || reader.is_finished());
        assert!(!child.wait().unwrap().success());
        if signal == Signal::INT {
            assert_eq!(std::fs::read_dir(folder.path()).unwrap().count(), 1, "only the ledger is left");
        }
    }
}
