use std::borrow::Borrow;
use std::fmt;
use std::ops::Deref;
use std::str::FromStr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

const MAX_BYTES: usize = 256;

/// The name of a tracker, a player or an event: 1 to 256 bytes of UTF-8 with no control characters.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Name(Arc<str>);

/// Why some text is not a [`Name`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum NameError {
    /// It has no bytes.
    #[error("must not be empty")]
    Empty,
    /// It has this many bytes.
    #[error("is {0} bytes long, and at most {MAX_BYTES} are allowed")]
    TooLong(usize),
    /// It holds this character.
    #[error("must not hold the control character {0:?}")]
    Control(char),
}

impl Name {
    /// Checks `text`.
    pub fn new(text: &str) -> Result<Self, NameError> {
        Self::check(text).map(|()| Self(text.into()))
    }

    /// Checks `text` and keeps nothing.
    pub fn check(text: &str) -> Result<(), NameError> {
        match text.len() {
            0 => Err(NameError::Empty),
            1..=MAX_BYTES => text.chars().find(|c| c.is_control()).map_or(Ok(()), |c| Err(NameError::Control(c))),
            length => Err(NameError::TooLong(length)),
        }
    }

    /// The tracker that a request uses when it names none.
    pub fn default_tracker() -> Self {
        Self("default".into())
    }

    /// Whether this names a template, such as `api:*`.
    pub fn is_template(&self) -> bool {
        self.ends_with('*')
    }

    /// Whether this is a template that `tracker` fits.
    pub fn matches(&self, tracker: &str) -> bool {
        self.strip_suffix('*').is_some_and(|prefix| tracker.starts_with(prefix))
    }
}

/// Offers `lookup` the names that could define `tracker`, best first: itself, then each template from the longest.
pub(crate) fn resolve<T>(tracker: &str, mut lookup: impl FnMut(&str) -> Option<T>) -> Option<T> {
    lookup(tracker).or_else(|| {
        let mut template = tracker.to_owned();
        loop {
            template.push('*');
            if let Some(found) = lookup(&template) {
                return Some(found);
            }
            template.pop();
            template.pop()?;
        }
    })
}

/// Like [`resolve`], for a name that may be a template: itself, then each template that stands for all its trackers.
pub(crate) fn resolve_any<T>(name: &str, mut lookup: impl FnMut(&str) -> Option<T>) -> Option<T> {
    match name.strip_suffix('*') {
        Some(prefix) => resolve(prefix, |other| (other != prefix).then(|| lookup(other)).flatten()),
        None => resolve(name, lookup),
    }
}

/// Renders a user's text for an error message: quoted, escaped, and cut to a readable length.
pub fn quoted(text: &str) -> String {
    match text.char_indices().nth(64) {
        Some((end, _)) => format!("{:?}…", &text[..end]),
        None => format!("{text:?}"),
    }
}

impl Deref for Name {
    type Target = str;

    fn deref(&self) -> &str {
        &self.0
    }
}

impl Borrow<str> for Name {
    fn borrow(&self) -> &str {
        self
    }
}

impl FromStr for Name {
    type Err = NameError;

    fn from_str(text: &str) -> Result<Self, NameError> {
        Self::new(text)
    }
}

impl TryFrom<String> for Name {
    type Error = NameError;

    fn try_from(text: String) -> Result<Self, NameError> {
        Self::new(&text)
    }
}

impl fmt::Display for Name {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&self.0, formatter)
    }
}

impl fmt::Debug for Name {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(&self.0, formatter)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_measured_in_bytes_and_holds_no_control_character() {
        assert!(Name::new(&"é".repeat(128)).is_ok());
        assert_eq!(Name::new(&"é".repeat(129)), Err(NameError::TooLong(258)));
        assert_eq!(Name::new(""), Err(NameError::Empty));
        assert_eq!(Name::new("a\u{85}"), Err(NameError::Control('\u{85}')));
    }

    #[test]
    fn an_exact_name_wins_and_then_the_longest_template() {
        let defined = ["*", "api:*", "api:é*", "api:éve"];
        let best = |tracker| resolve(tracker, |name| defined.iter().copied().find(|&defined| defined == name));
        assert_eq!(best("api:éve"), Some("api:éve"));
        assert_eq!(best("api:éva"), Some("api:é*"));
        assert_eq!(best("api:"), Some("api:*"));
        assert_eq!(best("web"), Some("*"));
    }
}
