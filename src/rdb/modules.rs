//! What modules store beside the keys. It describes its own extent, so it can be stepped over.

use super::error::{ClassId, ModuleId};
use super::{Fault, Input, Result};

/// What precedes each item of a module's data.
const END: u64 = 0;
const SIGNED: u64 = 1;
const UNSIGNED: u64 = 2;
const FLOAT: u64 = 3;
const DOUBLE: u64 = 4;
const STRING: u64 = 5;

/// What one module has attached to a key.
#[derive(Clone, Copy)]
pub struct Metadata(pub ClassId);

impl Metadata {
    /// The module itself says whether a server may do without it.
    pub fn require_optional(self) -> Result {
        if self.0.0 & 1 == 1 { Ok(()) } else { Err(Fault::Metadata(self.0)) }
    }
}

/// Steps over a module's own state, which belongs to no key.
pub fn aux(input: &mut Input) -> Result<ModuleId> {
    let module = ModuleId(input.number()?);
    skip_items(input).map(|()| module)
}

pub fn key_metadata(input: &mut Input) -> Result<Vec<Metadata>> {
    let classes = (0..input.count()?).map(|_| {
        let class = ClassId(u32::from_le_bytes(input.array()?));
        skip_items(input).map(|()| Metadata(class))
    });
    classes.collect()
}

fn skip_items(input: &mut Input) -> Result {
    let mut buffer = Vec::new();
    loop {
        match input.number()? {
            END => return Ok(()),
            SIGNED | UNSIGNED => _ = input.number()?,
            FLOAT => _ = input.bytes(size_of::<f32>())?,
            DOUBLE => _ = input.bytes(size_of::<f64>())?,
            STRING => _ = input.string(&mut buffer)?,
            _ => return Err(Fault::Malformed("a module's data has an item of an unknown kind")),
        }
    }
}
