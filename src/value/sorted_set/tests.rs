//! Both forms against a plain map, while views are frozen and dropped.

use std::collections::BTreeMap;

use super::*;
use crate::value::elements::Duplicate;
use crate::value::{Kind, Large, Limits, Object};

type Model = BTreeMap<Vec<u8>, f64>;

fn in_order(model: &Model) -> Vec<Scored<'_>> {
    let mut members: Vec<_> = model.iter().map(|(member, score)| (&member[..], *score)).collect();
    members.sort_by(|left, right| left.1.total_cmp(&right.1));
    members
}

fn some_ranks(len: usize, random: &mut fastrand::Rng) -> Range<usize> {
    let start = random.usize(..=len);
    start..len.min(start + random.usize(..80))
}

fn assert_same(object: &Object, model: &Model, random: &mut fastrand::Rng) {
    let (set, members) = (SortedSet::view(object), in_order(model));
    assert_eq!(set.iter().collect::<Vec<_>>(), members);
    let ranks = some_ranks(members.len(), random);
    assert_eq!(set.range(ranks.clone()).len(), ranks.len());
    assert!(set.range(ranks.clone()).rev().eq(members[ranks.clone()].iter().copied().rev()));
    for rank in ranks {
        let (member, score) = members[rank];
        assert_eq!((set.score(member), set.rank(member)), (Some(score), Some((rank, score))));
        let lower = members.partition_point(|other| other.1 < score);
        assert_eq!(set.partition_by_score(|other| other < score), lower);
    }
    let mut scanned = Model::new();
    set.scan(Cursor(0), usize::MAX, |(member, score)| _ = scanned.insert(member.into(), score));
    assert_eq!(&scanned, model);
}

fn change(set: &mut Editor<Large>, model: &mut Model, member: Vec<u8>, random: &mut fastrand::Rng) {
    match random.u8(..200) {
        0 => {
            let ranks = some_ranks(model.len(), random);
            let gone: Vec<_> =
                in_order(model)[ranks.clone()].iter().map(|it| it.0.to_vec()).collect();
            gone.iter().for_each(|member| _ = model.remove(member));
            set.remove_range(ranks);
        }
        1..40 => assert_eq!(set.remove(&member), model.remove(&member).is_some()),
        _ => {
            let scores = [f64::from(random.i8(-3..3)), random.f64(), f64::INFINITY, -1e300];
            let score = scores[random.usize(..scores.len())];
            assert_eq!(set.insert(&member, score), model.insert(member, score).is_none());
        }
    }
}

#[test]
fn a_sorted_set_and_its_frozen_views_match_a_map() {
    let usual = Limits::default();
    let loose = Limits { sorted_set_entries: usize::MAX, sorted_set_value: usize::MAX, ..usual };
    for (limits, names, width, encoding) in [
        (usual, 100, 1, "listpack"),
        (usual, 2000, 1, "skiplist"),
        (loose, 50, 244, "listpack"),
        (loose, 50, 245, "skiplist"),
        (loose, 2000, 200, "skiplist"),
    ] {
        let random = &mut fastrand::Rng::with_seed(names);
        let (mut object, mut model) = (Object::empty(b"key", Kind::SortedSet), Model::new());
        for _ in 0..20 {
            let frozen = (object.clone(), model.clone());
            for _ in 0..100 {
                let member = format!("{:width$}", random.u64(..names)).into_bytes();
                let mut changed = false;
                let set = &mut SortedSet::edit(Slot::new(&mut object, &limits, &mut changed));
                let before = (model.len(), model.get(&member).copied());
                change(set, &mut model, member.clone(), random);
                assert_eq!(changed, before != (model.len(), model.get(&member).copied()));
            }
            assert_same(&frozen.0, &frozen.1, random);
        }
        let builder: Builder = model.iter().map(|(member, score)| (&member[..], *score)).collect();
        for object in [object, builder.finish(b"key", &limits).unwrap().unwrap()] {
            assert_eq!(object.encoding(), encoding);
            assert_same(&object, &model, random);
        }
    }
}

fn numbered(count: u32) -> Builder {
    let mut builder = Builder::default();
    (0..count).rev().for_each(|n| builder.push(format!("member:{n}").as_bytes(), n.into()));
    builder
}

#[test]
fn a_builder_reports_a_member_that_comes_twice() {
    for count in [5, 500] {
        let mut builder = numbered(count);
        builder.push(b"member:3", -1.0);
        assert_eq!(builder.finish::<Large>(b"key", &Limits::default()).err(), Some(Duplicate));
    }
}

#[test]
fn a_short_member_of_a_large_set_takes_about_fifty_bytes() {
    let object: Object = numbered(50_000).finish(b"key", &Limits::default()).unwrap().unwrap();
    assert!((40..56).contains(&(object.memory() / object.len())), "{}", object.memory());
}
