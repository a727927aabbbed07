//! `bit`: operations on 32 bits. A number below 2^51 is taken modulo 2^32, and results are signed.

use super::prelude::*;

pub fn table(lua: &Lua) -> Result<Table> {
    let table = lua.create_table()?;
    let unary = |name, apply: fn(i32) -> i32| {
        define(lua, &table, name, move |given| bits(given, 0).map(apply))
    };
    unary("tobit", |value| value)?;
    unary("bnot", |value| !value)?;
    unary("bswap", i32::swap_bytes)?;
    let folding = |name, combine: fn(i32, i32) -> i32| {
        define(lua, &table, name, move |given| {
            let mut rest = 1..given.values().len();
            rest.try_fold(bits(given, 0)?, |sum, position| Ok(combine(sum, bits(given, position)?)))
        })
    };
    folding("band", |left, right| left & right)?;
    folding("bor", |left, right| left | right)?;
    folding("bxor", |left, right| left ^ right)?;
    let shifting = |name, shift: fn(i32, u32) -> i32| {
        define(lua, &table, name, move |given| Ok(shift(bits(given, 0)?, bits(given, 1)? as u32)))
    };
    shifting("lshift", i32::wrapping_shl)?;
    shifting("rshift", |value, by| (value as u32).wrapping_shr(by) as i32)?;
    shifting("arshift", i32::wrapping_shr)?;
    shifting("rol", i32::rotate_left)?;
    shifting("ror", i32::rotate_right)?;
    define(lua, &table, "tohex", to_hex)?;
    Ok(table)
}

/// The sum has the rounded number in its low bits. From 2^51 on it does not, and scripts that mask
/// such numbers get the same bits as in Redis only by the same sum.
fn bits(given: &Arguments, position: usize) -> Result<i32> {
    const BIAS: f64 = (3u64 << 51) as f64;
    Ok((given.number(position)? + BIAS).to_bits() as i32)
}

/// The last digits, eight at most. A negative number of them asks for upper case.
fn to_hex(given: &Arguments) -> Result<String> {
    let value = bits(given, 0)?;
    let digits = if given.values().len() > 1 { bits(given, 1)? } else { 8 };
    let mut all = if digits < 0 { format!("{value:08X}") } else { format!("{value:08x}") };
    Ok(all.split_off(8 - digits.unsigned_abs().min(8) as usize))
}
