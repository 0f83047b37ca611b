//! The four generators of the paper's section 6.
//!
//! A seed gives the same events on every machine. That is why nothing here calls `exp` or `erf`, whose last bits
//! depend on the platform's library: IEEE 754 fixes only the four operations and the square root.

use std::f64::consts::E;
use std::{fmt, iter};

use rand::{RngCore, SeedableRng};
use rand_pcg::Pcg64Mcg;
use serde::Serialize;
use tallyline_protocol::Name;

use crate::Event;

/// How events are spread over k players, who are numbered from 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Distribution {
    /// Every player has the same share
    Uniform,
    /// A bell over the players, with mean k/2 and standard deviation k/6
    Gaussian,
    /// Player i has a share in proportion to 1/√(i + 1)
    Zipfian,
    /// Player i has a share in proportion to exp(−i)
    Exponential,
}

impl Distribution {
    /// Every distribution, in the paper's order.
    pub const ALL: [Self; 4] = [Self::Uniform, Self::Gaussian, Self::Zipfian, Self::Exponential];

    /// Its name in flags and files.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Uniform => "uniform",
            Self::Gaussian => "gaussian",
            Self::Zipfian => "zipfian",
            Self::Exponential => "exponential",
        }
    }

    /// The probability that an event arrives at each of `k` players.
    pub fn shares(self, k: usize) -> Vec<f64> {
        let weights: Vec<f64> = match self {
            Self::Uniform => vec![1.0; k],
            Self::Gaussian => {
                // Flooring gives player i the values in [i, i + 1), and discarding the rest is the division below.
                let area_below = |edge: usize| bell_area(6.0 * edge as f64 / k as f64 - 3.0);
                (0..k).map(|i| area_below(i + 1) - area_below(i)).collect()
            }
            Self::Zipfian => (0..k).map(|i| 1.0 / ((i + 1) as f64).sqrt()).collect(),
            Self::Exponential => iter::successors(Some(1.0), |weight| Some(weight / E)).take(k).collect(),
        };
        let sum: f64 = weights.iter().sum();
        weights.into_iter().map(|weight| weight / sum).collect()
    }

    /// Endless independent events of amount 1, at `k` players.
    ///
    /// # Panics
    /// If `k` is 0 or does not fit in a `u32`.
    pub fn events(self, k: usize, seed: u64) -> impl Iterator<Item = Event> + Clone + use<> {
        assert!(u32::try_from(k).is_ok_and(|k| k > 0), "events need from 1 to 2^32 - 1 players");
        let table = AliasTable::new(&self.shares(k));
        let mut random = Pcg64Mcg::seed_from_u64(seed);
        iter::repeat_with(move || Event { player: table.pick(random.next_u64()), amount: 1 })
    }
}

impl fmt::Display for Distribution {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(self.as_str())
    }
}

/// Names for `k` players: p1, p2 and so on.
pub fn players(k: usize) -> Vec<Name> {
    (1..=k).map(|number| Name::new(&format!("p{number}")).expect("it is short and plain")).collect()
}

/// The integral of exp(−x²/2) from 0 to `z`, by its Taylor series. Forty terms exhaust an `f64` where |z| ≤ 3.
fn bell_area(z: f64) -> f64 {
    let (mut area, mut power) = (0.0, z);
    for n in 0..40 {
        area += power / f64::from(2 * n + 1);
        power *= -z * z / f64::from(2 * n + 2);
    }
    area
}

/// Walker's alias method: k columns of equal probability, each split between its own player and one other.
#[derive(Clone)]
struct AliasTable(Vec<Column>);

#[derive(Clone, Copy)]
struct Column {
    /// The part of the column, out of 2^64, that belongs to its own player.
    own: u64,
    alias: u32,
}

impl AliasTable {
    fn new(shares: &[f64]) -> Self {
        let mut heights: Vec<f64> = shares.iter().map(|share| share * shares.len() as f64).collect();
        let mut columns: Vec<_> = (0..shares.len() as u32).map(|alias| Column { own: u64::MAX, alias }).collect();
        let (mut short, mut tall): (Vec<_>, Vec<_>) = (0..shares.len()).partition(|&player| heights[player] < 1.0);
        while let (Some(player), Some(donor)) = (short.pop(), tall.pop()) {
            columns[player] = Column { own: (heights[player] * u64::MAX as f64) as u64, alias: donor as u32 };
            heights[donor] -= 1.0 - heights[player];
            if heights[donor] < 1.0 { short.push(donor) } else { tall.push(donor) }
        }
        Self(columns)
    }

    /// One draw serves twice: the whole part of `random`·k/2^64 is the column, and the fraction is the place in it.
    #[inline]
    fn pick(&self, random: u64) -> u32 {
        let scaled = u128::from(random) * self.0.len() as u128;
        let index = (scaled >> 64) as u32;
        let column = self.0[index as usize];
        std::hint::select_unpredictable((scaled as u64) < column.own, index, column.alias)
    }
}
