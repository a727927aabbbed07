//! Replication between amberkv servers.

mod bad_input;
mod following;
mod health;
mod resuming;
mod roles;
mod waiting;

const AOF: &str = "--appendonly yes";
const SNAPSHOTS: &str = "--appendonly no --save '3600 1'";
const VOLATILE: &str = "--appendonly no --save ''";
