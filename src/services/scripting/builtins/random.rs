//! `math.random` and `math.randomseed` on POSIX's `rand48` generator, so that a seed gives the same
//! numbers on every machine, and the same as in Redis.

use std::cell::Cell;
use std::rc::Rc;

use super::prelude::*;

const MULTIPLIER: u64 = 0x5_deec_e66d;
const INCREMENT: u64 = 0xb;
const UNSEEDED: u32 = 0x1234_abcd;

fn state_for(seed: u32) -> u64 {
    u64::from(seed) << 16 | 0x330e
}

pub fn table(lua: &Lua) -> Result<Table> {
    let (table, state) = (lua.create_table()?, Rc::new(Cell::new(state_for(UNSEEDED))));
    let seeded = state.clone();
    define(lua, &table, "randomseed", move |given| {
        given.integer(0).map(|seed| seeded.set(state_for(seed as u32)))
    })?;
    define(lua, &table, "random", move |given| random(&state, given))?;
    Ok(table)
}

fn random(state: &Cell<u64>, given: &Arguments) -> Result<f64> {
    const RANGE: u64 = i32::MAX as u64;
    state.set(state.get().wrapping_mul(MULTIPLIER).wrapping_add(INCREMENT) % (1 << 48));
    let fraction = ((state.get() >> 17) % RANGE) as f64 / RANGE as f64;
    let (low, high) = match given.values().len() {
        0 => return Ok(fraction),
        1 => (1.0, given.number(0)?.trunc()),
        2 => (given.number(0)?.trunc(), given.number(1)?.trunc()),
        _ => return Err(given.error("wrong number of arguments")),
    };
    if low > high {
        return Err(given.bad(given.values().len() - 1, "interval is empty"));
    }
    Ok((fraction * (high - low + 1.0)).floor() + low)
}
