//! The entry and the table against plain models, while views are frozen and dropped.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;

use super::*;
use crate::clock::Timestamp;

type Model = BTreeMap<Vec<u8>, Vec<u8>>;

fn key(number: usize) -> Vec<u8> {
    number.to_string().into_bytes()
}

fn insert(table: &mut Table<()>, key: &[u8], value: &[u8]) -> Place {
    let hash = KeyHash::of(key);
    let Some((place, _)) = table.find(hash, key) else {
        return table.insert_new(hash, Entry::new(key, 0, None, value));
    };
    table.at_mut(place).set_bytes(value);
    place
}

fn filled(count: usize) -> Table<()> {
    let mut table = Table::default();
    for number in 0..count {
        insert(&mut table, &key(number), b"");
    }
    table
}

fn compact(table: &mut Table<()>) {
    let mut progress = Progress::default();
    while !table.compact(&mut progress, &mut Step::new(Scope::SlabsAndHeap), |_, _| true) {}
}

fn assert_holds(table: &Table<()>, model: &Model) {
    assert_eq!((table.len(), table.iter().count()), (model.len(), model.len()));
    for (key, value) in model {
        assert_eq!(table.get(key).map(Entry::bytes), Some(&value[..]));
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
struct Plain {
    key: Vec<u8>,
    label: u8,
    expiry: Option<Timestamp>,
    bytes: Vec<u8>,
    large: Option<Vec<u8>>,
}

fn plain(entry: &Entry<Vec<u8>>) -> Plain {
    let (key, bytes) = (entry.key().to_vec(), entry.bytes().to_vec());
    let large = entry.large().cloned();
    Plain { key, label: entry.label(), expiry: entry.expiry(), bytes, large }
}

#[test]
fn changing_an_entry_never_shows_through_its_clones() {
    let mut random = Rng::with_seed(1);
    let (mut entry, mut model) = (Entry::new(b"", 0, None, b""), Plain::default());
    let mut frozen = Vec::new();
    for _ in 0..24_000 {
        let longest = if random.u8(..) < 3 { 70_000 } else { [4, 40, 600][random.usize(..3)] };
        let bytes = vec![random.u8(..); random.usize(..longest)];
        match random.u8(..9) {
            0 => {
                model.expiry = random.bool().then(|| Timestamp(random.i64(..)));
                entry.set_expiry(model.expiry);
            }
            1 => {
                model.label = random.u8(..32);
                entry.set_label(model.label);
            }
            2 => {
                entry = entry.with_key(&bytes);
                model.key = bytes;
            }
            3 => {
                entry.set_large(bytes.clone());
                model.bytes.clear();
                model.large = Some(bytes);
            }
            4 => {
                entry.large_mut().into_iter().chain(&mut model.large).for_each(|v| v.push(1));
                entry.bytes_mut().first_mut().into_iter().for_each(|byte| *byte ^= 1);
                model.bytes.first_mut().into_iter().for_each(|byte| *byte ^= 1);
            }
            5 => frozen.push((entry.clone(), model.clone())),
            6 => entry.set_access(random.u32(..)),
            _ => {
                let start = random.usize(..=model.bytes.len());
                let range = start..random.usize(start..=model.bytes.len());
                entry.splice(range.clone(), &bytes);
                model.bytes = [&model.bytes[..start], &bytes, &model.bytes[range.end..]].concat();
                model.large = None;
            }
        }
        assert_eq!(plain(&entry), model);
        if frozen.len() > 3 {
            let (view, model) = frozen.swap_remove(random.usize(..4));
            assert_eq!(plain(&view), model);
        }
    }
}

#[test]
fn entries_stay_apart_while_slabs_and_regions_come_and_go() {
    let entry = |number, len| Entry::<()>::new(&key(number), 0, None, &vec![number as u8; len]);
    let mut entries = Vec::new();
    for len in [400, 30, 490] {
        entries.extend((0..30_000).map(|number| (number, entry(number, len))));
        assert!(entries.iter().all(|(number, it)| it.key() == key(*number)
            && it.bytes().iter().all(|byte| *byte == *number as u8)));
        entries.retain(|(number, _)| number % 10_000 == 0);
    }
}

#[test]
fn an_entry_outlives_more_clones_than_its_count_can_hold() {
    let entry = Entry::<()>::new(b"key", 0, None, b"value");
    let clones = vec![entry; 600];
    assert!(clones.into_iter().all(|clone| clone.bytes() == b"value"));
}

#[test]
fn a_table_and_its_frozen_views_match_their_models() {
    let mut random = Rng::with_seed(2);
    let (mut table, mut model) = (Table::default(), Model::new());
    let mut views = Vec::new();
    let keys = 15_000;
    for insert_percent in [95, 2, 60, 0] {
        for _ in 0..keys * 3 {
            let key = key(random.usize(..keys));
            if random.u8(..100) < insert_percent {
                let value = vec![random.u8(..); random.usize(..20)];
                insert(&mut table, &key, &value);
                model.insert(key, value);
            } else {
                let removed = table.remove(&key).map(|entry| entry.bytes().to_vec());
                assert_eq!(removed, model.remove(&key));
            }
            if random.usize(..keys / 2) == 0 {
                views.push((table.clone(), model.clone()));
            }
            if views.len() > 2 {
                let (view, model) = views.swap_remove(random.usize(..3));
                assert_holds(&view, &model);
            }
        }
        assert_holds(&table, &model);
    }
}

#[test]
fn another_thread_reads_and_frees_a_view_while_the_table_changes() {
    let count = 12_000;
    let mut table = filled(count);
    let view = table.clone();
    let reader = std::thread::spawn(move || {
        let mut untouched = 0;
        let Ok(()) = view.consume(|entry| {
            untouched += usize::from(entry.bytes().is_empty());
            Ok::<_, std::convert::Infallible>(())
        });
        untouched
    });
    for number in 0..count {
        insert(&mut table, &key(number), b"changed");
    }
    assert_eq!(reader.join().unwrap(), count);
}

#[test]
fn compacting_gathers_scattered_entries_and_changes_nothing() {
    let (mut table, mut model) = (Table::default(), Model::new());
    let value = |number: usize| vec![number as u8; 480 - key(number).len()];
    (0..7000).for_each(|number| _ = insert(&mut table, &key(number), &value(number)));
    for number in 0..table.len() {
        match number % 20 {
            0 => _ = model.insert(key(number), value(number)),
            _ => _ = table.remove(&key(number)),
        }
    }
    let slabs = |table: &Table<()>| {
        let slab = |entry: &Entry<()>| entry.key().as_ptr().addr() / region::SLAB_BYTES;
        table.iter().map(slab).collect::<BTreeSet<_>>().len()
    };
    let (scattered, view) = (slabs(&table), table.clone());
    compact(&mut table);
    assert_eq!(slabs(&table), scattered, "a shared entry stays where it is");
    assert_holds(&view, &model);
    drop(view);
    compact(&mut table);
    let is_gathered = slabs(&table) * 4 <= scattered;
    assert!(is_gathered || heap::IS_ALL_FROM_SYSTEM, "{} of {scattered} slabs", slabs(&table));
    assert_holds(&table, &model);
}

#[test]
fn an_emptied_table_is_as_small_as_a_new_one() {
    let mut table = filled(18_000);
    (0..18_000).for_each(|number| drop(table.remove(&key(number))));
    assert_eq!(table.footprint(), Table::<()>::default().footprint());
}

#[test]
fn a_scan_returns_each_lasting_entry_exactly_once_through_growth_and_shrinkage() {
    for seed in 0..6 {
        let mut random = Rng::with_seed(seed);
        let lasting = 1200;
        let mut table = filled(lasting);
        let (mut end, mut cursor, mut seen) = (lasting, Cursor(0), Vec::new());
        loop {
            let count = random.usize(1..240);
            cursor = table.scan(cursor, count, |entry| seen.push(entry.key().to_vec()));
            assert!(cursor.0 < 1 << 53);
            if cursor == Cursor(0) {
                break;
            }
            if random.u8(..4) == 0 {
                let target = lasting + if end > lasting { 0 } else { random.usize(..7200) };
                (target..end).for_each(|number| drop(table.remove(&key(number))));
                (end..target).for_each(|number| _ = insert(&mut table, &key(number), b""));
                end = target;
            }
        }
        let distinct: BTreeSet<_> = seen.iter().collect();
        assert_eq!(distinct.len(), seen.len(), "seed {seed}: an entry came twice");
        assert!((0..lasting).all(|number| distinct.contains(&key(number))), "seed {seed}");
    }
}

#[test]
fn a_made_up_cursor_ends_the_scan() {
    for cursor in [1 << 53, u64::MAX] {
        assert_eq!(filled(3).scan(Cursor(cursor), 10, |_| panic!("visited")), Cursor(0));
    }
}

#[test]
fn exactly_the_due_entries_are_collected_through_splits_and_merges() {
    let mut random = Rng::with_seed(3);
    let (mut table, mut model) = (Table::default(), BTreeMap::new());
    for number in 0..9000 {
        let place = insert(&mut table, &key(number), b"");
        if number % 10 != 0 {
            let expiry = Timestamp(random.i64(..100).rem_euclid(100));
            table.at_mut(place).set_expiry(Some(expiry));
            table.note_expiry_change(place, None, Some(expiry));
            table.note_deadline(place, expiry);
            model.insert(key(number), expiry);
        }
    }
    for now in (0..=100).step_by(10).map(Timestamp) {
        assert_eq!(table.expiring(), model.len());
        let (mut due, mut more) = (Vec::new(), true);
        while more {
            more = table.collect_due(now, 3, |e| e.expiry().unwrap_or(Timestamp::NEVER), &mut due);
            for entry in due.drain(..) {
                assert!(model.remove(entry.key()).unwrap() < now);
                table.remove(entry.key());
            }
        }
        assert!(model.values().all(|expiry| *expiry >= now));
        assert!(model.values().all(|expiry| *expiry >= table.earliest_deadline()));
    }
}

#[test]
fn each_entry_with_an_expiry_has_one_rank_through_splits_and_merges() {
    let assert_ranked = |table: &Table<()>| {
        let ranked = (0..).map_while(|rank| table.nth_expiring(rank)).map(Entry::key);
        let expiring = table.iter().filter(|entry| entry.expiry().is_some()).map(Entry::key);
        assert!(ranked.eq(expiring));
    };
    let (mut table, mut random) = (filled(5000), Rng::with_seed(5));
    for (insert_percent, expiry_percent) in [(95, 50), (0, 0), (90, 1), (5, 100)] {
        let view = table.clone();
        for _ in 0..60_000 {
            let key = key(random.usize(..15_000));
            let (hash, expiry) =
                (KeyHash::of(&key), (random.u8(..100) < expiry_percent).then_some(Timestamp(1)));
            match table.find(hash, &key).map(|(place, entry)| (place, entry.expiry())) {
                _ if random.u8(..100) >= insert_percent => drop(table.remove(&key)),
                None => _ = table.insert_new(hash, Entry::new(&key, 0, expiry, b"")),
                Some((place, before)) => {
                    table.at_mut(place).set_expiry(expiry);
                    table.note_expiry_change(place, before, expiry);
                }
            }
        }
        assert_ranked(&table);
        assert_ranked(&view);
    }
}

#[test]
fn every_entry_is_about_as_likely_to_be_drawn() {
    let (table, mut random) = (filled(200), Rng::with_seed(4));
    let mut draws = BTreeMap::<_, usize>::new();
    for _ in 0..60_000 {
        *draws.entry(table.random(&mut random).unwrap().key()).or_default() += 1;
    }
    assert_eq!(draws.len(), 200);
    assert!(draws.values().all(|count| (230..370).contains(count)), "{draws:?}");
    assert!(filled(0).random(&mut random).is_none());
}
