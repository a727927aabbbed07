//! The process's memory as a whole: how much is in use, and giving back what is not.

#![allow(unsafe_code)]

pub use super::heap::{leave_thread, used};
use super::{region, slab};

/// Gives the free pages that this thread's heap is keeping back to the system.
pub fn purge() {
    slab::empty_cache();
    region::release_spares();
    // SAFETY: it has no preconditions.
    unsafe { libmimalloc_sys::mi_collect(true) };
    // Once a huge block has been freed, glibc keeps others of up to 32 MiB in a heap of its own.
    #[cfg(target_env = "gnu")]
    // SAFETY: it has no preconditions.
    unsafe {
        libc::malloc_trim(0);
    }
}

/// The quick part of `purge`, which only this thread can do: gives up the free blocks that it
/// keeps, and takes back those of its own that other threads have freed.
pub fn collect() {
    slab::empty_cache();
    // SAFETY: it has no preconditions.
    unsafe { libmimalloc_sys::mi_collect(false) }
}

/// Asks the processor to start loading the cache line at `address`, which may be anything.
#[inline(always)]
pub fn prefetch<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 processor has SSE, and a prefetch cannot fault.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(address.cast());
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: a prefetch cannot fault, and changes no state that the program can see.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) address, options(nostack, readonly));
    }
    let _ = address;
}

/// Like `prefetch`, for every cache line of `items`.
#[inline]
pub fn prefetch_all<T>(items: &[T]) {
    const LINE: usize = 64;
    let (start, end) = (items.as_ptr(), items.as_ptr_range().end);
    for line in start.addr() / LINE..end.addr().div_ceil(LINE) {
        prefetch(start.with_addr(line * LINE));
    }
}
