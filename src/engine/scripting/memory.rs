//! Holds an interpreter, and what is built from its values, to `script-max-memory`.

use mlua::{Lua, Result};

/// What Lua says when an allocation fails.
pub const EXHAUSTED: &str = "not enough memory";
/// A buffer below this size is not worth a look at the limit.
const NEGLIGIBLE: usize = 64 * 1024;
/// One byte of a reply, of JSON or of MessagePack never makes more bytes of Lua values than this.
const MAX_EXPANSION: usize = 128;

/// Runs `work` under a limit in bytes. Zero is no limit.
pub fn with_limit<R>(lua: &Lua, limit: usize, work: impl FnOnce() -> Result<R>) -> Result<R> {
    let outer = lua.set_memory_limit(limit)?;
    let result = work();
    lua.set_memory_limit(outer)?;
    result
}

fn is_within_limit(lua: &Lua, bytes: usize) -> Result<bool> {
    let limit = lua.set_memory_limit(0)?;
    lua.set_memory_limit(limit)?;
    Ok(limit == 0 || bytes <= limit)
}

/// Refuses a buffer that has outgrown the limit. A small table that holds another many times over
/// has an encoding of any size.
#[inline]
pub fn check_buffer(lua: &Lua, len: usize) -> Result<()> {
    if len < NEGLIGIBLE || is_within_limit(lua, len)? {
        return Ok(());
    }
    Err(mlua::Error::MemoryError(EXHAUSTED.into()))
}

/// Has `build` make values from `len` bytes of input. Under a limit every allocation is a protected
/// call, several times dearer, so the limit is lifted if the values are sure to fit.
pub fn decoding<R>(lua: &Lua, len: usize, build: impl FnOnce() -> Result<R>) -> Result<R> {
    let worst = len.saturating_mul(MAX_EXPANSION).saturating_add(lua.used_memory());
    if is_within_limit(lua, worst)? { with_limit(lua, 0, build) } else { build() }
}
