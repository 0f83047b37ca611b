//! The paper's section 6, on the simulator.
//!
//! [`run`] reads its inputs (`ledger_file`), simulates every strategy at each point of a `grid` (`study`,
//! `measurement`), and writes what it finds (`headline`, `tables`, `figures`, `page`).

mod curve;
mod error;
mod figures;
mod grid;
mod headline;
mod ledger_file;
mod measurement;
mod options;
mod page;
mod parallel;
mod plot;
pub mod simulator;
mod study;
mod table;
mod tables;
mod text;

use std::fs;
use std::path::PathBuf;

pub use error::Error;
pub use headline::{Headline, Ratios};
pub use options::Options;
use serde::Serialize;

use self::figures::Figures;
use self::grid::Grid;
use self::ledger_file::LedgerFile;
use self::study::Study;
use self::tables::Tables;
use tallyline_traces::{self as trace, Trace};

/// What a run has produced.
#[derive(Clone, Debug, Serialize)]
pub struct Report {
    /// The files written, with the HTML page first.
    #[serde(serialize_with = "serialize_paths")]
    pub files: Vec<PathBuf>,
    /// The geometric means.
    pub headline: Headline,
    /// What was left out of the ledgers, a sentence each.
    pub notes: Vec<String>,
    /// What the reader of traces guessed, skipped or ignored.
    #[serde(skip)]
    pub trace_notes: Vec<String>,
}

/// Runs the experiments on all cores, and writes their tables, plots and page.
///
/// `progress` gets the number of simulations done and their total, from any thread but one call at a time.
///
/// # Errors
/// If an input cannot be read or the folder cannot be made, which is found before anything is simulated, and if a file
/// cannot be written.
pub fn run(options: &Options, progress: &(dyn Fn(u64, u64) + Sync)) -> Result<Report, Error> {
    let traces = read_traces(options)?;
    let ledgers = options.ledgers.iter().map(|path| LedgerFile::read(path)).collect::<Result<Vec<_>, _>>()?;
    fs::create_dir_all(&options.out).map_err(|cause| Error::Write { path: options.out.clone(), cause })?;

    let study = Study::run(Grid::new(options), &traces, progress)?;
    let headline = Headline::of(&study);
    let tables = Tables::new(&study, &headline, &ledgers);
    let figures = Figures::new(&study, &headline, &ledgers);
    let notes: Vec<_> = ledgers.iter().flat_map(LedgerFile::notes).collect();

    let mut files = Vec::new();
    let mut write = |name: &str, content: &str| {
        let path = options.out.join(name);
        files.push(path.clone());
        fs::write(&path, content).map_err(|cause| Error::Write { path, cause })
    };
    write("index.html", &page::render(&study.grid, &tables, &figures, &notes))?;
    figures.all().try_for_each(|figure| write(&figure.file, &figure.svg))?;
    tables.all().try_for_each(|table| write(table.file, &table.to_csv()))?;
    let trace_notes = traces.iter().flat_map(|(_, trace)| trace.notes()).cloned().collect();
    Ok(Report { files, headline, notes, trace_notes })
}

fn read_traces(options: &Options) -> Result<Vec<(String, Trace)>, Error> {
    let files_per_trace = if options.merge { options.traces.len().max(1) } else { 1 };
    let read = |paths: &[PathBuf]| {
        let name = match (text::name_of(&paths[0], &options.traces), paths.len() - 1) {
            (first, 0) => first,
            (first, others) => format!("{first} and {others} more"),
        };
        Ok((name, trace::read(paths, &options.read)?))
    };
    options.traces.chunks(files_per_trace).map(read).collect()
}

/// Serde refuses a path that is not UTF-8, which would lose the report of a run that has succeeded.
fn serialize_paths<S: serde::Serializer>(paths: &[PathBuf], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_seq(paths.iter().map(|path| path.to_string_lossy()))
}
