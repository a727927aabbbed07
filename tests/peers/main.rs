//! Tests against Redis, Valkey and their tools, which `scripts/peers` installs.

#[path = "../support/mod.rs"]
pub mod support;

mod administration;
mod cluster;
mod command_table;
mod config_files;
mod coverage;
mod debug;
mod differential;
mod directories;
mod events;
mod lua_names;
mod openssl;
mod replication;
mod routes;
mod snapshots;
mod streams;
