//! Tests against Redis, Valkey and their tools, which `scripts/peers` installs.

mod clients;
mod replication;
mod routes;
mod snapshots;
