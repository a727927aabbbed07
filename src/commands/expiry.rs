//! Commands on a key's expiry. However a new one is given, it is propagated as a moment in time.

use super::prelude::*;
use super::scale::Scale::{Millis, Seconds, UnixMillis, UnixSeconds};

const NX_CONFLICT: Error =
    Error::fixed("ERR NX and XX, GT or LT options at the same time are not compatible");
const GT_CONFLICT: Error =
    Error::fixed("ERR GT and LT options at the same time are not compatible");

#[rustfmt::skip]
pub const FAMILY: Family = Family { group: "generic", categories: &[Category::Keyspace], commands: &[
    Command::write("expire", -3, |call, args| expire(call, args, Seconds)).fast().key(1, UPDATE)
        .doc("key seconds [NX | XX | GT | LT]", "Makes a key expire in some seconds."),
    Command::write("pexpire", -3, |call, args| expire(call, args, Millis)).fast().key(1, UPDATE)
        .doc("key milliseconds [NX | XX | GT | LT]", "Makes a key expire in some milliseconds."),
    Command::write("expireat", -3, |call, args| expire(call, args, UnixSeconds))
        .fast().key(1, UPDATE)
        .doc("key unix-time-seconds [NX | XX | GT | LT]", "Makes a key expire at a given second."),
    Command::write("pexpireat", -3, |call, args| expire(call, args, UnixMillis))
        .fast().key(1, UPDATE)
        .doc("key unix-time-milliseconds [NX | XX | GT | LT]",
            "Makes a key expire at a given millisecond."),
    Command::write("persist", 2, persist).fast().key(1, UPDATE)
        .doc("key", "Takes a key's expiry away."),
    Command::read("ttl", 2, |call, args| tell(call, args, Seconds)).fast().key(1, READ)
        .doc("key", "Gives the seconds until a key expires."),
    Command::read("pttl", 2, |call, args| tell(call, args, Millis)).fast().key(1, READ)
        .doc("key", "Gives the milliseconds until a key expires."),
    Command::read("expiretime", 2, |call, args| tell(call, args, UnixSeconds)).fast().key(1, READ)
        .doc("key", "Gives the Unix time at which a key expires, in seconds."),
    Command::read("pexpiretime", 2, |call, args| tell(call, args, UnixMillis)).fast().key(1, READ)
        .doc("key", "Gives the Unix time at which a key expires, in milliseconds."),
]};

/// What must hold of the present expiry of a key or a field for it to get a new one.
#[derive(Default)]
pub struct Conditions {
    has_none: bool,
    has_one: bool,
    is_earlier: bool,
    is_later: bool,
}

impl Conditions {
    /// Says whether the option is a condition.
    pub fn add(&mut self, option: &str) -> bool {
        match option {
            "NX" => self.has_none = true,
            "XX" => self.has_one = true,
            "GT" => self.is_earlier = true,
            "LT" => self.is_later = true,
            _ => return false,
        }
        true
    }

    fn read(mut options: Args) -> Outcome<Self> {
        let mut wanted = Self::default();
        if let Some(option) = options.find(|option| !wanted.add(&Word::new(option))) {
            let option = error::excerpt(option);
            return Err(Error::general(format_args!("Unsupported option {option}")));
        }
        wanted.check().map(|()| wanted)
    }

    /// Refuses conditions that contradict each other.
    pub fn check(&self) -> Outcome {
        let Self { has_none, has_one, is_earlier, is_later } = *self;
        refuse_if(has_none && (has_one || is_earlier || is_later), NX_CONFLICT)?;
        refuse_if(is_earlier && is_later, GT_CONFLICT)
    }

    /// No expiry counts as later than any.
    pub fn allow(&self, old: Option<Timestamp>, new: Timestamp) -> bool {
        let Some(old) = old else { return !self.has_one && !self.is_earlier };
        !self.has_none && (!self.is_earlier || old < new) && (!self.is_later || old > new)
    }
}

fn expire(call: &mut Call, mut args: Args, scale: Scale) -> Outcome {
    let (unit, origin) = scale.unit_and_origin(call.keys.now());
    let conditions = Conditions::read(args.at(3))?;
    let (key, amount) = (args.bytes()?, args.integer()?);
    let time = amount.checked_mul(unit).and_then(|millis| origin.0.checked_add(millis));
    let time = Timestamp(time.ok_or_else(|| Error::invalid_expire_time(&args.command_name()))?);
    let applies = call.keys.object(key).is_some_and(|old| conditions.allow(old.expiry(), time));
    if applies && call.keys.has_passed(time) {
        call.keys.delete(key);
        call.keys.propagate_as(&[b"DEL", key]);
    } else if applies {
        // Only a replay gets here with a time before the epoch, which a snapshot could not hold.
        let time = time.max(Timestamp(0));
        call.keys.set_expiry(key, Some(time));
        call.keys.propagate_as(&[b"PEXPIREAT", key, &Digits::integer(time.0)]);
    }
    call.reply.with_bit(applies)
}

fn persist(call: &mut Call, mut args: Args) -> Outcome {
    let key = args.bytes()?;
    let expires = call.keys.object(key).is_some_and(|object| object.expiry().is_some());
    if expires {
        call.keys.set_expiry(key, None);
    }
    call.reply.with_bit(expires)
}

/// Replies with a key's expiry on a scale, to the nearest unit.
fn tell(call: &mut Call, mut args: Args, scale: Scale) -> Outcome {
    const NO_KEY: i64 = -2;
    const NO_EXPIRY: i64 = -1;
    let (unit, origin) = scale.unit_and_origin(call.keys.now());
    let rounded =
        |time: Timestamp| time.millis_since(origin).max(0).saturating_add(unit / 2) / unit;
    let object = call.keys.inspect(args.bytes()?);
    call.reply
        .with_integer(object.map_or(NO_KEY, |object| object.expiry().map_or(NO_EXPIRY, rounded)))
}
