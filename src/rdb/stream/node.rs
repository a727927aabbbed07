//! The entries of a stream. They are stored in nodes, each a base ID and a listpack.
//!
//! ```text
//! node:  entries, deleted entries, number of names, name, name, ..., 0 | entry | entry | ...
//! entry: flags, time and sequence less the base's, body, number of cells before this one
//! body:  value, value, ...                    if its fields have the node's names
//!        count, name, value, name, value ...  otherwise
//! ```

use super::{from_raw, raw};
use crate::rdb::compact::{CellSizes, Cells, Listpack, ListpackWriter};
use crate::rdb::strings::Strings;
use crate::rdb::{Fault, Input, Output, Result, ensure};
use crate::value::stream::{Builder, Entries, Entry, Id};

const DELETED: i64 = 1;
const SHARES_NAMES: i64 = 2;
/// The flags and the two parts of the ID.
const HEAD_CELLS: usize = 3;

/// Nodes are cut as Redis cuts them by default, since it keeps them as they come.
const NODE_ENTRIES: usize = 100;
const NODE_BYTES: usize = 4096;

/// Entries repeat their node's names at no cost in the input. This bounds what all the repeats
/// may add up to for each stored byte, and so the work and the memory that a node can cause.
const MAX_NAME_EXPANSION: usize = 1024;

pub fn write_all(out: &mut Output, entries: &Entries, sizes: CellSizes) {
    let lengths = node_lengths(entries);
    out.count(lengths.len());
    let (mut entries, mut node, mut cells) =
        (entries.iter(), Vec::new(), ListpackWriter::new(sizes));
    for len in lengths {
        node.clear();
        node.extend(entries.by_ref().take(len));
        out.string(&raw(node[0].id));
        out.string(encode(&node, &mut cells));
    }
}

/// How many entries go into each node.
fn node_lengths(entries: &Entries) -> Vec<usize> {
    let (mut lengths, mut node_bytes) = (Vec::new(), 0);
    for entry in entries.iter() {
        let bytes: usize = entry.fields().map(|(name, value)| name.len() + value.len()).sum();
        node_bytes += bytes;
        match lengths.last_mut() {
            Some(len) if *len < NODE_ENTRIES && node_bytes <= NODE_BYTES => *len += 1,
            _ => {
                lengths.push(1);
                node_bytes = bytes;
            }
        }
    }
    lengths
}

fn encode<'a>(node: &[Entry], cells: &'a mut ListpackWriter) -> &'a [u8] {
    let (base, names) = (node[0].id, node[0].fields().map(|(name, _)| name));
    cells.begin();
    cells.integer(node.len() as i64);
    cells.integer(0);
    cells.integer(names.len() as i64);
    names.clone().for_each(|name| cells.string(name));
    cells.integer(0);
    for entry in node {
        let fields = entry.fields();
        let count = fields.len();
        let shares_names = fields.clone().map(|(name, _)| name).eq(names.clone());
        cells.integer(if shares_names { SHARES_NAMES } else { 0 });
        cells.integer(entry.id.millis.wrapping_sub(base.millis) as i64);
        cells.integer(entry.id.sequence.wrapping_sub(base.sequence) as i64);
        if !shares_names {
            cells.integer(count as i64);
        }
        for (name, value) in fields {
            if !shares_names {
                cells.string(name);
            }
            cells.string(value);
        }
        cells.integer(cell_count(count, shares_names));
    }
    cells.finish()
}

fn cell_count(fields: usize, shares_names: bool) -> i64 {
    (HEAD_CELLS + if shares_names { fields } else { 1 + 2 * fields }) as i64
}

pub fn read_all(input: &mut Input, buffer: &mut Vec<u8>, stream: &mut Builder) -> Result {
    let mut reader = NodeReader::default();
    for _ in 0..input.count()? {
        let before = input.rest().len();
        let base = input.string(buffer)?.try_into();
        let base = from_raw(base.or(Err(Fault::Malformed("a stream's node has no valid ID")))?);
        let mut cells = Listpack::new(input.string(buffer)?)?;
        reader.read(base, &mut cells, before - input.rest().len(), stream)?;
    }
    Ok(())
}

#[derive(Default)]
struct NodeReader {
    shared_names: Strings,
    own_names: Strings,
    values: Strings,
}

impl NodeReader {
    fn read(&mut self, base: Id, cells: &mut Listpack, stored: usize, out: &mut Builder) -> Result {
        let claimed = [integer(cells)?, integer(cells)?];
        self.shared_names.clear();
        for _ in 0..integer(cells)? {
            take(cells, &mut self.shared_names)?;
        }
        ensure(integer(cells)? == 0, "a stream's node miscounts its field names")?;

        let (mut found, mut repeated) = ([0, 0], 0);
        while let Some(flags) = cells.next()? {
            let flags = flags.integer()?;
            let (is_deleted, shares_names) = (flags & DELETED != 0, flags & SHARES_NAMES != 0);
            let millis = base.millis.wrapping_add_signed(integer(cells)?);
            let id = Id::new(millis, base.sequence.wrapping_add_signed(integer(cells)?));
            self.read_body(cells, shares_names)?;
            found[usize::from(is_deleted)] += 1;
            if !is_deleted {
                let names = if shares_names { &self.shared_names } else { &self.own_names };
                repeated += names.size();
                let is_bounded = repeated / MAX_NAME_EXPANSION <= stored;
                ensure(is_bounded, "a stream's node repeats very long field names too often")?;
                out.entry(id, names.iter().zip(self.values.iter()))?;
            }
        }
        ensure(found == claimed, "a stream's node miscounts its entries")
    }

    fn read_body(&mut self, cells: &mut Listpack, shares_names: bool) -> Result {
        self.own_names.clear();
        self.values.clear();
        let count = if shares_names { self.shared_names.len() as i64 } else { integer(cells)? };
        ensure(count > 0, "a stream's entry has no fields")?;
        for _ in 0..count {
            if !shares_names {
                take(cells, &mut self.own_names)?;
            }
            take(cells, &mut self.values)?;
        }
        let is_whole = integer(cells)? == cell_count(self.values.len(), shares_names);
        ensure(is_whole, "a stream's entry misstates its size")
    }
}

fn integer(cells: &mut Listpack) -> Result<i64> {
    cells.required()?.integer()
}

fn take(cells: &mut Listpack, strings: &mut Strings) -> Result {
    strings.push(cells.required()?.text(&mut itoa::Buffer::new()));
    Ok(())
}
