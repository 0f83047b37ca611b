//! What operators can read. Reading sends nothing and changes nothing.

use std::collections::BTreeMap;
use std::ops::{Bound, ControlFlow};
use std::sync::Arc;

use super::book::Book;
use super::roster::{Member, MemberId, Presence};
use super::stored::ClusterRecord;
use super::tracker::Tracker;
use super::{Context, Coordinator, Warning};
use crate::Name;
use crate::compat::Revision;
use crate::definition::Definition;
use crate::ledger::Ledger;
use crate::message::{ClusterId, Epoch, Figures};
use crate::name::resolve;
use crate::strategies::StrategyName;
use crate::window::Span;

/// How many trackers one read looks at, so that it holds up no grant.
const TRACKERS_PER_READ: usize = 10_000;

/// One window's count.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    /// Which count it is, once it has begun.
    pub epoch: Epoch,
    /// The window, if the tracker has windows.
    pub span: Option<Span>,
    /// What players have reported.
    pub at_least: u64,
    /// That, and all credit whose use is unknown. It leaves out records that are not yet reported.
    pub at_most: u64,
    /// Whether the threshold's alarm has fired.
    pub reached: bool,
    /// Credit held by players that cannot be reached.
    pub unreachable_credit: u64,
    /// Credit that counts as spent because its holder is gone.
    pub written_off: u64,
    /// What holds have set aside, as far as reported.
    pub held: u64,
    /// How many acquires were exhausted, as far as reported.
    pub refused: u64,
    /// What has been added to the threshold for this window.
    pub topped_up: u64,
}

impl From<&Book> for Tally {
    fn from(book: &Book) -> Self {
        Self {
            epoch: book.epoch,
            span: book.span,
            at_least: book.at_least(),
            at_most: book.at_most(),
            reached: book.has_rung(),
            unreachable_credit: book.unreachable_credit(),
            written_off: book.written_off(),
            held: book.held(),
            refused: book.refused,
            topped_up: book.topped_up,
        }
    }
}

/// One player's part in a count.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Holder {
    /// The player.
    pub player: Name,
    /// Whether it can be reached.
    pub presence: Presence,
    /// What it has reported.
    pub reported: u64,
    /// What it may have counted since.
    pub credit: u64,
}

/// A tracker or a template.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Status {
    /// Its name.
    pub name: Name,
    /// Its settings.
    pub definition: Arc<Definition>,
    /// The strategy in force.
    pub strategy: StrategyName,
    /// The current window's count.
    pub current: Tally,
    /// The count of the last window that saw any use.
    pub previous: Option<Tally>,
    /// The players in the current count.
    pub holders: Vec<Holder>,
    /// How many rounds have begun.
    pub rounds: u64,
    /// Its messages.
    pub ledger: Ledger,
    /// What keeps it from working as it is defined.
    pub warnings: Vec<Warning>,
    /// It answers a change that has moved the window's boundaries, and started the count again.
    pub is_new_count: bool,
}

/// A player, over all trackers.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PlayerStatus {
    /// Its name.
    pub name: Name,
    /// Whether it can be reached.
    pub presence: Presence,
    /// Whether it has seen orders that the store has not, which stops all granting.
    pub ahead: bool,
    /// What it could do when it last joined.
    pub revision: Revision,
    /// Its credit in current counts, saturating.
    pub credit: u64,
}

/// The cluster as a whole.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ClusterStatus {
    /// Its id.
    pub id: ClusterId,
    /// False while the first round or a new leader waits for players, or a player is ahead of the store.
    pub granting: bool,
    /// How many trackers there are.
    pub trackers: u64,
    /// The number of the latest alarm.
    pub last_alarm: u64,
    /// How many rounds have begun since the coordinator started.
    pub rounds: u64,
    /// Greetings, pings and lists of names.
    pub connection_messages: u64,
    /// Each player. A retired generation is shown while its write-off still counts.
    pub players: Vec<PlayerStatus>,
    /// What an operator must know of.
    pub warnings: Vec<Warning>,
}

/// The players' credit in the trackers that have been added up so far.
#[derive(Debug, Default)]
pub struct Census {
    last: Option<Name>,
    credit: BTreeMap<MemberId, u64>,
}

impl Tracker {
    /// The book, unless its window has passed and nothing has touched the tracker since.
    pub(super) fn current_book(&self, context: &Context) -> Option<&Book> {
        self.book.span.is_none_or(|span| context.cluster.wall_ms < span.end_ms).then_some(&self.book)
    }

    pub(super) fn status(&self, context: &Context) -> Status {
        let mut status = context.unused_status(&self.name, &self.definition);
        (status.rounds, status.ledger) = (self.round, self.ledger.clone());
        status.warnings.extend(self.warnings(context));
        let Some(book) = self.current_book(context) else {
            return Status { previous: Some(Tally::from(&self.book)), ..status };
        };
        let holders = book.accounts().values().map(|account| Holder {
            player: context.roster[account.member].record.name.clone(),
            presence: account.presence,
            reported: account.total,
            credit: account.credit(),
        });
        let previous = self.previous.as_deref().map(Tally::from);
        Status { current: book.into(), previous, holders: holders.collect(), ..status }
    }
}

impl Context {
    fn unused_status(&self, name: &Name, definition: &Arc<Definition>) -> Status {
        let span = self.span(definition);
        Status {
            name: name.clone(),
            definition: definition.clone(),
            strategy: definition.strategy.unwrap_or(self.settings.strategy),
            current: Tally { span, reached: definition.threshold == 0, ..Tally::default() },
            previous: None,
            holders: Vec::new(),
            rounds: 0,
            ledger: Ledger::default(),
            warnings: Vec::from_iter(definition.warning(name)),
            is_new_count: false,
        }
    }
}

impl Coordinator {
    /// The tracker or template of that name.
    pub fn status(&self, name: &str) -> Option<Status> {
        let template = || self.definitions.get_key_value(name);
        let template = || template().map(|(name, record)| self.context.unused_status(name, &record.definition));
        self.trackers.get(name).map(|tracker| tracker.status(&self.context)).or_else(template)
    }

    /// Where a tracker stands for one member. One that a template has yet to make is not made for this.
    pub(super) fn figures(&self, name: &Name, member: MemberId) -> Option<Figures> {
        let definition = &resolve(name, |name| self.definitions.get(name))?.definition.of(name);
        let (threshold, end_ms) = (definition.threshold, self.context.span(definition).map(|span| span.end_ms));
        let Some(book) = self.trackers.get(name).and_then(|tracker| tracker.current_book(&self.context)) else {
            return Some(Figures { epoch: Epoch::NONE, threshold, cap: threshold, end_ms });
        };
        let left = book.threshold().saturating_sub(book.gone());
        let cap = book.find(member).map_or(left, |seat| book.cap(seat));
        Some(Figures { epoch: book.epoch, threshold: book.threshold(), cap, end_ms: book.span.map(|span| span.end_ms) })
    }

    /// Up to `count` trackers and templates whose names hold `search` and sort after `after`. If it has stopped short
    /// of both that many and the end, it also gives the name to go on after.
    pub fn list(&self, after: &str, search: &str, count: usize) -> (Vec<Status>, Option<Name>) {
        let range = (Bound::Excluded(after), Bound::Unbounded);
        let mut trackers = self.trackers.range::<str, _>(range).map(|(name, _)| name).peekable();
        let mut declared = self.definitions.range::<str, _>(range).map(|(name, _)| name).peekable();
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

    /// What belongs to the cluster as a whole.
    pub fn cluster(&self) -> ClusterRecord {
        self.context.cluster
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
        let mut trackers =
            self.trackers.range::<str, _>((Bound::Excluded(after.as_deref().unwrap_or("")), Bound::Unbounded));
        for (name, tracker) in trackers.by_ref().take(TRACKERS_PER_READ) {
            let accounts = tracker.current_book(&self.context).into_iter().flat_map(|book| book.accounts().values());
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
        let Context { roster, cluster, .. } = &self.context;
        let status = |(id, member): (MemberId, &Member)| PlayerStatus {
            name: member.record.name.clone(),
            presence: member.presence,
            ahead: member.record.ahead,
            revision: member.record.revision,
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
            granting: self.context.may_grant(),
            trackers: self.trackers.len() as u64,
            last_alarm: cluster.last_alarm,
            rounds: self.context.rounds,
            connection_messages: cluster.connection_messages,
            players,
            warnings: self.warnings(),
        }
    }
}
