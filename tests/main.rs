//! Real processes, over localhost.

mod api;
mod backups;
mod budgets;
mod commands;
mod configuration;
mod connections;
mod crashes;
mod deploys;
mod embedded;
mod envoy;
mod fleets;
mod folders;
mod formats;
mod groups;
mod history;
mod holds;
#[cfg(target_os = "linux")]
mod open_files;
mod outages;
mod partitions;
mod plans;
mod recipes;
mod remaining;
mod security;
mod startup;
mod support;
mod tracking;
mod trouble;
mod upgrades;
mod values;

/// These coordinators keep to their folders.
fn store_for(_data_dir: &std::path::Path) -> Option<String> {
    None
}
