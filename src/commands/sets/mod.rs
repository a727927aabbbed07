//! Commands on sets.

mod algebra;
mod members;
mod random;

use super::keys::length;
use super::prelude::*;
use algebra::Operation::{Difference, Intersection, Union};
use algebra::{combine, keep, sintercard};
use members::*;
use random::{spop, srandmember};

#[rustfmt::skip]
pub const FAMILY: Family = Family { group: "set", categories: &[Category::Set], commands: &[
    Command::write("sadd", -3, sadd).fast().grows().key(1, INSERT)
        .doc("key member [member ...]", "Adds members to a set."),
    Command::write("srem", -3, srem).fast().key(1, TRIM)
        .doc("key member [member ...]", "Removes members from a set."),
    Command::write("smove", 4, smove).fast().key(1, TAKE).key(2, INSERT)
        .doc("source destination member", "Moves a member from one set to another."),
    Command::read("scard", 2, length::<Set>).fast().key(1, INSPECT)
        .doc("key", "Counts the members of a set."),
    Command::read("sismember", 3, sismember).fast().key(1, INSPECT)
        .doc("key member", "Says whether a set has a member."),
    Command::read("smismember", -3, smismember).fast().key(1, READ)
        .doc("key member [member ...]", "Says which of some members a set has."),
    Command::read("smembers", 2, smembers).key(1, READ)
        .doc("key", "Gives every member of a set."),
    Command::read("sscan", -3, sscan).key(1, READ)
        .doc("key cursor [MATCH pattern] [COUNT count]", "Goes through a set, a step at a time."),
    Command::read("srandmember", -2, srandmember).key(1, READ)
        .doc("key [count]", "Gives members of a set at random."),
    Command::write("spop", -2, spop).fast().key(1, TAKE)
        .doc("key [count]", "Takes members out of a set at random."),
    Command::read("sinter", -2, |call, args| combine(call, args, Intersection))
        .keys(KeySpec::all_from(1, READ))
        .doc("key [key ...]", "Gives the members that all of some sets have."),
    Command::read("sunion", -2, |call, args| combine(call, args, Union))
        .keys(KeySpec::all_from(1, READ))
        .doc("key [key ...]", "Gives the members that any of some sets has."),
    Command::read("sdiff", -2, |call, args| combine(call, args, Difference))
        .keys(KeySpec::all_from(1, READ))
        .doc("key [key ...]", "Gives the members that only the first of some sets has."),
    Command::read("sintercard", -3, sintercard).keys(KeySpec::counted(1, READ))
        .doc("numkeys key [key ...] [LIMIT limit]", "Counts the members that some sets share."),
    Command::write("sinterstore", -3, |call, args| keep(call, args, Intersection, "sinterstore"))
        .grows().key(1, OVERWRITE).keys(KeySpec::all_from(2, READ))
        .doc("destination key [key ...]", "Stores the members that all of some sets have."),
    Command::write("sunionstore", -3, |call, args| keep(call, args, Union, "sunionstore"))
        .grows().key(1, OVERWRITE).keys(KeySpec::all_from(2, READ))
        .doc("destination key [key ...]", "Stores the members that any of some sets has."),
    Command::write("sdiffstore", -3, |call, args| keep(call, args, Difference, "sdiffstore"))
        .grows().key(1, OVERWRITE).keys(KeySpec::all_from(2, READ))
        .doc("destination key [key ...]",
            "Stores the members that only the first of some sets has."),
]};
