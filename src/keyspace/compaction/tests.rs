//! Compaction through every kind of large value, seen by where the elements lie.

use std::collections::BTreeMap;

use fastrand::Rng;

use super::*;
use crate::clock::Timestamp;
use crate::config::Config;
use crate::keyspace::{Database, DbIndex, NewExpiry};
use crate::value::{Editor, Hash, Kind, List, Set, Shape, SortedSet, Str};

const DB: DbIndex = DbIndex(3);
const ELEMENTS: usize = 2500;
/// Too long for a slab, so that every element has to move.
const ELEMENT_BYTES: usize = 600;

fn element(number: usize) -> Vec<u8> {
    format!("{number:0ELEMENT_BYTES$}").into_bytes()
}

fn add(space: &mut Keyspace, number: usize) {
    let (mut keys, element) = (space.keys(DB), element(number));
    keys.upsert(Hash, b"hash", "", |hash| Ok(hash.set(&number.to_be_bytes(), &element))).unwrap();
    keys.upsert(Set, b"set", "", |set| Ok(set.insert(&element))).unwrap();
    keys.upsert(SortedSet, b"zset", "", |set| Ok(set.insert(&element, 1.0))).unwrap();
    let push = |list: &mut Editor<List>| {
        list.push_back(&element);
        Ok(())
    };
    keys.upsert(List, b"list", "", push).unwrap();
    if number.is_multiple_of(10) {
        keys.set_string(&number.to_be_bytes(), &element.repeat(10), NewExpiry::Clear);
    }
}

fn filled() -> Keyspace {
    let mut space = Keyspace::new(&Config::default(), Timestamp(0), Rng::with_seed(1));
    (0..ELEMENTS).for_each(|number| add(&mut space, number));
    space
}

fn elements(object: &Object) -> Vec<&[u8]> {
    match object.kind() {
        Kind::Hash => Hash::view(object).iter().map(|field| field.value).collect(),
        Kind::Set => Set::view(object).iter().collect(),
        Kind::List => List::view(object).iter().collect(),
        Kind::SortedSet => SortedSet::view(object).iter().map(|(member, _)| member).collect(),
        _ => vec![Str::view(object)],
    }
}

fn contents(database: &Database) -> BTreeMap<Vec<u8>, Vec<Vec<u8>>> {
    let owned = |object| elements(object).into_iter().map(Vec::from).collect();
    database.objects().iter().map(|object| (object.key().to_vec(), owned(object))).collect()
}

fn addresses(space: &Keyspace) -> Vec<usize> {
    let objects = space.databases[DB.position()].objects().iter();
    objects.flat_map(elements).map(|element| element.as_ptr().addr()).collect()
}

fn count_moved(before: &[usize], after: &[usize]) -> usize {
    before.iter().zip(after).filter(|(before, after)| before != after).count()
}

fn compact(space: &mut Keyspace) {
    let mut compaction = Compaction::new(Scope::SlabsAndHeap);
    while !compaction.step(space) {}
}

#[test]
fn every_element_moves_a_few_at_a_time_and_none_changes() {
    let mut space = filled();
    let (expected, start) = (contents(&space.databases[DB.position()]), addresses(&space));
    let (mut compaction, mut before) = (Compaction::new(Scope::SlabsAndHeap), start.clone());
    while !compaction.step(&mut space) {
        let after = addresses(&space);
        assert!(count_moved(&before, &after) < 80);
        before = after;
    }
    assert_eq!(count_moved(&start, &before), start.len());
    assert!(contents(&space.databases[DB.position()]) == expected);

    let set = SortedSet::view(space.databases[DB.position()].objects().get(b"zset").unwrap());
    set.scan(Default::default(), usize::MAX, |(member, _)| {
        let rank = set.rank(member).unwrap().0;
        let (ordered, _) = set.range(rank..rank + 1).next().unwrap();
        assert_eq!(ordered.as_ptr(), member.as_ptr(), "a member is stored once");
    });
}

#[test]
fn what_a_view_shares_stays_where_it_is() {
    let mut space = filled();
    let view = space.databases[DB.position()].clone();
    // Each of these makes the way to some shared elements the keyspace's own.
    (ELEMENTS..ELEMENTS + 50).for_each(|number| add(&mut space, number));
    let before = addresses(&space);
    compact(&mut space);
    assert!(count_moved(&before, &addresses(&space)) < 250);
    assert_eq!(contents(&view)[&b"set"[..]].len(), ELEMENTS);
}

#[test]
fn other_threads_read_frozen_views_beside_writes_and_compaction() {
    let (mut space, mut random) = (filled(), Rng::with_seed(2));
    let mut compaction = Compaction::new(Scope::SlabsAndHeap);
    std::thread::scope(|scope| {
        for round in 1..=8 {
            let view = space.databases[DB.position()].clone();
            let expected = contents(&view);
            scope.spawn(move || assert!(contents(&view) == expected));
            for number in round * ELEMENTS..round * ELEMENTS + 200 {
                add(&mut space, number);
                let (mut keys, old) = (space.keys(DB), random.usize(..ELEMENTS));
                keys.update(Hash, b"hash", "", |hash| Ok(hash.remove(&old.to_be_bytes()))).unwrap();
                keys.update(Set, b"set", "", |set| Ok(set.remove(&element(old)))).unwrap();
                keys.update(SortedSet, b"zset", "", |set| Ok(set.remove(&element(old)))).unwrap();
                keys.delete(&old.to_be_bytes());
                if compaction.step(&mut space) {
                    compaction = Compaction::new(Scope::SlabsAndHeap);
                }
            }
        }
    });
}
