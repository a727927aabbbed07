//! Lua values as JSON. An empty table is an object unless it is marked as an array, and bytes
//! beyond ASCII pass as they are.

use super::{ARRAY_MARK, NonFinite, Settings};
use crate::services::scripting::builtins::prelude::*;

/// A string is escaped in pieces of this many bytes, with room made for each.
const PIECE: usize = 1024;
const LONGEST_ESCAPE: usize = r"\u0000".len();

pub fn encode(given: &Arguments, settings: &Settings, value: &Value) -> Result<LuaString> {
    let format = Format {
        overhead: "0,".len(),
        max_depth: settings.encode_depth.min(MAX_NESTING),
        fails_when_too_deep: true,
        parts: visit_contents,
    };
    let mut encoder = Encoder { given, settings, out: Output::new(given, Some(format)) };
    encoder.value(value, 0)?;
    encoder.out.finish()
}

struct Encoder<'a> {
    given: &'a Arguments<'a>,
    settings: &'a Settings,
    out: Output<'a>,
}

impl Encoder<'_> {
    fn refuse(&self, kind: &str, why: &str) -> mlua::Error {
        self.given.error(format_args!("Cannot serialise {kind}: {why}"))
    }

    fn value(&mut self, value: &Value, depth: usize) -> Result<()> {
        match (value, as_number(value)) {
            (_, Some(number)) => self.number(number)?,
            (Value::String(text), _) => self.string(&text.as_bytes())?,
            (Value::Boolean(true), _) => self.out.bytes.extend_from_slice(b"true"),
            (Value::Boolean(false), _) => self.out.bytes.extend_from_slice(b"false"),
            (Value::Table(table), _) => self.table(table, depth + 1)?,
            _ if value.is_nil() || value.is_null() => self.out.bytes.extend_from_slice(b"null"),
            _ => return Err(self.refuse(type_name(value), "type not supported")),
        }
        self.out.reserve(0)
    }

    fn number(&mut self, number: f64) -> Result<()> {
        if number.is_finite() {
            write_general(&mut self.out.bytes, number, self.settings.precision);
            return Ok(());
        }
        let word = match self.settings.non_finite {
            NonFinite::Refused => return Err(self.refuse("number", "must not be NaN or Inf")),
            NonFinite::Null => "null",
            NonFinite::Spelled if number.is_nan() => "nan",
            NonFinite::Spelled if number < 0.0 => "-inf",
            NonFinite::Spelled => "inf",
        };
        self.out.bytes.extend_from_slice(word.as_bytes());
        Ok(())
    }

    fn string(&mut self, text: &[u8]) -> Result<()> {
        self.out.bytes.push(b'"');
        for piece in text.chunks(PIECE) {
            self.out.reserve(piece.len() * LONGEST_ESCAPE)?;
            write_escaped(&mut self.out.bytes, piece);
        }
        self.out.bytes.push(b'"');
        Ok(())
    }

    fn table(&mut self, table: &Table, depth: usize) -> Result<()> {
        let Settings { encode_depth, converts_sparse, sparse_ratio, sparse_safe_len, .. } =
            *self.settings;
        if depth > encode_depth.min(MAX_NESTING) {
            let message = format!("Cannot serialise, excessive nesting ({depth})");
            return Err(self.given.error(message));
        }
        self.out.reserve(0)?;
        if let Some(metatable) = table.metatable()
            && metatable.raw_get(ARRAY_MARK)?
        {
            return self.array(table, table.raw_len(), depth);
        }
        let Shape { pairs, last_index } = Shape::of(self.given, table)?;
        let Some(len @ 1..) = last_index else { return self.object(table, depth) };
        if sparse_ratio > 0 && len > sparse_safe_len.max(pairs.saturating_mul(sparse_ratio)) {
            return match converts_sparse {
                true => self.object(table, depth),
                false => Err(self.refuse("table", "excessively sparse array")),
            };
        }
        self.array(table, len, depth)
    }

    fn array(&mut self, table: &Table, len: usize, depth: usize) -> Result<()> {
        self.out.bytes.push(b'[');
        for index in 1..=len {
            self.out.bytes.extend((index > 1).then_some(b','));
            self.value(&table.raw_get(index)?, depth)?;
        }
        self.out.bytes.push(b']');
        Ok(())
    }

    fn object(&mut self, table: &Table, depth: usize) -> Result<()> {
        self.out.bytes.push(b'{');
        let start = self.out.bytes.len();
        for_each_pair(table, depth, |key, value| {
            self.out.bytes.extend((self.out.bytes.len() > start).then_some(b','));
            self.key(&key)?;
            self.value(&value, depth)
        })?;
        self.out.bytes.push(b'}');
        Ok(())
    }

    fn key(&mut self, key: &Value) -> Result<()> {
        match (key, as_number(key)) {
            (Value::String(text), _) => self.string(&text.as_bytes())?,
            (_, Some(number)) => {
                self.out.bytes.push(b'"');
                self.number(number)?;
                self.out.bytes.push(b'"');
            }
            _ => return Err(self.refuse(type_name(key), "table key must be a number or string")),
        }
        self.out.bytes.push(b':');
        Ok(())
    }
}

fn write_escaped(out: &mut Vec<u8>, text: &[u8]) {
    for &byte in text {
        match byte {
            b'"' | b'\\' | b'/' => out.extend_from_slice(&[b'\\', byte]),
            0x08 => out.extend_from_slice(br"\b"),
            b'\t' => out.extend_from_slice(br"\t"),
            b'\n' => out.extend_from_slice(br"\n"),
            0x0c => out.extend_from_slice(br"\f"),
            b'\r' => out.extend_from_slice(br"\r"),
            ..0x20 | 0x7f => out.extend_from_slice(format!("\\u{byte:04x}").as_bytes()),
            _ => out.push(byte),
        }
    }
}

/// Writes a finite number as C's `%g` does, with `precision` significant digits.
fn write_general(out: &mut Vec<u8>, number: f64, precision: usize) {
    if number.fract() == 0.0 && (1.0..10f64.powi(precision as i32)).contains(&number.abs()) {
        return out.extend_from_slice(itoa::Buffer::new().format(number as i64).as_bytes());
    }
    let scientific = format!("{number:.*e}", precision - 1);
    let (mantissa, exponent) = scientific.split_once('e').unwrap_or_default();
    let exponent: i32 = exponent.parse().unwrap_or_default();
    let text = if (-4..precision as i32).contains(&exponent) {
        let decimals = (precision as i32 - 1 - exponent) as usize;
        without_trailing_zeros(&format!("{number:.decimals$}")).to_owned()
    } else {
        format!("{}e{exponent:+03}", without_trailing_zeros(mantissa))
    };
    out.extend_from_slice(text.as_bytes());
}

fn without_trailing_zeros(digits: &str) -> &str {
    if digits.contains('.') { digits.trim_end_matches('0').trim_end_matches('.') } else { digits }
}
