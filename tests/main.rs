//! Real processes, over localhost.

mod api;
mod budgets;
mod commands;
mod configuration;
mod connections;
mod crashes;
mod embedded;
mod fleets;
mod folders;
mod history;
mod outages;
mod partitions;
mod remaining;
mod security;
mod startup;
mod support;
mod tracking;
mod trouble;
mod upgrades;
