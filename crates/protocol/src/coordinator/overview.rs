//! Reading the coordinator, which sends nothing and changes nothing.

use std::collections::BTreeMap;
use std::ops::{Bound, ControlFlow};

use super::catalog::Catalog;
use super::clock::Clock;
use super::fleet::{Fleet, Member};
use super::status::{ClusterStatus, PlayerStatus, Status};
use super::stored::ClusterRecord;
use super::trackers::Trackers;
use super::warning::Warning;
use crate::Name;
use crate::message::{Epoch, Figures};
use crate::presence::{MemberId, Presence};
use crate::strategies::StrategyName;

/// How many trackers one read looks at, so that it holds up no grant.
const TRACKERS_PER_READ: usize = 10_000;

/// The players' credit in the trackers that have been added up so far.
#[derive(Debug, Default)]
pub struct Census {
    last: Option<Name>,
    credit: BTreeMap<MemberId, u64>,
}

/// The coordinator at one moment.
#[derive(Debug)]
pub struct Overview<'a> {
    cluster: ClusterRecord,
    strategy: StrategyName,
    clock: &'a Clock,
    catalog: &'a Catalog,
    fleet: &'a Fleet,
    trackers: &'a Trackers,
}

impl<'a> Overview<'a> {
    pub(super) fn new(
        cluster: ClusterRecord,
        strategy: StrategyName,
        clock: &'a Clock,
        catalog: &'a Catalog,
        fleet: &'a Fleet,
        trackers: &'a Trackers,
    ) -> Self {
        Self { cluster, strategy, clock, catalog, fleet, trackers }
    }

    /// The tracker or template of that name.
    pub fn status(&self, name: &str) -> Option<Status> {
        let template = || {
            let (name, record) = self.catalog.declared().get_key_value(name)?;
            Some(Status::unused(name, &record.definition, self.clock.span(&record.definition), self.strategy))
        };
        self.trackers.get(name).map(|tracker| tracker.status(self.clock, self.fleet.roster())).or_else(template)
    }

    /// Whether there is such a tracker, and it has no round in memory.
    pub fn is_at_rest(&self, name: &str) -> bool {
        self.trackers.get(name).is_some_and(|tracker| tracker.is_at_rest())
    }

    /// Where a tracker stands for one member. One that a template has yet to make is not made for this.
    pub(super) fn figures(&self, name: &Name, member: MemberId) -> Option<Figures> {
        let definition = &self.catalog.resolve(name)?.definition.of(name);
        let Some(book) = self.trackers.get(name).and_then(|tracker| tracker.counts().open_book(self.clock)) else {
            let (threshold, end_ms) = (definition.threshold, self.clock.span(definition).map(|span| span.end_ms));
            return Some(Figures { epoch: Epoch::NONE, threshold, cap: threshold, end_ms });
        };
        let (threshold, end_ms) = (book.threshold(), book.span().map(|span| span.end_ms));
        let cap = book.find(member).map_or(threshold.saturating_sub(book.gone()), |seat| book.cap(seat));
        Some(Figures { epoch: book.epoch(), threshold, cap, end_ms })
    }

    /// Up to `count` trackers and templates whose names hold `search` and sort after `after`. If it has stopped short
    /// of both that many and the end, it also gives the name to go on after.
    pub fn list(&self, after: &str, search: &str, count: usize) -> (Vec<Status>, Option<Name>) {
        let range = (Bound::Excluded(after), Bound::Unbounded);
        let mut trackers = self.trackers.after(after).map(|(name, _)| name).peekable();
        let mut declared = self.catalog.declared().range::<str, _>(range).map(|(name, _)| name).peekable();
        let mut names = std::iter::from_fn(|| {
            let name = *trackers.peek().into_iter().chain(declared.peek()).min()?;
            trackers.next_if_eq(&name).into_iter().chain(declared.next_if_eq(&name)).next()
        });
        let found = names.by_ref().take(TRACKERS_PER_READ).filter(|name| name.contains(search));
        let mut found: Vec<_> = found.take(count).collect();
        let last = names.next().filter(|_| found.len() < count);
        found.extend(last.filter(|name| name.contains(search)));
        (found.into_iter().filter_map(|name| self.status(name)).collect(), last.cloned())
    }

    /// The cluster and its players. This walks every tracker.
    pub fn cluster_status(&self) -> ClusterStatus {
        let mut census = Census::default();
        loop {
            match self.take_census(census) {
                ControlFlow::Continue(so_far) => census = so_far,
                ControlFlow::Break(status) => return status,
            }
        }
    }

    /// The same, a few trackers with each call.
    pub fn take_census(&self, mut census: Census) -> ControlFlow<ClusterStatus, Census> {
        let after = census.last.take();
        let mut trackers = self.trackers.after(after.as_deref().unwrap_or(""));
        for (name, tracker) in trackers.by_ref().take(TRACKERS_PER_READ) {
            let accounts = tracker.counts().open_book(self.clock).into_iter().flat_map(|book| book.accounts().values());
            for account in accounts.filter(|account| account.credit() > 0) {
                let credit = census.credit.entry(account.member).or_default();
                *credit = credit.saturating_add(account.credit()).min(crate::MAX_COUNT);
            }
            census.last = Some(name.clone());
        }
        if trackers.next().is_some() {
            ControlFlow::Continue(census)
        } else {
            ControlFlow::Break(self.summary(&census))
        }
    }

    fn summary(&self, census: &Census) -> ClusterStatus {
        let (roster, cluster) = (self.fleet.roster(), self.cluster);
        let status = |(id, member): (MemberId, &Member)| PlayerStatus {
            name: member.name().clone(),
            presence: member.presence(),
            ahead: member.record().ahead,
            revision: member.record().revision,
            credit: census.credit.get(&id).copied().unwrap_or(0),
        };
        let mut players: Vec<_> = roster.iter().map(status).collect();
        let superseded = |player: &PlayerStatus| !roster.current(&player.name).is_empty();
        players.retain(|player| {
            player.presence != Presence::Retired || player.credit > 0 || player.ahead || !superseded(player)
        });
        players.sort_by(|a, b| a.name.cmp(&b.name));
        ClusterStatus {
            id: cluster.id,
            granting: self.fleet.may_grant(),
            trackers: self.trackers.len() as u64,
            last_alarm: cluster.last_alarm,
            rounds: self.trackers.rounds(),
            connection_messages: cluster.connection_messages,
            players,
            warnings: self.warnings(),
        }
    }

    /// What is wrong now. This walks no trackers.
    pub fn warnings(&self) -> Vec<Warning> {
        let roster = self.fleet.roster();
        let ahead = roster.ahead().iter().map(|&id| roster[id].record()).map(|record| match record.salvage.accepted {
            false => Warning::Ahead(record.name.clone()),
            true => Warning::AwaitingCounts(record.name.clone()),
        });
        let mut salvaged = roster.with_salvage().iter().flat_map(|&id| &roster[id].record().salvage.counts);
        let unclaimed = salvaged.find(|(name, counts)| {
            !self.trackers.contains(name) && counts.iter().any(|count| count.is_wanted(self.clock.wall_ms()))
        });
        let short = roster.linked().into_iter().filter_map(|id| {
            self.trackers.get(roster[id].link()?.shortest_window()?)?.counts().short_window(id, roster)
        });
        let unclaimed = unclaimed.map(|(name, _)| Warning::Unclaimed(name.clone()));
        ahead.chain(unclaimed).chain(self.clock.warning()).chain(short).collect()
    }
}
