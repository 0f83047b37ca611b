//! What holds for any strategy, any threshold and any order of events, when they come one at a time.

mod any_case;
mod case;
mod edges;
mod runner;
