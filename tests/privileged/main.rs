//! Tests that need root.

#[path = "../support/mod.rs"]
pub mod support;

mod disks;
mod samples;
