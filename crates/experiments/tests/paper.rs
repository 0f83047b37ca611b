//! "Learning Based Distributed Tracking", claim by claim, on the simulator.

use std::f64::consts::SQRT_2;
use std::iter;

use tallyline_experiments::simulator::{Passing, Setup, Simulator, simulate};
use tallyline_protocol::ledger::{Entry, Kind, Ledger, Round};
use tallyline_protocol::strategies::StrategyName::{
    self, Cmy, DynamicKnown, DynamicLearned, StaticKnown, StaticLearned, Straightforward, UniformSlack,
};
use tallyline_traces::Event;
use tallyline_traces::synthetic::{Distribution, players};

const K: u64 = 16;
const DELTA: f64 = 0.01;
const DATA_DEPENDENT: [StrategyName; 4] = [StaticKnown, DynamicKnown, StaticLearned, DynamicLearned];

fn setup(strategy: StrategyName, distribution: Distribution, n: u64) -> Setup {
    Setup::new(players(K as usize), distribution.shares(K as usize), strategy, n)
}

fn events(distribution: Distribution) -> impl Iterator<Item = Event> {
    distribution.events(K as usize, 1)
}

fn at(player: u32) -> Event {
    Event { player, amount: 1 }
}

/// Every run also checks the claim that all the others rest on: one alarm, on the N-th event.
fn play(setup: &Setup, events: impl Iterator<Item = Event>) -> Ledger {
    let run = simulate(setup, events).unwrap();
    assert_eq!(run.alarms.iter().map(|&(event, _)| event).collect::<Vec<_>>(), [setup.definition.threshold]);
    run.ledger
}

fn ledger(strategy: StrategyName, distribution: Distribution, n: u64) -> Ledger {
    play(&setup(strategy, distribution, n), events(distribution))
}

/// The rounds with slacks, which leaves out the straightforward phase.
fn slack_rounds(ledger: &Ledger) -> Vec<Round> {
    ledger.by_round.iter().copied().filter(|round| round.remainder > 4 * K).collect()
}

fn has_cmy_slack(round: &Round) -> bool {
    round.slack == round.remainder / (2 * K)
}

/// Section 1, figure 1.
#[test]
fn the_running_example_costs_46_messages_in_3_rounds() {
    // The shares are 0.6, 0.2, 0.1 and 0.1, and each round ends on an event at player 1.
    let order = [1, 1, 2, 1, 3, 1, 1, 2, 4, 1].repeat(5);
    let mut rounds = Vec::<Vec<String>>::new();
    let observer = |entry: &Entry, _: u32, _: Passing<'_>| {
        rounds.resize(entry.round as usize, Vec::new());
        let credit = if entry.kind == Kind::Slack { format!("={}", entry.credit) } else { String::new() };
        rounds
            .last_mut()
            .unwrap()
            .extend(entry.paper.then(|| format!("{} {}{credit}", entry.kind.as_str(), entry.player)));
    };
    let mut simulator = Simulator::new(&Setup::new(players(4), [], Cmy, 50), observer).unwrap();
    simulator.play_until_alarm(order.into_iter().map(|number| at(number - 1)), &[]);
    let run = simulator.run().clone();

    let transcript = [
        "slack p1=6, slack p2=6, slack p3=6, slack p4=6, \
         notify p1, notify p1, notify p2, notify p1, \
         collect p1, collect p2, collect p3, collect p4, \
         counter p1, counter p2, counter p3, counter p4",
        "slack p1=2, slack p2=2, slack p3=2, slack p4=2, \
         notify p1, notify p1, notify p2, notify p1, \
         collect p1, collect p2, collect p3, collect p4, \
         counter p1, counter p2, counter p3, counter p4",
        "slack p1=0, slack p2=0, slack p3=0, slack p4=0, \
         notify p1, notify p1, notify p2, notify p1, notify p3, \
         notify p1, notify p1, notify p2, notify p4, notify p1",
    ];
    assert_eq!(rounds.iter().map(|messages| messages.join(", ")).collect::<Vec<_>>(), transcript);
    assert_eq!(run.ledger.by_round.iter().map(|round| round.remainder).collect::<Vec<_>>(), [50, 20, 10]);
    assert_eq!((run.ledger.messages.paper, run.alarms[0].0), (46, 50));
}

/// Section 1.
#[test]
fn the_straightforward_algorithm_costs_k_plus_n() {
    for n in [1, 64, 1000] {
        assert_eq!(ledger(Straightforward, Distribution::Zipfian, n).messages.paper, K + n);
    }
}

/// Section 1.
#[test]
fn a_cmy_round_costs_4k_and_tracks_at_least_half() {
    let n = 100_000;
    // Events at one player leave no slack partly used, which is the worst case.
    let worst = play(&setup(Cmy, Distribution::Uniform, n), iter::repeat(at(0)));
    for ledger in Distribution::ALL.map(|distribution| ledger(Cmy, distribution, n)).iter().chain([&worst]) {
        for (round, next) in ledger.by_round.iter().zip(ledger.by_round.iter().skip(1)) {
            assert!(has_cmy_slack(round));
            assert_eq!(round.messages.paper, 4 * K);
            // The slack rounds down, so the paper's half is k·⌊N/2k⌋, which is short of N/2 by less than k.
            assert!(round.remainder - next.remainder + K > round.remainder / 2);
        }
    }
}

/// Algorithm 1, line 2.
#[test]
fn every_algorithm_turns_straightforward_at_4k() {
    for strategy in [UniformSlack, Cmy].into_iter().chain(DATA_DEPENDENT) {
        let small = ledger(strategy, Distribution::Gaussian, 4 * K);
        assert_eq!((small.by_round.len(), small.by_round[0].slack, small.messages.paper), (1, 0, K + 4 * K));
        assert!(ledger(strategy, Distribution::Gaussian, 4 * K + 1).by_round[0].slack > 0, "{strategy}");
    }
}

fn switch_point(beta: f64) -> u64 {
    (beta * K as f64 * (K as f64 / DELTA).ln()) as u64
}

/// Algorithm 1, line 3, with the β of section 4.1.
#[test]
fn the_known_algorithms_turn_to_cmy_at_beta_k_ln_k_over_delta() {
    let n = switch_point(2.0 * (SQRT_2 + 2.0 / 3.0).powi(2));
    for strategy in [StaticKnown, DynamicKnown] {
        assert_eq!(ledger(strategy, Distribution::Zipfian, n), ledger(Cmy, Distribution::Zipfian, n));
        assert!(!has_cmy_slack(&ledger(strategy, Distribution::Zipfian, n + 1).by_round[0]), "{strategy}");
    }
}

/// Algorithm 1, line 3, with the β of section 5.
#[test]
fn the_learned_algorithms_turn_to_cmy_at_beta_k_ln_k_over_delta() {
    let switch = switch_point(2.0 * (2.0 * SQRT_2 + 2.0 / 3.0 + 3.0).powi(2));
    for strategy in [StaticLearned, DynamicLearned] {
        // With every event at one player the first round halves N, so the second starts at each remainder near the switch.
        let second = |n| play(&setup(strategy, Distribution::Uniform, n), iter::repeat(at(0))).by_round[1];
        let seconds: Vec<_> = (2 * switch - 2 * K..2 * switch + 2 * K).map(second).collect();
        assert!(seconds[0].remainder <= switch && switch < seconds.last().unwrap().remainder);
        assert!(seconds.iter().all(|round| has_cmy_slack(round) == (round.remainder <= switch)), "{strategy}");
    }
}

/// Sections 5 and 6.1.
#[test]
fn the_learned_algorithms_begin_with_a_round_of_cmy() {
    for distribution in Distribution::ALL {
        let cmy = ledger(Cmy, distribution, 1 << 18).by_round;
        for strategy in [StaticLearned, DynamicLearned] {
            let learned = ledger(strategy, distribution, 1 << 18).by_round;
            assert_eq!((learned[0], learned[1].remainder), (cmy[0], cmy[1].remainder));
            assert!(learned[2].remainder * 3 < cmy[2].remainder, "{strategy} on {distribution}");
        }
    }
}

/// Sections 4.1 and 4.2.
#[test]
fn a_round_with_known_shares_tracks_at_least_t() {
    let n = 1 << 18;
    let n_less_t = (SQRT_2 + 2.0 / 3.0) * ((K * n) as f64 * (K as f64 / DELTA).ln()).sqrt();
    for distribution in Distribution::ALL {
        for strategy in [StaticKnown, DynamicKnown] {
            assert!(ledger(strategy, distribution, n).by_round[1].remainder as f64 <= n_less_t);
        }
    }
}

/// Appendix B.
#[test]
fn a_round_that_tracks_under_three_quarters_switches_to_cmy_for_good() {
    let n = 1 << 20;
    for strategy in DATA_DEPENDENT {
        // The skew moves to the other end of the players just after the learned algorithms have seen it.
        let flip = if strategy.needs_shares() { 0 } else { n * 6 / 10 };
        let flipped = || events(Distribution::Exponential).map(|event| at(K as u32 - 1 - event.player));
        let shifting = || events(Distribution::Exponential).take(flip as usize).chain(flipped());
        let mut told = setup(strategy, Distribution::Exponential, n);
        let rounds = slack_rounds(&play(&told, shifting()));

        let failed = usize::from(!strategy.needs_shares());
        assert!(!has_cmy_slack(&rounds[failed]), "{strategy}");
        assert!(rounds[failed + 1].remainder > rounds[failed].remainder / 4, "{strategy}");
        assert!(rounds[failed + 1..].iter().all(has_cmy_slack), "{strategy}");

        // It is the rule that has done this, and not the switch of line 3.
        told.tuning.backup_ratio = 0.0;
        assert!(!has_cmy_slack(&play(&told, shifting()).by_round[failed + 1]), "{strategy}");
    }
}

/// The theorems of sections 4 and 5.
#[test]
fn rounds_grow_like_log_log_n_where_those_of_cmy_grow_like_log_n() {
    let growth = |strategy| {
        let [few, many] = [1 << 16, 1 << 22].map(|n| ledger(strategy, Distribution::Uniform, n).by_round.len());
        many.saturating_sub(few)
    };
    // From 2^16 to 2^22, log N rises by 6 and log log N by less than 1.
    assert!(growth(Cmy) >= 5);
    for strategy in DATA_DEPENDENT {
        assert!(growth(strategy) <= 2, "{strategy}");
    }
}

/// Sections 2 and 6.2.
#[test]
fn uniform_slack_wins_on_even_shares_and_blows_up_on_skew() {
    let cost = |strategy, distribution, n| ledger(strategy, distribution, n).messages.paper;
    assert!(2 * cost(UniformSlack, Distribution::Uniform, 1 << 18) < cost(Cmy, Distribution::Uniform, 1 << 18));
    assert!(cost(UniformSlack, Distribution::Exponential, 1 << 18) > 4 * cost(Cmy, Distribution::Exponential, 1 << 18));
    assert!(cost(UniformSlack, Distribution::Exponential, 1 << 10) > 1000);
}

/// Section 5 with section 4.2, worked apart from the strategy's own code.
#[test]
fn the_dynamic_learned_step_as_printed_gives_away_more_than_n() {
    let threshold = 1 << 20;
    let second = ledger(DynamicLearned, Distribution::Uniform, threshold).by_round[1];
    let (n, w) = (second.remainder, threshold - second.remainder);
    let mut events = events(Distribution::Uniform);
    let mut counts = [0_u64; K as usize];
    events.by_ref().take(w as usize).for_each(|event| counts[event.player as usize] += 1);

    let (w, log) = (w as f64, (3.0 / DELTA).ln());
    let bounds =
        counts.map(|count| count as f64 / w).map(|mu| mu + (2.0 * (mu - mu * mu) * log / w).sqrt() + 3.0 * log / w);
    let scaled = n as f64 / bounds.iter().sum::<f64>();
    let t = scaled - (SQRT_2 + 2.0 / 3.0) * (K as f64 * scaled * (K as f64 / DELTA).ln()).sqrt();
    let bases = bounds.map(|mu| (mu * t) as u64);
    let based: u64 = bases.iter().sum();
    let (printed, ours) = ((n as f64 - t) as u64 / (2 * K), (n - based) / (2 * K));
    assert_eq!(second.slack, bases.iter().max().unwrap() + ours);

    // Each player holds one step, and k − 1 notifications bring one more each.
    let given_away = |step| based + (2 * K - 1) * step;
    assert!(given_away(printed) > n && given_away(ours) <= n);

    // So the N-th event passes with the round still open.
    let mut counts = [0_u64; K as usize];
    events.take(n as usize).for_each(|event| counts[event.player as usize] += 1);
    let notifications: u64 = counts.iter().zip(bases).map(|(count, base)| count.saturating_sub(base) / printed).sum();
    assert!(notifications < K);
}
