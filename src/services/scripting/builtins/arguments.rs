//! The arguments of a built-in function, coerced and refused as Lua's own libraries do it.

use std::fmt::Display;

use mlua::{IntoLuaMulti, Lua, LuaString, Result, Table, Value};

use crate::services::scripting::vm::{self, AllArguments};
use crate::services::scripting::{bridge, failure};

/// Positions count from zero here, and from one in messages.
pub struct Arguments<'a> {
    pub lua: &'a Lua,
    function: &'static str,
    values: &'a [Value],
}

/// Puts a function into a table.
pub fn define<R: IntoLuaMulti>(
    lua: &Lua,
    table: &Table,
    function: &'static str,
    run: impl Fn(&Arguments) -> Result<R> + 'static,
) -> Result<()> {
    let callback = move |lua: &Lua, AllArguments(mut values)| {
        run(&Arguments { lua, function, values: values.make_contiguous() })
    };
    table.raw_set(function, lua.create_function(callback)?)
}

/// Lua has one type of number, which arrives here as either of two.
pub fn as_number(value: &Value) -> Option<f64> {
    match *value {
        Value::Integer(value) => Some(value as f64),
        Value::Number(value) => Some(value),
        _ => None,
    }
}

/// What Lua's `type` says.
pub fn type_name(value: &Value) -> &'static str {
    match value {
        Value::Integer(_) => "number",
        Value::LightUserData(_) => "userdata",
        other => other.type_name(),
    }
}

impl Arguments<'_> {
    pub fn values(&self) -> &[Value] {
        self.values
    }

    /// Counts work, and lets the script be stopped.
    pub fn spend(&self, instructions: usize) -> Result<()> {
        if vm::is_report_due(self.lua, instructions) { bridge::report(self.lua) } else { Ok(()) }
    }

    /// Nil if there is none.
    pub fn get(&self, position: usize) -> Value {
        self.values.get(position).cloned().unwrap_or(Value::Nil)
    }

    pub fn number(&self, position: usize) -> Result<f64> {
        let value = self.get(position);
        let number =
            as_number(&value).map_or_else(|| self.lua.coerce_number(value), |n| Ok(Some(n)));
        number?.ok_or_else(|| self.wrong_type(position, "number"))
    }

    /// A number without its fraction.
    pub fn integer(&self, position: usize) -> Result<i64> {
        self.number(position).map(|number| number as i64)
    }

    pub fn integer_or(&self, position: usize, default: i64) -> Result<i64> {
        if self.get(position).is_nil() { Ok(default) } else { self.integer(position) }
    }

    pub fn string(&self, position: usize) -> Result<LuaString> {
        let string = self.lua.coerce_string(self.get(position))?;
        string.ok_or_else(|| self.wrong_type(position, "string"))
    }

    pub fn table(&self, position: usize) -> Result<Table> {
        self.get(position).as_table().cloned().ok_or_else(|| self.wrong_type(position, "table"))
    }

    fn wrong_type(&self, position: usize, expected: &str) -> mlua::Error {
        let found = self.values.get(position).map_or("no value", type_name);
        self.bad(position, format_args!("{expected} expected, got {found}"))
    }

    /// An error that blames one argument.
    pub fn bad(&self, position: usize, why: impl Display) -> mlua::Error {
        self.error(format_args!("bad argument #{} to '{}' ({why})", position + 1, self.function))
    }

    pub fn error(&self, message: impl Display) -> mlua::Error {
        failure::complain(self.lua, message)
    }
}
