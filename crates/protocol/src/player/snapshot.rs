//! Writing a player's state as a new journal, a piece at a time, so that no event waits long for it.
//!
//! The player goes on meanwhile, and its new entries go into the new journal too, between the pieces. That is sound
//! because a piece restates a name, a meter or a hold in full, and so replaces whatever earlier entries said of it.
//! Only ids must keep their order, so a new id is left out until the pieces have caught up with it.

use std::ops::Bound;

use super::disk::{Disk, Entry, Slot};
use super::holds;
use super::ids::Ids;
use super::link::Link;
use super::trackers::Trackers;
use crate::Name;

/// What the next piece holds, and where the last one ended.
#[derive(Clone, Debug, Default, PartialEq)]
enum Next {
    #[default]
    Start,
    Names(Bound<Name>),
    Meters(Slot),
    Holds(Bound<holds::Key>),
    Ids(u64),
    Nothing,
}

/// How far a new journal has come.
#[derive(Clone, Debug, Default)]
pub struct Snapshot(Next);

impl Snapshot {
    /// Whether the new journal can take the place of the old one.
    pub fn is_whole(&self) -> bool {
        self.0 == Next::Nothing
    }

    /// Whether an entry that the player appends now must go into the new journal as well.
    pub fn needs(&self, entry: &Entry) -> bool {
        self.0 != Next::Start && (self.is_whole() || !matches!(entry, Entry::Id(_)))
    }

    pub(super) fn next_piece(
        &mut self,
        link: &Link,
        trackers: &Trackers<impl Disk>,
        ids: &Ids,
        most: usize,
    ) -> Vec<Entry> {
        let mut piece = Vec::new();
        self.0 = match self.0.clone() {
            Next::Start => {
                piece.extend(link.entries().into_iter().chain(trackers.undelivered_entries()));
                Next::Names(Bound::Unbounded)
            }
            Next::Names(after) => {
                let last = trackers.catalog().write_piece(&mut piece, after, most);
                last.map_or(Next::Meters(Slot(0)), |last| Next::Names(Bound::Excluded(last)))
            }
            Next::Meters(from) => trackers
                .meters()
                .write_piece(&mut piece, from, most)
                .map_or(Next::Holds(Bound::Unbounded), Next::Meters),
            Next::Holds(after) => {
                let last = trackers.holds().write_piece(&mut piece, after, most);
                last.map_or(Next::Ids(0), |last| Next::Holds(Bound::Excluded(last)))
            }
            Next::Ids(after) => ids.write_piece(&mut piece, after, most).map_or(Next::Nothing, Next::Ids),
            Next::Nothing => Next::Nothing,
        };
        piece
    }
}
