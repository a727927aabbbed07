//! The list kind.

use super::{Kind, Object, Shape, Slot};

#[derive(Clone, Copy)]
pub struct List;

#[derive(Clone)]
pub struct Paged;

impl Shape for List {
    const KIND: Kind = Kind::List;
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
