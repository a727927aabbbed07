//! Makes a whole set at once: a small one in one allocation, and a large one in a table that is
//! sized by the members that really came, so no claimed count has to be trusted.

use std::cell::RefCell;

use super::editor::OVERHEAD;
use super::{INTEGERS, Paged, element, integers, packed_form};
use crate::pages::Expiry;
use crate::resp::number::{Digits, parse_integer};
use crate::value::elements::{self, Built, Duplicate, Element, Seen};
use crate::value::pack::{self, Pack, Writer};
use crate::value::{Holds, Limits, stored};

thread_local! {
    /// Integers to sort, and their cells.
    static SORTING: RefCell<(Vec<i64>, Vec<u8>)> = const { RefCell::new((Vec::new(), Vec::new())) };
}

pub struct Builder<'a> {
    limits: &'a Limits,
    /// Integers too wait here, to be sorted at the end.
    pack: Writer,
    form: u8,
    longest: usize,
    seen: Seen,
    has_duplicate: bool,
    /// Every member, once they no longer fit a pack.
    unpacked: Vec<Element>,
}

impl<'a> Builder<'a> {
    pub fn new(limits: &'a Limits) -> Self {
        let (pack, seen, unpacked) = (Writer::default(), Seen::new(), Vec::new());
        Self { limits, pack, form: INTEGERS, longest: 0, seen, has_duplicate: false, unpacked }
    }

    #[inline]
    pub fn push(&mut self, member: &[u8]) {
        if self.unpacked.is_empty() {
            let mut held = Pack::new(self.pack.bytes());
            self.longest = self.longest.max(member.len());
            if let Some(form) = self.form_with(member, held.len() + 1) {
                self.has_duplicate |=
                    self.seen.again(member) && held.any(|held| pack::same(held, member));
                self.form = form;
                return self.pack.push(member);
            }
            self.unpacked.extend(held.map(element));
        }
        self.unpacked.push(element(member));
    }

    #[inline]
    fn form_with(&self, member: &[u8], len: usize) -> Option<u8> {
        let has_room = self.form == INTEGERS && len <= integers::capacity(self.limits);
        if has_room && parse_integer(member).is_some() {
            return Some(INTEGERS);
        }
        let bytes = self.pack.bytes().len() + member.len() + OVERHEAD;
        packed_form(len, bytes, self.longest > self.limits.set_value, self.limits)
    }

    /// The set under `key`, with the key's expiry, unless it has no members.
    #[inline]
    pub fn finish<L: Holds<Paged>>(self, key: &[u8], expiry: Expiry) -> Built<L> {
        if !self.unpacked.is_empty() {
            let members = elements::gather(self.unpacked.into_iter())?;
            return Ok(Some(stored::large(key, expiry, Paged(members))));
        }
        if self.has_duplicate {
            return Err(Duplicate);
        }
        let members = Pack::new(self.pack.bytes());
        Ok(match self.form {
            _ if members.len() == 0 => None,
            INTEGERS => SORTING.with_borrow_mut(|(numbers, cells)| {
                numbers.clear();
                numbers.extend(members.filter_map(parse_integer));
                numbers.sort_unstable();
                integers::write(cells, self.longest, numbers.iter().copied().map(Digits::integer));
                Some(stored::packed(key, expiry, INTEGERS, cells))
            }),
            form => Some(stored::packed(key, expiry, form, self.pack.bytes())),
        })
    }
}
