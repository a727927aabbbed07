//! The allocator, and a true count of the bytes that are in use.

#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::ptr::{NonNull, null_mut};
use std::sync::atomic::{AtomicIsize, Ordering::Relaxed};

use super::reserve;

/// Whether every entry and page comes from the system's allocator, the only one that a sanitizer
/// can see into. `--cfg system_allocator` asks for that, and a fuzz build implies it.
pub(super) const IS_ALL_FROM_SYSTEM: bool = cfg!(any(system_allocator, fuzzing));

#[cfg(not(any(system_allocator, fuzzing)))]
pub(super) static HEAP: Mimalloc = Mimalloc;
#[cfg(any(system_allocator, fuzzing))]
pub(super) static HEAP: System = System;

/// Asked for an alignment, even one that all its blocks have, mimalloc adds that to the size. A page
/// would then miss its size class and take a sixth more.
#[cfg(not(any(system_allocator, fuzzing)))]
pub(super) struct Mimalloc;

// SAFETY: every block of mimalloc is aligned to a word, and is freed in the same way.
#[cfg(not(any(system_allocator, fuzzing)))]
unsafe impl GlobalAlloc for Mimalloc {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller has seen to the layout.
        unsafe {
            match layout.align() <= align_of::<usize>() {
                true => libmimalloc_sys::mi_malloc(layout.size()).cast(),
                false => mimalloc::MiMalloc.alloc(layout),
            }
        }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as above.
        unsafe { mimalloc::MiMalloc.alloc_zeroed(layout) }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: as above.
        unsafe { mimalloc::MiMalloc.realloc(block, layout, size) }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: as above.
        unsafe { mimalloc::MiMalloc.dealloc(block, layout) }
    }
}

/// How far a thread's own count may drift before it is added to the total.
const DRIFT_LIMIT: usize = 16 * 1024;

static TOTAL: AtomicIsize = AtomicIsize::new(0);

thread_local! {
    static DRIFT: Cell<isize> = const { Cell::new(0) };
    static ALLOWED_DRIFT: Cell<usize> = const { Cell::new(DRIFT_LIMIT) };
}

/// Bytes allocated and not yet freed. Exact for this thread, within 16 KiB for each other one.
pub fn used() -> usize {
    usize::try_from(TOTAL.load(Relaxed) + DRIFT.get()).unwrap_or(0)
}

/// Call last in a thread, or its share of the count would be lost with it.
pub fn leave_thread() {
    ALLOWED_DRIFT.set(0);
    count(0);
}

#[inline]
pub(super) fn count(bytes: isize) {
    let mut drift = DRIFT.get() + bytes;
    if drift.unsigned_abs() > ALLOWED_DRIFT.get() {
        TOTAL.fetch_add(std::mem::take(&mut drift), Relaxed);
    }
    DRIFT.set(drift);
}

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// Blocks from this size up come from the system's allocator, which grows them by remapping their
/// pages. Copying one would hold up the loop for milliseconds.
const HUGE: usize = 4 * 1024 * 1024;

/// Calls `allocate`, with the reserve behind it, and counts `growth` if it succeeds.
#[inline(always)]
fn counted(size: usize, growth: isize, allocate: impl Fn() -> *mut u8) -> *mut u8 {
    let Some(block) = with_reserve(size, || NonNull::new(allocate())) else { return null_mut() };
    count(growth);
    block.as_ptr()
}

#[inline(always)]
pub(super) fn with_reserve<T>(size: usize, mut allocate: impl FnMut() -> Option<T>) -> Option<T> {
    allocate().or_else(|| reserve::retry(size, used(), allocate))
}

// SAFETY: a block's size alone decides which allocator it comes from and goes back to, and
// neither counting nor the reserve allocates.
unsafe impl GlobalAlloc for Counting {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let size = layout.size();
        // SAFETY: the caller's promises are the ones that both allocators need.
        counted(size, size as isize, || unsafe {
            if size < HUGE { HEAP.alloc(layout) } else { System.alloc(layout) }
        })
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        let size = layout.size();
        // SAFETY: as for `alloc`.
        counted(size, size as isize, || unsafe {
            if size < HUGE { HEAP.alloc_zeroed(layout) } else { System.alloc_zeroed(layout) }
        })
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: as for `alloc`. A block that changes allocator is copied, within both sizes.
        unsafe {
            if (layout.size() < HUGE) != (size < HUGE) {
                let moved = self.alloc(Layout::from_size_align_unchecked(size, layout.align()));
                if !moved.is_null() {
                    moved.copy_from_nonoverlapping(block, size.min(layout.size()));
                    self.dealloc(block, layout);
                }
                return moved;
            }
            counted(size, size as isize - layout.size() as isize, || match size < HUGE {
                true => HEAP.realloc(block, layout, size),
                false => System.realloc(block, layout, size),
            })
        }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        count(-(layout.size() as isize));
        // SAFETY: as for `alloc`.
        unsafe {
            match layout.size() < HUGE {
                true => HEAP.dealloc(block, layout),
                false => System.dealloc(block, layout),
            }
        }
    }
}
