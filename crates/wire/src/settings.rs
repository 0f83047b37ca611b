//! A tracker's settings, to and from the messages of the coordinator's API.

use tallyline_protocol::definition::{Change, Definition, Mark};
use tallyline_protocol::number::Count;
use tallyline_protocol::{MAX_COUNT, with_word_settings};
use tonic::Status;

use crate::api::within;
use crate::proto::set_tracker_request::CreditBound;
use crate::proto::{Marks, SetTrackerRequest, Tracker};

fn parsed<T: std::str::FromStr<Err: std::fmt::Display>>(field: &str, text: &str) -> Result<T, Status> {
    text.parse().map_err(|error| Status::invalid_argument(format!("{field}: {error}")))
}

/// A field of `Tracker` that shows a word. Most are optional, and `none` leaves those unset.
trait Shown {
    fn show(word: Option<String>) -> Self;
    fn word(&self) -> Option<&str>;
}

impl Shown for String {
    fn show(word: Option<String>) -> Self {
        word.unwrap_or_default()
    }

    fn word(&self) -> Option<&str> {
        Some(self)
    }
}

impl Shown for Option<String> {
    fn show(word: Option<String>) -> Self {
        word.filter(|word| word != "none")
    }

    fn word(&self) -> Option<&str> {
        self.as_deref()
    }
}

macro_rules! conversions {
    ($(#[doc = $help:literal] $name:ident: $word:ty => $kept:ty, $placeholder:literal;)+) => {
        impl TryFrom<&SetTrackerRequest> for Change {
            type Error = Status;

            fn try_from(request: &SetTrackerRequest) -> Result<Self, Status> {
                let count = |field, value| within(field, value, 0, MAX_COUNT).map(Count);
                let marks = |marks: &Marks| marks.marks.iter().map(|text| parsed("marks", text)).collect();
                Ok(Self {
                    threshold: request.threshold.map(|value| count("threshold", value)).transpose()?,
                    $($name: request.$name.as_deref().map(|text| parsed(stringify!($name), text)).transpose()?,)+
                    marks: request.marks.as_ref().map(marks).transpose()?,
                    max_credit: match request.credit_bound {
                        Some(CreditBound::MaxCredit(value)) => Some(Some(count("max_credit", value)?)),
                        Some(CreditBound::NoMaxCredit(true)) => Some(None),
                        _ => None,
                    },
                    keep_usage: request.keep_usage.then_some(true),
                })
            }
        }

        impl SetTrackerRequest {
            /// The request that makes `change` to the tracker `name`.
            pub fn new(name: &str, change: Change) -> Self {
                let bound = |Count(most)| CreditBound::MaxCredit(most);
                Self {
                    name: name.to_owned(),
                    threshold: change.threshold.map(|count| count.0),
                    $($name: change.$name.map(|word| word.to_string()),)+
                    marks: change.marks.map(|marks| Marks { marks: marks.iter().map(Mark::to_string).collect() }),
                    credit_bound: change.max_credit.map(|most| most.map_or(CreditBound::NoMaxCredit(true), bound)),
                    keep_usage: change.keep_usage == Some(true),
                }
            }
        }

        impl Tracker {
            pub(crate) fn with_settings(self, definition: &Definition) -> Self {
                let given = Change { history: Some(definition.retention()), ..definition.clone().into() };
                Self {
                    threshold: definition.threshold,
                    $($name: Shown::show(given.$name.map(|word| word.to_string())),)+
                    marks: definition.marks.iter().map(Mark::to_string).collect(),
                    max_credit: definition.max_credit,
                    ..self
                }
            }

            /// Each setting whose value is one word, by name.
            pub fn words(&self) -> Vec<(&'static str, Option<&str>)> {
                vec![$((stringify!($name), self.$name.word())),+]
            }
        }
    };
}

with_word_settings!(conversions);
