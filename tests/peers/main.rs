//! Tests against Redis, Valkey and their tools, which `scripts/peers` installs.

#[path = "../support/mod.rs"]
pub mod support;

mod command_table;
mod config_files;
mod differential;
mod openssl;
mod replication;
mod routes;
mod snapshots;
