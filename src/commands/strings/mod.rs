//! Commands on strings.

mod bounded;
mod comparison;
mod lcs;
mod numbers;
mod options;
mod parts;
mod whole;

use self::numbers::{add, decrby, incrby, incrbyfloat};
use super::keys::length;
use super::scale::Scale::{Millis, Seconds};

pub use self::parts::{SizeLimit, check_room, clamped_range, ordered_range};
use self::parts::{append, getrange, setrange};
use self::whole::*;
use super::prelude::*;

const EVERY_OTHER: Extent = Extent::Range { last: -1, step: 2 };

#[rustfmt::skip]
pub const FAMILY: Family = Family { group: "string", categories: &[Category::String], commands: &[
    Command::read("get", 2, get).fast().key(1, READ)
        .doc("key", "Gives a string."),
    Command::write("set", -3, set).grows().key(1, MODIFY.at_most()).keys_found_by(key_of_set)
        .doc("key value [NX | XX | IFEQ ifeq-value | IFNE ifne-value | IFDEQ ifdeq-digest | \
              IFDNE ifdne-digest] [GET] [EX seconds | PX milliseconds | \
              EXAT unix-time-seconds | PXAT unix-time-milliseconds | KEEPTTL]",
             "Stores a string, whatever the key held."),
    Command::write("setnx", 3, msetnx).fast().grows().key(1, CREATE)
        .doc("key value", "Stores a string unless the key exists."),
    Command::write("setex", 4, |call, args| set_for_a_time(call, args, Seconds, "setex"))
        .grows().key(1, OVERWRITE)
        .doc("key seconds value", "Stores a string for some seconds."),
    Command::write("psetex", 4, |call, args| set_for_a_time(call, args, Millis, "psetex"))
        .grows().key(1, OVERWRITE)
        .doc("key milliseconds value", "Stores a string for some milliseconds."),
    Command::write("getset", 3, getset).fast().grows().key(1, MODIFY)
        .doc("key value", "Stores a string and gives the one before."),
    Command::write("getex", -2, getex).fast().key(1, MODIFY)
        .doc("key [EX seconds | PX milliseconds | EXAT unix-time-seconds | \
              PXAT unix-time-milliseconds | PERSIST]",
             "Gives a string and changes its expiry."),
    Command::write("getdel", 2, getdel).fast().key(1, TAKE)
        .doc("key", "Gives a string and deletes it."),
    Command::write("delifeq", 3, delifeq).fast().key(1, REMOVE)
        .doc("key value", "Deletes a string if it has the given value."),
    Command::write("delex", -2, delex).fast().key(1, TRIM.at_most()).keys_found_by(key_of_delex)
        .doc("key [IFEQ ifeq-value | IFNE ifne-value | IFDEQ ifdeq-digest | IFDNE ifdne-digest]",
             "Deletes a key, or a string whose value or digest meets a condition."),
    Command::read("digest", 2, digest).fast().key(1, READ)
        .doc("key", "Gives the XXH3 hash of a string, in hexadecimal."),
    Command::read("mget", -2, mget).fast().keys(KeySpec::all_from(1, READ))
        .doc("key [key ...]", "Gives several strings."),
    Command::write("mset", -3, mset).grows().keys(KeySpec::at(1, OVERWRITE).over(EVERY_OTHER))
        .doc("key value [key value ...]", "Stores several strings at once."),
    Command::write("msetnx", -3, msetnx).grows().keys(KeySpec::at(1, CREATE).over(EVERY_OTHER))
        .doc("key value [key value ...]", "Stores several strings unless any of the keys exists."),
    Command::write("msetex", -4, msetex).grows()
        .keys(KeySpec::at(1, OVERWRITE).over(Extent::CountedPairs))
        .doc("numkeys key value [key value ...] [NX | XX] [EX seconds | PX milliseconds | \
              EXAT unix-time-seconds | PXAT unix-time-milliseconds | KEEPTTL]",
             "Stores several strings with one expiry."),
    Command::read("strlen", 2, length::<Str>).fast().key(1, INSPECT)
        .doc("key", "Gives the length of a string."),
    Command::write("append", 3, append).fast().grows().key(1, INSERT)
        .doc("key value", "Adds bytes to the end of a string."),
    Command::write("setrange", 4, setrange).grows().key(1, UPDATE)
        .doc("key offset value", "Writes over part of a string, padding it with zeros if need be."),
    Command::read("getrange", 4, getrange).key(1, READ)
        .doc("key start end", "Gives part of a string."),
    Command::read("substr", 4, getrange).key(1, READ)
        .doc("key start end", "The older name of GETRANGE."),
    Command::write("incr", 2, |call, args| add(call, args, 1)).fast().grows().key(1, MODIFY)
        .doc("key", "Adds one to an integer."),
    Command::write("decr", 2, |call, args| add(call, args, -1)).fast().grows().key(1, MODIFY)
        .doc("key", "Takes one from an integer."),
    Command::write("incrby", 3, incrby).fast().grows().key(1, MODIFY)
        .doc("key increment", "Adds to an integer."),
    Command::write("decrby", 3, decrby).fast().grows().key(1, MODIFY)
        .doc("key decrement", "Takes from an integer."),
    Command::write("incrbyfloat", 3, incrbyfloat).fast().grows().key(1, MODIFY)
        .doc("key increment", "Adds to a floating-point number."),
    Command::write("increx", -2, bounded::increx).fast().grows().key(1, MODIFY)
        .doc("key [BYFLOAT float | BYINT integer] [SATURATE] [LBOUND lowerbound] \
              [UBOUND upperbound] [EX seconds | PX milliseconds | EXAT unix-time-seconds | \
              PXAT unix-time-milliseconds | PERSIST] [ENX]",
             "Adds to a number within bounds, and changes its expiry."),
    Command::read("lcs", -3, lcs::lcs)
        .keys(KeySpec::at(1, READ).over(Extent::Range { last: 1, step: 1 }))
        .doc("key1 key2 [LEN] [IDX] [MINMATCHLEN min-match-len] [WITHMATCHLEN]",
             "Finds the longest subsequence that two strings share."),
]};
