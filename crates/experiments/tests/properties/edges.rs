//! The edges, each under every strategy, recorded and acquired.

use tallyline_protocol::MAX_COUNT;
use tallyline_protocol::strategies::StrategyName;

use crate::case::Case;

fn check(threshold: u64, shares: &[f64], events: impl IntoIterator<Item = (u32, u64)>) {
    let events: Vec<_> = events.into_iter().collect();
    for &strategy in StrategyName::ALL {
        for (acquire, beta) in [(false, None), (true, None), (false, Some(0.0)), (true, Some(0.0))] {
            let (shares, events) = (shares.to_vec(), events.clone());
            let case = Case { strategy, threshold, marks: Vec::new(), shares, beta, acquire, events };
            case.check().unwrap_or_else(|failure| panic!("{failure}, in {case:?}"));
        }
    }
}

/// Units that go round the first `players` in turn.
fn in_turn(players: u32, events: u32) -> impl Iterator<Item = (u32, u64)> {
    (0..events).map(move |event| (event % players, 1))
}

#[test]
fn one_player() {
    check(500, &[1.0], in_turn(1, 510));
}

#[test]
fn a_threshold_of_zero() {
    check(0, &[1.0; 3], [(0, 0), (1, 1), (2, 0), (0, 5)]);
}

#[test]
fn a_threshold_of_one() {
    check(1, &[1.0; 3], [(0, 0), (2, 1), (1, 1)]);
}

#[test]
fn a_threshold_below_the_number_of_players() {
    check(3, &[1.0; 8], in_turn(8, 10));
}

#[test]
fn the_largest_threshold() {
    let eighths = (0..7).map(|event| (event % 3, 1 << 60));
    check(MAX_COUNT, &[1.0; 3], eighths.chain([(1, (1 << 60) - 2), (2, 1), (0, 1)]));
    check(MAX_COUNT, &[1.0; 3], [(0, 1), (1, MAX_COUNT), (1, MAX_COUNT), (1, MAX_COUNT), (2, MAX_COUNT - 1)]);
}

#[test]
fn a_player_whose_share_is_zero() {
    check(2000, &[0.0, 1.0, 1.0], in_turn(3, 2010));
    check(2000, &[0.0, 1.0, 1.0], in_turn(1, 2010));
}

#[test]
fn a_player_with_no_events() {
    check(2000, &[1.0; 4], in_turn(3, 2010));
}

#[test]
fn an_amount_above_the_threshold() {
    check(100, &[1.0; 3], [(0, 101), (1, 100), (2, 1)]);
    check(100, &[1.0; 3], [(0, 7), (1, MAX_COUNT), (2, 93)]);
}
