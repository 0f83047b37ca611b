//! Message budgets for `adaptive`, on generated events.

use std::cell::RefCell;

use rand::{Rng, SeedableRng};
use tallyline_experiments::simulator::{Passing, Setup, Simulator, simulate};
use tallyline_protocol::ledger::{Entry, Kind, Totals};
use tallyline_protocol::strategies::StrategyName::{self, Adaptive, Cmy, DynamicLearned, StaticLearned};
use tallyline_traces::Event;
use tallyline_traces::synthetic::{Distribution, players};

fn setup(strategy: StrategyName, k: usize, threshold: u64) -> Setup {
    Setup::new(players(k), vec![1.0; k], strategy, threshold)
}

fn unit(player: usize) -> Event {
    Event { player: player as u32, amount: 1 }
}

fn messages(setup: &Setup, events: impl IntoIterator<Item = Event>) -> Totals {
    let run = simulate(setup, events).unwrap();
    assert_eq!(run.alarms.len(), 1);
    run.ledger.messages
}

/// The `wire` count of `adaptive` over the best `paper` count of the strategies that are told nothing either.
fn ratio(k: usize, events: &[Event]) -> f64 {
    let threshold = events.iter().map(|event| event.amount).sum();
    let run = |strategy| messages(&setup(strategy, k, threshold), events.iter().copied());
    run(Adaptive).wire as f64
        / [Cmy, StaticLearned, DynamicLearned].map(|it| run(it).paper).into_iter().min().unwrap() as f64
}

fn geometric_mean(ratios: impl Iterator<Item = f64>) -> f64 {
    let logarithms: Vec<_> = ratios.map(f64::ln).collect();
    (logarithms.iter().sum::<f64>() / logarithms.len() as f64).exp()
}

#[test]
fn on_the_papers_distributions_it_takes_at_most_three_fifths_of_the_messages() {
    let runs = Distribution::ALL.into_iter().flat_map(|distribution| (0..10).map(move |seed| (distribution, seed)));
    let mean = geometric_mean(runs.map(|(kind, seed)| ratio(16, &Vec::from_iter(kind.events(16, seed).take(1 << 20)))));
    assert!(mean <= 0.60, "{mean}");
}

#[test]
fn on_drifting_and_bursty_events_with_amounts_it_stays_under_seven_tenths() {
    let mean = geometric_mean((0..24).map(|seed| {
        let mut random = rand_pcg::Pcg64::seed_from_u64(seed);
        let (k, largest) = ([4, 16, 64][seed as usize % 3], [1, 1000][seed as usize % 2]);
        let (mut player, mut shift) = (0, 0);
        let events = Distribution::Zipfian.events(k, seed).take(60_000).map(|event| {
            shift += usize::from(random.random_ratio(1, 15_000));
            player = if random.random_ratio(1, 4) { (event.player as usize + shift) % k } else { player };
            Event { player: player as u32, amount: random.random_range(1..=largest) }
        });
        ratio(k, &events.collect::<Vec<_>>())
    }));
    assert!(mean <= 0.70, "{mean}");
}

/// What an adversary can see: each player's credit, and how many collections there have been.
struct Seen {
    credit: Vec<u64>,
    collections: usize,
    round: u64,
}

/// Picks the player for event number `index` of `threshold`.
type Adversary = fn(&Seen, u64, u64) -> usize;

fn against(adversary: Adversary, setup: &Setup) -> u64 {
    let seen = RefCell::new(Seen { credit: vec![0; setup.players.len()], collections: 0, round: 0 });
    let observer = |entry: &Entry, player: u32, _: Passing<'_>| {
        let mut seen = seen.borrow_mut();
        seen.credit[player as usize] = entry.credit;
        if entry.kind == Kind::Collect && std::mem::replace(&mut seen.round, entry.round) != entry.round {
            seen.collections += 1;
        }
    };
    let mut simulator = Simulator::new(setup, observer).unwrap();
    for index in 0..setup.definition.threshold {
        let player = adversary(&seen.borrow(), index, setup.definition.threshold);
        let credit = seen.borrow().credit[player];
        seen.borrow_mut().credit[player] = credit.saturating_sub(1);
        simulator.play(unit(player));
    }
    assert!(simulator.has_reached());
    simulator.run().ledger.messages.wire
}

#[test]
fn on_hostile_orders_it_takes_at_most_one_and_a_half_times_cmy() {
    let adversaries: [(&str, Adversary); 5] = [
        ("one player after another", |seen, index, threshold| (index * seen.credit.len() as u64 / threshold) as usize),
        ("round robin", |seen, index, _| index as usize % seen.credit.len()),
        ("a new hot player after each collection", |seen, _, _| seen.collections % seen.credit.len()),
        ("least credit", |seen, _, _| (0..seen.credit.len()).min_by_key(|&player| seen.credit[player]).unwrap()),
        ("least credit, in turn", |seen, index, _| {
            let k = seen.credit.len();
            (0..k).map(|offset| (offset + index as usize) % k).min_by_key(|&player| seen.credit[player]).unwrap()
        }),
    ];
    for (name, adversary) in adversaries {
        let mut worst: f64 = 0.0;
        for (k, threshold) in [(2, 100_000), (3, 1000), (4, 200_000), (16, 1000), (16, 1 << 17), (64, 50_000)] {
            for acquire in [false, true] {
                let wire = |strategy| against(adversary, &Setup { acquire, ..setup(strategy, k, threshold) });
                let ratio = wire(Adaptive) as f64 / wire(Cmy) as f64;
                assert!(ratio <= 1.5, "{name}, k = {k}, N = {threshold}, acquire = {acquire}: {ratio}");
                worst = worst.max(ratio);
            }
        }
        println!("{name}: at most {worst:.2} times CMY's wire count");
    }
}

#[test]
fn a_tracker_that_one_player_uses_far_below_its_threshold_costs_two_messages() {
    for (k, acquire) in [(1, false), (16, true), (1000, false)] {
        let setup = Setup { acquire, ..setup(Adaptive, k, 1_000_000) };
        let run = simulate(&setup, std::iter::repeat_n(unit(k - 1), 200_000)).unwrap();
        assert_eq!(run.ledger.messages, Totals { paper: 2, wire: 2 });
    }
}

#[test]
fn with_the_automatic_bound_a_million_events_take_fewer_messages_than_cmy_with_none() {
    for distribution in Distribution::ALL {
        let run = simulate(&Setup { limits_doubt: true, ..setup(Adaptive, 16, 1 << 20) }, distribution.events(16, 1));
        let (event, messages) = run.map(|run| (run.alarms[0].0, run.ledger.messages.wire)).unwrap();
        assert!(event == 1 << 20 && messages < 850, "{distribution:?}: {messages}");
    }
}

#[test]
fn a_player_holds_a_hundredth_of_the_threshold_or_ten_seconds_of_its_traffic() {
    for (per_second, most) in [(100, 10_000), (3000, 30_100)] {
        let setup = Setup { limits_doubt: true, ..setup(Adaptive, 1, 1_000_000) };
        let mut credits = Vec::new();
        let observer = |entry: &Entry, _, _: Passing<'_>| credits.push(entry.credit);
        let times_us: Vec<_> = (0..100_000).map(|event| event * 1_000_000 / per_second).collect();
        Simulator::new(&setup, observer).unwrap().play_until_alarm(times_us.iter().map(|_| unit(0)), &times_us);
        let largest = credits.into_iter().max().unwrap();
        assert!((most * 9 / 10..=most).contains(&largest), "{per_second} a second: {largest}");
    }
}
