//! What memory is used for, as `INFO` and `MEMORY STATS` tell it.

use super::{Info, each};
use crate::pages::{ceiling, memory};
use crate::services::Field;
use crate::services::clients::Client;
use crate::services::metrics::process;

/// The memory that is not the data, by its names in `MEMORY STATS`.
pub fn overheads(info: &Info, caller: Option<&Client>) -> [(&'static str, usize); 6] {
    let [replicas, normal] = info.client_list().memory(caller);
    [
        ("startup.allocated", info.metrics.startup_memory),
        ("replication.backlog", info.replication.stream.backlog_bytes()),
        ("clients.slaves", replicas),
        ("clients.normal", normal),
        ("aof.buffer", info.aof.buffered()),
        ("script.VMs", info.scripts.memory()),
    ]
}

pub fn percent(part: usize, whole: usize) -> f64 {
    100.0 * part as f64 / whole.max(1) as f64
}

pub fn report(info: &Info, caller: Option<&Client>, field: Field) {
    let (used, resident) = (memory::used(), process::resident_bytes());
    let peak = info.peak_memory.bytes.max(used);
    let sizes = [
        ("used_memory", Some(used)),
        ("used_memory_rss", resident),
        ("used_memory_peak", Some(peak)),
        ("total_system_memory", process::system_bytes()),
        ("used_memory_lua", Some(info.scripts.memory())),
        ("used_memory_vm_total", Some(info.scripts.memory())),
        ("maxmemory", Some(info.config.maxmemory)),
        ("memory_ceiling", Some(ceiling::get())),
    ];
    for (name, bytes) in sizes {
        let Some(bytes) = bytes else { continue };
        field(name, &bytes);
        field(&format!("{name}_human"), &human_size(bytes));
    }
    field("maxmemory_policy", &info.config.maxmemory_policy.name());
    field("used_memory_peak_perc", &format_args!("{:.2}%", percent(used, peak)));
    field("used_memory_peak_time", &info.peak_memory.time.seconds());
    let overhead: usize = overheads(info, caller).iter().map(|(_, bytes)| bytes).sum();
    let (startup, dataset) = (info.metrics.startup_memory, used.saturating_sub(overhead));
    field("used_memory_overhead", &overhead);
    field("used_memory_startup", &startup);
    field("used_memory_dataset", &dataset);
    let share = percent(dataset, used.saturating_sub(startup));
    field("used_memory_dataset_perc", &format_args!("{share:.2}%"));
    let scripts = ["number_of_cached_scripts", "number_of_libraries", "number_of_functions"];
    each(field, scripts, info.scripts.counts());
    if let Some(resident) = resident {
        field("mem_fragmentation_ratio", &format_args!("{:.2}", resident as f64 / used as f64));
        field("mem_fragmentation_bytes", &(resident as i64 - used as i64));
    }
    let of_clients @ [of_replicas, _] = info.client_list().memory(caller);
    each(field, ["mem_clients_slaves", "mem_clients_normal"], of_clients);
    let referred = info.client_list().referred_bytes(caller);
    each(field, ["mem_clients_normal_shared", "mem_clients_normal_unshared"], referred);
    field("mem_not_counted_for_evict", &info.not_counted_for_eviction);
    field("mem_replication_backlog", &info.replication.stream.backlog_bytes());
    field(
        "mem_total_replication_buffers",
        &(info.replication.stream.backlog_bytes() + of_replicas),
    );
    field("mem_cluster_links", &info.client_list().memory_of_bus());
    field("mem_aof_buffer", &info.aof.buffered());
    field("mem_allocator", &"mimalloc");
    let pending = info.metrics.stats().lazyfree_pending + info.keyspace.effects.garbage.len();
    field("lazyfree_pending_objects", &pending);
    field("lazyfreed_objects", &info.metrics.stats().lazyfreed);
}

fn human_size(bytes: usize) -> String {
    match (bytes | 1).ilog(1024) {
        0 => format!("{bytes}B"),
        power => {
            let unit = char::from(b"KMGTPE"[power as usize - 1]);
            format!("{:.2}{unit}", bytes as f64 / 1024f64.powi(power as i32))
        }
    }
}
