//! `struct`: packs values as C lays them out on a 64-bit machine.

use super::prelude::*;

const MAX_INTEGER_SIZE: usize = 32;
const NATIVE_ALIGNMENT: usize = 8;

pub fn table(lua: &Lua) -> Result<Table> {
    let table = lua.create_table()?;
    define(lua, &table, "pack", pack)?;
    define(lua, &table, "unpack", unpack)?;
    define(lua, &table, "size", size)?;
    Ok(table)
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Signed,
    Unsigned,
    Float,
    Padding,
    /// Of a size given in the format, or by the data if that is zero.
    Characters,
    /// Ends with a zero byte.
    Terminated,
}

struct Field {
    kind: Kind,
    size: usize,
    /// The bytes before it that align it.
    gap: usize,
}

struct Format<'a> {
    given: &'a Arguments<'a>,
    rest: &'a [u8],
    is_big_endian: bool,
    alignment: usize,
}

impl<'a> Format<'a> {
    fn new(given: &'a Arguments, text: &'a [u8]) -> Self {
        Self { given, rest: text, is_big_endian: cfg!(target_endian = "big"), alignment: 1 }
    }

    /// The next field, if it were to start at `offset`.
    fn field(&mut self, offset: usize) -> Result<Option<Field>> {
        while let Some(&option) = self.rest.split_off_first() {
            self.given.spend(1)?;
            let integer = if option.is_ascii_lowercase() { Kind::Signed } else { Kind::Unsigned };
            let (kind, size) = match option {
                b'b' | b'B' => (integer, 1),
                b'h' | b'H' => (integer, 2),
                b'l' | b'L' | b'T' => (integer, 8),
                b'i' | b'I' => (integer, self.integer_size()?),
                b'f' => (Kind::Float, 4),
                b'd' => (Kind::Float, 8),
                b'x' => (Kind::Padding, 1),
                b'c' => (Kind::Characters, self.number(1)?),
                b's' => (Kind::Terminated, 0),
                setting => {
                    self.apply(setting)?;
                    continue;
                }
            };
            let unit = if kind == Kind::Characters { 1 } else { size.clamp(1, self.alignment) };
            return Ok(Some(Field { kind, size, gap: offset.wrapping_neg() & (unit - 1) }));
        }
        Ok(None)
    }

    fn apply(&mut self, setting: u8) -> Result<()> {
        let given = self.given;
        match setting {
            b' ' => {}
            b'>' | b'<' => self.is_big_endian = setting == b'>',
            b'!' => match self.number(NATIVE_ALIGNMENT)? {
                alignment if alignment.is_power_of_two() => self.alignment = alignment,
                odd => return Err(given.error(format_args!("alignment {odd} is not a power of 2"))),
            },
            other => {
                let option = char::from(other);
                return Err(given.bad(0, format_args!("invalid format option '{option}'")));
            }
        }
        Ok(())
    }

    fn number(&mut self, default: usize) -> Result<usize> {
        let len = self.rest.iter().take_while(|byte| byte.is_ascii_digit()).count();
        let Some(digits @ [_, ..]) = self.rest.split_off(..len) else { return Ok(default) };
        let number = String::from_utf8_lossy(digits).parse::<i32>();
        number.map(|number| number as usize).map_err(|_| self.given.error("integral size overflow"))
    }

    fn integer_size(&mut self) -> Result<usize> {
        match self.number(4)? {
            size @ ..=MAX_INTEGER_SIZE => Ok(size),
            size => Err(self.given.error(format_args!(
                "integral size {size} is larger than limit of {MAX_INTEGER_SIZE}"
            ))),
        }
    }

    fn write_number(&self, out: &mut Vec<u8>, field: &Field, number: f64) {
        let bits = match (field.kind, field.size) {
            (Kind::Float, 4) => (number as f32).to_bits().into(),
            (Kind::Float, _) => number.to_bits(),
            _ if number < 0.0 => number as i64 as u64,
            _ => number as u64,
        };
        let start = out.len();
        out.extend(bits.to_le_bytes());
        out.resize(start + field.size, 0);
        if self.is_big_endian {
            out[start..].reverse();
        }
    }

    fn read_number(&self, field: &Field, bytes: &[u8]) -> f64 {
        let append = |high: u64, byte: &u8| high << 8 | u64::from(*byte);
        let bits = match self.is_big_endian {
            true => bytes.iter().fold(0, append),
            false => bytes.iter().rfold(0, append),
        };
        let unused = 64 - 8 * field.size.clamp(1, 8);
        match (field.kind, field.size) {
            (Kind::Float, 4) => f32::from_bits(bits as u32).into(),
            (Kind::Float, _) => f64::from_bits(bits),
            (Kind::Signed, _) => ((bits << unused) as i64 >> unused) as f64,
            _ => bits as f64,
        }
    }
}

fn pack(given: &Arguments) -> Result<LuaString> {
    let text = given.string(0)?.as_bytes();
    let (mut format, mut output, mut position) =
        (Format::new(given, &text), Output::new(given, None), 0);
    while let Some(field) = format.field(output.bytes.len())? {
        output.reserve(field.gap)?;
        let out = &mut output.bytes;
        out.resize(out.len() + field.gap, 0);
        position += usize::from(field.kind != Kind::Padding);
        match field.kind {
            Kind::Padding => out.push(0),
            Kind::Characters | Kind::Terminated => {
                let string = given.string(position)?.as_bytes();
                let part = if field.size == 0 { Some(&*string) } else { string.get(..field.size) };
                let part = part.ok_or_else(|| given.bad(position, "string too short"))?;
                output.reserve(part.len())?;
                output.bytes.extend_from_slice(part);
                output.bytes.extend((field.kind == Kind::Terminated).then_some(0));
            }
            _ => format.write_number(out, &field, given.number(position)?),
        }
    }
    output.finish()
}

/// Gives the values, and then the position after them.
fn unpack(given: &Arguments) -> Result<MultiValue> {
    let (text, data) = (given.string(0)?.as_bytes(), given.string(1)?.as_bytes());
    let start =
        usize::try_from(given.integer_or(2, 1)?).ok().and_then(|start| start.checked_sub(1));
    let mut offset = start.ok_or_else(|| given.bad(2, "offset must be 1 or greater"))?;
    let (mut format, mut values) = (Format::new(given, &text), MultiValue::new());
    let too_short = || given.bad(1, "data string too short");
    while let Some(field) = format.field(offset)? {
        offset += field.gap;
        let rest = data.get(offset..).ok_or_else(too_short)?;
        let len = match (field.kind, field.size) {
            (Kind::Terminated, _) => {
                memchr::memchr(0, rest).ok_or_else(|| given.error("unfinished string in data"))?
            }
            (Kind::Characters, 0) => {
                let previous = given.lua.coerce_number(values.pop_back().unwrap_or(Value::Nil))?;
                let missing = || given.error("format 'c0' needs a previous size");
                usize::try_from(previous.ok_or_else(missing)? as i64).map_err(|_| too_short())?
            }
            (_, size) => size,
        };
        let bytes = rest.get(..len).ok_or_else(too_short)?;
        offset += len + usize::from(field.kind == Kind::Terminated);
        match field.kind {
            Kind::Padding => {}
            _ if values.len() == MAX_RESULTS => return Err(given.error("too many results")),
            Kind::Characters | Kind::Terminated => {
                values.push_back(Value::String(given.lua.create_string(bytes)?))
            }
            _ => values.push_back(Value::Number(format.read_number(&field, bytes))),
        }
    }
    values.push_back(Value::Number(offset as f64 + 1.0));
    Ok(values)
}

fn size(given: &Arguments) -> Result<usize> {
    let text = given.string(0)?.as_bytes();
    let (mut format, mut total) = (Format::new(given, &text), 0usize);
    while let Some(field) = format.field(total)? {
        match (field.kind, field.size) {
            (Kind::Terminated, _) => return Err(given.bad(0, "option 's' has no fixed size")),
            (Kind::Characters, 0) => return Err(given.bad(0, "option 'c0' has no fixed size")),
            (_, size) => total = total.saturating_add(field.gap + size),
        }
    }
    Ok(total)
}
