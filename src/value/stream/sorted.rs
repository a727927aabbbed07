//! Trees whose items are in order of name or of ID.

use std::sync::Arc;

use super::{Id, IdRange};
use crate::pages::tree::{Item, Iter, Tree};

/// The name of a group, a consumer or a producer.
pub type Name = Arc<[u8]>;

/// Makes a field of the type `Name` the key of an item.
macro_rules! keyed_by {
    ($item:ident . $field:ident) => {
        impl $crate::pages::tree::Item for $item {
            type Key = Name;

            fn key(&self) -> Name {
                self.$field.clone()
            }

            fn with_key<R>(&self, read: impl FnOnce(&Name) -> R) -> R {
                read(&self.$field)
            }
        }
    };
}
pub(super) use keyed_by;

impl Item for Id {
    type Key = Id;

    fn key(&self) -> Id {
        *self
    }
}

pub fn find_named<'a, T: Item<Key = Name>>(tree: &'a Tree<T>, name: &[u8]) -> Option<&'a T> {
    tree.find_by(|key| (**key).cmp(name))
}

/// Calls `edit` with the item called `name`. Nothing is copied if there is none.
pub fn edit_named<T: Item<Key = Name>, R>(
    tree: &mut Tree<T>,
    name: &[u8],
    edit: impl FnOnce(&mut T) -> R,
) -> Option<R> {
    let position = tree.partition_point(|key| **key < *name);
    tree.get(position).filter(|(item, _)| item.with_key(|key| **key == *name))?;
    tree.edit(position, |item, _| edit(item))
}

pub fn between<T: Item<Key = Id>>(tree: &Tree<T>, ids: IdRange) -> Iter<'_, T> {
    let start = tree.partition_point(|id| id < ids.start());
    tree.range(start..tree.partition_point(|id| id <= ids.end()))
}
