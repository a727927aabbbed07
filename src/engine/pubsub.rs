//! Channels, patterns and shard channels, and keyspace notifications.
//!
//! Messages go through the outbox, so none is seen before the writes that it could reveal are
//! durable, and each subscriber gets them in the order in which they were published.

use std::cell::OnceCell;
use std::collections::BTreeSet;

use foldhash::{HashMap, HashSet};

use super::Engine;
use super::client::{Client, ClientId};
use super::outbox::Outbox;
use crate::config::EventClasses;
use crate::glob::Glob;
use crate::keyspace::{DbIndex, Event};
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
    subscribers: HashSet<ClientId>,
    event_channel: Vec<u8>,
}

/// What one client subscribes to.
#[derive(Default)]
pub struct Subscriptions([BTreeSet<Box<[u8]>>; 3]);

impl Subscriptions {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.counts() == [0; 3]
    }

    /// The numbers of channels, patterns and shard channels.
    #[inline]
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

    /// Whether a client subscribes to anything. It may be checked out.
    pub fn has_subscriber(&self, id: ClientId) -> bool {
        self.subscribers.contains(&id)
    }

    pub fn subscribe(&mut self, client: &mut Client, kind: Kind, name: &[u8]) {
        if !client.subscriptions.0[kind as usize].insert(name.into()) {
            return;
        }
        let topic = self.topics[kind as usize].entry(name.into()).or_insert_with(|| Topic {
            subscribers: HashSet::default(),
            glob: (kind == Kind::Pattern).then(|| Glob::new(name)),
        });
        topic.subscribers.insert(client.id);
        self.subscribers.insert(client.id);
    }

    pub fn unsubscribe(&mut self, client: &mut Client, kind: Kind, name: &[u8]) {
        if client.subscriptions.0[kind as usize].remove(name) {
            self.leave(client.id, kind, name);
        }
        if client.subscriptions.is_empty() {
            self.subscribers.remove(&client.id);
        }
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

/// Publishes a keyspace event, if `notify-keyspace-events` asks for its class.
pub fn notify(engine: &mut Engine, db: DbIndex, key: &[u8], event: Event) {
    let Engine { pubsub, clients, config, .. } = engine;
    let wanted = config.notify_keyspace_events;
    if !wanted.intersects(event.class) || pubsub.subscribers.is_empty() {
        return;
    }
    let (db, name) = (Digits::integer(db.0), event.name.as_bytes());
    for (class, prefix, subject, message) in [
        (EventClasses::KEYSPACE, b"__keyspace@", key, name),
        (EventClasses::KEYEVENT, b"__keyevent@", name, key),
    ] {
        if wanted.contains(class) {
            let parts: [&[u8]; 4] = [prefix, &db, b"__:", subject];
            parts.iter().for_each(|part| pubsub.event_channel.extend_from_slice(part));
            pubsub.publish(&mut clients.outbox, &pubsub.event_channel, message);
            pubsub.event_channel.clear();
        }
    }
    pubsub.event_channel.shrink_to(KEPT_NAME_CAPACITY);
}

/// Ends all of a client's subscriptions, without replies.
pub fn forget(engine: &mut Engine, client: &mut Client) {
    let subscriptions = std::mem::take(&mut client.subscriptions);
    for kind in [Kind::Channel, Kind::Pattern, Kind::Shard] {
        subscriptions.of(kind).for_each(|name| engine.pubsub.leave(client.id, kind, name));
    }
    engine.pubsub.subscribers.remove(&client.id);
}
