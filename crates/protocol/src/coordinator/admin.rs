//! What operators can do: define, change and delete trackers, read them exactly, and retire players.

use std::collections::BTreeSet;
use std::ops::Bound;
use std::sync::Arc;

use super::links::NAMES_PER_PAGE;
use super::roster::{Member, MemberId, Presence};
use super::stored::DefinitionRecord;
use super::sweep::Swept;
use super::tracker::Tracker;
use super::{Coordinator, Effect, Status};
use crate::compat::{Ability, Revision};
use crate::definition::{Change, Definition, DefinitionError, Mark};
use crate::message::{Down, Policy};
use crate::name::{resolve, resolve_any};
use crate::{Name, Now};

/// Names a call whose answer comes later, as [`Effect::Done`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ticket(pub u64);

/// Why a player cannot be retired.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum RetireError {
    /// No such player has joined, or it is already retired.
    #[error("there is no such player, or it is already retired")]
    Unknown,
    /// It is not lost.
    #[error("the player is connected: stop it first, and it gives its credit back")]
    Connected,
}

/// Why a name cannot be deleted.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DeleteError {
    /// There is nothing of that name.
    #[error("there is no tracker {0:?}")]
    Unknown(Name),
    /// A tracker takes its settings from the template.
    #[error("the tracker {follower:?} follows {template:?}: have each that does follow another template, or delete it")]
    Followed {
        /// The template.
        template: Name,
        /// One of its followers.
        follower: Name,
    },
}

/// A call that waits for players.
#[derive(Debug, Default)]
pub(super) struct Call {
    /// The tracker or template to answer with.
    name: Option<Name>,
    /// The trackers whose sweep has not ended.
    sweeps: usize,
    /// The message that each player must have handled.
    acks: Vec<(MemberId, u64)>,
    /// The tracker as its sweep found it.
    status: Option<Status>,
    /// The players that a sweep did not hear from, though they may have come back since.
    unreached: BTreeSet<Name>,
    /// A read is about the players of one count, and a change about all.
    is_read: bool,
    /// The change has moved the window's boundaries, and started the count again.
    is_new_count: bool,
}

impl Coordinator {
    /// Creates or changes a tracker or a template.
    pub fn set(&mut self, now: Now, ticket: Ticket, name: &Name, change: Change) -> Result<(), DefinitionError> {
        self.context.set_time(now);
        self.catch_up(name);
        let own_anchor = self.definitions.get(name).map(|record| record.own_anchor).unwrap_or_default();
        let current = match name.is_template() {
            true => self.definitions.get(name).map(|record| record.definition.clone()),
            false => resolve(name, |name| self.definitions.get(name)).map(|record| record.definition.of(name)),
        };
        let definition = change.apply(current.as_deref(), own_anchor)?;
        self.check(&[(name.clone(), definition.clone())])?;
        let configured = self.definitions.get(name).and_then(|record| record.configured.clone());
        let configured = configured.filter(|_| !self.left_by_rules.contains(name));
        self.define(name, definition, configured, Some(ticket));
        Ok(())
    }

    pub(super) fn check(&self, all: &[(Name, Definition)]) -> Result<(), DefinitionError> {
        let settings = &self.context.settings;
        let (mut trackers, mut definitions) = (self.trackers.len(), self.definitions.len());
        let templates: BTreeSet<_> = all.iter().map(|(name, _)| name).filter(|name| name.is_template()).collect();
        for (name, definition) in all {
            match &definition.follows.0 {
                None => settings.tuning.check_strategy(definition.strategy.unwrap_or(settings.strategy))?,
                Some(_) if name.is_template() => return Err(DefinitionError::TemplateFollows(name.clone())),
                Some(template) if templates.contains(template) || self.definitions.contains_key(template) => {}
                Some(template) => return Err(DefinitionError::NoTemplate(template.clone())),
            }
            if !self.definitions.contains_key(name) {
                trackers += usize::from(!name.is_template() && !self.trackers.contains_key(name));
                definitions += 1;
                if trackers.max(definitions) > settings.max_trackers {
                    return Err(DefinitionError::TooManyTrackers(settings.max_trackers));
                }
            }
        }
        Ok(())
    }

    pub(super) fn define(
        &mut self,
        name: &Name,
        mut definition: Definition,
        configured: Option<Box<Definition>>,
        ticket: Option<Ticket>,
    ) {
        let keep_usage = std::mem::take(&mut definition.keep_usage);
        let (own_anchor, definition) = (definition.anchor, Arc::new(self.completed(definition)));
        // The trackers that it takes over from a template go on with their lives, and their counts if they can.
        let source = resolve_any(name, |name| self.definitions.get(name));
        let calendar = source.map_or(0, |it| it.calendar_for(&definition, keep_usage, self.context.cluster.wall_ms));
        let has_moved = source.is_some_and(|it| it.calendar != calendar);
        let with_same_windows = source.filter(|it| it.definition.calendar() == definition.calendar());
        let kept_usage = with_same_windows.map_or(keep_usage, |it| it.kept_usage);
        let born = self.birth(name);
        let record = DefinitionRecord { definition, configured, born, calendar, kept_usage, own_anchor };
        let schedule_before = self.definitions.get(name).map(|it| self.schedule(it)).unwrap_or_default();
        let (policy, before) = (record.definition.policy(), self.definitions.get(name).map(|it| self.policy(it)));
        self.tombstones.remove(name);
        self.dirty_definitions.insert(name.clone());
        self.definitions.insert(name.clone(), record.clone());
        let followers: Vec<_> = self.followers_of(name).cloned().collect();
        let (is_new, is_news) = (before.is_none(), policy != before.unwrap_or_default());
        if is_news {
            for names in [std::slice::from_ref(name)].into_iter().chain(followers.chunks(NAMES_PER_PAGE)) {
                let policies = || Down::Policies { names: names.to_vec(), policy };
                self.broadcast(|revision| revision.has(Ability::Policies).then(policies));
            }
        }
        if record.definition.schedule() != schedule_before {
            for names in [std::slice::from_ref(name)].into_iter().chain(followers.chunks(NAMES_PER_PAGE)) {
                let schedules = self.schedules_of(names);
                self.broadcast(|revision| revision.has(Ability::Dates).then(|| schedules.clone()));
            }
        }
        if is_new {
            self.broadcast(|_| Some(Down::Defined(vec![name.clone()])));
        }
        let mut governed = self.governed_by(name);
        let is_new_count = has_moved && !(is_new && governed.is_empty());
        if !name.is_template() && governed.is_empty() {
            let mut tracker = Tracker::new(name.clone(), &record, &mut self.context);
            // Declaring a threshold of 0 is the change that reaches it.
            tracker.book.arm();
            self.trackers.insert(name.clone(), Box::new(tracker));
            self.touch(name, |_, _| ());
        }
        // Setting what is already set asks the players too, so that a retry waits for them as the first call did.
        governed.retain(|name| ticket.is_some() || self.trackers[name].definition != record.definition);
        governed.extend(followers);
        if !governed.is_empty() {
            // After a crash they would take the change as they are loaded, with no sweep.
            self.context.note_sweep();
        }
        self.open_call(ticket, Some(name), governed.len());
        if let Some(call) = ticket.and_then(|ticket| self.calls.get_mut(&ticket)) {
            call.is_new_count = is_new_count;
        }
        if policy != Policy::Enforce || record.definition.marks.contains(&Mark::Refusal) {
            self.list_as_unreached(ticket, |member| {
                !member.record.revision.has(Ability::Holds) && !member.record.retired
            });
        }
        self.begin_rollout(ticket, governed);
    }

    /// The trackers that take their definition from `name`.
    fn governed_by(&self, name: &Name) -> Vec<Name> {
        let Some(prefix) = name.strip_suffix('*') else {
            return self.trackers.contains_key(name).then(|| name.clone()).into_iter().collect();
        };
        let candidates = self.trackers.range::<str, _>((Bound::Included(prefix), Bound::Unbounded));
        let candidates = candidates.map(|(tracker, _)| tracker).take_while(|tracker| name.matches(tracker));
        let source = |tracker| resolve(tracker, |name| self.definitions.get_key_value(name)).map(|(name, _)| name);
        candidates.filter(|tracker| source(tracker) == Some(name)).cloned().collect()
    }

    /// Deletes a tracker, or a template and the trackers made from it.
    pub fn delete(&mut self, now: Now, ticket: Ticket, name: &Name) -> Result<(), DeleteError> {
        self.context.set_time(now);
        if let Some(follower) = self.followers_of(name).next() {
            return Err(DeleteError::Followed { template: name.clone(), follower: follower.clone() });
        }
        let governed = self.governed_by(name);
        if self.definitions.contains_key(name) || !governed.is_empty() {
            let source = |tracker: &Name| resolve(tracker, |it| self.definitions.get_key_value(it)).map(|(it, _)| it);
            self.context.history.disarm(|tracker| tracker == name || source(tracker) == Some(name));
        }
        if self.definitions.remove(name).is_none() && governed.is_empty() {
            return Err(DeleteError::Unknown(name.clone()));
        }
        self.dirty_definitions.insert(name.clone());
        governed.iter().for_each(|name| self.remove_tracker(name));
        let number = self.bury(name);
        let numbered = |revision: Revision| revision.has(Ability::NumberedDeletions).then_some(number);
        self.broadcast(|revision| Some(Down::Deleted { name: name.clone(), number: numbered(revision) }));
        self.open_call(Some(ticket), Some(name), 0);

        // A stopped player holds no credit, but one that cannot learn of the deletion keeps the ids.
        self.list_as_unreached(Some(ticket), |it| {
            it.presence == Presence::Left && numbered(it.record.revision).is_none()
        });
        Ok(())
    }

    /// Has a call list the players that are too old to honour it.
    fn list_as_unreached(&mut self, ticket: Option<Ticket>, is_too_old: impl Fn(&Member) -> bool) {
        if let Some(call) = ticket.and_then(|ticket| self.calls.get_mut(&ticket)) {
            let members = self.context.roster.iter().filter(|(_, member)| is_too_old(member));
            call.unreached.extend(members.map(|(_, member)| member.record.name.clone()));
        }
    }

    pub(super) fn remove_tracker(&mut self, name: &Name) {
        if let Some(mut tracker) = self.trackers.remove(name) {
            tracker.clear_timer(&mut self.context);
            self.context.begin_closing(name, &tracker.book, &tracker.definition, Vec::new());
            self.context.swept.extend(tracker.sweep.take_calls().into_iter().map(Swept::gone));
        }
        self.removals.push(name.clone());
    }

    /// Asks every player for its count of the tracker. Returns whether there is such a tracker or template.
    pub fn read_exactly(&mut self, now: Now, ticket: Ticket, name: &Name) -> bool {
        self.context.set_time(now);
        let is_tracker = self.trackers.contains_key(name);
        if !is_tracker && !self.definitions.contains_key(name) {
            return false;
        }
        self.open_call(Some(ticket), Some(name), is_tracker.into());
        let call = self.calls.get_mut(&ticket).expect("it is open");
        call.is_read = true;
        call.acks.clear();
        self.touch(name, |tracker, context| {
            tracker.seat_everyone(context);
            tracker.add_call(ticket);
        });
        true
    }

    /// Writes a lost player off: whatever credit it holds counts as spent. Returns how much that is.
    pub fn retire(&mut self, now: Now, name: &Name) -> Result<u64, RetireError> {
        self.context.set_time(now);
        let ahead = self.ahead_of_store(name);
        let members = if ahead.is_empty() { self.context.roster.current(name) } else { ahead };
        if members.is_empty() {
            return Err(RetireError::Unknown);
        }
        if members.iter().any(|&member| self.context.roster[member].link.is_some()) {
            return Err(RetireError::Connected);
        }
        let players = self.cluster_status().players.into_iter();
        let is_lost = |presence| !matches!(presence, Presence::Retired | Presence::Live);
        let lost = players.filter(|player| player.name == *name && is_lost(player.presence));
        let credit = lost.map(|player| player.credit).fold(0, u64::saturating_add);
        for member in members {
            match self.context.roster[member].record.ahead {
                true => self.accept_store(member),
                false => self.set_presence(member, Presence::Retired),
            }
        }
        Ok(credit)
    }

    /// The call also waits for what earlier ones have broadcast, since its caller takes that to be in force too.
    pub(super) fn open_call(&mut self, ticket: Option<Ticket>, name: Option<&Name>, sweeps: usize) {
        let Some(ticket) = ticket else { return };
        let roster = &self.context.roster;
        let acks = roster.linked().into_iter().map(|member| (member, roster[member].last_broadcast)).collect();
        self.calls.insert(ticket, Call { name: name.cloned(), sweeps, acks, ..Call::default() });
    }

    /// Answers the calls that have nothing more to wait for.
    pub(super) fn finish_calls(&mut self) {
        for Swept { ticket, status, unreached } in std::mem::take(&mut self.context.swept) {
            let call = self.calls.get_mut(&ticket).expect("a call outlives its sweeps");
            call.sweeps -= 1;
            call.unreached.extend(unreached);
            call.status = status.filter(|status| Some(&status.name) == call.name.as_ref());
        }
        let mut calls = std::mem::take(&mut self.calls);
        calls.retain(|&ticket, call| {
            call.acks
                .retain(|&(id, seq)| self.context.roster.contains(id) && !self.context.has_handled_or_ping(id, seq));
            let waits = call.sweeps > 0 || !call.acks.is_empty();
            if !waits {
                let away = |presence| matches!(presence, Presence::Lapsed | Presence::Unreachable);
                let absent = self.context.roster.iter().filter(|(_, member)| !call.is_read && away(member.presence));
                call.unreached.extend(absent.map(|(_, member)| member.record.name.clone()));
                let unreached = std::mem::take(&mut call.unreached).into_iter().collect();
                let status = call.status.take().or_else(|| self.status(call.name.as_ref()?));
                let status = status.map(|status| Box::new(Status { is_new_count: call.is_new_count, ..status }));
                self.context.effects.push(Effect::Done { ticket, status, unreached });
            }
            waits
        });
        self.calls = calls;
    }
}
