//! Memory for entries, in size classes eight bytes apart.
//!
//! General allocators round a block of 88 bytes up to 96, which is a tenth of a typical data set.
//! Here small blocks are cut from slabs that each serve one class. A thread keeps a few free
//! blocks of each class to itself, and trades them with the slabs in bulk, under the class's lock.
//! Any thread may free any block. A slab with no block in use goes back to its region.
//!
//! The lowest slab with room is always filled first, so the higher ones tend to empty, and
//! `allocate_below` lets scattered survivors leave those that they would keep alive.

#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, handle_alloc_error};
use std::cell::RefCell;
use std::collections::BTreeSet;
use std::ptr::NonNull;
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::heap::{self, HEAP};
use super::region::{self, SLAB_BYTES};

const STEP: usize = 8;
const LARGEST_BLOCK: usize = 512;
/// Larger blocks come straight from the heap.
const LARGEST_IN_SLAB: usize = if heap::IS_ALL_FROM_SYSTEM { 1 } else { LARGEST_BLOCK };
const CLASSES: usize = LARGEST_BLOCK / STEP + 1;

/// Blocks that move between a thread and the slabs at a time.
const TRADE: usize = 32;

type Block = NonNull<u8>;

fn layout(size: usize) -> Layout {
    Layout::from_size_align(size, STEP).expect("an entry is far smaller than the address space")
}

/// The size of the block that holds `size` bytes. Large blocks grow in wider steps, which leaves
/// a growing entry some room to stay where it is.
#[inline]
pub fn block_size(size: usize) -> usize {
    let step = if size <= LARGEST_BLOCK { STEP } else { 128 };
    (size + step - 1) & !(step - 1)
}

/// Returns uninitialized memory for `size` bytes, at least one, aligned to eight.
#[inline]
pub fn allocate(size: usize) -> Block {
    let size = block_size(size);
    heap::count(size as isize);
    if size > LARGEST_IN_SLAB {
        return from_heap(layout(size));
    }
    let cached = CACHE.try_with(|cache| cache.borrow_mut().take(size));
    cached.unwrap_or_else(|_| class(size).take(size))
}

/// # Safety
/// `block` came from `allocate`, for a size with the same `block_size`, and is not used again.
#[inline]
pub unsafe fn free(block: Block, size: usize) {
    let size = block_size(size);
    heap::count(-(size as isize));
    // SAFETY: the size leads the block back to the place that it came from.
    unsafe {
        if size > LARGEST_IN_SLAB {
            HEAP.dealloc(block.as_ptr(), layout(size));
        } else if CACHE.try_with(|cache| cache.borrow_mut().give(block, size)).is_err() {
            class(size).give(block, size);
        }
    }
}

pub fn is_in_slab(size: usize) -> bool {
    block_size(size) <= LARGEST_IN_SLAB
}

/// Like `allocate`, for a size that lies in slabs, if there is room in a lower slab than `block`'s.
pub fn allocate_below(block: Block, size: usize) -> Option<Block> {
    let (size, own) = (block_size(size), block.addr().get() & !(SLAB_BYTES - 1));
    let mut class = class(size);
    let lowest = class.open.first().map_or(own, |open| open.addr().get().min(own));
    // Slabs that are full must move too, or a few of them would keep every region alive.
    if let Some(slab) = region::take_slab_below(lowest) {
        // SAFETY: the slab has just been taken.
        unsafe { class.add_slab(slab, size) };
    } else if lowest == own {
        return None;
    }
    heap::count(size as isize);
    Some(class.take(size))
}

/// Bytes that are free in slabs which other blocks keep in use.
pub fn stranded() -> usize {
    (STEP..=LARGEST_BLOCK).step_by(STEP).map(|size| class(size).free_blocks * size).sum()
}

/// Gives this thread's free blocks back, since each of them keeps a whole region in use.
pub fn empty_cache() {
    _ = CACHE.try_with(|cache| cache.borrow_mut().empty());
}

fn from_heap(layout: Layout) -> Block {
    // SAFETY: no layout made in this module is empty.
    let allocate = || NonNull::new(unsafe { HEAP.alloc(layout) });
    heap::with_reserve(layout.size(), allocate).unwrap_or_else(|| handle_alloc_error(layout))
}

thread_local! {
    static CACHE: RefCell<Cache> = const { RefCell::new(Cache([const { Vec::new() }; CLASSES])) };
}

/// One thread's free blocks, by class.
struct Cache([Vec<Block>; CLASSES]);

impl Cache {
    #[inline]
    fn take(&mut self, size: usize) -> Block {
        let blocks = &mut self.0[size / STEP];
        blocks.pop().unwrap_or_else(|| Self::refill(blocks, size))
    }

    #[cold]
    fn refill(blocks: &mut Vec<Block>, size: usize) -> Block {
        let mut class = class(size);
        let first = class.take(size);
        blocks.extend((1..TRADE).map(|_| class.take(size)));
        // Handed out in rising order, which the processor's own prefetching follows.
        blocks.reverse();
        first
    }

    /// # Safety
    /// `block` is an unused block of this class.
    #[inline]
    unsafe fn give(&mut self, block: Block, size: usize) {
        let blocks = &mut self.0[size / STEP];
        if blocks.len() == 2 * TRADE {
            Self::release(blocks, TRADE, size);
        }
        blocks.push(block);
    }

    #[cold]
    fn release(blocks: &mut Vec<Block>, count: usize, size: usize) {
        let mut class = class(size);
        for block in blocks.drain(..count) {
            // SAFETY: the cache holds only unused blocks, each under its own class.
            unsafe { class.give(block, size) };
        }
    }

    fn empty(&mut self) {
        for (index, blocks) in self.0.iter_mut().enumerate().filter(|(_, it)| !it.is_empty()) {
            Self::release(blocks, blocks.len(), index * STEP);
        }
    }
}

impl Drop for Cache {
    fn drop(&mut self) {
        self.empty();
    }
}

/// The start of a slab. Its blocks follow.
#[repr(align(8))]
struct Slab {
    /// Freed blocks, each holding the address of the next.
    freed: Option<Block>,
    /// The offset of the first block that has never been handed out.
    fresh: usize,
    in_use: usize,
}

impl Slab {
    fn capacity(size: usize) -> usize {
        (SLAB_BYTES - size_of::<Self>()) / size
    }

    fn is_full(&self, size: usize) -> bool {
        self.freed.is_none() && self.fresh + size > SLAB_BYTES
    }
}

/// # Safety
/// `block` lies in a live slab.
unsafe fn slab_of(block: Block) -> NonNull<Slab> {
    // SAFETY: a slab is aligned to its size, so it starts this far before its block.
    unsafe { block.sub(block.addr().get() % SLAB_BYTES) }.cast()
}

/// The slabs of one class that have room, and how much they have between them.
struct Class {
    open: BTreeSet<NonNull<Slab>>,
    free_blocks: usize,
}

// SAFETY: the headers and free blocks of a class's slabs are reached only under its lock.
unsafe impl Send for Class {}

fn class(size: usize) -> MutexGuard<'static, Class> {
    static ALL: [Mutex<Class>; CLASSES] =
        [const { Mutex::new(Class { open: BTreeSet::new(), free_blocks: 0 }) }; CLASSES];
    ALL[size / STEP].lock().unwrap_or_else(PoisonError::into_inner)
}

impl Class {
    #[inline]
    fn take(&mut self, size: usize) -> Block {
        let mut start = match self.open.first() {
            Some(open) => *open,
            // SAFETY: the slab has just been taken.
            None => unsafe { self.add_slab(region::take_slab(), size) },
        };
        // SAFETY: an open slab is alive, and the lock makes this the only reference to its header.
        let slab = unsafe { start.as_mut() };
        let block = if let Some(block) = slab.freed {
            // SAFETY: `give` wrote the next address, and nobody has used the block since.
            slab.freed = unsafe { block.cast().read() };
            block
        } else {
            slab.fresh += size;
            // SAFETY: an open slab with no freed block has room for a fresh one.
            unsafe { start.cast::<u8>().add(slab.fresh - size) }
        };
        slab.in_use += 1;
        self.free_blocks -= 1;
        if slab.is_full(size) {
            self.open.pop_first();
        }
        block
    }

    /// # Safety
    /// `slab` came from a region, and is in nobody's use.
    #[cold]
    unsafe fn add_slab(&mut self, slab: NonNull<u8>, size: usize) -> NonNull<Slab> {
        let start = slab.cast();
        // SAFETY: the memory is new, aligned, and larger than a header.
        unsafe { start.write(Slab { freed: None, fresh: size_of::<Slab>(), in_use: 0 }) };
        self.open.insert(start);
        self.free_blocks += Slab::capacity(size);
        start
    }

    /// # Safety
    /// `block` came from this class's `take`, and is no longer used.
    unsafe fn give(&mut self, block: Block, size: usize) {
        // SAFETY: the block has kept its slab alive.
        let mut start = unsafe { slab_of(block) };
        // SAFETY: the lock makes this the only reference to the header.
        let slab = unsafe { start.as_mut() };
        if slab.is_full(size) {
            self.open.insert(start);
        }
        // SAFETY: the block is unused, aligned, and at least as large as an address.
        unsafe { block.cast().write(slab.freed) };
        slab.freed = Some(block);
        slab.in_use -= 1;
        self.free_blocks += 1;
        if slab.in_use == 0 {
            self.open.remove(&start);
            self.free_blocks -= Slab::capacity(size);
            // SAFETY: no block of the slab is in use, and no list leads to it.
            unsafe { region::give_slab(start.cast()) };
        }
    }
}
