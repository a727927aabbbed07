//! The stream kind.

use super::{Kind, Object, Shape, Slot};

#[derive(Clone, Copy)]
pub struct Stream;

#[derive(Clone)]
pub struct Paged;

impl Shape for Stream {
    const KIND: Kind = Kind::Stream;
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
