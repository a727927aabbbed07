//! DUMP and RESTORE. Neither holds up the loop for a large value, and RESTORE changes nothing
//! until its whole payload has been checked.

use super::prelude::*;
use crate::keyspace::Usage;
use crate::rdb::{self, Checksum, Options};
use crate::resp::SharedBytes;
use crate::value::Limits;

/// A longer payload is decoded on a worker.
const HEAVY_PAYLOAD_BYTES: usize = 32 * 1024;
const KEY_POSITION: usize = 1;
const PAYLOAD_POSITION: usize = 3;

const BUSY_KEY: Error = Error::fixed("BUSYKEY Target key name already exists.");
const BAD_TTL: Error = Error::fixed("ERR Invalid TTL value, must be >= 0");
const BAD_IDLE: Error = Error::fixed("ERR Invalid IDLETIME value, must be >= 0");
const BAD_FREQUENCY: Error = Error::fixed("ERR Invalid FREQ value, must be >= 0 and <= 255");

const RESTORE_SYNTAX: &str =
    "key ttl serialized-value [REPLACE] [ABSTTL] [IDLETIME seconds] [FREQ frequency]";

#[rustfmt::skip]
pub const FAMILY: Family = Family { group: "generic", categories: &[Category::Keyspace], commands: &[
    Command::read("dump", 2, dump).key(1, READ)
        .doc("key", "Encodes a key's value, in the oldest format that holds it."),
    Command::write("restore", -4, restore).grows().key(1, OVERWRITE)
        .categories(&[Category::Dangerous])
        .doc(RESTORE_SYNTAX, "Makes a key from what DUMP gave, here or on any Redis or Valkey."),
    Command::write("restore-asking", -4, restore).grows().flags(&[Flag::Asking]).key(1, OVERWRITE)
        .categories(&[Category::Dangerous])
        .doc(RESTORE_SYNTAX, "RESTORE, as a node of a cluster sends it."),
]};

fn dump(call: &mut Call, mut args: Args) -> Outcome {
    let Some(object) = call.keys.object(args.bytes()?).cloned() else {
        return call.reply.with_nil();
    };
    let options = Options::from(call.config);
    call.reply_from_view(args, object.is_heavy(), move |reply| {
        reply.value(Bulk::from(&SharedBytes::to_send(rdb::dump(&object, options))));
    })
}

fn restore(call: &mut Call, args: Args) -> Outcome {
    let (request, limits) = (Restore::check(&mut call.keys, args)?, call.keys.limits());
    let checksum = if call.keys.is_replaying() { Checksum::Optional } else { Checksum::Required };
    let decoding = Decoding { limits, checksum, options: call.config.into() };
    if request.payload.len() <= HEAVY_PAYLOAD_BYTES || !call.can_wait() {
        let decoded = decoding.decode(request.key, request.payload)?;
        return request.install(call, decoded);
    }
    let shared = call.share(args);
    let work = move || {
        let argument = |position| shared.args().peek(position).unwrap_or_default();
        decoding.decode(argument(KEY_POSITION), argument(PAYLOAD_POSITION))
    };
    // Another client may make the key meanwhile, so the request is checked again.
    call.offload(args, work, |call, args, decoded| {
        Restore::check(&mut call.keys, args)?.install(call, decoded?)
    })
}

struct Decoded {
    object: Object,
    /// The payload to propagate, if the request's own has a version that a replica or a reader of
    /// the AOF might refuse.
    propagated: Option<SharedBytes>,
}

struct Decoding {
    limits: Limits,
    checksum: Checksum,
    options: Options,
}

impl Decoding {
    fn decode(&self, key: &[u8], payload: &[u8]) -> Outcome<Decoded> {
        let object = rdb::restore(key, payload, &self.limits, self.checksum)?;
        let portable = rdb::dump_again(&object, payload, self.options);
        Ok(Decoded { propagated: portable.map(SharedBytes::to_send), object })
    }
}

#[derive(Default)]
struct Restore<'a> {
    key: &'a [u8],
    payload: &'a [u8],
    options: Option<Args<'a>>,
    expiry: Option<Timestamp>,
    is_absolute: bool,
    replaces: bool,
    usage: Usage,
}

impl<'a> Restore<'a> {
    /// Finds every fault but those of the payload.
    fn check(keys: &mut Keys, mut args: Args<'a>) -> Outcome<Self> {
        let (key, mut ttl) = (args.bytes()?, args.front(1).ok_or(error::SYNTAX)?);
        let mut request =
            Self { key, payload: args.bytes()?, options: Some(args), ..Self::default() };
        while let Some(option) = args.word() {
            match &*option {
                "REPLACE" => request.replaces = true,
                "ABSTTL" => request.is_absolute = true,
                "IDLETIME" if request.usage.frequency.is_none() => {
                    request.usage.idle_seconds =
                        Some(args.integer()?.try_into().or(Err(BAD_IDLE))?);
                }
                "FREQ" if request.usage.idle_seconds.is_none() => {
                    request.usage.frequency =
                        Some(args.integer()?.try_into().or(Err(BAD_FREQUENCY))?);
                }
                _ => return Err(error::SYNTAX),
            }
        }
        refuse_if(!request.replaces && keys.peek(key).is_some(), BUSY_KEY)?;
        request.expiry = match ttl.integer()? {
            ..0 => return Err(BAD_TTL),
            0 => None,
            time if request.is_absolute => Some(Timestamp(time)),
            millis => Some(keys.now().plus_millis(millis)),
        };
        Ok(request)
    }

    /// Propagates the request with an absolute time, and with `payload` in place of its own.
    fn propagate(&self, keys: &mut Keys, payload: Option<SharedBytes>) {
        let time = Digits::integer(self.expiry.map_or(0, |expiry| expiry.0));
        let head: [&[u8]; 4] =
            [b"RESTORE", self.key, &time, payload.as_deref().unwrap_or(self.payload)];
        let added: [&[u8]; 2] = [b"REPLACE", b"ABSTTL"];
        let tail = Vec::from_iter(self.options.into_iter().flatten().chain(added));
        match &payload {
            Some(payload) => keys.propagate_sharing(&head, tail, payload),
            None => keys.propagate_as_many(&head, tail),
        }
    }

    fn install(self, call: &mut Call, decoded: Decoded) -> Outcome {
        let (keys, Decoded { mut object, propagated }) = (&mut call.keys, decoded);
        if self.expiry.is_some_and(|expiry| keys.has_passed(expiry)) {
            keys.delete(self.key);
            keys.propagate_as(&[b"DEL", self.key]);
        } else {
            if propagated.is_some() || self.expiry.is_some() && !self.is_absolute {
                self.propagate(keys, propagated);
            }
            object.set_expiry(self.expiry);
            // Storing an object stamps it, and a clone shares that stamp.
            let stored = object.clone();
            keys.put(object, Event::generic("restore"));
            let policy = keys.access_policy();
            stored.set_access(policy.stamp(keys.now(), self.usage));
        }
        call.reply.ok();
        Ok(())
    }
}
