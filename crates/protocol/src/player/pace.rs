//! When to ask ahead, so that steady traffic never waits for credit.

use crate::Now;

/// A request that needs a collection takes two round trips, and a collection under way can add one. The check comes
/// only each time the credit halves, which doubles that. The rest is for jitter.
const ROUND_TRIPS_AHEAD: u64 = 8;

/// A slower answer says more about a fault than about the network.
const LONGEST_ROUND_TRIP_US: u64 = 250_000;

/// A rate counts once it has been seen over this many events and this long, so that a burst is not taken for one.
const RATE_EVENTS: f32 = 100.0;
const RATE_US: u64 = 100_000;

/// How long the coordinator takes to answer: the slowest recent answer, fading by an eighth with each new one.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct RoundTrip {
    estimate_us: u64,
    /// The number and time of the request being timed.
    probe: Option<(u64, u64)>,
}

impl RoundTrip {
    pub fn estimate_us(&self) -> u64 {
        self.estimate_us
    }

    pub fn note_request(&mut self, now: Now, seq: u64) {
        self.probe.get_or_insert((seq, now.steady_us));
    }

    pub fn note_ack(&mut self, now: Now, ack: u64, is_order: bool) {
        if let Some((_, sent_us)) = self.probe.take_if(|&mut (seq, _)| ack >= seq)
            && is_order
        {
            let sample_us = (now.steady_us - sent_us).min(LONGEST_ROUND_TRIP_US);
            self.estimate_us = sample_us.max(self.estimate_us - self.estimate_us / 8);
        }
    }

    pub fn note_disconnect(&mut self) {
        self.probe = None;
    }
}

/// How fast one meter is counting.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Pace {
    /// The time and the total at the order before last, and at the last. Measuring from the older one keeps the
    /// stretch from ever being very short.
    samples: [(u64, u64); 2],
    /// The credit that the last order left.
    granted: u64,
    /// The rate is measured over a longer stretch, which goes on from one window to the next. This is when that began,
    /// or 0 before the first event, and the total then.
    since: (u64, u64),
    per_s: f32,
    /// The size of the larger recent events.
    amount: f32,
}

impl Pace {
    pub fn note_event(&mut self, amount: u64) {
        self.amount = (amount as f32).max(0.9 * self.amount);
    }

    pub fn measure(&mut self, now: Now, total: u64) {
        let (elapsed_us, counted) = (now.steady_us - self.since.0, total.wrapping_sub(self.since.1) as f32);
        if self.since.0 == 0 {
            self.since = (now.steady_us, total);
        } else if elapsed_us >= RATE_US {
            let per_s = counted * 1e6 / elapsed_us as f32;
            let is_seen = counted >= RATE_EVENTS * self.amount.max(1.0);
            self.per_s = if is_seen { per_s } else { per_s.min(self.per_s) };
            self.since = if is_seen { (now.steady_us, total) } else { self.since };
        }
    }

    /// What is counted in `us` microseconds.
    pub fn counted_in(&self, us: u64) -> u64 {
        (f64::from(self.per_s) * us as f64 / 1e6) as u64
    }

    fn is_started(&self) -> bool {
        self.samples[1].0 > 0
    }

    /// Starts on a new count, which leaves `counted` behind.
    pub fn restart(&mut self, counted: u64) {
        (self.samples, self.granted, self.since.1) = (Default::default(), 0, self.since.1.wrapping_sub(counted));
    }

    pub fn note_order(&mut self, now: Now, total: u64, credit: u64) {
        let sample = (now.steady_us, total);
        self.samples = [if self.is_started() { self.samples[1] } else { sample }, sample];
        self.granted = credit;
    }

    /// The credit that the meter will use while a request is answered.
    pub fn lead(&self, now: Now, total: u64, round_trip: RoundTrip) -> u64 {
        if !self.is_started() {
            return self.counted_in(round_trip.estimate_us * ROUND_TRIPS_AHEAD);
        }
        let (since_us, before) = self.samples[0];
        let elapsed_us = (now.steady_us - since_us).max(round_trip.estimate_us).max(1);
        let lead = u128::from(total - before) * u128::from(round_trip.estimate_us * ROUND_TRIPS_AHEAD);
        (lead / u128::from(elapsed_us)).try_into().unwrap_or(u64::MAX)
    }

    /// Half of a grant is used first in any case, so that small grants near the threshold do not set off a flurry.
    pub fn is_low(&self, credit: u64, lead: u64) -> bool {
        credit > 0 && credit <= lead.min(self.granted / 2)
    }
}
