//! A book as it is stored. The field names are part of the store's format: add fields with a default, and rename none.

use serde::{Deserialize, Serialize};

use super::seat::Seat;
use crate::is_default;
use crate::mark::Mark;
use crate::message::Epoch;
use crate::presence::MemberId;
use crate::window::Span;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct AccountRecord {
    pub player: MemberId,
    pub used: u64,
    pub total: u64,
    pub limit: u64,
    #[serde(default, skip_serializing_if = "is_default")]
    pub pinned: u64,
    #[serde(default, skip_serializing_if = "is_default")]
    pub collected: u64,
    /// The last order, while it has credit.
    #[serde(default, skip_serializing_if = "is_default")]
    pub order: u64,
    #[serde(default, skip_serializing_if = "is_default")]
    pub is_onlooker: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct BookRecord {
    pub epoch: Epoch,
    pub span: Option<Span>,
    pub threshold: u64,
    pub marks: Vec<(Mark, bool)>,
    pub spent: bool,
    pub latest: Option<Seat>,
    pub accounts: Vec<AccountRecord>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub forgotten: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub folded: Folded,
    #[serde(default, skip_serializing_if = "is_default")]
    pub topped_up: u64,
    #[serde(default, skip_serializing_if = "is_default")]
    pub refused: u64,
    #[serde(default, skip_serializing_if = "is_default")]
    pub is_blurred: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub has_new_end: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub is_unbounded: bool,
}

/// The part of a count that belongs to no account: that of forgotten players, and dated records.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Folded {
    pub total: u64,
    pub written_off: u64,
}
