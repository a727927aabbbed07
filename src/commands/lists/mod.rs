//! Commands on lists.

mod ends;
mod positions;

use self::ends::*;
pub(super) use self::positions::span;
use self::positions::*;
use super::keys::length;
use super::multi_pop::{self, KEYS_BEFORE_TIMEOUT, pop_one_or_wait};
use super::prelude::*;
use crate::value::list::End::{self, Back, Front};

const BLOCKING: &[Flag] = &[Flag::Blocking];

#[rustfmt::skip]
pub const FAMILY: Family = Family { group: "list", categories: &[Category::List], commands: &[
    Command::write("lpush", -3, |call, args| push(call, args, Front)).fast().grows().key(1, INSERT)
        .doc("key element [element ...]", "Adds elements at the head of a list."),
    Command::write("rpush", -3, |call, args| push(call, args, Back)).fast().grows().key(1, INSERT)
        .doc("key element [element ...]", "Adds elements at the tail of a list."),
    Command::write("lpushx", -3, |call, args| push_existing(call, args, Front))
        .fast().grows().key(1, INSERT)
        .doc("key element [element ...]", "Adds elements at the head of a list that exists."),
    Command::write("rpushx", -3, |call, args| push_existing(call, args, Back))
        .fast().grows().key(1, INSERT)
        .doc("key element [element ...]", "Adds elements at the tail of a list that exists."),
    Command::write("lpop", -2, |call, args| pop(call, args, Front)).fast().key(1, TAKE)
        .doc("key [count]", "Takes elements from the head of a list."),
    Command::write("rpop", -2, |call, args| pop(call, args, Back)).fast().key(1, TAKE)
        .doc("key [count]", "Takes elements from the tail of a list."),
    Command::write("lmpop", -4, multi_pop::pop::<End>).keys(KeySpec::counted(1, TAKE))
        .doc("numkeys key [key ...] <LEFT | RIGHT> [COUNT count]",
            "Takes elements from the first of some lists that exists."),
    Command::write("lmove", 5, lmove).grows().key(1, TAKE).key(2, INSERT)
        .doc("source destination <LEFT | RIGHT> <LEFT | RIGHT>",
            "Moves an element from an end of one list to an end of another."),
    Command::write("rpoplpush", 3, rpoplpush).grows().key(1, TAKE).key(2, INSERT)
        .doc("source destination", "Moves the tail of one list to the head of another."),
    Command::write("blpop", -3, |call, args| pop_one_or_wait(call, args, Front))
        .flags(BLOCKING).keys(KEYS_BEFORE_TIMEOUT)
        .doc("key [key ...] timeout", "Takes the head of one of some lists, or waits to."),
    Command::write("brpop", -3, |call, args| pop_one_or_wait(call, args, Back))
        .flags(BLOCKING).keys(KEYS_BEFORE_TIMEOUT)
        .doc("key [key ...] timeout", "Takes the tail of one of some lists, or waits to."),
    Command::write("blmpop", -5, multi_pop::pop_or_wait::<End>)
        .flags(BLOCKING).keys(KeySpec::counted(2, TAKE))
        .doc("timeout numkeys key [key ...] <LEFT | RIGHT> [COUNT count]",
            "Does what LMPOP does, or waits until it can."),
    Command::write("blmove", 6, blmove).flags(BLOCKING).grows().key(1, TAKE).key(2, INSERT)
        .doc("source destination <LEFT | RIGHT> <LEFT | RIGHT> timeout",
            "Does what LMOVE does, or waits until it can."),
    Command::write("brpoplpush", 4, brpoplpush).flags(BLOCKING).grows().key(1, TAKE).key(2, INSERT)
        .doc("source destination timeout", "Does what RPOPLPUSH does, or waits until it can."),
    Command::read("llen", 2, length::<List>).fast().key(1, INSPECT)
        .doc("key", "Counts the elements of a list."),
    Command::read("lindex", 3, lindex).key(1, READ)
        .doc("key index", "Gives the element at a position."),
    Command::read("lrange", 4, lrange).key(1, READ)
        .doc("key start stop", "Gives the elements from one position to another."),
    Command::read("lpos", -3, lpos).key(1, READ)
        .doc("key element [RANK rank] [COUNT num-matches] [MAXLEN len]",
            "Finds the positions of an element."),
    Command::write("lset", 4, lset).grows().key(1, UPDATE)
        .doc("key index element", "Replaces the element at a position."),
    Command::write("linsert", 5, linsert).grows().key(1, INSERT)
        .doc("key <BEFORE | AFTER> pivot element", "Adds an element next to another."),
    Command::write("lrem", 4, lrem).key(1, TRIM)
        .doc("key count element", "Removes occurrences of an element."),
    Command::write("ltrim", 4, ltrim).key(1, TRIM)
        .doc("key start stop", "Keeps only the elements from one position to another."),
]};
