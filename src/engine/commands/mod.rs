//! The command table: one family to a file or folder, and one row and one function to a command.

mod acl;
mod bitmaps;
mod client;
mod config;
mod connection;
mod cursor;
mod databases;
mod debug;
mod dump;
mod expiry;
mod flags;
mod geo;
mod hashes;
mod hyperloglog;
mod introspection;
mod keys;
mod lists;
mod memory;
mod migrate;
mod monitoring;
mod multi_pop;
mod persistence;
mod pubsub;
mod replication;
mod scale;
mod scan;
mod scripting;
mod sets;
mod sort;
mod sorted_sets;
mod standalone;
mod streams;
mod strings;
mod subcommand;
mod tracking;
mod transactions;
mod unordered;

/// What nearly every family uses.
mod prelude {
    pub use super::flags::*;
    pub use crate::engine::call::{Call, Context, Outcome};
    pub use crate::engine::command::{Category, Command, Family, Flag};
    pub use crate::engine::key_spec::access::*;
    pub use crate::engine::key_spec::{Extent, KeySpec};
    pub use crate::resp::error::{self, Error};
    pub use crate::resp::{Args, Reply};
}

pub const FAMILIES: &[&prelude::Family] = &[
    &strings::FAMILY,
    &bitmaps::FAMILY,
    &hyperloglog::FAMILY,
    &lists::FAMILY,
    &hashes::FAMILY,
    &sets::FAMILY,
    &sorted_sets::FAMILY,
    &geo::FAMILY,
    &streams::FAMILY,
    &keys::FAMILY,
    &expiry::FAMILY,
    &scan::FAMILY,
    &sort::FAMILY,
    &dump::FAMILY,
    &migrate::FAMILY,
    &transactions::FAMILY,
    &pubsub::FAMILY,
    &scripting::FAMILY,
    &connection::FAMILY,
    &client::FAMILY,
    &tracking::FAMILY,
    &databases::FAMILY,
    &persistence::FAMILY,
    &replication::FAMILY,
    &config::FAMILY,
    &acl::FAMILY,
    &introspection::FAMILY,
    &monitoring::FAMILY,
    &memory::FAMILY,
    &debug::FAMILY,
    &standalone::FAMILY,
];
