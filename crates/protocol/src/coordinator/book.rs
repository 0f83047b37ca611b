//! The credit rule: each player has a limit on its cumulative count, and the limits sum to at most the threshold.
//!
//! Credit is given only in [`Book::raise`] and [`Book::raise_past_mark`], and a limit falls only on the player's own word.

use super::roster::{MemberId, Presence};
use super::seat::{BySeat, Seat};
use super::stored::{AccountRecord, BookRecord, Folded};
use crate::MAX_COUNT;
use crate::definition::{Definition, Mark};
use crate::message::Epoch;
use crate::window::Span;

/// What the coordinator knows of one player's part in one count.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Account {
    pub member: MemberId,
    pub presence: Presence,
    /// The part of `total` that has its place in the order of all events.
    pub used: u64,
    /// Everything that the player has reported, with the records that wait for credit.
    pub total: u64,
    pub limit: u64,
    /// The last order on this count. A report that has not seen it is stale.
    pub last_order: u64,
}

impl Account {
    /// Credit whose use is unknown.
    pub fn credit(&self) -> u64 {
        self.limit.saturating_sub(self.total)
    }

    pub fn is_live(&self) -> bool {
        self.presence == Presence::Live
    }

    /// Whether a collection could learn or recover anything here.
    pub fn is_live_holder(&self) -> bool {
        self.is_live() && self.limit > self.used
    }
}

/// Sums over all accounts, wide enough that they cannot overflow.
#[derive(Clone, Copy, Debug, Default)]
struct Sums {
    used: i128,
    total: i128,
    live_holders: i128,
    lapsed_holders: i128,
    live: i128,
    lapsed: i128,
    unreachable: i128,
    written_off: i128,
}

impl Sums {
    fn of(Folded { total, written_off }: Folded) -> Self {
        Self { used: total.into(), total: total.into(), written_off: written_off.into(), ..Self::default() }
    }

    fn add(&mut self, account: &Account, sign: i128) {
        self.used += sign * i128::from(account.used);
        self.total += sign * i128::from(account.total);
        self.live_holders += sign * i128::from(account.is_live_holder());
        self.lapsed_holders += sign * i128::from(account.presence == Presence::Lapsed && account.limit > account.used);
        *match account.presence {
            Presence::Live => &mut self.live,
            Presence::Lapsed => &mut self.lapsed,
            Presence::Unreachable | Presence::Left => &mut self.unreachable,
            Presence::Retired => &mut self.written_off,
        } += sign * i128::from(account.credit());
    }
}

/// The next alarm to fire.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Target {
    pub value: u64,
    /// `None` for the threshold.
    pub mark: Option<Mark>,
}

/// One window's count of one tracker.
#[derive(Debug)]
pub(crate) struct Book {
    pub epoch: Epoch,
    pub span: Option<Span>,
    /// Players may have dropped their counts of it, by a time that has since been taken back.
    pub forgotten: bool,
    threshold: u64,
    /// The threshold has changed since the alarms were last armed.
    pub is_moved: bool,
    /// Each mark, in order of value, and whether it has fired.
    marks: Vec<(Mark, bool)>,
    /// The threshold's alarm has fired.
    spent: bool,
    folded: Folded,
    accounts: BySeat<Account>,
    /// The seats in order of their members.
    index: Vec<Seat>,
    sums: Sums,
    /// The seat whose use rose last, unless a change or a write-off has moved the count since.
    pub latest: Option<Seat>,
}

fn saturate(value: i128) -> u64 {
    value.clamp(0, MAX_COUNT.into()) as u64
}

impl Book {
    pub fn new(epoch: Epoch, span: Option<Span>, definition: &Definition) -> Self {
        // No event crosses a threshold of 0, so a count that starts there starts spent.
        let spent = definition.threshold == 0;
        let record = BookRecord {
            epoch,
            span,
            threshold: 0,
            marks: Vec::new(),
            spent,
            latest: None,
            accounts: Vec::new(),
            forgotten: false,
            folded: Folded::default(),
        };
        let mut book = Self::restore(record, |_| Presence::Left);
        book.retarget(definition);
        Self { is_moved: false, ..book }
    }

    pub fn restore(record: BookRecord, presence: impl Fn(MemberId) -> Presence) -> Self {
        let BookRecord { epoch, span, threshold, marks, spent, latest, accounts: records, forgotten, folded } = record;
        let (accounts, index, sums) = (BySeat::with_capacity(records.len()), Vec::new(), Sums::of(folded));
        let mut book = Self {
            epoch,
            span,
            forgotten,
            threshold,
            is_moved: false,
            marks,
            spent,
            folded,
            accounts,
            index,
            sums,
            latest,
        };
        for AccountRecord { player, used, total, limit } in records {
            let seat = book.seat(player, presence(player));
            book.update(seat, |account| (account.used, account.total, account.limit) = (used, total, limit));
        }
        book
    }

    pub fn record(&self) -> BookRecord {
        let account =
            |&Account { member, used, total, limit, .. }| AccountRecord { player: member, used, total, limit };
        let Self { epoch, span, threshold, spent, latest, forgotten, folded, .. } = *self;
        let accounts = self.accounts.values().map(account).collect();
        BookRecord { epoch, span, threshold, marks: self.marks.clone(), spent, latest, accounts, forgotten, folded }
    }

    /// Whether the window is so old that players may have dropped their counts of it.
    pub fn is_forgotten(&self, wall_ms: u64) -> bool {
        self.forgotten || self.span.is_some_and(|span| span.forget_ms() <= wall_ms)
    }

    pub fn accounts(&self) -> &BySeat<Account> {
        &self.accounts
    }

    fn search(&self, member: MemberId) -> Result<usize, usize> {
        self.index.binary_search_by_key(&member, |&seat| self.accounts[seat].member)
    }

    pub fn find(&self, member: MemberId) -> Option<Seat> {
        self.search(member).ok().map(|place| self.index[place])
    }

    /// The member's seat, which starts with no credit if it is new.
    pub fn seat(&mut self, member: MemberId, presence: Presence) -> Seat {
        let place = self.search(member).unwrap_or_else(|place| {
            let seat = self.accounts.push(Account { member, presence, used: 0, total: 0, limit: 0, last_order: 0 });
            self.index.insert(place, seat);
            place
        });
        self.index[place]
    }

    /// Drops the accounts that `is_gone` picks, whose credit must be written off, and keeps their sums. Returns the old seat of
    /// each that is left.
    pub fn fold(&mut self, is_gone: impl Fn(MemberId) -> bool) -> BySeat<Seat> {
        let kept: BySeat<_> = self.accounts.seats().filter(|&seat| !is_gone(self.accounts[seat].member)).collect();
        let gone = self.accounts.values().filter(|account| is_gone(account.member));
        self.folded = gone.fold(self.folded, |sums, account| Folded {
            total: sums.total.saturating_add(account.total),
            written_off: sums.written_off.saturating_add(account.credit()),
        });
        self.accounts = kept.values().map(|&seat| self.accounts[seat]).collect();
        self.sums = Sums::of(self.folded);
        self.accounts.values().for_each(|account| self.sums.add(account, 1));
        self.index = self.accounts.seats().collect();
        self.index.sort_by_key(|&seat| self.accounts[seat].member);
        self.latest = kept.seats().find(|&seat| Some(kept[seat]) == self.latest);
        kept
    }

    pub fn folded_total(&self) -> u64 {
        self.folded.total
    }

    /// Whether any player has had a part in it.
    pub fn is_used(&self) -> bool {
        self.accounts.len() > 0 || self.folded != Folded::default()
    }

    fn update(&mut self, seat: Seat, change: impl FnOnce(&mut Account)) {
        let account = &mut self.accounts[seat];
        self.sums.add(account, -1);
        change(account);
        self.sums.add(account, 1);
    }

    // What players say.

    /// Takes in cumulative counts, in any order and any number of times.
    pub fn merge(&mut self, seat: Seat, used: u64, total: u64) {
        self.update(seat, |account| account.total = account.total.max(total));
        let account = self.accounts[seat];
        // Records that a grant in flight will cover are as good as covered.
        self.place(seat, if account.total <= account.limit { account.total } else { used });
    }

    /// Gives the seat's events up to `position` their place in the order of all events.
    pub fn place(&mut self, seat: Seat, position: u64) {
        if position > self.accounts[seat].used {
            self.update(seat, |account| account.used = position.min(account.total));
            self.latest = Some(seat);
        }
    }

    pub fn place_all(&mut self) {
        if self.has_unplaced() {
            self.accounts.seats().for_each(|seat| self.place(seat, self.accounts[seat].total));
        }
    }

    /// Takes the player's word that it keeps to `limit`.
    pub fn lower(&mut self, seat: Seat, limit: u64) {
        self.update(seat, |account| account.limit = account.limit.min(limit));
    }

    /// Takes it that the seat may have counted up to `limit`, on credit that a restored store has lost.
    pub fn doubt(&mut self, seat: Seat, limit: u64) {
        self.update(seat, |account| account.limit = account.limit.max(limit));
    }

    pub fn set_presence(&mut self, seat: Seat, presence: Presence) {
        self.update(seat, |account| account.presence = presence);
        if presence == Presence::Retired && self.accounts[seat].credit() > 0 {
            self.latest = None;
        }
    }

    pub fn note_order(&mut self, seat: Seat, seq: u64) {
        self.accounts[seat].last_order = seq;
    }

    // What the coordinator gives.

    /// Lets the seat count `credit` past its reported total, or as much of that as the pool allows.
    pub fn raise(&mut self, seat: Seat, credit: u64) {
        self.raise_within(self.pool(), seat, credit);
    }

    /// Like `raise`, for the one event that is known to jump the next mark.
    pub fn raise_past_mark(&mut self, seat: Seat, credit: u64) {
        self.raise_within(self.pool_under_threshold(), seat, credit);
    }

    fn raise_within(&mut self, pool: i128, seat: Seat, credit: u64) {
        if pool < 0 {
            return;
        }
        self.update(seat, |account| {
            let most = saturate(i128::from(account.limit.max(account.total)) + pool);
            account.limit = account.limit.max(account.total.saturating_add(credit).min(most));
        });
        assert!(self.pool_under_threshold() >= 0, "the limits sum past the threshold");
    }

    // Figures.

    /// What is certainly gone: reported, or written off.
    fn consumed(&self) -> i128 {
        self.sums.total + self.sums.written_off
    }

    /// The threshold less everything that is counted or may be. Records can make it negative.
    pub fn pool_under_threshold(&self) -> i128 {
        i128::from(self.threshold) - self.consumed() - self.sums.live - self.sums.lapsed - self.sums.unreachable
    }

    /// What may be given out. Unreachable credit counts against the threshold, and not against a mark.
    pub fn pool(&self) -> i128 {
        let under_mark = |mark: u64| i128::from(mark) - self.consumed() - self.sums.live - self.sums.lapsed;
        let pool = self.pool_under_threshold();
        self.target().map_or(pool, |target| pool.min(under_mark(target.value)))
    }

    /// What the reachable players may still count before the next alarm: the paper's N, for a round.
    pub fn remainder(&self) -> u64 {
        saturate(self.pool() + self.sums.live)
    }

    /// The most that the seat's count could ever be.
    pub fn cap(&self, seat: Seat) -> u64 {
        saturate(i128::from(self.threshold) - self.consumed() + i128::from(self.accounts[seat].total))
    }

    pub fn threshold(&self) -> u64 {
        self.threshold
    }

    pub fn at_least(&self) -> u64 {
        saturate(self.sums.total)
    }

    pub fn at_most(&self) -> u64 {
        saturate(i128::from(self.threshold) - self.pool_under_threshold())
    }

    pub fn written_off(&self) -> u64 {
        saturate(self.sums.written_off)
    }

    pub fn unreachable_credit(&self) -> u64 {
        saturate(self.sums.lapsed + self.sums.unreachable)
    }

    pub fn has_lapsed_credit(&self) -> bool {
        self.sums.lapsed > 0
    }

    /// Whether a lapsed player may have events to report that come before any queued record.
    pub fn has_lapsed_holder(&self) -> bool {
        self.sums.lapsed_holders > 0
    }

    pub fn live_holders(&self) -> usize {
        self.sums.live_holders as usize
    }

    pub fn has_unplaced(&self) -> bool {
        self.sums.total > self.sums.used
    }

    // Alarms.

    pub fn has_rung(&self) -> bool {
        self.spent
    }

    /// Whether the alarm has fired, and no write-off that it rested on has been taken back.
    pub fn is_spent(&self) -> bool {
        self.spent && self.consumed() >= self.threshold.into()
    }

    pub fn target(&self) -> Option<Target> {
        let pending = self.marks.iter().filter(|(_, fired)| !fired);
        let mut marks = pending.map(|&(mark, _)| Target { value: mark.value(self.threshold), mark: Some(mark) });
        let threshold = (!self.spent).then_some(Target { value: self.threshold, mark: None });
        marks.find(|target| (1..=self.threshold).contains(&target.value)).or(threshold)
    }

    /// The next target, if the count has certainly reached it.
    pub fn reached(&self) -> Option<Target> {
        self.target().filter(|target| self.consumed() >= target.value.into())
    }

    /// How far the events that have their place fall short of `target`. Negative if they pass it.
    pub fn gap(&self, target: Target) -> i128 {
        i128::from(target.value) - self.sums.used - self.sums.written_off
    }

    pub fn mark_fired(&mut self, target: Target) {
        match self.marks.iter_mut().find(|(mark, _)| Some(*mark) == target.mark) {
            Some((_, fired)) => *fired = true,
            None => self.spent = true,
        }
    }

    /// Whether its threshold and marks are those of `definition`.
    pub fn has_targets_of(&self, definition: &Definition) -> bool {
        let has_marks = self.marks.len() == definition.marks.len()
            && self.marks.iter().all(|(mark, _)| definition.marks.contains(mark));
        self.threshold == definition.threshold && has_marks
    }

    /// Takes a new threshold and new marks. What has fired stays fired until [`Book::rearm`].
    pub fn retarget(&mut self, definition: &Definition) {
        let fired = |mark| self.marks.contains(&(mark, true));
        self.marks = definition.marks.iter().map(|&mark| (mark, fired(mark))).collect();
        self.is_moved |= std::mem::replace(&mut self.threshold, definition.threshold) != definition.threshold;
        self.marks.sort_by_key(|(mark, _)| mark.value(definition.threshold));
    }

    /// Arms each alarm that a new threshold has left above the count. A write-off that is taken back arms none.
    pub fn rearm(&mut self) {
        if !std::mem::take(&mut self.is_moved) {
            return;
        }
        let consumed = self.consumed();
        self.spent &= consumed >= self.threshold.into();
        for (mark, fired) in &mut self.marks {
            *fired &= consumed >= mark.value(self.threshold).into();
        }
    }

    /// Arms the threshold's alarm wherever the count stands.
    pub fn arm(&mut self) {
        self.spent = false;
    }
}
