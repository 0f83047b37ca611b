//! What callers get while credit cannot be reached.

use std::collections::BTreeSet;

use super::Player;
use super::disk::{Disk, Entry, Slot};
use crate::{Name, Now};

/// Once the link has been down this long, an acquire with no timeout of its own does not wait for it.
const LONG_OUTAGE_US: u64 = 5_000_000;

/// The player has no link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Outage {
    /// It has just started, and is on its first try.
    Possible,
    Certain,
}

impl<D: Disk> Player<D> {
    /// Whether the link has been down for so long that waiting for it is little use.
    pub fn is_in_long_outage(&self, now: Now) -> bool {
        self.outage.is_some() && now.steady_us - self.heard_us >= LONG_OUTAGE_US
    }

    /// Whether an acquire that has no credit is to be admitted all the same.
    pub(super) fn falls_back(&self, slot: Slot, amount: u64) -> bool {
        let meter = &self.meters[slot];
        let is_cut_off = self.outage == Some(Outage::Certain) && self.leaving.is_none();
        !self.admitting.is_empty()
            && (is_cut_off || (meter.terms.is_out_of_reach && amount > meter.terms.reach))
            && self.source(&meter.tracker).is_some_and(|source| self.admitting.contains(source))
    }

    /// Takes the whole list of names that admit, at the start of a link.
    pub(super) fn replace_fallbacks(&mut self, admitting: BTreeSet<Name>) {
        self.set_fallbacks(self.admitting.difference(&admitting).cloned().collect(), false);
        self.set_fallbacks(admitting.difference(&self.admitting).cloned().collect(), true);
    }

    pub(super) fn set_fallbacks(&mut self, names: Vec<Name>, admit: bool) {
        if !names.is_empty() {
            apply_fallbacks(&mut self.admitting, &names, admit);
            self.entries.push(Entry::Fallbacks(names, admit));
        }
    }
}

pub(super) fn apply_fallbacks(admitting: &mut BTreeSet<Name>, names: &[Name], admit: bool) {
    for name in names {
        _ = if admit { admitting.insert(name.clone()) } else { admitting.remove(name) };
    }
}
