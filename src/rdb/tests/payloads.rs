use fastrand::Rng;

use super::{REDIS, VALKEY, any_object, describe};
use crate::rdb::Checksum;
use crate::rdb::compact::{Cell, CellSizes, Cells, Listpack, ListpackWriter};
use crate::rdb::format::{self, tag};
use crate::rdb::payload::PayloadError;
use crate::rdb::{FileReader, Item, dump, dump_libraries, restore, restore_libraries};
use crate::value::{Kind, Limits, Object};

const FOOTER_BYTES: usize = 10;

fn sealed(body: &[u8], version: u16) -> Vec<u8> {
    let checked = [body, &version.to_le_bytes()].concat();
    [&checked[..], &crc_fast::checksum(format::CHECKSUM, &checked).to_le_bytes()].concat()
}

fn restored(payload: &[u8]) -> Result<Object, PayloadError> {
    restore(b"key", payload, &Limits::default(), Checksum::Required)
}

/// A value that is stored as one string of under 64 bytes.
fn packed(tag: u8, bytes: &[u8]) -> Vec<u8> {
    [&[tag, bytes.len() as u8], bytes].concat()
}

/// Cells parted by spaces.
fn listpack(cells: &str) -> Vec<u8> {
    let mut writer = ListpackWriter::new(CellSizes::Padded);
    writer.begin();
    cells.split_whitespace().for_each(|cell| writer.string(cell.as_bytes()));
    writer.finish().to_vec()
}

/// A stream of the first form, with one node whose base is 1-0, and then `rest`.
fn stream(cells: &str, rest: &[u8]) -> Vec<u8> {
    let base = (1u128 << 64).to_be_bytes();
    [&[tag::STREAM, 1, 16], &base[..], &packed(0, &listpack(cells))[1..], rest].concat()
}

const ZIPLIST: &[u8] = b"\x10\0\0\0\x0d\0\0\0\x02\0\x00\x01a\x03\xf8\xff";
const ONE_ENTRY: &str = "1 0 1 f 0  2 0 0 v 4";

/// Forms that we never write, each with the same value in a form that we do.
fn foreign_forms() -> Vec<(Vec<u8>, &'static [u8])> {
    let (list, hash) = (b"\x01\x02\x01a\xc0\x07", b"\x04\x01\x01a\xc0\x07");
    let (sorted_set, expiring) =
        (b"\x03\x01\x01a\x017", b"\x18\x09\0\0\0\0\0\0\0\x01\x01\x01a\x017");
    let (pair, triple) = (listpack("a 7"), listpack("a 7 9"));
    vec![
        (packed(tag::LIST_ZIPLIST, ZIPLIST), list),
        ([&[tag::LIST_ZIPLISTS], &packed(1, ZIPLIST)[..]].concat(), list),
        ([b"\x12\x02\x01\x01a", &packed(2, &listpack("7"))[..]].concat(), list),
        (packed(tag::SET_INTSET, b"\x02\0\0\0\x02\0\0\0\xff\xff\x07\0"), b"\x02\x02\x02-1\x017"),
        (packed(tag::SET_LISTPACK, &pair), b"\x02\x02\x01a\x017"),
        (packed(tag::SORTED_SET_ZIPLIST, ZIPLIST), sorted_set),
        (packed(tag::SORTED_SET_LISTPACK, &pair), sorted_set),
        (packed(tag::HASH_ZIPMAP, b"\x01\x01a\x01\x027..\xff"), hash),
        (packed(tag::HASH_ZIPLIST, ZIPLIST), hash),
        (packed(tag::HASH_LISTPACK, &pair), hash),
        (b"\x16\x01\x09\x01a\x017".to_vec(), expiring),
        (packed(tag::HASH_EXPIRING_LISTPACK_PRERELEASE, &triple), expiring),
        ([b"\x19\x09\0\0\0\0\0\0", &packed(0, &triple)[..]].concat(), expiring),
    ]
}

#[test]
fn every_value_comes_back_the_same() {
    let mut random = Rng::with_seed(1);
    for round in 0..20 {
        for kind in Kind::ALL {
            let len = random.usize(1..if round % 10 == 0 { 700 } else { 12 });
            let object = any_object(&mut random, b"key", kind, len);
            for options in [REDIS, VALKEY] {
                let copy = restored(&dump(&object, options)).unwrap();
                assert_eq!(describe(&copy), describe(&object));
            }
        }
    }
}

#[test]
fn every_foreign_form_reads_as_its_plain_equal() {
    for (foreign, plain) in foreign_forms() {
        let [got, wanted] = [&foreign[..], plain].map(|body| restored(&sealed(body, 12)).unwrap());
        assert_eq!(describe(&got), describe(&wanted), "type {}", foreign[0]);
    }
}

#[test]
fn a_listpack_holds_integers_and_strings_at_the_edge_of_each_width() {
    let integers = (0..64).flat_map(|bits| [i64::MAX >> bits, i64::MIN >> bits]);
    let integers = integers.flat_map(|edge| [edge.wrapping_sub(1), edge, edge.wrapping_add(1)]);
    let text = vec![b'x'; 1 << 21];
    let edges = [0, 60, 122, 4092, 16_374, 2_097_142].into_iter().flat_map(|len| len..len + 8);
    let cells = integers.map(Cell::Integer).chain(edges.map(|len| Cell::Bytes(&text[..len])));
    for (cell, sizes) in
        cells.flat_map(|cell| [(cell, CellSizes::Padded), (cell, CellSizes::Shortest)])
    {
        let mut writer = ListpackWriter::new(sizes);
        writer.begin();
        writer.string(cell.text(&mut itoa::Buffer::new()));
        let mut reader = Listpack::new(writer.finish()).unwrap();
        assert!(reader.next() == Ok(Some(cell)) && reader.next() == Ok(None));
    }
}

#[test]
fn a_payload_with_a_wrong_structure_is_refused_for_its_own_fault() {
    let nan = [b"\x05\x01\x01a", &f64::NAN.to_le_bytes()[..]].concat();
    let pending = [b"\x01\x01\0\x01\x01g\0\0\x01", &[0; 24][..], b"\x01\0"].concat();
    let cases: &[(&[u8], &str)] = &[
        (b"", "ends too early"),
        (b"\0\x05abc", "ends too early"),
        (b"\0\x01ab", "other bytes follow"),
        (b"\0\x81\0\0\0\x01\0\0\0\0", "4 GB or more"),
        (b"\0\xc3\x02\x80\xff\xff\xff\xff\0a", "does not unpack"),
        (b"\x01\x81\xff\xff\xff\xff\xff\xff\xff\xff\x01a", "ends too early"),
        (b"\x01\0", "is empty"),
        (b"\x02\0", "is empty"),
        (b"\x03\0", "is empty"),
        (b"\x04\0", "is empty"),
        (&packed(tag::HASH_LISTPACK, &listpack("")), "is empty"),
        (b"\x02\x02\x017\xc0\x07", "twice"),
        (b"\x03\x02\x01a\x011\x01a\x012", "twice"),
        (&packed(tag::HASH_LISTPACK, &listpack("a 1 a 2")), "twice"),
        (&packed(tag::HASH_LISTPACK, &listpack("a 1 b")), "within an element"),
        (&packed(tag::SET_LISTPACK, b"\x09\0\0\0\x02\0\x07\x01\xff"), "miscounts"),
        (&packed(tag::SET_INTSET, b"\0\0\0\0\x09\0\0\0"), "misstates its size"),
        (b"\x03\x01\x01a\xfd", "not a number"),
        (&nan, "not a number"),
        (&packed(tag::SORTED_SET_LISTPACK, &listpack("a nan")), "not a number"),
        (b"\x18\xff\xff\xff\xff\xff\xff\xff\x7f\x01\x02\x01a\x01b", "out of range"),
        (&stream(ONE_ENTRY, b"\x02\x01\0\0"), "stream miscounts"),
        (&stream(ONE_ENTRY, b"\x01\0\x05\0"), "last ID is below"),
        (&stream(ONE_ENTRY, &pending), "has no consumer"),
        (&stream("2 0 1 f 0  2 0 1 v 4  2 0 0 v 4", b"\x02\x02\0\0"), "out of order"),
        (&stream("2 0 1 f 0  2 0 0 v 4", b"\x01\x01\0\0"), "node miscounts"),
        (&stream("1 0 0 0  2 0 0 3", b"\x01\x01\0\0"), "no fields"),
        (b"\x07\x81\x45\xe2\x52\x38\xdf\x91\x2c\x03", "'ReJSON-RL'"),
        (b"\xf3\x01\x04\x03\x02\x01\x02\x05\0\0\x01v", "module class 'AQID'"),
        (b"\xf3\x01\x01\x02\x03\x04\x09", "item of an unknown kind"),
        (b"\x1c\0\0", "is empty"),
        (b"\x1c\x80\xff\xff\xff\xff\0\0\0\x01a", "ends too early"),
        (b"\x1c\x01\x02\0\0\x01a", "whether it has a cursor"),
        (b"\x1c\x01\x01\x81\xff\xff\xff\xff\xff\xff\xff\xff\0\0\x01a", "out of range"),
        (b"\x1c\x01\0\x81\xff\xff\xff\xff\xff\xff\xff\xff\0\x01a", "out of range"),
        (b"\x1c\x02\0\x05\0\x01a\x05\0\x01b", "do not ascend"),
        (b"\x1c\x01\0\0\x04\x01a", "unknown encoding"),
        (b"\x1d\0", "type 29 is unknown"),
    ];
    assert!(restored(&sealed(&stream(ONE_ENTRY, b"\x01\x01\0\0"), 9)).is_ok());
    for (body, complaint) in cases {
        let Err(PayloadError::Body(fault)) = restored(&sealed(body, 12)) else {
            panic!("{} was not refused as malformed", body.escape_ascii());
        };
        assert!(fault.to_string().contains(complaint), "{}: {fault}", body.escape_ascii());
    }
}

#[test]
fn a_file_may_overstate_the_length_of_a_stream_as_early_servers_did() {
    let value = stream(ONE_ENTRY, b"\x03\x01\0\0");
    let file = [b"REDIS0009", &value[..1], b"\x01k", &value[1..], b"\xff"].concat();
    let item = FileReader::new(&file, &Limits::default()).unwrap().next_item().unwrap();
    let Some(Item::Key(object)) = item else { panic!("no key") };
    assert_eq!(object.len(), 1);
}

#[test]
fn a_stream_cannot_multiply_a_long_field_name_into_memory() {
    let entries: String = (0..3000).map(|sequence| format!(" 2 0 {sequence} v 4")).collect();
    let node = listpack(&format!("3000 0 1 {} 0 {entries}", "f".repeat(1 << 20)));
    let size = (node.len() as u32).to_be_bytes();
    let body = [&[tag::STREAM, 1, 16], &[0; 16][..], &[0x80], &size, &node].concat();
    let Err(PayloadError::Body(fault)) = restored(&sealed(&body, 9)) else { panic!("accepted") };
    assert!(fault.to_string().contains("repeats very long field names"), "{fault}");
}

#[test]
fn a_damaged_payload_with_a_right_checksum_is_refused_or_gives_a_sound_value() {
    let mut random = Rng::with_seed(2);
    let mut bodies: Vec<_> = foreign_forms().into_iter().map(|(body, _)| body).collect();
    for kind in [Kind::ALL; 5].into_iter().flatten() {
        let payload = dump(&any_object(&mut random, b"key", kind, 3), REDIS);
        bodies.push(payload[..payload.len() - FOOTER_BYTES].to_vec());
    }
    let mut accepted = 0;
    for mut body in bodies.into_iter().cycle().take(5000) {
        let at = random.usize(..body.len());
        match random.u8(..8) {
            0 => body.truncate(at),
            1 => body.insert(at, random.u8(..)),
            2..5 => body[at] ^= 1 << random.u8(..8),
            _ => body[at] = random.u8(..),
        }
        if let Ok(object) = restored(&sealed(&body, if random.bool() { 12 } else { 80 })) {
            assert_eq!(describe(&restored(&dump(&object, REDIS)).unwrap()), describe(&object));
            accepted += 1;
        }
    }
    assert!((500..4500).contains(&accepted), "{accepted} were accepted");
}

#[test]
fn the_footer_needs_a_plausible_version_and_a_real_checksum() {
    for version in [1, 6, 12, 15, 80] {
        assert!(restored(&sealed(b"\0\x01a", version)).is_ok());
    }
    let unchecked = b"\0\x01a\x06\0\0\0\0\0\0\0\0\0".to_vec();
    for payload in [sealed(b"\0\x01a", 50), sealed(b"\0\x01a", 0xffff), unchecked, vec![0; 10]] {
        assert_eq!(restored(&payload).err(), Some(PayloadError::Footer));
    }
}

#[test]
fn libraries_come_back_and_are_told_from_values() {
    let libraries = [b"#!lua name=a\n".repeat(9), b"#!lua name=b\nreturn".to_vec()];
    assert_eq!(restore_libraries(&dump_libraries(&libraries)).unwrap(), libraries);
    let prerelease = sealed(b"\xf6\x01b\x03lua\x01\x04text\x06return", 10);
    assert_eq!(restore_libraries(&prerelease).unwrap(), libraries[1..]);
    assert_eq!(restore_libraries(&sealed(b"\0\x01a", 10)), Err(PayloadError::NotALibrary));
}
