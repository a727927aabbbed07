//! Commands on single members, and those that walk or sample them.

use fastrand::Rng;

use super::ranges::Direction;
use super::{Layout, reply_score};
use crate::commands::cursor::{ScanOptions, read_cursor, reply_cursor};
use crate::commands::prelude::*;
use crate::commands::unordered::{Population, read_count, reply_sample};
use crate::pages::Cursor;
use crate::resp::number::Digits;
use crate::value::sorted_set::{Scored, View};
use crate::value::{Kind, SortedSet};

pub fn zrem(call: &mut Call, mut args: Args) -> Outcome {
    let removed = call.keys.update(SortedSet, args.bytes()?, "zrem", |set| {
        Ok(args.filter(|member| set.remove(member)).count())
    })?;
    call.reply.integer(removed.unwrap_or(0));
    Ok(())
}

pub fn zcard(call: &mut Call, mut args: Args) -> Outcome {
    call.reply.integer(call.keys.read(SortedSet, args.bytes()?)?.unwrap_or_default().len());
    Ok(())
}

pub fn zscore(call: &mut Call, mut args: Args) -> Outcome {
    let set = call.keys.read(SortedSet, args.bytes()?)?.unwrap_or_default();
    reply_score(call.reply, set.score(args.bytes()?));
    Ok(())
}

pub fn zmscore(call: &mut Call, mut args: Args) -> Outcome {
    let set = call.keys.read(SortedSet, args.bytes()?)?.unwrap_or_default();
    call.reply.array(args.len());
    args.for_each(|member| reply_score(call.reply, set.score(member)));
    Ok(())
}

pub fn rank(call: &mut Call, mut args: Args, direction: Direction) -> Outcome {
    let (key, member) = (args.bytes()?, args.bytes()?);
    match direction {
        _ if args.len() <= 1 => {}
        Direction::Ascending => return Err(Error::wrong_arity("zrank")),
        Direction::Descending => return Err(Error::wrong_arity("zrevrank")),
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
    let (mut next, mut found) = (Cursor(0), Vec::new());
    if let Some(set) = call.keys.read(SortedSet, key)? {
        let options = ScanOptions::read(args, Some(Kind::SortedSet))?;
        next = set.scan(cursor, options.count, |scored| {
            found.extend(options.matches(scored.0).then_some(scored));
        });
    }
    reply_cursor(call.reply, next);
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
}

pub fn zrandmember(call: &mut Call, mut args: Args) -> Outcome {
    let (key, random) = (args.bytes()?, &mut call.keys.random());
    let count = (!args.is_empty()).then(|| read_count(&mut args)).transpose()?;
    let layout = Layout::of(call.reply, args.flag("WITHSCORES"));
    args.end()?;
    if layout != Layout::Members && count.is_some_and(|count| count.abs() > i64::MAX / 2) {
        return Err(error::OUT_OF_RANGE);
    }
    let set = call.keys.read(SortedSet, key)?.unwrap_or_default();
    let Some(count) = count else {
        call.reply.bulk_or_nil(set.draw(random).map(View::name));
        return Ok(());
    };
    let write = |reply: &mut Reply, scored| layout.write_one(reply, scored);
    reply_sample(call.reply, &set, count, random, layout.width(), write)
}
