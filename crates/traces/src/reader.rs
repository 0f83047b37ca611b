//! Takes each file, loose or in an archive, to the reader of its format.

use std::fs::File;
use std::io::{self, BufReader, Cursor, Read, Seek};
use std::path::{Path, PathBuf};

use super::archive::{self, Archive};
use super::collector::Collector;
use super::columns::Wanted;
use super::error::{Place, Position, Problem, ReadError};
use super::header::{self, SEARCHED_LINES};
use super::lines::{Line, Lines};
use super::logs::{self, Grammar, w3c};
use super::notes::Note;
use super::options::{Format, ReadOptions};
use super::source::Source;
use super::{Trace, delimited, json_lines, players, world_cup};

/// Reads files as one trace. The path `-` is standard input, and a zip archive stands for the files in it.
///
/// Events come in time order, and ties as they are in the files. Players are listed as they first appear in the files.
/// The caller should show [`Trace::notes`] to the user.
///
/// # Errors
/// At the first row that is not an event, where the order of events is in doubt, and if there is no event at all.
pub fn read(paths: &[PathBuf], options: &ReadOptions) -> Result<Trace, ReadError> {
    let first = paths.first().ok_or(Problem::NoFiles)?;
    let mut reader = Reader::new(options, paths.len());
    for path in paths {
        reader.read_path(path)?;
    }
    reader.collector.finish((paths.len() == 1).then(|| Place::file(first)))
}

/// Reads the content of one file, as [`read`] would, without touching the file system.
///
/// # Errors
/// As for [`read`].
pub fn read_bytes(bytes: &[u8], options: &ReadOptions) -> Result<Trace, ReadError> {
    let place = Place::named("input");
    let mut reader = Reader::new(options, 1);
    if archive::is_start(bytes) {
        reader.read_archive(Cursor::new(bytes), &place)?;
    } else {
        let source = Source::open(bytes).map_err(|problem| place.error(problem))?;
        reader.read_file(source, &place, "input", 1)?;
    }
    reader.collector.finish(Some(place))
}

struct Reader<'a> {
    options: &'a ReadOptions,
    path_count: usize,
    collector: Collector<'a>,
}

impl<'a> Reader<'a> {
    fn new(options: &'a ReadOptions, path_count: usize) -> Self {
        Self { options, path_count, collector: Collector::new(options) }
    }

    fn read_path(&mut self, path: &Path) -> Result<(), ReadError> {
        let place = Place::file(path);
        let fail = |problem| place.error(problem);
        let file = (path != Path::new("-")).then(|| File::open(path)).transpose();
        let file = file.map_err(|error| Problem::Unreadable(error.into())).map_err(fail)?;
        let (raw, name) = match &file {
            Some(file) => (Source::raw(file), path.file_name().unwrap_or_default().to_string_lossy()),
            None => (Source::raw(io::stdin()), "stdin".into()),
        };
        let raw = raw.map_err(fail)?;
        if !archive::is_start(raw.head()) {
            return self.read_file(raw.unpacked().map_err(fail)?, &place, players::stem(&name), self.path_count);
        }
        match file.as_ref().filter(|file| file.metadata().is_ok_and(|metadata| metadata.is_file())) {
            Some(file) => self.read_archive(BufReader::new(file), &place),
            None => self.read_archive(BufReader::new(archive::spool(raw.bytes()).map_err(fail)?), &place),
        }
    }

    fn read_archive(&mut self, input: impl Read + Seek, place: &Place) -> Result<(), ReadError> {
        let (mut archive, listing) = Archive::open(input, place).map_err(|problem| place.error(problem))?;
        for skipped in &listing.skipped {
            self.collector.notes.add(skipped, Position::WholeFile, Note::NotATrace);
        }
        if listing.members.is_empty() {
            self.collector.notes.add(place, Position::WholeFile, Note::EmptyFile);
        }
        let file_count = self.path_count - 1 + listing.members.len();
        for member in &listing.members {
            self.read_file(archive.source(member)?, &member.place, &member.stem, file_count)?;
        }
        Ok(())
    }

    fn read_file(&mut self, source: Source, place: &Place, stem: &str, file_count: usize) -> Result<(), ReadError> {
        let (options, collector) = (self.options, &mut self.collector);
        let wanted = &Wanted::new(options, file_count);
        collector.start_file(place.clone(), stem);
        if options.format.map_or_else(|| world_cup::is_start(source.head()), |format| format == Format::WorldCup) {
            return world_cup::read(source, place, wanted, collector);
        }
        let mut lines = Lines::new(source, place.clone(), options.encoding)?;
        let head = lines.peek(SEARCHED_LINES)?;
        if head.is_empty() {
            collector.note(Position::WholeFile, Note::EmptyFile);
            return Ok(());
        }
        let format = options.format.unwrap_or_else(|| detect(head, options, wanted));
        let lines = &mut lines;
        match (format, Grammar::of(format)) {
            (_, Some(grammar)) => logs::read(lines, grammar, wanted, collector)?,
            (Format::W3c, _) => w3c::read(lines, wanted, collector)?,
            (Format::Jsonl, _) => json_lines::read(lines, options, wanted, collector)?,
            _ => delimited::read(lines, options, wanted, collector)?,
        }
        if let Some(note) = lines.decoding.note() {
            collector.note(Position::WholeFile, note);
        }
        Ok(())
    }
}

fn detect(head: &[Line], options: &ReadOptions, wanted: &Wanted) -> Format {
    let has_header = |lines| header::is_among(lines, delimited::delimiters(options), wanted);
    if json_lines::is_start(&head[..head.len().min(2)]) {
        return Format::Jsonl;
    }
    if w3c::first_row(head).is_some_and(|row| !has_header(&head[row..head.len().min(row + 1)])) {
        return Format::W3c;
    }
    // A server may write other lines before its first request, but a table may also quote a log.
    let first_entry = head.iter().enumerate().find_map(|(index, line)| Some((index, Grammar::detect(&line.bytes)?)));
    first_entry.filter(|&(index, _)| !has_header(&head[..index])).map_or(Format::Csv, |(_, format)| format)
}
