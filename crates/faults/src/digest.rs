//! One number for all that the machines send, store and answer in a run, to show that a change alters none of it.

use std::fmt::{self, Debug, Write};

use tallyline_protocol::coordinator::stored::Writes;

/// FNV-1a over the `Debug` text of values. The names of types and fields are left out, so a rename changes nothing.
#[derive(Debug)]
pub(super) struct Digest {
    hash: u64,
    /// The hash before the word that is being read.
    before_word: u64,
}

impl Digest {
    pub fn new() -> Self {
        let basis = 0xcbf2_9ce4_8422_2325;
        Self { hash: basis, before_word: basis }
    }

    pub fn add(&mut self, value: impl Debug) {
        write!(self, "{value:?};").expect("hashing does not fail");
    }

    pub fn add_writes(&mut self, writes: &Writes) {
        self.add((writes.cluster, &writes.players, &writes.forgotten));
        self.add((&writes.definitions, &writes.trackers, &writes.alarms));
        self.add((&writes.tombstones, &writes.receipts));
        self.add(&writes.usage);
    }

    pub fn finish(&self) -> u64 {
        self.hash
    }
}

impl Write for Digest {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        for byte in text.bytes().filter(|&byte| byte != b' ') {
            if matches!(byte, b':' | b'{' | b'(') {
                self.hash = self.before_word;
            }
            self.hash = (self.hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
            if !byte.is_ascii_alphanumeric() && byte != b'_' {
                self.before_word = self.hash;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn of(text: &str) -> u64 {
        let mut digest = Digest::new();
        digest.add(format_args!("{text}"));
        digest.finish()
    }

    #[test]
    fn values_count_and_names_do_not() {
        let original = of("Order { kind: Read, epoch: Epoch(7) }");
        assert_eq!(original, of("Request { sort: Read, count: Count(7) }"));
        assert_ne!(original, of("Order { kind: Read, epoch: Epoch(8) }"));
        assert_ne!(original, of("Order { kind: Grant, epoch: Epoch(7) }"));
    }
}
