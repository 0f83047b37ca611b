//! A player's place in one count, and lists that have an item for each place.

use serde::{Deserialize, Serialize};

/// A player's place in one book. Seats are handed out in order and never move.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Seat(u32);

/// An item for each seat.
#[derive(Clone, Debug)]
pub(crate) struct BySeat<T>(Vec<T>);

impl<T> BySeat<T> {
    pub fn with_capacity(seats: usize) -> Self {
        Self(Vec::with_capacity(seats))
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn get(&self, seat: Seat) -> Option<&T> {
        self.0.get(seat.0 as usize)
    }

    pub fn seats(&self) -> impl Iterator<Item = Seat> + use<T> {
        (0..self.0.len() as u32).map(Seat)
    }

    pub fn values(&self) -> std::slice::Iter<'_, T> {
        self.0.iter()
    }

    pub fn iter(&self) -> impl Iterator<Item = (Seat, &T)> {
        self.seats().zip(&self.0)
    }

    /// Adds a seat.
    pub fn push(&mut self, item: T) -> Seat {
        // Most trackers are used at one player or at many, and the sizes in between would leave holes in the heap.
        let seats = self.0.len() + 1;
        if seats > self.0.capacity() {
            self.0.reserve_exact(if seats == 1 { 1 } else { seats.next_power_of_two().max(8) } - self.0.len());
        }
        self.0.push(item);
        Seat(seats as u32 - 1)
    }

    /// Adds the seats that `other` has and this lacks.
    pub fn catch_up<U>(&mut self, other: &BySeat<U>)
    where
        T: Default,
    {
        while self.len() < other.len() {
            self.push(T::default());
        }
    }
}

impl<T> Default for BySeat<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T> FromIterator<T> for BySeat<T> {
    fn from_iter<I: IntoIterator<Item = T>>(items: I) -> Self {
        Self(items.into_iter().collect())
    }
}

impl<T> std::ops::Index<Seat> for BySeat<T> {
    type Output = T;

    fn index(&self, seat: Seat) -> &T {
        &self.0[seat.0 as usize]
    }
}

impl<T> std::ops::IndexMut<Seat> for BySeat<T> {
    fn index_mut(&mut self, seat: Seat) -> &mut T {
        &mut self.0[seat.0 as usize]
    }
}
