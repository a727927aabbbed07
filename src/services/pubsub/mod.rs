//! Channels, patterns and shard channels, and keyspace notifications.
//!
//! Messages go through the outbox, so none is seen before the writes that it could reveal are
//! durable, and each subscriber gets them in the order in which they were published.

mod subkeys;

use std::cell::OnceCell;
use std::collections::BTreeSet;

use foldhash::{HashMap, HashSet};

pub use self::subkeys::subkey_events;
use crate::client_id::ClientId;
use crate::config::EventClasses;
use crate::glob::Glob;
use crate::keyspace::{DbIndex, Event};
use crate::output::Outbox;
use crate::resp::chain::MIN_SHARED;
use crate::resp::number::Digits;
use crate::resp::{Bulk, SharedBytes};

/// The room kept between notifications for putting a channel's name together.
const KEPT_NAME_CAPACITY: usize = 1024;

/// What a name stands for. Each kind has names of its own.
#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Channel,
    Pattern,
    Shard,
}

/// A name that has at least one subscriber.
struct Topic {
    subscribers: HashSet<ClientId>,
    /// Compiled once, for a pattern.
    glob: Option<Glob>,
}

#[derive(Default)]
pub struct PubSub {
    topics: [HashMap<Box<[u8]>, Topic>; 3],
    by_client: HashMap<ClientId, Subscriptions>,
    event_channel: Vec<u8>,
}

/// What one client subscribes to.
#[derive(Default)]
pub struct Subscriptions([BTreeSet<Box<[u8]>>; 3]);

static NONE: Subscriptions = Subscriptions([const { BTreeSet::new() }; 3]);

impl Subscriptions {
    /// The numbers of channels, patterns and shard channels.
    pub fn counts(&self) -> [usize; 3] {
        self.0.each_ref().map(BTreeSet::len)
    }

    pub fn of(&self, kind: Kind) -> impl Iterator<Item = &[u8]> {
        self.0[kind as usize].iter().map(|name| &**name)
    }

    /// Each name, and whether it is a pattern.
    pub fn names(&self) -> impl Iterator<Item = (&[u8], bool)> {
        let channels = self.of(Kind::Channel).chain(self.of(Kind::Shard));
        channels.map(|name| (name, false)).chain(self.of(Kind::Pattern).map(|name| (name, true)))
    }
}

impl PubSub {
    /// The numbers of channels, patterns and shard channels that have subscribers.
    pub fn counts(&self) -> [usize; 3] {
        self.topics.each_ref().map(HashMap::len)
    }

    /// The names that have subscribers.
    pub fn names(&self, kind: Kind) -> impl Iterator<Item = &[u8]> {
        self.topics[kind as usize].keys().map(|name| &**name)
    }

    pub fn subscriber_count(&self, kind: Kind, name: &[u8]) -> usize {
        self.topics[kind as usize].get(name).map_or(0, |topic| topic.subscribers.len())
    }

    pub fn has_subscriber(&self, id: ClientId) -> bool {
        self.by_client.contains_key(&id)
    }

    pub fn subscriptions(&self, id: ClientId) -> &Subscriptions {
        self.by_client.get(&id).unwrap_or(&NONE)
    }

    pub fn subscribe(&mut self, id: ClientId, kind: Kind, name: &[u8]) {
        self.by_client.entry(id).or_default().0[kind as usize].insert(name.into());
        let topic = self.topics[kind as usize].entry(name.into()).or_insert_with(|| Topic {
            subscribers: HashSet::default(),
            glob: (kind == Kind::Pattern).then(|| Glob::new(name)),
        });
        topic.subscribers.insert(id);
    }

    pub fn unsubscribe(&mut self, id: ClientId, kind: Kind, name: &[u8]) {
        let Some(subscriptions) = self.by_client.get_mut(&id) else { return };
        subscriptions.0[kind as usize].remove(name);
        if subscriptions.counts() == [0; 3] {
            self.by_client.remove(&id);
        }
        self.leave(id, kind, name);
    }

    /// Ends all of a client's subscriptions.
    pub fn forget(&mut self, id: ClientId) {
        let Some(subscriptions) = self.by_client.remove(&id) else { return };
        for kind in [Kind::Channel, Kind::Pattern, Kind::Shard] {
            subscriptions.of(kind).for_each(|name| self.leave(id, kind, name));
        }
    }

    /// Unsubscribes all from a shard channel, tells them so, and returns who they were.
    pub fn close_shard_channel(&mut self, outbox: &mut Outbox, name: &[u8]) -> Vec<ClientId> {
        let topic = self.topics[Kind::Shard as usize].get(name);
        let subscribers = Vec::from_iter(topic.into_iter().flat_map(|it| &it.subscribers).copied());
        for &id in &subscribers {
            self.unsubscribe(id, Kind::Shard, name);
            let [_, _, left] = self.subscriptions(id).counts();
            outbox.post([id], |reply| {
                reply.push(3);
                reply.bulk("sunsubscribe");
                reply.bulk(name);
                reply.integer(left);
            });
        }
        subscribers
    }

    fn leave(&mut self, id: ClientId, kind: Kind, name: &[u8]) {
        let topics = &mut self.topics[kind as usize];
        let Some(topic) = topics.get_mut(name) else { return };
        topic.subscribers.remove(&id);
        if topic.subscribers.is_empty() {
            topics.remove(name);
            // Every message walks the whole table of patterns, empty places included.
            topics.shrink_to(topics.len() * 4);
        }
    }

    /// Sends a message to a channel and the patterns that match it. Returns how many copies go out.
    pub fn publish(&self, outbox: &mut Outbox, channel: &[u8], message: &[u8]) -> usize {
        let (channel, message) = (&Part::new(channel), &Part::new(message));
        let topic = self.topics[Kind::Channel as usize].get(channel.bytes);
        let mut copies = topic.map_or(0, |it| it.post(outbox, &[b"message"], [channel, message]));
        for (pattern, topic) in &self.topics[Kind::Pattern as usize] {
            if topic.glob.as_ref().is_some_and(|glob| glob.matches(channel.bytes)) {
                copies += topic.post(outbox, &[b"pmessage", pattern], [channel, message]);
            }
        }
        copies
    }

    pub fn publish_to_shard(&self, outbox: &mut Outbox, channel: &[u8], message: &[u8]) -> usize {
        let topic = self.topics[Kind::Shard as usize].get(channel);
        let parts = [&Part::new(channel), &Part::new(message)];
        topic.map_or(0, |topic| topic.post(outbox, &[b"smessage"], parts))
    }

    /// Publishes a keyspace event, if `notify-keyspace-events` has it among those `wanted`.
    pub fn notify(
        &mut self,
        outbox: &mut Outbox,
        wanted: EventClasses,
        db: DbIndex,
        key: &[u8],
        event: Event,
    ) {
        if !wanted.intersects(event.class) || self.by_client.is_empty() {
            return;
        }
        let (db, name) = (Digits::integer(db.0), event.name.as_bytes());
        for (class, prefix, subject, message) in [
            (EventClasses::KEYSPACE, b"__keyspace@", key, name),
            (EventClasses::KEYEVENT, b"__keyevent@", name, key),
        ] {
            if wanted.contains(class) {
                let parts: [&[u8]; 4] = [prefix, &db, b"__:", subject];
                parts.iter().for_each(|part| self.event_channel.extend_from_slice(part));
                self.publish(outbox, &self.event_channel, message);
                self.event_channel.clear();
            }
        }
        self.event_channel.shrink_to(KEPT_NAME_CAPACITY);
    }
}

/// A message or its channel. A long one is stored once, for all who get it.
struct Part<'a> {
    bytes: &'a [u8],
    shared: OnceCell<SharedBytes>,
}

impl<'a> Part<'a> {
    fn new(bytes: &'a [u8]) -> Self {
        Self { bytes, shared: OnceCell::new() }
    }

    fn bulk(&self) -> Bulk<'_> {
        match self.bytes.len() {
            ..MIN_SHARED => Bulk::Copied(self.bytes),
            _ => self.shared.get_or_init(|| SharedBytes::to_send(self.bytes.to_vec())).into(),
        }
    }
}

impl Topic {
    fn post(&self, outbox: &mut Outbox, head: &[&[u8]], parts: [&Part; 2]) -> usize {
        outbox.post(self.subscribers.iter().copied(), |reply| {
            reply.push(head.len() + parts.len());
            head.iter().for_each(|word| reply.bulk(word));
            parts.iter().for_each(|part| reply.value(part.bulk()));
        });
        self.subscribers.len()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_reaches_a_channel_and_its_patterns_until_they_are_left() {
        let (mut pubsub, mut outbox) = (PubSub::default(), Outbox::default());
        pubsub.subscribe(ClientId::FIRST, Kind::Channel, b"ab");
        pubsub.subscribe(ClientId::SECOND, Kind::Pattern, b"a*");
        assert_eq!(pubsub.publish(&mut outbox, b"ab", b"x"), 2);
        let expected = ["1: >3 $7 message $2 ab $1 x", "2: >4 $8 pmessage $2 a* $2 ab $1 x"];
        assert_eq!(outbox.transcript(), expected);
        pubsub.unsubscribe(ClientId::FIRST, Kind::Channel, b"ab");
        pubsub.forget(ClientId::SECOND);
        assert_eq!((pubsub.counts(), pubsub.has_subscriber(ClientId::FIRST)), ([0; 3], false));
    }
}
