//! Runs a property on the same cases each time. `PROPTEST_RNG_SEED` draws others, and `PROPTEST_CASES` draws more.

use proptest::strategy::Strategy;
use proptest::test_runner::{Config, RngSeed, TestCaseResult, TestRunner};

const DEFAULT_SEED: u64 = 1;

/// Panics with the seed and the smallest case that fails.
pub fn check<S: Strategy>(cases: S, property: impl Fn(S::Value) -> TestCaseResult) {
    let mut config = Config { failure_persistence: None, ..Config::default() };
    if config.rng_seed == RngSeed::Random {
        config.rng_seed = RngSeed::Fixed(DEFAULT_SEED);
    }
    let seed = config.rng_seed;
    if let Err(failure) = TestRunner::new(config).run(&cases, property) {
        panic!("with the seed {seed}: {failure}");
    }
}
