//! What a seed decides before anything happens. Most features are off in any one plan, so that a rare fault is not
//! drowned by common ones, and many plans are simple enough for the strictest checks.

use rand::Rng;
use rand::seq::IndexedRandom;
use rand_pcg::Pcg64Mcg;
use tallyline_protocol::Name;
use tallyline_protocol::compat::{Ability, Revision};
use tallyline_protocol::definition::{Definition, Fallback, Mark, Mode};
use tallyline_protocol::duration::Retention;
use tallyline_protocol::strategies::{StrategyName, Tuning};

use super::windows::Windows;

pub(super) const PATIENCE_US: u64 = 120_000;

/// How long a waiting acquire is held up by an answer that it does not need.
pub(super) const GRACE_US: u64 = PATIENCE_US / 30;

/// How long credit past `max_credit` stays with a player.
pub(super) const EXCESS_US: u64 = 30_000;

/// How far the wait before idle credit goes back can grow.
pub(super) const LONGEST_IDLE_US: u64 = 200_000;

/// The longest that a hold stands.
pub(super) const LONGEST_TTL_MS: u64 = 300;

/// Something that happens at a moment of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Incident {
    BreakLink,
    Partition,
    FreezePlayer,
    SlowPlayer,
    FreezeCoordinator,
    StopPlayer,
    KillPlayer,
    TearPlayerFlush,
    CutPlayerPower,
    LoseFolder,
    KillCoordinator,
    TakeOver,
    TearCoordinatorFlush,
    StepClock,
    Compact,
    Retire,
    ReadExactly,
    Change,
    Delete,
    Reset,
    TopUp,
}

impl Incident {
    const ALL: [Self; 21] = [
        Self::BreakLink,
        Self::Partition,
        Self::FreezePlayer,
        Self::SlowPlayer,
        Self::FreezeCoordinator,
        Self::StopPlayer,
        Self::KillPlayer,
        Self::TearPlayerFlush,
        Self::CutPlayerPower,
        Self::LoseFolder,
        Self::KillCoordinator,
        Self::TakeOver,
        Self::TearCoordinatorFlush,
        Self::StepClock,
        Self::Compact,
        Self::Retire,
        Self::ReadExactly,
        Self::Change,
        Self::Delete,
        Self::Reset,
        Self::TopUp,
    ];
}

#[derive(Clone, Debug)]
pub(super) struct TrackerPlan {
    pub name: Name,
    /// The name that is declared: its own, or a template.
    pub source: Name,
    pub windows: Windows,
}

#[derive(Debug)]
pub(super) struct Plan {
    pub players: Vec<Name>,
    pub trackers: Vec<TrackerPlan>,
    /// The revision of each player's links, until it is upgraded.
    pub revisions: Vec<Revision>,
    pub tuning: Tuning,
    pub incidents: Vec<Incident>,
    pub incident_count: u32,
    pub event_count: u64,
    /// How long the faults go on.
    pub length_us: u64,
    /// The longest that most messages take.
    pub delay_us: u64,
    /// The longest that most faults last.
    pub outage_us: u64,
    pub largest_amount: u64,
    pub record_chance: f64,
    pub id_chance: f64,
    pub impatience_chance: f64,
    pub duplicates: bool,
    pub group_commit: bool,
    pub late_joins: bool,
    pub ask_ahead: bool,
    pub sync_mode: bool,
    pub short_queues: bool,
    pub windows: bool,
    /// The coordinator's wall clock at the start.
    pub start_ms: u64,
    /// Traffic pauses for long enough that windows are forgotten.
    pub lulls: bool,
    pub marks: bool,
    pub max_credit: bool,
    /// What the coordinator may store later waits for as long as it can, as it would among very many trackers.
    pub lazy_store: bool,
    /// The store is a database, which a second coordinator may take over.
    pub has_standby: bool,
    pub limits_doubt: bool,
    pub idle_credit_us: Option<u64>,
    pub retire_after_ms: Option<u64>,
    pub history: bool,
    /// Some definitions admit what would be unavailable.
    pub fallbacks: bool,
    /// Some are in shadow mode.
    pub shadows: bool,
    pub reserve_chance: f64,
    /// The chance that an event names every tracker.
    pub group_chance: f64,
}

pub(super) fn name(text: &str) -> Name {
    Name::new(text).expect("the simulation's names are valid")
}

pub(super) fn pick<T: Copy>(random: &mut Pcg64Mcg, choices: &[T]) -> T {
    *choices.choose(random).expect("there is a choice")
}

impl Plan {
    pub fn draw(random: &mut Pcg64Mcg) -> Self {
        let players: Vec<_> = (0..random.random_range(1..=5)).map(|index| name(&format!("p{index}"))).collect();
        let (a, b, first, second) = (("a", "a"), ("b", "b"), ("t:1", "t:*"), ("t:2", "t:*"));
        let cuts = Windows::draw(random);
        let sets: [&[_]; 5] = [&[a], &[a], &[first], &[a, b], &[a, first, second]];
        let trackers = pick(random, &sets).iter();
        let trackers =
            trackers.map(|(own, source)| TrackerPlan { name: name(own), source: name(source), windows: cuts.clone() });
        let shares = players.iter().map(|player| (player.clone(), pick(random, &[0.0, 1.0, 1.0, 5.0]))).collect();
        // With the paper's β, thresholds this small would never leave CMY.
        let tuning = Tuning { shares, beta: pick(random, &[None, Some(0.0), Some(1.0)]), ..Tuning::default() };
        let density = pick(random, &[0.08, 0.2, 0.2, 0.5, 0.9]);
        let windows = random.random_bool(0.35);
        // Players look for meters to forget once a second.
        let longest_us = if windows && random.random() { 2_200_000 } else { 600_000 };
        let length_us = pick(random, &[50_000, 300_000, longest_us]);
        let older = Revision(if random.random_bool(0.2) {
            random.random_range(0..Revision::CURRENT.0)
        } else {
            Revision::CURRENT.0
        });
        let revisions: Vec<_> = players.iter().map(|_| pick(random, &[older, older, Revision::CURRENT])).collect();
        let mut incidents: Vec<_> = Incident::ALL.into_iter().filter(|_| random.random_bool(density)).collect();
        // A player of the first revision never learns of a deletion that it has missed.
        incidents.retain(|&incident| incident != Incident::Delete || older.has(Ability::NumberedDeletions));
        Self {
            players,
            revisions,
            trackers: trackers.collect(),
            tuning,
            incidents,
            incident_count: pick(random, &[3, 10, 30]),
            event_count: pick(random, &[30, 100, 250]),
            length_us,
            delay_us: pick(random, &[100, 2_000, 8_000]),
            outage_us: pick(random, &[2_000, 20_000, 3 * PATIENCE_US]),
            largest_amount: pick(random, &[1, 1, 4, 20]),
            record_chance: pick(random, &[0.0, 0.0, 0.2, 0.5, 1.0]),
            id_chance: pick(random, &[0.0, 0.5, 1.0, 1.0]),
            impatience_chance: pick(random, &[0.0, 0.0, 0.3, 1.0]),
            duplicates: random.random_bool(0.3),
            group_commit: random.random_bool(0.5),
            late_joins: random.random_bool(0.3),
            ask_ahead: random.random_bool(0.7),
            sync_mode: random.random_bool(0.25),
            short_queues: random.random_bool(0.1),
            windows,
            start_ms: cuts.cut_ms - random.random_range(1..=length_us / 1000),
            lulls: random.random_bool(0.3),
            marks: random.random_bool(0.4),
            max_credit: random.random_bool(0.2),
            lazy_store: random.random(),
            has_standby: random.random(),
            limits_doubt: random.random_bool(0.7),
            idle_credit_us: pick(random, &[None, None, Some(5_000), Some(60_000)]),
            retire_after_ms: pick(random, &[None, None, Some(40), Some(200)]),
            history: random.random() && older.has(Ability::LastWords),
            fallbacks: random.random_bool(0.2) && older.has(Ability::Holds),
            shadows: random.random_bool(0.15) && older.has(Ability::Holds),
            reserve_chance: pick(random, &[0.0, 0.0, 0.2, 0.8]),
            group_chance: pick(random, &[0.0, 0.3, 0.9]),
        }
    }

    pub fn oldest_revision(&self) -> Revision {
        *self.revisions.iter().min_by_key(|revision| revision.0).expect("there is a player")
    }

    pub fn has_pins(&self) -> bool {
        self.reserve_chance > 0.0 || (self.group_chance > 0.0 && self.trackers.len() > 1)
    }

    /// A definition whose threshold the events are likely to reach.
    pub fn definition(&self, random: &mut Pcg64Mcg, tracker: usize) -> Definition {
        let expected = self.event_count * self.largest_amount.div_ceil(2) / self.trackers.len() as u64;
        let most = pick(random, &[4, expected / 4, expected, expected, expected * 2]);
        let threshold = random.random_range(0..=most);
        let mark_count = if self.marks && threshold > 0 { random.random_range(0..=3) } else { 0 };
        let marks = (0..mark_count).map(|_| match random.random() {
            true => Mark::At(random.random_range(1..=threshold)),
            false => Mark::Share(pick(random, &[1000, 5000, 8000, 10_000])),
        });
        let mut marks: Vec<_> = marks.collect();
        let hears_refusals = self.oldest_revision().has(Ability::Holds);
        marks.extend((self.marks && hears_refusals && random.random()).then_some(Mark::Refusal));
        marks.sort();
        marks.dedup();
        let has_windows = self.windows && random.random_bool(0.8);
        let any_strategy = pick(random, StrategyName::ALL);
        let definition = Definition {
            threshold,
            strategy: Some(if random.random_bool(0.4) { StrategyName::Adaptive } else { any_strategy }),

            marks,
            max_credit: self.max_credit.then(|| random.random_range(0..10)),
            history: Some(Retention(self.history.then_some(3_600_000))),
            when_unavailable: if self.fallbacks && random.random_bool(0.7) {
                Fallback::Admit
            } else {
                Fallback::Refuse
            },
            mode: if self.shadows && random.random() { Mode::Shadow } else { Mode::Enforce },
            ..Definition::default()
        };
        self.trackers[tracker].windows.apply(has_windows, definition)
    }
}
