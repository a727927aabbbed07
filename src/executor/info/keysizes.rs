//! `INFO keysizes`: how many keys of each type have a size between one power of two and the next.
//!
//! No write keeps these counts. They are taken on request, from a frozen view.

use std::collections::BTreeMap;
use std::convert::Infallible;

use crate::keyspace::Database;
use crate::services::Field;
use crate::value::Kind;

/// The types that Redis reports on, by its names for them.
const TYPES: [(Kind, &str); 5] = [
    (Kind::String, "strings"),
    (Kind::List, "lists"),
    (Kind::Set, "sets"),
    (Kind::SortedSet, "zsets"),
    (Kind::Hash, "hashes"),
];

/// Counts of sizes, by their number of bits.
#[derive(Default)]
struct Distribution(BTreeMap<u32, u64>);

impl Distribution {
    fn add(&mut self, size: usize) {
        *self.0.entry(usize::BITS - size.leading_zeros()).or_default() += 1;
    }

    fn report(&self, name: String, field: Field) {
        let bins = self.0.iter().map(|(&bits, count)| format!("{}={count}", least_with(bits)));
        if !self.0.is_empty() {
            field(&name, &Vec::from_iter(bins).join(","));
        }
    }
}

/// The least size that has so many bits, such as `0`, `512` or `2K`.
fn least_with(bits: u32) -> String {
    let Some(power) = bits.checked_sub(1) else { return "0".into() };
    format!("{}{}", 1 << (power % 10), ["", "K", "M", "G", "T", "P", "E"][power as usize / 10])
}

/// `with_memory`, collections are also counted by the bytes that they take.
pub fn report(view: Vec<(usize, Database)>, with_memory: bool, field: Field) {
    for (db, database) in view {
        let [mut lengths, mut memory]: [[Distribution; TYPES.len()]; 2] = Default::default();
        let objects = database.objects().clone();
        drop(database);
        let Ok(()) = objects.consume(|object| {
            if let Some(index) = TYPES.iter().position(|(kind, _)| object.is(*kind)) {
                lengths[index].add(object.len());
                if with_memory && !object.is(Kind::String) {
                    memory[index].add(object.memory());
                }
            }
            Ok::<_, Infallible>(())
        });
        for ((kind, name), lengths) in TYPES.into_iter().zip(lengths) {
            let unit = if kind == Kind::String { "sizes" } else { "items" };
            lengths.report(format!("db{db}_distrib_{name}_{unit}"), field);
        }
        for ((_, name), memory) in TYPES.into_iter().zip(memory) {
            memory.report(format!("db{db}_distrib_{name}_sizes"), field);
        }
    }
}
