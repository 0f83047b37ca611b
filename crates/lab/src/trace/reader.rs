//! Takes each file to the reader of its format.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

use super::collector::Collector;
use super::columns::Wanted;
use super::error::{Place, Problem, ReadError};
use super::lines::Lines;
use super::options::{Format, ReadOptions};
use super::source::Source;
use super::{Trace, delimited, json_lines, players, world_cup};

/// Reads files as one trace. The path `-` is standard input.
///
/// Events come in time order, and ties as they are in the files. Players are listed as they first appear in the files.
///
/// # Errors
/// At the first row that is not an event, where the order of events is in doubt, and if there is no event at all.
pub fn read(paths: &[PathBuf], options: &ReadOptions) -> Result<Trace, ReadError> {
    let first = paths.first().ok_or(Problem::NoFiles)?;
    let wanted = Wanted::new(options, paths.len());
    let mut collector = Collector::new(options, &wanted);
    for path in paths {
        read_file(path, options, &wanted, &mut collector)?;
    }
    match (collector.is_empty(), paths.len()) {
        (true, 1) => Err(Place::file(first).error(Problem::NoEvents)),
        (true, _) => Err(Problem::NoEvents.into()),
        (false, _) => collector.finish(),
    }
}

fn read_file(path: &Path, options: &ReadOptions, wanted: &Wanted, collector: &mut Collector) -> Result<(), ReadError> {
    let place = Place::file(path);
    let (source, name) = match path == Path::new("-") {
        true => (Source::open(io::stdin()), "stdin".into()),
        false => (
            File::open(path).map_err(Problem::Unreadable).and_then(Source::open),
            path.file_name().unwrap_or_default().to_string_lossy(),
        ),
    };
    let source = source.map_err(|problem| place.error(problem))?;
    collector.start_file(place.clone(), players::stem(&name));
    if options.format.map_or_else(|| world_cup::is_start(source.head()), |format| format == Format::WorldCup) {
        return world_cup::read(source, &place, wanted, collector);
    }
    let mut lines = Lines::new(source, place, options.encoding)?;
    let head = lines.peek(2)?;
    if head.is_empty() {
        return Ok(());
    }
    if options.format.map_or_else(|| json_lines::is_start(head), |format| format == Format::Jsonl) {
        json_lines::read(lines, options, wanted, collector)
    } else {
        delimited::read(lines, options, wanted, collector)
    }
}
