//! `INCREX`: a counter with bounds and an expiry. It is propagated as a `SET` of the result.

use super::options::new_expiry;
use super::whole::{delete, propagate_set};
use crate::commands::prelude::*;
use crate::resp::long_double::LongDouble;

const INFINITE_INCREMENT: Error = Error::fixed("ERR BYFLOAT increment cannot be Infinity");
const INFINITE_VALUE: Error = Error::fixed("ERR value cannot be Infinity");
const CROSSED_BOUNDS: Error = Error::fixed("ERR LBOUND can't be greater than UBOUND");
const ENX_WITHOUT_EXPIRY: Error = Error::fixed("ERR ENX flag requires an expiration");

/// What is counted in: integers, or floats.
trait Number: Copy + PartialOrd {
    const ZERO: Self;
    const EVENT: &str;
    /// What a bad argument is said not to be.
    const DESCRIPTION: &str;

    fn limits() -> (Self, Self);
    fn from_text(text: &[u8]) -> Option<Self>;
    fn text(self) -> impl AsRef<[u8]>;
    fn write(self, reply: &mut Reply);
    /// None if the sum is beyond the limits.
    fn plus(self, amount: Self) -> Option<Self>;
    fn change_from(self, old: Self) -> Outcome<Self>;

    fn read(text: &[u8], subject: &str) -> Outcome<Self> {
        let refusal = || Error::general(format_args!("{subject} is not {}", Self::DESCRIPTION));
        Self::from_text(text).ok_or_else(refusal)
    }
}

impl Number for i64 {
    const ZERO: Self = 0;
    const EVENT: &str = "incrby";
    const DESCRIPTION: &str = "an integer or out of range";

    fn limits() -> (Self, Self) {
        (Self::MIN, Self::MAX)
    }

    fn from_text(text: &[u8]) -> Option<Self> {
        parse_integer(text)
    }

    fn text(self) -> impl AsRef<[u8]> {
        Digits::integer(self)
    }

    fn write(self, reply: &mut Reply) {
        reply.integer(self);
    }

    fn plus(self, amount: Self) -> Option<Self> {
        self.checked_add(amount)
    }

    fn change_from(self, old: Self) -> Outcome<Self> {
        self.checked_sub(old).ok_or(Error::fixed("ERR applied increment would overflow"))
    }
}

impl Number for LongDouble {
    const ZERO: Self = Self::ZERO;
    const EVENT: &str = "incrbyfloat";
    const DESCRIPTION: &str = "a valid float";

    fn limits() -> (Self, Self) {
        (-Self::largest(), Self::largest())
    }

    fn from_text(text: &[u8]) -> Option<Self> {
        Self::parse(text)
    }

    fn text(self) -> impl AsRef<[u8]> {
        self.to_text()
    }

    fn write(self, reply: &mut Reply) {
        self.write_to(reply);
    }

    fn plus(self, amount: Self) -> Option<Self> {
        self.checked_add(amount)
    }

    fn change_from(self, old: Self) -> Outcome<Self> {
        self.checked_add(-old).ok_or(Error::fixed("ERR applied increment would be Infinity"))
    }
}

#[derive(Clone, Copy)]
enum Increment {
    Integer(i64),
    Float(LongDouble),
}

/// Bounds and times are left as text, because their errors come after all others.
#[derive(Default)]
struct Options<'a> {
    increment: Option<Increment>,
    lower: Option<&'a [u8]>,
    upper: Option<&'a [u8]>,
    saturates: bool,
    lifetime: Option<(Scale, &'a [u8])>,
    persists: bool,
    /// Whether the lifetime is only for a key that has none.
    keeps_expiry: bool,
}

impl<'a> Options<'a> {
    fn read(mut args: Args<'a>) -> Outcome<Self> {
        let mut options = Self::default();
        while let Some(word) = args.word() {
            let has_expiry = options.lifetime.is_some() || options.persists;
            match (&*word, Scale::named(&word)) {
                ("BYINT", _) if options.increment.is_none() => {
                    let amount = i64::read(args.bytes()?, "Increment")?;
                    options.increment = Some(Increment::Integer(amount));
                }
                ("BYFLOAT", _) if options.increment.is_none() => {
                    let amount = LongDouble::read(args.bytes()?, "Increment")?;
                    refuse_if(!amount.is_finite(), INFINITE_INCREMENT)?;
                    options.increment = Some(Increment::Float(amount));
                }
                ("LBOUND", _) if options.lower.is_none() => options.lower = Some(args.bytes()?),
                ("UBOUND", _) if options.upper.is_none() => options.upper = Some(args.bytes()?),
                ("SATURATE", _) if !options.saturates => options.saturates = true,
                ("PERSIST", _) if !has_expiry && !options.keeps_expiry => options.persists = true,
                ("ENX", _) if !options.persists && !options.keeps_expiry => {
                    options.keeps_expiry = true;
                }
                (_, Some(scale)) if !has_expiry => options.lifetime = Some((scale, args.bytes()?)),
                _ => return Err(error::SYNTAX),
            }
        }
        Ok(options)
    }

    fn bounds<N: Number>(&self) -> Outcome<Bounds<N>> {
        let (least, most) = N::limits();
        let lower = self.lower.map_or(Ok(least), |text| N::read(text, "LBOUND"))?;
        let upper = self.upper.map_or(Ok(most), |text| N::read(text, "UBOUND"))?;
        refuse_if(lower > upper, CROSSED_BOUNDS)?;
        Ok(Bounds { lower, upper, saturates: self.saturates })
    }

    fn expiry(&self, now: Timestamp) -> Outcome<NewExpiry> {
        match self.lifetime {
            Some((scale, amount)) => new_expiry(scale, amount, now, "increx"),
            None if self.keeps_expiry => Err(ENX_WITHOUT_EXPIRY),
            None if self.persists => Ok(NewExpiry::Clear),
            None => Ok(NewExpiry::Keep),
        }
    }
}

struct Bounds<N> {
    lower: N,
    upper: N,
    saturates: bool,
}

impl<N: Number> Bounds<N> {
    /// The counter's new value, or none if it is to stay as it is.
    fn add(&self, old: N, amount: N) -> Option<N> {
        let is_too_high = match old.plus(amount) {
            Some(sum) if self.lower <= sum && sum <= self.upper => return Some(sum),
            Some(sum) => sum > self.upper,
            None => amount > N::ZERO,
        };
        self.saturates.then_some(if is_too_high { self.upper } else { self.lower })
    }
}

pub fn increx(call: &mut Call, mut args: Args) -> Outcome {
    let (key, options) = (args.bytes()?, Options::read(args)?);
    match options.increment.unwrap_or(Increment::Integer(1)) {
        Increment::Integer(amount) => add(call, key, amount, &options),
        Increment::Float(amount) => add(call, key, amount, &options),
    }
}

fn add<N: Number>(call: &mut Call, key: &[u8], amount: N, options: &Options) -> Outcome {
    let (bounds, expiry) = (options.bounds::<N>()?, options.expiry(call.keys.now())?);
    let had_expiry = call.keys.peek(key).is_some_and(|object| object.expiry().is_some());
    let expiry = if options.keeps_expiry && had_expiry { NewExpiry::Keep } else { expiry };
    let has_expired = matches!(expiry, NewExpiry::At(time) if call.keys.has_passed(time));
    let stored = call.keys.upsert(Str, key, N::EVENT, |string| {
        let old = if string.is_new() { N::ZERO } else { N::read(string.bytes(), "value")? };
        refuse_if(old.plus(N::ZERO).is_none(), INFINITE_VALUE)?;
        let new = bounds.add(old, amount);
        let shown = new.unwrap_or(old);
        call.reply.array(2);
        shown.write(call.reply);
        shown.change_from(old)?.write(call.reply);
        let text = new.map(N::text);
        if let Some(text) = text.as_ref().filter(|_| !has_expired) {
            string.set(text.as_ref());
        }
        Ok(text)
    })?;
    match stored {
        None => {}
        Some(_) if has_expired => _ = delete(&mut call.keys, key),
        Some(text) => {
            match expiry {
                NewExpiry::At(time) => call.keys.set_expiry(key, Some(time)),
                NewExpiry::Clear if had_expiry => call.keys.set_expiry(key, None),
                NewExpiry::Clear | NewExpiry::Keep => {}
            }
            propagate_set(&mut call.keys, key, text.as_ref(), expiry);
        }
    }
    Ok(())
}
