//! The real engine and the real persistence code, on a disk that can fail and lose power, with
//! time and threads under a seed's control.

mod contents;
mod disk;
mod machine;

pub use contents::Contents;
pub use disk::FakeDisk;
pub use machine::{Machine, config};

#[cfg(test)]
mod damage;
#[cfg(test)]
mod power_loss;
#[cfg(test)]
mod workload;
