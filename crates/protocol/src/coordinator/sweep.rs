//! A sweep collects from every player of a tracker, for a change or an exact read.

use super::Ticket;

/// When a tracker's next sweep comes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Turn {
    /// As soon as a caller waits for one.
    #[default]
    Open,
    /// The last collection was a sweep, so the players' requests go first. Neither side can then starve the other.
    AfterPlayers,
    /// Before anything else, once the collection under way has ended.
    Urgent,
}

/// One tracker's sweeps, and the calls that wait for them.
#[derive(Debug, Default)]
pub(super) struct Sweep {
    turn: Turn,
    /// Oldest first.
    callers: Vec<Ticket>,
    /// How many of those have seen their sweep begin.
    begun: usize,
}

impl Sweep {
    pub fn add_caller(&mut self, ticket: Ticket) {
        self.callers.push(ticket);
    }

    pub fn callers(&self) -> &[Ticket] {
        &self.callers
    }

    /// Whether a call waits for a sweep to begin.
    pub fn is_wanted(&self) -> bool {
        self.callers.len() > self.begun
    }

    pub fn make_urgent(&mut self) {
        self.turn = Turn::Urgent;
    }

    pub fn is_urgent(&self) -> bool {
        self.turn == Turn::Urgent
    }

    pub fn goes_first(&self) -> bool {
        self.is_urgent() || (self.is_wanted() && self.turn == Turn::Open)
    }

    pub fn begin(&mut self) {
        self.turn = Turn::AfterPlayers;
        self.begun = self.callers.len();
    }

    /// The players have had a collection of their own.
    pub fn note_collection(&mut self) {
        self.turn = Turn::Open;
    }

    /// A collection has ended. Returns the calls that it answers.
    pub fn end(&mut self) -> Vec<Ticket> {
        let answered = if self.is_urgent() { 0 } else { std::mem::take(&mut self.begun) };
        self.callers.drain(..answered).collect()
    }
}
