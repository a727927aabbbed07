use super::*;
use crate::keyspace::{DbIndex, NewExpiry};
use crate::output::Recorded;
use crate::simulation::{Parts, config};

#[test]
fn only_the_keys_that_the_target_accepts_are_deleted() {
    let (Parts { clock, workers, .. }, target, db) =
        (Parts::default(), &mut Recorded::default(), DbIndex(0));
    let mut keyspace = Keyspace::new(&config(), clock.now(), fastrand::Rng::new());
    let objects = [b"a", b"b"].map(|key| {
        keyspace.keys(db).set_string(key, b"value", NewExpiry::Clear);
        keyspace.keys(db).peek(key).unwrap().clone()
    });
    let order = Order {
        slot: None,
        is_second_try: false,
        yields: false,
        fences: false,
        target: Address { host: "target".into(), port: 1, tls: false },
        target_db: 3,
        credentials: Vec::new(),
        timeout_millis: 1000,
        keeps_source: false,
        replaces: false,
        db,
        is_from_replica: false,
        options: (&config()).into(),
        objects: objects.into(),
    };
    let mut migrations = Migrations::new(clock, &workers);
    let id = migrations.start(order, None, Batch(0), target);
    assert_eq!(target.take(), "*2 $6 SELECT $1 3 ");
    migrations.receive(id, &mut &b"+OK\r\n"[..], target);
    migrations.receive(id, &mut &b"+OK\r\n-BUSYKEY\r\n"[..], target);
    assert!(migrations.conclude(id, false, &mut keyspace, target).is_err() && !target.is_closed);
    assert_eq!([b"a", b"b"].map(|key| keyspace.keys(db).peek(key).is_some()), [false, true]);
}
