//! Commands that find keys without being given their names. None shows a key that has expired,
//! whether or not it has been deleted yet.

use std::convert::Infallible;

use super::cursor::{ScanOptions, read_cursor, reply_cursor};
use super::prelude::*;
use crate::glob::Glob;

/// The most keys that `KEYS` goes through on the loop.
const KEYS_IN_PLACE: usize = 2048;
/// How many expired keys `RANDOMKEY` draws before it searches for a live one instead.
const RANDOM_DRAWS: usize = 100;

#[rustfmt::skip]
pub const FAMILY: Family = Family { group: "generic", categories: &[Category::Keyspace], commands: &[
    Command::read("keys", 2, keys).categories(&[Category::Dangerous])
        .doc("pattern", "Lists the keys that match a pattern, without holding up other clients."),
    Command::read("scan", -2, scan)
        .doc("cursor [MATCH pattern] [COUNT count] [TYPE type]",
            "Walks the keys in steps. One that is there throughout comes exactly once."),
    Command::read("randomkey", 1, randomkey)
        .doc("", "Gives a key chosen at random."),
]};

/// Whether a look-up at `now` would find the object.
#[inline]
fn is_live(object: &Object, now: Timestamp) -> bool {
    let lasts = |expiry: Option<Timestamp>| expiry.is_none_or(|expiry| expiry >= now);
    lasts(object.expiry())
        && (object.field_deadline() >= now
            || object.view(Hash).is_ok_and(|hash| hash.iter().any(|field| lasts(field.expiry))))
}

fn keys(call: &mut Call, mut args: Args) -> Outcome {
    let pattern = args.bytes()?;
    if !pattern.iter().any(|byte| b"*?[\\".contains(byte)) {
        return call.reply.with_bulks(call.keys.peek(pattern).map(Object::key));
    }
    let (pattern, now) = (Glob::new(pattern), call.keys.expired_before());
    let view = call.keys.whole().into_owned();
    call.reply_from_view(args, view.len() > KEYS_IN_PLACE, move |reply| {
        reply.counted(Reply::array, |reply| {
            let mut found = 0;
            let Ok(()) = view.consume(|object| {
                if pattern.matches(object.key()) && is_live(object, now) {
                    reply.bulk(object.key());
                    found += 1;
                }
                Ok::<_, Infallible>(())
            });
            found
        });
    })
}

fn scan(call: &mut Call, mut args: Args) -> Outcome {
    let (cursor, options) = (read_cursor(&mut args)?, ScanOptions::read(args, None)?);
    let has_type = |object: &Object| {
        let name = object.kind().name().as_bytes();
        options.type_name.is_none_or(|wanted| wanted.eq_ignore_ascii_case(name))
    };
    let (now, objects) = (call.keys.expired_before(), call.keys.whole());
    let mut found = Vec::with_capacity(options.count.min(KEYS_IN_PLACE));
    let next = objects.scan(cursor, options.count, |object| {
        if options.matches(object.key()) && has_type(object) && is_live(object, now) {
            found.push(object.key());
        }
    });
    reply_cursor(call.reply, next);
    call.reply.with_bulks(found)
}

fn randomkey(call: &mut Call, _: Args) -> Outcome {
    let (now, mut random) = (call.keys.expired_before(), call.keys.random());
    let objects = call.keys.whole();
    let draws = (0..RANDOM_DRAWS).map_while(|_| objects.random(&mut random));
    let live = draws.chain(objects.iter()).find(|object| is_live(object, now));
    call.reply.with_bulk_or_nil(live.map(Object::key))
}
