//! What operators are shown.

use std::sync::Arc;

use super::warning::Warning;
use crate::Name;
use crate::book::Book;
use crate::compat::Revision;
use crate::definition::Definition;
use crate::ledger::Ledger;
use crate::message::{ClusterId, Epoch};
use crate::presence::Presence;
use crate::strategies::StrategyName;
use crate::window::Span;

/// One window's count.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    /// Which count it is, once it has begun.
    pub epoch: Epoch,
    /// The window, if the tracker has windows.
    pub span: Option<Span>,
    /// What players have reported.
    pub at_least: u64,
    /// That, and all credit whose use is unknown. It leaves out records that are not yet reported.
    pub at_most: u64,
    /// Whether the threshold's alarm has fired.
    pub reached: bool,
    /// Credit held by players that cannot be reached.
    pub unreachable_credit: u64,
    /// Credit that counts as spent because its holder is gone.
    pub written_off: u64,
    /// What holds have set aside, as far as reported.
    pub held: u64,
    /// How many acquires were exhausted, as far as reported.
    pub refused: u64,
    /// What has been added to the threshold for this window.
    pub topped_up: u64,
}

impl From<&Book> for Tally {
    fn from(book: &Book) -> Self {
        Self {
            epoch: book.epoch(),
            span: book.span(),
            at_least: book.at_least(),
            at_most: book.at_most(),
            reached: book.targets().has_rung(),
            unreachable_credit: book.unreachable_credit(),
            written_off: book.written_off(),
            held: book.held(),
            refused: book.refused(),
            topped_up: book.targets().topped_up(),
        }
    }
}

/// One player's part in a count.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Holder {
    /// The player.
    pub player: Name,
    /// Whether it can be reached.
    pub presence: Presence,
    /// What it has reported.
    pub reported: u64,
    /// What it may have counted since.
    pub credit: u64,
}

/// A tracker or a template.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Status {
    /// Its name.
    pub name: Name,
    /// Its settings.
    pub definition: Arc<Definition>,
    /// The strategy in force.
    pub strategy: StrategyName,
    /// The current window's count.
    pub current: Tally,
    /// The count of the last window that saw any use.
    pub previous: Option<Tally>,
    /// The players in the current count.
    pub holders: Vec<Holder>,
    /// How many rounds have begun.
    pub rounds: u64,
    /// Its messages.
    pub ledger: Ledger,
    /// What keeps it from working as it is defined.
    pub warnings: Vec<Warning>,
    /// It answers a change that has moved the window's boundaries, and started the count again.
    pub is_new_count: bool,
}

impl Status {
    /// That of a template, or of a tracker with no events in the window `span`.
    pub(super) fn unused(name: &Name, definition: &Arc<Definition>, span: Option<Span>, usual: StrategyName) -> Self {
        let (previous, holders, rounds, ledger, is_new_count) = Default::default();
        let (name, definition) = (name.clone(), definition.clone());
        let strategy = definition.strategy.unwrap_or(usual);
        let current = Tally { span, reached: definition.threshold == 0, ..Tally::default() };
        let warnings = Vec::from_iter(Warning::about(&name, &definition));
        Self { name, definition, strategy, current, previous, holders, rounds, ledger, warnings, is_new_count }
    }
}

/// A player, over all trackers.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PlayerStatus {
    /// Its name.
    pub name: Name,
    /// Whether it can be reached.
    pub presence: Presence,
    /// Whether it has seen orders that the store has not, which stops all granting.
    pub ahead: bool,
    /// What it could do when it last joined.
    pub revision: Revision,
    /// Its credit in current counts, saturating.
    pub credit: u64,
}

/// The cluster as a whole.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ClusterStatus {
    /// Its id.
    pub id: ClusterId,
    /// False while the first round or a new leader waits for players, or a player is ahead of the store.
    pub granting: bool,
    /// How many trackers there are.
    pub trackers: u64,
    /// The number of the latest alarm.
    pub last_alarm: u64,
    /// How many rounds have begun since the coordinator started.
    pub rounds: u64,
    /// Greetings, pings and lists of names.
    pub connection_messages: u64,
    /// Each player. A retired generation is shown while its write-off still counts.
    pub players: Vec<PlayerStatus>,
    /// What an operator must know of.
    pub warnings: Vec<Warning>,
}
