//! What operators can ask for beside a definition, and why they may be refused.

use crate::definition::DefinitionError;
use crate::{MAX_COUNT, Name};

/// A change to the current window.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Adjustment {
    /// Starts the count from 0.
    Reset,
    /// Adds this much to the threshold.
    TopUp(u64),
}

/// Why an adjustment is refused.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum AdjustError {
    /// No tracker or template stands for the name.
    #[error("there is no tracker {0:?}")]
    Unknown(Name),
    /// It has no count.
    #[error("{0:?} is a template, which has no count of its own: name one of its trackers")]
    Template(Name),
    /// The id belongs to a top-up of this amount.
    #[error("the id was already used with the amount {0}")]
    Conflict(u64),
    /// The sum would overflow.
    #[error("amount: the threshold and its top-ups would pass {MAX_COUNT}")]
    TooLarge,
    /// Its template cannot make it.
    #[error(transparent)]
    Definition(DefinitionError),
}

/// Why a player cannot be retired.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum RetireError {
    /// No such player has joined, or it is already retired.
    #[error("there is no such player, or it is already retired")]
    Unknown,
    /// It is not lost.
    #[error("the player is connected: stop it first, and it gives its credit back")]
    Connected,
}

/// Why a name cannot be deleted.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DeleteError {
    /// There is nothing of that name.
    #[error("there is no tracker {0:?}")]
    Unknown(Name),
    /// A tracker takes its settings from the template.
    #[error("the tracker {follower:?} follows {template:?}: have each that does follow another template, or delete it")]
    Followed {
        /// The template.
        template: Name,
        /// One of its followers.
        follower: Name,
    },
}
