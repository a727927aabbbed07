use super::*;
use crate::output::Recorded;
use crate::simulation::{Parts, config};

#[test]
fn a_replica_offers_its_stored_position_and_goes_on_from_there() {
    let (Parts { clock, workers, .. }, link) = (Parts::default(), &mut Recorded::default());
    let config = &Config { replicaof: Some(("primary".into(), 1)), ..config() };
    let mut replication = Replication::new(config, clock, fastrand::Rng::new(), &workers);
    let id = "7".repeat(40);
    let stored = [("repl-id", &*id), ("repl-offset", "10"), ("repl-stream-db", "2")];
    let stored = stored.map(|(name, value)| (name.into(), value.into()));
    let progress =
        AofProgress { has_aof: false, released: None, synced: None, expects_syncs: false };
    let peers = &mut Peers { net: link, config, latest: Default::default() };
    replication.resume(StoredPosition::in_snapshot(&stored), peers);
    replication.advance_link(OwnState { progress, full_disk: None, is_stopping: false }, peers);

    replication.receive(ClientId::FIRST, &mut &b"+OK\r\n+OK\r\n+OK\r\n"[..], peers);
    assert!(peers.net.take().ends_with(&format!("PSYNC $40 {id} $2 11 ")));
    replication.receive(ClientId::FIRST, &mut &b"+CONTINUE\r\n"[..], peers);
    assert_eq!(replication.next_event(), Some(Event::LinkUp(ClientId::FIRST, DbIndex(2))));
}
