//! Lua scripts and functions.

use super::Engine;
use crate::resp::Error;

#[derive(Default)]
pub struct Scripts {}

impl Scripts {
    /// The source of each function library, for snapshots.
    pub fn libraries(&self) -> Vec<Vec<u8>> {
        Vec::new()
    }

    /// The numbers of cached scripts, of libraries and of functions.
    pub fn counts(&self) -> [usize; 3] {
        [0; 3]
    }

    /// Bytes that the interpreters use.
    pub fn memory(&self) -> usize {
        0
    }
}

/// Puts a snapshot's libraries in place of the present ones, or changes nothing.
pub fn install_libraries(_: &mut Engine, sources: &[Vec<u8>]) -> Result<(), Error> {
    if sources.is_empty() { Ok(()) } else { todo!() }
}
