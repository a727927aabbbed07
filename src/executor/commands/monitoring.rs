//! Commands that show what the server is doing: `INFO`, `LATENCY` and `MONITOR`.

use std::collections::BTreeMap;

use super::prelude::*;
use crate::commands::REDIS_VERSION;
use crate::executor::info::{SECTIONS, Section, keysizes};
use crate::services::Field;

const MONITOR_IN_TRANSACTION: Error =
    Error::fixed("ERR MONITOR isn't allowed for DENY BLOCKING client");

const KEYSIZES: &str = "Keysizes";

#[rustfmt::skip]
pub const FAMILY: Family<Handler> = Family { group: "server", categories: &[], commands: &[
    Command::new("info", -1, Survey(info)).flags(ANY_TIME).categories(&[Category::Dangerous])
        .doc("[section [section ...]]", "Gives the server's figures."),
    Command::new("time", 1, Stats(time)).fast().flags(ANY_TIME)
        .doc("", "Gives the server's time, in seconds and microseconds."),
    Command::new("lolwut", -1, Data(lolwut)).flags(&[Flag::Readonly]).fast()
        .doc("[VERSION version]", "Gives the server's version."),
    Command::new("monitor", 1, Stats(monitor)).flags(ADMINISTRATIVE)
        .doc("", "Shows each command that the server runs from now on."),

    Command::container("latency", "Commands on the record of latency."),
    Command::new("latency|latest", 2, Stats(latest)).flags(ADMINISTRATIVE)
        .doc("", "Gives the latest and the worst spike of each event."),
    Command::new("latency|history", 3, Stats(history)).flags(ADMINISTRATIVE)
        .doc("event", "Gives the time and the milliseconds of an event's spikes."),
    Command::new("latency|graph", 3, Stats(graph)).flags(ADMINISTRATIVE)
        .doc("event", "Draws an event's spikes."),
    Command::new("latency|doctor", 2, Stats(doctor)).flags(ADMINISTRATIVE)
        .doc("", "Sums up the spikes in words."),
    Command::new("latency|reset", -2, Stats(latency_reset)).flags(ADMINISTRATIVE)
        .doc("[event [event ...]]", "Forgets the spikes of some events, or of all."),
    Command::new("latency|histogram", -2, Stats(histogram)).flags(ADMINISTRATIVE)
        .doc("[command [command ...]]", "Gives the distribution of commands' durations."),
    Command::help("latency|help"),
]};

fn info(info: &mut Info, client: &mut Client, names: Args) -> Option<Work> {
    let has = |word: &str| names.into_iter().any(|name| name.eq_ignore_ascii_case(word.as_bytes()));
    let (all, default) = (has("all") || has("everything"), names.is_empty() || has("default"));
    let is_chosen = |it: &&Section| all || default && it.is_default || has(it.title);
    let is_loading = info.loading.since.is_some();
    // It takes a walk over every key, so `all`, which exporters poll, leaves it out.
    let shows_sizes = has(KEYSIZES) && !is_loading;
    let shows_keys =
        shows_sizes || SECTIONS.iter().filter(is_chosen).any(|it| it.title == "Keyspace");
    // An operator needs an answer most of all when the disk gives none, and Sentinel when the
    // replicas give none.
    let is_about_quorum = info.config.min_replicas_to_acknowledge > 0
        && SECTIONS.iter().filter(is_chosen).any(|it| it.title == "Replication");
    if shows_keys && !is_loading && info.aof.takes_writes() && !is_about_quorum {
        info.keyspace.effects.unsynced.read_everything();
    }
    let mut text = String::new();
    for section in SECTIONS.iter().filter(is_chosen) {
        add_section(&mut text, section.title, |field| (section.report)(info, Some(client), field));
    }
    if !shows_sizes {
        client.reply().text(text);
        return None;
    }
    let databases = info.keyspace.databases().iter().enumerate().filter(|(_, it)| !it.is_empty());
    let view = Vec::from_iter(databases.map(|(db, database)| (db, database.clone())));
    let with_memory = info.config.key_memory_histograms;
    Some(Box::new(move || {
        add_section(&mut text, KEYSIZES, |field| keysizes::report(view, with_memory, field));
        Box::new(|call, _| call.reply.with_text(text))
    }))
}

fn add_section(text: &mut String, title: &str, report: impl FnOnce(Field)) {
    let gap = if text.is_empty() { "" } else { "\r\n" };
    *text += &format!("{gap}# {title}\r\n");
    report(&mut |name, value| {
        // A path may hold line breaks, which would pose as further fields.
        *text += &format!("{name}:{value}").replace(['\r', '\n'], " ");
        *text += "\r\n";
    });
}

fn time(parts: &mut Monitoring, client: &mut Client, _: Args) -> Outcome {
    let micros = parts.clock.read().0;
    client.reply().with_bulks([micros / 1_000_000, micros % 1_000_000].map(|part| part.to_string()))
}

fn lolwut(call: &mut Call, mut args: Args) -> Outcome {
    if args.len() >= 2 && args.flag("VERSION") {
        args.integer()?;
    }
    let version = env!("CARGO_PKG_VERSION");
    call.reply.with_text(format!("amberkv {version}, speaking Redis ver. {REDIS_VERSION}\n"))
}

fn monitor(parts: &mut Monitoring, client: &mut Client, _: Args) -> Outcome {
    refuse_if(!client.can_wait(), MONITOR_IN_TRANSACTION)?;
    // A connection that carries a stream already has no room for a reply.
    if !client.role.is_ordinary() {
        return Ok(());
    }
    client.role = Role::Monitor;
    parts.metrics.monitors.add(client.id);
    client.ok()
}

fn latest(parts: &mut Monitoring, client: &mut Client, _: Args) -> Outcome {
    client.reply().with_each(parts.metrics.spikes.all().iter(), |reply, (event, series)| {
        reply.array(4);
        reply.bulk(event);
        reply.integer(series.latest().second);
        reply.integer(series.latest().millis);
        reply.integer(series.worst);
    })
}

fn history(parts: &mut Monitoring, client: &mut Client, mut args: Args) -> Outcome {
    let series = parts.metrics.spikes.of(args.bytes()?);
    let spikes = series.map_or(&[][..], |series| &series.spikes);
    client.reply().with_each(spikes.iter(), |reply, spike| {
        reply.array(2);
        reply.integer(spike.second);
        reply.integer(spike.millis);
    })
}

fn graph(parts: &mut Monitoring, client: &mut Client, mut args: Args) -> Outcome {
    let event = args.bytes()?;
    let name = error::excerpt(event);
    let missing = || Error::general(format_args!("No samples available for event '{name}'"));
    let series = parts.metrics.spikes.of(event).ok_or_else(missing)?;
    client.reply().with_text(series.graph(&name, parts.clock.now()))
}

fn doctor(parts: &mut Monitoring, client: &mut Client, _: Args) -> Outcome {
    let threshold = parts.config.latency_monitor_threshold;
    client.reply().with_text(parts.metrics.spikes.summary(threshold))
}

fn latency_reset(parts: &mut Monitoring, client: &mut Client, events: Args) -> Outcome {
    let is_chosen = |event: &[u8]| events.is_empty() || events.into_iter().any(|it| it == event);
    client.reply().with_integer(parts.metrics.spikes.forget(is_chosen))
}

fn histogram(parts: &mut Monitoring, client: &mut Client, names: Args) -> Outcome {
    let mut commands: Vec<_> = parts.table.all().collect();
    commands.retain(|command| {
        let own = [command.name, command.container_name()].map(str::as_bytes);
        let is_own = |name: &[u8]| own.iter().any(|own| own.eq_ignore_ascii_case(name));
        parts.config.latency_tracking
            && parts.metrics.stats().commands[command.id()].micros.count() > 0
            && (names.is_empty() || names.into_iter().any(is_own))
    });
    let reply = client.reply();
    reply.map(commands.len());
    for command in commands {
        let micros = &parts.metrics.stats().commands[command.id()].micros;
        // Totals only rise, so the last one under each power of two stands for it.
        let totals = micros.cumulative().map(|(most, total)| (most.next_power_of_two(), total));
        let totals: BTreeMap<_, _> = totals.collect();
        reply.field(command.name).map(2);
        reply.field("calls").integer(micros.count());
        reply.field("histogram_usec").map(totals.len());
        for (most, total) in totals {
            reply.integer(most);
            reply.integer(total);
        }
    }
    Ok(())
}
