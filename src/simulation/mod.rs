//! The real server and the real persistence code, on a disk that can fail and lose power, with
//! time and threads under a seed's control.

mod contents;
mod disk;
mod machine;
mod parts;
mod sample;

pub use contents::{Contents, Facts};
pub use disk::FakeDisk;
pub use machine::{Machine, commands_on_data, config};
pub use parts::Parts;
pub use sample::{Files, small_directory};

#[cfg(test)]
mod cluster;
#[cfg(test)]
mod damage;
#[cfg(test)]
mod failover;
#[cfg(test)]
mod group;
#[cfg(test)]
mod large_writes;
#[cfg(test)]
mod meddling;
#[cfg(test)]
mod power_loss;
#[cfg(test)]
mod protected_mode;
#[cfg(test)]
mod replay;
#[cfg(test)]
mod replica;
#[cfg(test)]
mod resuming;
#[cfg(test)]
mod small_file;
#[cfg(test)]
mod wake_ups;
#[cfg(test)]
mod workload;

/// A number from the environment, by which a run is made longer or a failure is replayed.
#[cfg(test)]
fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().expect(name))
}
