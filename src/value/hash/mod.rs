//! The hash kind.

use super::{Kind, Object, Shape, Slot};

#[derive(Clone, Copy)]
pub struct Hash;

#[derive(Clone)]
pub struct Paged;

impl Shape for Hash {
    const KIND: Kind = Kind::Hash;
    type View<'a> = &'a Object;
    type Editor<'a> = Slot<'a>;

    fn view(object: &Object) -> &Object {
        object
    }

    fn edit(slot: Slot<'_>) -> Slot<'_> {
        slot
    }

    fn len(_: &Object) -> usize {
        todo!()
    }

    fn encoding(_: &Object) -> &'static str {
        todo!()
    }

    fn memory(_: &Object) -> usize {
        todo!()
    }
}

/// A time before which no field expires. It may be earlier than the first real expiry.
#[inline]
pub fn field_deadline(_: &Object) -> crate::clock::Timestamp {
    crate::clock::Timestamp::NEVER
}

/// Removes fields whose expiry is before `now`, stopping soon after `limit` of them, and returns
/// their names. Unless the limit was reached, `field_deadline` is afterwards `now` or later.
pub fn take_expired(_: Slot, _now: crate::clock::Timestamp, _limit: usize) -> Vec<Vec<u8>> {
    todo!()
}
