//! Built-in functions that work on Lua's stack directly, and so are as quick as Lua's own.
//!
//! Any method here can raise an error, and then does not return. A function that is given a
//! `Frame` must hold nothing that has a destructor.

use std::ffi::{CStr, c_int};
use std::marker::PhantomData;
use std::mem::MaybeUninit;
use std::slice;

use mlua::ffi::{self, luaL_Buffer};
use mlua::{Lua, Result, Table};

use super::hook;
use super::layout::State;

/// A function without captures, which gives the number of results that it has pushed.
pub trait RawFunction: Fn(Frame) -> usize + Copy {}

impl<F: Fn(Frame) -> usize + Copy> RawFunction for F {}

unsafe extern "C-unwind" fn enter<F: RawFunction>(state: State) -> c_int {
    const { assert!(size_of::<F>() == 0) };
    // SAFETY: `F` has no bytes and is `Copy`, and whoever named this entry had a value of it.
    let function: F = unsafe { std::mem::zeroed() };
    function(Frame { state, call: PhantomData }) as c_int
}

/// Puts a function into a table.
pub fn define_raw<F: RawFunction>(lua: &Lua, table: &Table, name: &str, _: F) -> Result<()> {
    // SAFETY: `enter` uses the stack only through `Frame`.
    table.raw_set(name, unsafe { lua.create_c_function(enter::<F>) }?)
}

/// Where a function finds a value.
#[derive(Clone, Copy)]
pub struct Slot(c_int);

impl Slot {
    /// Counts from one.
    pub const fn argument(position: u8) -> Self {
        Self(position as c_int)
    }

    /// Counts from one.
    pub const fn upvalue(position: u8) -> Self {
        Self(ffi::LUA_GLOBALSINDEX - position as c_int)
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    /// A string or a number.
    Text,
    Table,
    Function,
    Other,
}

/// One call of a function. A method that takes values from the top needs them pushed first.
#[derive(Clone, Copy)]
pub struct Frame<'a> {
    state: State,
    call: PhantomData<&'a ()>,
}

impl<'a> Frame<'a> {
    /// Counts work, and lets the script be stopped.
    pub fn spend(self, instructions: usize) {
        // SAFETY: a C function may raise an error.
        unsafe { hook::spend(self.state, instructions) }
    }

    /// Raises `message`, with the caller's line before it.
    pub fn fail(self, message: &CStr) -> ! {
        // SAFETY: the format takes one C string.
        unsafe { ffi::luaL_error(self.state, c"%s".as_ptr(), message.as_ptr()) };
        unreachable!("luaL_error does not return")
    }

    pub fn refuse(self, argument: Slot, why: &CStr) -> ! {
        // SAFETY: it only quotes the position and the C string.
        unsafe { ffi::luaL_argerror(self.state, argument.0, why.as_ptr()) };
        unreachable!("luaL_argerror does not return")
    }

    /// The number of arguments, until something is pushed.
    pub fn count(self) -> usize {
        // SAFETY: it has no preconditions.
        unsafe { ffi::lua_gettop(self.state) as usize }
    }

    pub fn kind(self, slot: Slot) -> Kind {
        // SAFETY: Lua takes a slot that is not there for no value, here and below.
        match unsafe { ffi::lua_type(self.state, slot.0) } {
            ffi::LUA_TSTRING | ffi::LUA_TNUMBER => Kind::Text,
            ffi::LUA_TTABLE => Kind::Table,
            ffi::LUA_TFUNCTION => Kind::Function,
            _ => Kind::Other,
        }
    }

    pub fn is_true(self, slot: Slot) -> bool {
        // SAFETY: as for `kind`.
        unsafe { ffi::lua_toboolean(self.state, slot.0) != 0 }
    }

    pub fn text(self, slot: Slot) -> &'a [u8] {
        let mut len = 0;
        // SAFETY: the slot keeps the string from the collector until the call ends.
        unsafe {
            let text = ffi::luaL_checklstring(self.state, slot.0, &mut len);
            slice::from_raw_parts(text.cast(), len)
        }
    }

    pub fn integer(self, slot: Slot) -> i64 {
        // SAFETY: as for `kind`.
        unsafe { ffi::luaL_checkinteger(self.state, slot.0) as _ }
    }

    /// Nothing if the slot is nil or not there.
    pub fn optional_integer(self, slot: Slot) -> Option<i64> {
        // SAFETY: as for `kind`.
        (unsafe { ffi::lua_isnoneornil(self.state, slot.0) } == 0).then(|| self.integer(slot))
    }

    pub fn array(self, slot: Slot) -> Array<'a> {
        // SAFETY: as for `kind`.
        unsafe { ffi::luaL_checktype(self.state, slot.0, ffi::LUA_TTABLE) };
        Array { frame: self, slot }
    }

    /// Gives the state, with room for one more value.
    fn with_room(self) -> State {
        // SAFETY: it takes a C string.
        unsafe { ffi::luaL_checkstack_(self.state, 1, c"too many results".as_ptr()) };
        self.state
    }

    pub fn push_nil(self) {
        // SAFETY: there is room.
        unsafe { ffi::lua_pushnil(self.with_room()) }
    }

    pub fn push_integer(self, value: usize) {
        // SAFETY: there is room.
        unsafe { ffi::lua_pushnumber(self.with_room(), value as f64) }
    }

    pub fn push_text(self, text: &[u8]) {
        // SAFETY: there is room, and Lua copies the bytes.
        unsafe { ffi::lua_pushlstring_(self.with_room(), text.as_ptr().cast(), text.len()) }
    }

    pub fn push_copy(self, slot: Slot) {
        // SAFETY: there is room.
        unsafe { ffi::lua_pushvalue(self.with_room(), slot.0) }
    }

    /// Takes values from the top, and pushes a function that has them as its upvalues.
    pub fn push_closure<F: RawFunction>(self, _: F, upvalues: u8) {
        // SAFETY: there is room, and the caller has pushed the values.
        unsafe { ffi::lua_pushcclosure(self.with_room(), enter::<F>, upvalues.into()) }
    }

    /// Changes a slot that holds a number.
    pub fn set_integer(self, slot: Slot, value: usize) {
        self.push_integer(value);
        // SAFETY: no borrowed text loses its slot, which held a number.
        unsafe { ffi::lua_replace(self.state, slot.0) }
    }

    /// Replaces a function and its arguments, on top, with its first result.
    pub fn call(self, arguments: usize) {
        // SAFETY: the caller has pushed them.
        unsafe { ffi::lua_call(self.state, arguments as c_int, 1) }
    }

    /// Replaces the key on top with its value in `table`.
    pub fn look_up(self, table: Slot) {
        // SAFETY: the caller has pushed the key.
        unsafe { ffi::lua_gettable(self.state, table.0) };
    }

    /// Pushes the string that `build` puts together. Between two steps of the builder, whatever
    /// was pushed must have been taken again.
    pub fn push_built<R>(self, build: impl FnOnce(&mut Builder) -> R) -> R {
        let mut buffer = MaybeUninit::<luaL_Buffer>::uninit();
        // SAFETY: this initializes the buffer, which then stays where it is.
        unsafe { ffi::luaL_buffinit(self.state, buffer.as_mut_ptr()) };
        let result = build(&mut Builder { state: self.state, buffer: buffer.as_mut_ptr() });
        // SAFETY: the builder's pieces are on top.
        unsafe { ffi::luaL_pushresult(buffer.as_mut_ptr()) };
        result
    }
}

/// A table, read and written without its metamethods.
#[derive(Clone, Copy)]
pub struct Array<'a> {
    frame: Frame<'a>,
    slot: Slot,
}

impl Array<'_> {
    pub fn len(self) -> i32 {
        // SAFETY: the slot holds a table, here and below.
        unsafe { ffi::lua_objlen(self.frame.state, self.slot.0) as i32 }
    }

    pub fn push_element(self, index: i32) {
        // SAFETY: there is room.
        unsafe { ffi::lua_rawgeti_(self.frame.with_room(), self.slot.0, index) }
    }

    /// Takes the value on top.
    pub fn set_element(self, index: i32) {
        // SAFETY: the caller has pushed the value.
        unsafe { ffi::lua_rawseti_(self.frame.state, self.slot.0, index) }
    }

    /// Copies each element in `from` to the index that is `distance` higher.
    #[inline]
    pub fn shift(self, from: impl Iterator<Item = i32>, distance: i32) {
        let state = self.frame.with_room();
        for index in from {
            self.frame.spend(1);
            // SAFETY: there is room for the one value that passes over the stack.
            unsafe { ffi::lua_rawgeti_(state, self.slot.0, index) };
            self.set_element(index.wrapping_add(distance));
        }
    }
}

/// A string that is being put together.
pub struct Builder {
    state: State,
    buffer: *mut luaL_Buffer,
}

impl Builder {
    pub fn add(&mut self, text: &[u8]) {
        // SAFETY: the buffer is initialized, and Lua copies the bytes.
        unsafe { ffi::luaL_addlstring(self.buffer, text.as_ptr().cast(), text.len()) }
    }

    /// Takes the value on top and adds it, or `original` if it is nil or false.
    pub fn add_replacement(&mut self, original: &[u8]) {
        let Self { state, buffer } = *self;
        // SAFETY: the caller has pushed the value. The format takes one C string.
        unsafe {
            if ffi::lua_isstring(state, -1) != 0 {
                return ffi::luaL_addvalue(buffer);
            }
            if ffi::lua_toboolean(state, -1) != 0 {
                let format = c"invalid replacement value (a %s)";
                ffi::luaL_error(state, format.as_ptr(), ffi::luaL_typename(state, -1));
            }
            ffi::lua_pop(state, 1);
        }
        self.add(original);
    }
}
