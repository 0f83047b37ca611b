//! The commands of a script. After each, every message that can move is delivered, oldest first.
//!
//! | Command | Does |
//! | --- | --- |
//! | `players a b` | Starts players, and leaves their greetings out of the transcript |
//! | `set NAME JSON`, `delete NAME`, `read NAME`, `retire a`, `accept-clock` | An operator's call. `read` is an exact read. |
//! | `rules TEXT` | Gives the coordinator a gateway's rules |
//! | `peek a NAME` | Asks the player how much is left |
//! | `status NAME`, `cluster`, `usage` | What an operator sees without asking the players |
//! | `acquire a NAME AMOUNT`, `record a NAME AMOUNT` | An event. `id=ID` and `timeout=MS` may follow. |
//! | `acquire-all a t=2,u=1`, `reserve a t=100`, `settle a t=30` | The same for one tracker or several. `ttl=MS` may follow too. |
//! | `reset NAME`, `top-up NAME AMOUNT` | An operator's call. `id=ID` may follow. |
//! | `events NAME a b a` | A record of 1 at each of those players in turn |
//! | `cut a`, `connect a`, `stop a` | Breaks the link, opens a new one, or stops the player cleanly |
//! | `dial a` | Opens a link for a player that is still stopping, where `connect` would start it again |
//! | `freeze a`, `thaw a` | Holds back whatever is sent to the player, and lets it through |
//! | `wait MS`, `step-clock MS` | Lets time pass, or moves the coordinator's wall clock alone |
//! | `backup`, `restore`, `restart` | Copies the store, starts a coordinator from the copy, or kills it and starts it |
//! | `await-players K` | Restarts the coordinator with `--players K` |
//! | `auto-bound`, `retire-after MS` | Restarts it with the automatic bound, which is off at first, or with that flag |
//! | `idle-credit MS` | Sets that flag for the players that are yet to start |
//! | `quietly COMMAND` | Leaves the messages out, and gives their number |
//! | `repeat COUNT COMMAND; COMMAND` | Runs commands again and again, and sums up their answers and messages |

use std::collections::BTreeMap;

use tallyline_protocol::Name;
use tallyline_protocol::coordinator::Adjustment;

use crate::stage::{Line, Stage};
use crate::wording;

const DEFAULT_TIMEOUT_MS: u64 = 5000;
const DEFAULT_TTL_MS: u64 = 300_000;

fn name(text: &str) -> Name {
    text.parse().unwrap()
}

/// Runs a command, and returns the lines of its transcript.
pub fn run(stage: &mut Stage, command: &str) -> Vec<String> {
    let (verb, rest) = command.split_once(' ').unwrap_or((command, ""));
    match verb {
        "players" => {
            rest.split(' ').for_each(|player| _ = perform(stage, &format!("connect {player}")));
            Vec::new()
        }
        "quietly" => summary(perform(stage, rest)),
        "repeat" => {
            let (count, commands) = rest.split_once(' ').unwrap();
            let commands = (0..count.parse().unwrap()).flat_map(|_: u32| commands.split("; "));
            summary(commands.flat_map(|command| perform(stage, command)).collect())
        }
        _ => perform(stage, command).into_iter().map(|(Line::Message(text) | Line::Other(text))| text).collect(),
    }
}

fn summary(lines: Vec<Line>) -> Vec<String> {
    let (mut messages, mut order, mut times) = (0, Vec::new(), BTreeMap::new());
    for line in lines {
        match line {
            Line::Message(_) => messages += 1,
            Line::Other(text) => {
                order.extend((!times.contains_key(&text)).then(|| text.clone()));
                *times.entry(text).or_insert(0) += 1;
            }
        }
    }
    let counted = order.into_iter().map(|text| match times[&text] {
        1 => text,
        times => format!("{text} ({times} times)"),
    });
    counted.chain([format!("({messages} messages)")]).collect()
}

fn perform(stage: &mut Stage, command: &str) -> Vec<Line> {
    let words: Vec<_> = command.split(' ').collect();
    let option = |key: &str| words.iter().find_map(|word| word.strip_prefix(key));
    let timeout_ms = option("timeout=").map_or(DEFAULT_TIMEOUT_MS, |ms| ms.parse().unwrap());
    let (now, ticket) = (stage.coordinator_now(), stage.next_ticket());
    match words[..] {
        ["set", tracker, ..] => {
            let change = serde_json::from_str(&words[2..].join(" ")).unwrap();
            stage.coordinator.set(now, ticket, &name(tracker), change).unwrap();
        }
        ["delete", tracker] => {
            if let Err(error) = stage.coordinator.delete(now, ticket, &name(tracker)) {
                stage.say(format!("error: {error}"));
            }
        }
        [verb @ ("reset" | "top-up"), tracker, ..] => {
            let adjustment =
                if verb == "reset" { Adjustment::Reset } else { Adjustment::TopUp(words[2].parse().unwrap()) };
            let id = option("id=").map(name);
            stage.coordinator.adjust(now, ticket, &name(tracker), adjustment, id.as_ref()).unwrap();
        }
        [verb @ ("acquire-all" | "reserve" | "settle"), player, parts, ..] => {
            let ttl_ms = option("ttl=").map_or(DEFAULT_TTL_MS, |ms| ms.parse().unwrap());
            stage.submit(player, verb, parts, option("id=").map(name), ttl_ms, timeout_ms);
        }
        ["rules", text] => stage.coordinator.set_rules(text.into()),
        ["read", tracker] => assert!(stage.coordinator.read_exactly(now, ticket, &name(tracker))),
        ["retire", player] => match stage.coordinator.retire(now, &name(player)) {
            Ok(credit) => stage.say(format!("{credit} is written off")),
            Err(error) => stage.say(format!("error: {error}")),
        },
        ["status", tracker] => {
            stage.coordinator.set_time(now);
            let status = stage.coordinator.status(tracker);
            status
                .as_ref()
                .map_or(vec!["no such tracker".into()], wording::status)
                .into_iter()
                .for_each(|it| stage.say(it));
        }
        ["cluster"] => {
            wording::cluster(&stage.coordinator.overview().cluster_status()).into_iter().for_each(|it| stage.say(it))
        }
        ["acquire", player, tracker, amount, ..] => {
            stage.acquire(player, &name(tracker), amount.parse().unwrap(), option("id=").map(name), timeout_ms);
        }
        ["record", player, tracker, amount, ..] => {
            stage.record(player, &name(tracker), amount.parse().unwrap(), option("id=").map(name));
        }
        ["events", tracker, ..] => {
            for player in &words[2..] {
                stage.record(player, &name(tracker), 1, None);
                stage.deliver();
            }
        }
        ["connect", player] => {
            stage.start_if_stopped(player);
            stage.connect(player);
        }
        ["dial", player] => stage.connect(player),
        ["cut", player] => stage.cut(player),
        ["stop", player] => stage.stop(player),
        ["freeze", player] => stage.set_frozen(player, true),
        ["thaw", player] => stage.set_frozen(player, false),
        ["wait", ms] => stage.wait(ms.parse().unwrap()),
        ["step-clock", ms] => stage.step_clock(ms.parse().unwrap()),
        ["accept-clock"] => stage.coordinator.accept_clock(now, ticket),
        ["backup"] => stage.back_up(),
        ["restore"] => stage.restore(),
        ["await-players", count] => {
            stage.settings.players = count.parse().unwrap();
            stage.restart();
        }
        ["auto-bound"] => {
            stage.settings.limits_doubt = true;
            stage.restart();
        }
        ["retire-after", ms] => {
            stage.settings.retire_after_ms = ms.parse().ok();
            stage.restart();
        }
        ["idle-credit", ms] => stage.player_settings.idle_credit_us = Some(1000 * ms.parse::<u64>().unwrap()),
        ["peek", player, tracker] => stage.peek(player, &name(tracker)),
        ["usage"] => stage.store.usage.clone().values().for_each(|row| stage.say(wording::usage(row))),
        ["restart"] => stage.restart(),
        _ => panic!("{command:?} is not a command"),
    }
    stage.deliver();
    stage.take_lines()
}
