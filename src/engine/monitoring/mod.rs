//! What an operator can see: `INFO`, the slow log, latency spikes and `MONITOR`.

use super::Engine;
use super::client::Client;
use super::registry::CommandRef;
use crate::clock::Timestamp;
use crate::resp::Args;

pub struct Monitoring {}

impl Monitoring {
    pub fn new(_started: Timestamp, _: &mut fastrand::Rng) -> Self {
        Self {}
    }
}

/// Called once before each command runs, also inside a transaction or a script.
#[inline]
pub fn before_command(_: &mut Engine, _: &Client, _: CommandRef, _: Args) {}

/// Called after each run of a command, except the log's.
#[inline]
pub fn after_command(_: &mut Engine, _: &Client, _: CommandRef, _: Args, _micros: u64) {}

/// Ten times a second.
pub fn tick(_: &mut Engine) {}

pub fn forget(_: &mut Engine, _: &mut Client) {}
