//! The first fields of Lua 5.1.5's private structures, as C lays them out.

use std::ffi::{c_int, c_uint, c_ushort, c_void};

use mlua::ffi::lua_State;

pub type State = *mut lua_State;
pub type Block = *mut c_void;

/// A `TValue`: one slot of a stack.
#[repr(C)]
pub struct StackSlot {
    _value: f64,
    _tag: c_int,
}

/// A `lua_State`: the main thread, or a coroutine.
#[repr(C)]
pub struct Thread {
    _next: *mut c_void,
    _tag_mark_and_status: [u8; 3],
    pub top: *mut StackSlot,
    /// The first slot of the running function.
    pub base: *mut StackSlot,
    pub global: *mut Global,
    _calls_and_stack: [*mut c_void; 6],
    _sizes: [c_int; 2],
    _nested_calls: [c_ushort; 2],
    _hook_flags: [u8; 2],
    pub hook_interval: c_int,
    /// Instructions until the hook runs.
    pub hook_count: c_int,
}

impl Thread {
    #[inline(always)]
    pub fn of(state: State) -> *mut Self {
        state.cast()
    }
}

/// A `global_State`, which begins with the hash table of all strings.
#[repr(C)]
pub struct Global {
    pub buckets: *mut *mut StringHeader,
    pub string_count: u32,
    /// A power of two.
    pub bucket_count: c_int,
    _allocator: [*mut c_void; 2],
    /// Has the one of `WHITES` that marks what the collector has yet to reach.
    pub current_white: u8,
}

/// The collector's two marks for an object that it has not reached. They swap roles in each cycle.
pub const WHITES: u8 = 0b11;

/// A `TString`. The bytes follow it, and then a zero.
#[repr(C)]
pub struct StringHeader {
    pub next: *mut StringHeader,
    pub tag: u8,
    pub mark: u8,
    pub keyword: u8,
    pub hash: c_uint,
    pub len: usize,
}

#[cfg(test)]
mod tests {
    use mlua::{HookTriggers, Lua, VmState, ffi};

    use super::*;

    #[test]
    fn the_fields_hold_what_the_public_interface_says() {
        let lua = Lua::new();
        let triggers = HookTriggers::new().every_nth_instruction(12_345);
        lua.set_global_hook(triggers, |_, _| Ok(VmState::Continue)).unwrap();
        let state = lua.exec_raw_lua(|raw| raw.state());
        // SAFETY: the state is alive and idle, and has room for three values.
        unsafe {
            ffi::lua_pushnil(state);
            ffi::lua_pushnil(state);
            let text = ffi::lua_pushstring(state, c"while".as_ptr());
            let (thread, header) = (&*Thread::of(state), &*text.cast::<StringHeader>().sub(1));
            assert_eq!(thread.top.offset_from(thread.base), ffi::lua_gettop(state) as isize);
            assert_eq!([thread.hook_interval, thread.hook_count], [12_345; 2]);
            assert_eq!((c_int::from(header.tag), header.len), (ffi::LUA_TSTRING, 5));
            assert_ne!(header.keyword, 0);
            assert_eq!((*thread.global).bucket_count.count_ones(), 1);
            assert_eq!(((*thread.global).current_white & WHITES).count_ones(), 1);
            ffi::lua_pop(state, 3);
        }
    }
}
