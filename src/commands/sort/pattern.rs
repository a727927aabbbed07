//! The patterns of `BY` and `GET`, which lead from an element to a string or to a hash's field.

use memchr::{memchr, memmem};

use crate::commands::prelude::*;
use crate::hash_slot;

const ARROW: &[u8] = b"->";

#[derive(Clone, Copy)]
pub enum Pattern<'a> {
    /// `#`.
    Itself,
    /// Any other pattern with no `*`.
    Nothing,
    /// `prefix*suffix` or `prefix*suffix->field`.
    Key { prefix: &'a [u8], suffix: &'a [u8], field: Option<&'a [u8]> },
}

/// Whether every key that a pattern can form is in the slot of `source`. That takes a tag before
/// its `*`.
pub fn stays_in_slot_of(source: &[u8], text: &[u8]) -> bool {
    let fixed = &text[..memchr(b'*', text).unwrap_or(text.len())];
    let is_known = hash_slot::tag(fixed).is_some() || fixed.len() == text.len();
    text == b"#" || is_known && hash_slot::of(fixed) == hash_slot::of(source)
}

impl<'a> Pattern<'a> {
    pub fn new(text: &'a [u8]) -> Self {
        let Some(star) = memchr(b'*', text) else {
            return if text == b"#" { Self::Itself } else { Self::Nothing };
        };
        let (prefix, rest) = (&text[..star], &text[star + 1..]);
        let arrow = memmem::find(rest, ARROW).filter(|at| at + ARROW.len() < rest.len());
        let field = arrow.map(|at| &rest[at + ARROW.len()..]);
        Self::Key { prefix, suffix: &rest[..arrow.unwrap_or(rest.len())], field }
    }

    /// A key of another kind counts as missing. `name` is room in which to spell the key.
    pub fn look_up<'k>(
        self,
        keys: &'k mut Keys,
        element: &'k [u8],
        name: &mut Vec<u8>,
    ) -> Option<Bulk<'k>> {
        let Self::Key { prefix, suffix, field } = self else {
            return matches!(self, Self::Itself).then_some(Bulk::Copied(element));
        };
        name.clear();
        [prefix, element, suffix].iter().for_each(|part| name.extend_from_slice(part));
        let object = keys.object(name)?;
        match field {
            Some(field) => object.view(Hash).ok()?.get(field).map(Bulk::Copied),
            None => Str::bulk(object).ok(),
        }
    }
}
