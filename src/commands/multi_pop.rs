//! What lists and sorted sets share: taking from the first of several keys that has anything.

use super::prelude::*;

pub const KEYS_BEFORE_TIMEOUT: KeySpec =
    KeySpec::at(1, TAKE).over(Extent::Range { last: -2, step: 1 });

const BAD_COUNT: Error = Error::fixed("ERR count should be greater than 0");

/// One of the two ends of a kind of collection.
pub trait Side: Copy {
    const KIND: Kind;

    fn read(args: &mut Args) -> Outcome<Self>;

    /// If the key exists, replies with it and one element, propagates a plain pop, and says so.
    fn pop_one(self, call: &mut Call, key: &[u8]) -> Outcome<bool>;

    /// Like `pop_one`, for an array of up to `most` elements.
    fn pop_many(self, call: &mut Call, key: &[u8], most: usize) -> Outcome<bool>;
}

struct MultiPop<'a, S> {
    keys: Args<'a>,
    side: S,
    most: usize,
}

impl<'a, S: Side> MultiPop<'a, S> {
    fn read(mut args: Args<'a>) -> Outcome<Self> {
        let count = args.integer_or(1..=i64::MAX, error::NUMKEYS_NOT_POSITIVE)?;
        let (keys, side) = (args.front(count as usize).ok_or(error::SYNTAX)?, S::read(&mut args)?);
        let most = if args.flag("COUNT") { args.integer_or(1..=i64::MAX, BAD_COUNT)? } else { 1 };
        args.end().map(|()| Self { keys, side, most: most as usize })
    }

    /// Says whether one of the keys exists, in which case it has replied.
    fn run(&self, call: &mut Call) -> Outcome<bool> {
        for key in self.keys {
            if self.side.pop_many(call, key, self.most)? {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

/// `BLPOP`, `BRPOP`, `BZPOPMIN` and `BZPOPMAX`.
pub fn pop_one_or_wait<S: Side>(call: &mut Call, mut args: Args, side: S) -> Outcome {
    let keys = args.front(args.len() - 1).ok_or(error::SYNTAX)?;
    let deadline = deadline_in_seconds(args.bytes()?, call.keys.now())?;
    for key in keys {
        if side.pop_one(call, key)? {
            return Ok(());
        }
    }
    call.block(Block::on(S::KIND, keys, deadline), Reply::nil_array)
}

/// `LMPOP` and `ZMPOP`.
pub fn pop<S: Side>(call: &mut Call, args: Args) -> Outcome {
    if MultiPop::<S>::read(args)?.run(call)? { Ok(()) } else { call.reply.with_nil_array() }
}

/// `BLMPOP` and `BZMPOP`.
pub fn pop_or_wait<S: Side>(call: &mut Call, mut args: Args) -> Outcome {
    let (timeout, pop) = (args.bytes()?, MultiPop::<S>::read(args)?);
    let deadline = deadline_in_seconds(timeout, call.keys.now())?;
    if pop.run(call)? {
        return Ok(());
    }
    call.block(Block::on(S::KIND, pop.keys, deadline), Reply::nil_array)
}
