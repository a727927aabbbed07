//! Commands on the expiry of fields. A new expiry is propagated as a moment in time, and one that
//! has passed as a deletion, always in commands that Redis 7.4 has.
//!
//! All but `HSETEX` find a key of the wrong type before they find a fault in their arguments.

use super::fields::{propagate_expiry, reply_values};
use super::grammar::{Assignment, read_expiring, read_names, read_retrieval, read_time};
use crate::commands::prelude::*;
use crate::value::hash::Field;

// What a reply says of each field.
const NO_FIELD: i8 = -2;
const NO_EXPIRY: i8 = -1;
const REFUSED: i8 = 0;
const CHANGED: i8 = 1;
const DELETED: i8 = 2;

#[derive(Clone, Copy, PartialEq)]
enum Action {
    Expire(Timestamp),
    Persist,
    Delete,
}

impl Action {
    fn expiring_at(time: Timestamp, keys: &Keys) -> Self {
        if keys.has_passed(time) { Self::Delete } else { Self::Expire(time) }
    }
}

/// Goes through some fields. `answer` writes each one's part of the reply and says whether to do
/// `action` to it, and those to which it was done are propagated.
fn apply(
    call: &mut Call,
    key: &[u8],
    names: Args,
    action: Action,
    answer: impl Fn(&mut Reply, Option<Field>) -> bool,
) -> Outcome {
    let event = match action {
        Action::Expire(_) => "hexpire",
        Action::Persist => "hpersist",
        Action::Delete => "hdel",
    };
    call.reply.array(names.len());
    let changed = call.keys.update(Hash, key, event, |hash| {
        let changed = names.filter(|name| {
            let applies = answer(call.reply, hash.view().field(name));
            match action {
                _ if !applies => {}
                Action::Expire(time) => hash.set_expiry(name, Some(time)),
                Action::Persist => hash.set_expiry(name, None),
                Action::Delete => _ = hash.remove(name),
            }
            applies
        });
        Ok(changed.collect::<Vec<_>>())
    })?;
    let Some(changed) = changed else {
        names.for_each(|_| _ = answer(call.reply, None));
        return Ok(());
    };
    call.keys.name_fields(event, &changed);
    match action {
        Action::Expire(time) => propagate_expiry(&mut call.keys, key, time, changed.into_iter()),
        Action::Persist => propagate_persisted(&mut call.keys, key, &changed)?,
        Action::Delete => call.keys.propagate_as_many(&[b"HDEL", key], changed),
    }
    Ok(())
}

/// Propagates fields that no longer expire by storing them again. Redis 8 loses a field if it runs
/// `HPERSIST` after the old expiry has passed, as a replica that lags may.
fn propagate_persisted(keys: &mut Keys, key: &[u8], names: &[&[u8]]) -> Outcome {
    let Some(object) = keys.peek(key).cloned() else { return Ok(()) };
    let hash = object.view(Hash)?;
    let fields = names.iter().filter_map(|&name| Some([name, hash.get(name)?]));
    keys.propagate_in_parts(&[b"HSET", key], fields);
    Ok(())
}

/// The first argument, which must name a hash or nothing.
fn read_key<'a>(call: &mut Call, args: &mut Args<'a>) -> Outcome<&'a [u8]> {
    let key = args.bytes()?;
    call.keys.read(Hash, key).map(|_| key)
}

pub fn expire(call: &mut Call, mut args: Args, scale: Scale, command: &str) -> Outcome {
    let key = read_key(call, &mut args)?;
    let time = read_time(scale, &mut args, &call.keys, command)?;
    let (conditions, names) = read_expiring(args)?;
    let action = Action::expiring_at(time, &call.keys);
    apply(call, key, names, action, |reply, field| {
        let code = match field {
            None => NO_FIELD,
            Some(field) if !conditions.allow(field.expiry, time) => REFUSED,
            Some(_) if action == Action::Delete => DELETED,
            Some(_) => CHANGED,
        };
        reply.integer(code);
        code >= CHANGED
    })
}

pub fn hpersist(call: &mut Call, mut args: Args) -> Outcome {
    let key = read_key(call, &mut args)?;
    apply(
        call,
        key,
        read_names(args, call.keys.is_replaying())?,
        Action::Persist,
        |reply, field| {
            let code = field.map_or(NO_FIELD, |field| field.expiry.map_or(NO_EXPIRY, |_| CHANGED));
            reply.integer(code);
            code == CHANGED
        },
    )
}

pub fn tell(call: &mut Call, mut args: Args, scale: Scale) -> Outcome {
    let now = call.keys.now();
    let hash = call.keys.read(Hash, args.bytes()?)?.unwrap_or_default();
    let names = read_names(args, false)?;
    call.reply.with_each(names, |reply, name| match hash.field(name).map(|field| field.expiry) {
        None => reply.integer(NO_FIELD),
        Some(None) => reply.integer(NO_EXPIRY),
        Some(Some(expiry)) => reply.integer(scale.express(expiry, now)),
    })
}

pub fn hgetdel(call: &mut Call, mut args: Args) -> Outcome {
    let key = read_key(call, &mut args)?;
    get_and(call, key, read_names(args, call.keys.is_replaying())?, Action::Delete)
}

pub fn hgetex(call: &mut Call, mut args: Args) -> Outcome {
    let key = read_key(call, &mut args)?;
    let (expiry, names) = read_retrieval(args, &call.keys)?;
    match expiry {
        NewExpiry::Keep => reply_values(call, key, names),
        NewExpiry::Clear => get_and(call, key, names, Action::Persist),
        NewExpiry::At(time) => get_and(call, key, names, Action::expiring_at(time, &call.keys)),
    }
}

fn get_and(call: &mut Call, key: &[u8], names: Args, action: Action) -> Outcome {
    apply(call, key, names, action, |reply, field| {
        reply.bulk_or_nil(field.map(|field| field.value));
        field.is_some_and(|field| action != Action::Persist || field.expiry.is_some())
    })
}

pub fn hsetex(call: &mut Call, mut args: Args) -> Outcome {
    let key = args.bytes()?;
    let assignment = Assignment::read(args, &call.keys)?;
    let Assignment { expiry, fields, .. } = assignment;
    let names = fields.step_by(2);
    let has_expired = matches!(expiry, NewExpiry::At(time) if call.keys.has_passed(time));
    // Such fields are deleted by this command, and so must not be found to have expired before.
    let expiry = if has_expired { NewExpiry::Clear } else { expiry };
    let stored = call.keys.upsert(Hash, key, "hset", |hash| {
        if !assignment.is_allowed_in(hash.view()) {
            return Ok(false);
        }
        for (name, value) in fields.pairs().into_iter().flatten() {
            hash.set_with(name, value, |old| expiry.replacing(old));
        }
        Ok(true)
    })?;
    call.reply.bit(stored);
    call.keys.name_fields("hset", names.clone());
    match expiry {
        _ if !stored => {}
        _ if has_expired => {
            call.keys.update(Hash, key, "hdel", |hash| {
                Ok(names.clone().filter(|name| hash.remove(name)).count())
            })?;
            call.keys.name_fields("hdel", names.clone());
            call.keys.propagate_as_many(&[b"HDEL", key], names);
        }
        NewExpiry::At(time) => {
            call.keys.announce(key, Event::of(Kind::Hash, "hexpire"));
            call.keys.name_fields("hexpire", names.clone());
            call.keys.propagate_as_many(&[b"HSET", key], fields);
            propagate_expiry(&mut call.keys, key, time, names);
        }
        NewExpiry::Clear => call.keys.propagate_as_many(&[b"HSET", key], fields),
        NewExpiry::Keep => propagate_kept(&mut call.keys, key, fields)?,
    }
    Ok(())
}

/// Propagates fields that were stored with the expiries that they had.
fn propagate_kept(keys: &mut Keys, key: &[u8], fields: Args) -> Outcome {
    let hash = keys.read(Hash, key)?.unwrap_or_default();
    let expiring = fields.step_by(2).filter_map(|name| Some((name, hash.field(name)?.expiry?)));
    let expiring: Vec<_> = expiring.collect();
    keys.propagate_as_many(&[b"HSET", key], fields);
    for (name, time) in expiring {
        propagate_expiry(keys, key, time, [name].into_iter());
    }
    Ok(())
}
