//! Puts rows in time order, and settles what a time means where only the other times can tell.
//!
//! Standard input cannot be read twice, so a doubtful time is stored in one meaning, with a note of how to reach the
//! other.

use super::error::{Place, Problem, Quoted, ReadError};
use super::notes::{Note, Notes};
use super::number::{BILLION, Notation};
use super::options::{DateOrder, ReadOptions};
use super::sort_key::{Doubt, Doubts, Key, key, nanoseconds};
use super::time::{self, Instant, Reading};

/// March 1973. A number that means an earlier time is taken to count from the start of a run, not from the epoch.
const EARLIEST_EPOCH_NANOSECONDS: i64 = 100_000_000 * BILLION as i64;

/// The first time of some kind, kept for messages.
#[derive(Clone)]
struct Example {
    text: Quoted,
    place: Place,
}

#[derive(Default)]
struct File {
    first_row: usize,
    proven_order: Option<(DateOrder, Example)>,
    doubtful_date: Option<Example>,
}

/// Kinds of time that do not all go together.
#[derive(Default)]
struct Seen {
    dated: Option<Example>,
    time_of_day: Option<Example>,
    number: Option<Example>,
    /// A number too small to be a date.
    elapsed: Option<Example>,
    without_zone: Option<Example>,
    in_repeated_hour: Option<Example>,
    in_utc: Option<Example>,
    away_from_utc: Option<Example>,
    /// A number in another unit than one before it.
    other_unit: Option<Example>,
}

pub(super) struct Timeline<'a> {
    options: &'a ReadOptions,
    keys: Vec<Key>,
    doubts: Doubts,
    files: Vec<File>,
    seen: Seen,
    finest_scale: u32,
}

impl<'a> Timeline<'a> {
    pub fn new(options: &'a ReadOptions) -> Self {
        Self {
            options,
            keys: Vec::new(),
            doubts: Doubts::default(),
            files: Vec::new(),
            seen: Seen::default(),
            finest_scale: 0,
        }
    }

    pub fn start_file(&mut self) {
        self.files.push(File { first_row: self.keys.len(), ..File::default() });
    }

    pub fn push_epoch_seconds(&mut self, seconds: u32) {
        self.store(i64::from(seconds) * BILLION as i64, Doubt::None);
    }

    pub fn push(&mut self, text: &str, notation: Notation, place: &dyn Fn() -> Place) -> Result<(), Problem> {
        let example = || Example { text: Quoted::new(text), place: place() };
        let seen = &mut self.seen;
        let (nanoseconds, doubt, rival) = match time::read(text, notation, self.options)? {
            Reading::Number { nanoseconds, scale } => {
                if seen.number.is_some() && scale != self.finest_scale {
                    seen.other_unit.get_or_insert_with(example);
                }
                self.finest_scale = self.finest_scale.max(scale);
                seen.number.get_or_insert_with(example);
                let is_elapsed = nanoseconds < EARLIEST_EPOCH_NANOSECONDS;
                if is_elapsed {
                    seen.elapsed.get_or_insert_with(example);
                }
                let rival = seen.time_of_day.as_ref().or(seen.dated.as_ref().filter(|_| is_elapsed));
                (nanoseconds, Doubt::Unit { scale }, rival)
            }
            Reading::TimeOfDay(nanoseconds) => {
                seen.time_of_day.get_or_insert_with(example);
                (nanoseconds, Doubt::None, seen.dated.as_ref().or(seen.number.as_ref()))
            }
            Reading::Dated { instant, offset_seconds } => {
                seen.dated.get_or_insert_with(example);
                match offset_seconds {
                    None => _ = seen.without_zone.get_or_insert_with(example),
                    Some(0) => _ = seen.in_utc.get_or_insert_with(example),
                    Some(_) => _ = seen.away_from_utc.get_or_insert_with(example),
                }
                let (nanoseconds, doubt) = self.files.last_mut().expect("a file is started").weigh(instant, example)?;
                let zone = self.options.time_zone.as_ref().filter(|_| offset_seconds.is_none());
                if zone.is_some_and(|zone| time::is_repeated(nanoseconds, zone)) {
                    seen.in_repeated_hour.get_or_insert_with(example);
                }
                (nanoseconds, doubt, seen.time_of_day.as_ref().or(seen.elapsed.as_ref()))
            }
        };
        if let Some(rival) = rival.cloned() {
            return Err(Problem::MixedTimes(Quoted::new(text), rival.text, rival.place));
        }
        self.store(nanoseconds, doubt);
        Ok(())
    }

    fn store(&mut self, nanoseconds: i64, doubt: Doubt) {
        self.keys.push(key(nanoseconds, self.keys.len() as u32));
        self.doubts.push(doubt);
    }

    /// The rows' numbers, earliest first. It is empty if the rows have no times. If the options ask for it, each row's
    /// time comes too, in microseconds from the first.
    pub fn rows_in_order(mut self, notes: &mut Notes) -> Result<(Vec<u32>, Vec<u64>), ReadError> {
        if let (None, Some(bare), Some(zoned)) =
            (&self.options.time_zone, &self.seen.without_zone, &self.seen.away_from_utc)
        {
            return Err(bare.place.error(Problem::MissingZone(
                bare.text.clone(),
                zoned.text.clone(),
                zoned.place.clone(),
            )));
        }
        if let Some(Example { text, place }) = &self.seen.in_repeated_hour {
            notes.conclude(Some(place), Note::RepeatedHour(text.clone()));
        }
        self.settle_units();
        let undecided = self.settle_dates(notes);
        self.keys.sort_unstable();
        if let Some(date) = &undecided
            && !self.keys.iter().map(|&stored| self.if_day_first(stored)).is_sorted()
        {
            return Err(date.place.error(Problem::AmbiguousDate(date.text.clone())));
        }
        self.note_guesses(undecided.as_ref(), notes);
        let timed = if self.options.keep_times { &self.keys[..] } else { &[] };
        let times_us = timed.iter().map(|&key| nanoseconds(key).abs_diff(nanoseconds(timed[0])) / 1000).collect();
        // The rows move to the front of the keys' own memory, because a copy would raise the peak by a third.
        let count = self.keys.len();
        let mut rows = self.keys.into_flattened();
        for index in 0..count {
            rows[index] = rows[index * 3 + 2];
        }
        rows.truncate(count);
        rows.shrink_to_fit();
        Ok((rows, times_us))
    }

    /// A guess that moves all times alike matters only if the times themselves are kept.
    fn note_guesses(&self, undecided: Option<&Example>, notes: &mut Notes) {
        let (seen, keep_times) = (&self.seen, self.options.keep_times);
        let mut note = |example: Option<&Example>, note: &dyn Fn(Quoted) -> Note| {
            if let Some(example) = example {
                notes.conclude(Some(&example.place), note(example.text.clone()));
            }
        };
        let mixes_zones = self.options.time_zone.is_none() && (seen.in_utc.is_some() || seen.number.is_some());
        note(seen.time_of_day.as_ref(), &Note::NoDate);
        note(seen.without_zone.as_ref().filter(|_| mixes_zones), &Note::GuessedZone);
        note(undecided.filter(|_| keep_times), &|date| Note::GuessedDateOrder(date, "month"));
        let unit = ["seconds", "milliseconds", "microseconds", "nanoseconds"][self.finest_scale as usize];
        match &seen.elapsed {
            Some(elapsed) => note(keep_times.then_some(elapsed), &|time| Note::GuessedUnit(time, unit)),
            None => {
                note(seen.other_unit.as_ref(), &|time| Note::GuessedUnit(time, "being in another unit than the rest"))
            }
        }
    }

    /// Size tells the unit of a time since the epoch, but a counter keeps one unit however far it grows.
    fn settle_units(&mut self) {
        if self.seen.elapsed.is_none() {
            return;
        }
        for stored in &mut self.keys {
            if let Doubt::Unit { scale } = self.doubts.get(stored[2]) {
                *stored = key(nanoseconds(*stored) / 1000_i64.pow(self.finest_scale - scale), stored[2]);
            }
        }
    }

    /// A file follows its own dates, or else the other files if they agree. Returns a date that is still in doubt.
    fn settle_dates(&mut self, notes: &mut Notes) -> Option<Example> {
        let mut proven = self.files.iter().filter_map(File::order);
        let common = proven.next().filter(|&first| proven.all(|order| order == first));
        let follower =
            self.files.iter().find_map(|file| file.doubtful_date.as_ref().filter(|_| file.order().is_none()));
        if let (Some(date), Some(order)) = (follower, common) {
            let first = if order == DateOrder::DayFirst { "day" } else { "month" };
            notes.conclude(Some(&date.place), Note::GuessedDateOrder(date.text.clone(), first));
        }
        let mut end = self.keys.len();
        let mut undecided = None;
        for file in self.files.iter().rev() {
            match (&file.doubtful_date, file.order().or(common)) {
                (Some(date), None) => undecided = Some(date),
                (Some(_), Some(DateOrder::DayFirst)) => {
                    for stored in &mut self.keys[file.first_row..end] {
                        *stored = self.doubts.day_first(*stored);
                    }
                }
                _ => {}
            }
            end = file.first_row;
        }
        undecided.cloned()
    }

    /// The key as it would be if the files that prove no order had the day first.
    fn if_day_first(&self, stored: Key) -> Key {
        let file = &self.files[self.files.partition_point(|file| file.first_row <= stored[2] as usize) - 1];
        if file.order().is_some() { stored } else { self.doubts.day_first(stored) }
    }
}

impl File {
    fn order(&self) -> Option<DateOrder> {
        self.proven_order.as_ref().map(|(order, _)| *order)
    }

    fn weigh(&mut self, instant: Instant, example: impl Fn() -> Example) -> Result<(i64, Doubt), Problem> {
        let nanoseconds = match instant {
            Instant::Certain(nanoseconds) => nanoseconds,
            Instant::Only(order, nanoseconds) => {
                let (proven, proof) = self.proven_order.get_or_insert_with(|| (order, example()));
                if *proven != order {
                    return Err(Problem::MixedDateOrders(example().text, proof.text.clone(), proof.place.clone()));
                }
                nanoseconds
            }
            Instant::Either { month_first, day_first } => match self.order() {
                Some(DateOrder::DayFirst) => day_first,
                None if day_first != month_first => {
                    self.doubtful_date.get_or_insert_with(example);
                    return Ok((month_first, Doubt::DayFirst { later_by_nanoseconds: day_first - month_first }));
                }
                _ => month_first,
            },
        };
        Ok((nanoseconds, Doubt::None))
    }
}
