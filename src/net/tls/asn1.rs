//! Takes DER apart one level at a time, so that a structure is read by matching a slice.

use der::asn1::{AnyRef, ObjectIdentifier};
use der::{Decode, Reader, SliceReader, Tag, Tagged};

#[derive(Clone, Copy)]
pub struct Element<'a> {
    pub any: AnyRef<'a>,
    /// With its tag and length, as a signature covers it.
    pub encoded: &'a [u8],
}

impl<'a> Element<'a> {
    /// The one element that `encoded` consists of.
    pub fn parse(encoded: &'a [u8]) -> Option<Self> {
        Some(Self { any: AnyRef::from_der(encoded).ok()?, encoded })
    }

    pub fn content(self) -> &'a [u8] {
        self.any.value()
    }

    /// The elements inside a sequence, a set or an explicit tag.
    pub fn items(self) -> Option<Vec<Self>> {
        let (mut reader, mut items) = (SliceReader::new(self.content()).ok()?, Vec::new());
        while !reader.is_finished() {
            items.push(Self::parse(reader.tlv_bytes().ok()?)?);
        }
        self.any.tag().is_constructed().then_some(items)
    }

    /// The elements of a structure that has just so many.
    pub fn fields<const N: usize>(self) -> Option<[Self; N]> {
        self.items()?.try_into().ok()
    }

    pub fn decode<T: Decode<'a>>(self) -> Option<T> {
        T::from_der(self.encoded).ok()
    }

    /// An object identifier, in dotted form.
    pub fn oid(self) -> Option<String> {
        self.decode::<ObjectIdentifier>().map(|oid| oid.to_string())
    }

    /// Whether it has the tag `[number]`.
    pub fn is_numbered(self, wanted: u32) -> bool {
        matches!(self.any.tag(), Tag::ContextSpecific { number, .. } if number.0 == wanted)
    }
}
