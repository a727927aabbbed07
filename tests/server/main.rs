//! Tests of the real binary that need nothing but Rust.

#[path = "../support/mod.rs"]
pub mod support;

mod acl;
mod bitmaps;
mod blocking;
mod configuration;
mod connection;
mod dump;
mod durability;
mod expiry;
mod formats;
mod geo;
mod harness;
mod hashes;
mod hyperloglog;
mod introspection;
mod keys;
mod layers;
mod limits;
mod lists;
mod memory;
mod migrate;
mod offline;
mod operation;
mod protocol;
mod pubsub;
mod reclaim;
mod replay;
mod replication;
mod script_costs;
mod scripts;
mod sets;
mod snapshots;
mod sort;
mod sorted_sets;
mod streams;
mod strings;
mod tls;
mod tools;
mod tracking;
mod transactions;
mod waiting;
