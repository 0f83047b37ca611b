//! The concentration bounds that the four data-dependent algorithms share.

use std::f64::consts::SQRT_2;

use super::framework::{Instance, Plan};

const TWO_THIRDS: f64 = 2.0 / 3.0;

/// Adds from the smallest, so that the order in which players joined cannot change how a slack rounds.
fn sum(values: &[f64]) -> f64 {
    let mut values = values.to_vec();
    values.sort_by(f64::total_cmp);
    values.iter().sum()
}

/// The players' shares, or upper bounds on them.
#[derive(Debug, Default)]
pub(super) struct Distribution {
    /// μ_i if they are given, μ̂_i if they are learned.
    pub mu: Vec<f64>,
    learned: bool,
}

impl Distribution {
    pub fn given(weights: Vec<f64>) -> Option<Self> {
        let sum = sum(&weights);
        (sum > 0.0).then(|| Self { mu: weights.iter().map(|weight| weight / sum).collect(), learned: false })
    }

    /// The empirical Bernstein bound of section 5: μ̂ = μ̄ + √(2(μ̄ − μ̄²)·ln(3/δ)/w) + 3·ln(3/δ)/w.
    pub fn learned(counts: &[u64], delta: f64) -> Option<Self> {
        let w: f64 = counts.iter().map(|&count| count as f64).sum();
        let log = (3.0 / delta).ln();
        let bound = |mean: f64| mean + (2.0 * (mean - mean * mean) * log / w).sqrt() + 3.0 * log / w;
        (w > 0.0).then(|| Self { mu: counts.iter().map(|&count| bound(count as f64 / w)).collect(), learned: true })
    }

    /// β, from sections 4.1 and 5.
    pub fn beta(&self) -> f64 {
        2.0 * (if self.learned { 2.0 * SQRT_2 + TWO_THIRDS + 3.0 } else { SQRT_2 + TWO_THIRDS }).powi(2)
    }

    /// The events that a round expects to track: t = N/Σ̂ − (√2 + ⅔)·√(k·(N/Σ̂)·ln(k/δ)), where given shares have Σ̂ = 1.
    pub fn horizon(&self, instance: Instance) -> f64 {
        let n = instance.n as f64 / if self.learned { sum(&self.mu) } else { 1.0 };
        (n - (SQRT_2 + TWO_THIRDS) * (instance.k as f64 * n * instance.log()).sqrt()).max(0.0)
    }
}

/// A static round: s_i = μ_i·t + √(2·t·v_i·ln(k/δ)) + ⅔·ln(k/δ), and the first notification ends it.
pub(super) fn static_plan(instance: Instance, shares: &Distribution, variance: fn(f64) -> f64) -> Plan {
    let (t, log) = (shares.horizon(instance), instance.log());
    let slack = |&mu: &f64| (mu * t + (2.0 * t * variance(mu) * log).sqrt() + TWO_THIRDS * log) as u64;
    Plan { slacks: shares.mu.iter().map(slack).collect(), step: 0, notifications: 1 }
}

/// A dynamic round: a base b_i = μ_i·t, then CMY on what the bases leave.
///
/// The paper prints the step as ⌊(N − t)/2k⌋. Learned bases sum to Σ̂·t, which is more than t, so that step gives away
/// more than N and misses the alarm. The step here is ⌊(N − Σb_i)/2k⌋.
pub(super) fn dynamic_plan(instance: Instance, shares: &Distribution) -> Plan {
    let t = shares.horizon(instance);
    let bases: Vec<u64> = shares.mu.iter().map(|mu| (mu * t) as u64).collect();
    let left = bases.iter().fold(instance.n, |left, &base| left.saturating_sub(base));
    let step = (left / (2 * instance.k)).max(1);
    Plan { slacks: bases.iter().map(|base| base.saturating_add(step)).collect(), step, notifications: instance.k }
}
