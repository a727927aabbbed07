//! Channels, patterns and shard channels, and keyspace notifications.

use super::Engine;
use super::client::Client;
use crate::keyspace::{DbIndex, Event};

#[derive(Default)]
pub struct PubSub {}

/// What one client subscribes to.
#[derive(Default)]
pub struct Subscriptions {}

impl Subscriptions {
    #[inline]
    pub fn is_empty(&self) -> bool {
        true
    }

    /// The numbers of channels, patterns and shard channels.
    pub fn counts(&self) -> [usize; 3] {
        [0; 3]
    }

    /// Each name, and whether it is a pattern.
    pub fn names(&self) -> impl Iterator<Item = (&[u8], bool)> {
        std::iter::empty()
    }
}

impl PubSub {
    /// The numbers of channels, patterns and shard channels that have subscribers.
    pub fn counts(&self) -> [usize; 3] {
        [0; 3]
    }
}

/// Publishes a keyspace event, if `notify-keyspace-events` asks for its class.
pub fn notify(_: &mut Engine, _: DbIndex, _key: &[u8], _: Event) {}

/// Ends all of a client's subscriptions, without replies.
pub fn forget(_: &mut Engine, _: &mut Client) {}
