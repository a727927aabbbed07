//! The replies that describe the cluster.

use std::fmt::Write;
use std::ops::RangeInclusive;

use super::links::{Flow, Links};
use super::message::Body;
use super::node::{Health, Node};
use super::nodes_file::{self, Reader};
use super::state::State;
use super::tasks::Tasks;
use super::view::View;
use super::{admin, failures, routes};
use crate::commands::{Outcome, refuse_if};
use crate::config::{Config, EndpointType};
use crate::output::Connections;
use crate::resp::{Error, Reply};

pub struct Report<'a> {
    pub(super) state: &'a State,
    pub(super) links: &'a Links,
    pub(super) tasks: &'a Tasks,
    pub(super) config: &'a Config,
    /// Of the client that asks.
    pub(super) uses_tls: bool,
}

impl Report<'_> {
    fn view(&self) -> &View {
        &self.state.view
    }

    fn offset_of(&self, node: &Node) -> u64 {
        if node.id == self.view().my_id() { self.state.standing.offset } else { node.offset }
    }

    pub fn info(&self) -> String {
        let (view, mut text) = (self.view(), String::new());
        let mut field =
            |name: &str, value: &dyn std::fmt::Display| _ = write!(text, "{name}:{value}\r\n");
        let slots = |is_it: fn(&&Node) -> bool| {
            view.voters().filter(is_it).map(Node::slot_count).sum::<usize>()
        };
        field("cluster_state", &if self.state.is_up { "ok" } else { "fail" });
        field("cluster_slots_assigned", &slots(|_| true));
        field("cluster_slots_ok", &slots(|node| node.is_well()));
        field("cluster_slots_pfail", &slots(|node| node.health == Health::Suspected));
        field("cluster_slots_fail", &slots(|node| node.has_failed()));
        field("cluster_known_nodes", &view.nodes().len());
        field("cluster_size", &view.voters().count());
        field("cluster_current_epoch", &view.current_epoch());
        field("cluster_my_epoch", &view.primary_of(view.myself()).config_epoch);
        let stats = &self.links.stats;
        for (Flow { messages, bytes }, way) in
            [(&stats.sent, "sent"), (&stats.received, "received")]
        {
            for (count, name) in
                Body::NAMES.iter().filter_map(|(kind, name)| Some((messages.get(kind)?, name)))
            {
                field(&format!("cluster_stats_messages_{name}_{way}"), count);
            }
            field(&format!("cluster_stats_messages_{way}"), &messages.values().sum::<u64>());
            field(&format!("cluster_stats_bytes_{way}"), bytes);
        }
        field("total_cluster_links_buffer_limit_exceeded", &stats.overflows);
        field("cluster_slot_migration_active_tasks", &self.tasks.active().count());
        text
    }

    pub fn nodes(&self) -> String {
        let reader = Reader::Client { uses_tls: self.uses_tls };
        nodes_file::lines(self.view(), self.state.shard.marks(), reader, self.config)
    }

    pub fn replicas(&self, name: &[u8], reply: &mut Reply) -> Outcome {
        let (view, reader) = (self.view(), Reader::Client { uses_tls: self.uses_tls });
        let primary = admin::find(view, name)?;
        refuse_if(!primary.is_primary(), Error::fixed("ERR The specified node is not a master"))?;
        let line =
            |node| nodes_file::line(view, node, self.state.shard.marks(), reader, self.config);
        reply.bulks(Vec::from_iter(view.replicas_of(primary.id).map(line)));
        Ok(())
    }

    pub fn failure_reports(&self, name: &[u8]) -> Outcome<usize> {
        Ok(failures::count_reports(admin::find(self.view(), name)?, self.state.now(), self.config))
    }

    pub fn slots(&self, reply: &mut Reply) {
        let ranges =
            self.view().voters().flat_map(|it| it.slots().ranges().map(move |range| (range, it)));
        let mut ranges: Vec<(RangeInclusive<usize>, &Node)> = ranges.collect();
        ranges.sort_by_key(|(range, _)| *range.start());
        reply.array(ranges.len());
        for (range, owner) in ranges {
            let has_data = |node: &&Node| !node.has_failed() && self.offset_of(node) != 0;
            let replicas = self.view().replicas_of(owner.id).filter(has_data);
            reply.array(3 + replicas.clone().count());
            reply.integer(*range.start());
            reply.integer(*range.end());
            [owner].into_iter().chain(replicas).for_each(|node| self.in_slots(node, reply));
        }
    }

    fn in_slots(&self, node: &Node, reply: &mut Reply) {
        let preferred = self.config.cluster_preferred_endpoint_type;
        reply.array(4);
        reply.bulk_or_nil(
            (preferred != EndpointType::Unknown).then(|| routes::endpoint(node, self.config)),
        );
        reply.integer(node.addresses.port_for(self.uses_tls, self.config));
        reply.bulk(node.id);
        let others = [
            (preferred != EndpointType::Ip).then_some(("ip", &node.addresses.ip)),
            (preferred != EndpointType::Hostname && !node.hostname.is_empty())
                .then_some(("hostname", &node.hostname)),
        ];
        reply.map(others.iter().flatten().count());
        others.into_iter().flatten().for_each(|(name, value)| reply.field(name).bulk(value));
    }

    pub fn shards(&self, reply: &mut Reply) {
        let view = self.view();
        // A primary that has been replaced goes with its successor.
        let leader = |node: &Node| view.successor_of(node.id).map(|leader| leader.id);
        let members = Vec::from_iter(view.nodes().map(|node| (leader(node), node)));
        let leaders = members.iter().filter(|(leader, node)| *leader == Some(node.id));
        reply.array(leaders.clone().count());
        for (id, leader) in leaders {
            reply.map(2);
            reply.field("slots").array(2 * leader.slots().ranges().count());
            leader
                .slots()
                .ranges()
                .flat_map(|it| [*it.start(), *it.end()])
                .for_each(|it| reply.integer(it));
            let others = members.iter().filter(|(of, node)| of == id && node.id != leader.id);
            reply.field("nodes").array(1 + others.clone().count());
            [leader]
                .into_iter()
                .chain(others.map(|(_, node)| node))
                .for_each(|it| self.in_shards(it, reply));
        }
    }

    fn in_shards(&self, node: &Node, reply: &mut Reply) {
        let ports = [("port", false), ("tls-port", true)];
        let ports =
            ports.map(|(name, is_tls)| (name, node.addresses.port_for(is_tls, self.config)));
        let ports = ports.iter().filter(|(_, port)| *port != 0);
        let (offset, has_hostname) = (self.offset_of(node), !node.hostname.is_empty());
        reply.map(6 + ports.clone().count() + usize::from(has_hostname));
        reply.field("id").bulk(node.id);
        ports.for_each(|(name, port)| reply.field(name).integer(*port));
        reply.field("ip").bulk(&node.addresses.ip);
        reply.field("endpoint").bulk(routes::endpoint(node, self.config));
        if has_hostname {
            reply.field("hostname").bulk(&node.hostname);
        }
        reply.field("role").bulk(if node.is_primary() { "master" } else { "replica" });
        reply.field("replication-offset").integer(offset);
        reply.field("health").bulk(match node.has_failed() {
            true => "fail",
            false if !node.is_primary() && offset == 0 => "loading",
            false => "online",
        });
    }

    pub fn links(&self, net: &impl Connections, reply: &mut Reply) {
        let links =
            Vec::from_iter(self.links.iter().filter_map(|(id, link)| Some((id, link, link.node?))));
        reply.array(links.len());
        for (id, link, node) in links {
            let unsent = net.traffic(id).map_or(0, |traffic| traffic.unsent);
            reply.map(6);
            reply.field("direction").bulk(if link.inbound.is_some() { "from" } else { "to" });
            reply.field("node").bulk(node);
            reply.field("create-time").integer(link.created.0);
            reply.field("events").bulk(if unsent > 0 { "rw" } else { "r" });
            reply.field("send-buffer-allocated").integer(unsent);
            reply.field("send-buffer-used").integer(unsent);
        }
    }

    /// `CLUSTER MIGRATION STATUS`, of the task with that id or of all.
    pub fn tasks(&self, id: Option<&[u8]>, reply: &mut Reply) {
        let tasks = self.tasks.all().filter(|task| id.is_none_or(|id| id == task.id.as_ref()));
        let tasks = Vec::from_iter(tasks);
        reply.array(tasks.len());
        tasks.into_iter().for_each(|task| task.describe(reply));
    }
}
