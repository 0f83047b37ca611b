//! One connection to a player, and what has been measured on it.

use crate::coordinator::ready::LinkId;
use crate::message::{Envelope, Hello, StandingHold, Up};
use crate::{Name, Now};

#[derive(Debug)]
pub(crate) struct Link {
    id: LinkId,
    /// When the player last acknowledged something new.
    progress_us: u64,
    /// The player's clock less ours, which delay can only make smaller.
    clock_offset_us: i128,
    /// The number of the last `Ping`, and of the last that has its answer.
    last_ping: u64,
    last_pong: u64,
    /// The number and time of the ping that is being timed, and the last two results.
    probe: Option<(u64, u64)>,
    round_trips_us: [Option<u64>; 2],
    /// The length of the window that is most likely to be too short for the round trip, and its tracker.
    shortest_window: Option<(u64, Name)>,
    wants_quiet: bool,
    /// As in its greeting.
    sent_before: Option<u64>,
    /// If the link has resumed, the last order that the player had seen. It has kept the credit that it does not report.
    resumed_after: Option<u64>,
    /// The stored point from which a later link could resume is behind.
    has_news: bool,
    /// What its goodbye has said of its holds so far.
    holds: Vec<StandingHold>,
}

impl Link {
    pub(super) fn new(id: LinkId, now: Now, hello: &Hello, is_resumed: bool) -> Self {
        Self {
            id,
            progress_us: now.steady_us,
            clock_offset_us: 0,
            last_ping: 0,
            last_pong: 0,
            probe: None,
            round_trips_us: [None; 2],
            shortest_window: None,
            wants_quiet: false,
            sent_before: hello.sent_before,
            resumed_after: is_resumed.then_some(hello.last_order),
            has_news: false,
            holds: Vec::new(),
        }
    }

    pub(super) fn id(&self) -> LinkId {
        self.id
    }

    pub(super) fn note_ping(&mut self, now: Now, seq: u64) {
        self.last_ping = seq;
        self.probe.get_or_insert((seq, now.steady_us));
    }

    pub(super) fn note_message(&mut self, now: Now, message: &Envelope<Up>, is_progress: bool) {
        self.clock_offset_us = i128::from(message.clock_us) - i128::from(now.steady_us);
        if is_progress {
            self.progress_us = now.steady_us;
        }
        if let Some((_, sent_us)) = self.probe.take_if(|&mut (seq, _)| message.ack >= seq) {
            self.round_trips_us = [self.round_trips_us[1], Some(now.steady_us - sent_us)];
        }
        match &message.body {
            Up::Pong => self.last_pong = message.ack,
            Up::Barrier => self.wants_quiet = true,
            Up::Holds(holds) => self.holds.extend_from_slice(holds),
            _ => {}
        }
    }

    /// Returns how many messages the process has sent up to `seq`, if there is news and it `can_be_stored`.
    pub(super) fn take_news(&mut self, seq: u64, is_news: bool, can_be_stored: bool) -> Option<u64> {
        self.has_news |= is_news;
        let sent_before = self.sent_before?;
        (can_be_stored && std::mem::take(&mut self.has_news)).then(|| sent_before.saturating_add(seq))
    }

    pub(super) fn take_wish_for_quiet(&mut self) -> bool {
        std::mem::take(&mut self.wants_quiet)
    }

    pub(super) fn take_holds(&mut self) -> Vec<StandingHold> {
        std::mem::take(&mut self.holds)
    }

    pub(super) fn excuse(&mut self, now: Now, stall_us: u64) {
        self.progress_us = (self.progress_us + stall_us).min(now.steady_us);
    }

    pub(super) fn silence_us(&self, now: Now) -> u64 {
        now.steady_us - self.progress_us
    }

    pub(super) fn has_pinged_since(&self, seq: u64) -> bool {
        self.last_ping >= seq
    }

    /// Whether the player has answered a later ping, and so has sent all that the message `seq` called for.
    pub fn has_passed(&self, seq: u64) -> bool {
        self.last_pong >= seq
    }

    pub fn resumed_after(&self) -> Option<u64> {
        self.resumed_after
    }

    /// The lesser of the last two, so that one hiccup does not count. It is 0 until there are two.
    pub(super) fn round_trip_us(&self) -> u64 {
        self.round_trips_us[0].min(self.round_trips_us[1]).unwrap_or(0)
    }

    pub fn is_too_slow_for(&self, window_ms: u64) -> bool {
        2 * self.round_trip_us() >= window_ms * 1000
    }

    pub fn shortest_window(&self) -> Option<&Name> {
        self.shortest_window.as_ref().map(|(_, tracker)| tracker)
    }

    /// Returns the player's time for when an order expires, `left_ms` from now, in a window of `length_ms`.
    pub(super) fn time_order(&mut self, tracker: &Name, length_ms: u64, now: Now, left_ms: u64) -> u64 {
        if self.is_too_slow_for(length_ms) || self.shortest_window.as_ref().is_none_or(|(it, _)| length_ms < *it) {
            self.shortest_window = Some((length_ms, tracker.clone()));
        }
        let at_us = i128::from(now.steady_us) + self.clock_offset_us + i128::from(left_ms) * 1000;
        at_us.clamp(0, u64::MAX.into()) as u64
    }
}
