//! Makes a whole hash at once: a small one in one allocation, and a large one in a table that is
//! sized by the fields that really came, so no claimed count has to be trusted.

use super::packed::{self, EXPIRING, Packed};
use super::{Field, Paged};
use crate::pages::Expiry;
use crate::value::elements::{self, Built, Duplicate, Element, Seen};
use crate::value::pack::Writer;
use crate::value::{Holds, Limits, stored};

pub struct Builder<'a> {
    limits: &'a Limits,
    pack: Writer,
    form: u8,
    seen: Seen,
    has_duplicate: bool,
    /// Every field, once they no longer fit a pack.
    unpacked: Vec<Element>,
}

impl<'a> Builder<'a> {
    pub fn new(limits: &'a Limits) -> Self {
        let (pack, seen) = (Writer::default(), Seen::new());
        Self { limits, pack, form: 0, seen, has_duplicate: false, unpacked: Vec::new() }
    }

    #[inline]
    pub fn push(&mut self, name: &[u8], value: &[u8], expiry: Expiry) {
        let field = Field { name, value, expiry };
        if self.unpacked.is_empty() {
            let packed = Packed::new(self.pack.bytes(), self.form);
            if let Some(form) = packed.form_with(field, 0, self.limits) {
                self.has_duplicate |= self.seen.again(name) && packed.find(name).is_some();
                if (form ^ self.form) & EXPIRING != 0 {
                    self.pack = packed::write_expiring(packed.fields());
                }
                self.form = form;
                return packed::push(&mut self.pack, field, form);
            }
            self.unpacked.extend(packed.fields().map(Field::to_element));
        }
        self.unpacked.push(field.to_element());
    }

    /// The hash under `key`, with the key's expiry, unless it has no fields.
    #[inline]
    pub fn finish<L: Holds<Paged>>(self, key: &[u8], expiry: Expiry) -> Built<L> {
        if !self.unpacked.is_empty() {
            let fields = elements::gather(self.unpacked.into_iter())?;
            return Ok(Some(stored::large(key, expiry, Paged::new(fields))));
        }
        if self.has_duplicate {
            return Err(Duplicate);
        }
        let has_fields = Packed::new(self.pack.bytes(), self.form).len() > 0;
        Ok(has_fields.then(|| stored::packed(key, expiry, self.form, self.pack.bytes())))
    }
}
