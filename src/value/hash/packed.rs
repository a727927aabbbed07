//! The layout of a small hash: a pack, in one of two forms.
//!
//! ```text
//! name, value | name, value | ...
//! deadline | name, value, expiry | name, value, expiry | ...
//! ```
//!
//! The second begins with the first expiry. An expiry is little-endian, without its high zero
//! bytes, and no bytes at all are no expiry. The deadline always takes eight.

use std::ops::Range;

use super::{Field, Paged};
use crate::clock::Timestamp;
use crate::pages::Entry;
use crate::value::pack::{self, Pack, Writer};
use crate::value::{Holds, Limits, elements, stored};

/// The form bit of the second layout.
pub const EXPIRING: u8 = 1;
/// The form bit of a hash that has held a name or value longer than the configured limit.
const LONG: u8 = 2;
pub const FORMS: u8 = 1 + (EXPIRING | LONG);

const DEADLINE: Range<usize> = 3..11;
/// More than a field's lengths and expiry and the pack's own head take.
const OVERHEAD: usize = 32;

#[derive(Clone, Copy)]
pub struct Packed<'a> {
    bytes: &'a [u8],
    form: u8,
}

impl<'a> Packed<'a> {
    pub fn new(bytes: &'a [u8], form: u8) -> Self {
        Self { bytes, form }
    }

    pub fn of<L: Holds<Paged>>(object: &'a Entry<L>) -> Self {
        Self::new(object.bytes(), stored::form(object))
    }

    pub fn encoding(self) -> &'static str {
        match self.form {
            0 => "listpack",
            EXPIRING => "listpackex",
            _ => "hashtable",
        }
    }

    pub fn is_expiring(self) -> bool {
        self.form & EXPIRING != 0
    }

    /// How many elements a field takes.
    pub fn stride(self) -> usize {
        2 + usize::from(self.is_expiring())
    }

    pub fn len(self) -> usize {
        self.fields().len()
    }

    pub fn deadline(self) -> Timestamp {
        let deadline = self.is_expiring().then(|| read_expiry(&self.bytes[DEADLINE]));
        deadline.flatten().unwrap_or(Timestamp::NEVER)
    }

    #[inline]
    pub fn fields(self) -> Fields<'a> {
        let mut elements = Pack::new(self.bytes);
        if self.is_expiring() {
            elements.next();
        }
        Fields { elements, is_expiring: self.is_expiring() }
    }

    /// A field, and the bytes that it takes.
    #[inline]
    pub fn find(self, name: &[u8]) -> Option<(Range<usize>, Field<'a>)> {
        let mut fields = self.fields();
        loop {
            let (start, field) = (fields.elements.offset(), fields.next()?);
            if pack::same(field.name, name) {
                return Some((start..fields.elements.offset(), field));
            }
        }
    }

    /// The form that the hash has with `field` in place of `replaced` bytes, which are none for a
    /// new field. There is none if it must become a table.
    #[inline]
    pub fn form_with(self, field: Field, replaced: usize, limits: &Limits) -> Option<u8> {
        let is_long = field.name.len().max(field.value.len()) > limits.hash_value;
        let form =
            self.form | (u8::from(is_long) * LONG) | (u8::from(field.expiry.is_some()) * EXPIRING);
        let len = self.len() + usize::from(replaced == 0);
        // A byte for each field leaves room to change to the second layout.
        let bytes =
            self.bytes.len() - replaced + field.name.len() + field.value.len() + OVERHEAD + len;
        let fits = len <= limits.hash_entries
            && bytes <= pack::MAX_BYTES
            && (form & LONG == 0 || elements::are_few(len, bytes));
        fits.then_some(form)
    }
}

#[derive(Clone)]
pub struct Fields<'a> {
    elements: Pack<'a>,
    is_expiring: bool,
}

impl<'a> Iterator for Fields<'a> {
    type Item = Field<'a>;

    fn next(&mut self) -> Option<Field<'a>> {
        let (name, value) = (self.elements.next()?, self.elements.next()?);
        let expiry = if self.is_expiring { read_expiry(self.elements.next()?) } else { None };
        Some(Field { name, value, expiry })
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        let left = if self.is_expiring { self.elements.len() / 3 } else { self.elements.len() / 2 };
        (left, Some(left))
    }
}

impl ExactSizeIterator for Fields<'_> {}

fn read_expiry(bytes: &[u8]) -> Option<Timestamp> {
    let millis = bytes.iter().rev().fold(0, |high, &byte| high << 8 | i64::from(byte));
    (!bytes.is_empty()).then_some(Timestamp(millis))
}

/// Hands over the elements that stand for `field` in a hash of this form.
#[inline]
pub fn with_elements(field: Field, form: u8, write: impl FnOnce(&[&[u8]])) {
    if form & EXPIRING == 0 {
        return write(&[field.name, field.value]);
    }
    let millis = field.expiry.unwrap_or_default().0;
    let significant = field.expiry.map_or(0, |_| 8 - (millis | 1).leading_zeros() as usize / 8);
    write(&[field.name, field.value, &millis.to_le_bytes()[..significant]]);
}

/// Brings the deadline forward to `expiry`, in a hash of the second layout.
pub fn note_expiry(bytes: &mut [u8], expiry: Timestamp) {
    if expiry < Packed::new(bytes, EXPIRING).deadline() {
        bytes[DEADLINE].copy_from_slice(&expiry.0.to_le_bytes());
    }
}

#[inline]
pub fn push(writer: &mut Writer, field: Field, form: u8) {
    with_elements(field, form, |elements| elements.iter().for_each(|each| writer.push(each)));
    if let Some(expiry) = field.expiry {
        note_expiry(writer.bytes_mut(), expiry);
    }
}

/// Packs fields in the second layout.
pub fn write_expiring<'a>(fields: impl Iterator<Item = Field<'a>>) -> Writer {
    let mut writer = Writer::default();
    writer.push(&Timestamp::NEVER.0.to_le_bytes());
    fields.for_each(|field| push(&mut writer, field, EXPIRING));
    writer
}
