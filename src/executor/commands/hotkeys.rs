//! `HOTKEYS`: finds the keys that take the most time or traffic.

use super::prelude::*;
use crate::hash_slot;
use crate::services::metrics::HotKeys;
use crate::services::metrics::hotkeys::{Findings, Options};

const ALREADY_ACTIVE: Error = Error::fixed("ERR hotkey tracking session already in progress");
const STILL_ACTIVE: Error =
    Error::fixed("ERR hotkey tracking session in progress, stop tracking first");
const NO_METRICS: Error = Error::fixed("ERR METRICS parameter is required");
const BAD_METRIC_COUNT: Error = Error::fixed("ERR METRICS count must be > 0 and <= 2");
const TOO_FEW_METRICS: Error =
    Error::fixed("ERR METRICS count does not match number of metric types provided");
const NO_KNOWN_METRIC: Error =
    Error::fixed("ERR METRICS no valid metrics passed. Supported: CPU|NET");
const BAD_COUNT: Error = Error::fixed("ERR COUNT must be between 1 and 64");
const BAD_DURATION: Error = Error::fixed("ERR DURATION must be between 1 and 1000000");
const BAD_RATIO: Error = Error::fixed("ERR SAMPLE ratio must be positive");
const NO_SLOTS: Error = Error::fixed("ERR SLOTS parameter cannot be used in non-cluster mode");

const ONLY_ALL_SLOTS: Error =
    Error::fixed("ERR SLOTS is not supported: the keys of all slots are ranked");

const DEFAULT_COUNT: usize = 10;
const MAX_COUNT: i64 = 64;
const MAX_SECONDS: i64 = 1_000_000;
/// The first and the last of a cluster's hash slots.
const ALL_SLOTS: [u16; 2] = [0, hash_slot::SLOTS as u16 - 1];

#[rustfmt::skip]
pub const FAMILY: Family<Handler> = Family { group: "server", categories: &[], commands: &[
    Command::container("hotkeys", "Commands that find the busiest keys."),
    Command::new("hotkeys|start", -2, Stats(start)).flags(ADMIN_ON_DATA)
        .doc("METRICS count [CPU] [NET] [COUNT k] [DURATION seconds] [SAMPLE ratio]",
            "Starts ranking keys by the time or the bytes that their commands take."),
    Command::new("hotkeys|stop", 2, Stats(stop)).flags(ADMIN_ON_DATA)
        .doc("", "Stops ranking, and keeps the results."),
    Command::new("hotkeys|get", 2, Stats(get)).flags(ADMIN_ON_DATA)
        .doc("", "Gives the results so far."),
    Command::new("hotkeys|reset", 2, Stats(reset)).flags(ADMIN_ON_DATA)
        .doc("", "Forgets the results, once ranking has stopped."),
    Command::help("hotkeys|help"),
]};

fn start(parts: &mut Monitoring, client: &mut Client, mut args: Args) -> Outcome {
    refuse_if(parts.metrics.hotkeys.is_active(), ALREADY_ACTIVE)?;
    let [ranks_time, ranks_traffic] = read_metrics(&mut args)?;
    let mut options =
        Options { ranks_time, ranks_traffic, count: DEFAULT_COUNT, seconds: None, sample_ratio: 1 };
    while let Some(option) = args.word() {
        match &*option {
            "COUNT" => options.count = args.integer_or(1..=MAX_COUNT, BAD_COUNT)? as usize,
            "DURATION" => {
                options.seconds = Some(args.integer_or(1..=MAX_SECONDS, BAD_DURATION)? as u32)
            }
            "SAMPLE" => {
                options.sample_ratio = args.integer_or(1..=i32::MAX.into(), BAD_RATIO)? as u32
            }
            "SLOTS" if parts.config.cluster_enabled => return Err(ONLY_ALL_SLOTS),
            "SLOTS" if !args.is_empty() => return Err(NO_SLOTS),
            _ => return Err(error::SYNTAX),
        }
    }
    parts.metrics.hotkeys.start(options, parts.clock.now());
    client.ok()
}

/// Says whether `CPU` is among them, and whether `NET` is.
fn read_metrics(args: &mut Args) -> Outcome<[bool; 2]> {
    refuse_if(args.len() < 2 || !args.flag("METRICS"), NO_METRICS)?;
    let count = args.integer_or(1..=2, BAD_METRIC_COUNT)? as usize;
    let names = args.front(count).ok_or(TOO_FEW_METRICS)?;
    let has = |metric: &str| match names.filter(|name| *Word::new(name) == *metric).count() {
        2.. => Err(Error::general(format_args!("METRICS {metric} defined more than once!"))),
        times => Ok(times == 1),
    };
    let chosen = [has("CPU")?, has("NET")?];
    refuse_if(!chosen.contains(&true), NO_KNOWN_METRIC)?;
    Ok(chosen)
}

fn stop(parts: &mut Monitoring, client: &mut Client, _: Args) -> Outcome {
    if !parts.metrics.hotkeys.is_active() {
        return client.reply().with_nil();
    }
    parts.metrics.hotkeys.stop(parts.clock.now());
    client.ok()
}

fn get(parts: &mut Monitoring, client: &mut Client, _: Args) -> Outcome {
    let hotkeys = &parts.metrics.hotkeys;
    client.reply().with_optional(hotkeys.findings(parts.clock.now()), |reply, found| {
        reply.array(1);
        write_findings(reply, &found, hotkeys.is_active());
    })
}

fn write_findings(reply: &mut Reply, found: &Findings, is_active: bool) {
    let Options { ranks_time, ranks_traffic, sample_ratio, .. } = found.options;
    let cpu_millis = found.cpu_millis.filter(|_| ranks_time);
    let pairs = usize::from(cpu_millis.is_some()) + usize::from(ranks_traffic);
    reply.map(7 + 2 * pairs + usize::from(ranks_time));
    reply.field("tracking-active").bit(is_active);
    reply.field("sample-ratio").integer(sample_ratio);
    reply.field("selected-slots").array(1);
    reply.array(ALL_SLOTS.len());
    ALL_SLOTS.into_iter().for_each(|slot| reply.integer(slot));
    reply.field("all-commands-all-slots-us").integer(found.micros);
    reply.field("net-bytes-all-commands-all-slots").integer(found.bytes);
    reply.field("collection-start-time-unix-ms").integer(found.started.0);
    reply.field("collection-duration-ms").integer(found.millis);
    if let Some([user, system]) = cpu_millis {
        reply.field("total-cpu-time-user-ms").integer(user);
        reply.field("total-cpu-time-sys-ms").integer(system);
    }
    if ranks_traffic {
        reply.field("total-net-bytes").integer(found.ranked_bytes);
    }
    if ranks_time {
        write_ranking(reply.field("by-cpu-time-us"), &found.by_micros);
    }
    if ranks_traffic {
        write_ranking(reply.field("by-net-bytes"), &found.by_bytes);
    }
}

fn write_ranking(reply: &mut Reply, ranking: &[(&[u8], u64)]) {
    reply.array(2 * ranking.len());
    for &(key, total) in ranking {
        reply.bulk(key);
        reply.integer(total);
    }
}

fn reset(parts: &mut Monitoring, client: &mut Client, _: Args) -> Outcome {
    refuse_if(parts.metrics.hotkeys.is_active(), STILL_ACTIVE)?;
    parts.metrics.hotkeys = HotKeys::Off;
    client.ok()
}
