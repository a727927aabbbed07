//! Three cluster clients and BullMQ share a cluster, and lose nothing to a reshard or a failover.
//!
//! Each program runs until it is killed, and prints `acknowledged NAME` or `failed NAME: ERROR` for
//! each attempt. `WRITER PREFIX...` sets new keys to their own names, under each prefix in turn.
//! `bullmq_cluster.js PREFIX` adds jobs, and runs a worker for them.

use std::collections::HashSet;

use crate::programs::{Service, isolated, program, succeed, url};
use crate::support::cluster::{ClusterClient, Node, form, wait_until_agreed};
use crate::support::replication::wait_until_in_step;
use crate::support::{Words, peer_program, wait_until, words};

const WRITERS: [&str; 3] = [
    "python/redis_py_cluster.py",
    "javascript/ioredis_cluster.js",
    "javascript/node_redis_cluster.js",
];
/// The tags of the slots 0, 1 and 2, since a reshard takes the source's lowest slots.
const MOVING_TAGS: [&str; 3] = ["{06S}", "{Qi}", "{5L5}"];
const QUEUE_TAG: &str = MOVING_TAGS[0];
/// The tag of a slot that is left half moved for a while, since a reshard may be over before any
/// program has been sent an `ASK`.
const OPEN_TAG: &str = "{4Iu}";
/// A tag for each primary, whose slot stays there.
const STAYING_TAGS: [&str; 3] = ["{b}", "{c}", "{a}"];
/// How many acknowledgements count as progress: several for each tag.
const PROGRESS: usize = 30;

/// What follows `word` on each whole line that starts with it.
#[track_caller]
fn printed(program: &mut Service, word: &str) -> Vec<String> {
    let output = program.output();
    let lines = output.split_inclusive('\n').filter_map(|line| line.strip_suffix('\n'));
    lines.filter_map(|line| Some(line.strip_prefix(word)?.trim().to_owned())).collect()
}

/// Waits for more acknowledgements, and returns all that there have been.
#[track_caller]
fn wait_for_progress(program: &mut Service, what: &str) -> Vec<String> {
    let before = printed(program, "acknowledged").len();
    wait_until(what, || printed(program, "acknowledged").len() >= before + PROGRESS);
    printed(program, "acknowledged")
}

struct Programs {
    writers: [(&'static str, Service); 3],
    bullmq: Service,
}

impl Programs {
    fn start(node: &Node) -> Self {
        let writers = WRITERS.map(|path| {
            let tags = MOVING_TAGS.iter().chain(&STAYING_TAGS).chain([&OPEN_TAG]);
            let prefixes = tags.map(|tag| format!("{tag}{path}"));
            (path, Service::start(program(path, &url(node)).args(prefixes)))
        });
        let mut bullmq = program("javascript/bullmq_cluster.js", &url(node));
        Self { writers, bullmq: Service::start(bullmq.arg(QUEUE_TAG)) }
    }

    /// Each program gets further, and the cluster has all that it has ever acknowledged to them.
    fn assert_progress_and_no_loss(&mut self, client: &mut ClusterClient, when: &str) {
        for (path, writer) in &mut self.writers {
            for key in wait_for_progress(writer, &format!("{path} to write {when}")) {
                let value = client.call(words!["GET", &key]);
                assert_eq!(value.to_string(), format!("{key:?}"), "{when}");
            }
        }
        let jobs = wait_for_progress(&mut self.bullmq, &format!("BullMQ to add jobs {when}"));
        wait_until(&format!("BullMQ to complete every job {when}"), || {
            let done = client.call(words!["ZRANGE", format!("{QUEUE_TAG}:jobs:completed"), 0, -1]);
            let done = HashSet::<&str>::from_iter(done.items().iter().map(|job| job.text()));
            jobs.iter().all(|job| done.contains(job.as_str()))
        });
    }

    fn assert_none_has_failed(&mut self) {
        for (path, writer) in &mut self.writers {
            assert_eq!(printed(writer, "failed"), [""; 0], "{path}");
        }
        assert_eq!(printed(&mut self.bullmq, "failed"), [""; 0], "BullMQ");
    }
}

#[track_caller]
fn slot_of(node: &Node, tag: &str) -> usize {
    node.client().must(words!["CLUSTER", "KEYSLOT", tag]).integer() as usize
}

#[track_caller]
fn assert_owns(node: &Node, tags: &[&str]) {
    for tag in tags {
        assert_eq!(node.owner_of(slot_of(node, tag)).as_ref(), Some(&node.id), "{tag}");
    }
}

fn reshard(source: &Node, target: &Node) {
    let mut command = isolated(peer_program("redis-cli"));
    command.args(["--cluster", "reshard", &source.address(), "--cluster-yes"]);
    command.args(["--cluster-from", &source.id, "--cluster-to", &target.id]);
    succeed(command.args(["--cluster-slots", &MOVING_TAGS.len().to_string()]));
}

/// The steps that a reshard takes for a slot before it moves any key.
fn open_slot(source: &Node, target: &Node) {
    let slot = slot_of(source, OPEN_TAG);
    target.client().must(words!["CLUSTER", "SETSLOT", slot, "IMPORTING", &source.id]);
    source.client().must(words!["CLUSTER", "SETSLOT", slot, "MIGRATING", &target.id]);
}

/// The remaining steps. `--cluster fix` would give the slot to whichever has more of its keys.
fn close_slot(source: &Node, target: &Node) {
    let slot = slot_of(source, OPEN_TAG);
    let keys = source.client().must(words!["CLUSTER", "GETKEYSINSLOT", slot, i32::MAX]);
    let keys = Words::from_iter(keys.items().iter().map(|key| key.text()));
    let migrate = words!["MIGRATE", "127.0.0.1", target.port(), "", 0, 30_000, "KEYS"];
    source.client().must(migrate.and(keys));
    for node in [target, source] {
        node.client().must(words!["CLUSTER", "SETSLOT", slot, "NODE", &target.id]);
    }
}

/// Replication is asynchronous, so writes are held until the replica has all that was acknowledged.
/// The programs are not held, and have requests in flight when the primary dies.
fn fail_over(primary: &mut Node, replica: &Node) {
    primary.client().must("CLIENT PAUSE 60000 WRITE");
    wait_until_in_step(replica, primary);
    primary.kill();
    wait_until("the replica to be elected", || replica.is_primary());
}

#[test]
fn cluster_clients_and_bullmq_run_through_a_reshard_and_a_failover() {
    let mut nodes = [(); 6].map(|()| Node::start());
    form(&nodes, 3);
    nodes.iter().zip(STAYING_TAGS).for_each(|(primary, tag)| assert_owns(primary, &[tag]));
    assert_owns(&nodes[0], &MOVING_TAGS);
    let client = &mut ClusterClient::of(&nodes);
    // The one address that the programs are given is that of the node which will die.
    let mut programs = Programs::start(&nodes[1]);
    programs.assert_progress_and_no_loss(client, "at the start");

    reshard(&nodes[0], &nodes[1]);
    wait_until_agreed(&nodes);
    assert_owns(&nodes[1], &MOVING_TAGS);
    programs.assert_progress_and_no_loss(client, "after the reshard");

    open_slot(&nodes[0], &nodes[1]);
    programs.assert_progress_and_no_loss(client, "while a slot is half moved");
    close_slot(&nodes[0], &nodes[1]);
    wait_until_agreed(&nodes);
    assert_owns(&nodes[1], &[OPEN_TAG]);
    programs.assert_progress_and_no_loss(client, "after that slot has moved");
    programs.assert_none_has_failed();

    let [first, primary, third, fourth, replica, sixth] = &mut nodes;
    fail_over(primary, replica);
    wait_until_agreed([&*first, third, fourth, replica, sixth]);
    assert_owns(replica, &MOVING_TAGS);
    programs.assert_progress_and_no_loss(client, "after the failover");
}
