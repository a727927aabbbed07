//! The bytes that an encoder has written. They stay within the memory that is left to the script,
//! and the script can be stopped while they are written.

use mlua::{LuaString, Result};

use super::Arguments;
use crate::services::scripting::size::Format;
use crate::services::scripting::{memory, vm};

/// Holds any number, and the marks or the header around a value.
const SLACK: usize = 64;
const FIRST_CAPACITY: usize = 512;

pub struct Output<'a> {
    /// Call `reserve` before adding to it.
    pub bytes: Vec<u8>,
    given: &'a Arguments<'a>,
    /// How the arguments are encoded, until they have been measured.
    format: Option<Format>,
}

impl<'a> Output<'a> {
    pub fn new(given: &'a Arguments, format: Option<Format>) -> Self {
        Self { bytes: Vec::with_capacity(FIRST_CAPACITY), given, format }
    }

    /// Makes room for `len` bytes and `SLACK` more.
    pub fn reserve(&mut self, len: usize) -> Result<()> {
        self.given.spend(1 + len / vm::BYTES_PER_INSTRUCTION)?;
        let needed = self.bytes.len() + len + SLACK;
        if needed > self.bytes.capacity() { self.grow(needed) } else { Ok(()) }
    }

    #[cold]
    fn grow(&mut self, needed: usize) -> Result<()> {
        let Arguments { lua, .. } = *self.given;
        let room = memory::room(lua)?;
        let mut least = needed;
        // To outgrow the whole heap, an encoding has to repeat itself.
        if needed > lua.used_memory()
            && let Some(format) = self.format.take()
        {
            least = least.max(format.least_size(self.given.values(), &|| self.given.spend(1))?);
        }
        memory::require(least <= room)?;
        let capacity = least.max(2 * self.bytes.capacity()).min(room);
        // The result is a copy.
        memory::require(vm::system_has_room(capacity.saturating_add(least)))?;
        memory::require(self.bytes.try_reserve_exact(capacity - self.bytes.len()).is_ok())
    }

    pub fn finish(self) -> Result<LuaString> {
        self.given.lua.create_string(self.bytes)
    }
}
