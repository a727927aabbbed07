//! Lets a built-in function take any number of arguments.
//!
//! Lua refuses a C function more stack once it has 8,000 values there, its arguments included.
//! mlua needs some for every step, and keeps all strings and tables that Rust holds on one stack.

use std::ffi::c_int;

use mlua::state::RawLua;
use mlua::{FromLuaMulti, Lua, MultiValue, Result};

use super::layout::{State, Thread};

/// Lua's `LUAI_MAXCSTACK`. It still bounds how many values a function can ask room for at once.
pub const MAX_PUSHED: usize = 8000;

unsafe extern "C-unwind" {
    fn __real_lua_checkstack(state: State, slots: c_int) -> c_int;
}

/// Makes room for `slots` more values, however many the function has.
#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn __wrap_lua_checkstack(state: State, slots: c_int) -> c_int {
    let thread = Thread::of(state);
    // SAFETY: the original reads `base` only to count the values. It runs no other code, and if
    // it moves the stack, it moves `base` along. If it raises for lack of memory, the protected call
    // that catches the error restores `base` from its own frame.
    unsafe {
        let held = (*thread).top.offset_from((*thread).base);
        (*thread).base = (*thread).top;
        let has_room = __real_lua_checkstack(state, slots);
        (*thread).base = (*thread).top.offset(-held);
        has_room
    }
}

/// The arguments of a function. mlua's own types read them by negative indexes, which from -10,000
/// on mean the registry and the real globals.
pub struct AllArguments(pub MultiValue);

impl FromLuaMulti for AllArguments {
    fn from_lua_multi(values: MultiValue, _: &Lua) -> Result<Self> {
        Ok(Self(values))
    }

    #[inline]
    unsafe fn from_stack_multi(count: c_int, lua: &RawLua) -> Result<Self> {
        let mut values = MultiValue::with_capacity(count as usize);
        for _ in 0..count {
            // SAFETY: the caller has `count` values on top of the stack, and no more use for them.
            values.push_front(unsafe { lua.pop() }?);
        }
        Ok(Self(values))
    }
}
