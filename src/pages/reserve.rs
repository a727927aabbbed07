//! Address space that is set aside for the moment when the system refuses more.
//!
//! The ceiling is only an estimate, since allocators map more than they hand out. So a small
//! allocation that fails is given a piece of this reserve, and the ceiling falls to what was in use
//! then. It stays there until the reserve can be made whole again.

#![allow(unsafe_code)]

use std::ffi::c_void;
use std::ptr::null_mut;
use std::sync::atomic::{AtomicPtr, AtomicUsize, Ordering::Relaxed};

use rustix::mm::{MapFlags, ProtFlags, mmap_anonymous, munmap};

use crate::fatal;

pub(super) const PIECE_BYTES: usize = 8 * 1024 * 1024;

/// Mappings that are never touched. A null one has been used up.
static PIECES: [AtomicPtr<c_void>; 4] = [const { AtomicPtr::new(null_mut()) }; 4];
static REFUSED_AT: AtomicUsize = AtomicUsize::new(usize::MAX);

fn map(len: usize) -> Option<*mut c_void> {
    let access = ProtFlags::READ | ProtFlags::WRITE;
    // SAFETY: the kernel picks a range that is in nobody's use.
    unsafe { mmap_anonymous(null_mut(), len, access, MapFlags::PRIVATE) }.ok()
}

/// Whether the system would give this many bytes now.
#[cold]
pub(super) fn can_map(len: usize) -> bool {
    // SAFETY: the range has just been mapped, and nobody else knows of it.
    map(len).is_some_and(|start| unsafe { munmap(start, len) }.is_ok())
}

/// Maps the pieces that are missing, if it can. Only one thread may call this.
pub(super) fn refill() {
    let mut used_up = PIECES.iter().filter(|piece| piece.load(Relaxed).is_null());
    if used_up.all(|piece| map(PIECE_BYTES).map(|start| piece.store(start, Relaxed)).is_some()) {
        REFUSED_AT.store(usize::MAX, Relaxed);
    }
}

/// The memory that was in use when the system refused more, or `usize::MAX`.
pub(super) fn refused_at() -> usize {
    REFUSED_AT.load(Relaxed)
}

/// Call when an allocation of `size` bytes has failed, with `used` in use. Tries `allocate` again
/// with more and more of the reserve given back.
#[cold]
pub fn retry<T>(size: usize, used: usize, mut allocate: impl FnMut() -> Option<T>) -> Option<T> {
    let pieces = PIECES.iter().filter(|_| size <= PIECE_BYTES);
    let mut starts = pieces.map(|piece| piece.swap(null_mut(), Relaxed)).filter(|it| !it.is_null());
    let allocated = starts.find_map(|start| {
        REFUSED_AT.fetch_min(used, Relaxed);
        // SAFETY: the piece came from `map`, and the swap has made it this thread's alone.
        _ = unsafe { munmap(start, PIECE_BYTES) };
        allocate()
    });
    if allocated.is_none() {
        fatal::note_failed_allocation(size);
    }
    allocated
}
