//! Commands on sorted sets.

pub(super) mod add;
mod algebra;
mod bounds;
mod members;
mod pops;
pub(super) mod propagation;
mod ranges;

use algebra::Operation::{Difference, Intersection, Union};
use bounds::By;
use ranges::Direction::{self, Ascending, Descending};
pub(super) use ranges::{Propagate, store};

use crate::commands::keys::length;
use crate::commands::multi_pop::{self, KEYS_BEFORE_TIMEOUT, pop_one_or_wait};
use crate::commands::prelude::*;
use crate::commands::unordered::random_pairs;
use crate::value::sorted_set::Scored;

#[rustfmt::skip]
pub const FAMILY: Family = Family {
    group: "sorted-set", categories: &[Category::SortedSet], commands: &[
    Command::write("zadd", -4, add::zadd).fast().grows().key(1, UPDATE)
        .doc("key [NX | XX] [GT | LT] [CH] [INCR] score member [score member ...]",
            "Adds members, or changes their scores."),
    Command::write("zincrby", 4, add::zincrby).fast().grows().key(1, MODIFY)
        .doc("key increment member", "Adds to a member's score."),
    Command::write("zrem", -3, members::zrem).fast().key(1, TRIM)
        .doc("key member [member ...]", "Removes members."),
    Command::read("zcard", 2, length::<SortedSet>).fast().key(1, INSPECT)
        .doc("key", "Counts the members."),
    Command::read("zscore", 3, members::zscore).fast().key(1, READ)
        .doc("key member", "Gives a member's score."),
    Command::read("zmscore", -3, members::zmscore).fast().key(1, READ)
        .doc("key member [member ...]", "Gives the scores of several members."),
    Command::read("zrank", -3, |call, args| members::rank(call, args, Ascending))
        .fast().key(1, READ)
        .doc("key member [WITHSCORE]", "Gives a member's position, from the lowest score up."),
    Command::read("zrevrank", -3, |call, args| members::rank(call, args, Descending))
        .fast().key(1, READ)
        .doc("key member [WITHSCORE]", "Gives a member's position, from the highest score down."),
    Command::read("zrandmember", -2, |call, args| random_pairs(call, args, SortedSet, "WITHSCORES"))
        .key(1, READ)
        .doc("key [count [WITHSCORES]]", "Gives members chosen at random."),
    Command::read("zscan", -3, members::zscan).key(1, READ)
        .doc("key cursor [MATCH pattern] [COUNT count] [NOSCORES]",
            "Walks the members, a few at a time."),

    Command::read("zcount", 4, |call, args| ranges::count(call, args, By::Score))
        .fast().key(1, READ)
        .doc("key min max", "Counts the members between two scores."),
    Command::read("zlexcount", 4, |call, args| ranges::count(call, args, By::Name))
        .fast().key(1, READ)
        .doc("key min max", "Counts the members between two names."),
    Command::read("zrange", -4, ranges::zrange).key(1, READ)
        .doc("key start stop [BYSCORE | BYLEX] [REV] [LIMIT offset count] [WITHSCORES]",
            "Gives the members between two positions, scores or names."),
    Command::write("zrangestore", -5, ranges::zrangestore).grows().key(1, OVERWRITE).key(2, READ)
        .doc("dst src min max [BYSCORE | BYLEX] [REV] [LIMIT offset count]",
            "Stores the members between two positions, scores or names."),
    Command::read("zrevrange", -4, |call, args| ranges::list(call, args, By::Rank, Descending))
        .key(1, READ)
        .doc("key start stop [WITHSCORES]",
            "Gives the members between two positions, highest first."),
    Command::read("zrangebyscore", -4, |call, args| ranges::list(call, args, By::Score, Ascending))
        .key(1, READ)
        .doc("key min max [WITHSCORES] [LIMIT offset count]",
            "Gives the members between two scores."),
    Command::read("zrevrangebyscore", -4,
        |call, args| ranges::list(call, args, By::Score, Descending)).key(1, READ)
        .doc("key max min [WITHSCORES] [LIMIT offset count]",
            "Gives the members between two scores, highest first."),
    Command::read("zrangebylex", -4, |call, args| ranges::list(call, args, By::Name, Ascending))
        .key(1, READ)
        .doc("key min max [LIMIT offset count]", "Gives the members between two names."),
    Command::read("zrevrangebylex", -4, |call, args| ranges::list(call, args, By::Name, Descending))
        .key(1, READ)
        .doc("key max min [LIMIT offset count]",
            "Gives the members between two names, last first."),
    Command::write("zremrangebyrank", 4, |call, args| ranges::remove(call, args, By::Rank))
        .key(1, TRIM)
        .doc("key start stop", "Removes the members between two positions."),
    Command::write("zremrangebyscore", 4, |call, args| ranges::remove(call, args, By::Score))
        .key(1, TRIM)
        .doc("key min max", "Removes the members between two scores."),
    Command::write("zremrangebylex", 4, |call, args| ranges::remove(call, args, By::Name))
        .key(1, TRIM)
        .doc("key min max", "Removes the members between two names."),

    Command::write("zpopmin", -2, |call, args| pops::pop(call, args, Ascending))
        .fast().key(1, TAKE)
        .doc("key [count]", "Takes the members with the lowest scores."),
    Command::write("zpopmax", -2, |call, args| pops::pop(call, args, Descending))
        .fast().key(1, TAKE)
        .doc("key [count]", "Takes the members with the highest scores."),
    Command::write("zmpop", -4, multi_pop::pop::<Direction>).keys(KeySpec::counted(1, TAKE))
        .doc("numkeys key [key ...] <MIN | MAX> [COUNT count]",
            "Takes members from one end of the first sorted set that has any."),
    Command::write("bzpopmin", -3, |call, args| pop_one_or_wait(call, args, Ascending))
        .fast().flags(&[Flag::Blocking]).keys(KEYS_BEFORE_TIMEOUT)
        .doc("key [key ...] timeout", "Takes the member with the lowest score, or waits for one."),
    Command::write("bzpopmax", -3, |call, args| pop_one_or_wait(call, args, Descending))
        .fast().flags(&[Flag::Blocking]).keys(KEYS_BEFORE_TIMEOUT)
        .doc("key [key ...] timeout", "Takes the member with the highest score, or waits for one."),
    Command::write("bzmpop", -5, multi_pop::pop_or_wait::<Direction>)
        .flags(&[Flag::Blocking]).keys(KeySpec::counted(2, TAKE))
        .doc("timeout numkeys key [key ...] <MIN | MAX> [COUNT count]",
            "Takes members from one end of the first sorted set that has any, or waits for some."),

    Command::read("zunion", -3, |call, args| algebra::list(call, args, Union))
        .keys(KeySpec::counted(1, READ))
        .doc("numkeys key [key ...] [WEIGHTS weight [weight ...]] \
            [AGGREGATE <SUM | MIN | MAX | COUNT>] [WITHSCORES]",
            "Gives the members that are in any of the sets."),
    Command::read("zinter", -3, |call, args| algebra::list(call, args, Intersection))
        .keys(KeySpec::counted(1, READ))
        .doc("numkeys key [key ...] [WEIGHTS weight [weight ...]] \
            [AGGREGATE <SUM | MIN | MAX | COUNT>] [WITHSCORES]",
            "Gives the members that are in all of the sets."),
    Command::read("zdiff", -3, |call, args| algebra::list(call, args, Difference))
        .keys(KeySpec::counted(1, READ))
        .doc("numkeys key [key ...] [WITHSCORES]", "Gives the members only the first set has."),
    Command::write("zunionstore", -4, |call, args| algebra::keep(call, args, Union))
        .grows().key(1, OVERWRITE).keys(KeySpec::counted(2, READ))
        .doc("destination numkeys key [key ...] [WEIGHTS weight [weight ...]] \
            [AGGREGATE <SUM | MIN | MAX | COUNT>]",
            "Stores the members that are in any of the sets."),
    Command::write("zinterstore", -4, |call, args| algebra::keep(call, args, Intersection))
        .grows().key(1, OVERWRITE).keys(KeySpec::counted(2, READ))
        .doc("destination numkeys key [key ...] [WEIGHTS weight [weight ...]] \
            [AGGREGATE <SUM | MIN | MAX | COUNT>]",
            "Stores the members that are in all of the sets."),
    Command::write("zdiffstore", -4, |call, args| algebra::keep(call, args, Difference))
        .grows().key(1, OVERWRITE).keys(KeySpec::counted(2, READ))
        .doc("destination numkeys key [key ...]", "Stores the members only the first set has."),
    Command::read("zintercard", -3, algebra::zintercard).keys(KeySpec::counted(1, READ))
        .doc("numkeys key [key ...] [LIMIT limit]", "Counts the members that all the sets have."),
]};

/// How an array shows its members.
#[derive(Clone, Copy, PartialEq)]
enum Layout {
    Members,
    /// Members and scores in turn.
    Flat,
    /// An array for each member and its score.
    Pairs,
}

impl Layout {
    fn of(reply: &Reply, with_scores: bool) -> Self {
        match (with_scores, reply.is_resp3()) {
            (false, _) => Self::Members,
            (true, false) => Self::Flat,
            (true, true) => Self::Pairs,
        }
    }

    /// How many of the array's elements a member takes.
    fn width(self) -> usize {
        if self == Self::Flat { 2 } else { 1 }
    }

    fn write<'a>(self, reply: &mut Reply, members: impl ExactSizeIterator<Item = Scored<'a>>) {
        reply.array(members.len() * self.width());
        members.for_each(|scored| self.write_one(reply, scored));
    }

    #[inline]
    fn write_one(self, reply: &mut Reply, (member, score): Scored) {
        if self == Self::Pairs {
            reply.array(2);
        }
        reply.bulk(member);
        if self != Self::Members {
            reply.double(score);
        }
    }
}
