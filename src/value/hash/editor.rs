//! Changes a hash. Once it has become a table it stays one.

use super::packed::{self, EXPIRING, Packed};
use super::{Field, Hash, Paged, View};
use crate::clock::Timestamp;
use crate::pages::{Expiry, KeyHash};
use crate::value::elements::{self, Element};
use crate::value::{Holds, Shape, Slot, pack, stored};

/// Makes a field's new expiry of the one that it had.
pub trait Renewal: Fn(Expiry) -> Expiry {}
impl<F: Fn(Expiry) -> Expiry> Renewal for F {}

pub struct Editor<'a, L>(pub(super) Slot<'a, L>);

impl<L: Holds<Paged>> Editor<'_, L> {
    pub fn view(&self) -> View<'_> {
        Hash::view(self.0.object())
    }

    /// Stores a field with no expiry, and says whether it is new.
    pub fn set(&mut self, name: &[u8], value: &[u8]) -> bool {
        self.set_with(name, value, |_| None)
    }

    /// Like `set`, with the expiry that `expiry` makes of the one that the field had.
    #[inline]
    pub fn set_with(&mut self, name: &[u8], value: &[u8], expiry: impl Renewal) -> bool {
        self.0.mark_changed();
        if let Some(paged) = self.0.large_mut() {
            return set_paged(paged, name, value, expiry);
        }
        let (object, limits) = (self.0.object(), self.0.limits);
        let (packed, end) = (Packed::of(object), object.bytes().len());
        let (range, old) = packed.find(name).map_or((end..end, None), |(at, old)| (at, old.expiry));
        let (field, is_new) = (Field { name, value, expiry: expiry(old) }, range.is_empty());
        let form = packed.form_with(field, range.len(), limits);
        let Some(form) = form.filter(|form| (form ^ stored::form(object)) & EXPIRING == 0) else {
            self.change_layout(form);
            return self.set_again(field);
        };
        let removed = if is_new { 0 } else { packed.stride() };
        packed::with_elements(field, form, |new| pack::splice(&mut self.0, range, removed, new));
        self.0.set_form(form);
        if let Some(expiry) = field.expiry {
            packed::note_expiry(self.0.bytes_mut(), expiry);
        }
        is_new
    }

    #[cold]
    fn set_again(&mut self, field: Field) -> bool {
        self.set_with(field.name, field.value, |_| field.expiry)
    }

    /// Makes room for expiries, or with no form, unpacks the hash.
    #[cold]
    fn change_layout(&mut self, form: Option<u8>) {
        let fields = Packed::of(self.0.object()).fields();
        if let Some(form) = form {
            self.0.set_bytes(packed::write_expiring(fields).bytes());
            return self.0.set_form(form);
        }
        let table = elements::gather(fields.map(Field::to_element));
        self.0.set_large(Paged::new(table.expect("names in a pack differ")));
    }

    /// Gives a field an expiry or takes it away. A missing field stays missing.
    pub fn set_expiry(&mut self, name: &[u8], expiry: Expiry) {
        let Some(field) = self.view().field(name) else { return };
        if self.0.object().large().is_none() {
            let old = field.to_element();
            self.set_again(Field { expiry, ..Field::of(&old) });
        } else if let Some(paged) = self.0.large_mut()
            && let Some((place, element)) = paged.fields.find(KeyHash::of(name), name)
        {
            let old = element.expiry();
            paged.fields.at_mut(place).set_expiry(expiry);
            paged.fields.note_expiry_change(place, old, expiry);
            paged.note_expiry(place, expiry);
            self.0.mark_changed();
        }
    }

    /// Says whether the field was there.
    pub fn remove(&mut self, name: &[u8]) -> bool {
        if let Some(paged) = self.0.large_mut() {
            let Some(_) = paged.fields.remove(name) else { return false };
        } else {
            let packed = Packed::of(self.0.object());
            let Some((range, _)) = packed.find(name) else { return false };
            let stride = packed.stride();
            pack::splice(&mut self.0, range, stride, &[]);
        }
        self.0.mark_changed();
        true
    }

    /// The hash's deadline must be before `now`.
    pub(super) fn take_expired(&mut self, now: Timestamp, limit: usize) -> Vec<Vec<u8>> {
        if let Some(paged) = self.0.large_mut() {
            return take_expired_paged(paged, now, limit);
        }
        let mut names = Vec::new();
        let kept = Packed::of(self.0.object()).fields().filter(|field| {
            let is_due = field.expiry.is_some_and(|expiry| expiry < now);
            names.extend(is_due.then(|| field.name.to_vec()));
            !is_due
        });
        self.0.set_bytes(packed::write_expiring(kept).bytes());
        names
    }
}

fn set_paged(paged: &mut Paged, name: &[u8], value: &[u8], choose: impl Renewal) -> bool {
    let hash = KeyHash::of(name);
    let found = paged.fields.find(hash, name).map(|(place, old)| (place, old.expiry()));
    let expiry = choose(found.and_then(|(_, old)| old));
    let place = match found {
        None => paged.fields.insert_new(hash, Element::new(name, 0, expiry, value)),
        Some((place, old)) => {
            let element = paged.fields.at_mut(place);
            element.set_bytes(value);
            element.set_expiry(expiry);
            paged.fields.note_expiry_change(place, old, expiry);
            place
        }
    };
    paged.note_expiry(place, expiry);
    found.is_none()
}

fn take_expired_paged(paged: &mut Paged, now: Timestamp, limit: usize) -> Vec<Vec<u8>> {
    const PAGES_AT_A_TIME: usize = 4;
    let deadline = |field: &Element| field.expiry().unwrap_or(Timestamp::NEVER);
    let mut due = Vec::new();
    while paged.fields.collect_due(now, PAGES_AT_A_TIME, deadline, &mut due) && due.len() < limit {}
    let removed = due.iter().filter_map(|field| paged.fields.remove(field.key()));
    let names = removed.map(|field| field.key().to_vec()).collect();
    paged.deadline = paged.fields.earliest_deadline();
    names
}
