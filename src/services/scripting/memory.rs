//! Holds an interpreter, and what is built from its values, to `script-max-memory` and to the memory
//! that the system will give.

use mlua::{Lua, LuaString, Result};

use super::vm;

/// What Lua says when an allocation fails.
pub const EXHAUSTED: &str = "not enough memory";
/// A buffer below this size is not worth a look at the limit.
const NEGLIGIBLE: usize = 64 * 1024;
/// One byte of a reply, of JSON or of MessagePack never makes more bytes of Lua values than this.
const MAX_EXPANSION: usize = 128;
/// The same for a string that becomes an error: a byte that is not UTF-8 becomes three, and the
/// text is copied twice on its way into a reply.
const MAX_TEXT_EXPANSION: usize = 9;

/// Runs `work` under a limit in bytes. Zero is no limit but the system's.
pub fn with_limit<R>(lua: &Lua, limit: usize, work: impl FnOnce() -> Result<R>) -> Result<R> {
    let limit = if limit == 0 { usize::MAX } else { limit };
    vm::guard_allocations(lua, || with_mlua_limit(lua, limit, work))
}

/// Under a limit of zero, mlua takes it that no allocation fails.
fn with_mlua_limit<R>(lua: &Lua, limit: usize, work: impl FnOnce() -> Result<R>) -> Result<R> {
    let outer = lua.set_memory_limit(limit)?;
    let result = work();
    lua.set_memory_limit(outer)?;
    result
}

fn limit(lua: &Lua) -> Result<usize> {
    let limit = lua.set_memory_limit(0)?;
    lua.set_memory_limit(limit)?;
    Ok(if limit == 0 { usize::MAX } else { limit })
}

/// How far the heap is from its limit.
pub fn room(lua: &Lua) -> Result<usize> {
    Ok(limit(lua)?.saturating_sub(lua.used_memory()))
}

/// Fails as an allocation does, unless there is room.
pub fn require(has_room: bool) -> Result<()> {
    if has_room { Ok(()) } else { Err(mlua::Error::MemoryError(EXHAUSTED.into())) }
}

/// Call before filling a buffer of `len` bytes, which may take twice that as it grows.
pub fn check_buffer(lua: &Lua, len: usize) -> Result<()> {
    require(len < NEGLIGIBLE || len <= limit(lua)? && vm::system_has_room(len.saturating_mul(2)))
}

/// A copy of a string, for a message.
pub fn text_of(text: &LuaString) -> Result<String> {
    let len = text.as_bytes().len();
    require(len < NEGLIGIBLE || vm::system_has_room(len.saturating_mul(MAX_TEXT_EXPANSION)))?;
    Ok(text.to_string_lossy())
}

/// Has `build` make values from `len` bytes of input. Under a limit every allocation is a protected
/// call, several times dearer, so the limit is lifted if the values are sure to fit.
pub fn decoding<R>(lua: &Lua, len: usize, build: impl FnOnce() -> Result<R>) -> Result<R> {
    let worst = len.saturating_mul(MAX_EXPANSION);
    let is_sure_to_fit = worst <= room(lua)? && vm::system_has_room(worst);
    if is_sure_to_fit { with_mlua_limit(lua, 0, build) } else { build() }
}
