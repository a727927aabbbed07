//! Replication with Redis and Valkey, and the tools that build on it.

mod pairs;
mod playgrounds;
mod sentinel;
mod tools;
