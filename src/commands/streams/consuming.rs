//! Reading entries through a consumer group.

use super::delivery::{Address, Turn, take_turn};
use super::groups::no_such_key_or_group;
use super::reading::{Read, write_key};
use super::{ids, write_entry, write_id_and_fields};
use crate::commands::prelude::*;
use crate::value::stream::{Delivery, Entry, Id};

const MISSING_GROUP: Error = Error::fixed("ERR Missing GROUP option for XREADGROUP");

/// A group or a consumer may itself be called `STREAMS`, which would mislead the key spec.
pub fn keys_of_xreadgroup(args: Args) -> Vec<(usize, Access)> {
    let Ok(read) = Read::parse(args.at(1), Timestamp(0), true) else { return Vec::new() };
    (read.keys.index()..read.ids.index()).map(|position| (position, READ)).collect()
}

pub fn xreadgroup(call: &mut Call, args: Args) -> Outcome {
    let read = Read::parse(args, call.keys.now(), true)?;
    let (group, consumer) = read.group_and_consumer.ok_or(MISSING_GROUP)?;
    for (key, id) in read.keys.zip(read.ids) {
        if call.keys.read(Stream, key)?.and_then(|stream| stream.group(group)).is_none() {
            let missing = no_such_key_or_group(key, group);
            return Err(Error::new(format!("{missing} in XREADGROUP with GROUP option")));
        }
        history_after(id)?;
    }
    let (mut min_idle, mut next_claim) = (read.min_idle, Timestamp::NEVER);
    let is_served = read.reply(call, |keys, reply, key, id| {
        let history = history_after(id)?;
        // As in Redis, `CLAIM` holds only up to the first stream whose history is read.
        min_idle = min_idle.filter(|_| history.is_none());
        let is_served = take_turn(keys, Address { key, group, consumer }, |turn| {
            if history.is_none() && !turn.group.has_undelivered() {
                let due = min_idle.map_or(Timestamp::NEVER, |it| first_claim(turn, it));
                next_claim = next_claim.min(due);
                if due > turn.now {
                    return false;
                }
            }
            write_key(reply, key);
            match history {
                Some(after) => deliver_again(turn, reply, after, read.count),
                None => deliver(turn, reply, &read, min_idle),
            }
            true
        })?;
        Ok(is_served == Some(true))
    })?;
    if is_served {
        return Ok(());
    }
    read.wait(call, |_, block| {
        block.wakes_on_loss = true;
        block.alarm = Some(next_claim).filter(|time| *time != Timestamp::NEVER);
    })
}

/// The ID after which a consumer wants its pending entries, or none if it wants new ones.
fn history_after(text: &[u8]) -> Outcome<Option<Id>> {
    match *text {
        [b'>'] => Ok(None),
        [sign @ (b'$' | b'+')] => Err(Error::general(format_args!(
            "The {0} ID is meaningless in the context of XREADGROUP: you want to read the history \
             of this consumer by specifying a proper ID, or use the > ID to get new messages. The \
             {0} ID would just return an empty result set.",
            char::from(sign)
        ))),
        _ => ids::parse(text).map(Some),
    }
}

/// When a read may claim an entry. One that asks for no idleness may at once, whatever the clock.
fn claimable_at(delivery: Delivery, min_idle: i64) -> Timestamp {
    if min_idle == 0 { Timestamp(0) } else { delivery.time.plus_millis(min_idle) }
}

/// The earliest time at which the read has something to claim, if nothing else changes.
fn first_claim(turn: &mut Turn, min_idle: i64) -> Timestamp {
    let first = turn.group.claimable().next();
    first.map_or(Timestamp::NEVER, |(pending, _)| claimable_at(pending.delivery, min_idle))
}

/// Gives the consumer what it may claim, and then new entries.
fn deliver(turn: &mut Turn, reply: &mut Reply, read: &Read, min_idle: Option<i64>) {
    reply.counted(Reply::array, |reply| {
        let mut count = min_idle.map_or(0, |min_idle| claim(turn, reply, min_idle, read.count));
        for entry in turn.group.undelivered().take(read.count - count) {
            turn.group.advance(entry.id);
            if read.expects_ack {
                turn.deliver(entry.id, Delivery::first(turn.now));
            }
            match min_idle {
                Some(_) => write_with_history(reply, entry, 0, 0),
                None => write_entry(reply, entry),
            }
            count += 1;
        }
        count
    });
    turn.mark_active();
}

/// Gives the number of entries claimed.
fn claim(turn: &mut Turn, reply: &mut Reply, min_idle: i64, count: usize) -> usize {
    let now = turn.now;
    let claimable = turn.group.claimable().map(|(pending, entry)| (entry, pending.delivery));
    let due = claimable.take_while(|(_, delivery)| claimable_at(*delivery, min_idle) <= now);
    let due: Vec<_> = due.take(count).collect();
    for &(entry, last) in &due {
        write_with_history(reply, entry, now.millis_since(last.time).max(0), last.count);
        turn.deliver(entry.id, last.repeated(now));
    }
    due.len()
}

/// An entry as a read with `CLAIM` gives it: with how long it lay idle, and its earlier deliveries.
fn write_with_history(reply: &mut Reply, entry: Entry, idle: i64, deliveries: u64) {
    reply.array(4);
    write_id_and_fields(reply, entry);
    reply.integer(idle);
    reply.integer(deliveries);
}

fn deliver_again(turn: &mut Turn, reply: &mut Reply, after: Id, count: usize) {
    let group = turn.group.view();
    let pending = after.next().into_iter().flat_map(|start| {
        group.pending_with(turn.consumer, start..=Id::MAX).map(|it| (it.id, it.delivery))
    });
    let pending: Vec<_> = pending.take(count).collect();
    reply.array(pending.len());
    for (id, delivery) in pending {
        if let Some(entry) = turn.group.entries.get(id) {
            write_entry(reply, entry);
            turn.deliver(id, delivery.repeated(turn.now));
        } else {
            reply.array(2);
            reply.bulk(id.text());
            reply.nil_array();
        }
    }
}
