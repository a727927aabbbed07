//! Changes a set. It moves from integers to a pack to a table, and never back.

use super::integers::{self, Integers, MAX_WIDTH};
use super::{PACKED_LONG, Paged, Set, View, element, packed_form};
use crate::pages::KeyHash;
use crate::resp::number::parse_integer;
use crate::value::elements::{self, Element, Elements};
use crate::value::pack::{self, Pack, Writer};
use crate::value::{Holds, Shape, Slot, stored};

/// More than a member's length and the pack's own head take.
pub(super) const OVERHEAD: usize = 5;

pub struct Editor<'a, L>(pub(super) Slot<'a, L>);

impl<L: Holds<Paged>> Editor<'_, L> {
    pub fn view(&self) -> View<'_> {
        Set::view(self.0.object())
    }

    /// Says whether the member is new.
    #[inline]
    pub fn insert(&mut self, member: &[u8]) -> bool {
        match self.view() {
            View::Paged(members) => {
                let hash = KeyHash::of(member);
                if members.find(hash, member).is_some() {
                    return false;
                }
                self.table().insert_new(hash, element(member));
            }
            View::Integers(integers) => {
                let Err(index) = integers.search(member) else { return false };
                let has_room = integers.len() < integers::capacity(self.0.limits);
                match parse_integer(member) {
                    Some(_) if has_room => self.insert_integer(index, member),
                    _ => self.leave_integers(member),
                }
            }
            View::Packed(_) if self.view().contains(member) => return false,
            View::Packed(_) => self.append(member),
        }
        self.0.mark_changed();
        true
    }

    fn insert_integer(&mut self, index: usize, member: &[u8]) {
        let bytes = self.0.object().bytes();
        let old = Integers::new(bytes);
        let mut cell = [0; 1 + MAX_WIDTH];
        cell[1 + MAX_WIDTH - member.len()..].copy_from_slice(member);
        if bytes.is_empty() {
            let whole = &mut cell[MAX_WIDTH - member.len()..];
            whole[0] = member.len() as u8;
            self.0.splice(0..0, whole);
        } else if member.len() <= old.width {
            let offset = old.offset(index);
            self.0.splice(offset..offset, &cell[1 + MAX_WIDTH - old.width..]);
        } else {
            let members = old.iter().take(index).chain([member]).chain(old.iter().skip(index));
            let mut wider = Vec::with_capacity(1 + (old.len() + 1) * member.len());
            integers::write(&mut wider, member.len(), members);
            self.0.set_bytes(&wider);
        }
    }

    /// Adds a new member that cannot join the integers.
    fn leave_integers(&mut self, member: &[u8]) {
        let mut pack = Writer::default();
        self.view().iter().for_each(|integer| pack.push(integer));
        self.0.set_bytes(pack.bytes());
        self.0.set_form(super::PACKED);
        self.append(member);
    }

    /// Adds a new member to a pack.
    fn append(&mut self, member: &[u8]) {
        let (object, limits) = (self.0.object(), self.0.limits);
        let pack = Pack::new(object.bytes());
        let is_long = stored::form(object) == PACKED_LONG || member.len() > limits.set_value;
        let bytes = object.bytes().len() + member.len() + OVERHEAD;
        if let Some(form) = packed_form(pack.len() + 1, bytes, is_long, limits) {
            let end = object.bytes().len();
            pack::splice(&mut self.0, end..end, 0, &[member]);
            return self.0.set_form(form);
        }
        let members: Vec<_> = pack.chain([member]).map(element).collect();
        let table = elements::gather(members.into_iter());
        self.0.set_large(Paged(table.expect("members of a pack differ")));
    }

    /// Says whether the member was there.
    pub fn remove(&mut self, member: &[u8]) -> bool {
        match self.view() {
            View::Paged(members) => {
                let hash = KeyHash::of(member);
                let Some((place, _)) = members.find(hash, member) else { return false };
                self.table().remove_at(place);
            }
            View::Integers(integers) => {
                let Ok(index) = integers.search(member) else { return false };
                self.0.splice(integers.offset(index)..integers.offset(index + 1), b"");
            }
            View::Packed(mut pack) => {
                let range = loop {
                    let start = pack.offset();
                    let Some(held) = pack.next() else { return false };
                    if pack::same(held, member) {
                        break start..pack.offset();
                    }
                };
                pack::splice(&mut self.0, range, 1, &[]);
            }
        }
        self.0.mark_changed();
        true
    }

    /// Removes a member at random. It is the key of the element returned.
    pub fn pop(&mut self, random: &mut fastrand::Rng) -> Option<Element> {
        let member = element(self.view().random(random)?);
        self.remove(member.key());
        Some(member)
    }

    fn table(&mut self) -> &mut Elements {
        &mut self.0.large_mut().expect("the set is a table").0
    }
}
