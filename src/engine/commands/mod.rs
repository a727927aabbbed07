//! The command table: one family to a file or folder, and one row and one function to a command.

mod acl;
mod client;
mod config;
mod connection;
mod databases;
mod debug;
mod introspection;
mod memory;
mod migrate;
mod monitoring;
mod persistence;
mod pubsub;
mod replication;
mod scripting;
mod standalone;
mod tracking;
mod transactions;

/// What nearly every family uses.
mod prelude {
    pub use super::Handler::{self, *};
    pub use crate::commands::prelude::*;
    pub use crate::engine::call::Context;
}

use crate::commands::{self, CommandTable, DataHandler, Family, Outcome};

#[derive(Clone, Copy)]
pub enum Handler {
    Data(DataHandler),
    Server(fn(&mut prelude::Context, crate::resp::Args) -> Outcome),
}

/// Every command, under the names that `rename-command` gives.
pub fn command_table(renames: &[(String, String)]) -> Result<CommandTable, String> {
    let on_data = commands::FAMILIES.iter().flat_map(|family| family.rows());
    CommandTable::new(on_data.chain(FAMILIES.iter().flat_map(|family| family.rows())), renames)
}

/// By command id.
pub fn handlers() -> Vec<Option<Handler>> {
    let on_data = commands::FAMILIES.iter().flat_map(|family| family.commands);
    let others = FAMILIES.iter().flat_map(|family| family.commands);
    on_data.map(|row| row.handler.map(Handler::Data)).chain(others.map(|row| row.handler)).collect()
}

const FAMILIES: &[&Family<Handler>] = &[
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
