//! Stock replicas under `min-replicas-to-acknowledge`, and across a crash of their primary.

use rustix::process::Signal;

use crate::support::replication::*;
use crate::support::{Peer, Server, words};

crate::test_each_peer!(a_stock_replica_resumes_from_a_rebuilt_backlog);

fn stock_replica(peer: Peer, primary: &Server, arguments: &str) -> Server {
    let follows = words!["--replicaof", "127.0.0.1", primary.port()];
    start(peer.launch().arguments(follows.and(arguments)))
}

#[test]
fn a_stock_replica_with_an_aof_confirms_writes_and_has_them_when_it_is_promoted() {
    for (peer, fsync) in Peer::CURRENT.into_iter().zip(["always", "everysec"]) {
        let mut primary = member(1, peer.format().and("--min-replicas-ack-timeout 600000"));
        let replica =
            stock_replica(peer, &primary, &format!("--appendonly yes --appendfsync {fsync}"));
        wait_for_info(&primary, "takeover_state", "done");
        let (mut writer, mut observer) = (primary.client(), primary.client());
        assert_eq!(observer.info_field("failover_risk"), "a replica knows no epochs");
        writer.transcript("INCR n => 1");
        replica.signal(Signal::STOP);
        writer.send("INCR n");
        assert!(writer.is_unanswered(&mut observer));
        replica.signal(Signal::CONT);
        writer.transcript("=> 2");

        primary.restart();
        wait_for_info(&primary, "takeover_state", "done");
        primary.client().transcript("INCR n => 3");
        assert_eq!(syncs(&primary).0, 0);
        primary.kill();
        replica.client().transcript("REPLICAOF NO ONE => +OK \n INCR n => 4");
    }
}

#[test]
fn members_follow_a_stock_primary_and_one_takes_over_from_it() {
    for peer in Peer::CURRENT {
        let mut primary = start(peer.launch().volatile());
        let follows = words!["--replicaof", "127.0.0.1", primary.port()];
        let [mut lagging, current] = [(); 2].map(|()| member(1, &follows));
        [&lagging, &current].iter().for_each(|replica| wait_until_in_step(replica, &primary));
        primary.client().must_all(["INCR n", "WAIT 2 0"]);
        lagging.kill();
        primary.client().must_all(["INCR n", "WAIT 1 0"]);
        primary.kill();
        lagging.restart();
        lagging.client().must("REPLICAOF NO ONE");
        follow(&current, lagging.port());
        wait_for_info(&lagging, "takeover_state", "done");
        lagging.client().transcript("INCR n => 3");
    }
}

fn a_stock_replica_resumes_from_a_rebuilt_backlog(peer: Peer) {
    let mut primary = node(peer.format());
    let (cable, replica) = (Cable::to(&primary), start(peer.launch().volatile()));
    follow(&replica, cable.port());
    wait_until_in_step(&replica, &primary);
    let mut writer = primary.client();
    writer.must_all(["SELECT 3", "INCR n", "WAIT 1 0"]);
    cable.allow(0);
    // Their stand-ins take each of the two forms.
    for message in ["", "m", "a longer one"] {
        writer.must_all([words!["PUBLISH", "", message], words!["INCR", "n"]]);
    }
    primary.restart();
    cable.cut();
    cable.allow(usize::MAX);
    assert_converges(&replica, &primary, "after kill -9");
    assert_eq!(syncs(&primary), (0, 1));
}
