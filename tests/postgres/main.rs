//! Real processes on a real PostgreSQL: `cargo test --test postgres`.
//!
//! The modules with a path are those of the suite that runs on SQLite.

#[path = "../api.rs"]
mod api;
#[path = "../backups.rs"]
mod backups;
#[path = "../budgets.rs"]
mod budgets;
#[path = "../commands.rs"]
mod commands;
#[path = "../configuration.rs"]
mod configuration;
#[path = "../crashes.rs"]
mod crashes;
#[path = "../fleets.rs"]
mod fleets;
#[path = "../groups.rs"]
mod groups;
#[path = "../history.rs"]
mod history;
#[path = "../holds.rs"]
mod holds;
#[path = "../plans.rs"]
mod plans;
#[path = "../formats/release_d1c6e34.rs"]
mod release_d1c6e34;
#[path = "../tracking.rs"]
mod tracking;

#[path = "../support/mod.rs"]
#[allow(dead_code, unused_imports, reason = "the other suite uses the rest")]
mod support;

mod copies;
mod failover;
mod pair;
mod publications;
mod readiness;
mod replicas;
mod server;
mod tap;
mod urls;

use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::Path;
use std::sync::LazyLock;

/// For the tests that leave their database alone.
static SHARED: LazyLock<server::Postgres> = LazyLock::new(|| server::Postgres::start("fsync = off"));

/// A schema of its own, in the place of each folder.
fn store_for(data_dir: &Path) -> Option<String> {
    let mut hasher = DefaultHasher::new();
    data_dir.hash(&mut hasher);
    Some(format!("{}?schema=s{:x}", SHARED.url(), hasher.finish()))
}
