//! Envoy's rate limit service, and the rule files of envoyproxy/ratelimit, in terms of trackers.
//!
//! The coordinator reads the files into a [`RuleSet`]. It declares that set's definitions, and hands its text to the
//! players. A player reads the text back into [`Rules`], which make a [`Plan`] of each call.
//!
//! This crate is internal to Tallyline and makes no promise of stability.

mod files;
mod names;
mod plan;
mod rules;
mod unit;
mod yaml;

pub use files::{RuleSet, RulesError};
pub use plan::{Charge, Notice, Plan, PlanError};
pub use rules::Rules;

/// The code generated from `proto/envoy`.
#[allow(missing_docs)]
pub mod proto {
    tonic::include_proto!("envoy.service.ratelimit.v3");

    /// The proto itself, for reflection.
    pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));
}
