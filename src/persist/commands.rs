//! Data written as plain commands. Each key replaces any of its name, so that they can be sent
//! twice, and no command is much larger than its largest element.

use std::collections::BTreeSet;
use std::io::{Result, Write};

use crate::config::FieldExpiryFormat;
use crate::rdb;
use crate::resp::encode_command;
use crate::resp::number::{Argument, Digits};
use crate::value::stream::{Group, Id, Paged, Producers, Retention};
use crate::value::{Array, Hash, Kind, List, Object, Set, Shape, SortedSet, Str, Stream};

/// A command takes no further element once it has this many arguments, or this many bytes of them.
const PART_ARGUMENTS: usize = 1024;
const PART_BYTES: usize = 1024 * 1024;

/// Each command goes to the sink in one `write_all`.
pub struct Commands<'a> {
    out: &'a mut dyn Write,
    encoded: Vec<u8>,
    /// A new connection is in database 0, and a cluster or a proxy may refuse `SELECT`.
    selected: u32,
}

impl<'a> Commands<'a> {
    pub fn new(out: &'a mut dyn Write) -> Self {
        Self { out, encoded: Vec::new(), selected: 0 }
    }

    pub fn key(&mut self, db: u32, object: &Object) -> Result<()> {
        if std::mem::replace(&mut self.selected, db) != db {
            self.command(&[b"SELECT", &Digits::integer(db)])?;
        }
        self.value(object.key(), object)?;
        object.expiry().map_or(Ok(()), |expiry| {
            self.command(&[b"PEXPIREAT", object.key(), &Digits::integer(expiry.0)])
        })
    }

    pub fn library(&mut self, source: &[u8]) -> Result<()> {
        self.command(&[b"FUNCTION", b"LOAD", b"REPLACE", source])
    }

    fn value(&mut self, key: &[u8], object: &Object) -> Result<()> {
        if !object.is(Kind::String) {
            self.command(&[b"DEL", key])?;
        }
        match object.kind() {
            Kind::String => self.command(&[b"SET", key, Str::view(object)]),
            Kind::List => self.in_parts(&[b"RPUSH", key], List::view(object).iter().map(|it| [it])),
            Kind::Set => self.in_parts(&[b"SADD", key], Set::view(object).iter().map(|it| [it])),
            Kind::SortedSet => {
                self.in_parts(&[b"ZADD", key], SortedSet::view(object).iter().map(Argument::scored))
            }
            Kind::Hash => {
                let fields = Hash::view(object).iter();
                self.in_parts(&[b"HSET", key], fields.clone().map(|it| [it.name, it.value]))?;
                let mut expiring = fields.filter_map(|it| Some((it.name, it.expiry?)));
                expiring.try_for_each(|(name, expiry)| {
                    let time = Digits::integer(expiry.0);
                    self.command(&[b"HPEXPIREAT", key, &time, b"FIELDS", b"1", name])
                })
            }
            Kind::Stream => self.stream(object),
            Kind::Array => {
                let array = Array::view(object);
                let pair =
                    |(index, it)| [Argument::Number(Digits::integer(index)), Argument::Bytes(it)];
                self.in_parts(&[b"ARMSET", key], array.iter().map(pair))?;
                self.command(&[b"ARSEEK", key, &Digits::integer(array.cursor)])
            }
        }
    }

    /// Only an entry that exists can be claimed, released or given an iid. So one that is gone is
    /// added as a stand-in, and removed again.
    fn stream(&mut self, object: &Object) -> Result<()> {
        let (key, stream) = (object.key(), Stream::view(object));
        let pending = stream.groups().flat_map(|group| group.pending(Id::ALL)).map(|it| it.id);
        let remembered = stream.producers.iter().flat_map(|it| it.remembered()).map(|it| it.id);
        let named = pending.chain(remembered);
        let gone = BTreeSet::from_iter(named.filter(|&id| stream.entries.get(id).is_none()));
        // Unlike deleting, trimming leaves no mark in the counters.
        let first = stream.entries.first().map(|entry| entry.id);
        let deleted = Vec::from_iter(first.into_iter().flat_map(|first| gone.range(first..)));
        let counters = stream.counters;
        let highest_mark = deleted.last().map_or(Id::MIN, |id| **id);
        let is_orderly =
            highest_mark <= counters.max_deleted_id && counters.max_deleted_id <= counters.last_id;
        if !is_orderly || gone.contains(&Id::MIN) {
            // `XSETID` has lowered its last ID, and no other commands would rebuild that.
            let options = rdb::Options { compress: true, field_expiry: FieldExpiryFormat::Redis };
            return self.command(&[b"RESTORE", key, b"0", &rdb::dump(object, options)]);
        }
        self.entries(key, stream, &gone)?;
        stream.groups().try_for_each(|group| self.group(key, group))?;
        self.producers(key, &stream.producers)?;
        if !gone.is_empty() {
            self.in_parts(&[b"XDEL", key], deleted.iter().map(|id| [id.text()]))?;
            self.command(&[b"XTRIM", key, b"MAXLEN", &Digits::integer(stream.entries.len())])?;
        }
        let (last, added) = (counters.last_id.text(), Digits::integer(counters.entries_added));
        let deleted = counters.max_deleted_id.text();
        self.command(&[b"XSETID", key, &last, b"ENTRIESADDED", &added, b"MAXDELETEDID", &deleted])?;
        // Last, because a server may cap this count at that of the entries added.
        for group in stream.groups() {
            if let Some(read) = group.position.entries_read.map(Digits::integer) {
                let (name, id) = (&group.name, group.position.last_id.text());
                self.command(&[b"XGROUP", b"SETID", key, name, &id, b"ENTRIESREAD", &read])?;
            }
        }
        Ok(())
    }

    fn entries(&mut self, key: &[u8], stream: &Paged, gone: &BTreeSet<Id>) -> Result<()> {
        if stream.entries.is_empty() && gone.is_empty() {
            return self.command(&[b"XADD", key, b"MAXLEN", b"0", b"0-1", b"", b""]);
        }
        let (mut gone, mut fields) = (gone.iter().peekable(), Vec::new());
        for entry in stream.entries.iter().map(Some).chain([None]) {
            while let Some(id) = gone.next_if(|&&id| entry.is_none_or(|entry| id < entry.id)) {
                self.command(&[b"XADD", key, &id.text(), b"", b""])?;
            }
            if let Some(entry) = entry {
                fields.extend(entry.fields().flat_map(|(name, value)| [name, value]));
                self.send(&[b"XADD", key, &entry.id.text()], &fields)?;
                fields.clear();
            }
        }
        Ok(())
    }

    fn group(&mut self, key: &[u8], group: &Group) -> Result<()> {
        let name = &*group.name;
        self.command(&[b"XGROUP", b"CREATE", key, name, &group.position.last_id.text()])?;
        for consumer in group.consumers() {
            self.command(&[b"XGROUP", b"CREATECONSUMER", key, name, &consumer.name])?;
        }
        for pending in group.released() {
            let (id, count) = (pending.id.text(), Digits::integer(pending.delivery.count));
            let terms: [&[u8]; 3] = [b"RETRYCOUNT", &count, b"FORCE"];
            self.send(&[b"XNACK", key, name, b"FAIL", b"IDS", b"1", &id], &terms)?;
        }
        group.pending(Id::ALL).filter(|it| !it.is_released()).try_for_each(|pending| {
            let time = Digits::integer(pending.delivery.time.0);
            let count = Digits::integer(pending.delivery.count);
            let terms: [&[u8]; 6] = [b"TIME", &time, b"RETRYCOUNT", &count, b"FORCE", b"JUSTID"];
            let id = pending.id.text();
            self.send(&[b"XCLAIM", key, name, &pending.consumer, b"0", &id], &terms)
        })
    }

    /// No command sets the counts of iids added and of duplicates.
    fn producers(&mut self, key: &[u8], producers: &Producers) -> Result<()> {
        if !producers.is_plain() {
            let Retention { seconds, max_size } = producers.retention();
            let (seconds, size) = (Digits::integer(seconds), Digits::integer(max_size));
            self.command(&[b"XCFGSET", key, b"IDMP-DURATION", &seconds, b"IDMP-MAXSIZE", &size])?;
        }
        for producer in producers.iter() {
            for it in producer.remembered() {
                self.command(&[b"XIDMPRECORD", key, &producer.name, &it.iid, &it.id.text()])?;
            }
        }
        Ok(())
    }

    /// Repeats `head` with some of the elements each time.
    fn in_parts<T: AsRef<[u8]>, const WIDTH: usize>(
        &mut self,
        head: &[&[u8]],
        elements: impl Iterator<Item = [T; WIDTH]>,
    ) -> Result<()> {
        let (mut elements, mut part, mut bytes) = (elements.peekable(), Vec::new(), 0);
        while let Some(element) = elements.next() {
            bytes += element.iter().map(|argument| argument.as_ref().len()).sum::<usize>();
            part.extend(element);
            if part.len() >= PART_ARGUMENTS || bytes >= PART_BYTES || elements.peek().is_none() {
                self.send(head, &part)?;
                part.clear();
                bytes = 0;
            }
        }
        Ok(())
    }

    fn command(&mut self, words: &[&[u8]]) -> Result<()> {
        self.send(&[], words)
    }

    fn send<T: AsRef<[u8]>>(&mut self, head: &[&[u8]], tail: &[T]) -> Result<()> {
        self.encoded.clear();
        encode_command(&mut self.encoded, head, tail);
        self.out.write_all(&self.encoded)
    }
}
