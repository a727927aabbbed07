//! Commands on arrays.

mod aggregate;
mod expression;
mod indexes;
mod reading;
mod search;
mod writing;

use self::indexes::first_element;
use self::reading::*;
use self::writing::*;
use super::keys::length;
use super::prelude::*;

#[rustfmt::skip]
pub const FAMILY: Family = Family { group: "array", categories: &[Category::Array], commands: &[
    Command::write("arset", -4, arset).fast().grows().key(1, UPDATE)
        .prefetch(first_element::<true>)
        .doc("key index value [value ...]", "Stores values from an index on."),
    Command::write("armset", -4, armset).fast().grows().key(1, UPDATE)
        .doc("key index value [index value ...]", "Stores values, each at its index."),
    Command::write("arinsert", -3, arinsert).fast().grows().key(1, UPDATE)
        .doc("key value [value ...]", "Stores values at the cursor, and moves it on."),
    Command::write("arring", -4, arring).grows().key(1, UPDATE)
        .doc("key size value [value ...]", "Stores values at the cursor of a ring of some size."),
    Command::write("arseek", 3, arseek).fast().key(1, UPDATE)
        .doc("key index", "Moves the cursor."),
    Command::write("ardel", -3, ardel).fast().key(1, TRIM)
        .doc("key index [index ...]", "Deletes elements, and leaves gaps."),
    Command::write("ardelrange", -4, ardelrange).key(1, TRIM)
        .doc("key start end [start end ...]", "Deletes ranges of elements."),
    Command::read("arget", 3, arget).fast().key(1, READ).prefetch(first_element::<false>)
        .doc("key index", "Gives an element."),
    Command::read("armget", -3, armget).fast().key(1, READ)
        .doc("key index [index ...]", "Gives several elements."),
    Command::read("argetrange", 4, argetrange).key(1, READ)
        .doc("key start end", "Gives a range, with nil for each gap."),
    Command::read("arscan", -4, arscan).key(1, READ)
        .doc("key start end [LIMIT limit]", "Gives the elements in a range, with their indexes."),
    Command::read("arlastitems", -3, arlastitems).key(1, READ)
        .doc("key count [REV]", "Gives the elements before the cursor."),
    Command::read("argrep", -6, search::argrep).key(1, READ)
        .doc("key start end <EXACT string | MATCH string | GLOB pattern | RE pattern> \
              [AND | OR] [LIMIT limit] [WITHVALUES] [NOCASE]",
             "Finds the elements that pass any, or all, of one or more tests."),
    Command::read("arop", -5, aggregate::arop).key(1, READ)
        .doc("key start end <SUM | MIN | MAX | AND | OR | XOR | MATCH value | USED>",
             "Sums up a range in one figure."),
    Command::read("arcount", 2, length::<Array>).fast().key(1, READ)
        .doc("key", "Gives the number of elements."),
    Command::read("arlen", 2, arlen).fast().key(1, READ)
        .doc("key", "Gives one more than the highest index in use."),
    Command::read("arnext", 2, arnext).fast().key(1, READ)
        .doc("key", "Gives the cursor."),
    Command::read("arinfo", -2, arinfo).key(1, READ)
        .doc("key [FULL]", "Describes an array."),
]};
