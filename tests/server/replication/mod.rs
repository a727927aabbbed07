//! Replication between amberkv servers.

mod bad_input;
mod following;
mod health;
mod quorum;
mod resuming;
mod roles;
mod takeover;
mod waiting;

const AOF: &str = "--appendonly yes";
const SNAPSHOTS: &str = "--appendonly no --save '3600 1'";
const VOLATILE: &str = "--appendonly no --save ''";
