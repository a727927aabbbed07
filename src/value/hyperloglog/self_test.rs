//! `PFSELFTEST`: checks on this processor that registers keep their ranks and that counts are near.

use super::{EMPTY, Mark, REGISTERS, Sketch, dense, hash};
use crate::resp::Error;

const RANKS: usize = 64;
const ELEMENTS: u64 = 1_000_000;
/// Enough that the first thousand elements are counted in the sparse encoding.
const MAX_SPARSE: usize = 3000;
/// How many standard errors a count may be off.
const TOLERANCE: f64 = 6.0;

pub fn run() -> Result<(), Error> {
    check_registers().and_then(|()| check_counts())
}

fn fail(cause: std::fmt::Arguments) -> Result<(), Error> {
    Err(Error::general(format_args!("TESTFAILED {cause}")))
}

/// Gives each register every rank in turn, beside neighbours that have others.
fn check_registers() -> Result<(), Error> {
    let mut body = vec![0; dense::LEN];
    for round in 0..RANKS {
        let rank_of = |index: usize| ((index + index / RANKS + round) % RANKS) as u8;
        for index in 0..REGISTERS {
            dense::set(&mut body, Mark { index, rank: rank_of(index) });
        }
        if let Some(index) = (0..REGISTERS).find(|&at| dense::get(&body, at) != rank_of(at)) {
            let (wanted, found) = (rank_of(index), dense::get(&body, index));
            return fail(format_args!("Register {index} should be {wanted} but is {found}"));
        }
    }
    Ok(())
}

/// Counts the same elements in a sketch that starts sparse and in one that is dense throughout.
fn check_counts() -> Result<(), Error> {
    let (mut growing, mut dense) = (Sketch::new(EMPTY)?, Sketch::new(EMPTY)?);
    let standard_error = 1.04 / (REGISTERS as f64).sqrt();
    let mut next_check = 1;
    for added in 1..=ELEMENTS {
        let mark = hash::mark(&added.to_le_bytes());
        growing.raise(mark, MAX_SPARSE)?;
        dense.raise(mark, 0)?;
        if added < next_check {
            continue;
        }
        next_check *= 10;
        let (count, allowed) = (dense.count()?, added as f64 * standard_error * TOLERANCE);
        let error = count.abs_diff(added);
        if growing.is_dense() && added <= MAX_SPARSE as u64 / 2 {
            return fail(format_args!("sparse encoding not used"));
        } else if growing.count()? != count {
            return fail(format_args!("dense/sparse disagree"));
        } else if error as f64 > allowed.ceil() {
            return fail(format_args!("Too big error. card:{added} abserr:{error}"));
        }
    }
    Ok(())
}
