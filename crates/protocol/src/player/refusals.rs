//! What a meter has refused. The number goes out with other reports, and only an alarm is worth a message of its own.

use crate::Name;
use crate::message::Refusal;

/// The refusals that the coordinator has yet to hear of.
#[derive(Debug, Default, PartialEq)]
pub(super) struct Refusals {
    count: u64,
    /// The one that an alarm waits for. Every report repeats it until an order says that none does.
    first: Option<Refusal>,
    is_first_told: bool,
}

impl Refusals {
    pub const NONE: Self = Self { count: 0, first: None, is_first_told: false };

    pub fn add(&mut self, id: Option<&Name>, is_awaited: bool) {
        self.count += 1;
        if is_awaited {
            self.first.get_or_insert_with(|| Refusal { id: id.cloned() });
        }
    }

    pub fn has_untold(&self) -> bool {
        self.count > 0
    }

    pub fn has_untold_first(&self) -> bool {
        self.first.is_some() && !self.is_first_told
    }

    /// The refusals, for a report.
    pub fn tell(&mut self) -> (u64, Option<Refusal>) {
        self.is_first_told = self.first.is_some();
        (std::mem::take(&mut self.count), self.first.clone())
    }

    pub fn forget_first(&mut self) {
        (self.first, self.is_first_told) = (None, false);
    }
}
