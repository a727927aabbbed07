//! Taking members from either end. Whatever chose the key, a plain pop of it is propagated.

use super::Layout;
use super::ranges::{Direction, check_work};
use crate::commands::multi_pop::Side;
use crate::commands::prelude::*;
use crate::value::sorted_set::View;

/// The name of the plain pop, which is also the name of its event.
fn plain_pop(direction: Direction) -> &'static str {
    match direction {
        Direction::Ascending => "zpopmin",
        Direction::Descending => "zpopmax",
    }
}

/// Shows `write` the ranks of the first `count` members, and removes them. Says whether the key
/// existed.
#[inline]
fn take(
    call: &mut Call,
    key: &[u8],
    direction: Direction,
    count: usize,
    write: impl FnOnce(&mut Reply, View, Range<usize>),
) -> Outcome<bool> {
    let taken = call.keys.update(SortedSet, key, plain_pop(direction), |set| {
        let ranks = direction.select(0..set.view().len(), 0..count);
        check_work(call.work_limit, set.view(), &ranks)?;
        write(call.reply, set.view(), ranks.clone());
        set.remove_range(ranks);
        Ok(())
    })?;
    Ok(taken.is_some())
}

pub fn pop(call: &mut Call, mut args: Args, direction: Direction) -> Outcome {
    let key = args.bytes()?;
    let (count, layout) = match args.len() {
        0 => (1, Layout::Flat),
        1 => (args.size()?, Layout::of(call.reply, true)),
        _ => return Err(error::SYNTAX),
    };
    let write = |reply: &mut Reply, set: View, ranks| direction.write(reply, layout, set, ranks);
    if take(call, key, direction, count, write)? { Ok(()) } else { call.reply.with_array(0) }
}

impl Side for Direction {
    const KIND: Kind = Kind::SortedSet;

    fn read(args: &mut Args) -> Outcome<Self> {
        Ok(if args.either("MIN", "MAX")? { Self::Ascending } else { Self::Descending })
    }

    fn pop_one(self, call: &mut Call, key: &[u8]) -> Outcome<bool> {
        let exists = take(call, key, self, 1, |reply, set, ranks| {
            reply.array(3);
            reply.bulk(key);
            set.range(ranks).for_each(|scored| Layout::Flat.write_one(reply, scored));
        })?;
        if exists {
            call.keys.propagate_as(&[plain_pop(self).as_bytes(), key]);
        }
        Ok(exists)
    }

    fn pop_many(self, call: &mut Call, key: &[u8], most: usize) -> Outcome<bool> {
        let exists = take(call, key, self, most, |reply, set, ranks| {
            reply.array(2);
            reply.bulk(key);
            self.write(reply, Layout::Pairs, set, ranks);
        })?;
        if exists {
            call.keys.propagate_as(&[plain_pop(self).as_bytes(), key, &Digits::integer(most)]);
        }
        Ok(exists)
    }
}
