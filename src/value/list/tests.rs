//! Lists against a `VecDeque`, while views of them are frozen and dropped.

use std::collections::VecDeque;

use fastrand::Rng;

use super::{Editor, End, List, View};
use crate::value::{Draft, Kind, Large, Limits, Object, Shape, Slot};

type Model = VecDeque<Vec<u8>>;

/// Few enough values that some are equal, with sizes on both sides of every boundary.
fn element(random: &mut Rng) -> Vec<u8> {
    let len = match random.u32(..100) {
        0 => random.usize(4070..4100),
        1 if random.bool() => 70_000,
        1..10 => random.usize(253..258),
        10..30 => 40,
        _ => random.usize(..3),
    };
    vec![[0, b'a', 255][random.usize(..3)]; len]
}

fn range(random: &mut Rng, len: usize) -> std::ops::Range<usize> {
    let start = random.usize(..=len);
    start..random.usize(start..=len)
}

/// Makes one change to both, and says whether it changed anything.
fn change(list: &mut Editor<Large>, model: &mut Model, random: &mut Rng) -> bool {
    let (len, end) = (model.len(), if random.bool() { End::Front } else { End::Back });
    let count = [0, 1, 1, 1, 5, 150][random.usize(..6)];
    match random.u32(..10) {
        0..4 => {
            let elements: Vec<_> = (0..count).map(|_| element(random)).collect();
            list.extend(end, &elements);
            let push = if end == End::Front { Model::push_front } else { Model::push_back };
            elements.into_iter().for_each(|element| push(model, element));
        }
        4..7 => {
            let count = if random.u32(..30) == 0 { random.usize(..=len) } else { count.min(len) };
            list.remove(end, count);
            model.drain(end.outermost(count, len));
        }
        7 if len > 0 => {
            let position = random.usize(..len);
            model[position] = element(random);
            list.set(position, &model[position]);
            return true;
        }
        8 => {
            let (positions, unwanted) = (range(random, len), element(random));
            list.remove_equal(positions.clone(), &unwanted);
            let mut counter = 0..;
            model.retain(|it| !(positions.contains(&counter.next().unwrap()) && *it == unwanted));
        }
        _ => {
            let position = random.usize(..=len);
            model.insert(position, element(random));
            list.insert(position, &model[position]);
        }
    }
    model.len() != len
}

fn assert_same(list: View, model: &Model, random: &mut Rng) {
    assert_eq!(list.len(), model.len());
    assert!(list.iter().eq(model));
    let positions = range(random, model.len());
    assert_eq!(list.get(positions.end), model.get(positions.end).map(Vec::as_slice));
    let (mut ours, mut theirs) = (list.range(positions.clone()), model.range(positions));
    while ours.len() > 0 {
        match random.bool() {
            true => assert_eq!(ours.next(), theirs.next().map(Vec::as_slice)),
            false => assert_eq!(ours.next_back(), theirs.next_back().map(Vec::as_slice)),
        }
    }
    assert_eq!((ours.next(), theirs.next()), (None, None));
    if let View::Paged(paged) = list {
        assert!(paged.chunk_sizes().iter().all(|&(count, bytes)| count == 1 || bytes <= 4096));
    }
}

#[test]
fn a_list_follows_its_model_and_frozen_views_stay_as_they_were() {
    for (seed, list_size) in (0..).zip([-2, -2, -2, -1, -5, 0, 1, 5, 128, 128]) {
        let (mut random, limits) =
            (Rng::with_seed(seed), Limits { list_size, ..Limits::default() });
        let (mut object, mut model) = (Object::empty(b"key", Kind::List), Model::new());
        let mut frozen = (object.clone(), model.clone());
        for _ in 0..500 {
            let mut marked = false;
            let mut list = List::edit(Slot::new(&mut object, &limits, &mut marked));
            let changed = change(&mut list, &mut model, &mut random);
            assert_eq!(marked, changed, "seed {seed}");
            assert_same(List::view(&object), &model, &mut random);
            if random.u32(..20) == 0 {
                assert_same(List::view(&frozen.0), &frozen.1, &mut random);
                frozen = (object.clone(), model.clone());
            }
        }
    }
}

fn numbers(count: u32) -> Draft<List> {
    let mut draft = Draft::new(List, b"key", &Limits::default());
    draft.edit().extend(End::Back, (0..count).map(|number| number.to_string()));
    draft
}

#[test]
fn a_small_list_takes_one_byte_beside_each_element() {
    assert_eq!(numbers(20).finish().unwrap().bytes().len(), 4 + 20 + 30);
}

#[test]
fn a_list_that_shrinks_is_packed_again() {
    let mut draft = numbers(10_000);
    assert!(matches!(draft.edit().view(), View::Paged(_)));
    draft.edit().remove(End::Front, 9_990);
    assert_eq!(draft.finish().unwrap().encoding(), "listpack");
}

#[test]
fn changes_in_the_middle_leave_chunks_half_full() {
    let (mut draft, mut random) = (numbers(20_000), Rng::with_seed(1));
    let mut list = draft.edit();
    for _ in 0..2_000 {
        list.insert(random.usize(..list.len()), &[b'x'; 100]);
        list.push_back(b"last");
    }
    list.remove_equal(0..list.len(), &[b'x'; 100]);
    let View::Paged(paged) = list.view() else { panic!("the list is large") };
    let sizes = paged.chunk_sizes();
    assert!(sizes.iter().map(|(_, bytes)| bytes).sum::<usize>() > sizes.len() * 2048);
}

#[test]
fn a_write_to_a_frozen_list_does_not_copy_a_huge_element() {
    let mut draft = numbers(10);
    draft.edit().push_back(&[b'x'; 100_000]);
    let frozen = draft.finish().unwrap();
    let (mut object, limits, mut marked) = (frozen.clone(), Limits::default(), false);
    let mut list = List::edit(Slot::new(&mut object, &limits, &mut marked));
    list.push_back(b"after");
    list.set(9, b"before");
    list.remove(End::Back, 1);
    assert!(std::ptr::eq(list.view().get(10).unwrap(), List::view(&frozen).get(10).unwrap()));
}
