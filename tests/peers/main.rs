//! Tests against Redis, Valkey and their tools, which `scripts/peers` installs.

#[path = "../support/mod.rs"]
pub mod support;

mod command_table;
mod differential;
mod replication;
mod routes;
mod snapshots;
mod streams;
