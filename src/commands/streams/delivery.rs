//! Work done for one consumer, and how it is propagated. Reads and claims depend on the clock, so
//! their outcome is propagated: every delivery with its time and count, and the group's position.

use crate::commands::prelude::*;
use crate::value::stream::{Counters, Delivery, Forgotten, GroupEditor, Id, Position};

pub const NEW_CONSUMER_EVENT: &str = "xgroup-createconsumer";

/// A consumer, in full.
#[derive(Clone, Copy)]
pub struct Address<'a> {
    pub key: &'a [u8],
    pub group: &'a [u8],
    pub consumer: &'a [u8],
}

/// A consumer's turn at its group.
pub struct Turn<'a, 'b> {
    pub group: &'a mut GroupEditor<'b>,
    pub consumer: &'a [u8],
    pub now: Timestamp,
    pub record: Record,
}

/// What a turn did to the pending list.
#[derive(Default)]
pub struct Record {
    pub delivered: Vec<(Id, Delivery)>,
    /// Entries that were pending, but are no longer in the stream.
    pub dropped: Vec<Id>,
}

impl Turn<'_, '_> {
    pub fn deliver(&mut self, id: Id, delivery: Delivery) {
        self.group.assign(id, self.consumer, delivery);
        self.record.delivered.push((id, delivery));
    }

    pub fn drop_pending(&mut self, id: Id) {
        if self.group.acknowledge(id) {
            self.record.dropped.push(id);
        }
    }

    /// Marks the consumer as active, if it has been given anything.
    pub fn mark_active(&mut self) {
        if !self.record.delivered.is_empty() {
            self.group.mark_active(self.consumer, self.now);
        }
    }
}

/// Runs `work` for a consumer, which is created if need be, and propagates what changed. Gives
/// nothing if there is no such key or group.
pub fn take_turn<R>(
    keys: &mut Keys,
    address: Address,
    work: impl FnOnce(&mut Turn) -> R,
) -> Outcome<Option<R>> {
    let (Address { key, group, consumer }, now) = (address, keys.now());
    let mut counters = Counters::default();
    let outcome = keys.update(Stream, key, "", |stream| {
        counters = stream.view().counters;
        Ok(stream.edit_group(group, |group| {
            let (before, is_new) = (group.view().position, group.see_consumer(consumer, now));
            let mut turn = Turn { group, consumer, now, record: Record::default() };
            let result = work(&mut turn);
            (result, turn.record, is_new, before, group.view().position)
        }))
    })?;
    let Some((result, record, is_new, before, after)) = outcome.flatten() else { return Ok(None) };

    if is_new {
        keys.announce(key, Event::of(Kind::Stream, NEW_CONSUMER_EVENT));
        if record.delivered.is_empty() {
            keys.propagate_as(&[b"XGROUP", b"CREATECONSUMER", key, group, consumer]);
        }
    }
    let last_id = after.last_id.text();
    for (id, delivery) in record.delivered {
        let (time, count) = (Digits::integer(delivery.time.0), Digits::integer(delivery.count));
        let options: [&[u8]; _] =
            [b"TIME", &time, b"RETRYCOUNT", &count, b"FORCE", b"JUSTID", b"LASTID", &last_id];
        keys.propagate_as_many(&[b"XCLAIM", key, group, consumer, b"0", &id.text()], options);
    }
    propagate_acknowledged(keys, key, group, &record.dropped);
    if after != before {
        propagate_advance(keys, key, group, after, counters);
    }
    Ok(Some(result))
}

/// Propagates that entries have left a group's pending list.
pub fn propagate_acknowledged(keys: &mut Keys, key: &[u8], group: &[u8], ids: &[Id]) {
    keys.propagate_in_parts(&[b"XACK", key, group], ids.iter().map(|id| [id.text()]));
}

pub fn propagate_forgotten(keys: &mut Keys, key: &[u8], forgotten: &Forgotten) {
    forgotten.iter().for_each(|(group, ids)| propagate_acknowledged(keys, key, group, ids));
}

/// Propagates where reading has taken a group. A group that was given too high a count of entries
/// read can pass the number of entries added. Redis 8 would cap it there, so that number is raised
/// around the command.
fn propagate_advance(keys: &mut Keys, key: &[u8], group: &[u8], to: Position, counters: Counters) {
    let Counters { last_id, max_deleted_id, entries_added } = counters;
    let propagate_added = |keys: &mut Keys, count: u64| {
        let (id, count) = (last_id.text(), Digits::integer(count));
        keys.propagate_as(&[b"XSETID", key, &id, b"ENTRIESADDED", &count]);
    };
    // A loaded stream may have its last ID below a deleted one, and then `XSETID` would fail.
    match to.entries_read.filter(|read| *read > entries_added && max_deleted_id <= last_id) {
        Some(read) => {
            propagate_added(keys, read);
            propagate_position(keys, [b"SETID", key, group], to, &[]);
            propagate_added(keys, entries_added);
        }
        None => propagate_position(keys, [b"SETID", key, group], to, &[]),
    }
}

/// Propagates an `XGROUP` subcommand that puts a group at `position`.
pub fn propagate_position(keys: &mut Keys, head: [&[u8]; 3], position: Position, options: &[&str]) {
    let [subcommand, key, group] = head;
    let id = position.last_id.text();
    let read = position.entries_read.map_or(Digits::integer(-1), Digits::integer);
    let head: [&[u8]; _] = [b"XGROUP", subcommand, key, group, &id, b"ENTRIESREAD", &read];
    keys.propagate_as_many(&head, options);
}
