//! Commands on strings as rows of bits. Bit 0 is the highest of the first byte.

mod bits;
mod combine;
mod fields;

use super::prelude::*;
use super::strings::{SizeLimit, clamped_range, ordered_range};

#[rustfmt::skip]
pub const FAMILY: Family = Family { group: "bitmap", categories: &[Category::Bitmap], commands: &[
    Command::read("getbit", 3, getbit).fast().key(1, READ)
        .doc("key offset", "Gives one bit of a string."),
    Command::write("setbit", 4, setbit).grows().key(1, MODIFY)
        .doc("key offset value", "Sets or clears one bit, and gives what it was."),
    Command::read("bitcount", -2, bitcount).key(1, READ)
        .doc("key [start [end [BYTE | BIT]]]", "Counts the bits that are set."),
    Command::read("bitpos", -3, bitpos).key(1, READ)
        .doc("key bit [start [end [BYTE | BIT]]]", "Finds the first bit that is set, or clear."),
    Command::write("bitop", -4, combine::bitop).grows()
        .key(2, OVERWRITE).keys(KeySpec::all_from(3, READ))
        .doc("<AND | OR | XOR | NOT | DIFF | DIFF1 | ANDOR | ONE> destkey key [key ...]",
             "Combines strings bit by bit, and stores the result."),
    Command::write("bitfield", -2, fields::bitfield).grows()
        .key(1, MODIFY.at_most()).keys_found_by(fields::key_of_bitfield)
        .doc("key [GET encoding offset | SET encoding offset value | \
              INCRBY encoding offset increment | OVERFLOW <WRAP | SAT | FAIL> ...]",
             "Reads and changes integers of any width within a string."),
    Command::read("bitfield_ro", -2, fields::bitfield_ro).fast().key(1, READ)
        .doc("key [GET encoding offset [GET encoding offset ...]]",
             "Reads integers of any width within a string."),
]};

const BAD_OFFSET: Error = Error::fixed("ERR bit offset is not an integer or out of range");
const BAD_BIT: Error = Error::fixed("ERR bit is not an integer or out of range");
const BAD_SOUGHT_BIT: Error = Error::fixed("ERR The bit argument must be 1 or 0.");

/// The position of a bit that a string could have, given in steps of `stride` bits.
fn bit_offset(text: &[u8], stride: usize, limit: SizeLimit) -> Outcome<usize> {
    let offset = parse_integer(text).and_then(|steps| usize::try_from(steps).ok());
    let offset = offset.and_then(|steps| steps.checked_mul(stride));
    offset.filter(|offset| offset / 8 < limit.len).ok_or(BAD_OFFSET)
}

fn getbit(call: &mut Call, mut args: Args) -> Outcome {
    let (key, offset) = (args.bytes()?, bit_offset(args.bytes()?, 1, SizeLimit::of(call))?);
    call.reply.with_bit(bits::get(call.keys.read(Str, key)?.unwrap_or_default(), offset))
}

fn setbit(call: &mut Call, mut args: Args) -> Outcome {
    let limit = SizeLimit::of(call);
    let (key, offset) = (args.bytes()?, bit_offset(args.bytes()?, 1, limit)?);
    let new = args.integer_or(0..=1, BAD_BIT)? == 1;
    let old = call.keys.upsert(Str, key, "setbit", |string| {
        let (old, index) = (bits::get(string.bytes(), offset), offset / 8);
        if old != new || index >= string.bytes().len() {
            limit.check_room(string, index + 1)?;
            string.grown_to(index + 1)[index] ^= u8::from(old != new) << (7 - offset % 8);
        }
        Ok(old)
    })?;
    call.reply.with_bit(old)
}

/// How many bits each position of a range stands for.
fn unit(mut args: Args) -> Outcome<usize> {
    match args.word().as_deref() {
        None | Some("BYTE") => Ok(8),
        Some("BIT") => Ok(1),
        Some(_) => Err(error::SYNTAX),
    }
}

fn in_bits(range: Range<usize>, unit: usize) -> Range<usize> {
    range.start * unit..range.end * unit
}

fn bitcount(call: &mut Call, mut args: Args) -> Outcome {
    let key = args.bytes()?;
    let (first, last, unit) = match args.len() {
        0 => (0, -1, 8),
        1 => (args.integer()?, -1, 8),
        2 | 3 => (args.integer()?, args.integer()?, unit(args)?),
        _ => return Err(error::SYNTAX),
    };
    let string = call.keys.read(Str, key)?.unwrap_or_default();
    let range = in_bits(ordered_range(first, last, string.len() * 8 / unit), unit);
    call.reply.with_integer(bits::count(string, range))
}

fn bitpos(call: &mut Call, mut args: Args) -> Outcome {
    let key = args.bytes()?;
    let sought = match args.integer()? {
        bit @ (0 | 1) => bit == 1,
        _ => return Err(BAD_SOUGHT_BIT),
    };
    let (first, unit, last) = match args.len() {
        0 => (0, 8, None),
        1 => (args.integer()?, 8, None),
        2 | 3 => (args.integer()?, unit(args.at(args.index() + 1))?, Some(args.integer()?)),
        _ => return Err(error::SYNTAX),
    };
    let found = match call.keys.read(Str, key)? {
        None => (!sought).then_some(0),
        Some(string) => {
            let len = string.len() * 8 / unit;
            let range = in_bits(clamped_range(first, last.unwrap_or(-1), len), unit);
            // A range with no end goes on into the zeros that follow the string.
            let padding = (!sought && last.is_none() && !range.is_empty()).then_some(range.end);
            bits::find(string, range, sought).or(padding)
        }
    };
    call.reply.with_integer(found.map_or(-1, |position| position as i64))
}
