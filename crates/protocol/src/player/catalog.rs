//! What the coordinator has listed: the names of trackers and templates, their policies and windows, and a gateway's rules.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;
use std::sync::Arc;

use super::disk::Entry;
use crate::Name;
use crate::message::{Policy, Schedule};
use crate::name::resolve;
use crate::window::Window;

/// The first list of a link, as it arrives.
#[derive(Debug, Default)]
pub(super) struct Listing {
    pub list: Catalog,
    /// The names that were deleted while the player was away, and are in use again.
    pub reborn: BTreeSet<Name>,
    /// The trackers that it must report, even if its link resumes.
    pub swept: BTreeSet<Name>,
}

/// Which trackers exist, as far as the player knows.
#[derive(Debug, Default)]
pub struct Catalog {
    /// `None` until a coordinator has listed them.
    names: Option<BTreeSet<Name>>,
    /// Only those that are not [`Policy::Enforce`].
    policies: BTreeMap<Name, Policy>,
    /// Only those that have windows.
    schedules: BTreeMap<Name, Schedule>,
    rules: Option<Arc<str>>,
}

impl Catalog {
    /// The name that defines `tracker`.
    pub(super) fn source(&self, tracker: &str) -> Option<&Name> {
        resolve(tracker, |name| self.names.as_ref()?.get(name))
    }

    /// Whether the tracker exists or can be made from a template. Before the first list, every tracker may.
    pub fn is_defined(&self, tracker: &str) -> bool {
        self.names.is_none() || self.source(tracker).is_some()
    }

    /// What the player does with an acquire on `tracker` that it has no credit for.
    pub fn policy_of(&self, tracker: &str) -> Policy {
        if self.policies.is_empty() {
            return Policy::Enforce;
        }
        self.source(tracker).map_or(Policy::Enforce, |source| self.policy(source))
    }

    fn policy(&self, name: &Name) -> Policy {
        self.policies.get(name).copied().unwrap_or_default()
    }

    pub(super) fn schedule_of(&self, tracker: &str) -> Option<&Schedule> {
        self.schedules.get(self.source(tracker)?)
    }

    /// The gateway's rules that a coordinator last gave, if any has.
    pub fn rules(&self) -> Option<&Arc<str>> {
        self.rules.as_ref()
    }

    /// The other names that `template` matches, which take their trackers from it.
    pub(super) fn under(&self, template: &Name) -> impl Iterator<Item = &Name> {
        let range = (Bound::Included(&template[..template.len() - 1]), Bound::Unbounded);
        let names = self.names.iter().flat_map(move |names| names.range::<str, _>(range));
        names.take_while(|name| template.matches(name)).filter(move |&name| name != template)
    }

    /// Whether the tracker's life has gone on, given the names that are `reborn`. `None` if no name defines it.
    pub(super) fn lives_on(&self, tracker: &str, reborn: &BTreeSet<Name>) -> Option<bool> {
        let is_listed = |name: &str| self.names.as_ref().is_some_and(|names| names.contains(name));
        resolve(tracker, |name| if reborn.contains(name) { Some(false) } else { is_listed(name).then_some(true) })
    }

    /// Takes an entry, if it is about the catalog.
    pub(super) fn apply(&mut self, entry: Entry) {
        match entry {
            Entry::Catalog(names) => self.names = Some(names.into_iter().collect()),
            Entry::Defined(names) => self.names.get_or_insert_default().extend(names),
            Entry::Deleted(name) => _ = self.names.get_or_insert_default().remove(&name),
            Entry::Policies(names, Policy::Enforce) => names.iter().for_each(|name| _ = self.policies.remove(name)),
            Entry::Policies(names, policy) => self.policies.extend(names.into_iter().map(|name| (name, policy))),
            Entry::Schedules(schedules) => schedules.into_iter().for_each(|(name, schedule)| match schedule.window {
                Window::None => _ = self.schedules.remove(&name),
                _ => _ = self.schedules.insert(name, schedule),
            }),
            Entry::Rules(rules) => self.rules = Some(rules),
            _ => {}
        }
    }

    /// Applies an entry and adds it to the journal, unless it would change nothing.
    pub(super) fn change(&mut self, journal: &mut Vec<Entry>, mut entry: Entry) {
        if let Entry::Policies(names, policy) = &mut entry {
            names.retain(|name| self.policy(name) != *policy);
        }
        match &entry {
            Entry::Policies(names, _) if names.is_empty() => {}
            Entry::Schedules(schedules) if schedules.is_empty() => {}
            Entry::Rules(rules) if self.rules.as_ref() == Some(rules) => {}
            _ => {
                self.apply(entry.clone());
                journal.push(entry);
            }
        }
    }

    /// Takes the windows, rules and policies of a link's first list. Returns its names, and whether those have changed.
    pub(super) fn adopt(&mut self, journal: &mut Vec<Entry>, listed: Self) -> (BTreeSet<Name>, bool) {
        let none = Schedule::default();
        let changed = listed.schedules.iter().filter(|&(name, schedule)| self.schedules.get(name) != Some(schedule));
        let gone = self.schedules.keys().filter(|&name| !listed.schedules.contains_key(name)).map(|name| (name, &none));
        let schedules = changed.chain(gone).map(|(name, schedule)| (name.clone(), schedule.clone()));
        self.change(journal, Entry::Schedules(schedules.collect()));
        listed.rules.iter().for_each(|rules| self.change(journal, Entry::Rules(rules.clone())));
        for policy in [Policy::Enforce, Policy::AdmitIfUnavailable, Policy::Shadow] {
            let names = self.policies.keys().chain(listed.policies.keys()).filter(|name| listed.policy(name) == policy);
            self.change(journal, Entry::Policies(names.cloned().collect(), policy));
        }
        let names = listed.names.unwrap_or_default();
        let has_changed = self.names.as_ref() != Some(&names);
        (names, has_changed)
    }

    /// Returns the names that it had before.
    pub(super) fn replace_names(&mut self, journal: &mut Vec<Entry>, names: BTreeSet<Name>) -> Option<BTreeSet<Name>> {
        journal.push(Entry::Catalog(names.iter().cloned().collect()));
        self.names.replace(names)
    }

    /// Adds the entries for up to `most` names. Returns the last of them, unless there are no more.
    pub(super) fn write_piece(&self, piece: &mut Vec<Entry>, after: Bound<Name>, most: usize) -> Option<Name> {
        let rest = self.names.iter().flat_map(|names| names.range((after.clone(), Bound::Unbounded)));
        let names: Vec<_> = rest.take(most).cloned().collect();
        let last = names.get(most - 1).cloned();
        let range = (after.clone(), last.clone().map_or(Bound::Unbounded, Bound::Included));
        if after == Bound::Unbounded {
            piece.extend(self.names.is_some().then_some(Entry::Catalog(names)));
            piece.extend(self.rules.clone().map(Entry::Rules));
        } else {
            piece.push(Entry::Defined(names));
        }
        for policy in [Policy::AdmitIfUnavailable, Policy::Shadow] {
            let names = self.policies.range(range.clone()).filter(|&(_, &it)| it == policy);
            piece.push(Entry::Policies(names.map(|(name, _)| name.clone()).collect(), policy));
        }
        piece
            .push(Entry::Schedules(self.schedules.range(range).map(|(name, it)| (name.clone(), it.clone())).collect()));
        last
    }
}
