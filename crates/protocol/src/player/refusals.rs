//! What a meter has refused. The number rides on other reports, and only an alarm is worth a message of its own.

use super::Outcome;
use super::meter::Meter;
use crate::Name;
use crate::message::Refusal;

/// The refusals that the coordinator has yet to hear of.
#[derive(Debug, Default)]
pub(super) struct Refusals {
    count: u64,
    /// The one that an alarm waits for. Every report repeats it until an order says that none does.
    first: Option<Refusal>,
    is_first_told: bool,
}

impl Meter {
    /// Whether the meter's own holds leave no room for `amount`, whatever credit may come.
    pub fn is_held_out(&self, amount: u64) -> bool {
        self.held() > 0 && self.can_never_fit(amount.saturating_add(self.held()))
    }

    /// Takes note of an acquire that was not admitted, or would not have been. Returns what its caller is to hear.
    pub fn refuse(&mut self, outcome: Outcome, amount: u64, id: Option<&Name>) -> Outcome {
        let outcome = if outcome == Outcome::Unavailable && self.is_held_out(amount) { Outcome::Held } else { outcome };
        if matches!(outcome, Outcome::Exhausted | Outcome::Held) {
            let refusals = self.refusals.get_or_insert_default();
            refusals.count += 1;
            if outcome == Outcome::Exhausted && self.terms.awaits_refusal {
                refusals.first.get_or_insert_with(|| Refusal { id: id.cloned() });
            }
        }
        outcome
    }

    pub fn has_refusal_news(&self) -> bool {
        self.refusals.as_ref().is_some_and(|it| it.first.is_some() && !it.is_first_told)
    }

    pub fn has_untold_refusals(&self) -> bool {
        self.refusals.as_ref().is_some_and(|it| it.count > 0)
    }

    /// The refusals, for a report.
    pub fn tell_refusals(&mut self) -> (u64, Option<Refusal>) {
        let Some(refusals) = self.refusals.take() else { return (0, None) };
        let again = |first| Box::new(Refusals { count: 0, first: Some(first), is_first_told: true });
        self.refusals = refusals.first.clone().map(again);
        (refusals.count, refusals.first)
    }

    /// No alarm waits for a refusal.
    pub fn forget_first_refusal(&mut self) {
        let count = self.refusals.take().map_or(0, |it| it.count);
        self.refusals = (count > 0).then(|| Box::new(Refusals { count, ..Refusals::default() }));
    }
}
