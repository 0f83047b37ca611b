//! Windows: the stretches of time that each have a count of their own.

use std::fmt;
use std::str::FromStr;

use jiff::civil::{Date, date};
use jiff::tz::TimeZone;
use jiff::{Timestamp, ToSpan};
use serde::{Deserialize, Serialize};

use crate::duration::{MINUTE_MS, parse_ms, write_ms};
use crate::quoted;

const SHORTEST_MS: u64 = 100;

/// How a tracker's time is cut up.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub enum Window {
    /// One count, for ever.
    #[default]
    None,
    /// Each minute of the local clock.
    Minute,
    /// Each hour of the local clock.
    Hour,
    /// From one local midnight to the next.
    Day,
    /// From local midnight on Monday.
    Week,
    /// From local midnight on the first of the month.
    Month,
    /// This many milliseconds at a time, counted from the Unix epoch.
    Every(u64),
}

/// One window, in milliseconds since the Unix epoch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Span {
    /// How many windows of this kind lie between 1970 and this one.
    pub number: u64,
    /// Its first instant.
    pub start_ms: u64,
    /// The first instant of the next.
    pub end_ms: u64,
}

impl Span {
    pub(crate) fn length_ms(&self) -> u64 {
        self.end_ms - self.start_ms
    }

    /// When the window stops being "the last one", and what is known of it may be dropped.
    pub(crate) fn forget_ms(&self) -> u64 {
        // Months and days differ in length, and the slack keeps a short one on record through a long one.
        self.end_ms + self.length_ms() + self.length_ms() / 8
    }
}

/// Why some text is not a window or a time zone.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum WindowError {
    /// It is not a window.
    #[error("{0} is not a window: use minute, hour, day, week, month, none, or a duration from 100ms to 3660d")]
    Window(String),
    /// It is not a time zone.
    #[error("{0} is not a time zone: use an IANA name such as Europe/Paris")]
    Zone(String),
    /// It is not a time.
    #[error("{0} is not a time: write one such as 2027-01-31T00:00:00Z")]
    Time(String),
}

impl Window {
    /// The window that holds `wall_ms`, unless there are no windows.
    pub fn span_at(self, zone: &Zone, wall_ms: u64) -> Option<Span> {
        // Past the year 9000 the calendar library runs out, and such a clock is wrong anyway.
        let wall_ms = wall_ms.min(220_000_000_000_000);
        let instant = Timestamp::from_millisecond(wall_ms as i64).expect("clamped above");
        let fixed = |length: u64, offset_ms: i64| {
            let start_ms = wall_ms.saturating_sub((wall_ms as i64 + offset_ms).rem_euclid(length as i64) as u64);
            Span { number: start_ms / length, start_ms, end_ms: start_ms + length }
        };
        let local = |length| fixed(length, i64::from(zone.0.to_offset(instant).seconds()) * 1000);
        let today = || zone.0.to_datetime(instant).date();
        let days = |day: Date| (day.duration_since(date(1970, 1, 1)).as_hours() / 24).max(0) as u64;
        let dated = |number, first: Date, length: jiff::Span| {
            let midnight = |day: Date| {
                let start = day.to_zoned(zone.0.clone()).expect("clamped above");
                start.timestamp().as_millisecond().max(0) as u64
            };
            // Where clocks go back across midnight, the date repeats after its window has ended.
            Span { number, start_ms: midnight(first), end_ms: midnight(first + length).max(wall_ms + 1) }
        };
        Some(match self {
            Self::None => return None,
            Self::Every(length) => fixed(length, 0),
            Self::Minute => local(MINUTE_MS),
            Self::Hour => local(60 * MINUTE_MS),
            Self::Day => dated(days(today()), today(), 1.day()),
            Self::Week => {
                let monday = today() - today().weekday().to_monday_zero_offset().days();
                dated((days(monday) + 3) / 7, monday, 7.days())
            }
            Self::Month => {
                let months = (i64::from(today().year()) - 1970) * 12 + i64::from(today().month()) - 1;
                dated(months.max(0) as u64, today().first_of_month(), 1.month())
            }
        })
    }

    /// Whether the time zone moves this kind of window.
    pub(crate) fn follows_calendar(self) -> bool {
        !matches!(self, Self::None | Self::Every(_))
    }
}

impl FromStr for Window {
    type Err = WindowError;

    fn from_str(text: &str) -> Result<Self, WindowError> {
        let named = [Self::None, Self::Minute, Self::Hour, Self::Day, Self::Week, Self::Month];
        let duration = || parse_ms(text).ok().filter(|&length| length >= SHORTEST_MS).map(Self::Every);
        let window = named.into_iter().find(|window| window.to_string().eq_ignore_ascii_case(text)).or_else(duration);
        window.ok_or_else(|| WindowError::Window(quoted(text)))
    }
}

impl fmt::Display for Window {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match *self {
            Self::None => "none",
            Self::Minute => "minute",
            Self::Hour => "hour",
            Self::Day => "day",
            Self::Week => "week",
            Self::Month => "month",
            Self::Every(length) => return write_ms(formatter, length),
        })
    }
}

/// An IANA time zone, from the database built into the binary.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Zone(TimeZone);

impl Default for Zone {
    fn default() -> Self {
        Self(TimeZone::UTC)
    }
}

impl FromStr for Zone {
    type Err = WindowError;

    fn from_str(text: &str) -> Result<Self, WindowError> {
        let zone = TimeZone::get(text).ok().filter(|zone| zone.iana_name().is_some());
        zone.map(Self).ok_or_else(|| WindowError::Zone(quoted(text)))
    }
}

impl fmt::Display for Zone {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(self.0.iana_name().unwrap_or("UTC"))
    }
}

/// Lets serde read and write a type through its `FromStr` and `Display`.
macro_rules! serde_as_text {
    ($($type:ty),+) => {$(
        impl TryFrom<String> for $type {
            type Error = <$type as std::str::FromStr>::Err;

            fn try_from(text: String) -> Result<Self, Self::Error> {
                text.parse()
            }
        }

        impl From<$type> for String {
            fn from(value: $type) -> Self {
                value.to_string()
            }
        }
    )+};
}
pub(crate) use serde_as_text;

serde_as_text!(Window, Zone);

/// Writes an instant as RFC 3339, in UTC.
pub fn format_time(wall_ms: u64) -> String {
    Timestamp::from_millisecond(wall_ms as i64).unwrap_or(Timestamp::MAX).to_string()
}

/// Reads an RFC 3339 time. One before 1970 is 0.
pub fn parse_time(text: &str) -> Result<u64, WindowError> {
    let time: Timestamp = text.parse().map_err(|_| WindowError::Time(quoted(text)))?;
    Ok(time.as_millisecond().max(0) as u64)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn span(window: &str, zone: &str, at: &str) -> [String; 2] {
        let at = at.parse::<Timestamp>().unwrap().as_millisecond() as u64;
        let span = window.parse::<Window>().unwrap().span_at(&zone.parse().unwrap(), at).unwrap();
        [span.start_ms, span.end_ms].map(format_time)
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
    fn windows_tile_time_and_are_numbered_in_order() {
        for zone in ["Europe/Paris", "America/Santiago", "America/Havana", "Asia/Kathmandu"] {
            let zone = zone.parse().unwrap();
            for (window, count) in [(Window::Hour, 9000), (Window::Day, 800), (Window::Week, 110), (Window::Month, 30)]
            {
                let mut span = window.span_at(&zone, 1_800_000_000_000).unwrap();
                for _ in 0..count {
                    let next = window.span_at(&zone, span.end_ms).unwrap();
                    assert_eq!((next.number, next.start_ms), (span.number + 1, span.end_ms), "{window} in {zone}");
                    span = next;
                }
            }
        }
    }

    #[test]
    fn durations_are_bounded_and_print_as_they_parse() {
        for text in ["500ms", "30s", "90m", "7d", "month", "none"] {
            assert_eq!(text.parse::<Window>().unwrap().to_string(), text);
        }
        for text in ["0s", "-5s", "99ms", "9999d", "fortnight", "30"] {
            assert!(text.parse::<Window>().is_err(), "{text}");
        }
    }
}
