//! Replies as Lua values, and Lua values as replies, by Redis's rules. No metamethod is consulted,
//! so none of a script's code runs here.

use mlua::{Either, IntoLua, Lua, LuaString, Result, Table, Value};

use super::builtins::{as_number, for_each_pair};
use super::size::{Format, Visit};
use super::{failure, memory, vm};
use crate::resp::{Error, MalformedResponse, Protocol, Reply, Response};

/// How deeply the tables that a script returns may nest.
const MAX_REPLY_DEPTH: usize = 1000;
const TOO_DEEP: Error = Error::fixed("ERR reached lua stack limit");
/// Beyond this, a reply grows only if the system has room for it.
const MAX_UNCHECKED_BYTES: usize = 2 * 1024 * 1024;
/// A reply that grows beyond this is measured before the rest is written.
const MAX_UNMEASURED_BYTES: usize = 128 * 1024 * 1024;
/// About the most that a value takes in a reply, besides the bytes of a string.
const MAX_VALUE_OVERHEAD: usize = 24;
const REPLY: Format = Format {
    overhead: "_\r\n".len(),
    max_depth: MAX_REPLY_DEPTH,
    fails_when_too_deep: false,
    parts: visit_reply_parts,
};

/// mlua puts a `str` straight on Lua's stack, but takes a reference to other bytes first. For a
/// short string, that costs more than finding out whether it is UTF-8.
pub fn string(bytes: &[u8]) -> impl IntoLua {
    let text = if bytes.len() <= 256 { str::from_utf8(bytes).ok() } else { None };
    text.map_or(Either::Right(LuaString::wrap(bytes)), Either::Left)
}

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
        Response::Status(text) => tagged(lua, "ok", string(text)),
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
    limit: usize,
    /// The whole value, until it has been measured.
    unmeasured: Option<&'a Value>,
    /// No less than what has been written.
    weight: usize,
    /// The weight for which the system has had room.
    checked_weight: usize,
}

impl<'a> Writer<'a> {
    /// The reply may take `limit` bytes, or any number if that is zero.
    pub fn new(reply: &'a mut Reply, script_protocol: Protocol, limit: usize) -> Self {
        let end = if limit == 0 { usize::MAX } else { limit.saturating_add(reply.chain.len()) };
        Self {
            reply,
            script_protocol,
            end,
            is_cut_short: false,
            limit,
            unmeasured: None,
            weight: 0,
            checked_weight: MAX_UNCHECKED_BYTES,
        }
    }

    /// A value that stands for an error is not written, but given back.
    pub fn write(mut self, value: &'a Value) -> Result<Option<Error>> {
        self.unmeasured = Some(value);
        self.element(value, 0)
    }

    /// Call before writing a value.
    fn weigh(&mut self, text: Option<&LuaString>) -> Result<()> {
        self.weight += MAX_VALUE_OVERHEAD + text.map_or(0, |text| text.as_bytes().len());
        if self.weight > self.checked_weight { self.check_room() } else { Ok(()) }
    }

    /// Refuses a reply that cannot fit, without writing it all: no script can be killed here.
    #[cold]
    fn check_room(&mut self) -> Result<()> {
        let whole = self.unmeasured.take_if(|_| self.weight > MAX_UNMEASURED_BYTES);
        let least = REPLY.least_size(whole.map_or(&[], std::slice::from_ref), &|| Ok(()))?;
        if least > self.reply.chain.budget.unsent {
            self.reply.chain.overflow();
        }
        memory::require(!self.reply.chain.has_overflowed())?;
        memory::require(self.limit == 0 || least <= self.limit)?;
        self.checked_weight = least.max(self.weight).saturating_add(MAX_UNCHECKED_BYTES);
        // A buffer may take twice its length as it grows.
        memory::require(vm::system_has_room(self.checked_weight.saturating_mul(2)))
    }

    fn element(&mut self, value: &Value, depth: usize) -> Result<Option<Error>> {
        self.weigh(value.as_string())?;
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
        memory::require(self.reply.chain.len() <= self.end && !self.reply.chain.has_overflowed())
    }

    fn table(&mut self, table: &Table, depth: usize) -> Result<Option<Error>> {
        if depth > MAX_REPLY_DEPTH {
            // A table that holds itself twice would be cut short in 2^1000 places.
            let is_again = std::mem::replace(&mut self.is_cut_short, true);
            return if is_again { Err(failure::raise(TOO_DEEP)) } else { Ok(Some(TOO_DEEP)) };
        }
        let form = Form::of(table)?;
        self.weigh(form.text())?;
        match form {
            Form::Error(text) => return Ok(Some(Error::new(memory::text_of(&text)?))),
            Form::Status(text) => self.reply.status(text.as_bytes()),
            Form::Double(value) => self.reply.double(value),
            Form::BigNumber(digits) => self.big_number(&digits)?,
            Form::Verbatim { format, text } => self.reply.verbatim(format, &text.as_bytes()),
            Form::Map(pairs) => self.map(&pairs, depth)?,
            Form::Set(members) => self.set(&members, depth)?,
            Form::Array => self.array(table, depth)?,
        }
        Ok(None)
    }

    fn big_number(&mut self, digits: &LuaString) -> Result<()> {
        self.reply.big_number(memory::text_of(digits)?.replace(['\r', '\n'], " ").as_bytes());
        Ok(())
    }

    fn map(&mut self, pairs: &Table, depth: usize) -> Result<()> {
        self.reply.map(count_pairs(pairs)?);
        for_each_pair(pairs, depth, |key, value| {
            self.nested(&key, depth).and_then(|()| self.nested(&value, depth))
        })
    }

    fn set(&mut self, members: &Table, depth: usize) -> Result<()> {
        self.reply.set(count_pairs(members)?);
        for_each_pair(members, depth, |member, _| self.nested(&member, depth))
    }

    /// An array ends at its first nil.
    fn array(&mut self, table: &Table, depth: usize) -> Result<()> {
        // A boolean is the cheapest thing to read a value as.
        self.reply.array(table.sequence_values::<bool>().count());
        table.sequence_values().try_for_each(|item| self.nested(&item?, depth))
    }
}

/// The kind of reply that a table stands for.
enum Form {
    Error(LuaString),
    Status(LuaString),
    Double(f64),
    BigNumber(LuaString),
    Verbatim { format: [u8; 3], text: LuaString },
    Map(Table),
    Set(Table),
    Array,
}

impl Form {
    fn of(table: &Table) -> Result<Self> {
        let field = |name| table.raw_get::<Value>(name);
        Ok(if let Value::String(text) = field("err")? {
            Self::Error(text)
        } else if let Value::String(text) = field("ok")? {
            Self::Status(text)
        } else if let Some(value) = as_number(&field("double")?) {
            Self::Double(value)
        } else if let Value::String(digits) = field("big_number")? {
            Self::BigNumber(digits)
        } else if let Value::Table(verbatim) = field("verbatim_string")?
            && let Value::String(format) = verbatim.raw_get("format")?
            && let Value::String(text) = verbatim.raw_get("string")?
        {
            let format = format.as_bytes();
            let format = std::array::from_fn(|index| format.get(index).copied().unwrap_or(b' '));
            Self::Verbatim { format, text }
        } else if let Value::Table(pairs) = field("map")? {
            Self::Map(pairs)
        } else if let Value::Table(members) = field("set")? {
            Self::Set(members)
        } else {
            Self::Array
        })
    }

    /// The string that the reply carries, if it is not made of other replies.
    fn text(&self) -> Option<&LuaString> {
        match self {
            Self::Error(text) | Self::Status(text) | Self::BigNumber(text) => Some(text),
            Self::Verbatim { text, .. } => Some(text),
            Self::Double(_) | Self::Map(_) | Self::Set(_) | Self::Array => None,
        }
    }
}

fn visit_reply_parts(table: &Table, visit: Visit) -> Result<()> {
    match Form::of(table)? {
        Form::Map(pairs) => pairs.for_each(|key, value| visit(&key).and_then(|()| visit(&value))),
        Form::Set(members) => members.for_each(|member, _: bool| visit(&member)),
        Form::Array => table.sequence_values().try_for_each(|item| visit(&item?)),
        other => other.text().map_or(Ok(()), |text| visit(&Value::String(text.clone()))),
    }
}

fn count_pairs(table: &Table) -> Result<usize> {
    table.pairs::<Value, Value>().try_fold(0, |count, pair| pair.map(|_| count + 1))
}
