//! Where windows begin and end.

use jiff::civil::{Date, Time, date};
use jiff::tz::TimeZone;
use jiff::{Timestamp, ToSpan};

use crate::duration::MINUTE_MS;
use crate::window::{Anchor, Span, Window, Zone};

/// Past the year 9000 the calendar library runs out, and such a clock is wrong anyway.
const LATEST_MS: u64 = 220_000_000_000_000;

/// The starts of January and July 2026, which between them show each offset that a zone has.
const SEASONS_MS: [u64; 2] = [1_767_225_600_000, 1_782_864_000_000];

/// One way to cut time into windows. Two that cut it in the same places are equal, however they were given.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Calendar(Cuts);

#[derive(Clone, Debug, PartialEq, Eq)]
enum Cuts {
    None,
    /// Whenever the zone's clock, or with no zone that of UTC, is `phase_ms` past a multiple of the length.
    Fixed {
        length_ms: u64,
        phase_ms: u64,
        zone: Option<TimeZone>,
    },
    /// At a local time, on every so many dates. `phase` is the first of them, in units since 1970.
    Dated {
        unit: Unit,
        every: i64,
        phase: i64,
        time: Time,
        zone: TimeZone,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Unit {
    Day,
    /// On this day of the month, or on the last of a month that is too short for it.
    Month(i8),
}

impl Unit {
    /// How many lie between the start of 1970 and `day`.
    fn count(self, day: Date) -> i64 {
        match self {
            Self::Day => day.duration_since(date(1970, 1, 1)).as_hours() / 24,
            Self::Month(_) => (i64::from(day.year()) - 1970) * 12 + i64::from(day.month()) - 1,
        }
    }

    fn date(self, count: i64) -> Date {
        match self {
            Self::Day => date(1970, 1, 1) + count.days(),
            // January has every day, and adding months ends on the last day of one that lacks it.
            Self::Month(day) => date(1970, 1, day) + count.months(),
        }
    }
}

fn instant(wall_ms: u64) -> Timestamp {
    Timestamp::from_millisecond(wall_ms.min(LATEST_MS) as i64).expect("it is in range")
}

fn local_ms(zone: Option<&TimeZone>, wall_ms: u64) -> i64 {
    wall_ms as i64 + zone.map_or(0, |zone| i64::from(zone.to_offset(instant(wall_ms)).seconds()) * 1000)
}

impl Calendar {
    /// Windows of that kind, one of which starts at `anchor`.
    pub fn new(window: Window, Zone(zone): &Zone, Anchor(anchor_ms): Anchor) -> Self {
        let fixed = |length_ms: u64, zone: Option<&TimeZone>| {
            let phase_ms = anchor_ms.map_or(0, |at_ms| local_ms(zone, at_ms).rem_euclid(length_ms as i64) as u64);
            let moves_cuts =
                |zone: &&TimeZone| SEASONS_MS.iter().any(|&at_ms| local_ms(Some(zone), at_ms) % length_ms as i64 != 0);
            Cuts::Fixed { length_ms, phase_ms, zone: zone.filter(moves_cuts).cloned() }
        };
        let dated = |unit: fn(i8) -> Unit, every, usual: Date| {
            let first = anchor_ms.map_or(usual.into(), |at_ms| zone.to_datetime(instant(at_ms)));
            let unit = unit(first.day());
            let phase = unit.count(first.date()).rem_euclid(every);
            Cuts::Dated { unit, every, phase, time: first.time(), zone: zone.clone() }
        };
        let (new_year, monday) = (date(1970, 1, 1), date(1970, 1, 5));
        Self(match window {
            Window::None => Cuts::None,
            Window::Every(length_ms) => fixed(length_ms, None),
            Window::Second => fixed(1000, None),
            Window::Minute => fixed(MINUTE_MS, Some(zone)),
            Window::Hour => fixed(60 * MINUTE_MS, Some(zone)),
            Window::Day => dated(|_| Unit::Day, 1, new_year),
            Window::Week => dated(|_| Unit::Day, 7, monday),
            Window::Month => dated(Unit::Month, 1, new_year),
            Window::Quarter => dated(Unit::Month, 3, new_year),
            Window::Year => dated(Unit::Month, 12, new_year),
        })
    }

    /// The window that holds `wall_ms`, unless there are no windows.
    pub fn span_at(&self, wall_ms: u64) -> Option<Span> {
        let wall_ms = wall_ms.min(LATEST_MS);
        match self.0 {
            Cuts::None => None,
            Cuts::Fixed { length_ms, phase_ms, ref zone } => {
                let age_ms = (local_ms(zone.as_ref(), wall_ms) - phase_ms as i64).rem_euclid(length_ms as i64);
                let start_ms = wall_ms.saturating_sub(age_ms as u64);
                Some(Span { number: start_ms / length_ms, start_ms, end_ms: start_ms + length_ms })
            }
            Cuts::Dated { unit, every, phase, time, ref zone } => {
                let cut_ms = |count| {
                    let cut = zone.to_timestamp(unit.date(count).to_datetime(time)).expect("it is in range");
                    cut.as_millisecond().max(0) as u64
                };
                let today = unit.count(zone.to_datetime(instant(wall_ms)).date());
                let nearest = today - (today - phase).rem_euclid(every);
                // Where clocks go back across a cut, the date repeats after its window has ended.
                let firsts = [nearest + every, nearest, nearest - every];
                let first = firsts.into_iter().find(|&first| cut_ms(first) <= wall_ms).unwrap_or(nearest - 2 * every);
                let number = (first + every - 1).div_euclid(every).max(0) as u64;
                Some(Span { number, start_ms: cut_ms(first), end_ms: cut_ms(first + every) })
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::window::{format_time, parse_time};

    fn calendar(window: &str, zone: &str, anchor: &str) -> Calendar {
        Calendar::new(window.parse().unwrap(), &zone.parse().unwrap(), anchor.parse().unwrap())
    }

    fn bounds(calendar: &Calendar, at: &str) -> [String; 2] {
        let span = calendar.span_at(parse_time(at).unwrap()).unwrap();
        [span.start_ms, span.end_ms].map(format_time)
    }

    fn span(window: &str, zone: &str, at: &str) -> [String; 2] {
        bounds(&calendar(window, zone, "none"), at)
    }

    #[test]
    fn february_of_a_leap_year_in_paris_ends_at_local_midnight_on_1_march() {
        let february = ["2028-01-31T23:00:00Z", "2028-02-29T23:00:00Z"];
        assert_eq!(span("month", "Europe/Paris", "2028-02-10T12:00:00Z"), february);
        assert_eq!(span("month", "Europe/Paris", "2028-02-29T22:59:59.999Z"), february);
        assert_eq!(span("month", "Europe/Paris", "2028-02-29T23:00:00Z")[1], "2028-03-31T22:00:00Z");
    }

    #[test]
    fn days_and_hours_follow_the_local_clock() {
        let short_day = ["2027-03-27T23:00:00Z", "2027-03-28T22:00:00Z"];
        assert_eq!(span("day", "Europe/Paris", "2027-03-28T12:00:00Z"), short_day);
        assert_eq!(
            span("hour", "Asia/Kolkata", "2027-01-01T10:00:00Z"),
            ["2027-01-01T09:30:00Z", "2027-01-01T10:30:00Z"]
        );
        assert_eq!(span("week", "UTC", "2027-01-03T10:00:00Z"), ["2026-12-28T00:00:00Z", "2027-01-04T00:00:00Z"]);
    }

    #[test]
    fn a_month_from_the_31st_ends_on_a_shorter_months_last_day_and_keeps_its_local_time() {
        let billing = calendar("month", "America/New_York", "2027-01-31T09:30:00-05:00");
        assert_eq!(bounds(&billing, "2027-02-28T14:29:59Z"), ["2027-01-31T14:30:00Z", "2027-02-28T14:30:00Z"]);
        assert_eq!(bounds(&billing, "2027-02-28T14:30:00Z"), ["2027-02-28T14:30:00Z", "2027-03-31T13:30:00Z"]);
        assert_eq!(bounds(&billing, "2028-03-01T00:00:00Z"), ["2028-02-29T14:30:00Z", "2028-03-31T13:30:00Z"]);
        assert_eq!(bounds(&billing, "2026-12-01T00:00:00Z"), ["2026-11-30T14:30:00Z", "2026-12-31T14:30:00Z"]);
    }

    #[test]
    fn every_kind_of_window_starts_at_its_anchor() {
        let anchor = "2028-02-29T01:30:15.25Z";
        for window in ["second", "minute", "hour", "day", "week", "month", "quarter", "year", "90m", "30d"] {
            assert_eq!(bounds(&calendar(window, "Asia/Kathmandu", anchor), anchor)[0], anchor, "{window}");
        }
        assert_eq!(span("quarter", "UTC", "2027-06-30T00:00:00Z"), ["2027-04-01T00:00:00Z", "2027-07-01T00:00:00Z"]);
        assert_eq!(span("year", "UTC", "2027-06-30T00:00:00Z"), ["2027-01-01T00:00:00Z", "2028-01-01T00:00:00Z"]);
    }

    #[test]
    fn an_anchor_that_moves_no_boundary_changes_nothing() {
        assert_eq!(calendar("month", "UTC", "2027-03-01T00:00:00Z"), calendar("month", "UTC", "none"));
        assert_eq!(calendar("second", "Europe/Paris", "none"), calendar("1s", "UTC", "2027-03-01T00:00:07Z"));
        assert_ne!(calendar("quarter", "UTC", "2027-03-01T00:00:00Z"), calendar("quarter", "UTC", "none"));
    }

    #[test]
    fn an_hour_is_sixty_minutes_of_utc_wherever_the_clock_is_whole_hours_from_it() {
        let is_same = |zone| calendar("1 hour", zone, "none") == calendar("1h", zone, "none");
        let zones = ["UTC", "Europe/Berlin", "Asia/Kolkata", "Australia/Lord_Howe"];
        assert_eq!(zones.map(is_same), [true, true, false, false]);
        assert_eq!(calendar("minute", "Asia/Kolkata", "none"), calendar("60s", "UTC", "none"));
    }

    #[test]
    fn windows_are_numbered_from_1970() {
        let number = |window| calendar(window, "UTC", "none").span_at(parse_time("1971-02-01T00:00:00Z").unwrap());
        let numbers = ["day", "week", "month", "quarter", "year"].map(|window| number(window).unwrap().number);
        assert_eq!(numbers, [396, 57, 13, 4, 1]);
    }

    #[test]
    fn windows_tile_time_and_are_numbered_in_order() {
        // The anchor's local time is one that clocks skip or repeat in some of the zones.
        for anchor in ["none", "2027-01-31T01:30:00Z"] {
            for zone in ["Europe/Paris", "America/Santiago", "America/Havana", "Asia/Kathmandu"] {
                for (window, count) in [("hour", 9000), ("day", 800), ("week", 110), ("month", 30), ("year", 5)] {
                    let calendar = calendar(window, zone, anchor);
                    let mut span = calendar.span_at(1_800_000_000_000).unwrap();
                    for _ in 0..count {
                        let next = calendar.span_at(span.end_ms).unwrap();
                        assert_eq!((next.number, next.start_ms), (span.number + 1, span.end_ms), "{calendar:?}");
                        assert_eq!(calendar.span_at(next.end_ms - 1), Some(next), "{calendar:?}");
                        span = next;
                    }
                }
            }
        }
    }
}
