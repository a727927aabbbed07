//! Pushing, popping and moving. A blocking command that finds an element is propagated as the plain
//! command that takes it.

use crate::commands::multi_pop::Side;
use crate::commands::prelude::*;
use crate::value::list::End;

/// The name of the command, which is also that of its event.
fn push_name(end: End) -> &'static str {
    if end == End::Front { "lpush" } else { "rpush" }
}

fn pop_name(end: End) -> &'static str {
    if end == End::Front { "lpop" } else { "rpop" }
}

fn push_all(list: &mut Editor<List>, end: End, elements: Args) -> Outcome<usize> {
    list.extend(end, elements);
    Ok(list.len())
}

pub fn push(call: &mut Call, mut args: Args, end: End) -> Outcome {
    let key = args.bytes()?;
    let len = call.keys.upsert(List, key, push_name(end), |list| push_all(list, end, args))?;
    call.reply.with_integer(len)
}

pub fn push_existing(call: &mut Call, mut args: Args, end: End) -> Outcome {
    let key = args.bytes()?;
    let len = call.keys.update(List, key, push_name(end), |list| push_all(list, end, args))?;
    call.reply.with_integer(len.unwrap_or(0))
}

/// If the list exists, replies with `header` and up to `most` elements, and returns their number.
#[inline]
fn take(
    call: &mut Call,
    key: &[u8],
    (end, most): (End, usize),
    header: impl FnOnce(&mut Reply, usize),
) -> Outcome<Option<usize>> {
    call.keys.update(List, key, pop_name(end), |list| {
        let elements = list.view().range(end.outermost(most, list.len()));
        let count = elements.len();
        call.work_limit.check_like(count, || list.view().get(0))?;
        header(call.reply, count);
        match end {
            End::Front => elements.for_each(|element| call.reply.bulk(element)),
            End::Back => elements.rev().for_each(|element| call.reply.bulk(element)),
        }
        list.remove(end, count);
        Ok(count)
    })
}

pub fn pop(call: &mut Call, mut args: Args, end: End) -> Outcome {
    let key = args.bytes()?;
    match args.len() {
        0 => take(call, key, (end, 1), |_, _| {})?.map_or_else(|| call.reply.nil(), drop),
        1 => take(call, key, (end, args.size()?), Reply::array)?
            .map_or_else(|| call.reply.nil_array(), drop),
        _ => return Err(Error::wrong_arity(pop_name(end))),
    }
    Ok(())
}

/// Starts the reply of a command that chooses among several keys.
fn name_source(reply: &mut Reply, key: &[u8]) {
    reply.array(2);
    reply.bulk(key);
}

impl Side for End {
    const KIND: Kind = Kind::List;

    fn read(args: &mut Args) -> Outcome<Self> {
        Ok(if args.either("LEFT", "RIGHT")? { Self::Front } else { Self::Back })
    }

    fn pop_one(self, call: &mut Call, key: &[u8]) -> Outcome<bool> {
        let exists = take(call, key, (self, 1), |reply, _| name_source(reply, key))?.is_some();
        if exists {
            call.keys.propagate_as(&[pop_name(self).as_bytes(), key]);
        }
        Ok(exists)
    }

    fn pop_many(self, call: &mut Call, key: &[u8], most: usize) -> Outcome<bool> {
        let header = |reply: &mut Reply, count| {
            name_source(reply, key);
            reply.array(count);
        };
        let Some(count) = take(call, key, (self, most), header)? else { return Ok(false) };
        call.keys.propagate_as(&[pop_name(self).as_bytes(), key, &Digits::integer(count)]);
        Ok(true)
    }
}

struct Move<'a> {
    source: &'a [u8],
    destination: &'a [u8],
    from: End,
    to: End,
}

impl<'a> Move<'a> {
    fn read_keys(args: &mut Args<'a>) -> Outcome<Self> {
        let (source, destination) = (args.bytes()?, args.bytes()?);
        Ok(Self { source, destination, from: End::Back, to: End::Front })
    }

    fn read_keys_and_ends(args: &mut Args<'a>) -> Outcome<Self> {
        let keys = Self::read_keys(args)?;
        Ok(Self { from: End::read(args)?, to: End::read(args)?, ..keys })
    }

    /// Replies, and returns true, if the source exists. The push comes first: if it fails nothing
    /// has changed, and a list that is its own destination is never empty, so keeps its expiry.
    fn run(&self, call: &mut Call) -> Outcome<bool> {
        let source = call.keys.read(List, self.source)?;
        let outermost = source.and_then(|list| list.get(self.from.outermost(1, list.len()).start));
        let Some(element) = outermost.map(<[u8]>::to_vec) else { return Ok(false) };
        call.reply.bulk(&element);
        call.keys.upsert(List, self.destination, push_name(self.to), |list| {
            list.extend(self.to, [&element[..]]);
            Ok(())
        })?;
        call.keys.update(List, self.source, pop_name(self.from), |list| {
            list.remove(self.from, 1);
            Ok(())
        })?;
        Ok(true)
    }

    fn run_or_nil(&self, call: &mut Call) -> Outcome {
        if self.run(call)? { Ok(()) } else { call.reply.with_nil() }
    }

    /// `plain` is the command that takes the same arguments but for the time-out, which is next.
    fn run_or_block(&self, call: &mut Call, mut args: Args, plain: &[u8]) -> Outcome {
        let operands = args.at(1).take(args.index() - 1);
        let deadline = deadline_in_seconds(args.bytes()?, call.keys.now())?;
        if !self.run(call)? {
            return call.block(Block::on(Kind::List, [self.source], deadline), Reply::nil);
        }
        call.keys.propagate_as_many(&[plain], operands);
        Ok(())
    }
}

pub fn lmove(call: &mut Call, mut args: Args) -> Outcome {
    Move::read_keys_and_ends(&mut args)?.run_or_nil(call)
}

pub fn rpoplpush(call: &mut Call, mut args: Args) -> Outcome {
    Move::read_keys(&mut args)?.run_or_nil(call)
}

pub fn blmove(call: &mut Call, mut args: Args) -> Outcome {
    Move::read_keys_and_ends(&mut args)?.run_or_block(call, args, b"LMOVE")
}

pub fn brpoplpush(call: &mut Call, mut args: Args) -> Outcome {
    Move::read_keys(&mut args)?.run_or_block(call, args, b"RPOPLPUSH")
}
