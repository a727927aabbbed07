//! Moving data together, so that the memory between it can go back to the system.
//!
//! An entry in a slab moves to the lowest free block of its size. The heap does not tell where it
//! has room, so a block there is just allocated again: the heap fills its sparse pages one after
//! the other, and the rest empty. Nothing moves that a frozen view or a copy of a value shares.

use triomphe::Arc;

use super::slab;

/// The work in one step, counted in bytes copied.
const STEP_BYTES: usize = 32 * 1024;
/// What it counts as to look at a block, whether or not that moves.
const VISIT_BYTES: usize = 128;
/// The heap keeps each larger block apart, so it holds on to nothing else.
const LARGEST_MOVED: usize = 512 * 1024;

/// What compaction moves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    Slabs,
    SlabsAndHeap,
}

/// Some tens of microseconds of compaction. It overruns by one block at most.
pub struct Step {
    scope: Scope,
    bytes_left: usize,
}

impl Step {
    pub fn new(scope: Scope) -> Self {
        Self { scope, bytes_left: STEP_BYTES }
    }

    pub fn is_spent(&self) -> bool {
        self.bytes_left == 0
    }

    pub(super) fn visit(&mut self) {
        self.spend(VISIT_BYTES);
    }

    pub(super) fn spend(&mut self, bytes: usize) {
        self.bytes_left = self.bytes_left.saturating_sub(bytes);
    }

    /// Whether a block of the heap is to be allocated again. If so, that is paid for.
    pub fn moves(&mut self, bytes: usize) -> bool {
        let moves = self.scope == Scope::SlabsAndHeap && bytes <= LARGEST_MOVED;
        self.spend(if moves { bytes } else { 0 });
        moves
    }

    pub fn move_node<T: Default>(&mut self, node: &mut Arc<T>) {
        if let Some(contents) = Arc::get_mut(node)
            && self.moves(size_of::<T>())
        {
            *node = Arc::new(std::mem::take(contents));
        }
    }

    /// Moves a buffer that may be shared: its bytes, and then the node that counts its references.
    pub fn move_bytes(&mut self, buffer: &mut Arc<Vec<u8>>) {
        Arc::get_mut(buffer).into_iter().for_each(|bytes| self.move_vec(bytes));
        self.move_node(buffer);
    }

    pub fn move_vec<T>(&mut self, items: &mut Vec<T>) {
        if self.moves(items.capacity() * size_of::<T>()) {
            let mut moved = Vec::with_capacity(items.capacity());
            moved.append(items);
            *items = moved;
        }
    }
}

impl Drop for Step {
    /// New entries would otherwise take the blocks that have just been vacated.
    fn drop(&mut self) {
        slab::empty_cache();
    }
}

/// How far compaction has come in one table and one tree. They may change between steps: then a
/// few blocks are passed over or visited twice.
#[derive(Clone, Copy)]
pub struct Progress {
    /// The first hash of the table's next page, unless the table is done.
    pub(super) page: Option<u64>,
    pub(super) slot: usize,
    /// The positions below this are left of the tree. Going backwards, no growth outruns the walk.
    pub(super) tree_end: usize,
}

impl Default for Progress {
    fn default() -> Self {
        Self { page: Some(0), slot: 0, tree_end: usize::MAX }
    }
}
