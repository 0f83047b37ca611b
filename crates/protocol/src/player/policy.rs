//! The trackers that admit acquires with no credit: always in shadow mode, or when credit cannot be reached.

use std::collections::BTreeMap;

use super::disk::{Disk, Entry, Slot};
use super::outage::Outage;
use super::{Outcome, Player};
use crate::Name;
use crate::message::Policy;

/// Why an acquire needs no credit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Waiver {
    Shadow,
    Fallback,
}

/// The trackers and templates whose policy is not the usual one.
#[derive(Debug, Default)]
pub(super) struct Policies(BTreeMap<Name, Policy>);

impl Policies {
    fn get(&self, name: &Name) -> Policy {
        self.0.get(name).copied().unwrap_or_default()
    }

    pub fn set(&mut self, names: &[Name], policy: Policy) {
        for name in names {
            _ = if policy == Policy::Enforce { self.0.remove(name) } else { self.0.insert(name.clone(), policy) };
        }
    }

    /// The journal entries that bring these back.
    pub fn entries(&self) -> [Entry; 2] {
        [Policy::AdmitIfUnavailable, Policy::Shadow].map(|policy| {
            Entry::Policies(self.0.keys().filter(|name| self.get(name) == policy).cloned().collect(), policy)
        })
    }
}

impl<D: Disk> Player<D> {
    /// What the player does with an acquire on `tracker` that it has no credit for.
    pub fn policy_of(&self, tracker: &str) -> Policy {
        if self.policies.0.is_empty() {
            return Policy::Enforce;
        }
        self.source(tracker).map_or(Policy::Enforce, |source| self.policies.get(source))
    }

    fn policy(&self, slot: Slot) -> Policy {
        self.policy_of(&self.meters[slot].tracker)
    }

    pub(super) fn is_shadow(&self, slot: Slot) -> bool {
        self.policy(slot) == Policy::Shadow
    }

    /// Whether an acquire is to be refused as spent.
    pub(super) fn is_spent_for(&self, slot: Slot, amount: u64) -> bool {
        self.meters[slot].can_never_fit(amount) && !self.is_shadow(slot)
    }

    /// Why an acquire that has no credit is to be admitted all the same, if it is.
    pub(super) fn waiver(&self, slot: Slot, amount: u64) -> Option<Waiver> {
        let meter = &self.meters[slot];
        let is_cut_off = self.outage == Some(Outage::Certain) && self.leaving.is_none();
        let is_out_of_reach = is_cut_off || (meter.terms.is_out_of_reach && amount > meter.terms.reach);
        match self.policy(slot) {
            Policy::Enforce => None,
            Policy::AdmitIfUnavailable => (is_out_of_reach && !meter.is_held_out(amount)).then_some(Waiver::Fallback),
            Policy::Shadow => Some(Waiver::Shadow),
        }
    }

    /// Whether an acquire that is about to be admitted in shadow mode does not fit. If so, it counts as a refusal.
    pub(super) fn note_if_it_would_refuse(&mut self, slot: Slot, amount: u64, id: Option<&Name>) -> bool {
        let would_refuse = self.meters[slot].can_never_fit(amount);
        if would_refuse {
            self.meters[slot].refuse(Outcome::Exhausted, amount, id);
        }
        would_refuse
    }

    /// Takes the whole list, at the start of a link.
    pub(super) fn replace_policies(&mut self, listed: &Policies) {
        for policy in [Policy::Enforce, Policy::AdmitIfUnavailable, Policy::Shadow] {
            let names = self.policies.0.keys().chain(listed.0.keys()).filter(|name| listed.get(name) == policy);
            self.set_policies(names.cloned().collect(), policy);
        }
    }

    pub(super) fn set_policies(&mut self, mut names: Vec<Name>, policy: Policy) {
        names.retain(|name| self.policies.get(name) != policy);
        if !names.is_empty() {
            self.policies.set(&names, policy);
            self.entries.push(Entry::Policies(names, policy));
        }
    }
}
