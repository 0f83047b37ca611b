//! Envoy's units of time, which are calendar windows.

use tallyline_protocol::window::Window;

use crate::proto::rate_limit::Unit;

const DAY_MS: u64 = 24 * 60 * 60 * 1000;

/// Each with its usual length.
pub(crate) const UNITS: [(Unit, Window, u64); 7] = [
    (Unit::Second, Window::Second, 1000),
    (Unit::Minute, Window::Minute, 60 * 1000),
    (Unit::Hour, Window::Hour, 60 * 60 * 1000),
    (Unit::Day, Window::Day, DAY_MS),
    (Unit::Week, Window::Week, 7 * DAY_MS),
    (Unit::Month, Window::Month, 30 * DAY_MS),
    (Unit::Year, Window::Year, 365 * DAY_MS),
];

impl Unit {
    pub(crate) fn window(self) -> Option<Window> {
        UNITS.into_iter().find(|&(unit, ..)| unit == self).map(|(_, window, _)| window)
    }

    /// The unit of a window of this length. Months differ, and so do days under daylight saving.
    pub(crate) fn of_length(length_ms: u64) -> Self {
        let is_near = |&(.., usual_ms): &(Self, Window, u64)| length_ms.abs_diff(usual_ms) <= usual_ms / 14;
        UNITS.into_iter().find(is_near).map_or(Self::Unknown, |(unit, ..)| unit)
    }
}
