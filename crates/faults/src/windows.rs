//! The windows of a plan, and what is added to their thresholds.
//!
//! The judges must not ask the protocol's calendar where a window ends, so the boundaries are written out here. A run
//! lasts for seconds, and starts just before one of them.

use rand::Rng;
use rand_pcg::Pcg64Mcg;
use tallyline_protocol::definition::Definition;
use tallyline_protocol::window::{Anchor, Window, Zone, parse_time};

use super::plan::pick;

const HOUR_MS: u64 = 3_600_000;
const DAY_MS: u64 = 24 * HOUR_MS;

/// A kind of window, a zone, an anchor, a boundary, the number of the window before it, and the next one's length.
const CALENDARS: [(Window, &str, &str, &str, u64, u64); 9] = [
    (Window::Second, "Europe/Paris", "none", "2027-01-01T00:00:01Z", 1_798_761_600, 1000),
    (Window::Minute, "UTC", "2026-05-05T10:20:30Z", "2027-01-01T00:01:30Z", 29_979_360, 60_000),
    (Window::Hour, "Asia/Kolkata", "none", "2027-01-01T01:30:00Z", 499_656, HOUR_MS),
    (Window::Day, "Europe/Paris", "none", "2027-03-27T23:00:00Z", 20_904, 23 * HOUR_MS),
    (Window::Week, "UTC", "none", "2026-12-28T00:00:00Z", 2973, 7 * DAY_MS),
    (Window::Month, "UTC", "none", "2028-02-01T00:00:00Z", 696, 29 * DAY_MS),
    (Window::Month, "America/New_York", "2027-01-31T14:30:00Z", "2027-02-28T14:30:00Z", 684, 31 * DAY_MS - HOUR_MS),
    (Window::Quarter, "Australia/Sydney", "none", "2027-03-31T13:00:00Z", 228, 91 * DAY_MS + HOUR_MS),
    (Window::Year, "UTC", "2024-01-15T06:00:00Z", "2028-01-15T06:00:00Z", 57, 366 * DAY_MS),
];

/// How the trackers' time is cut up, whenever they have windows.
#[derive(Clone, Debug)]
pub(super) struct Windows {
    window: Window,
    zone: Zone,
    anchor: Anchor,
    /// A boundary, and the number of the window that ends there.
    pub cut_ms: u64,
    number: u64,
    /// The length of the window that starts there, and of any other whose end a run can see.
    pub length_ms: u64,
}

impl Windows {
    pub fn draw(random: &mut Pcg64Mcg) -> Self {
        if random.random_bool(0.3) {
            let (window, zone, anchor, cut, number, length_ms) = pick(random, &CALENDARS);
            let (zone, anchor) = (zone.parse().expect("it is a zone"), anchor.parse().expect("it is an anchor"));
            return Self { window, zone, anchor, cut_ms: parse_time(cut).expect("it is a time"), number, length_ms };
        }
        let length_ms = pick(random, &[100, 150, 400]);
        let anchor = Anchor(random.random_bool(0.5).then(|| random.random_range(0..2_000_000)));
        let cut_ms = 1_200_000 + anchor.0.unwrap_or(0) % length_ms;
        let number = cut_ms / length_ms - 1;
        Self { window: Window::Every(length_ms), zone: Zone::default(), anchor, cut_ms, number, length_ms }
    }

    /// `definition` with these windows, or with none.
    pub fn apply(&self, has_windows: bool, definition: Definition) -> Definition {
        let (window, anchor) = if has_windows { (self.window, self.anchor) } else { (Window::None, Anchor(None)) };
        Definition { window, timezone: self.zone.clone(), anchor, ..definition }
    }

    /// What the summary calls them.
    pub fn kind(&self) -> &'static str {
        match (self.window, self.anchor.0) {
            (Window::Every(_), None) => "fixed windows",
            (Window::Every(_), Some(_)) => "fixed windows with an anchor",
            (_, None) => "calendar windows",
            (_, Some(_)) => "calendar windows with an anchor",
        }
    }

    /// The number of the window that holds `wall_ms`.
    pub fn number_at(&self, wall_ms: u64) -> u64 {
        let past = (wall_ms as i64 - self.cut_ms as i64).div_euclid(self.length_ms as i64);
        (self.number + 1).saturating_add_signed(past)
    }

    pub fn end_of(&self, number: u64) -> u64 {
        self.cut_ms.saturating_add_signed((number as i64 - self.number as i64) * self.length_ms as i64)
    }
}

/// The top-ups of one tracker. Each has the version that it began, the end of its window, and its amount.
#[derive(Clone, Debug, Default)]
pub(super) struct TopUps(Vec<(usize, u64, u64)>);

impl TopUps {
    pub fn add(&mut self, version: usize, end_ms: u64, amount: u64) {
        self.0.push((version, end_ms, amount));
    }

    /// The same top-ups, for a count that has had them all from its first version.
    pub fn carried_over(&self) -> Self {
        Self(self.0.iter().map(|&(_, end_ms, amount)| (0, end_ms, amount)).collect())
    }

    /// The `definition` of `version`, with the threshold that it gives the window which ends at `end_ms`.
    pub fn apply(&self, version: usize, end_ms: u64, definition: &Definition) -> Definition {
        let added: u64 = self.0.iter().filter(|it| it.0 <= version && it.1 == end_ms).map(|it| it.2).sum();
        Definition { threshold: definition.threshold + added, ..definition.clone() }
    }
}
