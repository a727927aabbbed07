//! Arrays against a `BTreeMap`, while views of them are frozen and dropped.

use std::collections::BTreeMap;

use fastrand::Rng;

use super::{Array, Builder, MAX_INDEX, Paged};
use crate::value::{Kind, LargeForm, Limits, Object, Shape, Slot};

type Model = BTreeMap<u64, Vec<u8>>;

fn index(random: &mut Rng) -> u64 {
    match random.u32(..10) {
        0 => MAX_INDEX - random.u64(..130),
        1..4 => random.u64(..20_000),
        _ => random.u64(..200),
    }
}

/// Sizes on both sides of what a slice holds, and of what a u16 does.
fn value(random: &mut Rng) -> Vec<u8> {
    let len = match random.u32(..100) {
        0 => 70_000,
        1..4 => random.usize(2030..2060),
        4..30 => random.usize(100..400),
        _ => random.usize(..3),
    };
    vec![random.u8(..); len]
}

fn assert_same(array: &Paged, model: &Model) {
    let expected = model.iter().map(|(&index, value)| (index, value.as_slice()));
    assert!(array.iter().eq(expected.clone()) && array.iter().rev().eq(expected.rev()));
    let length = model.keys().next_back().map_or(0, |last| last + 1);
    assert_eq!((array.count(), array.length()), (model.len(), length));
}

#[test]
fn random_changes_agree_with_a_map_and_leave_frozen_views_alone() {
    for seed in 0..8 {
        let (mut random, limits) = (Rng::with_seed(seed), Limits::default());
        let (mut object, mut model) = (Object::empty(b"k", Kind::Array), Model::new());
        let mut frozen = (object.clone(), model.clone());
        for step in 0..3000 {
            let (mut changed, at) = (false, index(&mut random));
            let reach = [0, 0, 3, 70, 700][random.usize(..5)];
            let near = at..=at.saturating_add(random.u64(..=reach)).min(MAX_INDEX);
            let mut editor = Array::edit(Slot::new(&mut object, &limits, &mut changed));
            if random.u32(..8) == 0 {
                let before = model.len();
                model.retain(|index, _| !near.contains(index));
                assert_eq!(editor.remove(near.clone()), before - model.len());
                assert_eq!(changed, before > model.len());
            } else {
                let value = value(&mut random);
                let added = editor.set([(at, value.as_slice())].into_iter());
                assert_eq!(added == 1, model.insert(at, value).is_none());
            }
            let (array, probe) = (Array::view(&object), index(&mut random));
            assert_eq!(array.get(probe), model.get(&probe).map(Vec::as_slice));
            let expected = model.range(near.clone()).map(|(&index, it)| (index, it.as_slice()));
            assert_eq!(array.count_in(&near), expected.clone().count());
            assert!(array.range(near).eq(expected));
            if step % 250 == 0 {
                assert_same(array, &model);
                assert_same(Array::view(&frozen.0), &frozen.1);
                let mut builder = Builder::default();
                array.iter().for_each(|(index, value)| builder.push(index, value));
                let built = Array::object(b"k", builder.finish(0));
                object = built.filter(|_| random.bool()).unwrap_or(object);
                frozen = (object.clone(), model.clone());
            }
        }
    }
}

#[test]
fn short_neighbours_take_under_three_bytes_beside_their_own() {
    let mut array = Paged::default();
    (0..100_000).for_each(|index| array.set(index, b"12345"));
    assert!(array.memory() < 100_000 * 8, "{}", array.memory());
}
