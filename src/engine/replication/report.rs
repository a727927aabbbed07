//! Replication as `INFO` and `ROLE` show it.

use std::fmt::Display;

use super::super::Engine;
use super::Replication;
use super::primary::{self, Stage};
use super::replica::Link;
use crate::resp::Reply;
use crate::resp::number::Digits;

/// Calls `field` with each name and value of the replication section.
pub fn section(engine: &Engine, field: &mut dyn FnMut(&str, &dyn Display)) {
    let Replication { history, replicas, upstream, failover, .. } = &engine.replication;
    let (config, now, offset) = (&engine.config, engine.clock.now(), history.position.offset);
    field("role", &if upstream.is_some() { "slave" } else { "master" });
    if let Some(upstream) = upstream {
        let link = upstream.client().and_then(|id| engine.clients.slots.get(id));
        let seconds_since =
            |time: Option<_>| time.map_or(-1, |time| now.seconds_since(time) as i64);
        let last_input = link.map(|link| link.activity.active_at);
        field("master_host", &upstream.host);
        field("master_port", &upstream.port);
        field("master_link_status", &if upstream.is_current() { "up" } else { "down" });
        field(
            "master_last_io_seconds_ago",
            &seconds_since(last_input.filter(|_| upstream.is_current())),
        );
        field(
            "master_sync_in_progress",
            &u8::from(matches!(upstream.link, Link::Syncing { .. } | Link::Loading(_))),
        );
        let unapplied =
            link.filter(|_| upstream.is_up()).map_or(0, |link| link.input_bytes() as u64);
        field("slave_read_repl_offset", &(offset + unapplied));
        field("slave_repl_offset", &offset);
        match &upstream.link {
            Link::Syncing { bytes, .. } => {
                field("master_sync_read_bytes", bytes);
                field("master_sync_last_io_seconds_ago", &seconds_since(last_input));
            }
            Link::Stopped(cause) => {
                field("master_link_stop_reason", &cause.replace(char::is_control, " "))
            }
            _ => upstream.stall.iter().for_each(|it| field("master_link_stop_reason", &it.cause)),
        }
        if !upstream.is_current() {
            let stalled_since =
                upstream.stall.as_ref().filter(|_| upstream.is_up()).map(|it| it.since);
            let since = upstream.down_since.or(stalled_since);
            field("master_link_down_since_seconds", &seconds_since(since));
        }
        field("slave_priority", &config.replica_priority);
        field("slave_read_only", &u8::from(config.replica_read_only));
        field("replica_announced", &u8::from(config.replica_announced));
    }
    field("connected_slaves", &replicas.all.len());
    if config.min_replicas_to_write > 0 && config.min_replicas_max_lag > 0 {
        field("min_slaves_good_slaves", &primary::good_replicas(engine));
    }
    for (index, replica) in replicas.iter().enumerate() {
        let state = match replica.stage {
            Stage::Asking(_) | Stage::AwaitingSnapshot => "wait_bgsave",
            Stage::ReceivingSnapshot | Stage::LoadingSnapshot | Stage::Loaded => "send_bulk",
            Stage::Online => "online",
        };
        let (host, port, lag) =
            (&replica.host, replica.announced.port, now.seconds_since(replica.heard_at));
        field(
            &format!("slave{index}"),
            &format!("ip={host},port={port},state={state},offset={},lag={lag}", replica.applied),
        );
    }
    let failover_state = match (failover, upstream) {
        (None, _) => "no-failover",
        (Some(_), None) => "waiting-for-sync",
        (Some(_), Some(_)) => "failover-in-progress",
    };
    let ancestor = history.ancestor.as_ref();
    field("master_failover_state", &failover_state);
    field("master_replid", &history.position.id);
    field("master_replid2", &ancestor.map_or("0".repeat(40), |ancestor| ancestor.id.to_string()));
    field("master_repl_offset", &offset);
    field("second_repl_offset", &ancestor.map_or(-1, |ancestor| i128::from(ancestor.offset) + 1));
    field("repl_backlog_active", &u8::from(history.is_recording()));
    field("repl_backlog_size", &config.repl_backlog_size);
    let first_byte = offset + 1 - history.backlog_len() as u64;
    field("repl_backlog_first_byte_offset", &if history.is_recording() { first_byte } else { 0 });
    field("repl_backlog_histlen", &history.backlog_len());
}

pub fn role(replication: &Replication, reply: &mut Reply) {
    let Some(upstream) = &replication.upstream else {
        reply.array(3);
        reply.bulk("master");
        reply.integer(replication.offset());
        reply.array(replication.replicas.online().count());
        for replica in replication.replicas.online() {
            reply.bulks([
                replica.host.as_bytes(),
                &Digits::integer(replica.announced.port),
                &Digits::integer(replica.applied),
            ]);
        }
        return;
    };
    reply.array(5);
    reply.bulk("slave");
    reply.bulk(&upstream.host);
    reply.integer(upstream.port);
    reply.bulk(match upstream.link {
        Link::Down { .. } | Link::Stopped(_) => "connect",
        Link::Up(_) if upstream.stall.is_some() => "connect",
        Link::Greeting(_) => "connecting",
        Link::Syncing { .. } | Link::Loading(_) => "sync",
        Link::Up(_) => "connected",
    });
    reply.integer(if upstream.is_current() { replication.offset() as i64 } else { -1 });
}
