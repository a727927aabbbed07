//! amberkv: a durable replacement for Redis.
//!
//! The crate is a program. Its layers are private, and each imports only from those below it.

// The layers, from the top.
#[cfg(any(test, fuzzing))]
pub mod fuzzing;

#[cfg(any(test, fuzzing))]
mod simulation;

mod cli;

mod server;

mod net;

mod executor;

mod services;

mod commands;

mod output;

mod workers;

mod persist;

mod rdb;

mod keyspace;

mod value;

mod pages;

// The leaves.
mod client_id;
mod clock;
mod config;
mod fatal;
mod glob;
mod hash_slot;
mod histogram;
mod logging;
mod resp;
mod system;

pub use cli::main;
