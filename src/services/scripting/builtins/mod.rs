//! The libraries that Redis adds to Lua, with its number rules and its error messages, and those of
//! Lua's own functions that had to be replaced. Each bounds its nesting and the size of what it
//! builds, and can be stopped. The added ones consult no metamethod.

mod arguments;
mod bit;
mod cjson;
mod cmsgpack;
mod output;
mod patterns;
mod random;
mod structs;
mod tables;

use std::cell::Cell;
use std::rc::Rc;

use mlua::{Lua, Result, Table, Value};

pub use self::arguments::{Arguments, as_number, define};
pub use self::cjson::Settings as JsonSettings;
pub use self::random::table as random;
use super::size::Visit;
use super::vm;

/// What the libraries that are written on mlua's safe interface all use.
mod prelude {
    pub use mlua::{Lua, LuaString, MultiValue, Result, Table, Value};

    pub use super::arguments::{Arguments, as_number, define, type_name};
    pub use super::output::Output;
    pub(super) use super::{MAX_NESTING, MAX_RESULTS, Shape, for_each_pair, visit_contents};
    pub(super) use crate::services::scripting::{memory, size::Format};
}

/// How deeply JSON and MessagePack may nest. Each level takes a few frames of the stack.
const MAX_NESTING: usize = 1000;
/// How many values a function may return, besides an offset. mlua asks for one more slot.
const MAX_RESULTS: usize = vm::MAX_PUSHED - 2;
/// Down to this depth, a table is walked inside one protected call. Lua nests only 200 of those.
const MAX_PROTECTED_WALKS: usize = 32;

/// Each library by its name.
pub fn libraries(lua: &Lua, json: &Rc<Cell<JsonSettings>>) -> Result<Table> {
    lua.create_table_from([
        ("bit", bit::table(lua)?),
        ("cjson", cjson::table(lua, json)?),
        ("cmsgpack", cmsgpack::table(lua)?),
        ("struct", structs::table(lua)?),
    ])
}

/// Replaces the functions of Lua's libraries that could not be stopped.
pub fn replace_stock_functions(lua: &Lua) -> Result<()> {
    patterns::install(lua, &lua.globals().raw_get("string")?)?;
    tables::install(lua, &lua.globals().raw_get("table")?)
}

/// Visits the keys and values of a table, but for the keys that could be an array's.
fn visit_contents(table: &Table, visit: Visit) -> Result<()> {
    table.for_each(|key, value| {
        if as_number(&key).is_none() {
            visit(&key)?;
        }
        visit(&value)
    })
}

/// Visits the pairs of a table that lies `depth` tables deep.
#[inline]
pub fn for_each_pair(
    table: &Table,
    depth: usize,
    mut visit: impl FnMut(Value, Value) -> Result<()>,
) -> Result<()> {
    if depth <= MAX_PROTECTED_WALKS {
        return table.for_each(visit);
    }
    table.pairs().try_for_each(|pair| pair.and_then(|(key, value)| visit(key, value)))
}

/// What decides whether a table is encoded as an array or as a map.
struct Shape {
    pairs: usize,
    /// The highest key, if all keys are positive integers.
    last_index: Option<usize>,
}

impl Shape {
    fn of(given: &Arguments, table: &Table) -> Result<Self> {
        let mut shape = Self { pairs: 0, last_index: Some(0) };
        table.for_each(|key: Value, _: bool| {
            let index = as_number(&key).filter(|key| *key >= 1.0 && key.fract() == 0.0);
            shape.pairs += 1;
            shape.last_index =
                shape.last_index.zip(index).map(|(last, key)| last.max(key as usize));
            given.spend(1)
        })?;
        Ok(shape)
    }
}
