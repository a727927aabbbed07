//! Tests against Redis, Valkey and their tools, which `scripts/peers` installs.

#[path = "../support/mod.rs"]
pub mod support;

mod command_table;
mod differential;
mod events;
mod lua_names;
mod replication;
mod routes;
mod snapshots;
