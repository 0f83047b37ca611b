//! The coordinator daemon: the state machine on a thread of its own, with a store, links, an API and webhooks around it.
//!
//! This crate is internal to the `tallyline` binary and makes no promise of stability.

mod api;
mod backup;
mod config;
mod daemon;
mod engine;
mod grpc;
mod http;
mod leadership;
pub mod ledger;
mod links;
mod metrics;
mod options;
pub mod otlp;
mod outbound;
mod page;
mod reloader;
mod role;
mod store;
mod usage;
mod webhooks;

pub use config::{Config, ConfigError};
pub use daemon::{Daemon, DaemonError};
pub use options::{Hidden, Options, TuningOptions};
pub use reloader::Reloader;
pub use store::StoreError;
pub use store::copy::{Import, Location, copy};
pub use store::postgres::{DatabaseUrl, UrlError};
