use std::collections::{BTreeMap, BTreeSet};

use crate::clock::Timestamp;
use crate::config::Config;
use crate::hash_slot::{self, SlotSet};
use crate::keyspace::{Compaction, DbIndex, Keyspace, NewExpiry, expire_due};
use crate::pages::{Cursor, PAGE_WALKS, Scope};

const DB: DbIndex = DbIndex(0);

fn node() -> Keyspace {
    let config = Config { cluster_enabled: true, ..Config::default() };
    Keyspace::new(&config, Timestamp(1000), fastrand::Rng::with_seed(1))
}

/// Half of the keys share three slots, and the rest have one each or nearly.
fn key(number: u32) -> Vec<u8> {
    if number.is_multiple_of(2) {
        format!("{{{}}}{number}", number % 3)
    } else {
        number.to_string()
    }
    .into()
}

#[test]
fn a_scan_gives_each_lasting_key_once_while_slots_grow_and_empty() {
    for seed in 0..4 {
        let (mut space, mut random) = (node(), fastrand::Rng::with_seed(seed));
        (0..6000).for_each(|number| space.keys(DB).set_string(&key(number), b"", NewExpiry::Clear));
        let (mut cursor, mut seen) = (Cursor(0), BTreeMap::<Vec<u8>, u32>::new());
        loop {
            let objects = space.databases[0].objects();
            cursor = objects.scan(cursor, random.usize(1..40), |it| {
                *seen.entry(it.key().into()).or_default() += 1
            });
            assert!(cursor.0 < 1 << Cursor::BITS);
            if cursor == Cursor(0) {
                break;
            }
            for _ in 0..50 {
                match key(random.u32(3000..20_000)) {
                    key if seed % 2 == 0 => space.keys(DB).set_string(&key, b"", NewExpiry::Clear),
                    key => _ = space.keys(DB).delete(&key),
                }
            }
        }
        assert!((0..3000).all(|number| seen.contains_key(&key(number))));
        assert!(seen.values().all(|&times| times == 1));
    }
}

#[test]
fn the_figures_of_the_slots_agree_with_their_keys_and_a_view_stands_still() {
    let (mut space, mut random, mut model) = (node(), fastrand::Rng::with_seed(1), BTreeMap::new());
    for round in 0..10 {
        let (view, frozen) = (space.databases[0].clone(), model.len());
        for _ in 0..2000 {
            let (key, expiry) = (
                key(random.u32(..4000)),
                random.bool().then(|| Timestamp(random.i64(1000..1020) + round)),
            );
            if random.u8(..4) == 0 {
                assert_eq!(space.keys(DB).delete(&key), model.remove(&key).is_some());
            } else {
                space.keys(DB).set_string(
                    &key,
                    b"",
                    expiry.map_or(NewExpiry::Clear, NewExpiry::At),
                );
                model.insert(key, expiry);
            }
        }
        assert_eq!((view.len(), view.objects().iter().count()), (frozen, frozen));
        drop(view);
        space.now.0 += 1;
        while expire_due(&mut space) {}
        model.retain(|_, expiry| expiry.is_none_or(|time| time >= space.now));
        let mut compaction = Compaction::new(Scope::SlabsAndHeap);
        while !compaction.step(&mut space) {}
        let objects = space.databases[0].objects();
        assert!(
            BTreeSet::from_iter(objects.iter().map(|it| it.key().to_vec())).iter().eq(model.keys())
        );
        assert_eq!(
            (objects.len(), objects.expiring()),
            (model.len(), model.values().flatten().count())
        );
        let expiring =
            (0..objects.expiring()).map(|rank| objects.nth_expiring(rank).unwrap().key());
        assert_eq!(BTreeSet::from_iter(expiring).len(), objects.expiring());
        let slot = hash_slot::of(b"0");
        let in_slot = model.keys().filter(|key| hash_slot::of(key) == slot).count();
        assert_eq!(
            (objects.count_in_slot(slot), objects.only(|it| it == slot).len()),
            (in_slot, in_slot)
        );
    }
}

#[test]
fn counting_listing_and_dropping_a_slot_read_only_its_own_pages() {
    let mut space = node();
    (0..20_000).for_each(|number| space.keys(DB).set_string(&key(number), b"", NewExpiry::Clear));
    let (slot, before) = (hash_slot::of(&key(7)), PAGE_WALKS.get());
    let count = space.count_in_slot(slot);
    assert_eq!(space.databases[0].objects().in_slot(slot).count(), count);
    assert!(space.delete_slots(&SlotSet::from_iter([slot]), usize::MAX));
    assert_eq!((space.count_in_slot(slot), space.databases[0].len()), (0, 20_000 - count));
    assert!(count > 0 && PAGE_WALKS.get() - before < 10);
}

#[test]
fn a_hidden_slot_is_not_listed_and_does_not_expire() {
    let mut space = node();
    for key in ["a", "b"] {
        space.keys(DB).set_string(key.as_bytes(), b"", NewExpiry::At(Timestamp(1001)));
    }
    space.hidden = Some(SlotSet::from_iter([hash_slot::of(b"a")]));
    assert_eq!(space.keys(DB).whole().len(), 1);
    space.now = Timestamp(2000);
    while expire_due(&mut space) {}
    assert_eq!(Vec::from_iter(space.databases[0].objects().iter().map(|it| it.key())), [b"a"]);
    space.hidden = None;
    while expire_due(&mut space) {}
    assert!(space.databases[0].is_empty());
}
