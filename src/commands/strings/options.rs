//! The options that `SET`, `MSETEX` and `GETEX` share.

use crate::clock::Timestamp;
use crate::commands::prelude::*;
use crate::commands::scale::Scale;
use crate::keyspace::NewExpiry;
use crate::resp::number::parse_integer;

/// Whose options they are.
#[derive(Clone, Copy, PartialEq)]
pub enum Of {
    Set,
    Msetex,
    Getex,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Condition<'a> {
    Missing,
    Present,
    Equal(&'a [u8]),
}

pub fn parse_expiry(
    scale: Scale,
    amount: &[u8],
    now: Timestamp,
    command: &str,
) -> Result<Timestamp, Error> {
    let (unit, origin) = scale.unit_and_origin(now);
    let millis = parse_integer(amount).ok_or(error::NOT_INTEGER)?.checked_mul(unit);
    let time = millis.filter(|&millis| millis > 0).and_then(|millis| millis.checked_add(origin.0));
    time.map(Timestamp).ok_or_else(|| Error::invalid_expire_time(command))
}

#[derive(Clone, Copy, PartialEq)]
enum Lifetime {
    Keep,
    Persist,
    Limited(Scale),
}

#[derive(Default)]
pub struct Options<'a> {
    pub condition: Option<Condition<'a>>,
    pub get: bool,
    lifetime: Option<Lifetime>,
    /// Left as text, because its errors come after all others.
    amount: &'a [u8],
}

impl<'a> Options<'a> {
    pub fn parse(mut args: Args<'a>, of: Of) -> Result<Self, Error> {
        let mut options = Self::default();
        while let Some(word) = args.word() {
            match (&*word, of) {
                ("NX", Of::Set | Of::Msetex) => choose(&mut options.condition, Condition::Missing)?,
                ("XX", Of::Set | Of::Msetex) => choose(&mut options.condition, Condition::Present)?,
                ("IFEQ", Of::Set) => {
                    choose(&mut options.condition, Condition::Equal(args.bytes()?))?
                }
                ("GET", Of::Set) => options.get = true,
                ("KEEPTTL", Of::Set | Of::Msetex) => choose(&mut options.lifetime, Lifetime::Keep)?,
                ("PERSIST", Of::Getex) => choose(&mut options.lifetime, Lifetime::Persist)?,
                (other, _) => {
                    options.limit(Scale::named(other).ok_or(error::SYNTAX)?, args.bytes()?)?
                }
            }
        }
        Ok(options)
    }

    fn limit(&mut self, scale: Scale, amount: &'a [u8]) -> Outcome {
        self.amount = amount;
        choose(&mut self.lifetime, Lifetime::Limited(scale))
    }

    /// What the options say of the expiry, if anything.
    pub fn expiry(&self, now: Timestamp, command: &str) -> Result<Option<NewExpiry>, Error> {
        let resolve = |lifetime| match lifetime {
            Lifetime::Keep => Ok(NewExpiry::Keep),
            Lifetime::Persist => Ok(NewExpiry::Clear),
            Lifetime::Limited(scale) => {
                parse_expiry(scale, self.amount, now, command).map(NewExpiry::At)
            }
        };
        self.lifetime.map(resolve).transpose()
    }
}

/// An option may be repeated, but not given with one of its alternatives.
fn choose<T: Copy + PartialEq>(chosen: &mut Option<T>, choice: T) -> Outcome {
    if *chosen.get_or_insert(choice) == choice { Ok(()) } else { Err(error::SYNTAX) }
}
