//! Fields that are not asked for by name: all of them, a step of a scan, or some at random.

use fastrand::Rng;

use crate::commands::cursor::{ScanOptions, read_cursor, reply_cursor};
use crate::commands::prelude::*;
use crate::commands::unordered::{Population, read_count, reply_sample, reply_whole};
use crate::pages::Cursor;
use crate::value::hash::{self, Field};
use crate::value::{Hash, Kind};

pub fn hkeys(call: &mut Call, args: Args) -> Outcome {
    reply_whole(call, args, Hash, |reply, hash| reply.bulks(hash.iter().map(|field| field.name)))
}

pub fn hvals(call: &mut Call, args: Args) -> Outcome {
    reply_whole(call, args, Hash, |reply, hash| reply.bulks(hash.iter().map(|field| field.value)))
}

pub fn hgetall(call: &mut Call, args: Args) -> Outcome {
    reply_whole(call, args, Hash, |reply, hash| {
        reply.map(hash.len());
        hash.iter().for_each(|field| {
            reply.bulk(field.name);
            reply.bulk(field.value);
        });
    })
}

pub fn hscan(call: &mut Call, mut args: Args) -> Outcome {
    let (key, cursor) = (args.bytes()?, read_cursor(&mut args)?);
    let (mut next, mut found) = (Cursor(0), Vec::new());
    if let Some(hash) = call.keys.read(Hash, key)? {
        let options = ScanOptions::read(args, Some(Kind::Hash))?;
        next = hash.scan(cursor, options.count, |field| {
            if options.matches(field.name) {
                found.push(field.name);
                found.extend(options.with_values.then_some(field.value));
            }
        });
    }
    reply_cursor(call.reply, next);
    call.reply.bulks(found);
    Ok(())
}

impl<'a> Population<'a> for hash::View<'a> {
    type Element = Field<'a>;

    fn all(&self) -> impl ExactSizeIterator<Item = Field<'a>> {
        self.iter()
    }

    fn draw(&self, random: &mut Rng) -> Option<Field<'a>> {
        self.random(random)
    }

    fn name(field: Field<'a>) -> &'a [u8] {
        field.name
    }
}

pub fn hrandfield(call: &mut Call, mut args: Args) -> Outcome {
    let (key, mut random) = (args.bytes()?, call.keys.random());
    if args.is_empty() {
        let hash = call.keys.read(Hash, key)?.unwrap_or_default();
        call.reply.bulk_or_nil(hash.random(&mut random).map(|field| field.name));
        return Ok(());
    }
    let (count, with_values) = (read_count(&mut args)?, args.flag("WITHVALUES"));
    args.end()?;
    if with_values && count.abs() > i64::MAX / 2 {
        return Err(error::OUT_OF_RANGE);
    }
    let hash = call.keys.read(Hash, key)?.unwrap_or_default();
    let width = if with_values && !call.reply.is_resp3() { 2 } else { 1 };
    reply_sample(call.reply, &hash, count, &mut random, width, |reply, field| {
        if with_values && reply.is_resp3() {
            reply.array(2);
        }
        reply.bulk(field.name);
        if with_values {
            reply.bulk(field.value);
        }
    })
}
