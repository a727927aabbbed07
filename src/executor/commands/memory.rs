//! `MEMORY`.

use super::prelude::*;
use crate::executor::info::memory::{overheads, percent};
use crate::pages::memory;
use crate::services::metrics::process;

#[rustfmt::skip]
pub const FAMILY: Family<Handler> = Family { group: "server", categories: &[], commands: &[
    Command::container("memory", "Reports on memory."),
    Command::new("memory|usage", -3, Data(usage)).flags(&[Flag::Readonly]).key(2, INSPECT)
        .doc("key [SAMPLES count]", "Gives the bytes that a key and its value take."),
    Command::new("memory|stats", 2, Report(stats))
        .doc("", "Tells what memory is used for."),
    Command::new("memory|doctor", 2, Plain(doctor))
        .doc("", "Compares the memory in use with the memory that is resident."),
    Command::new("memory|malloc-stats", 2, Plain(malloc_stats))
        .doc("", "Says that the allocator keeps no statistics."),
    Command::new("memory|purge", 2, Plain(purge))
        .doc("", "Gives the allocator's free pages back to the system."),
    Command::help("memory|help"),
]};

/// A key's tag and pointer in its page.
const SLOT_BYTES: usize = 9;

fn usage(call: &mut Call, mut args: Args) -> Outcome {
    let key = args.bytes()?;
    // Each kind of value samples as much as it needs.
    while args.flag("SAMPLES") {
        usize::try_from(args.integer()?).map_err(|_| error::SYNTAX)?;
    }
    args.end()?;
    match call.keys.peek(key) {
        Some(object) => call.reply.integer(object.memory() + SLOT_BYTES),
        None => call.reply.nil(),
    }
    Ok(())
}

fn stats(info: &mut Info, client: &mut Client, _: Args) -> Outcome {
    let keys = info.keyspace.databases().iter().map(|database| database.len()).sum();
    let (used, startup, peak) =
        (memory::used(), info.metrics.startup_memory, info.peak_memory.bytes);
    let overheads = overheads(info, Some(client));
    let [shared, unshared] = info.client_list().referred_bytes(Some(client));
    let details = [
        ("clients.normal.shared", shared),
        ("clients.normal.unshared", unshared),
        ("cluster.links", info.client_list().memory_of_bus()),
    ];
    let overhead = overheads.iter().map(|(_, bytes)| bytes).sum();
    let (dataset, net) = (used.saturating_sub(overhead), used.saturating_sub(startup));
    let totals = [
        ("overhead.total", overhead),
        ("keys.count", keys),
        ("keys.bytes-per-key", net.checked_div(keys).unwrap_or(0)),
        ("dataset.bytes", dataset),
    ];
    let sizes = [("peak.allocated", peak), ("total.allocated", used)];
    let sizes = sizes.into_iter().chain(overheads).chain(details).chain(totals);
    let ratios =
        [("dataset.percentage", percent(dataset, net)), ("peak.percentage", percent(used, peak))];
    let databases = info.keyspace.databases().iter().enumerate().filter(|(_, it)| !it.is_empty());
    let resident = process::resident_bytes();

    let reply = client.reply();
    let counts = [sizes.clone().count(), databases.clone().count(), ratios.len()];
    reply.map(counts.iter().sum::<usize>() + 2 * usize::from(resident.is_some()));
    sizes.for_each(|(name, bytes)| reply.field(name).integer(bytes));
    for (db, database) in databases {
        reply.field(&format!("db.{db}")).map(2);
        reply.field("overhead.hashtable.main").integer(database.objects().footprint());
        // Expiry has no index.
        reply.field("overhead.hashtable.expires").integer(0);
    }
    ratios.into_iter().for_each(|(name, ratio)| reply.field(name).double(ratio));
    if let Some(resident) = resident {
        reply.field("fragmentation").double(resident as f64 / used as f64);
        reply.field("fragmentation.bytes").integer(resident as i64 - used as i64);
    }
    Ok(())
}

fn doctor(client: &mut Client, _: Args) -> Outcome {
    const WORTH_SAYING: usize = 64 * 1024 * 1024;
    let resident = process::resident_bytes().ok_or(Error::fixed("ERR /proc is not available"))?;
    let used = memory::used();
    let advice = match resident.saturating_sub(used) > WORTH_SAYING.max(used / 2) {
        true => "Much of that is free space between keys, which new keys of like size will reuse.",
        false => "That is as it should be.",
    };
    let report = format!("{used} bytes are in use, and {resident} are resident. {advice}\n");
    client.reply().with_text(report)
}

fn malloc_stats(client: &mut Client, _: Args) -> Outcome {
    client.reply().with_text("Stats not supported for the current allocator")
}

fn purge(client: &mut Client, _: Args) -> Outcome {
    memory::purge();
    client.ok()
}
