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
mod groups;
mod history;
mod holds;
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
