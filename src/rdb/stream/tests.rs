//! The parts that types 26 and 27 add, as bytes.

use super::*;

const ID: &[u8] = &(1_u128 << 64).to_be_bytes();
const TIME: &[u8] = &[0; 8];
const UNUSED: &[u8] = b"\x40\x64\x40\x64\0\0\0";
/// For 5 seconds and 2 iids, the producer `p` has `a` for 1-0. Then the counts 3 and 4.
const USED: &[u8] = b"\x05\x02\x01\x01p\x01\x01a\x01\0\x03\x04";

/// A stream of type 27 with no entries, whose group has 1-0 pending and one consumer.
fn value(held: &[&[u8]], released: &[&[u8]], producers: &[u8]) -> Vec<u8> {
    let list = |ids: &[&[u8]]| [vec![ids.len() as u8], ids.concat()].concat();
    let (counters, group) = (b"\0\0\x01\0\0\0\0\0\x01", b"\x01\x01g\x01\0\x01\x01");
    let consumer = [b"\x01\x01c", TIME, TIME, &list(held)].concat();
    [&counters[..], group, ID, TIME, b"\x02", &consumer, &list(released), producers].concat()
}

fn decoded(bytes: &[u8], tag: u8) -> Result<Paged> {
    let mut input = Input::new(bytes);
    let stream = read(&mut input, tag, Source::Payload, &mut Vec::new(), &Limits::default())?;
    assert_eq!(input.rest(), b"");
    let object: crate::value::Object = stream.finish(b"key");
    Ok(object.view(crate::value::Stream).unwrap().clone())
}

fn encoded(stream: &Paged, version: Version) -> Vec<u8> {
    let mut out = Output::in_memory(false);
    write(&mut out, stream, tag_for(version), CellSizes::Shortest);
    let sealed = out.seal();
    sealed[..sealed.len() - size_of::<u64>()].to_vec()
}

#[test]
fn a_stream_needs_only_the_version_of_what_it_uses() {
    for (bytes, version) in [
        (value(&[ID], &[], UNUSED), Version::REDIS_7),
        (value(&[ID], &[], USED), Version::IDEMPOTENCE),
        (value(&[ID], &[], b"\x05\x40\x64\0\0\0"), Version::IDEMPOTENCE),
        (value(&[], &[ID], UNUSED), Version::REDIS_8_8),
        (value(&[], &[ID], USED), Version::REDIS_8_8),
    ] {
        let stream = decoded(&bytes, tag::STREAM_RELEASED).unwrap();
        assert_eq!(required_version(&stream).0, version);
        for version in [version, Version::REDIS_8_8] {
            let again = decoded(&encoded(&stream, version), tag_for(version)).unwrap();
            assert_eq!(encoded(&again, Version::REDIS_8_8), bytes, "through version {version}");
        }
    }
}

#[test]
fn an_older_version_gives_released_entries_to_the_consumer_without_a_name() {
    let stream = decoded(&value(&[], &[ID], USED), tag::STREAM_RELEASED).unwrap();
    for version in (9..=13).chain([80]).map(Version) {
        let older = decoded(&encoded(&stream, version), tag_for(version)).unwrap();
        assert_eq!(older.group(b"g").unwrap().pending_with(b"", Id::ALL).count(), 1);
        assert_eq!(older.producers.is_plain(), !version.holds(Version::IDEMPOTENCE));
    }
}

#[test]
fn parts_that_contradict_each_other_are_refused_by_name() {
    let with_producers = |bytes: &[u8]| value(&[ID], &[], bytes);
    for (bytes, cause) in [
        (value(&[], &[], UNUSED), "has no consumer"),
        (value(&[ID], &[ID], UNUSED), "is released, but"),
        (value(&[], &[ID, ID], UNUSED), "is released, but"),
        (value(&[ID], &[&[7; 16]], UNUSED), "is released, but"),
        (with_producers(b"\0\x01\0\0\0"), "out of range"),
        (with_producers(b"\x01\x67\x11\0\0\0"), "out of range"),
        (with_producers(b"\x01\x01\x01\0\0\0\0"), "empty or comes twice"),
        (with_producers(b"\x01\x01\x02\x01p\0\x01p\0\0\0"), "empty or comes twice"),
        (with_producers(b"\x01\x02\x01\x01p\x02\x01a\x01\0\x01a\x02\0\0\0"), "comes twice"),
        (with_producers(b"\x01\x01\x01\x01p\x02\x01a\x01\0\x01b\x02\0\0\0"), "more idempotent IDs"),
    ] {
        let fault = decoded(&bytes, tag::STREAM_RELEASED).err().unwrap().to_string();
        assert!(fault.contains(cause), "{fault}, not {cause}");
    }
}

#[test]
fn a_value_that_is_cut_short_or_claims_more_than_it_has_is_refused() {
    let whole = value(&[], &[ID], USED);
    let cut = (0..whole.len()).map(|len| whole[..len].to_vec());
    let huge = b"\x81\x0f\xff\xff\xff\xff\xff\xff\xff";
    let claims = [&b"\x01\x01"[..], b"\x01\x01\x01\x01p"].map(|head| [head, huge].concat());
    for bytes in cut.chain(claims.map(|producers| value(&[ID], &[], &producers))) {
        assert!(decoded(&bytes, tag::STREAM_RELEASED).is_err(), "{}", bytes.escape_ascii());
    }
}
