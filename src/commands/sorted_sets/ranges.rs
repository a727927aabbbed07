//! Commands that list, store, count or remove a range of a sorted set.

use super::Layout;
use super::bounds::{Bounds, By, is_portable_score};
use super::propagation::propagate_members;
use crate::commands::prelude::*;
use crate::commands::unordered::HEAVY_ELEMENTS;
use crate::value::sorted_set::{Builder, View};

const LIMIT_BY_RANK: Error = Error::fixed(
    "ERR syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX",
);
const DUPLICATE: Error = Error::fixed("ERR a sorted set has the same member twice");
const SCORES_BY_NAME: Error =
    Error::fixed("ERR syntax error, WITHSCORES not supported in combination with BYLEX");

#[derive(Clone, Copy, PartialEq)]
pub enum Direction {
    Ascending,
    Descending,
}

impl Direction {
    /// Of the ranks `within`, those that stand at `places` when walked in this direction.
    #[inline]
    pub fn select(self, within: Range<usize>, places: Range<usize>) -> Range<usize> {
        let [near, far] = [places.start, places.end].map(|place| place.min(within.len()));
        match self {
            Self::Ascending => within.start + near..within.start + far,
            Self::Descending => within.end - far..within.end - near,
        }
    }

    #[inline]
    pub(super) fn write(self, reply: &mut Reply, layout: Layout, set: View, ranks: Range<usize>) {
        match self {
            Self::Ascending => layout.write(reply, set.range(ranks)),
            Self::Descending => layout.write(reply, set.range(ranks).rev()),
        }
    }
}

struct Query<'a> {
    key: &'a [u8],
    bounds: Bounds<'a>,
    direction: Direction,
    /// What `LIMIT` keeps.
    places: Range<usize>,
    with_scores: bool,
}

impl<'a> Query<'a> {
    /// Options may choose the order and direction unless the command's name has `implied` them.
    fn read(mut args: Args<'a>, implied: Option<(By, Direction)>, stores: bool) -> Outcome<Self> {
        let (mut by, mut direction) = implied.unzip();
        let (key, from, to) = (args.bytes()?, args.bytes()?, args.bytes()?);
        const NO_COUNT: i64 = -1;
        let (mut limit, mut with_scores) = ([0, NO_COUNT], false);
        while let Some(word) = args.word() {
            match &*word {
                "WITHSCORES" if !stores => with_scores = true,
                "LIMIT" if args.len() >= 2 => limit = [args.integer()?, args.integer()?],
                "REV" if direction.is_none() => direction = Some(Direction::Descending),
                "BYSCORE" if by.is_none() => by = Some(By::Score),
                "BYLEX" if by.is_none() => by = Some(By::Name),
                _ => return Err(error::SYNTAX),
            }
        }
        let (by, direction) = (by.unwrap_or(By::Rank), direction.unwrap_or(Direction::Ascending));
        let bounds = match (by, direction) {
            (By::Rank, _) if limit[1] != NO_COUNT => return Err(LIMIT_BY_RANK),
            (By::Name, _) if with_scores => return Err(SCORES_BY_NAME),
            (By::Rank, _) | (_, Direction::Ascending) => Bounds::read(by, from, to)?,
            (_, Direction::Descending) => Bounds::read(by, to, from)?,
        };
        // A negative offset skips everything, and a negative count keeps everything.
        let [offset, count] = limit.map(|n| usize::try_from(n).unwrap_or(usize::MAX));
        let places = offset..offset.saturating_add(count);
        Ok(Self { key, bounds, direction, places, with_scores })
    }

    fn ranks(&self, set: View) -> Range<usize> {
        match self.bounds {
            Bounds::Ranks(..) => self.direction.select(0..set.len(), self.bounds.ranks(set)),
            Bounds::Cuts(..) => self.direction.select(self.bounds.ranks(set), self.places.clone()),
        }
    }

    fn answer(&self, call: &mut Call, args: Args) -> Outcome {
        let object = call.keys.object(self.key);
        let set = object.map(|object| object.view(SortedSet)).transpose()?.unwrap_or_default();
        let (ranks, direction) = (self.ranks(set), self.direction);
        let layout = Layout::of(call.reply, self.with_scores);
        let Some(large) = object.filter(|_| ranks.len() > HEAVY_ELEMENTS) else {
            direction.write(call.reply, layout, set, ranks);
            return Ok(());
        };
        let held = Held::new(SortedSet, large)?;
        call.reply_from_view(args, true, move |reply| {
            direction.write(reply, layout, held.view(), ranks);
        })
    }
}

pub fn zrange(call: &mut Call, args: Args) -> Outcome {
    Query::read(args, None, false)?.answer(call, args)
}

/// The older commands, each of which is `ZRANGE` with some options.
pub fn list(call: &mut Call, args: Args, by: By, direction: Direction) -> Outcome {
    Query::read(args, Some((by, direction)), false)?.answer(call, args)
}

pub fn zrangestore(call: &mut Call, mut args: Args) -> Outcome {
    call.keys.count_lookups();
    let destination = args.bytes()?;
    let query = Query::read(args, None, true)?;
    let set = call.keys.read(SortedSet, query.key)?.unwrap_or_default();
    let ranks = query.ranks(set);
    check_work(call.work_limit, set, &ranks)?;
    let members = set.range(ranks.clone()).collect();
    // By rank, since a negative offset, or names among unequal scores, select by the encoding.
    if let Some([first, last]) = first_and_last(ranks) {
        call.keys.propagate_as(&[b"ZRANGESTORE", destination, query.key, &first, &last]);
    } else {
        call.keys.propagate_as(&[b"DEL", destination]);
    }
    store(call, destination, members, "zrangestore", Propagate::Command)
}

#[inline]
pub fn check_work(limit: WorkLimit, set: View, ranks: &Range<usize>) -> Outcome {
    limit.check_like(ranks.len(), || Some(set.range(ranks.clone()).next()?.0))
}

fn first_and_last(ranks: Range<usize>) -> Option<[Digits; 2]> {
    (!ranks.is_empty()).then(|| [ranks.start, ranks.end - 1].map(Digits::integer))
}

/// What the AOF and the replicas get for a stored set.
#[derive(Clone, Copy, PartialEq)]
pub enum Propagate {
    Command,
    Result,
}

/// Makes `key` a sorted set of distinct `members`, and replies with their number.
pub fn store(
    call: &mut Call,
    key: &[u8],
    members: Builder,
    event: &'static str,
    propagate: Propagate,
) -> Outcome {
    let result: Option<Object> = members.finish(key, &call.keys.limits()).or(Err(DUPLICATE))?;
    if propagate == Propagate::Result {
        let set = result.as_ref().map(|object| object.view(SortedSet)).transpose()?;
        propagate_members(&mut call.keys, key, set.unwrap_or_default());
    }
    call.reply.with_integer(call.keys.store(key, result, event))
}

pub fn count(call: &mut Call, mut args: Args, by: By) -> Outcome {
    let (key, bounds) = (args.bytes()?, Bounds::read(by, args.bytes()?, args.bytes()?)?);
    call.reply.with_integer(bounds.ranks(call.keys.read(SortedSet, key)?.unwrap_or_default()).len())
}

pub fn remove(call: &mut Call, mut args: Args, by: By) -> Outcome {
    let (key, bounds) = (args.bytes()?, Bounds::read(by, args.bytes()?, args.bytes()?)?);
    let event = match by {
        By::Rank => "zremrangebyrank",
        By::Score => "zremrangebyscore",
        By::Name => "zremrangebylex",
    };
    let removed = call.keys.update(SortedSet, key, event, |set| {
        let ranks = bounds.ranks(set.view());
        check_work(call.work_limit, set.view(), &ranks)?;
        let is_portable = match by {
            By::Rank => true,
            By::Score => args.at(2).all(is_portable_score),
            By::Name => has_one_score(set.view()),
        };
        set.remove_range(ranks.clone());
        Ok((ranks, is_portable))
    })?;
    let (ranks, is_portable) = removed.unwrap_or((0..0, true));
    if !is_portable && let Some([first, last]) = first_and_last(ranks.clone()) {
        call.keys.propagate_as(&[b"ZREMRANGEBYRANK", key, &first, &last]);
    }
    call.reply.with_integer(ranks.len())
}

/// Only then are the members in order of name. Otherwise what a search by name finds depends on
/// the members that it happens to compare.
fn has_one_score(set: View) -> bool {
    set.iter().next().map(|(_, score)| score) == set.iter().next_back().map(|(_, score)| score)
}
