//! The generators, and `experiments` as its users run it.

mod generators;
mod ledgers;
mod outputs;

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;

use clap::Parser;
use tallyline_experiments::{self as experiments, Error, Options, Report};
use tempfile::TempDir;

#[derive(Parser)]
struct Command {
    #[command(flatten)]
    options: Options,
}

type Row = BTreeMap<String, String>;

/// A folder for the inputs, with the results in `out` below it.
struct Folder(TempDir);

impl Folder {
    fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    fn out(&self) -> PathBuf {
        self.0.path().join("out")
    }

    fn write(&self, name: &str, content: impl AsRef<[u8]>) -> String {
        let path = self.0.path().join(name);
        fs::write(&path, content).unwrap();
        path.to_str().unwrap().to_owned()
    }

    fn options(&self, arguments: &[&str]) -> Options {
        let out = self.out();
        let fixed = ["experiments", "--quick", "--out", out.to_str().unwrap()];
        Command::parse_from(fixed.iter().chain(arguments)).options
    }

    fn run(&self, arguments: &[&str]) -> Result<Report, Error> {
        experiments::run(&Options { seeds: Some(1), ..self.options(arguments) }, &|_, _| {})
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.out().join(name)).unwrap()
    }

    /// The rows of a table without quoted fields that have the `wanted` value in each of those columns.
    fn rows(&self, name: &str, wanted: &[(&str, &str)]) -> Vec<Row> {
        let text = self.read(name);
        let mut lines = text.lines().map(|line| line.split(',').map(str::to_owned));
        let header = lines.next().unwrap();
        let rows = lines.map(|cells| header.clone().zip(cells).collect::<Row>());
        rows.filter(|row| wanted.iter().all(|&(column, value)| row[column] == value)).collect()
    }
}

fn column<'a>(rows: &'a [Row], name: &str) -> Vec<&'a str> {
    rows.iter().map(|row| row[name].as_str()).collect()
}

/// A line of a ledger, for a threshold of 100.
fn entry(tracker: &str, round: u64, remainder: u64, paper: bool) -> String {
    let (tracker, kind) = (serde_json::to_string(tracker).unwrap(), if paper { "notify" } else { "grant" });
    format!(
        "{{\"time\":\"2026-01-01T00:00:00Z\",\"tracker\":{tracker},\"round\":{round},\"kind\":\"{kind}\",\
        \"player\":\"a\",\"bytes\":9,\"paper\":{paper},\"remainder\":{remainder},\"threshold\":100,\"credit\":0}}\n"
    )
}
