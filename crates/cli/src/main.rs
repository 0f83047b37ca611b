//! The `tallyline` binary. It parses, wires and prints; the work is in the other crates.

mod commands;
mod logging;
mod name_service;
mod output;
mod remote;
mod runtime;

use std::io::{ErrorKind, Write};
use std::process::ExitCode;

use clap::error::ErrorKind as Clap;
use clap::{CommandFactory, FromArgMatches, Parser};

/// Messages are made on one thread and freed on another, which the C library's allocator is slow at.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Exact fleet-wide quotas, budgets and alarms, with no round trip per event
#[derive(Debug, Parser)]
#[command(name = "tallyline", version, max_term_width = 120, after_help = "Example:\n  tallyline demo")]
struct Cli {
    #[command(subcommand)]
    command: commands::Command,
}

/// The arguments are wrong, though each of them parses.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Usage(String);

fn usage(problem: impl ToString) -> anyhow::Error {
    Usage(problem.to_string()).into()
}

fn main() -> ExitCode {
    name_service::keep_to_built_in_modules();
    #[allow(deprecated, reason = "ring builds with a C compiler alone, though it has no post-quantum key exchange")]
    let _ = tokio_rustls::rustls::crypto::ring::default_provider().install_default();
    let matches = without_empty_variables(Cli::command()).try_get_matches();
    let result = match matches.and_then(|matches| Cli::from_arg_matches(&matches)) {
        Ok(cli) => cli.command.run(),
        Err(error) if !error.use_stderr() || error.kind() == Clap::DisplayHelpOnMissingArgumentOrSubcommand => {
            error.exit()
        }
        Err(error) => Err(usage(without_usage(&error))),
    };
    result.unwrap_or_else(|error| {
        // The reader has seen enough, as `head` has.
        if error.downcast_ref::<std::io::Error>().is_some_and(|error| error.kind() == ErrorKind::BrokenPipe) {
            return ExitCode::SUCCESS;
        }
        let line = error.to_string().replace(char::is_control, " ");
        _ = writeln!(std::io::stderr(), "error: {line}");
        ExitCode::from(if error.is::<Usage>() { 2 } else { 1 })
    })
}

/// Compose passes a variable that is not set as one that is empty.
fn without_empty_variables(command: clap::Command) -> clap::Command {
    let is_empty = |flag: &clap::Arg| flag.get_env().and_then(std::env::var_os).is_some_and(|value| value.is_empty());
    command
        .mut_args(|flag| if is_empty(&flag) { flag.env(None) } else { flag })
        .mut_subcommands(without_empty_variables)
}

/// What clap has to say, on one line.
fn without_usage(error: &clap::Error) -> String {
    let text = error.to_string();
    let lines = text.trim_start_matches("error: ").lines().map(str::trim).filter(|line| !line.is_empty());
    lines.take_while(|line| !line.starts_with("Usage:") && !line.starts_with("For more")).collect::<Vec<_>>().join(" ")
}
