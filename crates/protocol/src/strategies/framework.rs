//! Algorithm 1, the ℓ-notifications-to-end framework, with the backup rule of appendix B.

use std::fmt::Debug;

use super::bounds::Distribution;
use super::{Proposal, Recall, Request, Strategy, Traits, View, cmy};
use crate::book::{BySeat, Seat};

/// The instance of the problem that one round solves.
#[derive(Clone, Copy, Debug)]
pub(super) struct Instance {
    /// The paper's N: what is left to track.
    pub n: u64,
    /// The players that take part.
    pub k: u64,
    pub delta: f64,
}

/// The three characteristics of an algorithm, for one round.
#[derive(Debug)]
pub(super) struct Plan {
    /// Characteristic 1: each player's slack, which is where it first notifies.
    pub slacks: Vec<u64>,
    /// Characteristic 2: how much more it counts before each further notification.
    pub step: u64,
    /// Characteristic 3: ℓ, the notifications that end the round.
    pub notifications: u64,
}

/// What an algorithm knows of the distribution.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Knowledge {
    None,
    Given,
    Learned,
}

/// One of the paper's algorithms.
pub(super) trait Algorithm: Debug + Send {
    const KNOWLEDGE: Knowledge;

    /// The round for `instance`, or `None` for the straightforward algorithm. `shares` is empty with no knowledge.
    fn plan(instance: Instance, shares: &Distribution) -> Option<Plan>;
}

#[derive(Debug)]
struct Round {
    instance: Instance,
    /// In rising order.
    seats: Vec<Seat>,
    /// `None` in the straightforward phase.
    plan: Option<Plan>,
    notified: u64,
    used_shares: bool,
    /// Somebody who was not there at the start has asked.
    joined: bool,
}

#[derive(Debug, Default)]
pub(super) struct Framework<A> {
    _algorithm: A,
    round: Option<Round>,
    /// Each seat's count when learning began.
    baseline: Option<BySeat<u64>>,
    /// What each seat counted in the first whole round.
    sample: Option<BySeat<u64>>,
    backed_off: bool,
}

impl<A: Algorithm> Framework<A> {
    /// The distribution to plan with, unless this is a round for CMY.
    fn distribution(&self, view: &View<'_>, instance: Instance, seats: &[Seat]) -> Option<Distribution> {
        let distribution = match A::KNOWLEDGE {
            Knowledge::None => return Some(Distribution::default()),
            Knowledge::Given => {
                let name = |seat: Seat| view.players.name(view.book.accounts()[seat].member);
                Distribution::given(seats.iter().map(|&seat| view.tuning.shares.of(name(seat))).collect())?
            }
            Knowledge::Learned => {
                let sample = self.sample.as_ref()?;
                let counts: Vec<_> = seats.iter().map(|&seat| sample.get(seat).copied().unwrap_or(0)).collect();
                Distribution::learned(&counts, instance.delta)?
            }
        };
        // Line 3.
        let beta = view.tuning.beta.unwrap_or(distribution.beta());
        let is_small = instance.n as f64 <= beta * instance.k as f64 * instance.log();
        (!is_small && !self.backed_off).then_some(distribution)
    }

    fn everyone(&self, view: &View<'_>) -> Vec<Recall> {
        let Some(Round { plan: Some(_), .. }) = self.round else { return Vec::new() };
        view.book.accounts().seats().map(|seat| Recall { seat, keep: 0 }).collect()
    }
}

impl<A: Algorithm> Strategy for Framework<A> {
    fn traits() -> Traits {
        Traits { keeps_paper_rounds: true, needs_shares: A::KNOWLEDGE == Knowledge::Given }
    }

    fn open(&mut self, view: &View<'_>) -> Vec<(Seat, u64)> {
        let accounts = view.book.accounts();
        let seats: Vec<Seat> = accounts.seats().filter(|&seat| accounts[seat].is_live()).collect();
        let instance = Instance { n: view.book.remainder(), k: seats.len() as u64, delta: view.tuning.delta };
        self.baseline.get_or_insert_with(|| accounts.values().map(|account| account.total).collect());

        let (plan, used_shares) = if seats.is_empty() || instance.is_tiny() {
            (None, false)
        } else if let Some(shares) = self.distribution(view, instance, &seats) {
            (A::plan(instance, &shares), A::KNOWLEDGE != Knowledge::None)
        } else {
            (Some(cmy::plan(instance)), false)
        };
        // Line 4.
        let slack = |index: usize| plan.as_ref().map_or(0, |plan| plan.slacks[index].max(1));
        let slacks = seats.iter().enumerate().map(|(index, &seat)| (seat, slack(index))).collect();
        self.round = Some(Round { instance, seats, plan, notified: 0, used_shares, joined: false });
        slacks
    }

    fn request(&mut self, view: &View<'_>, seat: Seat, _: Request, _: u64) -> Proposal {
        let Some(round) = &mut self.round else { return Proposal::Collect(Vec::new()) };
        let Some(plan) = &round.plan else {
            // A mark has fired, or unreachable credit has come back, and there is enough for slacks again.
            let has_grown =
                round.instance.is_tiny() && !Instance { n: view.book.remainder(), ..round.instance }.is_tiny();
            return if has_grown { Proposal::Collect(Vec::new()) } else { Proposal::Single };
        };
        round.joined |= round.seats.binary_search(&seat).is_err();
        round.notified += 1;
        // Line 6.
        if round.notified < plan.notifications {
            Proposal::Credit(plan.step.max(1))
        } else {
            Proposal::Collect(self.everyone(view))
        }
    }

    fn recall(&mut self, view: &View<'_>, _: Seat, _: Request, _: u8) -> Vec<Recall> {
        self.everyone(view)
    }

    fn close(&mut self, view: &View<'_>, disturbed: bool) {
        let Some(round) = self.round.take().filter(|round| !disturbed && !round.joined) else { return };
        let tracked = round.instance.n.saturating_sub(view.book.remainder());
        self.backed_off |= round.used_shares && (tracked as f64) < view.tuning.backup_ratio * round.instance.n as f64;
        if A::KNOWLEDGE == Knowledge::Learned && self.sample.is_none() && round.plan.is_some() {
            let before = self.baseline.iter().flat_map(BySeat::values).copied().chain(std::iter::repeat(0));
            let counts = view.book.accounts().values().zip(before).map(|(account, before)| account.total - before);
            self.sample = Some(counts.collect());
        }
    }
}

impl Instance {
    /// Line 2.
    fn is_tiny(self) -> bool {
        self.n <= 4 * self.k
    }

    /// ln(k/δ).
    pub fn log(self) -> f64 {
        (self.k as f64 / self.delta).ln()
    }
}
