//! `cmsgpack`: MessagePack without its binary and extension types.

use rmp::{Marker, encode};

use super::prelude::*;

/// A table deeper than this is packed as nil, which is how one that holds itself comes to an end.
const MAX_PACKED_DEPTH: usize = 16;
const MESSAGE_PACK: Format = Format {
    overhead: 1,
    max_depth: MAX_PACKED_DEPTH,
    fails_when_too_deep: false,
    parts: visit_contents,
};

pub fn table(lua: &Lua) -> Result<Table> {
    let table = lua.create_table_from([
        ("_NAME", "cmsgpack"),
        ("_VERSION", "lua-cmsgpack 0.4.0"),
        ("_DESCRIPTION", "MessagePack for Lua"),
    ])?;
    define(lua, &table, "pack", pack)?;
    define(lua, &table, "unpack", |given| unpack(given, 0, 0))?;
    define(lua, &table, "unpack_one", |given| unpack(given, 1, given.integer_or(1, 0)?))?;
    define(lua, &table, "unpack_limit", |given| {
        unpack(given, given.integer(1)?, given.integer_or(2, 0)?)
    })?;
    Ok(table)
}

fn pack(given: &Arguments) -> Result<LuaString> {
    if given.values().is_empty() {
        return Err(given.error("bad argument #0 to 'pack' (MessagePack pack needs input.)"));
    }
    let mut out = Output::new(given, Some(MESSAGE_PACK));
    given.values().iter().try_for_each(|value| write(given, &mut out, value, 0))?;
    out.finish()
}

/// Writing to a vector cannot fail, so the encoder's results are dropped.
fn write(given: &Arguments, output: &mut Output, value: &Value, depth: usize) -> Result<()> {
    const INTEGERS: std::ops::Range<f64> = i64::MIN as f64..i64::MAX as f64;
    let is_integer = |number: f64| INTEGERS.contains(&number) && number.fract() == 0.0;
    let fits_single = |number: f64| f64::from(number as f32) == number;
    output.reserve(0)?;
    let out = &mut output.bytes;
    match (value, as_number(value)) {
        (_, Some(number)) if is_integer(number) => _ = encode::write_sint(out, number as i64),
        (_, Some(number)) if fits_single(number) => _ = encode::write_f32(out, number as f32),
        (_, Some(number)) => _ = encode::write_f64(out, number),
        (Value::Boolean(value), _) => _ = encode::write_bool(out, *value),
        (Value::String(text), _) => {
            let text = text.as_bytes();
            let len = u32::try_from(text.len()).map_err(mlua::Error::external)?;
            _ = encode::write_str_len(out, len);
            output.reserve(text.len())?;
            output.bytes.extend_from_slice(&text);
        }
        (Value::Table(table), _) if depth < MAX_PACKED_DEPTH => {
            write_table(given, output, table, depth + 1)?
        }
        _ => _ = encode::write_nil(out),
    }
    Ok(())
}

fn write_table(given: &Arguments, output: &mut Output, table: &Table, depth: usize) -> Result<()> {
    let Shape { pairs, last_index } = Shape::of(given, table)?;
    if last_index == Some(pairs) {
        _ = encode::write_array_len(&mut output.bytes, pairs as u32);
        return table.sequence_values().try_for_each(|item| write(given, output, &item?, depth));
    }
    _ = encode::write_map_len(&mut output.bytes, pairs as u32);
    table.for_each(|key, value| {
        write(given, output, &key, depth).and_then(|()| write(given, output, &value, depth))
    })
}

/// Reads at most `limit` values from `offset` on, and puts the next offset before them, or -1 at
/// the end. With both zero, it reads all values and gives no offset.
fn unpack(given: &Arguments, limit: i64, offset: i64) -> Result<MultiValue> {
    let packed = given.string(0)?.as_bytes();
    let (Ok(count), Ok(start)) = (usize::try_from(limit), usize::try_from(offset)) else {
        return Err(given.error(format_args!(
            "Invalid request to unpack with offset of {offset} and limit of {limit}."
        )));
    };
    let rest = packed.get(start..).ok_or_else(|| {
        let len = packed.len();
        given.error(format_args!("Start offset {offset} greater than input length {len}."))
    })?;
    let (mut reader, mut values) = (Reader { given, rest }, MultiValue::new());
    let reads_all = (count, start) == (0, 0);
    memory::decoding(given.lua, rest.len(), || {
        while !reader.rest.is_empty() && (reads_all || values.len() < count) {
            if values.len() == MAX_RESULTS {
                return Err(given.error("too many return values at once; use unpack_one instead."));
            }
            values.push_back(reader.value(0)?);
        }
        Ok(())
    })?;
    if !reads_all {
        let next =
            if reader.rest.is_empty() { -1 } else { (packed.len() - reader.rest.len()) as i64 };
        values.push_front(Value::Integer(next));
    }
    Ok(values)
}

struct Reader<'a> {
    given: &'a Arguments<'a>,
    rest: &'a [u8],
}

impl<'a> Reader<'a> {
    fn take(&mut self, len: usize) -> Result<&'a [u8]> {
        self.rest.split_off(..len).ok_or_else(|| self.given.error("Missing bytes in input."))
    }

    fn unsigned(&mut self, len: usize) -> Result<u64> {
        Ok(self.take(len)?.iter().fold(0, |high, byte| high << 8 | u64::from(*byte)))
    }

    fn value(&mut self, depth: usize) -> Result<Value> {
        self.given.spend(1)?;
        if depth > MAX_NESTING {
            return Err(self.given.error("Too many nested data structures in input."));
        }
        match Marker::from_u8(self.unsigned(1)? as u8) {
            Marker::Null => Ok(Value::Nil),
            Marker::True => Ok(Value::Boolean(true)),
            Marker::False => Ok(Value::Boolean(false)),
            Marker::FixStr(len) => self.string(len.into()),
            Marker::Str8 => self.unsigned(1).and_then(|len| self.string(len)),
            Marker::Str16 => self.unsigned(2).and_then(|len| self.string(len)),
            Marker::Str32 => self.unsigned(4).and_then(|len| self.string(len)),
            Marker::FixArray(len) => self.array(len.into(), depth),
            Marker::Array16 => self.unsigned(2).and_then(|len| self.array(len, depth)),
            Marker::Array32 => self.unsigned(4).and_then(|len| self.array(len, depth)),
            Marker::FixMap(len) => self.map(len.into(), depth),
            Marker::Map16 => self.unsigned(2).and_then(|len| self.map(len, depth)),
            Marker::Map32 => self.unsigned(4).and_then(|len| self.map(len, depth)),
            other => self.number(other).map(Value::Number),
        }
    }

    fn number(&mut self, marker: Marker) -> Result<f64> {
        Ok(match marker {
            Marker::FixPos(value) => value.into(),
            Marker::FixNeg(value) => value.into(),
            Marker::U8 => self.unsigned(1)? as f64,
            Marker::U16 => self.unsigned(2)? as f64,
            Marker::U32 => self.unsigned(4)? as f64,
            Marker::U64 => self.unsigned(8)? as f64,
            Marker::I8 => (self.unsigned(1)? as i8).into(),
            Marker::I16 => (self.unsigned(2)? as i16).into(),
            Marker::I32 => (self.unsigned(4)? as i32).into(),
            Marker::I64 => self.unsigned(8)? as i64 as f64,
            Marker::F32 => f32::from_bits(self.unsigned(4)? as u32).into(),
            Marker::F64 => f64::from_bits(self.unsigned(8)?),
            _ => return Err(self.given.error("Bad data format in input.")),
        })
    }

    fn string(&mut self, len: u64) -> Result<Value> {
        self.given.lua.create_string(self.take(len as usize)?).map(Value::String)
    }

    /// The table grows as elements are read, since `len` is only a claim.
    fn array(&mut self, len: u64, depth: usize) -> Result<Value> {
        let table = self.given.lua.create_table()?;
        (1..=len as usize).try_for_each(|index| table.raw_seti(index, self.value(depth + 1)?))?;
        Ok(Value::Table(table))
    }

    fn map(&mut self, len: u64, depth: usize) -> Result<Value> {
        let table = self.given.lua.create_table()?;
        (0..len).try_for_each(|_| table.raw_set(self.value(depth + 1)?, self.value(depth + 1)?))?;
        Ok(Value::Table(table))
    }
}
