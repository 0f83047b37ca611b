//! A list of integers that spends on each only the bytes that its neighbourhood needs.
//!
//! Sorting takes twelve bytes an event. Plain vectors of players and amounts would take twelve more, and put
//! 50 million events past 1 GB.

/// Small enough that a rare large value widens few others.
const PAGE_VALUES: usize = 4096;

#[derive(Default)]
pub(super) struct Packed {
    pages: Vec<Page>,
    unfinished: Vec<u64>,
}

/// Values as differences from the least of them, so that a page of equal values has no bytes at all.
struct Page {
    least: u64,
    bytes: Box<[u8]>,
}

impl Packed {
    pub fn len(&self) -> usize {
        self.pages.len() * PAGE_VALUES + self.unfinished.len()
    }

    pub fn push(&mut self, value: u64) {
        self.unfinished.push(value);
        if self.unfinished.len() == PAGE_VALUES {
            self.pages.push(Page::new(&self.unfinished));
            self.unfinished.clear();
        }
    }

    pub fn get(&self, index: usize) -> u64 {
        assert!(index < self.len());
        match self.pages.get(index / PAGE_VALUES) {
            Some(page) => page.get(index % PAGE_VALUES),
            None => self.unfinished[index % PAGE_VALUES],
        }
    }
}

impl Page {
    fn new(values: &[u64]) -> Self {
        let (least, most) =
            values.iter().fold((u64::MAX, 0), |(least, most), &value| (least.min(value), value.max(most)));
        let width = (u64::BITS - (most - least).leading_zeros()).div_ceil(8) as usize;
        let mut bytes = Vec::with_capacity(width * values.len());
        for value in values {
            bytes.extend_from_slice(&(value - least).to_be_bytes()[8 - width..]);
        }
        Self { least, bytes: bytes.into() }
    }

    fn get(&self, index: usize) -> u64 {
        let width = self.bytes.len() / PAGE_VALUES;
        self.least + self.bytes[index * width..][..width].iter().fold(0, |value, &byte| value << 8 | u64::from(byte))
    }
}
