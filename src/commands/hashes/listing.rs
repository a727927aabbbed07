//! Fields that are not asked for by name: all of them, a step of a scan, or some at random.

use crate::commands::cursor::{ScanOptions, read_cursor, reply_cursor};
use crate::commands::prelude::*;
use crate::commands::unordered::{Population, random_pairs, reply_whole};
use crate::value::hash::{self, Field};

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
    call.reply.with_bulks(found)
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

    fn write_value(reply: &mut Reply, field: Field<'a>) {
        reply.bulk(field.value);
    }
}

pub fn hrandfield(call: &mut Call, args: Args) -> Outcome {
    random_pairs(call, args, Hash, "WITHVALUES")
}
