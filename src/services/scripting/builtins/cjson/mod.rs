//! `cjson`: JSON over byte strings, with numbers of fourteen digits. What a script configures
//! lasts until it ends.

mod decode;
mod encode;

use std::cell::Cell;
use std::rc::Rc;

use mlua::IntoLuaMulti;

use super::prelude::*;

const MAX_PRECISION: usize = 14;
const MAX_SETTING: usize = i32::MAX as usize;
/// A table whose metatable has this field is encoded as an array, even if it is empty.
const ARRAY_MARK: &str = "__is_cjson_array";

type Bounds = std::ops::RangeInclusive<usize>;

/// How NaN and the infinities are encoded.
#[derive(Clone, Copy, PartialEq)]
enum NonFinite {
    Refused,
    Spelled,
    Null,
}

#[derive(Clone, Copy)]
pub struct Settings {
    encode_depth: usize,
    decode_depth: usize,
    precision: usize,
    non_finite: NonFinite,
    /// Whether hexadecimal, `nan` and other numbers that JSON lacks are decoded.
    is_lenient: bool,
    /// Whether decoded arrays get a metatable with `ARRAY_MARK`.
    marks_arrays: bool,
    /// An array is too sparse if it is longer than `sparse_safe_len`, and `sparse_ratio` times
    /// longer than it has elements. It then becomes an object, or an error.
    converts_sparse: bool,
    sparse_ratio: usize,
    sparse_safe_len: usize,
    /// Only reported back: no buffer outlives a call.
    keeps_buffer: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            encode_depth: MAX_NESTING,
            decode_depth: MAX_NESTING,
            precision: MAX_PRECISION,
            non_finite: NonFinite::Refused,
            is_lenient: true,
            marks_arrays: false,
            converts_sparse: false,
            sparse_ratio: 2,
            sparse_safe_len: 10,
            keeps_buffer: true,
        }
    }
}

struct Module<'a> {
    lua: &'a Lua,
    table: Table,
    settings: &'a Rc<Cell<Settings>>,
}

impl Module<'_> {
    fn define<R: IntoLuaMulti + 'static>(
        &self,
        name: &'static str,
        run: fn(&mut Settings, &Arguments) -> Result<R>,
    ) -> Result<()> {
        let shared = self.settings.clone();
        define(self.lua, &self.table, name, move |given| {
            let mut settings = shared.get();
            run(&mut settings, given).inspect(|_| shared.set(settings))
        })
    }
}

pub fn table(lua: &Lua, settings: &Rc<Cell<Settings>>) -> Result<Table> {
    let fields = lua.create_table_from([("_NAME", "cjson"), ("_VERSION", "2.1.0")])?;
    fields.raw_set("null", Value::NULL)?;
    let module = Module { lua, table: fields, settings };
    module.define("new", |_, given| table(given.lua, &Rc::default()))?;
    module.define("encode", |settings, given| encode::encode(given, settings, only(given)?))?;
    module.define("decode", |settings, given| {
        only(given).and_then(|_| decode::decode(given, settings, &given.string(0)?.as_bytes()))
    })?;
    module.define("encode_max_depth", |settings, given| {
        number(given, 0, &mut settings.encode_depth, 1..=MAX_SETTING)
    })?;
    module.define("decode_max_depth", |settings, given| {
        number(given, 0, &mut settings.decode_depth, 1..=MAX_SETTING)
    })?;
    module.define("encode_number_precision", |settings, given| {
        number(given, 0, &mut settings.precision, 1..=MAX_PRECISION)
    })?;
    module.define("encode_sparse_array", |settings, given| {
        let converts = switch(given, &mut settings.converts_sparse)?;
        let ratio = number(given, 1, &mut settings.sparse_ratio, 0..=MAX_SETTING)?;
        Ok((converts, ratio, number(given, 2, &mut settings.sparse_safe_len, 0..=MAX_SETTING)?))
    })?;
    module.define("encode_keep_buffer", |settings, given| {
        switch(given, &mut settings.keeps_buffer)
    })?;
    module.define("decode_invalid_numbers", |settings, given| {
        switch(given, &mut settings.is_lenient)
    })?;
    module.define("decode_array_with_array_mt", |settings, given| {
        switch(given, &mut settings.marks_arrays)
    })?;
    module.define("encode_invalid_numbers", non_finite)?;
    Ok(module.table)
}

fn only<'a>(given: &'a Arguments) -> Result<&'a Value> {
    match given.values() {
        [value] => Ok(value),
        _ => Err(given.bad(0, "expected 1 argument")),
    }
}

/// Changes a setting if there is an argument for it, and gives its value, as `switch` does too.
fn number(given: &Arguments, position: usize, setting: &mut usize, range: Bounds) -> Result<usize> {
    let value = usize::try_from(given.integer_or(position, *setting as i64)?).ok();
    *setting = value.filter(|value| range.contains(value)).ok_or_else(|| {
        let (low, high) = range.into_inner();
        given.bad(position, format_args!("expected integer between {low} and {high}"))
    })?;
    Ok(*setting)
}

fn switch(given: &Arguments, setting: &mut bool) -> Result<bool> {
    *setting = match given.get(0) {
        Value::Nil => *setting,
        Value::Boolean(value) => value,
        _ => match memory::text_of(&given.string(0)?)?.as_str() {
            "on" => true,
            "off" => false,
            other => return Err(given.bad(0, format_args!("invalid option '{other}'"))),
        },
    };
    Ok(*setting)
}

fn non_finite(settings: &mut Settings, given: &Arguments) -> Result<Value> {
    settings.non_finite = match given.get(0) {
        Value::Nil => settings.non_finite,
        Value::String(word) if word == "null" => NonFinite::Null,
        _ if switch(given, &mut false)? => NonFinite::Spelled,
        _ => NonFinite::Refused,
    };
    match settings.non_finite {
        NonFinite::Null => given.lua.pack("null"),
        other => Ok(Value::Boolean(other == NonFinite::Spelled)),
    }
}
