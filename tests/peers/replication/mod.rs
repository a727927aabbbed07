//! Replication with Redis and Valkey, and the tools that build on it.

mod determinism;
mod pairs;
mod playgrounds;
mod quorum;
mod sentinel;
mod tools;
