//! The commands that call a cluster.

use std::io::{BufRead, BufReader, Write};
use std::process::Stdio;

use serde_json::{Value, json};

use crate::support::{Cluster, Daemon, Ran, command, run, wait_until};

#[test]
fn trackers_and_events_from_the_command_line() {
    let mut cluster = Cluster::start("", 1);
    let (coordinator, player) = (cluster.coordinator.url.clone(), cluster.players[0].url.clone());
    let with_cluster = |line: &str| {
        let mut command = command(line);
        command.env("TALLYLINE_COORDINATOR", &coordinator).env("TALLYLINE_PLAYER", &player);
        command
    };
    let run = |line: &str| Ran::from(with_cluster(line).output().unwrap());

    let set = run("tracker set t --threshold 1e3 --marks 2,90% --max-credit 1_000 --window 3650d --json").json();
    assert_eq!(json!([set["threshold"], set["marks"], set["max_credit"]]), json!([1000, [2, "90%"], 1000]));
    let set = run("tracker set t --no-marks --no-max-credit --json").json();
    assert_eq!(
        json!([set["threshold"], set["marks"], set["max_credit"], set["window"]]),
        json!([1000, [], null, "3650d"])
    );

    let admitted = run("acquire --tracker t --amount 900 --id a");
    assert_eq!((admitted.code, &*admitted.stdout), (0, "admitted\n"));
    let exhausted = run("acquire --tracker t --amount 101 --json");
    assert_eq!((exhausted.code, &exhausted.json()["admitted"]), (3, &json!(false)));
    run("acquire --tracker t --amount 5 --id a").assert_failed(1, "already used");
    run("acquire --tracker other").assert_failed(1, "no tracker \"other\"");
    run("acquire --amount 1.5").assert_failed(2, "not a whole number");

    let mut child = with_cluster("record --tracker t --amount 2 --stdin --json").stdin(Stdio::piped()).spawn().unwrap();
    child.stdin.take().unwrap().write_all(b"one\r\n\n\xff\xfe\nno newline").unwrap();
    assert_eq!(Ran::from(child.wait_with_output().unwrap()).json()["amount"], 8);
    assert_eq!(run("status t --exact --json").json()["at_least"], 908);
    assert!(run("status t").stdout.contains("908"));
    assert_eq!(run("status --json").json()["trackers"][0]["name"], "t");
    assert_eq!(run(&format!("ready {player}")).code, 0);

    cluster.coordinator.kill();
    assert_eq!(run("acquire --tracker t --amount 92 --timeout-ms 50").code, 4);
    run("status").assert_failed(1, &format!("cannot reach the coordinator at {coordinator}"));
    wait_until("the player to notice", || run(&format!("ready {player}")).code == 1);
    cluster.coordinator.restart();
    assert_eq!(run(&format!("ready --wait {player}")).code, 0);
    assert_eq!(run("tracker delete t").code, 0);
    run("tracker delete t").assert_failed(1, "no tracker");
    run(&format!("status --coordinator {player}")).assert_failed(1, "is not a coordinator");
}

#[test]
fn watch_resumes_from_a_number_and_outlasts_a_restart() {
    let mut cluster = Cluster::start("", 1);
    cluster.set("default", json!({ "threshold": 3, "marks": [1, 2] }));
    cluster.players[0].repeat(json!({}), 2);
    let line = format!("watch --after 1 --count 2 --json --coordinator {}", cluster.coordinator.url);
    let mut child = command(&line).spawn().unwrap();
    let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
    let mut next = || serde_json::from_str::<Value>(&lines.next().unwrap().unwrap()).unwrap()["seq"].clone();
    assert_eq!(next(), 2);
    cluster.coordinator.restart();
    assert_eq!(cluster.players[0].acquire(json!({})), 200);
    assert_eq!(next(), 3);
    assert!(child.wait().unwrap().success());
}

#[test]
fn a_player_serves_on_a_unix_socket_also_after_it_was_killed() {
    let cluster = Cluster::start("--threshold 2", 0);
    let socket = format!("unix:{}", cluster.path("p.sock").display());
    let line = format!("player --id p --coordinator {} --listen={socket}", cluster.coordinator.url);
    let mut player = Daemon::start(&cluster.path("p"), &line);
    let acquire = || run(&format!("acquire --timeout-ms 50000 --player {socket}")).code;
    assert_eq!(acquire(), 0);
    player.restart();
    assert_eq!([acquire(), acquire()], [0, 3]);
    player.stop();
    assert!(!cluster.path("p.sock").exists());
}

#[test]
fn traffic_shows_the_alarm_also_when_the_tracker_was_already_spent() {
    let cluster = Cluster::start("--threshold 200", 1);
    let line = format!(
        "traffic --json --rate 5k --coordinator {} --player {}",
        cluster.coordinator.url, cluster.players[0].url
    );
    run(&format!("{line} --admin-token-file /absent")).assert_failed(2, "/absent");
    for (threshold, admitted) in [(200, 200), (100, 0)] {
        cluster.set("default", json!({ "threshold": threshold }));
        let result = run(&line).json();
        assert_eq!(json!([result["admitted"], result["alarm"]["total"]]), json!([admitted, 200]));
    }
}

#[test]
fn completions_name_the_commands() {
    assert!(
        ["bash", "zsh", "fish"].iter().all(|shell| run(&format!("completions {shell}")).stdout.contains("simulate"))
    );
}
