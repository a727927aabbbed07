//! The commands that concern clients and the server, not keys: one family to a file or folder, and
//! one row and one function to a command.

mod acl;
mod client;
mod cluster;
mod command_log;
mod config;
mod connection;
mod databases;
mod debug;
mod handler;
mod hotkeys;
mod introspection;
mod memory;
mod migrate;
mod modules;
mod monitoring;
mod persistence;
mod pubsub;
mod replication;
mod scripting;
mod tracking;
mod transactions;

pub use self::config::prepare_settings;
pub use self::connection::NO_CLUSTER;
pub use self::handler::*;
pub use self::migrate::read_migrate;
pub use self::transactions::{EXEC_WITHOUT_MULTI, may_exec};
use crate::commands::{self, CommandTable, Family};

/// What nearly every family uses.
mod prelude {
    pub use super::handler::Handler::*;
    pub use super::handler::*;
    pub use crate::commands::CommandTable;
    pub use crate::commands::prelude::*;
    pub use crate::services::clients::{Client, Closing, Role, Wait};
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
    &command_log::FAMILY,
    &hotkeys::FAMILY,
    &memory::FAMILY,
    &debug::FAMILY,
    &cluster::FAMILY,
    &modules::FAMILY,
];
