//! Reading entries: by range, and after an ID.

use super::{ids, write_entries};
use crate::commands::prelude::*;
use crate::value::stream::{Entries, Id, Paged};

const BAD_MIN_IDLE: Error = Error::fixed("ERR min-idle-time is not an integer or out of range");
const NEGATIVE_MIN_IDLE: Error = Error::fixed("ERR min-idle-time must be a positive integer");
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
pub struct Read<'a> {
    pub keys: Args<'a>,
    pub ids: Args<'a>,
    pub count: usize,
    /// Present if the read may wait. The deadline inside is absent if it may do so for ever.
    wait: Option<Option<Timestamp>>,
    pub group_and_consumer: Option<(&'a [u8], &'a [u8])>,
    pub expects_ack: bool,
    /// Present if pending entries that have been idle for this long are claimed.
    pub min_idle: Option<i64>,
}

impl<'a> Read<'a> {
    pub fn parse(mut args: Args<'a>, now: Timestamp, in_group: bool) -> Outcome<Self> {
        let (mut count, mut wait, mut group_and_consumer, mut expects_ack) = (0, None, None, true);
        let mut min_idle = None;
        loop {
            let word = args.word().ok_or(error::SYNTAX)?;
            match &*word {
                "COUNT" => count = args.integer()?.try_into().unwrap_or(0),
                "BLOCK" => wait = Some(deadline_in_millis(args.bytes()?, now)?),
                "STREAMS" if !args.is_empty() => break,
                "GROUP" => group_and_consumer = Some((args.bytes()?, args.bytes()?)),
                "NOACK" => expects_ack = false,
                "CLAIM" if in_group => min_idle = Some(parse_min_idle(args.bytes()?)?),
                "CLAIM" if !args.is_empty() => {}
                _ => return Err(error::SYNTAX),
            }
            if !in_group && matches!(&*word, "GROUP" | "NOACK" | "CLAIM") {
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
        Ok(Self { keys, ids: args, count, wait, group_and_consumer, expects_ack, min_idle })
    }

    /// Replies with each stream for which `serve` writes entries. Says whether there was one.
    pub fn reply(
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
    pub fn wait(&self, call: &mut Call, adjust: impl FnOnce(&mut Keys, &mut Block)) -> Outcome {
        let Some(deadline) = self.wait else { return call.reply.with_nil_array() };
        let mut block = Block::on(Kind::Stream, self.keys, deadline);
        adjust(&mut call.keys, &mut block);
        call.block(block, Reply::nil_array)
    }
}

fn parse_min_idle(text: &[u8]) -> Outcome<i64> {
    let millis = parse_integer(text).ok_or(BAD_MIN_IDLE)?;
    refuse_if(millis < 0, NEGATIVE_MIN_IDLE).map(|()| millis)
}

/// Begins a stream's part of the reply. Its entries follow.
pub fn write_key(reply: &mut Reply, key: &[u8]) {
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
