//! Printing figures, and holding them against targets.

use std::sync::Mutex;
use std::time::Duration;

use indicatif::HumanCount;

/// The labels of the targets that were missed.
static MISSED: Mutex<Vec<String>> = Mutex::new(Vec::new());

/// Fails if a target has been missed.
pub fn verdict() -> anyhow::Result<()> {
    let missed = MISSED.lock().expect("nothing panics under it");
    anyhow::ensure!(missed.is_empty(), "missed targets: {}", missed.join("; "));
    Ok(())
}

pub fn figure(label: &str, value: impl std::fmt::Display) {
    println!("  {label:<68} {value}");
}

pub fn rate(label: &str, per_second: f64) {
    figure(label, format_args!("{} a second", HumanCount(per_second as u64)));
}

pub fn time(label: &str, time: Duration) {
    figure(label, format_args!("{time:.2?}"));
}

fn target(label: &str, value: f64, bound: &str, is_met: bool) {
    let digits = if value < 0.01 { 5 } else { 2 };
    figure(label, format_args!("{value:.digits$}  (target {bound}: {})", if is_met { "met" } else { "MISSED" }));
    if !is_met {
        MISSED.lock().expect("nothing panics under it").push(label.trim().to_owned());
    }
}

pub fn at_most(label: &str, value: f64, most: f64) {
    target(label, value, &format!("at most {most}"), value <= most);
}

pub fn at_least(label: &str, value: f64, least: f64) {
    target(label, value, &format!("at least {least}"), value >= least);
}

/// The value that `fraction` of `values` do not exceed.
pub fn quantile<T: Copy + PartialOrd>(values: &mut [T], fraction: f64) -> T {
    let place = ((values.len() - 1) as f64 * fraction).round() as usize;
    *values.select_nth_unstable_by(place, |a, b| a.partial_cmp(b).expect("no NaN")).1
}

/// Runs the cases in turn, five times over, so that a noisy moment falls on all of them. Returns their medians.
pub fn medians<const N: usize>(mut cases: [&mut dyn FnMut() -> anyhow::Result<f64>; N]) -> anyhow::Result<[f64; N]> {
    let mut samples = [(); N].map(|()| Vec::new());
    for _ in 0..5 {
        for (case, samples) in cases.iter_mut().zip(&mut samples) {
            samples.push(case()?);
        }
    }
    Ok(samples.map(|mut samples| quantile(&mut samples, 0.5)))
}
