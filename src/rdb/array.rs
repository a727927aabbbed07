//! Arrays.
//!
//! ```text
//! array:   count, whether there is a cursor, [the index before the cursor], elements
//! element: index, encoding, value
//! ```

use super::{Fault, Input, Output, Result, ensure};
use crate::resp::number::Digits;
use crate::value::array::{Builder, MAX_INDEX, Paged};

/// How an element's value is encoded. The first holds any value.
const STRING: u64 = 0;
const INTEGER: u64 = 1;
const DOUBLE: u64 = 2;
const SHORT_STRING: u64 = 3;

pub fn write(out: &mut Output, array: &Paged) {
    out.count(array.count());
    out.number((array.cursor > 0).into());
    if let Some(last) = array.cursor.checked_sub(1) {
        out.number(last);
    }
    for (index, value) in array.iter() {
        out.number(index);
        out.number(STRING);
        out.string(value);
    }
}

pub fn read(input: &mut Input, buffer: &mut Vec<u8>) -> Result<Paged> {
    let count = input.count()?;
    let cursor = match input.number()? {
        0 => 0,
        1 => read_index(input)? + 1,
        _ => return Err(Fault::Malformed("an array does not say whether it has a cursor")),
    };
    let (mut builder, mut lowest) = (Builder::default(), 0);
    for _ in 0..count {
        let index = read_index(input)?;
        ensure(index >= lowest, "an array's indexes do not ascend")?;
        lowest = index + 1;
        match input.number()? {
            STRING | SHORT_STRING => builder.push(index, input.string(buffer)?),
            INTEGER => builder.push(index, &Digits::integer(i64::from_le_bytes(input.array()?))),
            DOUBLE => builder.push(index, &double_text(f64::from_le_bytes(input.array()?))),
            _ => return Err(Fault::Malformed("an array's element has an unknown encoding")),
        }
    }
    Ok(builder.finish(cursor))
}

fn read_index(input: &mut Input) -> Result<u64> {
    let index = input.number()?;
    ensure(index <= MAX_INDEX, "an array's index is out of range").map(|()| index)
}

/// A whole number gets a point, which is what kept it from being stored as an integer.
fn double_text(value: f64) -> Digits {
    let text = Digits::double(value);
    let is_whole = text.iter().all(|byte| byte.is_ascii_digit() || *byte == b'-');
    if is_whole { Digits::of(&[&text, b".0"]) } else { text }
}
