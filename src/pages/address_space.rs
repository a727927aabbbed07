//! Keeps the allocators from reserving what a limit on address space leaves for the data.
//!
//! `ulimit -v` and `ulimit -d` count memory that is mapped and never touched. mimalloc maps 1 GiB
//! at its first allocation, and glibc 64 MiB for each thread, and slabs can use neither.

#![allow(unsafe_code)]

use libmimalloc_sys::{mi_option_set_default, mi_option_t};
use rustix::process::{Resource, getrlimit};

/// `mi_option_arena_reserve`, which the bindings do not name.
const ARENA_RESERVE: mi_option_t = 23;
const SMALL_ARENA_KIB: libc::c_long = 64 * 1024;

/// Runs before `main`, since Rust's own start-up allocates.
#[used]
// SAFETY: the section holds pointers to C functions, and this one needs nothing to be set up.
#[unsafe(link_section = ".init_array")]
static AT_START: extern "C" fn() = reserve_little;

extern "C" fn reserve_little() {
    let is_limited = [Resource::As, Resource::Data].map(|kind| getrlimit(kind).current.is_some());
    // SAFETY: both only store a setting, and there is no other thread yet to read it.
    unsafe {
        if is_limited.contains(&true) {
            mi_option_set_default(ARENA_RESERVE, SMALL_ARENA_KIB);
        }
        // Also without a limit, since glibc trims the end of only its first arena.
        #[cfg(target_env = "gnu")]
        libc::mallopt(libc::M_ARENA_MAX, 1);
    }
}
