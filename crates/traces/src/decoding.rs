//! Turns values into text, one at a time, so that a column nobody uses cannot fail a file.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8, WINDOWS_1252};

use super::error::{Problem, Quoted};
use super::notes::Note;

/// What is known of one file's encoding.
#[derive(Clone, Copy)]
pub(super) enum Decoding {
    /// The file is not marked, and has been ASCII so far.
    Undecided,
    Utf8,
    Windows1252,
    /// The stream is already converted to UTF-8 from this encoding.
    Converted(&'static Encoding),
}

impl Decoding {
    pub fn new(encoding: Option<&'static Encoding>) -> Self {
        encoding.map_or(Self::Undecided, |known| if known == UTF_8 { Self::Utf8 } else { Self::Converted(known) })
    }

    /// The first value beyond ASCII decides, since accented Windows-1252 is almost never valid UTF-8. A later value
    /// that disagrees is refused: a damaged name would otherwise become one more player.
    pub fn text<'a>(&mut self, bytes: &'a [u8]) -> Result<Cow<'a, str>, Problem> {
        let refuse = |encoding: &'static Encoding| Err(Problem::Undecodable(Quoted::new(bytes), encoding.name()));
        match (str::from_utf8(bytes), *self) {
            (Ok(text), _) if text.is_ascii() => Ok(text.into()),
            (Ok(text), Self::Undecided | Self::Utf8) => {
                *self = Self::Utf8;
                Ok(text.into())
            }
            (Err(_), Self::Undecided | Self::Windows1252) => {
                *self = Self::Windows1252;
                Ok(WINDOWS_1252.decode_without_bom_handling(bytes).0)
            }
            (Ok(text), Self::Converted(_)) if !text.contains(char::REPLACEMENT_CHARACTER) => Ok(text.into()),
            (_, Self::Converted(encoding)) => refuse(encoding),
            (Ok(_), Self::Windows1252) => refuse(WINDOWS_1252),
            (Err(_), Self::Utf8) => refuse(UTF_8),
        }
    }

    pub fn note(self) -> Option<Note> {
        matches!(self, Self::Windows1252).then_some(Note::GuessedEncoding)
    }

    /// For text that names no player, and so decides nothing.
    pub fn lossy_text(mut self, bytes: &[u8]) -> Cow<'_, str> {
        self.text(bytes).unwrap_or_else(|_| String::from_utf8_lossy(bytes))
    }
}
