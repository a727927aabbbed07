//! Decides whether every make of server would store the same list, and propagates the list itself
//! where one might not.
//!
//! All of them compare bytes when they store, whatever their locale, and break a tie between
//! numbers on the element. They differ in ties between texts, and in which numbers they read.

use foldhash::HashMap;

use crate::commands::prelude::*;
use crate::commands::sorted_sets::propagation::is_hexadecimal;

/// Redis reads a pattern only as far as its first NUL.
pub fn are_portable_options(mut options: Args) -> bool {
    options.all(|word| !word.contains(&0))
}

/// Whether a weight that is a number here is the same number everywhere. Some peers refuse one
/// that is empty or hexadecimal, ends in a NUL, or is too large or too small for a double's full
/// precision.
pub fn is_portable_number(weight: &[u8]) -> bool {
    parse_integer(weight).is_some()
        || !is_hexadecimal(weight) && parse_double(weight).is_some_and(|it| !it.is_subnormal())
}

/// Whether two different elements have the same text for a weight. Redis leaves those in the order
/// in which its sort happens to meet them.
pub fn has_ties(elements: &[&[u8]], weights: &[Option<Vec<u8>>]) -> bool {
    let mut owners = HashMap::default();
    let mut weighed = weights.iter().zip(elements);
    weighed.any(|(weight, element)| *owners.entry(weight).or_insert(element) != element)
}

/// Propagates `list` as the new value of `key`, in place of the request.
pub fn propagate_list(keys: &mut Keys, key: &[u8], list: Option<&Object>) {
    keys.propagate_as(&[b"DEL", key]);
    if let Some(list) = list.and_then(|list| list.view(List).ok()) {
        keys.propagate_in_parts(&[b"RPUSH", key], list.iter().map(|element| [element]));
    }
}
