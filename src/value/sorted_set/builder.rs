//! Builds a whole sorted set at once, which is several times faster than member by member.

use super::paged::{Paged, Ranked};
use super::{Scored, packed};
use crate::value::elements::{Built, Duplicate};
use crate::value::{Holds, Limits, stored};

/// Takes members in any order. It grows with what it is given, so it need not trust a count.
#[derive(Default)]
pub struct Builder {
    items: Vec<Ranked>,
}

impl Builder {
    /// The score must not be NaN.
    #[inline]
    pub fn push(&mut self, member: &[u8], score: f64) {
        self.items.push(Ranked::new((member, score)));
    }

    /// The set under `key`, unless it has no members.
    pub fn finish<L: Holds<Paged>>(mut self, key: &[u8], limits: &Limits) -> Built<L> {
        if self.items.is_empty() {
            return Ok(None);
        }
        if self.items.len() <= limits.sorted_set_entries {
            self.items.sort_unstable_by(|left, right| left.member().cmp(right.member()));
            if self.items.windows(2).any(|pair| pair[0].member() == pair[1].member()) {
                return Err(Duplicate);
            }
            self.items.sort_unstable();
            if let Some(bytes) = packed::pack(self.items.iter().map(Ranked::scored), limits) {
                return Ok(Some(stored::packed(key, None, 0, &bytes)));
            }
        }
        Ok(Some(stored::large(key, None, Paged::new(self.items)?)))
    }
}

impl<'a> FromIterator<Scored<'a>> for Builder {
    fn from_iter<I: IntoIterator<Item = Scored<'a>>>(members: I) -> Self {
        Self { items: members.into_iter().map(Ranked::new).collect() }
    }
}
