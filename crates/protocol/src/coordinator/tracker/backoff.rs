//! Progress for acquires that never wait.
//!
//! Such an acquire leaves its grant to the next one at its player. Close to an alarm there is credit for one alone,
//! and if each request took it from the player that asked before, nobody would ever use it. So once the credit has
//! moved, each player is refused once before it moves again, and twice as often each time that it moves with nothing
//! counted. No clock is needed: any steady pattern of calls comes back to the holder in time.

use crate::book::Seat;

/// The credit has moved for an acquire that did not wait.
#[derive(Debug)]
pub(super) struct Backoff {
    /// The count at that moment.
    counted: u64,
    /// How often each player is to be refused.
    refusals: usize,
    refused: Vec<Seat>,
}

impl Backoff {
    /// Takes such a request from `seat`, with the count now, and returns whether the credit must stay where it is.
    pub fn refuses(last: &mut Option<Box<Self>>, seat: Seat, counted: u64) -> bool {
        let refusals = match last.as_deref_mut().filter(|last| last.counted == counted) {
            Some(last) if last.refused.iter().filter(|&&other| other == seat).count() < last.refusals => {
                last.refused.push(seat);
                return true;
            }
            Some(last) => 2 * last.refusals,
            None => 1,
        };
        *last = Some(Box::new(Self { counted, refusals, refused: Vec::new() }));
        false
    }
}
