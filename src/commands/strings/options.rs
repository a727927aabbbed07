//! The options that `SET`, `MSETEX` and `GETEX` share.

use super::comparison::Comparison;
use crate::commands::prelude::*;

/// Whose options they are.
#[derive(Clone, Copy, PartialEq)]
pub enum Of {
    Set,
    Msetex,
    /// Given two lifetimes, peers make only the last one absolute, and propagate both.
    ReplayedMsetex,
    Getex,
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
    /// Whether the key must exist, or must not.
    must_exist: Option<bool>,
    pub comparison: Option<Comparison>,
    /// What the value is compared with.
    operand: &'a [u8],
    pub get: bool,
    lifetime: Option<Lifetime>,
    /// Left as text, because its errors come after all others.
    amount: &'a [u8],
}

impl<'a> Options<'a> {
    pub fn parse(mut args: Args<'a>, of: Of) -> Outcome<Self> {
        let mut options = Self::default();
        while let Some(word) = args.word() {
            let Self { must_exist, comparison, lifetime, .. } = &mut options;
            if let Some(scale) = Scale::named(&word) {
                if of == Of::ReplayedMsetex {
                    *lifetime = None;
                }
                choose(lifetime, Lifetime::Limited(scale))?;
                options.amount = args.bytes()?;
                continue;
            }
            let stores = of != Of::Getex;
            match (&*word, Comparison::named(&word)) {
                ("NX" | "XX", _) if stores => choose(must_exist, &*word == "XX")?,
                ("KEEPTTL", _) if stores => choose(lifetime, Lifetime::Keep)?,
                ("PERSIST", _) if !stores => choose(lifetime, Lifetime::Persist)?,
                ("GET", _) if of == Of::Set => options.get = true,
                // Redis takes `NX` or `XX` after a comparison, and propagates that, but not before.
                (_, Some(named)) if of == Of::Set && must_exist.is_none() => {
                    choose(comparison, named)?;
                    options.operand = args.bytes()?;
                }
                _ => return Err(error::SYNTAX),
            }
        }
        Ok(options)
    }

    /// Whether the conditions allow `key` to be stored.
    pub fn allow(&self, keys: &mut Keys, key: &[u8]) -> Outcome<bool> {
        let Some(comparison) = self.comparison else {
            return Ok(self.must_exist.is_none_or(|wanted| keys.object(key).is_some() == wanted));
        };
        let value = keys.read(Str, key)?;
        Ok(self.must_exist.is_none_or(|wanted| value.is_some() == wanted)
            && comparison.holds(value, self.operand)?)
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
