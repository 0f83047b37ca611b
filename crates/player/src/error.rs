use std::sync::Arc;

/// Something went wrong. The event that got this is not acknowledged, and the message says what to do.
// One pointer wide, so that a `Result` stays in registers. A wider one makes an acquire several times slower.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{}", self.0.1)]
pub struct Error(Arc<(ErrorKind, String)>);

/// The kinds of [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A name, an id, an amount or an option is out of range.
    InvalidInput,
    /// No tracker or template has that name.
    UnknownTracker,
    /// The id was already used with another amount, or its hold has ended.
    Conflict,
    /// The tracker would be one more than the cluster allows.
    TooManyTrackers,
    /// The data folder is in use, damaged, too new or full, or the player stopped before it could sync the folder.
    /// The player has stopped, and the event may or may not be counted.
    Storage,
    /// The coordinator will not have this player. The player has stopped.
    Rejected,
    /// The player was closed or dropped.
    Closed,
    /// The player has as many holds as it may.
    TooManyHolds,
    /// The coordinator is of a release that cannot do this.
    Unsupported,
}

impl Error {
    pub(crate) fn new(kind: ErrorKind, message: impl ToString) -> Self {
        Self(Arc::new((kind, message.to_string())))
    }

    pub(crate) fn invalid(message: impl ToString) -> Self {
        Self::new(ErrorKind::InvalidInput, message)
    }

    /// What kind of error this is.
    pub fn kind(&self) -> ErrorKind {
        self.0.0
    }
}
