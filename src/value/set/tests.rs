use std::collections::BTreeSet;

use fastrand::Rng;

use super::*;
use crate::resp::number::parse_integer;
use crate::value::elements::{Built, Duplicate};
use crate::value::{Kind, Large, Object};

type Model = BTreeSet<Vec<u8>>;

#[track_caller]
fn assert_matches(object: &Object, model: &Model) {
    let set = Set::view(object);
    let mut members: Vec<_> = set.iter().collect();
    if object.encoding() == "intset" {
        assert!(members.is_sorted_by_key(|member| parse_integer(member).unwrap()));
    }
    members.sort();
    assert_eq!(members, model.iter().collect::<Vec<_>>());
    assert_eq!((set.len(), set.iter().len()), (model.len(), model.len()));
    assert!(model.iter().all(|member| set.contains(member)));
}

fn build(members: impl IntoIterator<Item: AsRef<[u8]>>, limits: &Limits) -> Built<Large> {
    let mut builder = Builder::new(limits);
    members.into_iter().for_each(|member| builder.push(member.as_ref()));
    builder.finish(b"key", None)
}

fn any_member(random: &mut Rng, spread: i64, allows_text: bool) -> Vec<u8> {
    const NEAR_INTEGERS: [&str; 6] = ["", "-", "-0", "01", "\x001", "9223372036854775808"];
    match random.u8(..40) {
        0 if allows_text => random.choice(NEAR_INTEGERS).unwrap().into(),
        1 if allows_text => vec![b'x'; random.usize(..300)],
        2 => (random.choice([i64::MIN, i64::MAX]).unwrap() >> random.u8(..64)).to_string().into(),
        _ => random.i64(-spread..spread).to_string().into(),
    }
}

#[test]
fn a_set_and_its_frozen_views_agree_with_a_plain_set() {
    for seed in 0..40 {
        let random = &mut Rng::with_seed(seed);
        let [set_integers, set_entries] = [(); 2].map(|()| random.choice([0, 16, 512]).unwrap());
        let limits = Limits { set_integers, set_entries, ..Limits::default() };
        let (spread, text_from) = (random.choice([3, 12, 500]).unwrap(), random.usize(..900));
        let (mut object, mut model) = (Object::empty(b"key", Kind::Set), Model::new());
        let mut frozen = Vec::new();
        for step in 0..600 {
            let (member, mut changed) = (any_member(random, spread, step >= text_from), false);
            let len = model.len();
            let mut set = Set::edit(Slot::new(&mut object, &limits, &mut changed));
            let stranger = any_member(random, spread, true);
            assert_eq!(set.view().contains(&stranger), model.contains(&stranger));
            match random.u8(..8) {
                0 | 1 => assert_eq!(set.remove(&member), model.remove(&member)),
                2 => assert_eq!(set.pop(random).is_some_and(|it| model.remove(it.key())), len > 0),
                _ => assert_eq!(set.insert(&member), model.insert(member)),
            }
            assert_eq!(changed, model.len() != len);
            if step % 60 == 0 {
                frozen.push((object.clone(), model.clone()));
            }
        }
        frozen.push((object, model));
        for (object, model) in frozen {
            assert_matches(&object, &model);
            let built = build(&model, &limits).unwrap();
            assert_matches(&built.unwrap_or(Object::empty(b"key", Kind::Set)), &model);
        }
    }
}

#[test]
fn no_configured_limit_overfills_a_pack() {
    let (set_integers, set_entries, set_value) = (usize::MAX, usize::MAX, usize::MAX);
    let limits = Limits { set_integers, set_entries, set_value, ..Limits::default() };
    let integers = (0..3500).map(|number| (i64::MIN + number).to_string().into_bytes()).collect();
    let texts = (0..70).map(|byte| vec![byte; 1000]).collect();
    for model in [integers, texts, Model::from([vec![0; 70_000]])] {
        let (mut object, mut changed) = (Object::empty(b"key", Kind::Set), false);
        let mut set = Set::edit(Slot::new(&mut object, &limits, &mut changed));
        assert!(model.iter().all(|member| set.insert(member)));
        assert_matches(&object, &model);
        assert_matches(&build(&model, &limits).unwrap().unwrap(), &model);
    }
}

#[test]
fn a_builder_reports_a_repeated_member() {
    for (prefix, len) in [("", 1), ("", 300), ("", 2000), ("m", 1), ("m", 100), ("m", 128)] {
        let members = (0..len).chain([len / 2]).map(|number| format!("{prefix}{number}"));
        assert_eq!(build(members, &Limits::default()).err(), Some(Duplicate));
    }
}

#[test]
fn a_built_set_has_the_encoding_that_redis_would_give_it() {
    let integers = [("", 512, "intset"), ("", 513, "hashtable")];
    let texts = [("m", 128, "listpack"), ("m", 129, "hashtable")];
    for (prefix, len, encoding) in [integers, texts].concat() {
        let members = (0..len).map(|number| format!("{prefix}{number}"));
        assert_eq!(build(members, &Limits::default()).unwrap().unwrap().encoding(), encoding);
    }
}
