//! Adding members and changing their scores.

use super::propagation::{is_hexadecimal, propagate_in_decimal};
use crate::commands::prelude::*;
use crate::value::sorted_set::Scored;

const NX_WITH_XX: Error = Error::fixed("ERR XX and NX options at the same time are not compatible");
const RIVAL_CONDITIONS: Error =
    Error::fixed("ERR GT, LT, and/or NX options at the same time are not compatible");
const INCR_OF_MANY: Error =
    Error::fixed("ERR INCR option supports a single increment-element pair");
const SUM_IS_NAN: Error = Error::fixed("ERR resulting score is not a number (NaN)");

#[derive(Clone, Copy, Default)]
pub struct Options {
    pub only_new: bool,
    pub only_existing: bool,
    pub only_greater: bool,
    pub only_less: bool,
    pub counts_changes: bool,
    pub increments: bool,
}

impl Options {
    #[inline]
    fn read(mut self, args: &mut Args) -> Self {
        // A score nearly always comes first, and is not worth comparing with every option.
        while args.peek(0).and_then(<[u8]>::first).is_some_and(u8::is_ascii_alphabetic) {
            *match () {
                () if args.flag("NX") => &mut self.only_new,
                () if args.flag("XX") => &mut self.only_existing,
                () if args.flag("GT") => &mut self.only_greater,
                () if args.flag("LT") => &mut self.only_less,
                () if args.flag("CH") => &mut self.counts_changes,
                () if args.flag("INCR") => &mut self.increments,
                () => break,
            } = true;
        }
        self
    }

    /// Whether a member whose score is `old` may be given `new`.
    fn allow(self, old: Option<f64>, new: f64) -> bool {
        let Some(old) = old else { return !self.only_existing };
        !(self.only_new || self.only_greater && new <= old || self.only_less && new >= old)
    }
}

pub fn zadd(call: &mut Call, args: Args) -> Outcome {
    add(call, args, Options::default())
}

pub fn zincrby(call: &mut Call, args: Args) -> Outcome {
    add(call, args, Options { increments: true, ..Options::default() })
}

#[inline]
fn add(call: &mut Call, mut args: Args, options: Options) -> Outcome {
    let key = args.bytes()?;
    let options = options.read(&mut args);
    let pairs = args.pairs().filter(|pairs| pairs.len() > 0).ok_or(error::SYNTAX)?;
    let Options { only_new, only_greater, only_less, .. } = options;
    refuse_if(only_new && options.only_existing, NX_WITH_XX)?;
    let conditions = u8::from(only_new) + u8::from(only_greater) + u8::from(only_less);
    refuse_if(conditions > 1, RIVAL_CONDITIONS)?;
    refuse_if(options.increments && pairs.len() > 1, INCR_OF_MANY)?;
    if pairs.clone().any(|(score, _)| is_hexadecimal(score)) {
        propagate_in_decimal(&mut call.keys, args, 1);
    }
    let mut members = pairs.map(|(score, member)| Some((member, parse_double(score)?)));
    let first = members.next().flatten().filter(|_| members.clone().all(|it| it.is_some()));
    let first = first.ok_or(error::NOT_FLOAT)?;
    match options.increments {
        true => increment(call, key, options, first),
        false => insert(call, key, options, [first].into_iter().chain(members.flatten())),
    }
}

/// Gives members their scores where the options allow it, and replies with a count.
#[inline]
pub fn insert<'a>(
    call: &mut Call,
    key: &[u8],
    options: Options,
    members: impl Iterator<Item = Scored<'a>>,
) -> Outcome {
    let count = call.keys.upsert(SortedSet, key, "zadd", |set| {
        let counted = members.filter(|&(member, score)| {
            let (old, new) = set.rescore(member, |old| options.allow(old, score).then_some(score));
            new.is_some() && (old.is_none() || options.counts_changes && new != old)
        });
        Ok(counted.count())
    })?;
    call.reply.with_integer(count)
}

fn increment(call: &mut Call, key: &[u8], options: Options, (member, amount): Scored) -> Outcome {
    let score = call.keys.upsert(SortedSet, key, "zincr", |set| {
        let mut is_nan = false;
        let (_, new) = set.rescore(member, |old| {
            let sum = old.map_or(amount, |old| old + amount);
            let allowed = options.allow(old, sum);
            is_nan = allowed && sum.is_nan();
            (allowed && !is_nan).then_some(sum)
        });
        if is_nan { Err(SUM_IS_NAN) } else { Ok(new) }
    })?;
    call.reply.with_optional(score, Reply::double)
}
