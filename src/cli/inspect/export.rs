//! Keys and libraries as JSON Lines, with nothing lost. A value is written element by element, so
//! that a large one is not held a second time.

use std::fmt::Display;
use std::io::Result;

use super::json;
use crate::cli::Out;
use crate::cli::streaming::Record;
use crate::clock::Timestamp;
use crate::resp::number::Digits;
use crate::value::stream::{Counters, Group, Id, Paged, Producers, Retention};
use crate::value::{Array, Hash, Kind, List, Object, Set, Shape, SortedSet, Str, Stream};

pub fn write(out: Out, record: Record) -> Result<()> {
    match record {
        Record::Key { db, object, .. } => {
            write!(out, r#"{{"db":{db},"key":"#)?;
            bytes(out, object.key())?;
            write!(out, r#","type":"{}""#, object.kind().name())?;
            time(out, "expires_at", object.expiry())?;
            write!(out, r#","value":"#)?;
            value(out, object)?;
        }
        Record::Library(source) => opening(out, r#"{"type":"library","value":"#, source)?,
        Record::ExpectedKeys { .. } | Record::Aux(..) => return Ok(()),
    }
    writeln!(out, "}}")
}

fn value(out: Out, object: &Object) -> Result<()> {
    match object.kind() {
        Kind::String => bytes(out, Str::view(object)),
        Kind::List => array(out, List::view(object).iter(), bytes),
        Kind::Set => array(out, Set::view(object).iter(), bytes),
        // A score is a string, since JSON has no number for infinity.
        Kind::SortedSet => array(out, SortedSet::view(object).iter(), |out, (member, score)| {
            opening(out, r#"{"member":"#, member)?;
            closing(out, r#","score":"#, &Digits::double(score))
        }),
        Kind::Hash => array(out, Hash::view(object).iter(), |out, field| {
            opening(out, r#"{"field":"#, field.name)?;
            time(out, "expires_at", field.expiry)?;
            closing(out, r#","value":"#, field.value)
        }),
        Kind::Stream => stream(out, Stream::view(object)),
        // Indexes are strings, since many readers of JSON round a number above 2^53.
        Kind::Array => {
            write!(out, r#"{{"cursor":"{}","elements":"#, Array::view(object).cursor)?;
            array(out, Array::view(object).iter(), |out, (index, value)| {
                write!(out, r#"{{"index":"{index}""#)?;
                closing(out, r#","value":"#, value)
            })?;
            write!(out, "}}")
        }
    }
}

fn stream(out: Out, stream: &Paged) -> Result<()> {
    let Counters { last_id, max_deleted_id, entries_added } = stream.counters;
    write!(out, r#"{{"last_id":"{last_id}","max_deleted_id":"{max_deleted_id}","#)?;
    write!(out, r#""entries_added":{entries_added},"entries":"#)?;
    array(out, stream.entries.iter(), |out, entry| {
        write!(out, r#"{{"id":"{}","fields":"#, entry.id)?;
        array(out, entry.fields(), |out, (name, value)| array(out, [name, value], bytes))?;
        write!(out, "}}")
    })?;
    write!(out, r#","groups":"#)?;
    array(out, stream.groups(), group)?;
    if !stream.producers.is_plain() {
        producers(out, &stream.producers)?;
    }
    write!(out, "}}")
}

fn producers(out: Out, producers: &Producers) -> Result<()> {
    let (Retention { seconds, max_size }, counts) = (producers.retention(), producers.counts());
    write!(out, r#","idmp":{{"duration":{seconds},"maxsize":{max_size},"#)?;
    write!(out, r#""added":{},"duplicates":{},"producers":"#, counts.added, counts.duplicates)?;
    array(out, producers.iter(), |out, producer| {
        opening(out, r#"{"name":"#, &producer.name)?;
        write!(out, r#","iids":"#)?;
        array(out, producer.remembered(), |out, remembered| {
            write!(out, r#"{{"id":"{}""#, remembered.id)?;
            closing(out, r#","iid":"#, &remembered.iid)
        })?;
        write!(out, "}}")
    })?;
    write!(out, "}}")
}

fn group(out: Out, group: &Group) -> Result<()> {
    opening(out, r#"{"name":"#, &group.name)?;
    write!(out, r#","last_id":"{}""#, group.position.last_id)?;
    number(out, "entries_read", group.position.entries_read)?;
    write!(out, r#","consumers":"#)?;
    array(out, group.consumers(), |out, consumer| {
        opening(out, r#"{"name":"#, &consumer.name)?;
        time(out, "seen_at", Some(consumer.seen_time))?;
        time(out, "active_at", consumer.active_time)?;
        write!(out, "}}")
    })?;
    write!(out, r#","pending":"#)?;
    array(out, group.pending(Id::ALL).filter(|it| !it.is_released()), |out, pending| {
        write!(out, r#"{{"id":"{}","deliveries":{}"#, pending.id, pending.delivery.count)?;
        time(out, "delivered_at", Some(pending.delivery.time))?;
        closing(out, r#","consumer":"#, &pending.consumer)
    })?;
    if group.released_count() > 0 {
        write!(out, r#","released":"#)?;
        array(out, group.released(), |out, pending| {
            write!(out, r#"{{"id":"{}","deliveries":{}}}"#, pending.id, pending.delivery.count)
        })?;
    }
    write!(out, "}}")
}

fn array<T>(
    out: Out,
    items: impl IntoIterator<Item = T>,
    write: impl Fn(Out, T) -> Result<()>,
) -> Result<()> {
    out.write_all(b"[")?;
    for (index, item) in items.into_iter().enumerate() {
        if index > 0 {
            out.write_all(b",")?;
        }
        write(out, item)?;
    }
    out.write_all(b"]")
}

fn bytes(out: Out, bytes: &[u8]) -> Result<()> {
    Ok(match json::as_text(bytes) {
        Some(text) => serde_json::to_writer(out, text),
        None => serde_json::to_writer(out, &json::bytes(bytes)),
    }?)
}

/// The first member of an object.
fn opening(out: Out, lead: &str, value: &[u8]) -> Result<()> {
    out.write_all(lead.as_bytes())?;
    bytes(out, value)
}

/// The last member of an object.
fn closing(out: Out, lead: &str, value: &[u8]) -> Result<()> {
    opening(out, lead, value)?;
    out.write_all(b"}")
}

/// A further member, if it has a value.
fn number(out: Out, name: &str, value: Option<impl Display>) -> Result<()> {
    value.map_or(Ok(()), |value| write!(out, r#","{name}":{value}"#))
}

fn time(out: Out, name: &str, time: Option<Timestamp>) -> Result<()> {
    number(out, name, time.map(|time| time.0))
}
