//! `CLIENT TRACKING`: tells clients when keys that they have cached change.

use super::Engine;
use super::client::{Client, ClientId};
use super::registry::CommandRef;
use crate::resp::Args;

#[derive(Default)]
pub struct Tracking {}

/// How one client tracks.
#[derive(Clone, Default)]
pub struct Options {
    pub redirect: Option<ClientId>,
    pub is_broadcast: bool,
}

impl Tracking {
    #[inline]
    pub fn is_active(&self) -> bool {
        false
    }

    /// The numbers of tracked keys, of (key, client) pairs, and of prefixes.
    pub fn counts(&self) -> [usize; 3] {
        [0; 3]
    }
}

/// Called after each command of a client that tracks, also inside a transaction. A script's
/// stand-in client has its caller's id and options.
pub fn after_command(_: &mut Engine, _: &mut Client, _: CommandRef, _: Args) {}

pub fn invalidate(_: &mut Engine, _key: &[u8], _author: Option<ClientId>) {}

pub fn invalidate_all(_: &mut Engine) {}

/// Called at the end of a unit, before its messages are delivered.
pub fn end_unit(_: &mut Engine) {}

pub fn tick(_: &mut Engine) {}

pub fn forget(_: &mut Engine, _: &mut Client) {}
