//! Tests that need root.

#[path = "../support/mod.rs"]
pub mod support;

mod disks;
mod faults;
mod full_disks;
mod samples;
mod sockets;
