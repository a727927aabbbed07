//! Replies as Lua values, and Lua values as replies, by Redis's rules. No metamethod is consulted,
//! so none of a script's code runs here.

use mlua::{IntoLua, Lua, Result, Table, Value};

use super::builtins::{as_number, for_each_pair};
use super::memory;
use crate::resp::{Error, MalformedResponse, Protocol, Reply, Response};

/// How deeply the tables that a script returns may nest.
const MAX_REPLY_DEPTH: usize = 1000;
const TOO_DEEP: Error = Error::fixed("ERR reached lua stack limit");

/// A table of one field, which is how Lua holds a reply of a type that it lacks.
pub fn tagged(lua: &Lua, tag: &str, value: impl IntoLua) -> Result<Value> {
    lua.create_table_from([(tag, value)]).map(Value::Table)
}

/// A command's reply as a value, or its error.
pub fn to_lua(lua: &Lua, mut reply: &[u8]) -> Result<std::result::Result<Value, Error>> {
    if let Some(text) = error_in(reply) {
        return Ok(Err(Error::new(String::from_utf8_lossy(text).into_owned())));
    }
    memory::decoding(lua, reply.len(), || read_value(lua, &mut reply)).map(Ok)
}

/// The text of a reply that is an error.
pub fn error_in(reply: &[u8]) -> Option<&[u8]> {
    reply.strip_prefix(b"-")?.strip_suffix(b"\r\n")
}

/// Recurses only as deeply as the server's own replies nest.
fn read_value(lua: &Lua, input: &mut &[u8]) -> Result<Value> {
    let response = Response::read(input).and_then(|whole| whole.ok_or(MalformedResponse));
    match response.map_err(mlua::Error::external)? {
        Response::Integer(value) => Ok(Value::Number(value as f64)),
        Response::Bulk(bytes) => lua.create_string(bytes).map(Value::String),
        Response::Missing => Ok(Value::Boolean(false)),
        Response::Null => Ok(Value::Nil),
        Response::Boolean(value) => Ok(Value::Boolean(value)),
        Response::Status(text) => tagged(lua, "ok", lua.create_string(text)?),
        Response::Error(text) => tagged(lua, "err", lua.create_string(text)?),
        Response::BigNumber(digits) => tagged(lua, "big_number", lua.create_string(digits)?),
        Response::Double(digits) => {
            tagged(lua, "double", String::from_utf8_lossy(digits).parse().unwrap_or(f64::NAN))
        }
        Response::Verbatim { format, text } => {
            let fields =
                [("format", lua.create_string(format)?), ("string", lua.create_string(text)?)];
            tagged(lua, "verbatim_string", lua.create_table_from(fields)?)
        }
        Response::Array(len) => {
            let items = lua.create_table_with_capacity(len, 0)?;
            (1..=len).try_for_each(|index| items.raw_seti(index, read_value(lua, input)?))?;
            Ok(Value::Table(items))
        }
        Response::Set(len) => {
            let members = lua.create_table_with_capacity(0, len)?;
            (0..len).try_for_each(|_| members.raw_set(read_value(lua, input)?, true))?;
            tagged(lua, "set", members)
        }
        Response::Map(len) => {
            let pairs = lua.create_table_with_capacity(0, len)?;
            for _ in 0..len {
                pairs.raw_set(read_value(lua, input)?, read_value(lua, input)?)?;
            }
            tagged(lua, "map", pairs)
        }
    }
}

/// Writes what a script has returned.
pub struct Writer<'a> {
    reply: &'a mut Reply,
    /// The one that the script chose, which decides what its booleans mean.
    script_protocol: Protocol,
    /// The length that `reply` must stay within.
    end: usize,
    is_cut_short: bool,
}

impl<'a> Writer<'a> {
    /// The reply may take `limit` bytes, or any number if that is zero.
    pub fn new(reply: &'a mut Reply, script_protocol: Protocol, limit: usize) -> Self {
        let end = if limit == 0 { usize::MAX } else { limit.saturating_add(reply.chain.len()) };
        Self { reply, script_protocol, end, is_cut_short: false }
    }

    /// A value that stands for an error is not written, but given back.
    pub fn write(mut self, value: &Value) -> Result<Option<Error>> {
        self.element(value, 0)
    }

    fn element(&mut self, value: &Value, depth: usize) -> Result<Option<Error>> {
        match value {
            Value::String(text) => self.reply.bulk(text.as_bytes()),
            Value::Integer(value) => self.reply.integer(*value),
            Value::Number(value) => self.reply.integer(*value as i64),
            Value::Boolean(value) if self.script_protocol == Protocol::Resp3 => {
                self.reply.boolean(*value)
            }
            Value::Boolean(true) => self.reply.bit(true),
            Value::Table(table) => return self.table(table, depth + 1),
            _ => self.reply.nil(),
        }
        Ok(None)
    }

    fn nested(&mut self, value: &Value, depth: usize) -> Result<()> {
        if let Some(error) = self.element(value, depth)? {
            self.reply.error(&error);
        }
        if self.reply.chain.len() > self.end || self.reply.chain.has_overflowed() {
            return Err(mlua::Error::MemoryError(memory::EXHAUSTED.into()));
        }
        Ok(())
    }

    fn table(&mut self, table: &Table, depth: usize) -> Result<Option<Error>> {
        if depth > MAX_REPLY_DEPTH {
            // A table that holds itself twice would be cut short in 2^1000 places.
            let is_again = std::mem::replace(&mut self.is_cut_short, true);
            return if is_again {
                Err(super::failure::raise(TOO_DEEP))
            } else {
                Ok(Some(TOO_DEEP))
            };
        }
        let field = |name| table.raw_get::<Value>(name);
        if let Value::String(text) = field("err")? {
            return Ok(Some(Error::new(text.to_string_lossy())));
        } else if let Value::String(text) = field("ok")? {
            self.reply.status(text.as_bytes());
        } else if let Some(value) = as_number(&field("double")?) {
            self.reply.double(value);
        } else if let Value::String(digits) = field("big_number")? {
            self.reply.big_number(digits.to_string_lossy().replace(['\r', '\n'], " ").as_bytes());
        } else if let Value::Table(verbatim) = field("verbatim_string")?
            && let Value::String(format) = verbatim.raw_get("format")?
            && let Value::String(text) = verbatim.raw_get("string")?
        {
            let format = format.as_bytes();
            let format = std::array::from_fn(|index| format.get(index).copied().unwrap_or(b' '));
            self.reply.verbatim(format, &text.as_bytes());
        } else if let Value::Table(pairs) = field("map")? {
            self.reply.map(count_pairs(&pairs)?);
            for_each_pair(&pairs, depth, |key, value| {
                self.nested(&key, depth).and_then(|()| self.nested(&value, depth))
            })?;
        } else if let Value::Table(members) = field("set")? {
            self.reply.set(count_pairs(&members)?);
            for_each_pair(&members, depth, |member, _| self.nested(&member, depth))?;
        } else {
            self.array(table, depth)?;
        }
        Ok(None)
    }

    /// An array ends at its first nil.
    fn array(&mut self, table: &Table, depth: usize) -> Result<()> {
        // A boolean is the cheapest thing to read a value as.
        self.reply.array(table.sequence_values::<bool>().count());
        table.sequence_values().try_for_each(|item| self.nested(&item?, depth))
    }
}

fn count_pairs(table: &Table) -> Result<usize> {
    table.pairs::<Value, Value>().try_fold(0, |count, pair| pair.map(|_| count + 1))
}
