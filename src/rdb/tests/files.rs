use std::io::{self, Write};

use fastrand::Rng;

use super::{REDIS, VALKEY, any_object, describe};
use crate::clock::Timestamp;
use crate::pages::{KeyHash, Table};
use crate::rdb::{Arriving, FileError, FileReader, FileWriter, FrozenDatabase, Item, Options};
use crate::rdb::{Snapshot, Version, Window, required_version, write_file};
use crate::value::{Kind, Limits, Object, Str};

fn snapshot(objects: &[Object]) -> Snapshot {
    let mut table = Table::default();
    for object in objects {
        table.insert_new(KeyHash::of(object.key()), object.clone());
    }
    let database = FrozenDatabase {
        number: 3,
        objects: table.into(),
        expiring: 0,
        may_hold_newer_values: true,
    };
    Snapshot { databases: vec![database], ..Snapshot::default() }
}

fn written(snapshot: Snapshot, options: Options) -> Vec<u8> {
    let mut file = Vec::new();
    write_file(snapshot, options, &mut file, &mut |_| {}).unwrap();
    file
}

/// The file's keys, described and sorted.
fn keys(file: &[u8]) -> Result<Vec<Vec<String>>, FileError> {
    keys_through(file)
}

fn keys_through(window: impl Window) -> Result<Vec<Vec<String>>, FileError> {
    let (mut reader, mut keys) = (FileReader::through(window, &Limits::default())?, Vec::new());
    while let Some(item) = reader.next_item()? {
        if let Item::Key(object) = item {
            keys.push(object);
        }
    }
    Ok(described(&keys))
}

fn described(objects: &[Object]) -> Vec<Vec<String>> {
    let mut descriptions: Vec<_> = objects.iter().map(describe).collect();
    descriptions.sort();
    descriptions
}

/// Values of every kind in turn, some with an expiry.
fn objects(count: usize, len: usize) -> Vec<Object> {
    let mut random = Rng::with_seed(4);
    let object = |(index, kind): (usize, Kind)| {
        let mut object = any_object(&mut random, index.to_string().as_bytes(), kind, len);
        object.set_expiry(random.bool().then_some(Timestamp(random.i64(0..))));
        object
    };
    Kind::ALL.into_iter().cycle().take(count).enumerate().map(object).collect()
}

#[test]
fn each_version_holds_the_values_that_ask_for_no_more() {
    let all = objects(120, 8);
    let mut held_before = 0;
    for (version, options) in
        [(9, REDIS), (10, REDIS), (11, REDIS), (12, REDIS), (80, VALKEY), (13, REDIS), (14, REDIS)]
    {
        let (version, mut file, mut held) = (Version(version), Vec::new(), all.clone());
        held.retain(|object| version.holds(required_version(object, options.field_expiry).version));
        let mut writer = FileWriter::new(&mut file, version, options);
        held.iter().for_each(|object| writer.key(object, Default::default()).unwrap());
        writer.finish().unwrap();
        assert_eq!(FileReader::new(&file, &Limits::default()).unwrap().version(), version);
        assert_eq!(keys(&file).unwrap(), described(&held), "version {version}");
        assert_eq!(held.len() > held_before, matches!(version.0, 9 | 10 | 12 | 14));
        held_before = held.len();
    }
}

#[test]
fn a_file_takes_the_oldest_version_that_holds_it() {
    let (classic, mut all) = (objects(4, 3), objects(60, 3));
    for options in [REDIS, VALKEY] {
        let file = written(snapshot(&all), options);
        assert!(file.starts_with(b"REDIS0014"));
        assert_eq!(keys(&file).unwrap(), described(&all));
    }
    all.retain(|object| !object.is(Kind::Array));
    let with_library = Snapshot { libraries: vec![b"#!lua".to_vec()], ..snapshot(&classic) };
    assert!(written(snapshot(&classic), VALKEY).starts_with(b"REDIS0009"));
    assert!(written(with_library, REDIS).starts_with(b"REDIS0010"));
    assert!(written(snapshot(&all), REDIS).starts_with(b"REDIS0012"));
    assert!(written(snapshot(&all), VALKEY).starts_with(b"VALKEY080"));
}

#[test]
fn any_changed_byte_gives_the_right_data_or_an_error() {
    let mut objects = objects(5, 2);
    // Wherever a reader lands in this, it finds an end mark and the checksum that means "none".
    objects.push(Str::object(b"trap", &b"\xff\0\0\0\0\0\0\0\0".repeat(3), None));
    let (file, expected) = (written(snapshot(&objects), VALKEY), described(&objects));
    for at in 0..file.len() {
        for byte in (0..8).map(|bit| file[at] ^ 1 << bit).chain([0, 0xfa, 0xff, b'4']) {
            let mut changed = file.clone();
            changed[at] = byte;
            assert!(keys(&changed).ok().is_none_or(|keys| keys == expected), "{byte} at {at}");
        }
        assert!(keys(&file[..at]).is_err(), "cut at {at}");
    }
}

#[test]
fn a_zero_checksum_is_unchecked_only_in_the_files_of_others() {
    assert_eq!(keys(b"REDIS0009\0\x01k\x01v\xff\0\0\0\0\0\0\0\0").unwrap().len(), 1);
    let file = written(snapshot(&objects(1, 1)), REDIS);
    let error = keys(&[&file[..file.len() - 8], &[0; 8]].concat()).unwrap_err();
    assert!(error.to_string().contains("checksum does not match"), "{error}");
}

#[test]
fn a_file_of_every_version_is_read_to_its_end() {
    for version in 1..=14 {
        let checksum = if version < 5 { "" } else { "\0\0\0\0\0\0\0\0" };
        let start = format!("REDIS{version:04}\0\x01k\x01v");
        let file = [start.as_bytes(), b"\xff", checksum.as_bytes()].concat();
        assert_eq!(keys(&file).unwrap(), described(&[Str::object(b"k", b"v", None)]));
        assert!(keys(&file[..file.len() - 1]).is_err(), "version {version}");
    }
}

#[test]
fn a_file_in_pieces_reads_as_it_does_whole() {
    let outcome = |keys: Result<_, FileError>| keys.map_err(|error| (error.offset, error.fault));
    let (mut random, all) = (Rng::with_seed(5), objects(60, 12));
    for options in [REDIS, VALKEY] {
        let sound = written(snapshot(&all), options);
        for size in 1..100 {
            let in_pieces = |file: &[u8]| {
                outcome(keys_through(Arriving::new(file.chunks(size).map(<[u8]>::to_vec), size)))
            };
            assert_eq!(in_pieces(&sound), Ok(described(&all)), "pieces of {size}");
            let (mut damaged, place) = (sound.clone(), random.usize(20..sound.len()));
            damaged[place] ^= 1 << random.u8(..8);
            for file in [&damaged, &sound[..place]] {
                assert_eq!(in_pieces(file), Err(outcome(keys(file)).unwrap_err()), "at {place}");
            }
        }
    }
}

#[test]
fn a_value_is_whole_wherever_the_first_piece_ends() {
    for object in objects(60, 2) {
        let object = [object];
        let (file, expected) = (written(snapshot(&object), REDIS), described(&object));
        for len in 1..file.len() {
            let pieces = [file[..len].to_vec(), file[len..].to_vec()].into_iter();
            assert_eq!(keys_through(Arriving::new(pieces, len)).unwrap(), expected, "at {len}");
        }
    }
}

#[test]
fn a_file_in_pieces_announces_all_its_keys() {
    let file = written(snapshot(&objects(500, 1)), REDIS);
    let window = Arriving::new(file.chunks(7).map(<[u8]>::to_vec), 7);
    let mut reader = FileReader::through(window, &Limits::default()).unwrap();
    let announced = std::iter::from_fn(|| reader.next_item().unwrap())
        .find_map(|item| if let Item::ExpectedKeys(keys) = item { Some(keys) } else { None });
    assert_eq!(announced, Some(500));
}

#[test]
fn hints_and_empty_collections_are_passed_over() {
    let old = b"REDIS0002\xfd\x05\0\0\0\x01\x01e\0\xfd\x07\0\0\0\0\x01k\x01v\xff".as_slice();
    let hints = b"\xf4\x01\x02\x03\xfc\x58\x1b\0\0\0\0\0\0\xf8\x05\xf9\x05\0\x01k\x01v\xff";
    let newer = [b"REDIS0015", &hints[..], &[0; 8]].concat();
    let valkey = [b"VALKEY080\xf3\x01j\x01\0\x09", &hints[..], &[0; 8]].concat();
    let expected = described(&[Str::object(b"k", b"v", Some(Timestamp(7000)))]);
    for file in [old, &newer, &valkey] {
        assert_eq!(keys(file).unwrap(), expected);
    }
}

#[test]
fn a_file_announces_no_more_keys_than_it_could_hold() {
    let file = [&b"REDIS0004"[..], &b"\xfb\x80\xff\xff\xff\xff\0".repeat(100), b"\xff"].concat();
    let (mut reader, mut announced) = (FileReader::new(&file, &Limits::default()).unwrap(), 0);
    while let Some(Item::ExpectedKeys(keys)) = reader.next_item().unwrap() {
        announced += keys;
    }
    assert!((1..file.len()).contains(&announced));
}

#[test]
fn a_refusal_names_its_cause() {
    let cases: &[(&[u8], &str)] = &[
        (b"", "it is empty"),
        (b"\x1f\x8b\x08\0", "gzip"),
        (b"PK\x03\x04", "zip archive"),
        (b"\x28\xb5\x2f\xfd", "zstd"),
        (b"*2\r\n$6\r\nSELECT\r\n", "append-only log"),
        (b"#TS:1\r\n*2\r\n", "append-only log"),
        (b"# Settings\nport 6379\n", "it is text"),
        (b"REDIS00x9", "no valid version"),
        (b"REDIS0015\xf2", "at offset 9: the opcode 242 is unknown"),
        (b"REDIS0015\xfe\0\x1d\x02k\n", r#"at offset 11, in the key "k\n": the value type 29 is"#),
        (b"REDIS0012\x6b\x40", "the value type 107 is unknown"),
        (b"VALKEY080\x18\x01k", "the value type 24 is unknown"),
        (
            b"REDIS0013\xf3\x01\x04\x03\x02\x01\x02\x05\0\0\x01k\x01v",
            r#"in the key "k": it holds metadata of the module class 'AQID'"#,
        ),
        (
            b"REDIS0009\x07\x01k\x81\x45\xe2\x52\x38\xdf\x91\x2c\x03",
            r#"at offset 9, in the key "k": it holds data of the module type 'ReJSON-RL'"#,
        ),
    ];
    for (file, cause) in cases {
        let error = keys(file).unwrap_err().to_string();
        assert!(error.contains(cause), "{}: {error}", file.escape_ascii());
    }
}

/// Keeps the size of each write, and fails after some.
struct Sink {
    writes: Vec<usize>,
    room: usize,
}

impl Write for Sink {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.writes.push(bytes.len());
        let has_room = self.writes.len() <= self.room;
        has_room.then_some(bytes.len()).ok_or(io::Error::other("the sink is full"))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[test]
fn a_huge_value_goes_out_in_pieces_until_one_fails() {
    let huge = [Str::object(b"k", &vec![b'x'; 1 << 20], None)];
    for room in 0..=5 {
        let mut sink = Sink { writes: Vec::new(), room };
        let result = write_file(snapshot(&huge), VALKEY, &mut sink, &mut |_| {});
        assert_eq!(sink.writes.len(), 5.min(room + 1));
        assert!(sink.writes.iter().all(|&size| size <= 256 * 1024));
        let error = result.err().map(|error| error.to_string());
        assert_eq!(error.as_deref(), (room < 5).then_some("the sink is full"));
    }
}
