//! The constants of the paper's algorithms, and the distribution that two of them are told.

use std::collections::BTreeMap;
use std::str::FromStr;

use super::StrategyName;
use crate::definition::DefinitionError;
use crate::{Name, quoted};

/// Why a setting is refused.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum TuningError {
    /// δ is out of range.
    #[error("--delta must be above 0 and at most 0.5")]
    Delta,
    /// β is out of range.
    #[error("--beta must be a number from 0 up")]
    Beta,
    /// The backup rule's ratio is out of range.
    #[error("--backup-ratio must be from 0 to 1")]
    BackupRatio,
    /// An item of the shares has no name.
    #[error("the share {0} names no player: write NAME=SHARE, such as a=0.6,b=0.4")]
    Unnamed(String),
    /// A share is no usable number.
    #[error("the share {0} must be a number from 0 up")]
    Negative(String),
    /// A player has two shares.
    #[error("the player {0:?} has two shares: give it one")]
    Twice(Name),
    /// No share is positive.
    #[error("the shares are all 0: give at least one player a positive share")]
    AllZero,
}

/// How events are spread over players. Only the proportions matter, and a player that is not named has a share of 0.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Shares(BTreeMap<Name, f64>);

impl Shares {
    /// Each player that is named, and its share.
    pub fn iter(&self) -> impl Iterator<Item = (&Name, f64)> {
        self.0.iter().map(|(name, &share)| (name, share))
    }

    pub(super) fn of(&self, player: &Name) -> f64 {
        self.0.get(player).copied().unwrap_or(0.0)
    }
}

impl FromIterator<(Name, f64)> for Shares {
    fn from_iter<I: IntoIterator<Item = (Name, f64)>>(shares: I) -> Self {
        Self(shares.into_iter().collect())
    }
}

impl FromStr for Shares {
    type Err = TuningError;

    /// Reads `a=0.6,b=0.4`. A comma ends an item only after its share, so names may hold commas.
    fn from_str(text: &str) -> Result<Self, TuningError> {
        let mut shares = BTreeMap::new();
        let mut rest = text;
        loop {
            let end = rest.find('=').and_then(|equals| Some(equals + rest[equals..].find(',')?)).unwrap_or(rest.len());
            let item = &rest[..end];
            let named = item.rsplit_once('=').and_then(|(name, share)| Some((Name::new(name.trim()).ok()?, share)));
            let (name, share) = named.ok_or_else(|| TuningError::Unnamed(quoted(item)))?;
            let share = share.trim().parse().ok().filter(|share: &f64| (0.0..1e100).contains(share));
            if shares.insert(name.clone(), share.ok_or_else(|| TuningError::Negative(quoted(item)))?).is_some() {
                return Err(TuningError::Twice(name));
            }
            let Some(next) = rest.get(end + 1..) else { break };
            rest = next;
        }
        if shares.values().all(|&share| share == 0.0) { Err(TuningError::AllZero) } else { Ok(Self(shares)) }
    }
}

/// The settings of the paper's data-dependent algorithms.
#[derive(Clone, Debug, PartialEq)]
pub struct Tuning {
    /// δ, the probability that a round ends early on a true distribution.
    pub delta: f64,
    /// β, which sets where CMY takes over. `None` is the paper's value for each algorithm.
    pub beta: Option<f64>,
    /// A round that tracks less than this part of its remainder switches to CMY.
    pub backup_ratio: f64,
    /// The distribution, for the `-known` strategies.
    pub shares: Shares,
}

impl Default for Tuning {
    fn default() -> Self {
        Self { delta: 0.01, beta: None, backup_ratio: 0.75, shares: Shares::default() }
    }
}

impl Tuning {
    /// Whether the constants are in range.
    pub fn check(&self) -> Result<(), TuningError> {
        if !(self.delta > 0.0 && self.delta <= 0.5) {
            Err(TuningError::Delta)
        } else if self.beta.is_some_and(|beta| !(0.0..f64::INFINITY).contains(&beta)) {
            Err(TuningError::Beta)
        } else if !(0.0..=1.0).contains(&self.backup_ratio) {
            Err(TuningError::BackupRatio)
        } else {
            Ok(())
        }
    }

    /// Whether `strategy` has what it needs.
    pub fn check_strategy(&self, strategy: StrategyName) -> Result<(), DefinitionError> {
        if strategy.needs_shares() && self.shares.0.is_empty() {
            Err(DefinitionError::NoShares(strategy))
        } else {
            Ok(())
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shares_name_their_players() {
        let shares: Shares = "a=0.6, Paris, TX=0.4,c=0".parse().unwrap();
        assert_eq!(["a", "Paris, TX", "c", "d"].map(|name| shares.of(&name.parse().unwrap())), [0.6, 0.4, 0.0, 0.0]);
        for text in ["", "0.6,0.4", "=1", "a=1,", "a=-0.1,b=1", "a=NaN", "a=inf", "a=1,a=2", "a=0"] {
            assert!(text.parse::<Shares>().is_err(), "{text}");
        }
    }
}
