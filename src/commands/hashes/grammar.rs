//! The arguments of the commands on field expiry: times, conditions and `FIELDS` lists.

use crate::commands::prelude::*;
use crate::keyspace::NewExpiry::{At, Clear, Keep};

/// The latest expiry that Redis gives a field, and so the latest that its files can hold.
const LATEST: Timestamp = Timestamp((1 << 46) - 1);
/// Its files take zero for no expiry.
const EARLIEST: Timestamp = Timestamp(1);

const NEGATIVE_TIME: Error = Error::fixed("ERR invalid expire time, must be >= 0");
const NO_FIELDS_WORD: Error =
    Error::fixed("ERR Mandatory argument FIELDS is missing or not at the right position");
const WRONG_COUNT: Error =
    Error::fixed("ERR The `numfields` parameter must match the number of arguments");
const TWO_CONDITIONS: Error = Error::fixed("ERR Only one of FXX or FNX arguments can be specified");
const TWO_EXPIRIES: Error =
    Error::fixed("ERR Only one of EX, PX, EXAT, PXAT or KEEPTTL arguments can be specified");

// Redis words one fault in three ways.
pub const BAD_COUNT: Error = Error::fixed("ERR Number of fields must be a positive integer");
pub const BAD_HEXPIRE_COUNT: Error =
    Error::fixed("ERR Parameter `numFields` should be greater than 0");
const BAD_HSETEX_COUNT: Error = Error::fixed("ERR invalid number of fields");

/// Valkey's AOF may hold a time after `LATEST`, which is then taken for `LATEST`.
pub fn read_time(scale: Scale, args: &mut Args, keys: &Keys, command: &str) -> Outcome<Timestamp> {
    let (amount, (unit, origin)) = (args.integer()?, scale.unit_and_origin(keys.now()));
    let time = origin.plus_millis(amount.saturating_mul(unit));
    if amount < 0 {
        Err(NEGATIVE_TIME)
    } else if time > LATEST && !keys.is_replaying() {
        Err(Error::invalid_expire_time(command))
    } else {
        Ok(time.clamp(EARLIEST, LATEST))
    }
}

/// Reads `FIELDS numfields`, and gives the names, which must be all that is left.
pub fn read_names(mut args: Args, bad_count: Error) -> Outcome<Args> {
    refuse_if(!args.flag("FIELDS"), NO_FIELDS_WORD)?;
    let count = args.integer_or(1..=i64::MAX, bad_count)?;
    if count as usize == args.len() { Ok(args) } else { Err(WRONG_COUNT) }
}

/// The arguments of `HSETEX` after its key.
pub struct Assignment<'a> {
    /// Whether every field must exist already, or none may.
    pub must_exist: Option<bool>,
    pub expiry: NewExpiry,
    /// Names and values in turn.
    pub fields: Args<'a>,
}

impl<'a> Assignment<'a> {
    pub fn read(mut args: Args<'a>, keys: &Keys) -> Outcome<Self> {
        let (mut must_exist, mut expiry) = (None, Clear);
        while !args.flag("FIELDS") {
            let option = args.peek(0).unwrap_or_default();
            let word = args.word().ok_or(NO_FIELDS_WORD)?;
            match (&*word, Scale::named(&word)) {
                ("FNX" | "FXX", _) if must_exist.is_some() => return Err(TWO_CONDITIONS),
                ("FNX" | "FXX", _) => must_exist = Some(&*word == "FXX"),
                ("KEEPTTL", _) | (_, Some(_)) if expiry != Clear => return Err(TWO_EXPIRIES),
                ("KEEPTTL", _) => expiry = Keep,
                (_, Some(scale)) => expiry = At(read_time(scale, &mut args, keys, "hsetex")?),
                _ => {
                    let option = error::excerpt(option);
                    return Err(Error::general(format_args!("unknown argument: {option}")));
                }
            }
        }
        let has_count = !args.is_empty();
        let count = has_count.then(|| args.integer_or(1..=i32::MAX.into(), BAD_HSETEX_COUNT));
        if count.transpose()?.is_none_or(|count| count as usize * 2 != args.len()) {
            return Err(Error::wrong_arity("hsetex"));
        }
        Ok(Self { must_exist, expiry, fields: args })
    }
}
