//! Reading entries: by range, after an ID, and through a consumer group.

use super::delivery::{Address, Turn, take_turn};
use super::groups::no_such_key_or_group;
use super::{ids, write_each, write_entries, write_entry};
use crate::commands::prelude::*;
use crate::value::stream::{Delivery, Entries, Id, Paged};

const MISSING_GROUP: Error = Error::fixed("ERR Missing GROUP option for XREADGROUP");
const NEW_WITHOUT_GROUP: Error = Error::fixed(
    "ERR The > ID can be specified only when calling XREADGROUP using the GROUP <group> \
     <consumer> option.",
);

/// A range whose entries take more bytes than this is written out off the loop.
const HEAVY_RANGE_BYTES: usize = 512 * 1024;

pub fn range(call: &mut Call, mut args: Args, is_reversed: bool) -> Outcome {
    let (key, from, to) = (args.bytes()?, args.bytes()?, args.bytes()?);
    let range = if is_reversed { ids::parse_range(to, from) } else { ids::parse_range(from, to) }?;
    let mut count = usize::MAX;
    while args.flag("COUNT") {
        count = args.integer()?.try_into().unwrap_or(0);
    }
    args.end()?;
    let Some(object) = call.keys.object(key) else { return call.reply.with_array(0) };
    let entries = &object.view(Stream)?.entries;
    let is_heavy = entries.estimate_size(range.clone(), count) > HEAVY_RANGE_BYTES;
    let write = move |reply: &mut Reply, entries: &Entries| match entries.range(range) {
        _ if count == 0 => reply.nil_array(),
        range if is_reversed => write_entries(reply, range.rev().take(count)),
        range => write_entries(reply, range.take(count)),
    };
    if !is_heavy {
        write(call.reply, entries);
        return Ok(());
    }
    let held = Held::new(Stream, object)?;
    call.reply_from_view(args, true, move |reply| write(reply, &held.view().entries))
}

/// The arguments of `XREAD` or `XREADGROUP`.
struct Read<'a> {
    keys: Args<'a>,
    ids: Args<'a>,
    count: usize,
    /// Present if the read may wait. The deadline inside is absent if it may do so for ever.
    wait: Option<Option<Timestamp>>,
    group_and_consumer: Option<(&'a [u8], &'a [u8])>,
    expects_ack: bool,
}

impl<'a> Read<'a> {
    fn parse(mut args: Args<'a>, now: Timestamp, in_group: bool) -> Outcome<Self> {
        let (mut count, mut wait, mut group_and_consumer, mut expects_ack) = (0, None, None, true);
        loop {
            let word = args.word().ok_or(error::SYNTAX)?;
            match &*word {
                "COUNT" => count = args.integer()?.try_into().unwrap_or(0),
                "BLOCK" => wait = Some(deadline_in_millis(args.bytes()?, now)?),
                "STREAMS" if !args.is_empty() => break,
                "GROUP" => group_and_consumer = Some((args.bytes()?, args.bytes()?)),
                "NOACK" => expects_ack = false,
                _ => return Err(error::SYNTAX),
            }
            if !in_group && matches!(&*word, "GROUP" | "NOACK") {
                return Err(Error::general(format_args!(
                    "The {} option is only supported by XREADGROUP. You called XREAD instead.",
                    &*word
                )));
            }
        }
        let Some(keys) = args.front(args.len() / 2).filter(|keys| keys.len() == args.len()) else {
            let (name, ids) =
                if in_group { ("xreadgroup", "ID or '>'") } else { ("xread", "ID, '+', or '$'") };
            return Err(Error::general(format_args!(
                "Unbalanced '{name}' list of streams: for each stream key an {ids} must be \
                 specified."
            )));
        };
        let count = if count == 0 { usize::MAX } else { count };
        Ok(Self { keys, ids: args, count, wait, group_and_consumer, expects_ack })
    }

    /// Replies with each stream for which `serve` writes entries. Says whether there was one.
    fn reply(
        &self,
        call: &mut Call,
        mut serve: impl FnMut(&mut Keys, &mut Reply, &[u8], &[u8]) -> Outcome<bool>,
    ) -> Outcome<bool> {
        let header = |reply: &mut Reply, streams| match streams {
            0 => {}
            _ if reply.is_resp3() => reply.map(streams),
            _ => reply.array(streams),
        };
        let mut outcome = Ok(0);
        call.reply.counted(header, |reply| {
            outcome = self.keys.zip(self.ids).try_fold(0, |served, (key, id)| {
                Ok(served + usize::from(serve(&mut call.keys, reply, key, id)?))
            });
            *outcome.as_ref().unwrap_or(&0)
        });
        outcome.map(|served| served > 0)
    }

    /// Waits, if that was asked for, on the terms that `adjust` sets.
    fn wait(&self, call: &mut Call, adjust: impl FnOnce(&mut Keys, &mut Block)) -> Outcome {
        let Some(deadline) = self.wait else { return call.reply.with_nil_array() };
        let mut block = Block::on(Kind::Stream, self.keys, deadline);
        adjust(&mut call.keys, &mut block);
        call.block(block, Reply::nil_array)
    }
}

/// Begins a stream's part of the reply. Its entries follow.
fn write_key(reply: &mut Reply, key: &[u8]) {
    if !reply.is_resp3() {
        reply.array(2);
    }
    reply.bulk(key);
}

pub fn xread(call: &mut Call, args: Args) -> Outcome {
    let read = Read::parse(args, call.keys.now(), false)?;
    let is_served = read.reply(call, |keys, reply, key, id| {
        let stream = keys.read(Stream, key)?;
        let start = read_after(stream, id)?.next();
        let (Some(start), Some(stream)) = (start, stream) else { return Ok(false) };
        if stream.entries.last().is_none_or(|last| last.id < start) {
            return Ok(false);
        }
        write_key(reply, key);
        write_entries(reply, stream.entries.range(start..=Id::MAX).take(read.count));
        Ok(true)
    })?;
    if is_served {
        return Ok(());
    }
    // `$` and `+` go on meaning what they mean now.
    read.wait(call, |keys, block| {
        let mut words: Vec<_> = args.at(0).take(read.ids.index()).map(<[u8]>::to_vec).collect();
        words.extend(read.keys.zip(read.ids).map(|(key, id)| {
            let stream = keys.peek(key).and_then(|object| object.view(Stream).ok());
            read_after(stream, id).unwrap_or(Id::MIN).text().to_vec()
        }));
        block.request = Some(Request::new(&words));
    })
}

/// The ID after which `XREAD` is to read.
fn read_after(stream: Option<&Paged>, text: &[u8]) -> Outcome<Id> {
    let id = match text {
        b"$" => stream.map(|stream| stream.counters.last_id),
        b"+" => stream.and_then(|stream| stream.entries.last()?.id.previous()),
        b">" => return Err(NEW_WITHOUT_GROUP),
        _ => Some(ids::parse(text)?),
    };
    Ok(id.unwrap_or(Id::MIN))
}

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
    let is_served = read.reply(call, |keys, reply, key, id| {
        let history = history_after(id)?;
        let is_served = take_turn(keys, Address { key, group, consumer }, |turn| {
            if history.is_none() && !turn.group.has_undelivered() {
                return false;
            }
            write_key(reply, key);
            match history {
                Some(after) => deliver_again(turn, reply, after, read.count),
                None => deliver_new(turn, reply, &read),
            }
            true
        })?;
        Ok(is_served == Some(true))
    })?;
    if is_served { Ok(()) } else { read.wait(call, |_, block| block.wakes_on_loss = true) }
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

fn deliver_new(turn: &mut Turn, reply: &mut Reply, read: &Read) {
    write_each(reply, turn.group.undelivered().take(read.count), |reply, entry| {
        turn.group.advance(entry.id);
        if read.expects_ack {
            turn.deliver(entry.id, Delivery::first(turn.now));
        }
        write_entry(reply, entry);
    });
    turn.mark_active();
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
