//! Real processes, over localhost.

mod api;
mod budgets;
mod commands;
mod configuration;
mod connections;
mod crashes;
mod embedded;
mod folders;
mod partitions;
mod security;
mod startup;
mod support;
mod tracking;
mod trouble;
mod upgrades;
