//! What is propagated in place of a request that another make of server might read or work out
//! differently.

use crate::commands::prelude::*;
use crate::resp::number::Argument;
use crate::value::sorted_set::View;

/// Valkey refuses such a number.
pub fn is_hexadecimal(number: &[u8]) -> bool {
    matches!(number, [b'0', b'x' | b'X', ..] | [b'+' | b'-', b'0', b'x' | b'X', ..])
}

/// Propagates the request with its numbers in decimal. From `elements` on, it repeats `numbers`
/// numbers and a member.
#[cold]
pub fn propagate_in_decimal(keys: &mut Keys, elements: Args, numbers: usize) {
    let head: Vec<_> = elements.at(0).take(elements.index()).collect();
    let tail = elements.enumerate().map(|(index, word)| match parse_double(word) {
        Some(number) if index % (numbers + 1) < numbers => Argument::Number(Digits::double(number)),
        _ => Argument::Bytes(word),
    });
    keys.propagate_as_many(&head, tail);
}

/// Propagates `members` as the new value of `key`.
pub fn propagate_members(keys: &mut Keys, key: &[u8], members: View) {
    keys.propagate_as(&[b"DEL", key]);
    keys.propagate_in_parts(&[b"ZADD", key], members.iter().map(Argument::scored));
}
