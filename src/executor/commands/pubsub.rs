//! Commands that subscribe to channels and publish on them.

use super::prelude::*;
use crate::glob::Glob;
use crate::services::clients::Replies;
use crate::services::cluster::{Publication, message};
use crate::services::pubsub::Kind;

const ALWAYS: &[Flag] = &[Flag::PubSub, Flag::Loading, Flag::Stale];
const SUBSCRIBES: &[Flag] = &[Flag::NoScript, Flag::Subscribed];
const PUBLISHES: &[Flag] = &[Flag::Fast, Flag::MayReplicate];

#[rustfmt::skip]
pub const FAMILY: Family<Handler> = Family { group: "pubsub", categories: &[], commands: &[
    Command::new("subscribe", -2, Observe(|it, by, names| subscribe(it, by, Kind::Channel, names)))
        .flags(ALWAYS).flags(SUBSCRIBES).grows()
        .doc("channel [channel ...]", "Starts listening to channels."),
    Command::new("psubscribe", -2, Observe(|it, by, names| subscribe(it, by, Kind::Pattern, names)))
        .flags(ALWAYS).flags(SUBSCRIBES).grows()
        .doc("pattern [pattern ...]", "Starts listening to every channel that matches a pattern."),
    Command::new("ssubscribe", -2, Observe(|it, by, names| subscribe(it, by, Kind::Shard, names)))
        .flags(ALWAYS).flags(SUBSCRIBES).grows().keys(KeySpec::all_from(1, CHANNEL))
        .doc("shardchannel [shardchannel ...]", "Starts listening to shard channels."),
    Command::new("unsubscribe", -1, Observe(|it, by, names| unsubscribe(it, by, Kind::Channel, names)))
        .flags(ALWAYS).flags(SUBSCRIBES)
        .doc("[channel [channel ...]]", "Stops listening to some channels, or to all."),
    Command::new("punsubscribe", -1, Observe(|it, by, names| unsubscribe(it, by, Kind::Pattern, names)))
        .flags(ALWAYS).flags(SUBSCRIBES)
        .doc("[pattern [pattern ...]]", "Stops listening to some patterns, or to all."),
    Command::new("sunsubscribe", -1, Observe(|it, by, names| unsubscribe(it, by, Kind::Shard, names)))
        .flags(ALWAYS).flags(SUBSCRIBES).keys(KeySpec::all_from(1, CHANNEL))
        .doc("[shardchannel [shardchannel ...]]",
             "Stops listening to some shard channels, or to all."),
    Command::new("publish", 3, Observe(|it, by, args| publish(it, by, Kind::Channel, args)))
        .flags(ALWAYS).flags(PUBLISHES)
        .doc("channel message", "Sends a message to those who listen to a channel."),
    Command::new("spublish", 3, Observe(|it, by, args| publish(it, by, Kind::Shard, args)))
        .flags(ALWAYS).flags(PUBLISHES).key(1, CHANNEL)
        .doc("shardchannel message", "Sends a message to those who listen to a shard channel."),
    Command::container("pubsub", "Shows who listens to what."),
    Command::new("pubsub|channels", -2, Observe(|it, by, args| list(it, by, Kind::Channel, args)))
        .flags(ALWAYS)
        .doc("[pattern]", "Lists the channels that have subscribers."),
    Command::new("pubsub|shardchannels", -2, Observe(|it, by, args| list(it, by, Kind::Shard, args)))
        .flags(ALWAYS)
        .doc("[pattern]", "Lists the shard channels that have subscribers."),
    Command::new("pubsub|numsub", -2, Observe(|it, by, names| count(it, by, Kind::Channel, names)))
        .flags(ALWAYS)
        .doc("[channel [channel ...]]", "Counts the subscribers of channels."),
    Command::new("pubsub|shardnumsub", -2, Observe(|it, by, names| count(it, by, Kind::Shard, names)))
        .flags(ALWAYS)
        .doc("[shardchannel [shardchannel ...]]", "Counts the subscribers of shard channels."),
    Command::new("pubsub|numpat", 2, Observe(numpat)).flags(ALWAYS)
        .doc("", "Counts the patterns that have subscribers."),
    Command::help("pubsub|help"),
]};

const TOO_LONG: Error =
    Error::fixed("ERR In a cluster, a channel and its message may have 1 GiB together");
const SHARD_IN_TRANSACTION: Error =
    Error::fixed("ERR SSUBSCRIBE isn't allowed for a DENY BLOCKING client");

fn subscribe(parts: &mut Observing, client: &mut Client, kind: Kind, names: Args) -> Outcome {
    refuse_if(kind == Kind::Shard && !client.can_wait(), SHARD_IN_TRANSACTION)?;
    let verb = ["subscribe", "psubscribe", "ssubscribe"][kind as usize];
    for name in names {
        parts.observers.pubsub.subscribe(client.id, kind, name);
        confirm(parts, client, kind, verb, Some(name));
    }
    Ok(())
}

fn unsubscribe(parts: &mut Observing, client: &mut Client, kind: Kind, names: Args) -> Outcome {
    let verb = ["unsubscribe", "punsubscribe", "sunsubscribe"][kind as usize];
    let names: Vec<Box<[u8]>> = match names.is_empty() {
        true => parts.observers.pubsub.subscriptions(client.id).of(kind).map(Box::from).collect(),
        false => names.map(Box::from).collect(),
    };
    if names.is_empty() {
        confirm(parts, client, kind, verb, None);
    }
    for name in names {
        parts.observers.pubsub.unsubscribe(client.id, kind, &name);
        confirm(parts, client, kind, verb, Some(&name));
    }
    Ok(())
}

/// Tells the client how many subscriptions it now has. `CLIENT REPLY` does not silence this.
fn confirm(parts: &mut Observing, client: &mut Client, kind: Kind, verb: &str, of: Option<&[u8]>) {
    let [channels, patterns, shards] = parts.observers.pubsub.subscriptions(client.id).counts();
    let write = |reply: &mut Reply| {
        reply.push(3);
        reply.bulk(verb);
        reply.bulk_or_nil(of);
        reply.integer(if kind == Kind::Shard { shards } else { channels + patterns });
    };
    client.set_subscribed(channels + patterns + shards > 0);
    client.output.has_pushes = true;
    match client.session.replies {
        Replies::On => write(client.reply()),
        _ => parts.clients.outbox.post([client.id], write),
    }
}

fn publish(parts: &mut Observing, client: &mut Client, kind: Kind, mut args: Args) -> Outcome {
    let (channel, message) = (args.bytes()?, args.bytes()?);
    refuse_if(
        parts.cluster.is_some() && !message::can_publish(channel.len() + message.len()),
        TOO_LONG,
    )?;
    let (pubsub, outbox) = (&parts.observers.pubsub, &mut parts.clients.outbox);
    let copies = match kind {
        Kind::Shard => pubsub.publish_to_shard(outbox, channel, message),
        _ => pubsub.publish(outbox, channel, message),
    };
    let effects = &mut parts.keyspace.effects;
    match &mut parts.cluster {
        None => effects.propagation.relay(args.encoded()),
        // Every node has had it over the bus.
        Some(_) if client.role.is_replay() => {}
        Some(cluster) => {
            // A transaction or a script may write after it.
            let shown =
                if client.can_wait() { client.shown } else { effects.unsynced.await_open_batch() };
            let (is_shard, channel, message) =
                (kind == Kind::Shard, channel.into(), message.into());
            cluster.publish(Publication { is_shard, channel, message }, shown);
        }
    }
    client.reply().with_integer(copies)
}

fn list(parts: &mut Observing, client: &mut Client, kind: Kind, mut args: Args) -> Outcome {
    at_most(args, 1)?;
    let glob = Glob::new(args.next().unwrap_or(b"*"));
    let names = parts.observers.pubsub.names(kind).filter(|name| glob.matches(name));
    client.reply().with_bulks(names.collect::<Vec<_>>())
}

fn count(parts: &mut Observing, client: &mut Client, kind: Kind, names: Args) -> Outcome {
    let reply = client.reply();
    reply.array(2 * names.len());
    for name in names {
        reply.bulk(name);
        reply.integer(parts.observers.pubsub.subscriber_count(kind, name));
    }
    Ok(())
}

fn numpat(parts: &mut Observing, client: &mut Client, _: Args) -> Outcome {
    let [_, patterns, _] = parts.observers.pubsub.counts();
    client.reply().with_integer(patterns)
}
