//! `CLIENT TRACKING`: tells clients when keys that they have cached change.
//!
//! After any reply that shows a tracked key, the key's next change sends an invalidation, and that
//! follows the reply. One may come without a change. As in Redis, a name stands for that key in
//! every database.

mod broadcasts;
mod readers;

use std::collections::BTreeSet;

use foldhash::HashMap;

use self::broadcasts::Broadcasts;
use self::readers::{Cached, Readers};
use super::Engine;
use super::client::{Client, ClientId};
use super::clients::Clients;
use super::pubsub::PubSub;
use crate::commands::CommandRef;
use crate::commands::Flag;
use crate::resp::{Args, Reply};

/// The channel on which a RESP2 connection gets the invalidations that are redirected to it.
const CHANNEL: &str = "__redis__:invalidate";
/// How far a table over `tracking-table-max-keys` shrinks in one go, once the limit is lowered.
const EVICTIONS_PER_UNIT: usize = 128;
const EVICTIONS_PER_TICK: usize = 4096;

pub type Prefixes = BTreeSet<Box<[u8]>>;

#[derive(Default)]
pub struct Tracking {
    /// By client number. A client is checked out while it writes, so what it takes to tell it of
    /// its own writes is kept here.
    trackers: HashMap<u64, Tracker>,
    readers: Readers,
    broadcasts: Broadcasts,
}

/// How one client tracks.
#[derive(Clone, Default)]
pub struct Options {
    pub redirect: Option<ClientId>,
    pub is_broadcast: bool,
    pub selection: Selection,
    /// `CLIENT CACHING` has made the next command an exception to the selection.
    pub has_exception: bool,
    pub skips_own_writes: bool,
}

/// Which of a client's reads are tracked.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Selection {
    #[default]
    All,
    OptIn,
    OptOut,
}

struct Tracker {
    id: ClientId,
    redirect: Option<ClientId>,
    skips_own_writes: bool,
    prefixes: Prefixes,
    /// An invalidation went out while a reply was still being made, perhaps from the old value.
    was_overtaken: bool,
}

impl Tracking {
    #[inline]
    pub fn is_active(&self) -> bool {
        !self.trackers.is_empty()
    }

    /// The numbers of tracked keys, of (key, client) pairs, and of prefixes.
    pub fn counts(&self) -> [usize; 3] {
        [self.readers.key_count(), self.readers.pair_count(), self.broadcasts.prefix_count()]
    }

    pub fn prefixes(&self, id: ClientId) -> Option<&Prefixes> {
        self.trackers.get(&id.number).map(|tracker| &tracker.prefixes)
    }
}

impl Tracker {
    fn wants_writes_of(&self, author: Option<ClientId>) -> bool {
        !self.skips_own_writes || author != Some(self.id)
    }

    /// Sends an invalidation of `keys`, or of everything.
    fn tell(&mut self, clients: &mut Clients, pubsub: &PubSub, keys: Option<&[&[u8]]>) {
        let is_in_mid_command = |it: &Client| it.wait.is_some() || it.input.finish.is_some();
        self.was_overtaken |= clients.get(self.id).is_some_and(is_in_mid_command);
        if let Some(gone) = self.redirect.filter(|&target| !clients.contains(target)) {
            return clients.outbox.post([self.id], |reply| write_broken_redirect(reply, gone));
        }
        let is_subscriber = self.redirect.is_some_and(|target| pubsub.has_subscriber(target));
        clients.outbox.post([self.redirect.unwrap_or(self.id)], |reply| {
            if reply.is_resp3() {
                reply.push(2);
                reply.bulk("invalidate");
            } else if is_subscriber {
                reply.push(3);
                reply.bulk("message");
                reply.bulk(CHANNEL);
            } else {
                // It would be taken for the reply to a command.
                return;
            }
            match keys {
                Some(keys) => reply.bulks(keys),
                None => reply.nil(),
            }
        });
    }
}

fn write_broken_redirect(reply: &mut Reply, target: ClientId) {
    if reply.is_resp3() {
        reply.push(2);
        reply.bulk("tracking-redir-broken");
        reply.integer(target.number);
    }
}

/// Starts tracking, or changes how. `prefixes` add to those that the client has.
pub fn enable(engine: &mut Engine, client: &mut Client, options: Options, mut prefixes: Prefixes) {
    let (tracking, id) = (&mut engine.tracking, client.id);
    prefixes.iter().for_each(|prefix| tracking.broadcasts.follow(prefix, id.number));
    prefixes.extend(tracking.trackers.remove(&id.number).into_iter().flat_map(|old| old.prefixes));
    let Options { redirect, skips_own_writes, .. } = options;
    let tracker = Tracker { id, redirect, skips_own_writes, prefixes, was_overtaken: false };
    tracking.trackers.insert(id.number, tracker);
    client.tracking = Some(options);
    // The rest of a transaction may already read a key and change it.
    engine.keyspace.effects.observed = true;
}

/// Called after each command of a client that tracks, also inside a transaction. A script's
/// stand-in client has its caller's id and options.
pub fn after_command(engine: &mut Engine, client: &mut Client, command: CommandRef, args: Args) {
    let Engine { tracking, clients, pubsub, depth, .. } = engine;
    let Some(options) = &mut client.tracking else { return };
    let Some(tracker) = tracking.trackers.get_mut(&client.id.number) else { return };
    let is_selected =
        !options.is_broadcast && options.has_exception == (options.selection == Selection::OptIn);
    if *depth == 0 && client.transaction.is_none() && command.container_name() != "client" {
        options.has_exception = false;
    }
    let was_overtaken = std::mem::take(&mut tracker.was_overtaken);
    // A script reads not the keys that it names, but those of the commands that it runs.
    if !command.is(Flag::Readonly) || command.is(Flag::NoScript) {
        return;
    }
    let keys = || command.keys_in(args).map(|(key, _)| key);
    if was_overtaken {
        keys().for_each(|key| tracker.tell(clients, pubsub, Some(&[key])));
    }
    if is_selected {
        let Tracking { readers, trackers, .. } = tracking;
        let is_present = |number| trackers.contains_key(&number);
        let count = keys().map(|key| readers.add(key, client.id.number, is_present)).count();
        evict(engine, count);
    }
}

pub fn invalidate(engine: &mut Engine, key: &[u8], author: Option<ClientId>) {
    if !engine.tracking.is_active() {
        return;
    }
    engine.tracking.broadcasts.note(key, author);
    if let Some(cached) = engine.tracking.readers.take(key) {
        tell_readers(engine, &cached, author);
    }
}

fn tell_readers(engine: &mut Engine, cached: &Cached, author: Option<ClientId>) {
    for number in cached.readers() {
        // One that has since turned to prefixes hears of those alone.
        if let Some(tracker) = engine.tracking.trackers.get_mut(&number)
            && tracker.prefixes.is_empty()
            && tracker.wants_writes_of(author)
        {
            tracker.tell(&mut engine.clients, &engine.pubsub, Some(&[cached.key()]));
        }
    }
}

pub fn invalidate_all(engine: &mut Engine) {
    for tracker in engine.tracking.trackers.values_mut() {
        tracker.tell(&mut engine.clients, &engine.pubsub, None);
    }
    discard_readers(engine);
}

fn discard_readers(engine: &mut Engine) {
    if engine.tracking.readers.key_count() > 0 {
        let readers = std::mem::take(&mut engine.tracking.readers);
        engine.keyspace.effects.garbage.push(Box::new(readers));
    }
}

/// Invalidates up to `most` keys, for as long as the table is over its limit.
fn evict(engine: &mut Engine, most: usize) {
    let excess = match engine.config.tracking_table_max_keys {
        0 => 0,
        limit => engine.tracking.readers.key_count().saturating_sub(limit),
    };
    for _ in 0..excess.min(most) {
        if let Some(cached) = engine.tracking.readers.take_any(&mut engine.random) {
            tell_readers(engine, &cached, None);
        }
    }
}

/// Called at the end of a unit, before its messages are delivered.
pub fn end_unit(engine: &mut Engine) {
    let Engine { tracking, clients, pubsub, .. } = engine;
    tracking.broadcasts.drain(|number, changed| {
        let Some(tracker) = tracking.trackers.get_mut(&number) else { return };
        let wanted = changed.iter().filter(|(_, author)| tracker.wants_writes_of(**author));
        let keys: Vec<_> = wanted.map(|(key, _)| &**key).collect();
        if !keys.is_empty() {
            tracker.tell(clients, pubsub, Some(&keys));
        }
    });
    evict(engine, EVICTIONS_PER_UNIT);
}

pub fn tick(engine: &mut Engine) {
    evict(engine, EVICTIONS_PER_TICK);
}

/// Stops tracking for a client.
pub fn forget(engine: &mut Engine, client: &mut Client) {
    let (tracking, number) = (&mut engine.tracking, client.id.number);
    let Some(tracker) = client.tracking.take().and_then(|_| tracking.trackers.remove(&number))
    else {
        return;
    };
    tracker.prefixes.iter().for_each(|prefix| tracking.broadcasts.leave(prefix, number));
    if !tracking.is_active() {
        discard_readers(engine);
    }
}
