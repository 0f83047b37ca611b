//! The credit rule: each player has a limit on its cumulative count, and the limits sum to at most the threshold.
//!
//! This is the rule's one home at the coordinator. Credit is given only in [`Book::raise`] and
//! [`Book::raise_past_mark`], and a limit falls only on the player's own word.
//!
//! A hold is credit that its player has pinned, so it lies within that player's limit and needs no rule of its own.
//! Records that no credit covers come on top of the pins, and never take their place.

mod account;
mod record;
mod seat;
mod targets;

pub(crate) use self::account::Account;
pub(crate) use self::record::BookRecord;
use self::record::{AccountRecord, Folded};
pub(crate) use self::seat::{BySeat, Seat};
pub(crate) use self::targets::{Target, Targets, Thresholds};
use crate::MAX_COUNT;
use crate::message::{Epoch, Pinned, Report, Violation};
use crate::presence::{MemberId, Presence};
use crate::window::Span;

/// Sums over all accounts, wide enough that they cannot overflow.
#[derive(Clone, Copy, Debug, Default)]
struct Sums {
    used: i128,
    total: i128,
    live_holders: i32,
    lapsed_holders: i32,
    /// Live players with a brief pin.
    brief_pins: i32,
    live: i128,
    lapsed: i128,
    unreachable: i128,
    written_off: i128,
    /// The pins of live players, and those that a collection has found at live and lapsed ones.
    live_pinned: i128,
    collected: i128,
}

impl Sums {
    fn of(Folded { total, written_off }: Folded) -> Self {
        Self { used: total.into(), total: total.into(), written_off: written_off.into(), ..Self::default() }
    }

    fn add(&mut self, account: &Account, sign: i128) {
        self.used += sign * i128::from(account.used);
        self.total += sign * i128::from(account.total);
        let (is_live, is_lapsed) = (account.is_live(), account.presence == Presence::Lapsed);
        self.live_holders += sign as i32 * i32::from(account.is_live_holder());
        self.lapsed_holders += sign as i32 * i32::from(is_lapsed && account.is_holder());
        self.brief_pins += sign as i32 * i32::from(is_live && account.has_brief_pin);
        self.live_pinned += sign * i128::from(is_live) * i128::from(account.pinned);
        self.collected += sign * i128::from(is_live || is_lapsed) * i128::from(account.collected);
        *match account.presence {
            Presence::Live => &mut self.live,
            Presence::Lapsed => &mut self.lapsed,
            Presence::Unreachable | Presence::Left => &mut self.unreachable,
            Presence::Retired => &mut self.written_off,
        } += sign * i128::from(account.credit());
    }
}

/// One window's count of one tracker.
#[derive(Debug)]
pub(crate) struct Book {
    epoch: Epoch,
    span: Option<Span>,
    /// Players may have dropped their counts of it, by a time that has since been taken back.
    forgotten: bool,
    targets: Targets,
    /// How many acquires were exhausted, as far as reported.
    refused: u64,
    folded: Folded,
    accounts: BySeat<Account>,
    /// The seats in order of their members.
    index: Vec<Seat>,
    sums: Sums,
    /// The seat whose use rose last, unless a change or a write-off has moved the count since.
    latest: Option<Seat>,
    /// Nobody knows which event crosses the next mark. Credit is shared out only up to that mark, and either dated
    /// records have come, or a hold that was not part of that sum has become credit again.
    is_blurred: bool,
    /// A change has moved its end, which a player that was away has yet to hear.
    has_new_end: bool,
    /// Players have been allowed to admit without credit, so the limits are no bound on the count.
    is_unbounded: bool,
}

fn saturate(value: i128) -> u64 {
    value.clamp(0, MAX_COUNT.into()) as u64
}

impl Book {
    pub fn new(epoch: Epoch, span: Option<Span>, thresholds: Thresholds<'_>) -> Self {
        let record = BookRecord { epoch, span, is_unbounded: !thresholds.is_enforced, ..BookRecord::default() };
        Self { targets: Targets::new(thresholds), ..Self::restore(&record, |_| Presence::Left) }
    }

    pub fn restore(record: &BookRecord, presence: impl Fn(MemberId) -> Presence) -> Self {
        let BookRecord { epoch, span, refused, latest, forgotten, folded, .. } = *record;
        let BookRecord { is_blurred, has_new_end, is_unbounded, accounts: ref records, .. } = *record;
        let targets = Targets::restore(record);
        let (accounts, index, sums) = (BySeat::with_capacity(records.len()), Vec::new(), Sums::of(folded));
        let mut book = Self {
            epoch,
            span,
            forgotten,
            targets,
            refused,
            folded,
            accounts,
            index,
            sums,
            latest,
            is_blurred,
            has_new_end,
            is_unbounded,
        };
        for &AccountRecord { player, used, total, limit, pinned, collected, order: last_order, is_onlooker } in records
        {
            let seat = book.seat(player, presence(player));
            book.update(seat, |account| {
                *account = Account { used, total, limit, pinned, collected, last_order, is_onlooker, ..*account }
            });
        }
        book
    }

    pub fn record(&self) -> BookRecord {
        let account = |it: &Account| {
            let Account { member: player, used, total, limit, pinned, collected, last_order, is_onlooker, .. } = *it;
            let order = if it.credit() > 0 { last_order } else { 0 };
            AccountRecord { player, used, total, limit, pinned, collected, order, is_onlooker }
        };
        let Self { epoch, span, latest, forgotten, folded, refused, is_blurred, has_new_end, is_unbounded, .. } = *self;
        let accounts = self.accounts.values().map(account).collect();
        let record = BookRecord { epoch, span, latest, accounts, forgotten, folded, refused, ..self.targets.record() };
        BookRecord { is_blurred, has_new_end, is_unbounded, ..record }
    }

    pub fn epoch(&self) -> Epoch {
        self.epoch
    }

    pub fn span(&self) -> Option<Span> {
        self.span
    }

    /// Has the count go on until the end of `span`.
    pub fn move_end(&mut self, span: Option<Span>) {
        self.span = span.map(|span| Span { start_ms: self.span.unwrap_or(span).start_ms, ..span });
        self.has_new_end = true;
    }

    pub fn has_new_end(&self) -> bool {
        self.has_new_end
    }

    /// The cluster's time has gone back from `from_ms`, and the count now has `span`.
    pub fn rewind(&mut self, from_ms: u64, span: Option<Span>) {
        (self.forgotten, self.span) = (self.is_forgotten(from_ms), span);
    }

    /// Whether the window is so old that players may have dropped their counts of it.
    pub fn is_forgotten(&self, wall_ms: u64) -> bool {
        self.forgotten || self.span.is_some_and(|span| span.forget_ms() <= wall_ms)
    }

    pub fn accounts(&self) -> &BySeat<Account> {
        &self.accounts
    }

    /// The accounts that may have a part in the count, which are all but the onlookers'.
    pub fn participants(&self) -> impl Iterator<Item = &Account> {
        self.accounts.values().filter(|account| !account.is_onlooker)
    }

    fn search(&self, member: MemberId) -> Result<usize, usize> {
        self.index.binary_search_by_key(&member, |&seat| self.accounts[seat].member)
    }

    pub fn find(&self, member: MemberId) -> Option<Seat> {
        self.search(member).ok().map(|place| self.index[place])
    }

    pub fn account_of(&self, member: MemberId) -> Option<&Account> {
        self.find(member).map(|seat| &self.accounts[seat])
    }

    /// The member's seat, which starts with no credit if it is new.
    pub fn seat(&mut self, member: MemberId, presence: Presence) -> Seat {
        let place = self.search(member).unwrap_or_else(|place| {
            let seat = self.accounts.push(Account::new(member, presence));
            self.index.insert(place, seat);
            place
        });
        self.index[place]
    }

    /// Drops the accounts that `is_gone` picks, whose credit must be written off, and keeps their sums. Returns the old
    /// seat of each that is left.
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
        self.participants().next().is_some() || self.folded != Folded::default()
    }

    fn update(&mut self, seat: Seat, change: impl FnOnce(&mut Account)) {
        let account = &mut self.accounts[seat];
        self.sums.add(account, -1);
        change(account);
        self.sums.add(account, 1);
    }

    // What players say.

    /// Takes a report from a player that had handled our messages up to `ack`.
    pub fn take_report(&mut self, seat: Seat, ack: u64, report: &Report) -> Result<(), Violation> {
        if report.limit > self.accounts[seat].limit {
            return Err(Violation("a report claims credit that was never granted"));
        }
        if ack >= self.accounts[seat].last_order {
            self.lower(seat, report.limit);
        }
        self.merge(seat, report.used, report.total, report.pinned);
        self.refused = self.refused.saturating_add(report.refused).min(MAX_COUNT);
        Ok(())
    }

    /// Takes in cumulative counts, in any order and any number of times, and the pins that now stand beside them.
    pub fn merge(&mut self, seat: Seat, used: u64, total: u64, pins: Pinned) {
        let has_freed = pins.collected < self.accounts[seat].collected;
        self.update(seat, |account| {
            let Pinned { all: pinned, collected, is_brief: has_brief_pin } = pins;
            *account = Account { total: account.total.max(total), pinned, collected, has_brief_pin, ..*account };
            account.is_onlooker = false;
        });
        let account = self.accounts[seat];
        // Records that a grant in flight will cover are as good as covered.
        self.place(seat, if account.total.saturating_add(pins.all) <= account.limit { account.total } else { used });
        // The player gave the pin's credit back, but an order that crossed its report hands that out again.
        let may_pass = |target: Target| target.mark.is_some() && self.gap(target) < self.unpinned_in_reach();
        self.is_blurred |= has_freed && self.targets.next().is_some_and(may_pass);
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

    /// Counts records that belong to no account. Nobody can name the event among them that crosses.
    pub fn add_unowned(&mut self, amount: u64) {
        let amount = amount.min(u64::MAX - self.folded.total);
        self.folded.total += amount;
        self.sums.used += i128::from(amount);
        self.sums.total += i128::from(amount);
        (self.latest, self.is_blurred) = (None, true);
    }

    /// Takes back the credit of a hold that its player has handed over, and that has expired.
    pub fn free(&mut self, seat: Seat, amount: u64) {
        self.update(seat, |account| {
            account.limit = account.limit.saturating_sub(amount);
            account.pinned = account.pinned.saturating_sub(amount);
            account.collected = account.collected.min(account.pinned);
        });
    }

    /// Takes it that the seat may have counted up to `limit`, on credit that a restored store has lost.
    pub fn doubt(&mut self, seat: Seat, limit: u64) {
        self.update(seat, |account| account.limit = account.limit.max(limit));
    }

    pub fn set_presence(&mut self, seat: Seat, presence: Presence) {
        self.update(seat, |account| account.presence = presence);
        if self.accounts[seat].is_written_off() {
            self.latest = None;
        }
    }

    pub fn note_order(&mut self, seat: Seat, seq: u64) {
        self.accounts[seat].last_order = seq;
        self.accounts[seat].is_onlooker = false;
    }

    /// The player has handled every message up to `ack`, and still knows nothing of this count.
    pub fn note_onlooker(&mut self, seat: Seat, ack: u64) {
        let account = &mut self.accounts[seat];
        account.is_onlooker = ack >= account.last_order && [account.total, account.limit, account.pinned] == [0; 3];
    }

    // What the coordinator gives.

    /// Lets the seat count `credit` past its reported total and its pins, or as much of that as the pool allows.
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
            let taken = account.total.saturating_add(account.pinned);
            let most = saturate(i128::from(account.limit.max(taken)) + pool);
            account.limit = account.limit.max(taken.saturating_add(credit).min(most));
        });
        assert!(self.pool_under_threshold() >= 0, "the limits sum past the threshold");
    }

    // Alarms.

    pub fn targets(&self) -> &Targets {
        &self.targets
    }

    pub fn targets_mut(&mut self) -> &mut Targets {
        &mut self.targets
    }

    /// Notes whether players must have credit to admit.
    pub fn note_policy(&mut self, thresholds: Thresholds<'_>) {
        self.is_unbounded |= !thresholds.is_enforced;
    }

    /// Every count is in after a change, so the alarms that now lie ahead are armed.
    pub fn finish_change(&mut self) {
        self.place_all();
        self.targets.finish_change(self.consumed());
    }

    /// Whether the alarm has fired, and no write-off that it rested on has been taken back.
    pub fn is_spent(&self) -> bool {
        self.targets.has_rung() && self.consumed() >= self.threshold().into()
    }

    /// The next target, if the count has certainly reached it.
    pub fn reached(&self) -> Option<Target> {
        self.targets.next().filter(|target| self.consumed() >= target.value.into())
    }

    /// How far the events that have their place fall short of `target`. Negative if they pass it.
    pub fn gap(&self, target: Target) -> i128 {
        i128::from(target.value) - self.sums.used - self.sums.written_off
    }

    pub fn latest(&self) -> Option<Seat> {
        self.latest
    }

    pub fn is_blurred(&self) -> bool {
        self.is_blurred
    }

    /// The pool has room again, so the event that crosses is yet to come, and can be named.
    pub fn clear_blur(&mut self) {
        self.is_blurred = false;
    }

    // Figures.

    pub fn is_unbounded(&self) -> bool {
        self.is_unbounded
    }

    pub fn refused(&self) -> u64 {
        self.refused
    }

    /// What is certainly gone: reported, or written off.
    fn consumed(&self) -> i128 {
        self.sums.total + self.sums.written_off
    }

    /// The threshold less everything that is counted or may be. Records can make it negative.
    pub fn pool_under_threshold(&self) -> i128 {
        i128::from(self.threshold()) - self.consumed() - self.sums.live - self.sums.lapsed - self.sums.unreachable
    }

    /// The credit that counts against a mark. Unreachable credit and collected pins would hold admission up there.
    fn unpinned_in_reach(&self) -> i128 {
        self.sums.live + self.sums.lapsed - self.sums.collected
    }

    /// What may be given out.
    pub fn pool(&self) -> i128 {
        let under_mark = |mark: u64| i128::from(mark) - self.consumed() - self.unpinned_in_reach();
        let pool = self.pool_under_threshold();
        self.targets.next().map_or(pool, |target| pool.min(under_mark(target.value)))
    }

    /// What the reachable players may still count before the next alarm: the paper's N, for a round.
    pub fn remainder(&self) -> u64 {
        saturate(self.pool() + self.sums.live - self.sums.live_pinned)
    }

    /// The most that the seat's count could ever be.
    pub fn cap(&self, seat: Seat) -> u64 {
        saturate(i128::from(self.threshold()) - self.consumed() + i128::from(self.accounts[seat].total))
    }

    /// The most that the seat's count and pins could come to, while the live others keep theirs.
    pub fn ceiling(&self, seat: Seat) -> u64 {
        self.cap(seat).saturating_sub(self.live_pinned().saturating_sub(self.accounts[seat].pinned))
    }

    pub fn live_pinned(&self) -> u64 {
        saturate(self.sums.live_pinned)
    }

    /// The pins of all players but those whose credit is written off.
    pub fn held(&self) -> u64 {
        let accounts = self.accounts.values().filter(|account| account.presence != Presence::Retired);
        saturate(accounts.map(|account| i128::from(account.pinned)).sum())
    }

    /// What is reported or written off.
    pub fn gone(&self) -> u64 {
        saturate(self.consumed())
    }

    pub fn threshold(&self) -> u64 {
        self.targets.threshold()
    }

    pub fn at_least(&self) -> u64 {
        saturate(self.sums.total)
    }

    pub fn at_most(&self) -> u64 {
        saturate(i128::from(self.threshold()) - self.pool_under_threshold())
    }

    pub fn written_off(&self) -> u64 {
        saturate(self.sums.written_off)
    }

    pub fn unreachable_credit(&self) -> u64 {
        saturate(self.sums.lapsed + self.sums.unreachable)
    }

    /// Whether some credit that cannot be collected now may soon be back: a lapsed player's, or a brief pin.
    pub fn has_credit_due_back(&self) -> bool {
        self.sums.lapsed > 0 || self.has_brief_pin()
    }

    pub fn has_brief_pin(&self) -> bool {
        self.sums.brief_pins > 0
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
}

impl std::ops::Index<Seat> for Book {
    type Output = Account;

    fn index(&self, seat: Seat) -> &Account {
        &self.accounts[seat]
    }
}
