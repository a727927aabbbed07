//! A crash of any server of a group, under writes, is followed by partial resyncs alone.

use fastrand::Rng;

use super::config;
use super::group::Group;
use crate::config::Config;

const SIZE: usize = 3;
const REQUESTS: [&str; 5] = [
    "INCR n",
    "SELECT 2\r\nRPUSH list item",
    "MULTI\r\nINCR n\r\nSELECT 1\r\nINCR n\r\nEXEC",
    "PUBLISH channel message",
    "INCR n\r\nWAIT 2 1",
];

fn is_in_step(group: &mut Group) -> bool {
    let mut standing = |node| {
        let replication = group.awake(node).unwrap().executor().replication;
        let is_settled =
            !replication.is_link_down() && replication.quorum.gates() == Default::default();
        is_settled.then(|| replication.stream.position().clone())
    };
    let wanted = standing(0);
    wanted.is_some() && (1..SIZE).all(|node| standing(node) == wanted)
}

/// Returns how many full syncs the primary has given since the last call.
fn settle(group: &mut Group, seed: u64) -> u64 {
    (0..20).for_each(|_| group.step(50_000, 100));
    let step = |_| {
        group.step(50_000, 100);
        is_in_step(group)
    };
    assert!((0..500).any(step), "seed {seed}");
    let (wanted, now) = (group.awake(0).unwrap().contents(), group.now.timestamp());
    for node in 1..SIZE {
        assert_eq!(
            group.awake(node).unwrap().contents().differences(&wanted, now),
            [],
            "seed {seed}"
        );
    }
    let replication = group.awake(0).unwrap().executor().replication;
    let full_syncs = replication.stream.replicas.syncs().full;
    replication.stream.replicas.reset_stats();
    full_syncs
}

#[test]
fn replicas_resume_after_a_crash_or_a_power_cut_of_any_servers_for_any_quorum() {
    for seed in 0..60 {
        let random = &mut Rng::with_seed(seed);
        let config = Config {
            min_replicas_to_acknowledge: seed as usize % SIZE,
            repl_diskless_sync_delay: 0,
            repl_ping_replica_period: 1,
            ..config()
        };
        let mut group = Group::new(SIZE, &config, random.fork());
        (0..SIZE).for_each(|node| group.revive(node).unwrap());
        assert_eq!(settle(&mut group, seed), 2);
        for _ in 0..6 {
            for _ in 0..random.usize(..30) {
                group.order(0, random.choice(REQUESTS).unwrap());
                group.step(random.u64(..30_000), 60);
            }
            let victims = random.usize(1..1 << SIZE);
            for node in (0..SIZE).filter(|node| victims >> node & 1 == 1) {
                group.crash(node, random.bool());
                group.revive(node).unwrap();
            }
            assert_eq!(settle(&mut group, seed), 0, "seed {seed}");
        }
    }
}
