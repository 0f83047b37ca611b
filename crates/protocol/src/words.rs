//! The settings of a tracker that are a choice of words, or a name.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::definition::DefinitionError;
use crate::window::serde_as_text;
use crate::{Name, quoted};

/// Declares a setting with two values, of which the first is the default.
macro_rules! choice {
    ($(#[$doc:meta])* $name:ident { $(#[$usual_doc:meta])* $usual:ident = $usual_word:literal,
     $(#[$other_doc:meta])* $other:ident = $other_word:literal, }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
        #[serde(try_from = "String", into = "String")]
        pub enum $name {
            $(#[$usual_doc])* #[default] $usual,
            $(#[$other_doc])* $other,
        }

        impl FromStr for $name {
            type Err = String;

            fn from_str(text: &str) -> Result<Self, String> {
                match text {
                    $usual_word => Ok(Self::$usual),
                    $other_word => Ok(Self::$other),
                    _ => Err(format!("{} is neither {} nor {}", quoted(text), $usual_word, $other_word)),
                }
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                formatter.write_str(if *self == Self::$usual { $usual_word } else { $other_word })
            }
        }

        serde_as_text!($name);
    };
}

choice! {
    /// What becomes of an acquire whose credit cannot be reached.
    Fallback {
        /// It is unavailable.
        Refuse = "refuse",
        /// It is admitted, and counted like a record.
        Admit = "admit",
    }
}

choice! {
    /// Whether the threshold binds.
    Mode {
        /// What does not fit is refused.
        Enforce = "enforce",
        /// Every acquire is admitted at once, and counted like a record.
        Shadow = "shadow",
    }
}

/// The template that a tracker takes its settings from, if there is one.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Follows(pub Option<Name>);

impl FromStr for Follows {
    type Err = DefinitionError;

    fn from_str(text: &str) -> Result<Self, DefinitionError> {
        match Name::new(text) {
            Ok(name) if name.is_template() => Ok(Self(Some(name))),
            _ if text.eq_ignore_ascii_case("none") => Ok(Self(None)),
            _ => Err(DefinitionError::NotATemplate(quoted(text))),
        }
    }
}

impl fmt::Display for Follows {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(self.0.as_deref().unwrap_or("none"))
    }
}

serde_as_text!(Follows);
