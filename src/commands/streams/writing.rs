//! Adding entries, trimming them, and setting a stream's counters.

use super::idempotence::{self, Origin};
use super::ids::{self, NewId};
use super::trimming::{self, Options};
use crate::commands::prelude::*;
use crate::value::stream::{Counters, Id};

const ZERO_ID: Error = Error::fixed("ERR The ID specified in XADD must be greater than 0-0");
const ID_TOO_LOW: Error = Error::fixed(
    "ERR The ID specified in XADD is equal or smaller than the target stream top item",
);
const EXHAUSTED: Error =
    Error::fixed("ERR The stream has exhausted the last possible ID, unable to add more items");
const TOO_LARGE: Error = Error::fixed("ERR Elements are too large to be stored");
const IID_WITH_ID: Error =
    Error::fixed("ERR syntax error, IDMP/IDMPAUTO can be used only with auto-generated IDs");
const NEGATIVE_ADDED: Error = Error::fixed("ERR entries_added must be positive");
const TOO_FEW_ADDED: Error = Error::fixed(
    "ERR The entries_added specified in XSETID is smaller than the target stream length",
);

/// The names and values of one entry must fit a node of an RDB value.
const MAX_ENTRY_BYTES: usize = 1 << 30;
const TRIM_EVENT: &str = "xtrim";

pub fn xadd(call: &mut Call, mut args: Args) -> Outcome {
    let key = args.bytes()?;
    let (mut options, mut may_create, mut wanted) = (Options::default(), true, None);
    let mut idempotence = idempotence::Options::default();
    while wanted.is_none()
        && let Some(text) = args.next()
    {
        let word = text.first().is_some_and(u8::is_ascii_alphabetic).then(|| Word::new(text));
        match word.as_deref() {
            Some("NOMKSTREAM") => may_create = false,
            Some(word) if idempotence.take(word, &mut args)? => {}
            Some(word) if options.take(word, &mut args)? => {}
            _ => wanted = Some(ids::parse_new(text)?),
        }
    }
    let is_chosen = matches!(wanted, Some(NewId::At(_) | NewId::Exactly(_)));
    refuse_if(idempotence.is_given() && is_chosen && !call.keys.is_replaying(), IID_WITH_ID)?;
    let trim = options.optional(&call.keys)?;
    let (Some(wanted), Some(pairs)) = (wanted, args.pairs().filter(|pairs| pairs.len() > 0)) else {
        return Err(Error::wrong_arity("xadd"));
    };
    refuse_if(matches!(wanted, NewId::Exactly(Id::MIN)), ZERO_ID)?;
    let is_too_large = args.encoded().len() > MAX_ENTRY_BYTES
        && args.map(<[u8]>::len).sum::<usize>() > MAX_ENTRY_BYTES;
    refuse_if(is_too_large && !call.keys.is_replaying(), TOO_LARGE)?;

    let (now, origin) = (call.keys.now(), idempotence.origin(&pairs));
    // Redis logs a duplicate with `*`, and every other write with its ID. A replay goes by that,
    // and not by what this server remembers now.
    if let Some(origin) = origin.as_ref().filter(|_| !is_chosen) {
        let earlier = find_duplicate(&mut call.keys, key, origin)?;
        if earlier.is_some() || call.keys.is_replaying() {
            call.reply.bulk_or_nil(earlier.map(Id::text));
            return Ok(());
        }
    }
    let (mut recording, mut trimmed) = (None, None);
    let add = |stream: &mut Editor<Stream>| {
        let id = choose_id(wanted, stream.view().counters.last_id, now)?;
        trimming::check_work(stream, trim, call.work_limit)?;
        stream.add(id, pairs, now);
        if let Some(origin) = &origin {
            recording = Some(origin.remember(stream, id, now));
        }
        if let Some(trim) = trim {
            trimmed = trimming::apply(stream, trim);
        }
        Ok(id)
    };
    let added = match may_create {
        true => Some(call.keys.upsert(Stream, key, "xadd", add)?),
        false => call.keys.update(Stream, key, "xadd", add)?,
    };
    let Some(id) = added else { return call.reply.with_nil() };
    let (id, keys) = (&*id.text(), &mut call.keys);
    match (&recording, &trimmed) {
        (None, None) => keys.propagate_as_many(&[b"XADD", key, id], args),
        (None, Some(trimmed)) => trimmed.propagate(keys, [b"XADD", key], Some(id), args),
        // `XIDMPRECORD` needs the entry, which the trim may take.
        (Some(recording), trimmed) => {
            keys.propagate_as_many(&[b"XADD", key, id], args);
            recording.propagate(keys, key);
            trimmed.iter().for_each(|it| it.propagate(keys, [b"XTRIM", key], None, None::<&[u8]>));
        }
    }
    if trimmed.is_some() {
        keys.announce(key, Event::of(Kind::Stream, TRIM_EVENT));
    }
    call.reply.with_bulk(id)
}

/// The entry that an idempotent write repeats. If there is one, that is counted.
fn find_duplicate(keys: &mut Keys, key: &[u8], origin: &Origin) -> Outcome<Option<Id>> {
    let now = keys.now();
    let earlier = keys.update(Stream, key, "", |stream| {
        Ok(origin.find(stream, now).inspect(|_| stream.count_duplicate()))
    });
    earlier.map(Option::flatten)
}

fn choose_id(wanted: NewId, last: Id, now: Timestamp) -> Outcome<Id> {
    let least = last.next().ok_or(EXHAUSTED)?;
    match wanted {
        NewId::Now => Ok(least.max(Id::new(now.0.try_into().unwrap_or(0), 0))),
        NewId::At(millis) if millis >= least.millis => Ok(least.max(Id::new(millis, 0))),
        NewId::Exactly(id) if id >= least => Ok(id),
        _ => Err(ID_TOO_LOW),
    }
}

pub fn xtrim(call: &mut Call, mut args: Args) -> Outcome {
    let (key, mut options) = (args.bytes()?, Options::default());
    while let Some(word) = args.word() {
        refuse_if(!options.take(&word, &mut args)?, error::SYNTAX)?;
    }
    let trim = options.required(&call.keys)?;
    let apply = |stream: &mut Editor<Stream>| {
        trimming::check_work(stream, Some(trim), call.work_limit)?;
        Ok(trimming::apply(stream, trim))
    };
    let trimmed = call.keys.update(Stream, key, TRIM_EVENT, apply)?.flatten();
    if let Some(trimmed) = &trimmed {
        trimmed.propagate(&mut call.keys, [b"XTRIM", key], None, args);
    }
    call.reply.with_integer(trimmed.map_or(0, |trimmed| trimmed.count))
}

pub fn xsetid(call: &mut Call, mut args: Args) -> Outcome {
    let (key, last_id) = (args.bytes()?, ids::parse(args.bytes()?)?);
    let too_low = |name| format!("ERR The ID specified in XSETID is smaller than {name}");
    let at_least = |id, name| if last_id < id { Err(Error::new(too_low(name))) } else { Ok(id) };
    let (mut added, mut deleted) = (None, Id::MIN);
    while let Some(word) = args.word() {
        match &*word {
            "ENTRIESADDED" => added = Some(args.integer()?.try_into().or(Err(NEGATIVE_ADDED))?),
            "MAXDELETEDID" => {
                deleted = at_least(ids::parse(args.bytes()?)?, "the provided max_deleted_entry_id")?
            }
            _ => return Err(error::SYNTAX),
        }
    }
    let outcome = call.keys.update(Stream, key, "xsetid", |stream| {
        let (entries, old) = (&stream.view().entries, stream.view().counters);
        at_least(old.max_deleted_id, "current max_deleted_entry_id")?;
        at_least(entries.last().map_or(Id::MIN, |last| last.id), "the target stream top item")?;
        let entries_added = added.unwrap_or(old.entries_added);
        refuse_if(entries_added < entries.len() as u64, TOO_FEW_ADDED)?;
        let max_deleted_id = if deleted == Id::MIN { old.max_deleted_id } else { deleted };
        stream.set_counters(Counters { last_id, max_deleted_id, entries_added });
        Ok(())
    });
    outcome?.ok_or(error::NO_SUCH_KEY)?;
    call.reply.with_ok()
}
