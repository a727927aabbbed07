//! Replication as `INFO` and `ROLE` show it.

use super::Replication;
use super::epochs::Epoch;
use super::replica::Stage;
use super::stream::Stream;
use super::takeover::Step;
use super::upstream::{Link, Upstream};
use crate::clock::Timestamp;
use crate::config::Config;
use crate::histogram::Histogram;
use crate::output::Connections;
use crate::resp::Reply;
use crate::resp::number::Digits;
use crate::services::{Field, or_minus_one};

pub fn section(replication: &Replication, config: &Config, net: &impl Connections, field: Field) {
    let Replication { stream: Stream { history, replicas, .. }, failover, clock, .. } = replication;
    let (now, offset, upstream) = (clock.now(), history.position.offset, replication.primary());
    field("role", &if upstream.is_some() { "slave" } else { "master" });
    if let Some(upstream) = upstream {
        link(upstream, offset, now, net, field);
        field("slave_priority", &config.replica_priority);
        field("slave_read_only", &u8::from(config.replica_read_only));
        field("replica_announced", &u8::from(config.replica_announced));
    }
    field("connected_slaves", &replicas.iter().len());
    if config.min_replicas_to_write > 0 && config.min_replicas_max_lag > 0 {
        field("min_slaves_good_slaves", &replicas.good(config));
    }
    for (index, replica) in replicas.iter().enumerate() {
        let state = match replica.stage {
            Stage::Joining(_) | Stage::Asking(_) | Stage::AwaitingSnapshot => "wait_bgsave",
            Stage::ReceivingSnapshot | Stage::LoadingSnapshot | Stage::Loaded => "send_bulk",
            Stage::Online => "online",
        };
        let (host, port, offset) = (&replica.host, replica.announced.port, replica.applied);
        let lag = now.seconds_since(replica.heard_at);
        let line = format!("ip={host},port={port},state={state},offset={offset},lag={lag}");
        field(&format!("slave{index}"), &line);
    }
    let failover_state = match (failover, upstream) {
        (None, _) => "no-failover",
        (Some(_), None) => "waiting-for-sync",
        (Some(_), Some(_)) => "failover-in-progress",
    };
    let secondary = history.secondary.as_ref();
    field("master_failover_state", &failover_state);
    field("master_replid", &history.position.id);
    field("master_replid2", &secondary.map_or("0".repeat(40), |it| it.id.to_string()));
    field("master_repl_offset", &offset);
    field("second_repl_offset", &secondary.map_or(-1, |it| i128::from(it.offset) + 1));
    field("repl_backlog_active", &u8::from(history.has_backlog()));
    field("repl_backlog_size", &config.repl_backlog_size);
    let first_byte = offset + 1 - history.backlog_len() as u64;
    field("repl_backlog_first_byte_offset", &if history.has_backlog() { first_byte } else { 0 });
    field("repl_backlog_histlen", &history.backlog_len());
    quorum(replication, field);
}

fn quorum(replication: &Replication, field: Field) {
    let (quorum, epochs) = (&replication.quorum, replication.stream.epochs);
    if quorum.needed() > 0 || epochs.joined != Epoch(0) {
        field("epoch", &epochs.joined);
        field("history_epoch", &epochs.held);
    }
    if quorum.needed() > 0 {
        field("min_replicas_to_acknowledge", &quorum.needed());
        field("failover_risk", &replication.find_risk().unwrap_or("none"));
    }
    let Some(times) = confirmation_times(replication) else { return };
    let state = match quorum.takeover().map(|takeover| takeover.step) {
        Some(Step::Gathering(_)) => "gathering",
        Some(Step::Fetching(_)) => "fetching",
        Some(Step::Confirming(_)) => "confirming",
        None => "done",
    };
    field("takeover_state", &state);
    field("confirmed_offset", &quorum.confirmations().offset);
    field("waiting_writes", &quorum.confirmations().writes());
    for (suffix, percentile) in [("p50", 50.0), ("p99", 99.0), ("max", 100.0)] {
        field(&format!("confirm_usec_{suffix}"), &times.percentile(percentile));
    }
}

/// In microseconds, on a primary with `min-replicas-to-acknowledge`.
pub fn confirmation_times(replication: &Replication) -> Option<&Histogram> {
    let quorum = &replication.quorum;
    (quorum.needed() > 0 && !replication.is_replica()).then(|| &quorum.confirmations().times)
}

fn link(upstream: &Upstream, offset: u64, now: Timestamp, net: &impl Connections, field: Field) {
    let traffic = upstream.client().and_then(|id| net.traffic(id));
    let age = |time: Option<_>| or_minus_one(time.map(|time| now.seconds_since(time)));
    let last_input = traffic.as_ref().map(|it| it.active_at);
    // Sentinel sends the next replica to a new primary only once the last one's link is up.
    let is_applying = upstream.is_applying() || upstream.is_gathered() && upstream.stall.is_none();
    let unapplied = traffic.filter(|_| upstream.is_up()).map_or(0, |it| it.unread as u64);
    field("master_host", &upstream.host);
    field("master_port", &upstream.port);
    field("master_link_status", &if is_applying { "up" } else { "down" });
    field("master_last_io_seconds_ago", &age(last_input.filter(|_| is_applying)));
    field("master_sync_in_progress", &u8::from(upstream.is_syncing()));
    field("slave_read_repl_offset", &(offset + unapplied));
    field("slave_repl_offset", &offset);
    if let Some(bytes) = upstream.bytes_synced() {
        field("master_sync_read_bytes", &bytes);
        field("master_sync_last_io_seconds_ago", &age(last_input));
    } else if let Link::Stopped(cause) = &upstream.link {
        field("master_link_stop_reason", &cause.replace(char::is_control, " "));
    } else if let Some(stall) = &upstream.stall {
        field("master_link_stop_reason", &stall.cause);
    }
    if !is_applying {
        let stalled_since = upstream.stall.as_ref().filter(|_| upstream.is_up()).map(|it| it.since);
        field("master_link_down_since_seconds", &age(upstream.down_since.or(stalled_since)));
    }
}

pub fn role(replication: &Replication, reply: &mut Reply) {
    let Some(upstream) = replication.primary() else {
        reply.array(3);
        reply.bulk("master");
        reply.integer(replication.stream.position().offset);
        reply.array(replication.stream.replicas.online().count());
        for replica in replication.stream.replicas.online() {
            let (port, offset) =
                (Digits::integer(replica.announced.port), Digits::integer(replica.applied));
            reply.bulks([replica.host.as_bytes(), &port, &offset]);
        }
        return;
    };
    reply.array(5);
    reply.bulk("slave");
    reply.bulk(&upstream.host);
    reply.integer(upstream.port);
    reply.bulk(match upstream.link {
        _ if upstream.is_applying() => "connected",
        _ if upstream.is_syncing() => "sync",
        Link::Handshake(..) => "connecting",
        _ => "connect",
    });
    reply.integer(if upstream.is_applying() {
        replication.stream.position().offset as i64
    } else {
        -1
    });
}
