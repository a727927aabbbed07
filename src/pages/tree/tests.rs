//! The tree against a plain vector, while clones are frozen and dropped.

use std::ops::Range;

use super::leaf::LEAF_CAPACITY;
use super::{Item, Tree};

/// Enough for three levels.
const LARGE: usize = LEAF_CAPACITY * 40;

#[derive(Clone, Copy, Debug, PartialEq)]
struct Run {
    key: u64,
    weight: usize,
}

impl Item for Run {
    type Key = u64;

    fn key(&self) -> u64 {
        self.key
    }

    fn weight(&self) -> usize {
        self.weight
    }
}

fn spans(model: &[Run]) -> impl Iterator<Item = (Range<usize>, Run)> {
    model.iter().scan(0, |next, run| {
        *next += run.weight;
        Some((*next - run.weight..*next, *run))
    })
}

fn weight(model: &[Run]) -> usize {
    model.iter().map(|run| run.weight).sum()
}

fn assert_same(tree: &Tree<Run>, model: &[Run], random: &mut fastrand::Rng) {
    assert_eq!(tree.weight(), weight(model));
    assert_eq!((tree.first(), tree.last()), (model.first(), model.last()));
    assert!(tree.iter().eq(model));
    for (span, run) in spans(model).step_by(7) {
        assert_eq!(tree.get(span.end - 1), Some((&run, run.weight - 1)));
        assert_eq!(tree.partition_point(|key| *key < run.key), span.start);
        assert_eq!(tree.find_by(|key| key.cmp(&run.key)), Some(&run));
    }
    let start = random.usize(..=tree.weight());
    let end = start + random.usize(1..500);
    let overlapping = spans(model).filter(|(span, _)| span.start < end && span.end > start);
    let mut expected = overlapping.map(|(_, run)| run).collect::<Vec<_>>().into_iter();
    let mut range = tree.range(start..end).copied();
    for _ in 0..=expected.len() {
        match random.bool() {
            true => assert_eq!(range.next(), expected.next()),
            false => assert_eq!(range.next_back(), expected.next_back()),
        }
    }
}

fn change(tree: &mut Tree<Run>, model: &mut Vec<Run>, grow: bool, random: &mut fastrand::Rng) {
    if model.is_empty() || random.u8(..10) < if grow { 8 } else { 1 } {
        let run = Run { key: random.u64(..), weight: random.usize(1..4) };
        let index = model.partition_point(|other| other.key < run.key);
        match random.bool() {
            true => tree.insert_in_order(run),
            false => tree.insert(tree.partition_point(|key| *key < run.key), run),
        }
        return model.insert(index, run);
    }
    let index = [0, model.len() - 1, random.usize(..model.len())][random.usize(..6).min(2)];
    let Run { key, weight } = model[index];
    let offset = random.usize(..weight);
    let position = tree.partition_point(|other| *other < key) + offset;
    match random.u8(..100) {
        0 if !grow => {
            let end = position + random.usize(..LARGE / 4);
            tree.remove_range(position..end);
            let kept = spans(model).filter(|(span, _)| span.start < position || span.end > end);
            *model = kept.map(|(_, run)| run).collect();
        }
        ..30 => assert_eq!(tree.remove(position), Some(model.remove(index))),
        30..60 => {
            assert_eq!(tree.remove_by(|other| other.cmp(&key)), Some(model.remove(index)));
            assert_eq!(tree.remove_by(|other| other.cmp(&key)), None);
        }
        _ => {
            let edited = Run { key: key + 1, weight: random.usize(..4) };
            let seen = tree.edit(position, |run, offset| (std::mem::replace(run, edited), offset));
            assert_eq!(seen, Some((model[index], offset)));
            model.splice(index..=index, (edited.weight > 0).then_some(edited));
        }
    }
}

#[test]
fn a_tree_and_its_frozen_clones_match_a_vector() {
    for seed in 0..4 {
        let random = &mut fastrand::Rng::with_seed(seed);
        let (mut tree, mut model) = (Tree::default(), Vec::new());
        let mut frozen = Vec::new();
        for (grow, goal) in [(true, LARGE), (false, 0), (true, LARGE / 8)] {
            while if grow { model.len() < goal } else { model.len() > goal } {
                change(&mut tree, &mut model, grow, random);
                if random.u8(..100) == 0 {
                    frozen.push((tree.clone(), model.clone()));
                }
                if frozen.len() > 2 {
                    let (tree, model) = frozen.swap_remove(random.usize(..frozen.len()));
                    assert_same(&tree, &model, random);
                }
            }
            assert_same(&tree, &model, random);
        }
    }
}

fn tree_of(keys: impl Iterator<Item = usize>) -> Tree<Run> {
    let mut tree = Tree::default();
    keys.for_each(|key| tree.insert_in_order(Run { key: key as u64, weight: 1 }));
    tree
}

#[test]
fn nodes_fill_up_when_items_arrive_in_either_order() {
    for tree in [tree_of(0..LARGE * 4), tree_of((0..LARGE * 4).rev())] {
        assert!(tree.iter().map(|run| run.key).eq(0..LARGE as u64 * 4));
        assert!(tree.footprint() < tree.weight() * size_of::<Run>() * 11 / 10);
    }
}

#[test]
fn sparse_nodes_merge() {
    let mut tree = tree_of(0..LARGE);
    let full = tree.footprint();
    for position in (0..LARGE).rev().filter(|position| position % 16 != 0) {
        tree.remove(position);
    }
    assert!(tree.footprint() < full / 4);
    tree.remove_range(0..usize::MAX);
    assert_eq!((tree.weight(), tree.footprint()), (0, Tree::<Run>::default().footprint()));
}

#[test]
fn a_tree_of_few_items_takes_little_more_than_they_do() {
    const HEADER: usize = 32;
    assert_eq!(Tree::<Run>::default().footprint(), 0);
    for len in 1..LEAF_CAPACITY / 4 {
        assert!(tree_of(0..len).footprint() < HEADER + 2 * len * size_of::<Run>(), "{len} items");
    }
    let mut tree = tree_of(0..LARGE);
    tree.remove_range(1..LARGE);
    assert_eq!(tree.footprint(), HEADER + size_of::<Run>());
}

#[test]
fn a_small_tree_and_its_frozen_clones_match_a_vector() {
    let random = &mut fastrand::Rng::with_seed(1);
    let (mut tree, mut model) = (Tree::default(), Vec::new());
    for step in 0..4000 {
        let (frozen, frozen_model) = (tree.clone(), model.clone());
        change(&mut tree, &mut model, step % 100 < 40, random);
        assert_same(&tree, &model, random);
        assert_same(&frozen, &frozen_model, random);
    }
}

#[test]
fn a_tree_that_is_built_at_once_is_like_any_other() {
    let random = &mut fastrand::Rng::with_seed(1);
    for len in [0, 1, 15, 16, LEAF_CAPACITY, LEAF_CAPACITY + 1, LEAF_CAPACITY * 31 + 1, LARGE] {
        let mut model =
            Vec::from_iter((0..len).map(|it| Run { key: it as u64, weight: 1 + it % 3 }));
        let mut tree = Tree::of(model.iter().copied());
        assert_same(&tree, &model, random);
        assert_eq!(tree.remove(tree.weight().saturating_sub(1)), model.pop());
        assert_same(&tree, &model, random);
    }
}
