use std::collections::BTreeMap;

use fastrand::Rng;

use super::*;
use crate::value::elements::Duplicate;
use crate::value::{Kind, Large, Limits, Object};

type Model = BTreeMap<Vec<u8>, (Vec<u8>, Option<Timestamp>)>;

fn limits(hash_entries: usize, hash_value: usize) -> Limits {
    Limits { hash_entries, hash_value, ..Limits::default() }
}

#[track_caller]
fn assert_matches(object: &Object, model: &Model) {
    let hash = Hash::view(object);
    let mut fields: Vec<_> = hash.iter().collect();
    fields.sort_by_key(|field| field.name);
    let expected = model.iter().map(|(name, &(ref value, expiry))| Field { name, value, expiry });
    assert_eq!(fields, expected.collect::<Vec<_>>());
    assert_eq!((hash.len(), hash.iter().len()), (model.len(), model.len()));
    for field in fields {
        assert_eq!(hash.field(field.name), Some(field));
        assert!(field.expiry.is_none_or(|expiry| field_deadline(object) <= expiry));
    }
}

fn build(model: &Model, limits: &Limits) -> Option<Object> {
    let mut builder = Builder::new(limits);
    model.iter().for_each(|(name, (value, expiry))| builder.push(name, value, *expiry));
    builder.finish(b"key", None).unwrap()
}

/// Takes all that is due, in small steps, from both the hash and the model.
fn expire(object: &mut Object, model: &mut Model, limits: &Limits, now: Timestamp) {
    while field_deadline(object) < now {
        for name in take_expired(Slot::new(object, limits, &mut false), now, 3) {
            assert!(model.remove(&name).unwrap().1.unwrap() < now);
        }
    }
    assert!(model.values().all(|(_, expiry)| expiry.is_none_or(|expiry| expiry >= now)));
}

#[test]
fn a_hash_and_its_frozen_views_agree_with_a_map() {
    for seed in 0..24 {
        let mut random = Rng::with_seed(seed);
        let limits = limits(random.choice([0, 8, 512]).unwrap(), random.choice([4, 400]).unwrap());
        let (names, longest) = (random.choice([4, 20, 400]).unwrap(), random.usize(1..300));
        let (mut object, mut model) = (Object::empty(b"key", Kind::Hash), Model::new());
        let mut frozen = Vec::new();
        for step in 0..600 {
            let name = random.usize(..names).to_string().into_bytes();
            let value = vec![random.u8(..); random.usize(..longest)];
            let expiry =
                (step > 100 && random.bool()).then(|| Timestamp(step + random.i64(0..300)));
            let (existed, mut changed) = (model.contains_key(&name), false);
            let mut hash = Hash::edit(Slot::new(&mut object, &limits, &mut changed));
            match random.u8(..8) {
                0 => {
                    assert_eq!(hash.remove(&name), model.remove(&name).is_some());
                    assert_eq!(changed, existed);
                }
                1 | 2 => {
                    hash.set_expiry(&name, expiry);
                    model.entry(name).and_modify(|field| field.1 = expiry);
                    assert_eq!(changed, existed);
                }
                3 => {
                    assert_eq!(hash.set_with(&name, &value, |old| old), !existed);
                    model.entry(name).or_default().0 = value;
                }
                _ => {
                    assert_eq!(hash.set_with(&name, &value, |_| expiry), !existed);
                    model.insert(name, (value, expiry));
                }
            }
            if step % 60 == 0 {
                frozen.push((object.clone(), model.clone()));
                expire(&mut object, &mut model, &limits, Timestamp(step));
            }
        }
        frozen.push((object, model));
        for (object, mut model) in frozen {
            assert_matches(&object, &model);
            let Some(mut built) = build(&model, &limits) else { continue };
            assert_matches(&built, &model);
            expire(&mut built, &mut model, &limits, Timestamp(600));
        }
    }
}

#[test]
fn no_configured_limit_overfills_a_pack() {
    let limits = limits(usize::MAX, usize::MAX);
    for value in [vec![0; 1000], vec![0; 70_000]] {
        let (mut object, mut model) = (Object::empty(b"key", Kind::Hash), Model::new());
        for name in 0..70 {
            let expiry = (name > 55).then_some(Timestamp(1 << 45));
            let mut changed = false;
            let mut hash = Hash::edit(Slot::new(&mut object, &limits, &mut changed));
            hash.set_with(&[name], &value, |_| expiry);
            model.insert(vec![name], (value.clone(), expiry));
        }
        assert_matches(&object, &model);
        assert_matches(&build(&model, &limits).unwrap(), &model);
    }
}

#[test]
fn a_builder_reports_a_repeated_name() {
    let limits = Limits::default();
    for len in [1_u32, 100, 512, 2000] {
        let mut builder = Builder::new(&limits);
        (0..len).chain([len / 2]).for_each(|name| builder.push(&name.to_le_bytes(), b"", None));
        assert_eq!(builder.finish::<Large>(b"key", None).err(), Some(Duplicate));
    }
}

#[test]
fn a_small_hash_stays_in_its_entry_with_an_expiry_or_a_long_value() {
    let (limits, expiry) = (Limits::default(), Some(Timestamp(1 << 41)));
    let cases =
        [(5, None, "listpack", 24), (5, expiry, "listpackex", 40), (200, None, "hashtable", 216)];
    for (len, expiry, encoding, memory) in cases {
        let object =
            build(&Model::from([(b"a".to_vec(), (vec![0; len], expiry))]), &limits).unwrap();
        assert_eq!((object.encoding(), object.memory()), (encoding, memory));
    }
}
