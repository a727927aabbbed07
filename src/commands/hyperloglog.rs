//! Commands on HyperLogLogs.

use super::prelude::*;
use crate::value::hyperloglog::{self, Sketch, Union};

/// `PFCOUNT` stores its result, but needs only leave to read.
const COUNT: Access = Access::of(&[KeyFlag::ReadWrite, KeyFlag::Reveals]);
const MERGE: Access = COUNT.union(INSERT);

#[rustfmt::skip]
pub const FAMILY: Family = Family { group: "hyperloglog", categories: &[Category::HyperLogLog], commands: &[
    Command::write("pfadd", -2, pfadd).fast().grows().key(1, INSERT)
        .doc("key [element [element ...]]", "Adds elements to a HyperLogLog."),
    Command::read("pfcount", -2, pfcount).flags(&[Flag::MayReplicate])
        .keys(KeySpec::all_from(1, COUNT))
        .doc("key [key ...]", "Estimates how many different elements HyperLogLogs have seen."),
    Command::write("pfmerge", -2, pfmerge).grows().key(1, MERGE).keys(KeySpec::all_from(2, READ))
        .doc("destkey [sourcekey [sourcekey ...]]", "Adds HyperLogLogs to another."),
]};

fn pfadd(call: &mut Call, mut args: Args) -> Outcome {
    let (key, is_replaying) = (args.bytes()?, call.keys.is_replaying());
    let changed = call.keys.upsert(Str, key, "pfadd", |string| {
        match hyperloglog::add(string, args, call.config.hll_sparse_max_bytes) {
            // Damage may show only on turning dense, which a lower limit brings about sooner.
            Err(_) if is_replaying => hyperloglog::add(string, args, usize::MAX),
            outcome => outcome,
        }
    })?;
    call.reply.with_bit(changed)
}

fn pfcount(call: &mut Call, mut keys: Args) -> Outcome {
    let count = match keys.len() {
        1 => count_and_cache(call, keys.bytes()?)?,
        _ => union(call, keys)?.count(),
    };
    call.reply.with_integer(count)
}

fn count_and_cache(call: &mut Call, key: &[u8]) -> Outcome<u64> {
    let Some(string) = call.keys.read(Str, key)? else { return Ok(0) };
    let sketch = Sketch::new(string)?;
    let (count, is_stale) = (sketch.count()?, sketch.cached_count().is_none());
    if is_stale && call.keys.may_change_unasked() {
        call.keys.update(Str, key, "", |string| {
            hyperloglog::cache_count(string, count);
            Ok(())
        })?;
    }
    Ok(count)
}

fn pfmerge(call: &mut Call, mut keys: Args) -> Outcome {
    let (union, max_sparse) = (union(call, keys)?, call.config.hll_sparse_max_bytes);
    call.keys.upsert(Str, keys.bytes()?, "pfadd", |string| union.add_to(string, max_sparse))?;
    call.reply.with_ok()
}

fn union(call: &mut Call, keys: Args) -> Outcome<Union> {
    let mut union = Union::default();
    for key in keys {
        if let Some(string) = call.keys.read(Str, key)? {
            union.add(&Sketch::new(string)?)?;
        }
    }
    Ok(union)
}
