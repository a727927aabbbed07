//! The options that `SET`, `MSETEX` and `GETEX` share.

use crate::commands::prelude::*;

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

pub fn new_expiry(scale: Scale, text: &[u8], now: Timestamp, command: &str) -> Outcome<NewExpiry> {
    let (unit, origin) = scale.unit_and_origin(now);
    let millis = parse_integer(text).ok_or(error::NOT_INTEGER)?.checked_mul(unit);
    let time = millis.filter(|&millis| millis > 0).and_then(|millis| millis.checked_add(origin.0));
    time.map(Timestamp).map(NewExpiry::At).ok_or_else(|| Error::invalid_expire_time(command))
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
    pub fn parse(mut args: Args<'a>, of: Of) -> Outcome<Self> {
        let mut options = Self::default();
        while let Some(word) = args.word() {
            let (condition, lifetime) = (&mut options.condition, &mut options.lifetime);
            match (&*word, of) {
                ("NX", Of::Set | Of::Msetex) => choose(condition, Condition::Missing)?,
                ("XX", Of::Set | Of::Msetex) => choose(condition, Condition::Present)?,
                ("IFEQ", Of::Set) => choose(condition, Condition::Equal(args.bytes()?))?,
                ("GET", Of::Set) => options.get = true,
                ("KEEPTTL", Of::Set | Of::Msetex) => choose(lifetime, Lifetime::Keep)?,
                ("PERSIST", Of::Getex) => choose(lifetime, Lifetime::Persist)?,
                (other, _) => {
                    choose(lifetime, Lifetime::Limited(Scale::named(other).ok_or(error::SYNTAX)?))?;
                    options.amount = args.bytes()?;
                }
            }
        }
        Ok(options)
    }

    /// What the options say of the expiry, if anything.
    pub fn expiry(&self, now: Timestamp, command: &str) -> Outcome<Option<NewExpiry>> {
        Ok(match self.lifetime {
            None => None,
            Some(Lifetime::Keep) => Some(NewExpiry::Keep),
            Some(Lifetime::Persist) => Some(NewExpiry::Clear),
            Some(Lifetime::Limited(scale)) => Some(new_expiry(scale, self.amount, now, command)?),
        })
    }
}

/// An option may be repeated, but not given with one of its alternatives.
fn choose<T: Copy + PartialEq>(chosen: &mut Option<T>, choice: T) -> Outcome {
    if *chosen.get_or_insert(choice) == choice { Ok(()) } else { Err(error::SYNTAX) }
}
