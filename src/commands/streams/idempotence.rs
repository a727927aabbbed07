//! Idempotent writes: the options of `XADD` that make one, `XCFGSET` and `XIDMPRECORD`.
//!
//! A Redis that replays `XADD … IDMP` drops the entry if it still remembers the iid, though the
//! primary had forgotten it. So such a write is propagated as a plain `XADD` and an `XIDMPRECORD`.

use std::borrow::Cow;
use std::fmt::Display;
use std::ops::RangeInclusive;

use xxhash_rust::xxh3::Xxh3Default;

use super::ids;
use crate::commands::prelude::*;
use crate::value::stream::{Id, Pairs, Retention};

const TWO_OPTIONS: Error = Error::fixed("ERR syntax error, IDMP/IDMPAUTO specified multiple times");
const NO_IID: Error = Error::fixed("ERR syntax error, IDMP requires a non-empty idempotent ID");
const NO_SETTING: Error = Error::fixed("ERR At least one parameter must be specified");
const EMPTY_PRODUCER: Error = Error::fixed("ERR producer ID must be non-empty");
const EMPTY_IID: Error = Error::fixed("ERR idempotent ID must be non-empty");
const NO_SUCH_ENTRY: Error = Error::fixed("ERR No such message in stream");
const IID_TAKEN: Error =
    Error::fixed("ERR IID already exists for this producer with a different stream ID");

/// `IDMP` or `IDMPAUTO`, if either has been given.
#[derive(Default)]
pub struct Options<'a> {
    producer: Option<&'a [u8]>,
    iid: Option<&'a [u8]>,
}

impl<'a> Options<'a> {
    /// Takes the arguments of the option `word`, and says whether it is one of these.
    pub fn take(&mut self, word: &str, args: &mut Args<'a>) -> Outcome<bool> {
        let has_iid = match word {
            "IDMP" if args.peek(1).is_some() => true,
            "IDMPAUTO" if args.peek(0).is_some() => false,
            _ => return Ok(false),
        };
        refuse_if(self.is_given(), TWO_OPTIONS)?;
        let producer = args.bytes()?;
        if producer.is_empty() {
            let cause = format_args!("syntax error, {word} requires a non-empty producer ID");
            return Err(Error::general(cause));
        }
        self.producer = Some(producer);
        self.iid = has_iid.then(|| args.bytes()).transpose()?;
        refuse_if(self.iid.is_some_and(<[u8]>::is_empty), NO_IID)?;
        Ok(true)
    }

    pub fn is_given(&self) -> bool {
        self.producer.is_some()
    }

    /// What marks the entry that has these fields.
    #[inline(always)]
    pub fn origin<'p>(self, pairs: &impl Pairs<'p>) -> Option<Origin<'a>> {
        let producer = self.producer?;
        let iid = self.iid.map_or_else(|| automatic_iid(pairs.clone()).to_vec().into(), Cow::from);
        Some(Origin { producer, iid })
    }
}

/// The iid that Redis gives an entry, which does not depend on the order of its fields. It is
/// stored in files, and must stay as it is.
fn automatic_iid<'p>(pairs: impl Pairs<'p>) -> [u8; 16] {
    let (mut sums, mut xor) = ([0_u64; 2], 0);
    let halves = |hash: u128| [hash as u64, (hash >> 64) as u64];
    for (name, value) in pairs {
        let mut hasher = Xxh3Default::new();
        [name, &(name.len() as u64).to_le_bytes(), value].iter().for_each(|it| hasher.update(it));
        let hash = hasher.digest128();
        sums = [0, 1].map(|half| sums[half].wrapping_add(halves(hash)[half]));
        xor ^= hash;
    }
    let [low, high] = [0, 1].map(|half| sums[half] ^ halves(xor)[1 - half].rotate_left(1));
    (u128::from(high) << 64 | u128::from(low)).to_le_bytes()
}

/// Who sends an entry, and under which iid.
pub struct Origin<'a> {
    producer: &'a [u8],
    iid: Cow<'a, [u8]>,
}

impl Origin<'_> {
    /// The entry that it has added before, if the stream remembers one.
    pub fn find(&self, stream: &Editor<Stream>, now: Timestamp) -> Option<Id> {
        stream.view().producers.find(self.producer, &self.iid, now)
    }

    pub fn remember(&self, stream: &mut Editor<Stream>, id: Id, now: Timestamp) -> Recording<'_> {
        let was_plain = stream.view().producers.is_plain();
        stream.remember(self.producer, &self.iid, id, now);
        let retention = was_plain.then(|| stream.view().producers.retention());
        Recording { origin: self, id, retention }
    }
}

/// An iid that a stream has begun to remember.
pub struct Recording<'a> {
    origin: &'a Origin<'a>,
    id: Id,
    /// Present for a stream's first iid, since whoever replays it may have other directives.
    retention: Option<Retention>,
}

impl Recording<'_> {
    pub fn propagate(&self, keys: &mut Keys, key: &[u8]) {
        if let Some(retention) = self.retention {
            propagate_retention(keys, key, retention);
        }
        let Origin { producer, iid } = self.origin;
        keys.propagate_as(&[b"XIDMPRECORD", key, producer, iid, &self.id.text()]);
    }
}

fn propagate_retention(keys: &mut Keys, key: &[u8], retention: Retention) {
    let (seconds, size) = (Digits::integer(retention.seconds), Digits::integer(retention.max_size));
    keys.propagate_as(&[b"XCFGSET", key, b"IDMP-DURATION", &seconds, b"IDMP-MAXSIZE", &size]);
}

pub fn xidmprecord(call: &mut Call, mut args: Args) -> Outcome {
    let key = args.bytes()?;
    let origin = Origin { producer: args.bytes()?, iid: args.bytes()?.into() };
    let id = ids::parse(args.bytes()?)?;
    refuse_if(origin.producer.is_empty(), EMPTY_PRODUCER)?;
    refuse_if(origin.iid.is_empty(), EMPTY_IID)?;
    let (now, is_replayed) = (call.keys.now(), call.keys.is_replaying());
    let recording = call.keys.update(Stream, key, "", |stream| {
        // An iid outlives its entry, and the server that wrote a log may have had another clock.
        refuse_if(!is_replayed && stream.view().entries.get(id).is_none(), NO_SUCH_ENTRY)?;
        match origin.find(stream, now) {
            Some(known) if known == id => Ok(None),
            Some(_) if !is_replayed => Err(IID_TAKEN),
            _ => Ok(Some(origin.remember(stream, id, now))),
        }
    })?;
    if let Some(recording) = recording.ok_or(error::NO_SUCH_KEY)? {
        recording.propagate(&mut call.keys, key);
    }
    call.reply.with_ok()
}

pub fn xcfgset(call: &mut Call, mut args: Args) -> Outcome {
    let key = args.bytes()?;
    let retention = call.keys.update(Stream, key, "", |stream| {
        let retention = parse_retention(args, stream.view().producers.retention())?;
        stream.set_retention(retention);
        Ok(retention)
    })?;
    propagate_retention(&mut call.keys, key, retention.ok_or(error::NO_SUCH_KEY)?);
    call.reply.with_ok()
}

fn parse_retention(mut args: Args, old: Retention) -> Outcome<Retention> {
    refuse_if(args.is_empty(), NO_SETTING)?;
    let (mut seconds, mut max_size) = (None, None);
    while let Some(word) = args.word() {
        refuse_if(args.is_empty(), error::SYNTAX)?;
        match &*word {
            "IDMP-DURATION" => set(&mut seconds, &word, &mut args, Retention::SECONDS, "seconds")?,
            "IDMP-MAXSIZE" => set(&mut max_size, &word, &mut args, Retention::MAX_SIZE, "entries")?,
            _ => return Err(error::SYNTAX),
        }
    }
    let seconds = seconds.unwrap_or(old.seconds);
    Ok(Retention { seconds, max_size: max_size.unwrap_or(old.max_size) })
}

/// Takes the value of the setting `name`, which may be given once.
fn set<T: TryFrom<i64> + PartialOrd + Display>(
    setting: &mut Option<T>,
    name: &str,
    args: &mut Args,
    range: RangeInclusive<T>,
    unit: &str,
) -> Outcome {
    if setting.is_some() {
        return Err(Error::general(format_args!("{name} specified multiple times")));
    }
    *setting = args.integer()?.try_into().ok().filter(|value| range.contains(value));
    let (least, most) = range.into_inner();
    let outside = format_args!("{name} must be between {least} and {most} {unit}");
    if setting.is_some() { Ok(()) } else { Err(Error::general(outside)) }
}
