//! `CLIENT TRACKING`: tells clients when keys that they have cached change.
//!
//! After any reply that shows a tracked key, the key's next change sends an invalidation, and that
//! follows the reply. One may come without a change. As in Redis, a name stands for that key in
//! every database.

mod broadcasts;
mod readers;

use std::collections::BTreeSet;

use fastrand::Rng;
use foldhash::HashMap;

use self::broadcasts::Broadcasts;
use self::readers::{Cached, Readers};
use crate::client_id::ClientId;
use crate::commands::{Flag, Query};
use crate::output::Outbox;
use crate::resp::Reply;

/// The channel on which a RESP2 connection gets the invalidations that are redirected to it.
const CHANNEL: &str = "__redis__:invalidate";
/// How far a table over `tracking-table-max-keys` shrinks in one go, once the limit is lowered.
const EVICTIONS_PER_UNIT: usize = 128;
const EVICTIONS_PER_TICK: usize = 4096;

pub type Prefixes = BTreeSet<Box<[u8]>>;

/// The clients that invalidations go to.
pub trait Recipients {
    fn is_connected(&self, id: ClientId) -> bool;
    fn is_subscriber(&self, id: ClientId) -> bool;
    /// Whether its command has begun, and will reply later.
    fn awaits_reply(&self, id: ClientId) -> bool;
    fn outbox(&mut self) -> &mut Outbox;
}

#[derive(Default)]
pub struct Tracking {
    /// By client number.
    trackers: HashMap<u64, Tracker>,
    readers: Readers,
    broadcasts: Broadcasts,
    /// `tracking-table-max-keys`. Zero is no limit.
    max_keys: usize,
    random: Rng,
    /// Tables that are no longer needed, and may take long to free.
    garbage: Vec<Box<dyn Send>>,
}

/// How one client tracks.
#[derive(Clone, Copy, Default)]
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
    options: Options,
    prefixes: Prefixes,
    /// An invalidation went out while a reply was still being made, perhaps from the old value.
    was_overtaken: bool,
}

impl Tracking {
    pub fn new(max_keys: usize, random: Rng) -> Self {
        Self { max_keys, random, ..Self::default() }
    }

    pub fn set_max_keys(&mut self, max_keys: usize) {
        self.max_keys = max_keys;
    }

    pub fn is_active(&self) -> bool {
        !self.trackers.is_empty()
    }

    /// The numbers of tracked keys, of (key, client) pairs, and of prefixes.
    pub fn counts(&self) -> [usize; 3] {
        [self.readers.key_count(), self.readers.pairs, self.broadcasts.prefix_count()]
    }

    /// As `CLIENT GETREDIR` gives it: -1 without tracking, and 0 without a redirect.
    pub fn redirect_number(&self, id: ClientId) -> i64 {
        self.options(id).map_or(-1, |options| options.redirect.map_or(0, |to| to.number as i64))
    }

    /// Absent unless the client tracks, as are its prefixes.
    pub fn options(&self, id: ClientId) -> Option<Options> {
        self.trackers.get(&id.number).map(|tracker| tracker.options)
    }

    pub fn prefixes(&self, id: ClientId) -> Option<&Prefixes> {
        self.trackers.get(&id.number).map(|tracker| &tracker.prefixes)
    }

    /// Starts tracking, or changes how. `prefixes` add to those that the client has.
    pub fn enable(&mut self, id: ClientId, options: Options, mut prefixes: Prefixes) {
        prefixes.iter().for_each(|prefix| self.broadcasts.follow(prefix, id.number));
        prefixes.extend(self.trackers.remove(&id.number).into_iter().flat_map(|old| old.prefixes));
        self.trackers.insert(id.number, Tracker { id, options, prefixes, was_overtaken: false });
    }

    /// For `CLIENT CACHING`.
    pub fn make_exception(&mut self, id: ClientId) {
        self.trackers.entry(id.number).and_modify(|tracker| tracker.options.has_exception = true);
    }

    /// Stops tracking for a client.
    pub fn forget(&mut self, id: ClientId) {
        let Some(tracker) = self.trackers.remove(&id.number) else { return };
        tracker.prefixes.iter().for_each(|prefix| self.broadcasts.leave(prefix, id.number));
        if !self.is_active() {
            self.discard_readers();
        }
    }

    /// Remembers the keys that a command has read. An exception lasts until a request `is_over`:
    /// to the end of a transaction or a script.
    pub fn note(&mut self, id: ClientId, query: Query, is_over: bool, to: &mut impl Recipients) {
        let Some(tracker) = self.trackers.get_mut(&id.number) else { return };
        let Options { is_broadcast, has_exception, selection, .. } = tracker.options;
        if is_over && query.container_name() != "client" {
            tracker.options.has_exception = false;
        }
        let was_overtaken = std::mem::take(&mut tracker.was_overtaken);
        // A script reads not the keys that it names, but those of the commands that it runs.
        if !query.is(Flag::Readonly) || query.is(Flag::NoScript) {
            return;
        }

        if was_overtaken {
            query.keys().for_each(|key| tracker.tell(to, Some(&[key])));
        }
        if !is_broadcast && has_exception == (selection == Selection::OptIn) {
            let is_present = |number| self.trackers.contains_key(&number);
            let count = query.keys().map(|it| self.readers.add(it, id.number, is_present)).count();
            self.evict(count, to);
        }
    }

    pub fn invalidate(&mut self, key: &[u8], author: Option<ClientId>, to: &mut impl Recipients) {
        if !self.is_active() {
            return;
        }
        self.broadcasts.note(key, author);
        if let Some(cached) = self.readers.take(key) {
            self.tell_readers(&cached, author, to);
        }
    }

    pub fn invalidate_all(&mut self, to: &mut impl Recipients) {
        self.trackers.values_mut().for_each(|tracker| tracker.tell(to, None));
        self.discard_readers();
    }

    /// Tells those who follow prefixes what the unit has changed.
    pub fn end_unit(&mut self, to: &mut impl Recipients) {
        self.broadcasts.drain(|number, changed| {
            let Some(tracker) = self.trackers.get_mut(&number) else { return };
            let wanted = changed.iter().filter(|(_, author)| tracker.wants_writes_of(**author));
            let keys: Vec<_> = wanted.map(|(key, _)| &**key).collect();
            if !keys.is_empty() {
                tracker.tell(to, Some(&keys));
            }
        });
        self.evict(EVICTIONS_PER_UNIT, to);
    }

    /// Ten times a second. Returns what a worker should free.
    pub fn tick(&mut self, to: &mut impl Recipients) -> Vec<Box<dyn Send>> {
        self.evict(EVICTIONS_PER_TICK, to);
        std::mem::take(&mut self.garbage)
    }

    fn tell_readers(&mut self, key: &Cached, author: Option<ClientId>, to: &mut impl Recipients) {
        for number in key.readers() {
            // One that has since turned to prefixes hears of those alone.
            if let Some(tracker) = self.trackers.get_mut(&number)
                && tracker.prefixes.is_empty()
                && tracker.wants_writes_of(author)
            {
                tracker.tell(to, Some(&[key.key()]));
            }
        }
    }

    fn discard_readers(&mut self) {
        if self.readers.key_count() > 0 {
            self.garbage.push(Box::new(std::mem::take(&mut self.readers)));
        }
    }

    /// Invalidates up to `most` keys, for as long as the table is over its limit.
    fn evict(&mut self, most: usize, to: &mut impl Recipients) {
        let excess = self.readers.key_count().saturating_sub(self.max_keys);
        for _ in 0..if self.max_keys == 0 { 0 } else { excess.min(most) } {
            if let Some(cached) = self.readers.take_any(&mut self.random) {
                self.tell_readers(&cached, None, to);
            }
        }
    }
}

impl Tracker {
    fn wants_writes_of(&self, author: Option<ClientId>) -> bool {
        !self.options.skips_own_writes || author != Some(self.id)
    }

    /// Sends an invalidation of `keys`, or of everything.
    fn tell(&mut self, to: &mut impl Recipients, keys: Option<&[&[u8]]>) {
        let redirect = self.options.redirect;
        self.was_overtaken |= to.awaits_reply(self.id);
        if let Some(gone) = redirect.filter(|&target| !to.is_connected(target)) {
            return to.outbox().post([self.id], |reply| write_broken_redirect(reply, gone));
        }
        let is_subscriber = redirect.is_some_and(|target| to.is_subscriber(target));
        to.outbox().post([redirect.unwrap_or(self.id)], |reply| {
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::commands::CommandTable;
    use crate::resp::Request;

    impl Recipients for Outbox {
        fn is_connected(&self, _: ClientId) -> bool {
            true
        }

        fn is_subscriber(&self, _: ClientId) -> bool {
            false
        }

        fn awaits_reply(&self, _: ClientId) -> bool {
            false
        }

        fn outbox(&mut self) -> &mut Outbox {
            self
        }
    }

    #[test]
    fn a_key_that_was_read_is_invalidated_once() {
        let (mut tracking, outbox) = (Tracking::new(0, Rng::new()), &mut Outbox::default());
        let request = Request::new(&["GET", "a"]);
        let get = CommandTable::of_data().query(&request);
        tracking.enable(ClientId::FIRST, Options::default(), Prefixes::new());
        tracking.note(ClientId::FIRST, get, true, outbox);
        [b"a", b"b", b"a"].iter().for_each(|key| tracking.invalidate(*key, None, outbox));
        assert_eq!(outbox.transcript(), ["1: >2 $10 invalidate *1 $1 a"]);
    }
}
