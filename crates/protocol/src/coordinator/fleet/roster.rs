//! Who the players are, and who among those that greet may be one.

use std::collections::{BTreeMap, BTreeSet};

use siphasher::sip::SipHasher13;

use super::member::Member;
use crate::Name;
use crate::coordinator::ready::LinkId;
use crate::coordinator::stored::{PlayerRecord, Writes};
use crate::message::{Generation, Hello, Rejection, Report, ReportKind};
use crate::presence::{MemberId, Presence};
use crate::strategies::Players;

#[derive(Debug, Default)]
pub(crate) struct Roster {
    members: BTreeMap<MemberId, Member>,
    /// The fingerprint of each generation that is forgotten, and the number of its last order.
    forgotten: BTreeMap<u64, u64>,
    newly_forgotten: Vec<(u64, u64)>,
    dirty: BTreeSet<MemberId>,
    // The rest follows from the members.
    by_generation: BTreeMap<(Name, Generation), MemberId>,
    by_link: BTreeMap<LinkId, MemberId>,
    ahead: BTreeSet<MemberId>,
    away: BTreeSet<MemberId>,
    with_salvage: BTreeSet<MemberId>,
}

fn fingerprint(name: &Name, generation: Generation) -> u64 {
    SipHasher13::new_with_keys(generation.0, 0).hash(name.as_bytes())
}

impl Roster {
    pub(super) fn restore(
        players: BTreeMap<MemberId, PlayerRecord>,
        forgotten: BTreeMap<u64, u64>,
        lapse_ends_us: u64,
    ) -> Self {
        let mut roster = Self { forgotten, ..Self::default() };
        players.into_iter().for_each(|(id, record)| roster.add(id, record, lapse_ends_us));
        roster
    }

    fn add(&mut self, id: MemberId, record: PlayerRecord, lapse_ends_us: u64) {
        self.by_generation.insert((record.name.clone(), record.generation), id);
        self.members.insert(id, Member::new(record, lapse_ends_us));
        self.index(id);
    }

    fn index(&mut self, id: MemberId) {
        let (record, presence) = (self.members[&id].record(), self.members[&id].presence());
        let put = |set: &mut BTreeSet<_>, is_in| _ = if is_in { set.insert(id) } else { set.remove(&id) };
        put(&mut self.ahead, record.ahead);
        put(&mut self.away, presence.is_away());
        put(&mut self.with_salvage, !record.salvage.counts.is_empty());
    }

    /// The only way to change a member, so that the indexes and the store follow.
    pub(super) fn update<T>(&mut self, id: MemberId, change: impl FnOnce(&mut Member) -> T) -> T {
        let member = self.members.get_mut(&id).expect("a member outlives all that refers to it");
        let before = member.link().map(|link| link.id());
        let output = change(member);
        let after = member.link().map(|link| link.id());
        if member.take_is_dirty() {
            self.dirty.insert(id);
            self.index(id);
        }
        if before != after {
            before.inspect(|link| _ = self.by_link.remove(link));
            self.by_link.extend(after.map(|link| (link, id)));
        }
        output
    }

    fn enrol(&mut self, hello: &Hello, generation: Generation) -> MemberId {
        let id = MemberId(self.members.last_key_value().map_or(0, |(id, _)| id.0 + 1));
        self.add(id, PlayerRecord::new(hello.name.clone(), generation, hello.revision), 0);
        self.dirty.insert(id);
        id
    }

    /// Drops a member that nothing refers to. Enough is kept to tell its return from that of one which is ahead.
    pub(super) fn forget(&mut self, id: MemberId) {
        let member = self.members.remove(&id).expect("it is there");
        let &PlayerRecord { ref name, generation, last_order, .. } = member.record();
        let entry = (fingerprint(name, generation), last_order);
        self.forgotten.extend([entry]);
        self.newly_forgotten.push(entry);
        self.by_generation.remove(&(name.clone(), generation));
        self.dirty.insert(id);
    }

    pub(super) fn take_changes(&mut self, writes: &mut Writes) {
        let change = |id| (id, self.members.get(&id).map(|member| member.record().clone()));
        writes.players = std::mem::take(&mut self.dirty).into_iter().map(change).collect();
        writes.forgotten = std::mem::take(&mut self.newly_forgotten);
    }

    // Greetings.

    /// Refuses a greeting whose name another process has. Returns the member whose link it replaces, if any.
    pub fn check_rivals(&self, hello: &Hello) -> Result<Option<MemberId>, Rejection> {
        let (known, mut replaced) = (self.find(&hello.name, hello.generation), None);
        for id in self.current(&hello.name) {
            let is_same_process = known == Some(id) && self[id].is_process(hello.process);
            match self[id].link() {
                // A process forgets no order, so this greeting was overtaken by a later one.
                _ if is_same_process && hello.last_order < self[id].record().acknowledged_order => {
                    return Err(Rejection::Twin);
                }
                Some(_) if known != Some(id) => return Err(Rejection::NameInUse),
                Some(_) if !is_same_process => return Err(Rejection::Twin),
                Some(_) => replaced = Some(id),
                None => {}
            }
        }
        Ok(replaced)
    }

    /// Notes and returns whether the greeting's generation, or the one before it, has seen orders that the store has not.
    pub(super) fn note_if_ahead(&mut self, hello: &Hello) -> bool {
        let (before, mut is_ahead) = (hello.predecessor.map(|it| (it.generation, it.last_order)), false);
        for (generation, last_order) in before.into_iter().chain([(hello.generation, hello.last_order)]) {
            let known = self.find(&hello.name, generation);
            let forgotten = self.forgotten.get(&fingerprint(&hello.name, generation)).copied();
            if last_order > known.map(|id| self[id].record().last_order).or(forgotten).unwrap_or(0) {
                let id = known.unwrap_or_else(|| self.enrol(hello, generation));
                self.update(id, |member| {
                    let PlayerRecord { ahead, last_order: stored, salvage, .. } = member.edit();
                    (*ahead, *stored, salvage.accepted, salvage.reported) = (true, last_order, false, false);
                    salvage.was_forgotten |= known.is_none() && forgotten.is_some();
                });
                is_ahead = true;
            }
        }
        is_ahead
    }

    /// Returns the member that greets. `changes` gets the presences that the greeting calls for, even if it is refused.
    pub(super) fn admit(
        &mut self,
        hello: &Hello,
        changes: &mut Vec<(MemberId, Presence)>,
    ) -> Result<MemberId, Rejection> {
        let id = match self.find(&hello.name, hello.generation) {
            Some(id) => id,
            // Its counts are folded in with others, so it must start afresh.
            None if self.forgotten.contains_key(&fingerprint(&hello.name, hello.generation)) => {
                return Err(Rejection::Retired);
            }
            None => self.enrol(hello, hello.generation),
        };
        let (record, current) = (self[id].record(), self.current(&hello.name));
        if record.ahead && !record.salvage.accepted {
            return Err(Rejection::Ahead);
        }
        if record.retired && (record.salvage.accepted || !current.is_empty()) {
            return Err(Rejection::Retired);
        }
        if hello.last_order < record.acknowledged_order {
            // Its folder has gone back in time, so nobody knows what became of its credit.
            changes.push((id, Presence::Retired));
            return Err(Rejection::Retired);
        }
        // Its folder is current, so its counts are about to replace its write-off.
        changes.extend(record.retired.then_some((id, Presence::Unreachable)));
        // Retiring one that has handed holds over would write them off, though they are about to be freed.
        let superseded = current.into_iter().filter(|&other| other != id && !self[other].has_pending_handover());
        changes.extend(superseded.map(|other| (other, Presence::Retired)));
        Ok(id)
    }

    // Finding members.

    pub fn contains(&self, id: MemberId) -> bool {
        self.members.contains_key(&id)
    }

    fn find(&self, name: &Name, generation: Generation) -> Option<MemberId> {
        self.by_generation.get(&(name.clone(), generation)).copied()
    }

    pub fn at(&self, link: LinkId) -> Option<MemberId> {
        self.by_link.get(&link).copied()
    }

    /// The generation whose count a report from `sender` is about.
    pub(super) fn owner(&self, sender: MemberId, report: &Report) -> Option<MemberId> {
        let ReportKind::Close { generation, .. } = report.kind else { return Some(sender) };
        self.find(self[sender].name(), generation)
    }

    /// The same, unless its epochs mean nothing here.
    pub fn known_owner(&self, sender: MemberId, report: &Report) -> Option<MemberId> {
        self.owner(sender, report).filter(|&owner| !self[owner].has_foreign_epochs())
    }

    /// The generations of `name` that are not retired.
    pub fn current(&self, name: &Name) -> Vec<MemberId> {
        let generations = (name.clone(), Generation(0))..=(name.clone(), Generation(u64::MAX));
        self.by_generation.range(generations).map(|(_, &id)| id).filter(|&id| !self[id].record().retired).collect()
    }

    pub fn iter(&self) -> impl Iterator<Item = (MemberId, &Member)> {
        self.members.iter().map(|(&id, member)| (id, member))
    }

    pub fn select(&self, is_picked: impl Fn(&Member) -> bool) -> Vec<MemberId> {
        self.iter().filter(|(_, member)| is_picked(member)).map(|(id, _)| id).collect()
    }

    pub fn live(&self) -> Vec<MemberId> {
        let mut live = self.linked();
        live.retain(|&id| self[id].is_live());
        live.sort_unstable();
        live
    }

    pub fn linked(&self) -> Vec<MemberId> {
        self.by_link.values().copied().collect()
    }

    /// The members that have seen orders which the store has not.
    pub fn ahead(&self) -> &BTreeSet<MemberId> {
        &self.ahead
    }

    /// The members that are lapsed or unreachable.
    pub fn away(&self) -> &BTreeSet<MemberId> {
        &self.away
    }

    /// The members with salvaged counts that no book has taken.
    pub fn with_salvage(&self) -> &BTreeSet<MemberId> {
        &self.with_salvage
    }
}

impl Players for Roster {
    fn name(&self, id: MemberId) -> &Name {
        self[id].name()
    }

    fn live_count(&self) -> usize {
        self.by_link.values().filter(|&&id| self[id].is_live()).count()
    }
}

impl std::ops::Index<MemberId> for Roster {
    type Output = Member;

    fn index(&self, id: MemberId) -> &Member {
        &self.members[&id]
    }
}
