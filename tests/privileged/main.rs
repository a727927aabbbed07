//! Tests that need root.

mod disks;
