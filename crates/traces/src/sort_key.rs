//! What is kept of each row's time until the rows are sorted.

use std::collections::HashMap;

use super::packed::Packed;

/// The two halves of a time, then the row: twelve bytes, where a struct would be padded to sixteen. With the row in
/// it, a sort in place keeps ties in order.
pub(super) type Key = [u32; 3];

pub(super) fn key(nanoseconds: i64, row: u32) -> Key {
    let unsigned = nanoseconds.abs_diff(i64::MIN);
    [(unsigned >> 32) as u32, unsigned as u32, row]
}

pub(super) fn nanoseconds([high, low, _]: Key) -> i64 {
    i64::MIN.wrapping_add_unsigned(u64::from(high) << 32 | u64::from(low))
}

/// How a stored time may have to change.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Doubt {
    None,
    /// A number whose unit was judged by its size.
    Unit {
        scale: u32,
    },
    /// A date that was read month first.
    DayFirst {
        later_by_nanoseconds: i64,
    },
}

/// A doubt for each row. Few are distinct, so a row holds only an index.
#[derive(Default)]
pub(super) struct Doubts {
    distinct: Vec<Doubt>,
    indices: HashMap<Doubt, usize>,
    latest: usize,
    rows: Packed,
}

impl Doubts {
    pub fn push(&mut self, doubt: Doubt) {
        if self.distinct.get(self.latest) != Some(&doubt) {
            self.latest = *self.indices.entry(doubt).or_insert_with(|| {
                self.distinct.push(doubt);
                self.distinct.len() - 1
            });
        }
        self.rows.push(self.latest as u64);
    }

    pub fn get(&self, row: u32) -> Doubt {
        self.distinct[self.rows.get(row as usize) as usize]
    }

    /// The key with its date read day first, if the date was in doubt.
    pub fn day_first(&self, stored: Key) -> Key {
        match self.get(stored[2]) {
            Doubt::DayFirst { later_by_nanoseconds } => key(nanoseconds(stored) + later_by_nanoseconds, stored[2]),
            Doubt::None | Doubt::Unit { .. } => stored,
        }
    }
}
