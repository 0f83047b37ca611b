//! One file for each command, or pair of commands.

mod daemons;
mod demo;
mod events;
mod experiments;
mod play;
mod record;
mod status;
mod store;
mod tools;
mod tracker;
mod traffic;
mod usage;
mod watch;
mod webhook;

use std::process::ExitCode;

use anyhow::Result;

use crate::runtime::{client, interruptible};

macro_rules! examples {
    ($($line:literal),+) => { concat!("Example:", $("\n  ", $line),+) };
}
use examples;

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// Start a small cluster, send it traffic, and show the alarm and the ledger
    #[command(after_help = examples!("tallyline demo --players 8 --threshold 1e6"))]
    Demo(demo::Demo),
    /// Hold the thresholds, hand out credit, and fire the alarms
    #[command(after_help = examples!("tallyline coordinator --threshold 1_000_000 --ledger ledger.jsonl"))]
    Coordinator(daemons::Coordinator),
    /// Decide events beside an application
    #[command(after_help = examples!("tallyline player --id web-1 --coordinator http://127.0.0.1:7400"))]
    Player(daemons::Player),
    /// Count an amount if it fits (exit status 3 if exhausted, 4 if unavailable)
    #[command(after_help = examples!("tallyline acquire --tracker api:alice --amount 5 --id request-17", "tallyline acquire --all user:alice --all team:search"))]
    Acquire(events::Acquire),
    /// Count an amount that has happened, or the lines of standard input
    #[command(after_help = examples!("tallyline record --tracker tokens --amount 1500", "tail -f error.log | tallyline record --tracker errors --stdin"))]
    Record(record::Record),
    /// Set an amount aside if it fits, until it is settled (exit status 3 if exhausted, 4 if unavailable)
    #[command(after_help = examples!("tallyline reserve --all user:alice --all team:search --amount 4096 --id call-17"))]
    Reserve(events::Reserve),
    /// Count the true amount in the place of a hold, and free the rest
    #[command(after_help = examples!("tallyline settle --all user:alice --all team:search --amount 1210 --id call-17"))]
    Settle(events::Settle),
    /// Create, change, reset, top up or delete a tracker or a template
    #[command(subcommand, after_help = examples!("tallyline tracker set 'api:*' --threshold 1e6 --window month"))]
    Tracker(tracker::Tracker),
    /// Show the players and the trackers, or one tracker in full
    #[command(after_help = examples!("tallyline status", "tallyline status api:alice"))]
    Status(status::Status),
    /// Show what each tracker counted in the windows that have ended
    #[command(after_help = examples!("tallyline usage --from 2026-11-01T00:00:00Z --to 2026-12-01T00:00:00Z --csv"))]
    Usage(usage::Usage),
    /// Print the log of alarms, and then each alarm as it fires
    #[command(after_help = examples!("tallyline watch --after 41 --json"))]
    Watch(watch::Watch),
    /// Unblock a webhook
    #[command(subcommand, after_help = examples!("tallyline webhook skip billing --through 17"))]
    Webhook(webhook::Webhook),
    /// Write off a player that is gone for good, so that its credit counts as spent
    #[command(after_help = examples!("tallyline retire web-3"))]
    Retire(tracker::Retire),
    /// Vouch for the coordinator's clock, after it has jumped far ahead or has been set back
    #[command(after_help = examples!("tallyline accept-clock"))]
    AcceptClock(tracker::AcceptClock),
    /// Write a consistent copy of a running coordinator's store to a file
    #[command(after_help = examples!("tallyline backup monday.backup"))]
    Backup(store::Backup),
    /// Move a cluster between a folder, a backup and PostgreSQL
    #[command(subcommand, after_help = examples!("tallyline store copy --from monday.backup --to restored"))]
    Store(store::Store),
    /// Play a trace through real processes and sockets
    #[command(after_help = examples!("tallyline replay requests.csv.gz --strategy cmy --ledger ledger.jsonl"))]
    Replay(play::Replay),
    /// Play a trace in memory
    #[command(after_help = examples!("tallyline simulate access.csv --player-column host", "tallyline simulate --synthetic zipfian --players 16 --seed 7"))]
    Simulate(play::Simulate),
    /// Reproduce the paper's evaluation, as tables and plots
    #[command(after_help = examples!("tallyline experiments --out results"))]
    Experiments(experiments::Experiments),
    /// Spend a tracker on a running cluster, retrying by id, and show the alarm and the ledger's totals
    #[command(after_help = examples!("tallyline traffic --player http://127.0.0.1:7401 --player http://127.0.0.1:7402"))]
    Traffic(traffic::Traffic),
    /// Check a configuration file or Envoy's rules, and start nothing
    #[command(after_help = examples!("tallyline check-config tallyline.toml", "tallyline check-config --envoy-rules rules.yaml"))]
    CheckConfig(tools::CheckConfig),
    /// Write a new random token to each file that does not exist
    #[command(after_help = examples!("tallyline token admin.token link.token client.token", "tallyline token --webhook webhook.secret"))]
    Token(tools::Token),
    /// Succeed if a daemon is ready
    #[command(after_help = examples!("tallyline ready --wait http://127.0.0.1:7401"))]
    Ready(tools::Ready),
    /// Print completions for a shell
    #[command(after_help = examples!("source <(tallyline completions bash)"))]
    Completions(tools::Completions),
}

impl Command {
    pub fn run(self) -> Result<ExitCode> {
        match self {
            Self::Demo(command) => interruptible(command.run()),
            Self::Coordinator(command) => command.run(),
            Self::Player(command) => command.run(),
            Self::Acquire(command) => client(command.run()),
            Self::Record(command) => client(command.run()),
            Self::Reserve(command) => client(command.run()),
            Self::Settle(command) => client(command.run()),
            Self::Tracker(command) => client(command.run()),
            Self::Status(command) => client(command.run()),
            Self::Usage(command) => client(command.run()),
            Self::Watch(command) => client(command.run()),
            Self::Webhook(command) => client(command.run()),
            Self::Retire(command) => client(command.run()),
            Self::AcceptClock(command) => client(command.run()),
            Self::Backup(command) => interruptible(command.run()),
            Self::Store(command) => command.run(),
            Self::Replay(command) => command.run(),
            Self::Simulate(command) => command.run(),
            Self::Experiments(command) => command.run(),
            Self::Traffic(command) => interruptible(command.run()),
            Self::CheckConfig(command) => command.run(),
            Self::Token(command) => command.run(),
            Self::Ready(command) => client(command.run()),
            Self::Completions(command) => command.run(),
        }
    }
}

#[cfg(test)]
mod tests {
    use clap::{CommandFactory, Parser};

    use crate::Cli;

    fn all_commands(command: &clap::Command) -> Vec<clap::Command> {
        command.get_subcommands().flat_map(all_commands).chain([command.clone()]).collect()
    }

    #[test]
    fn every_command_has_an_example_that_parses() {
        Cli::command().debug_assert();
        for command in all_commands(&Cli::command()) {
            let help = command.get_after_help().unwrap_or_else(|| panic!("{command} has no example")).to_string();
            for line in help.lines().skip(1) {
                let words =
                    line[line.find("tallyline ").unwrap()..].split(' ').map(|word| word.trim_matches(['\'', ')']));
                assert!(Cli::try_parse_from(words).is_ok(), "{line}");
            }
        }
    }

    #[test]
    fn every_flag_of_a_daemon_is_also_an_environment_variable() {
        for daemon in ["coordinator", "player"] {
            for flag in Cli::command().find_subcommand(daemon).unwrap().get_arguments() {
                let expected = format!("TALLYLINE_{}", flag.get_long().unwrap().replace('-', "_").to_uppercase());
                assert_eq!(flag.get_env().and_then(|name| name.to_str()), Some(&*expected));
                // Kubernetes sets such variables for each service, and a service may be named tallyline-anything.
                assert!(!expected.contains("_PORT") && !expected.contains("_SERVICE_"), "{expected}");
            }
        }
    }
}
