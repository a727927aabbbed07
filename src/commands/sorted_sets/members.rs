//! Commands on single members, and those that walk or sample them.

use super::ranges::Direction;
use crate::commands::cursor::{ScanOptions, read_cursor, reply_cursor};
use crate::commands::prelude::*;
use crate::commands::unordered::Population;
use crate::value::sorted_set::{Scored, View};

pub fn zrem(call: &mut Call, mut args: Args) -> Outcome {
    let removed = call.keys.update(SortedSet, args.bytes()?, "zrem", |set| {
        Ok(args.filter(|member| set.remove(member)).count())
    })?;
    call.reply.with_integer(removed.unwrap_or(0))
}

pub fn zscore(call: &mut Call, mut args: Args) -> Outcome {
    let set = call.keys.read(SortedSet, args.bytes()?)?.unwrap_or_default();
    call.reply.with_optional(set.score(args.bytes()?), Reply::double)
}

pub fn zmscore(call: &mut Call, mut args: Args) -> Outcome {
    let set = call.keys.read(SortedSet, args.bytes()?)?.unwrap_or_default();
    call.reply.with_each(args, |reply, member| reply.or_nil(set.score(member), Reply::double))
}

pub fn rank(call: &mut Call, mut args: Args, direction: Direction) -> Outcome {
    let (key, member) = (args.bytes()?, args.bytes()?);
    if args.len() > 1 {
        let is_reversed = direction == Direction::Descending;
        return Err(Error::wrong_arity(if is_reversed { "zrevrank" } else { "zrank" }));
    }
    let with_score = args.flag("WITHSCORE");
    args.end()?;
    let set = call.keys.read(SortedSet, key)?.unwrap_or_default();
    let place = |rank| direction.select(0..set.len(), rank..rank + 1).start;
    match set.rank(member) {
        None if with_score => call.reply.nil_array(),
        None => call.reply.nil(),
        Some((rank, score)) if with_score => {
            call.reply.array(2);
            call.reply.integer(place(rank));
            call.reply.double(score);
        }
        Some((rank, _)) => call.reply.integer(place(rank)),
    }
    Ok(())
}

pub fn zscan(call: &mut Call, mut args: Args) -> Outcome {
    let (key, cursor) = (args.bytes()?, read_cursor(&mut args)?);
    let (mut next, mut found, mut with_scores) = (Cursor(0), Vec::new(), true);
    if let Some(set) = call.keys.read(SortedSet, key)? {
        let options = ScanOptions::read(args, Some(Kind::SortedSet))?;
        with_scores = options.with_values;
        next = set.scan(cursor, options.count, |scored| {
            found.extend(options.matches(scored.0).then_some(scored));
        });
    }
    reply_cursor(call.reply, next);
    if !with_scores {
        return call.reply.with_bulks(found.into_iter().map(|(member, _)| member));
    }
    call.reply.array(found.len() * 2);
    for (member, score) in found {
        call.reply.bulk(member);
        call.reply.bulk(Digits::double(score));
    }
    Ok(())
}

impl<'a> Population<'a> for View<'a> {
    type Element = Scored<'a>;

    fn all(&self) -> impl ExactSizeIterator<Item = Scored<'a>> {
        self.iter()
    }

    fn draw(&self, random: &mut Rng) -> Option<Scored<'a>> {
        random.choice(0..self.len()).and_then(|rank| self.range(rank..rank + 1).next())
    }

    fn name((member, _): Scored<'a>) -> &'a [u8] {
        member
    }

    fn write_value(reply: &mut Reply, (_, score): Scored<'a>) {
        reply.double(score);
    }
}
