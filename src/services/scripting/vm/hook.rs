//! Makes the hook, by which a script is stopped, follow the work done and not only instructions.
//!
//! - Work in a built-in function counts as instructions, and the hook runs inside the function if
//!   it can raise an error there.
//! - What is not counted, such as a comparison of two strings or a collection, takes at most one
//!   pass over the heap. So the larger the heap, the fewer instructions lie between two hooks.

use std::ffi::{c_char, c_int};

use mlua::Lua;
use mlua::ffi::{LUA_HOOKCOUNT, luaL_Buffer};

use super::layout::{State, Thread};

/// How often a script with a small heap reports, in instructions: some tens of microseconds.
pub const MAX_HOOK_INTERVAL: usize = 10_000;
const MIN_HOOK_INTERVAL: usize = 16;
/// The interval times the size of the heap. It starts to shorten the interval at 3 MB.
const MAX_UNCOUNTED_BYTES: u64 = 1 << 35;
/// Copying this many bytes counts as one instruction.
pub const BYTES_PER_INSTRUCTION: usize = 16;

unsafe extern "C-unwind" {
    fn luaD_callhook(state: State, event: c_int, line: c_int);
}

/// Counts work, and says whether the hook is due. If so, it runs before the next instruction.
#[inline]
pub(super) unsafe fn charge(state: State, instructions: usize) -> bool {
    // SAFETY: the caller passes a live state, to which nothing else holds a reference.
    let count = unsafe { &mut (*Thread::of(state)).hook_count };
    let left = (*count as usize).saturating_sub(instructions);
    *count = left.max(1) as c_int;
    left == 0
}

/// Counts work, and runs the hook if it is due. Only for where Lua may raise an error.
#[inline]
pub(super) unsafe fn spend(state: State, instructions: usize) {
    // SAFETY: as for `charge`. The hook leaves the stack as it finds it.
    unsafe {
        if charge(state, instructions) {
            (*Thread::of(state)).hook_count = (*Thread::of(state)).hook_interval;
            luaD_callhook(state, LUA_HOOKCOUNT, -1);
        }
    }
}

/// Counts the work of a function that mlua has called, which has to report by itself.
pub fn is_report_due(lua: &Lua, instructions: usize) -> bool {
    // SAFETY: mlua gives the running thread.
    lua.exec_raw_lua(|raw| unsafe { charge(raw.state(), instructions) })
}

/// Starts the running thread's count again, with the interval that suits the heap.
pub fn restart_hook_count(lua: &Lua) {
    let interval = MAX_UNCOUNTED_BYTES / (lua.used_memory() as u64).max(1);
    let interval = interval.clamp(MIN_HOOK_INTERVAL as u64, MAX_HOOK_INTERVAL as u64) as c_int;
    let thread = Thread::of(lua.exec_raw_lua(|raw| raw.state()));
    // SAFETY: mlua gives the running thread, and any positive count is valid.
    unsafe {
        (*thread).hook_interval = interval;
        (*thread).hook_count = interval;
    }
}

// Each long loop of Lua's string and table libraries calls one of the functions below. All of them
// can raise an error anyway, so their callers are ready for one from the hook.

wrap! {
    __wrap_lua_call = __real_lua_call(state: State, arguments: c_int, results: c_int),
        first spend(state, 1);
    __wrap_lua_lessthan = __real_lua_lessthan(state: State, left: c_int, right: c_int) -> c_int,
        first spend(state, 1);
    __wrap_luaL_addlstring =
        __real_luaL_addlstring(buffer: *mut luaL_Buffer, text: *const c_char, len: usize),
        first spend((*buffer).L, 1);
    __wrap_luaL_addvalue = __real_luaL_addvalue(buffer: *mut luaL_Buffer),
        first spend((*buffer).L, 1);
    __wrap_luaL_prepbuffer = __real_luaL_prepbuffer(buffer: *mut luaL_Buffer) -> *mut c_char,
        first spend((*buffer).L, 1);
}
