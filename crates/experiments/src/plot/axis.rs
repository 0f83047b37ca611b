//! Scales and their ticks.

use crate::text::{grouped, power};

/// More labels than this would touch.
const MAX_TICKS: usize = 8;

#[derive(Debug)]
pub struct Axis {
    pub(super) title: &'static str,
    pub(super) high: f64,
    pub(super) ticks: Vec<(f64, String)>,
    low: f64,
    is_logarithmic: bool,
}

impl Axis {
    /// For counts from `least` to `most`, with some room above.
    pub fn linear(title: &'static str, least: f64, most: f64) -> Self {
        let span = (most - least).max(7.0);
        // Long labels need more room.
        let steps = if most < 50_000.0 { 7.0 } else { 4.0 };
        let decade = 10_f64.powf((span / steps).log10().floor());
        let step = [1.0, 2.0, 5.0].into_iter().find(|factor| factor * decade * steps >= span).unwrap_or(10.0) * decade;
        let (low, high) = ((least / step).floor() * step, least + span * 1.06);
        let values = (0..).map(|index| low + f64::from(index) * step).take_while(|&value| value <= high);
        let ticks = values.map(|value| (value, grouped(value.round() as u64))).collect();
        Self { title, low, high, ticks, is_logarithmic: false }
    }

    /// For positive counts from `least` to `most`, with some room at both ends.
    pub fn logarithmic(title: &'static str, least: f64, most: f64) -> Self {
        let (low, high) = (least / 1.5, most * 2.0);
        let values = (0..19).flat_map(|exponent| [1, 3].map(|factor| factor * 10_u64.pow(exponent)));
        let ticks = values.map(|value| (value as f64, grouped(value))).filter(|(at, _)| (low..=high).contains(at));
        Self { title, low, high, ticks: ticks.collect(), is_logarithmic: true }
    }

    /// For the powers of two from `first` to `last`.
    pub fn doubling(title: &'static str, first: f64, last: f64) -> Self {
        let exponents = (first as u64).ilog2()..(last as u64).ilog2() + 1;
        let stride = exponents.len().div_ceil(MAX_TICKS);
        let label = |exponent: u32| if last < 1000.0 { grouped(1 << exponent) } else { power(2, exponent as i32) };
        let ticks = exponents.step_by(stride).map(|exponent| ((1_u64 << exponent) as f64, label(exponent))).collect();
        Self { title, low: first / 1.3, high: last * 1.3, ticks, is_logarithmic: true }
    }

    /// Logarithmic from 1 down to `least`. Zero has no logarithm, so it gets a place of its own below that.
    pub fn share(title: &'static str, least: f64) -> Self {
        let decades = (-least.log10()).ceil().max(1.0) as i32;
        let stride = (decades as usize).div_ceil(MAX_TICKS);
        let label = |decade: i32| if decade == 0 { "1".to_owned() } else { power(10, -decade) };
        let mut ticks: Vec<_> =
            (0..=decades).step_by(stride).map(|decade| (10_f64.powi(-decade), label(decade))).collect();
        ticks.push((0.0, "0".to_owned()));
        Self { title, low: 10_f64.powf(-1.1 * f64::from(decades)), high: 1.0, ticks, is_logarithmic: true }
    }

    /// Where `value` lies, from 0 at the low end to 1 at the high end. It is held to the axis.
    pub(super) fn fraction(&self, value: f64) -> f64 {
        let scale = |value: f64| if self.is_logarithmic { value.ln() } else { value };
        (scale(value.clamp(self.low, self.high)) - scale(self.low)) / (scale(self.high) - scale(self.low))
    }
}
