//! The coordinator daemon: the state machine on a thread of its own, with a store, links, an API and webhooks around it.
//!
//! This crate is internal to the `tallyline` binary and makes no promise of stability.

mod api;
mod config;
mod daemon;
mod engine;
mod grpc;
mod http;
pub mod ledger;
mod links;
mod metrics;
mod options;
mod page;
mod store;
mod usage;
mod webhooks;

pub use config::{Config, ConfigError};
pub use daemon::{Daemon, DaemonError, Reloader};
pub use options::{Options, TuningOptions};
