//! `table.insert` and `table.remove`, which can be stopped while they move elements. A table of
//! thirty keys can have a length of 500 million, and a position can lie as far below zero.

use mlua::{Lua, Result, Table};

use crate::services::scripting::vm::{Frame, Slot, define_raw};

const TABLE: Slot = Slot::argument(1);
const POSITION: Slot = Slot::argument(2);

/// Puts the functions in place of Lua's.
pub fn install(lua: &Lua, table: &Table) -> Result<()> {
    define_raw(lua, table, "insert", insert)?;
    define_raw(lua, table, "remove", remove)
}

fn insert(frame: Frame) -> usize {
    let array = frame.array(TABLE);
    let end = array.len().wrapping_add(1);
    match frame.count() {
        2 => array.set_element(end),
        3 => {
            let position = frame.integer(POSITION) as i32;
            array.shift((position..end).rev(), 1);
            array.set_element(position);
        }
        _ => frame.fail(c"wrong number of arguments to 'insert'"),
    }
    0
}

fn remove(frame: Frame) -> usize {
    let array = frame.array(TABLE);
    let last = array.len();
    let position = frame.optional_integer(POSITION).map_or(last, |position| position as i32);
    if !(1..=last).contains(&position) {
        return 0;
    }
    array.push_element(position);
    array.shift((position..last).map(|index| index + 1), -1);
    frame.push_nil();
    array.set_element(last);
    1
}
