//! Finds out early that the encoding of a value cannot fit. A few tables that each hold the next
//! several times have an encoding of any size, but each need only be measured once.

use std::collections::hash_map::Entry;

use foldhash::HashMap;
use mlua::{Result, Table, Value};

/// Beyond either of these, further tables count as empty.
const MAX_MEASURED_TABLES: usize = 100_000;
const MAX_MEASURED_VALUES: usize = 10_000_000;

pub type Visit<'a> = &'a mut dyn FnMut(&Value) -> Result<()>;

/// What has to be known of an encoding to measure it.
pub struct Format {
    /// The fewest bytes that a value takes, besides those of a string.
    pub overhead: usize,
    pub max_depth: usize,
    /// Whether a table beyond that depth is an error, or is only left out. If it is an error, the
    /// size is given as zero, and the encoder is left to report it.
    pub fails_when_too_deep: bool,
    /// Visits what is encoded of a table.
    pub parts: fn(&Table, Visit) -> Result<()>,
}

impl Format {
    /// The encoding of `values` takes this many bytes or more. `step` runs for each value visited.
    pub fn least_size(&self, values: &[Value], step: &dyn Fn() -> Result<()>) -> Result<usize> {
        let sizes = HashMap::default();
        let mut measurement =
            Measurement { format: self, step, sizes, tables: 0, values: 0, is_too_deep: false };
        let contents = measurement.survey(|visit| values.iter().try_for_each(visit))?;
        measurement.total(contents, 0)
    }
}

/// The values that one table holds.
#[derive(Default)]
struct Contents {
    /// Without what the inner tables hold.
    size: usize,
    /// Each inner table by its address, and how many times it is there.
    tables: HashMap<usize, (Table, usize)>,
}

struct Measurement<'a> {
    format: &'a Format,
    step: &'a dyn Fn() -> Result<()>,
    /// Of all that a table holds, by its address and depth.
    sizes: HashMap<(usize, usize), usize>,
    /// How many have been noted for measuring.
    tables: usize,
    /// How many have been visited.
    values: usize,
    is_too_deep: bool,
}

impl Measurement<'_> {
    fn survey(&mut self, walk: impl FnOnce(Visit) -> Result<()>) -> Result<Contents> {
        let mut contents = Contents::default();
        walk(&mut |value| {
            let len = value.as_string().map_or(0, |text| text.as_bytes().len());
            contents.size = contents.size.saturating_add(self.format.overhead + len);
            if let Value::Table(table) = value {
                match contents.tables.entry(table.to_pointer().addr()) {
                    Entry::Occupied(mut known) => known.get_mut().1 += 1,
                    Entry::Vacant(_) if self.tables == MAX_MEASURED_TABLES => {}
                    Entry::Vacant(new) => {
                        new.insert((table.clone(), 1));
                        self.tables += 1;
                    }
                }
            }
            self.values += 1;
            (self.step)()
        })?;
        Ok(contents)
    }

    /// Recurses outside the walk of a table, which takes much stack: an encoder that is deep in its
    /// own recursion may have called this.
    fn total(&mut self, contents: Contents, depth: usize) -> Result<usize> {
        let Contents { mut size, tables } = contents;
        if depth == self.format.max_depth {
            self.is_too_deep |= self.format.fails_when_too_deep && !tables.is_empty();
            return Ok(size);
        }
        for (address, (table, times)) in tables {
            let inner = match self.sizes.get(&(address, depth)) {
                Some(known) => *known,
                None if self.values > MAX_MEASURED_VALUES => 0,
                None => {
                    let parts = self.format.parts;
                    let contents = self.survey(|visit| parts(&table, visit))?;
                    self.total(contents, depth + 1)?
                }
            };
            if self.is_too_deep {
                return Ok(0);
            }
            self.sizes.insert((address, depth), inner);
            size = size.saturating_add(inner.saturating_mul(times));
        }
        Ok(size)
    }
}
