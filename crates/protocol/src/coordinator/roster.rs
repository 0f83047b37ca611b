//! Who the players are, and which of them can be reached.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use siphasher::sip::SipHasher13;

use super::stored::PlayerRecord;
use crate::compat::Ability;
use crate::message::{Down, Envelope, Generation, Report, ReportKind, Sequence, StandingHold};
use crate::{Name, Now};

/// One generation of one player.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct MemberId(pub u32);

/// One connection. The caller numbers them, and never reuses a number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LinkId(pub u64);

/// How a player's credit is treated.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Presence {
    /// Connected and in step.
    Live,
    /// Just lost, and worth waiting for before an alarm is called inexact or an amount is called blocked.
    Lapsed,
    /// The others go on without it.
    Unreachable,
    /// It stopped cleanly, and gave its credit back.
    Left,
    /// Its credit counts as spent.
    Retired,
}

#[derive(Debug)]
pub(crate) struct Link {
    pub id: LinkId,
    /// When the player last acknowledged something new.
    pub progress_us: u64,
    /// The player's clock less ours, which delay can only make smaller.
    pub clock_offset_us: i128,
    /// The number of the last `Ping`.
    pub last_ping: u64,
    /// The last `Ping` that has its answer. Whatever came before it has been answered in full.
    pub last_pong: u64,
    pub wants_quiet: bool,
    /// As in its greeting.
    pub sent_before: Option<u64>,
    /// Set if the player has kept its credit, but on the trackers that it reports: the last order that it had seen.
    pub resumed_after: Option<u64>,
    /// Its resume point is behind.
    pub has_news: bool,
    /// What its goodbye has said of its holds so far.
    pub holds: Vec<StandingHold>,
    pub round_trip: RoundTrip,
    /// The length of the window that is most likely to be too short for that, and its tracker.
    pub shortest_window: Option<(u64, Name)>,
}

impl Link {
    /// An order goes out for `tracker`, whose window is `length_ms` long.
    pub fn note_window(&mut self, tracker: &Name, length_ms: u64) {
        let is_too_short = 2 * self.round_trip.estimate_us() >= length_ms * 1000;
        if is_too_short || self.shortest_window.as_ref().is_none_or(|(shortest_ms, _)| length_ms < *shortest_ms) {
            self.shortest_window = Some((length_ms, tracker.clone()));
        }
    }
}

/// How long a player takes to answer, from the pings.
#[derive(Debug, Default)]
pub(crate) struct RoundTrip {
    /// The number and time of the message being timed.
    probe: Option<(u64, u64)>,
    samples_us: [Option<u64>; 2],
}

impl RoundTrip {
    pub fn note_ack(&mut self, now: Now, ack: u64) {
        if let Some((_, sent_us)) = self.probe.take_if(|&mut (seq, _)| ack >= seq) {
            self.samples_us = [self.samples_us[1], Some(now.steady_us - sent_us)];
        }
    }

    /// The lesser of the last two, so that one hiccup does not count. It is 0 until there are two.
    pub fn estimate_us(&self) -> u64 {
        self.samples_us[0].min(self.samples_us[1]).unwrap_or(0)
    }
}

#[derive(Debug)]
pub(crate) struct Member {
    pub record: PlayerRecord,
    pub presence: Presence,
    /// When a lapsed member becomes unreachable.
    pub lapse_ends_us: u64,
    /// For how long the coordinator has served since it was last in step.
    pub absent_us: u64,
    /// Our numbers run on from link to link, so that stored ones can be compared with the player's.
    pub sequence: Sequence,
    /// The process that was last welcomed.
    pub process: Option<u64>,
    /// The last order that no resumed link would make up for.
    pub required_order: u64,
    /// The last message that told every player of a change.
    pub last_broadcast: u64,
    pub link: Option<Link>,
}

impl Member {
    pub fn wrap(&mut self, now: Now, body: Down) -> Option<(LinkId, Envelope<Down>)> {
        let link = self.link.as_mut()?;
        let message = self.sequence.wrap(now.steady_us, body);
        match message.body {
            Down::Order(_) | Down::Deleted { number: Some(_), .. } => self.record.last_order = message.seq,
            Down::Listed { freed_to_ms: Some(_), .. } => self.record.last_order = message.seq,
            Down::Ended { .. } if self.record.revision.has(Ability::EndsAsOrders) => {
                self.record.last_order = message.seq
            }
            Down::Ping { .. } => {
                link.last_ping = message.seq;
                link.round_trip.probe.get_or_insert((message.seq, now.steady_us));
            }
            _ => {}
        }
        Some((link.id, message))
    }

    /// Whether it is, or has been, ahead of the store. Its epochs then mean nothing here, however late it repeats them.
    pub fn has_foreign_epochs(&self) -> bool {
        self.record.ahead || self.record.salvage.accepted
    }

    /// Whether its goodbye has given every count. That stays so when a new folder takes its name.
    pub fn has_said_all(&self) -> bool {
        self.record.left && !self.has_foreign_epochs()
    }

    /// Whether it has stopped, and some of its holds have yet to be freed.
    pub fn has_pending_handover(&self) -> bool {
        self.record.handover.as_ref().is_some_and(|handover| handover.is_pending())
    }

    pub fn is_resumed(&self) -> bool {
        self.link.as_ref().is_some_and(|link| link.resumed_after.is_some())
    }

    pub fn has_handled(&self, seq: u64) -> bool {
        self.link.is_none() || self.sequence.acked >= seq
    }
}

#[derive(Debug, Default)]
pub(crate) struct Roster {
    members: BTreeMap<MemberId, Member>,
    /// As in [`super::stored::Stored::forgotten`].
    pub forgotten: BTreeMap<u64, u64>,
    pub newly_forgotten: Vec<(u64, u64)>,
    by_generation: BTreeMap<(Name, Generation), MemberId>,
    pub by_link: BTreeMap<LinkId, MemberId>,
    /// The members that have seen orders which the store has not. Nothing is granted while there are any.
    pub ahead: BTreeSet<MemberId>,
    /// The members that are lapsed or unreachable.
    pub away: BTreeSet<MemberId>,
    /// The members with salvaged counts that no book has taken.
    pub with_salvage: BTreeSet<MemberId>,
    pub dirty: BTreeSet<MemberId>,
    /// The shortest round trip of any link, at the last tick.
    pub quickest_us: u64,
}

fn fingerprint(name: &Name, generation: Generation) -> u64 {
    SipHasher13::new_with_keys(generation.0, 0).hash(name.as_bytes())
}

impl Roster {
    /// Adds a member that has no link yet.
    pub fn add(&mut self, id: MemberId, record: PlayerRecord, lapse_ends_us: u64) {
        let presence = match record {
            PlayerRecord { retired: true, .. } => Presence::Retired,
            PlayerRecord { left: true, .. } => Presence::Left,
            _ => Presence::Lapsed,
        };
        if presence == Presence::Lapsed {
            self.away.insert(id);
        }
        if record.ahead {
            self.ahead.insert(id);
        }
        if !record.salvage.counts.is_empty() {
            self.with_salvage.insert(id);
        }
        self.by_generation.insert((record.name.clone(), record.generation), id);
        let sequence = Sequence { sent: record.last_order, ..Sequence::default() };
        let absent_us = record.absent_ms * 1000;
        self.members.insert(
            id,
            Member {
                record,
                presence,
                lapse_ends_us,
                absent_us,
                sequence,
                process: None,
                required_order: 0,
                last_broadcast: 0,
                link: None,
            },
        );
    }

    pub fn unused_id(&self) -> MemberId {
        MemberId(self.members.last_key_value().map_or(0, |(id, _)| id.0 + 1))
    }

    /// Drops a member that nothing refers to. Enough is kept to tell its return from that of one which is ahead.
    pub fn forget(&mut self, id: MemberId) {
        let PlayerRecord { name, generation, last_order, .. } = self.members.remove(&id).expect("it is there").record;
        let entry = (fingerprint(&name, generation), last_order);
        self.forgotten.extend([entry]);
        self.newly_forgotten.push(entry);
        self.by_generation.remove(&(name, generation));
        self.dirty.insert(id);
    }

    /// The number of the last order to a generation, if it has been forgotten.
    pub fn last_order_if_forgotten(&self, name: &Name, generation: Generation) -> Option<u64> {
        self.forgotten.get(&fingerprint(name, generation)).copied()
    }

    pub fn contains(&self, id: MemberId) -> bool {
        self.members.contains_key(&id)
    }

    pub fn find(&self, name: &Name, generation: Generation) -> Option<MemberId> {
        self.by_generation.get(&(name.clone(), generation)).copied()
    }

    /// The generation whose count a report from `sender` is about.
    pub fn owner(&self, sender: MemberId, report: &Report) -> Option<MemberId> {
        let ReportKind::Close { generation, .. } = report.kind else { return Some(sender) };
        self.find(&self[sender].record.name, generation)
    }

    /// The same, unless its epochs mean nothing here.
    pub fn known_owner(&self, sender: MemberId, report: &Report) -> Option<MemberId> {
        self.owner(sender, report).filter(|&owner| !self[owner].has_foreign_epochs())
    }

    /// The generations of `name` that are not retired.
    pub fn current(&self, name: &Name) -> Vec<MemberId> {
        let generations = (name.clone(), Generation(0))..=(name.clone(), Generation(u64::MAX));
        self.by_generation.range(generations).map(|(_, &id)| id).filter(|&id| !self[id].record.retired).collect()
    }

    pub fn iter(&self) -> impl Iterator<Item = (MemberId, &Member)> {
        self.members.iter().map(|(&id, member)| (id, member))
    }

    pub fn live(&self) -> impl Iterator<Item = MemberId> {
        let mut live = self.linked();
        live.retain(|&id| self[id].presence == Presence::Live);
        live.sort_unstable();
        live.into_iter()
    }

    pub fn linked(&self) -> Vec<MemberId> {
        self.by_link.values().copied().collect()
    }

    /// Gives everyone more time after a stall of the coordinator's own, in which nobody could be pinged or heard.
    pub fn excuse(&mut self, now: Now, stall_us: u64, patience_us: u64) {
        for member in self.members.values_mut() {
            member.lapse_ends_us = (member.lapse_ends_us + stall_us).min(now.steady_us + patience_us);
            if let Some(link) = &mut member.link {
                link.progress_us = (link.progress_us + stall_us).min(now.steady_us);
            }
        }
    }

    /// The member's record, which will be stored again.
    pub fn edit(&mut self, id: MemberId) -> &mut PlayerRecord {
        self.dirty.insert(id);
        &mut self[id].record
    }
}

impl std::ops::Index<MemberId> for Roster {
    type Output = Member;

    fn index(&self, id: MemberId) -> &Member {
        &self.members[&id]
    }
}

impl std::ops::IndexMut<MemberId> for Roster {
    fn index_mut(&mut self, id: MemberId) -> &mut Member {
        self.members.get_mut(&id).expect("a member outlives all that refers to it")
    }
}
