//! Operators' reads and changes, while they wait for players.

use std::collections::{BTreeMap, BTreeSet};

use super::clock::Clock;
use super::fleet::{Fleet, Member};
use super::ready::{Effect, Ticket};
use super::status::Status;
use crate::Name;
use crate::presence::MemberId;

/// One tracker's part of a call, once it has heard all that it will from its players.
#[derive(Debug)]
pub(super) struct Polled {
    pub ticket: Ticket,
    /// `None` if the tracker is gone.
    pub status: Option<Status>,
    pub unreached: Vec<Name>,
}

#[derive(Debug, Default)]
pub(super) struct Call {
    /// The tracker or template to answer with.
    name: Option<Name>,
    /// How many trackers are still asking their players.
    polls: usize,
    /// The message that each player must have handled.
    acks: Vec<(MemberId, u64)>,
    /// The tracker as its poll found it.
    status: Option<Status>,
    /// The players that a poll did not hear from, though they may have come back since.
    unreached: BTreeSet<Name>,
    /// A read is about the players of one count, and a change about all.
    is_read: bool,
    is_new_count: bool,
}

impl Call {
    pub fn read(name: &Name, polls: usize) -> Self {
        Self { name: Some(name.clone()), polls, is_read: true, ..Self::default() }
    }

    /// A change also waits for what earlier ones have broadcast, since its caller takes that to be in force too.
    pub fn change(name: Option<&Name>, polls: usize, fleet: &Fleet) -> Self {
        let acks = fleet.roster().linked().into_iter().map(|id| (id, fleet[id].last_broadcast())).collect();
        Self { name: name.cloned(), polls, acks, ..Self::default() }
    }

    /// Has the answer say whether the change has moved the window's boundaries, and started the count again.
    pub fn with_new_count(self, is_new_count: bool) -> Self {
        Self { is_new_count, ..self }
    }

    /// Has the answer list the players that `is_unreached` picks.
    pub fn listing(mut self, fleet: &Fleet, is_unreached: impl Fn(&Member) -> bool) -> Self {
        let members = fleet.roster().iter().filter(|(_, member)| is_unreached(member));
        self.unreached.extend(members.map(|(_, member)| member.name().clone()));
        self
    }
}

#[derive(Debug, Default)]
pub(super) struct Calls(BTreeMap<Ticket, Call>);

impl Calls {
    pub fn open(&mut self, ticket: Ticket, call: Call) {
        self.0.insert(ticket, call);
    }

    pub fn note(&mut self, Polled { ticket, status, unreached }: Polled) {
        let call = self.0.get_mut(&ticket).expect("a call outlives its polls");
        call.polls -= 1;
        call.unreached.extend(unreached);
        call.status = status.filter(|status| Some(&status.name) == call.name.as_ref());
    }

    /// Answers the calls that have nothing more to wait for.
    pub fn finish(&mut self, clock: &Clock, fleet: &mut Fleet, status: impl Fn(&Name, &Fleet) -> Option<Status>) {
        for (ticket, mut call) in std::mem::take(&mut self.0) {
            call.acks.retain(|&(id, seq)| fleet.roster().contains(id) && !fleet.has_handled_or_ping(id, seq, clock));
            if call.polls > 0 || !call.acks.is_empty() {
                self.open(ticket, call);
                continue;
            }
            let is_read = call.is_read;
            let call = call.listing(fleet, |member| !is_read && member.presence().is_away());
            let status = call.status.or_else(|| status(call.name.as_ref()?, fleet));
            let status = status.map(|status| Box::new(Status { is_new_count: call.is_new_count, ..status }));
            fleet.emit(Effect::Done { ticket, status, unreached: call.unreached.into_iter().collect() });
        }
    }
}
