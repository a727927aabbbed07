//! `MIGRATE`: keys on their way to another server.

use super::Engine;
use super::client::Client;
use super::registry::CommandRef;
use crate::resp::Args;

#[derive(Default)]
pub struct Migrations {}

impl Migrations {
    pub fn open_links(&self) -> usize {
        0
    }
}

/// Whether a command that may write has to wait, because it could touch a key that is in flight.
#[inline]
pub fn holds(_: &Engine, _: &Client, _: CommandRef, _: Args) -> bool {
    false
}

/// Ten times a second.
pub fn tick(_: &mut Engine) {}
