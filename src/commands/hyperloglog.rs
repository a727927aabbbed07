//! Commands on HyperLogLogs.

use super::prelude::*;
use crate::value::hyperloglog::{self, Sketch, Union};

/// `PFCOUNT` stores its result, but needs only leave to read.
const COUNT: Access = Access::of(&[KeyFlag::ReadWrite, KeyFlag::Reveals]);
const MERGE: Access = COUNT.union(INSERT);

const NO_SUCH_KEY: Error = Error::fixed("ERR The specified key does not exist");
const NOT_SPARSE: Error = Error::fixed("ERR HLL encoding is not sparse");
const NOT_A_SWITCH: Error = Error::fixed("ERR Argument must be ON or OFF");

#[rustfmt::skip]
pub const FAMILY: Family = Family { group: "hyperloglog", categories: &[Category::HyperLogLog], commands: &[
    Command::write("pfadd", -2, pfadd).fast().grows().key(1, INSERT)
        .doc("key [element [element ...]]", "Adds elements to a HyperLogLog."),
    Command::read("pfcount", -2, pfcount).flags(&[Flag::MayReplicate])
        .keys(KeySpec::all_from(1, COUNT))
        .doc("key [key ...]", "Estimates how many different elements HyperLogLogs have seen."),
    Command::write("pfmerge", -2, pfmerge).grows().key(1, MERGE).keys(KeySpec::all_from(2, READ))
        .doc("destkey [sourcekey [sourcekey ...]]", "Adds HyperLogLogs to another."),
    Command::write("pfdebug", 3, pfdebug).grows().flags(&[Flag::Admin]).key(2, COUNT)
        .doc("subcommand key",
            "Looks into a HyperLogLog with ENCODING, DECODE or GETREG, or converts it TODENSE."),
    Command::new("pfselftest", 1, pfselftest as _).flags(&[Flag::Admin])
        .doc("", "Checks that HyperLogLogs count rightly on this machine."),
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
    /// A dense sketch takes as long to merge as this many elements to store.
    const SKETCH: usize = 128;
    call.work_limit.check_elements(keys.len() * SKETCH)?;
    call.keys.count_lookups();
    let (union, max_sparse) = (union(call, keys)?, call.config.hll_sparse_max_bytes);
    call.keys.upsert(Str, keys.bytes()?, "pfadd", |string| union.add_to(string, max_sparse))?;
    call.reply.with_ok()
}

fn pfdebug(call: &mut Call, mut args: Args) -> Outcome {
    let (subcommand, key) = (args.bytes()?, args.bytes()?);
    let name = Word::new(subcommand);
    if &*name == "SIMD" {
        // There is no vector code to switch to, so the answer is that of a Redis built without any.
        args.at(2).either("ON", "OFF").or(Err(NOT_A_SWITCH))?;
        call.reply.status("disabled");
        return Ok(());
    }
    let sketch = Sketch::new(call.keys.read(Str, key)?.ok_or(NO_SUCH_KEY)?)?;
    match &*name {
        "ENCODING" => call.reply.status(if sketch.is_dense() { "dense" } else { "sparse" }),
        "DECODE" => call.reply.bulk(sketch.runs().ok_or(NOT_SPARSE)?),
        "TODENSE" => call.reply.bit(make_dense(&mut call.keys, key)?),
        "GETREG" => {
            call.reply.with_each(sketch.registers()?.into_iter(), Reply::integer)?;
            make_dense(&mut call.keys, key)?;
        }
        _ => {
            let name = error::excerpt(subcommand);
            return Err(Error::general(format_args!("Unknown PFDEBUG subcommand '{name}'")));
        }
    }
    Ok(())
}

/// Says whether the sketch was sparse.
fn make_dense(keys: &mut Keys, key: &[u8]) -> Outcome<bool> {
    Ok(keys.update(Str, key, "", |string| hyperloglog::make_dense(string))? == Some(true))
}

fn pfselftest(call: &mut Call, args: Args) -> Outcome {
    call.offload(args, hyperloglog::self_test::run, |call, _, outcome| {
        outcome.and_then(|()| call.reply.with_ok())
    })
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
