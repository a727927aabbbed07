//! What the targets in `fuzz/` run. It exists only when fuzzing and under test, and each function
//! panics on a finding.

mod cluster;
mod commands;
mod files;
mod handshake;
#[cfg(test)]
mod seeds;
mod text;

pub use cluster::{bus, nodes_conf};
pub use commands::{dump_round_trip, restore_payload};
pub use files::{log_recovery, rdb_file};
pub use handshake::handshake;
pub use text::{glob, resp};
