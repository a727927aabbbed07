//! Turns memory that the system would refuse into an error of the script.
//!
//! mlua aborts when an allocation fails. So before the heap grows, a trial allocation shows that it
//! can. If it cannot, mlua's own limit is lowered to refuse it: only mlua knows where it is ready
//! for an error.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::ffi::{c_char, c_int};
use std::hint::black_box;

use mlua::Lua;

use super::hook;
use super::layout::{Block, State};

const MIB: usize = 1024 * 1024;
/// What scripts leave for the rest of the server.
const RESERVE: usize = 64 * MIB;
/// How much scripts may allocate from one trial to the next.
const STEP: usize = 16 * MIB;
/// The same once the system has no more to give. A block of this size is small enough to come from
/// the memory that the server's heap already has.
const SMALL_STEP: usize = 2 * MIB;

thread_local! {
    /// What is left of the bytes that the last trial found room for.
    static ALLOWANCE: Cell<usize> = const { Cell::new(0) };
}
scoped_tls_hkt::scoped_thread_local!(static GUARDED: Lua);

/// Runs `work`, during which `lua` must have a memory limit. The limit may be lower afterwards.
pub fn guard_allocations<R>(lua: &Lua, work: impl FnOnce() -> R) -> R {
    // Since the last run, the data may have taken what a large trial found.
    ALLOWANCE.set(ALLOWANCE.get().min(RESERVE));
    GUARDED.set(lua, work)
}

/// Whether `bytes` more can be allocated.
pub fn system_has_room(bytes: usize) -> bool {
    bytes <= ALLOWANCE.get() || renew_allowance(bytes)
}

#[cold]
fn renew_allowance(bytes: usize) -> bool {
    if can_allocate(&System, bytes.saturating_add(STEP + RESERVE), 1) {
        ALLOWANCE.set(bytes + STEP);
    } else if bytes <= SMALL_STEP
        && can_allocate(&mimalloc::MiMalloc, SMALL_STEP, RESERVE / SMALL_STEP)
    {
        ALLOWANCE.set(SMALL_STEP);
    }
    bytes <= ALLOWANCE.get()
}

/// Whether `count` blocks can be had at once. They are never touched, and never counted as used.
fn can_allocate(allocator: &impl GlobalAlloc, size: usize, count: usize) -> bool {
    let Ok(layout) = Layout::array::<u8>(size) else { return false };
    // SAFETY: the size is not zero. Without `black_box`, an unused block could be optimized away.
    let block = black_box(unsafe { allocator.alloc(layout) });
    if block.is_null() {
        return false;
    }
    let has_rest = count == 1 || can_allocate(allocator, size, count - 1);
    // SAFETY: the block came from this allocator, with this layout.
    unsafe { allocator.dealloc(block, layout) };
    has_rest
}

#[inline]
unsafe fn before_growth(state: State, bytes: usize) {
    if let Some(left) = ALLOWANCE.get().checked_sub(bytes) {
        return ALLOWANCE.set(left);
    }
    // The hook's interval follows the size of the heap.
    // SAFETY: Lua allocates only for a live state.
    unsafe { hook::charge(state, usize::MAX) };
    if renew_allowance(bytes) {
        ALLOWANCE.set(ALLOWANCE.get() - bytes);
    } else if GUARDED.is_set() {
        GUARDED.with(|lua| refuse_growth(lua, bytes));
    }
}

/// A limit of zero stays: under it mlua expects no error, and room has been found beforehand.
#[cold]
fn refuse_growth(lua: &Lua, bytes: usize) {
    if let Ok(limit) = lua.set_memory_limit(0) {
        _ = lua.set_memory_limit(limit.min(lua.used_memory().saturating_add(bytes - 1)));
    }
}

wrap! {
    __wrap_luaM_realloc_ =
        __real_luaM_realloc_(state: State, block: Block, old_size: usize, size: usize) -> Block,
        first before_growth(state, size.saturating_sub(old_size));

    // Doubles an array of the compiler. It calls `luaM_realloc_` from the same file, past the
    // wrapper.
    __wrap_luaM_growaux_ = __real_luaM_growaux_(
        state: State, block: Block, len: *mut c_int, element_size: usize, max_len: c_int,
        complaint: *const c_char
    ) -> Block,
        first before_growth(state, (*len as usize).saturating_mul(element_size));
}
