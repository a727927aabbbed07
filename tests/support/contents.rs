//! All that a server holds, read through ordinary commands, in a form that does not depend on
//! the server, its encodings or the protocol version.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::time::Duration;

use super::words::abridged;
use super::{Client, Value, Words, quoted, words};

/// Compare with [`Contents::assert_same`], which names the first difference.
#[derive(Clone, PartialEq)]
pub struct Contents {
    /// By database and name.
    keys: BTreeMap<(usize, Vec<u8>), Vec<Fact>>,
}

/// One thing that is true of a key: its type, an element, a consumer group.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Fact {
    text: String,
    /// In Unix milliseconds.
    expiry: Option<u64>,
}

impl Fact {
    /// `expiry` is a reply of PEXPIRETIME or HPEXPIRETIME.
    fn expiring(text: String, expiry: &Value) -> Self {
        Self { text, expiry: expiry.integer().try_into().ok() }
    }

    fn agrees_with(&self, other: &Self, slack: Duration) -> bool {
        self.text == other.text
            && match (self.expiry, other.expiry) {
                (Some(ours), Some(theirs)) => {
                    u128::from(ours.abs_diff(theirs)) <= slack.as_millis()
                }
                (ours, theirs) => ours == theirs,
            }
    }
}

impl From<String> for Fact {
    fn from(text: String) -> Self {
        Self { text, expiry: None }
    }
}

impl fmt::Display for Fact {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(&abridged(&self.text))?;
        self.expiry.map_or(Ok(()), |time| write!(out, ", expiring at {time}"))
    }
}

impl Contents {
    /// The number of keys in all databases.
    pub fn len(&self) -> usize {
        self.keys.len()
    }

    pub fn is_empty(&self) -> bool {
        self.keys.is_empty()
    }

    /// Every key, with its database.
    pub fn keys(&self) -> impl Iterator<Item = (usize, &[u8])> {
        self.keys.keys().map(|(database, key)| (*database, key.as_slice()))
    }

    #[track_caller]
    pub fn assert_same(&self, expected: &Self, context: &str) {
        if let Some(difference) = self.difference(expected, Duration::ZERO) {
            panic!("{context}: {difference}");
        }
    }

    /// The first difference from `expected`, letting expiry times be `slack` apart.
    pub fn difference(&self, expected: &Self, slack: Duration) -> Option<String> {
        let names: BTreeSet<_> = self.keys.keys().chain(expected.keys.keys()).collect();
        names.into_iter().find_map(|name| {
            let [got, wanted] =
                [self, expected].map(|side| side.keys.get(name).map_or(&[][..], Vec::as_slice));
            let index = (0..got.len().max(wanted.len())).find(|&index| {
                let both = got.get(index).zip(wanted.get(index));
                !both.is_some_and(|(got, wanted)| got.agrees_with(wanted, slack))
            })?;
            let [got, wanted] = [got, wanted]
                .map(|facts| facts.get(index).map_or("nothing".into(), Fact::to_string));
            let (database, key) = (name.0, quoted(&name.1));
            Some(format!("key {key} of database {database}\nexpected: {wanted}\n     got: {got}"))
        })
    }
}

impl fmt::Debug for Contents {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        for ((database, key), facts) in &self.keys {
            let facts: Vec<_> = facts.iter().map(Fact::to_string).collect();
            write!(out, "\n{database} {}: {}", quoted(key), abridged(facts.join("; ")))?;
        }
        Ok(())
    }
}

/// Reads every database of a server that is not being written to, and selects database 0.
/// Of streams, it leaves out times of delivery and of activity, and the count of duplicates.
pub fn contents(client: &mut Client) -> Contents {
    let mut keys = BTreeMap::new();
    for database in 0.. {
        if let Value::Error(error) = client.call(words!["SELECT", database]) {
            assert!(error.contains("out of range"), "SELECT {database} => -{error}");
            break;
        }
        let names = client.must("KEYS *");
        let names: Vec<_> = names.items().iter().map(Value::bytes).collect();
        let kinds = client.must_all(names.iter().map(|name| words!["TYPE", name]));
        let expiries = client.must_all(names.iter().map(|name| words!["PEXPIRETIME", name]));
        let values =
            client.must_all(names.iter().zip(&kinds).map(|(name, kind)| read(name, kind.text())));
        let field_expiries = field_expiries(client, &names, &kinds, &values);
        for (index, name) in names.iter().enumerate() {
            let kind = kinds[index].text();
            let mut facts = vec![Fact::expiring(format!("a {kind}"), &expiries[index])];
            facts.extend(describe(kind, &values[index], field_expiries.get(&index)));
            if kind == "array" {
                facts.push(
                    format!("the cursor is at {}", number(&client.must(words!["ARNEXT", name])))
                        .into(),
                );
            }
            let earlier = keys.insert((database, name.to_vec()), facts);
            assert!(earlier.is_none(), "KEYS gave {} twice", quoted(name));
        }
    }
    client.must("SELECT 0");
    Contents { keys }
}

fn read(key: &[u8], kind: &str) -> Words {
    match kind {
        "string" => words!["GET", key],
        "list" => words!["LRANGE", key, 0, -1],
        "hash" => words!["HGETALL", key],
        "set" => words!["SMEMBERS", key],
        "zset" => words!["ZRANGE", key, 0, -1, "WITHSCORES"],
        "stream" => words!["XINFO", "STREAM", key, "FULL", "COUNT", 0],
        "array" => words!["ARSCAN", key, 0, u64::MAX - 1],
        _ => panic!("key {} has the type {kind}", quoted(key)),
    }
}

/// The expiry times of each hash's fields, by the hash's index, if the server has field expiry.
fn field_expiries(
    client: &mut Client,
    names: &[&[u8]],
    kinds: &[Value],
    values: &[Value],
) -> BTreeMap<usize, Value> {
    let hashes = (0..names.len()).filter(|&index| kinds[index].text() == "hash");
    let replies = client.pipeline(hashes.clone().map(|index| {
        let fields: Words = values[index].pairs().iter().map(|(field, _)| field.bytes()).collect();
        words!["HPEXPIRETIME", names[index], "FIELDS", fields.0.len()].and(fields)
    }));
    let is_unknown =
        |reply: &Value| reply.is_error() && reply.to_string().contains("unknown command");
    hashes.zip(replies).filter(|(_, reply)| !is_unknown(reply)).collect()
}

fn describe(kind: &str, value: &Value, field_expiries: Option<&Value>) -> Vec<Fact> {
    /// Long strings are cut into facts of this size, so that a difference is shown where it is.
    const PIECE: usize = 100;
    let mut facts: Vec<Fact> = match kind {
        "string" => (value.bytes().chunks(PIECE).enumerate())
            .map(|(index, piece)| format!("at byte {}: {}", index * PIECE, quoted(piece)).into())
            .collect(),
        "list" => (value.items().iter().enumerate())
            .map(|(index, element)| format!("element {index}: {element}").into())
            .collect(),
        "set" => value.items().iter().map(|member| format!("member {member}").into()).collect(),
        "hash" => (value.pairs().iter().enumerate())
            .map(|(index, (field, value))| {
                let text = format!("field {field}: {value}");
                match field_expiries {
                    Some(times) => Fact::expiring(text, &times.items()[index]),
                    None => text.into(),
                }
            })
            .collect(),
        "zset" => describe_sorted_set(value),
        "array" => (value.items().iter().flat_map(Value::pairs))
            .map(|(index, element)| format!("element {}: {element}", number(index)).into())
            .collect(),
        _ => describe_stream(value).into_iter().map(Fact::from).collect(),
    };
    if matches!(kind, "set" | "hash") {
        facts.sort();
    }
    facts
}

/// The digits of an index, in whichever type it came. Nil has none.
fn number(index: &Value) -> String {
    index.to_string().replace(|letter: char| !letter.is_ascii_digit(), "")
}

fn describe_sorted_set(range: &Value) -> Vec<Fact> {
    let pairs = match range.items() {
        nested @ [Value::Array(_), ..] => nested.iter().flat_map(Value::pairs).collect(),
        _ => range.pairs(),
    };
    // Adding zero drops the sign of a negative zero, which Redis keeps in only one encoding.
    let fact = |(member, score): (&Value, &Value)| format!("{member} at {:?}", score.float() + 0.0);
    pairs.into_iter().map(fact).map(Fact::from).collect()
}

fn describe_stream(stream: &Value) -> Vec<String> {
    let counters = ["length", "last-generated-id", "max-deleted-entry-id", "entries-added"];
    let mut facts = Vec::from(counters.map(|name| format!("{name} {}", stream.field(name))));
    let idempotence =
        [("idmp-duration", 100), ("idmp-maxsize", 100), ("iids-tracked", 0), ("iids-added", 0)];
    facts.extend(idempotence.into_iter().filter_map(|(name, usual)| unusual(stream, name, usual)));
    facts.extend(stream.field("entries").items().iter().map(|entry| format!("entry {entry}")));
    for group in stream.field("groups").items() {
        let name = format!("group {}", group.field("name"));
        facts.push(format!("{name} is at {}", group.field("last-delivered-id")));
        if let Value::Integer(count) = group.field("entries-read") {
            facts.push(format!("{name} has read {count}"));
        }
        facts.extend(unusual(group, "nacked-count", 0).map(|fact| format!("{name} has {fact}")));
        for consumer in group.field("consumers").items() {
            facts.push(format!("{name} has consumer {}", consumer.field("name")));
        }
        for pending in group.field("pending").items() {
            let [id, consumer, _time, count] = pending.items() else {
                panic!("not a pending entry: {pending}");
            };
            facts.push(format!("{name} delivered {id} {count} times, last to {consumer}"));
        }
    }
    facts
}

/// A figure that only newer servers give, unless it is what an older server implies.
fn unusual(map: &Value, name: &str, usual: i64) -> Option<String> {
    let (_, value) = map.pairs().into_iter().find(|(key, _)| key.bytes() == name.as_bytes())?;
    (value.integer() != usual).then(|| format!("{name} {value}"))
}
