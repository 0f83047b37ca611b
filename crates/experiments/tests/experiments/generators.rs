//! The generators against the paper's definitions.

use tallyline_traces::synthetic::{Distribution, players};

#[test]
fn the_shares_are_those_that_the_paper_defines() {
    let check = |distribution: Distribution, weights: &[f64]| {
        let sum: f64 = weights.iter().sum();
        let shares = distribution.shares(weights.len());
        assert_eq!(shares.len(), weights.len());
        for (share, weight) in shares.iter().zip(weights) {
            assert!((share - weight / sum).abs() < 1e-9, "{distribution}: {shares:?}");
        }
    };
    check(Distribution::Uniform, &[1.0; 5]);
    // With k = 6 each player is one standard deviation wide, so these are the areas of a table of the normal curve.
    let areas = [0.021_400_233_9, 0.135_905_122_0, 0.341_344_746_1];
    check(Distribution::Gaussian, &[0, 1, 2, 2, 1, 0].map(|index| areas[index]));
    check(Distribution::Zipfian, &[1.0, 2.0, 3.0, 4.0].map(|rank: f64| rank.powf(-0.5)));
    check(Distribution::Exponential, &[0.0, -1.0, -2.0, -3.0].map(f64::exp));
}

#[test]
fn events_follow_the_true_shares() {
    const EVENTS: usize = 200_000;
    for distribution in Distribution::ALL {
        for k in [1, 2, 7, 16, 256, 1000] {
            let mut counts = vec![0.0; k];
            distribution
                .events(k, 1)
                .take(EVENTS)
                .for_each(|event| counts[event.player as usize] += event.amount as f64);
            for (player, share) in distribution.shares(k).into_iter().enumerate() {
                let (count, expected) = (counts[player], share * EVENTS as f64);
                let allowed = 5.0 * (expected * (1.0 - share)).sqrt() + 1.0;
                assert!((count - expected).abs() <= allowed, "{distribution}, {player} of {k}: {count} for {expected}");
            }
        }
    }
}

#[test]
fn a_seed_gives_the_same_events_on_every_machine() {
    let digest = |distribution: Distribution, seed| {
        let events = distribution.events(16, seed).take(10_000);
        events.fold(0_u32, |digest, event| digest.wrapping_mul(31).wrapping_add(event.player))
    };
    assert_eq!(
        Distribution::ALL.map(|distribution| digest(distribution, 1)),
        [86480266, 1678362205, 4240048043, 686492343]
    );
    assert_ne!(digest(Distribution::Uniform, 1), digest(Distribution::Uniform, 2));
}

#[test]
fn players_are_named_from_one() {
    assert_eq!(players(3).iter().map(|name| &**name).collect::<Vec<_>>(), ["p1", "p2", "p3"]);
}
