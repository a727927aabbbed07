//! Changes to a list, which move it between its two forms as its size asks.

use std::cell::Cell;
use std::ops::Range;

use super::buffer::Buffer;
use super::paged::fits_a_chunk;
use super::run::{Run, Single};
use super::{End, List, Paged, View};
use crate::value::{Holds, Limits, Shape, Slot};

/// Every change to a packed list writes it anew, so none grows past this, whatever is configured.
const MAX_PACKED_BYTES: usize = 8 * 1024;

thread_local! {
    static STAGED: Cell<Buffer> = Cell::default();
    static ENCODED: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

#[inline]
fn may_be_packed(limits: &Limits, count: usize, bytes: usize) -> bool {
    match limits.list_size {
        most @ 0.. => count as i64 <= most.max(1) && bytes <= MAX_PACKED_BYTES,
        -1 => bytes <= MAX_PACKED_BYTES / 2,
        _ => bytes <= MAX_PACKED_BYTES,
    }
}

fn may_be_packed_together(limits: &Limits, runs: &[Run]) -> bool {
    may_be_packed(limits, runs.iter().map(|run| run.count).sum(), Run::encoded_size(runs))
}

/// Positions given to an editor must lie within the list.
pub struct Editor<'a, L>(pub(super) Slot<'a, L>);

impl<L: Holds<Paged>> Editor<'_, L> {
    pub fn view(&self) -> View<'_> {
        List::view(self.0.object())
    }

    pub fn len(&self) -> usize {
        self.view().len()
    }

    /// `extend` is the quicker way to add many.
    pub fn push_back(&mut self, element: &[u8]) {
        self.extend(End::Back, [element]);
    }

    /// Pushes the elements one after another. A packed list is written once for them all.
    #[inline]
    pub fn extend<T: AsRef<[u8]>>(&mut self, end: End, elements: impl IntoIterator<Item = T>) {
        let mut elements = elements.into_iter().fuse();
        let overflow = self.is_packed().then(|| self.extend_packed(end, &mut elements)).flatten();
        let mut rest = overflow.into_iter().chain(elements).peekable();
        if rest.peek().is_some() {
            let paged = self.paged();
            rest.for_each(|element| paged.push(end, Single::new(element.as_ref()).run()));
        }
    }

    /// Takes elements for as long as the list stays packed, and returns the first that is too much.
    fn extend_packed<T: AsRef<[u8]>>(
        &mut self,
        end: End,
        elements: &mut impl Iterator<Item = T>,
    ) -> Option<T> {
        let (mut staged, old) = (STAGED.take(), Run::decode(self.0.object().bytes()));
        let overflow = elements.find(|element| {
            let element = Single::new(element.as_ref());
            let fits = may_be_packed_together(self.0.limits, &[old, staged.run(), element.run()]);
            if fits {
                staged.push(end, element.run());
            }
            !fits
        });
        let position = if end == End::Front { 0 } else { old.count };
        self.splice(position..position, staged.run());
        staged.clear();
        STAGED.set(staged);
        overflow
    }

    /// Drops `count` elements from one end.
    #[inline]
    pub fn remove(&mut self, end: End, count: usize) {
        if self.is_packed() || count == 0 {
            return self.splice(end.outermost(count, self.len()), Run::default());
        }
        self.paged().remove(end, count);
        self.pack_if_small();
    }

    pub fn set(&mut self, position: usize, element: &[u8]) {
        self.splice(position..position + 1, Single::new(element).run());
    }

    pub fn insert(&mut self, position: usize, element: &[u8]) {
        self.splice(position..position, Single::new(element).run());
    }

    /// Drops every element at `positions` that equals `unwanted`, a chunk's worth at a time.
    pub fn remove_equal(&mut self, mut positions: Range<usize>, unwanted: &[u8]) {
        let mut kept = STAGED.take();
        while let Some(skipped) = self.view().range(positions.clone()).position(|e| e == unwanted) {
            let start = positions.start + skipped;
            let mut end = start;
            for element in self.view().range(start..positions.end) {
                if element != unwanted {
                    let element = Single::new(element);
                    if !fits_a_chunk(&[kept.run(), element.run()]) {
                        break;
                    }
                    kept.push(End::Back, element.run());
                }
                end += 1;
            }
            self.splice(start..end, kept.run());
            positions = start + kept.len()..start + kept.len() + (positions.end - end);
            kept.clear();
        }
        STAGED.set(kept);
    }

    fn splice(&mut self, positions: Range<usize>, inserted: Run) {
        if positions.is_empty() && inserted.count == 0 {
            return;
        }
        if let View::Packed(old) = self.view() {
            let runs = [old.split_at(positions.start).0, inserted, old.split_at(positions.end).1];
            if may_be_packed_together(self.0.limits, &runs) {
                let encoded = encode(&runs);
                return self.set_packed(encoded);
            }
        }
        self.paged().splice(positions, inserted);
        self.pack_if_small();
    }

    fn is_packed(&self) -> bool {
        self.0.object().large().is_none()
    }

    fn set_packed(&mut self, encoded: Vec<u8>) {
        self.0.set_bytes(&encoded);
        self.0.mark_changed();
        ENCODED.set(encoded);
    }

    /// The list in its large form, for a change that is certain to follow.
    #[inline]
    fn paged(&mut self) -> &mut Paged {
        if let View::Packed(elements) = self.view() {
            let mut paged = Paged::default();
            elements.for_each(|element| paged.push(End::Back, Single::new(element).run()));
            self.0.set_large(paged);
        }
        self.0.mark_changed();
        self.0.large_mut().expect("a large list is paged")
    }

    /// Waits for half the limit, so that a list near it does not change form with every command.
    #[inline]
    fn pack_if_small(&mut self) {
        if let view @ View::Paged(paged) = self.view()
            && may_be_packed(self.0.limits, paged.len() * 2, paged.encoded_size() * 2)
        {
            let mut all = Buffer::default();
            view.iter().for_each(|element| all.push(End::Back, Single::new(element).run()));
            self.set_packed(encode(&[all.run()]));
        }
    }
}

/// Encodes into the thread's spare vector, which `set_packed` gives back.
fn encode(runs: &[Run]) -> Vec<u8> {
    let mut encoded = ENCODED.take();
    encoded.clear();
    Run::encode(runs, &mut encoded);
    encoded
}
