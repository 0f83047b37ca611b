//! Trace files as people have them, read through the public interface.

mod archives;
mod columns;
mod formats;
mod guesses;
mod logs;
mod refusals;
mod times;
mod values;

use std::io::Write;

use clap::Parser;
use flate2::Compression;
use flate2::write::GzEncoder;
use tallyline_traces::{self as trace, ReadError, ReadOptions, Trace};

#[derive(Parser)]
struct Command {
    #[command(flatten)]
    options: ReadOptions,
}

fn read_files(files: &[(&str, &[u8])], flags: &str) -> Result<Trace, ReadError> {
    let folder = tempfile::tempdir().unwrap();
    let paths: Vec<_> = files.iter().map(|(name, _)| folder.path().join(name)).collect();
    for (path, (_, content)) in paths.iter().zip(files) {
        std::fs::write(path, content).unwrap();
    }
    trace::read(&paths, &options(flags))
}

fn options(flags: &str) -> ReadOptions {
    Command::try_parse_from(["test"].into_iter().chain(flags.split_whitespace())).unwrap().options
}

fn read(content: impl AsRef<[u8]>, flags: &str) -> Result<Trace, ReadError> {
    read_files(&[("trace", content.as_ref())], flags)
}

/// The events' players, with a space between them.
#[track_caller]
fn order(outcome: Result<Trace, ReadError>) -> String {
    let trace = outcome.unwrap();
    trace.events().map(|event| trace.players()[event.player as usize].as_str()).collect::<Vec<_>>().join(" ")
}

/// The events as `player=amount`, with a space between them.
#[track_caller]
fn events(outcome: Result<Trace, ReadError>) -> String {
    let trace = outcome.unwrap();
    let text = |event: trace::Event| format!("{}={}", trace.players()[event.player as usize], event.amount);
    trace.events().map(text).collect::<Vec<_>>().join(" ")
}

#[track_caller]
fn notes(outcome: Result<Trace, ReadError>) -> String {
    outcome.unwrap().notes().join(" | ")
}

#[track_caller]
fn assert_noted(outcome: Result<Trace, ReadError>, players: &str, parts: &[&str]) {
    let trace = outcome.unwrap();
    let notes = notes(Ok(trace.clone()));
    assert!(parts.iter().all(|part| notes.contains(part)), "{notes:?} lacks one of {parts:?}");
    assert_eq!(order(Ok(trace)), players);
}

#[track_caller]
fn assert_refused(outcome: Result<Trace, ReadError>, parts: &[&str]) {
    let message = outcome.unwrap_err().to_string();
    assert!(!message.contains(char::is_control) && message.len() < 600, "{message:?}");
    assert!(parts.iter().all(|part| message.contains(part)), "{message:?} lacks one of {parts:?}");
}

fn gzip(content: impl AsRef<[u8]>) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(content.as_ref()).unwrap();
    encoder.finish().unwrap()
}
