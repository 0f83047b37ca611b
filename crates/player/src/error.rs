use std::sync::Arc;

/// Something went wrong. The event that got this is not acknowledged, and the message says what to do.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: Arc<str>,
}

/// The kinds of [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A name, an id, an amount or an option is out of range.
    InvalidInput,
    /// No tracker or template has that name.
    UnknownTracker,
    /// The id was already used with another amount.
    Conflict,
    /// The tracker would be one more than the cluster allows.
    TooManyTrackers,
    /// The data folder is in use, damaged, too new or full. The player has stopped.
    Storage,
    /// The coordinator will not have this player. The player has stopped.
    Rejected,
    /// The player was closed or dropped.
    Closed,
}

impl Error {
    pub(crate) fn new(kind: ErrorKind, message: impl ToString) -> Self {
        Self { kind, message: message.to_string().into() }
    }

    pub(crate) fn invalid(message: impl ToString) -> Self {
        Self::new(ErrorKind::InvalidInput, message)
    }

    /// What kind of error this is.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }
}
