//! Encodes a value of any kind, in the plainest form that a version has for it.

use super::compact::CellSizes;
use super::format::{NO_EXPIRY, Version, tag};
use super::{Output, array, stream};
use crate::clock::Timestamp;
use crate::config::FieldExpiryFormat;
use crate::value::{Array, Hash, Kind, List, Object, Set, Shape, SortedSet, Str, Stream};

/// Redis refuses a whole file for one field that expires after this. Valkey has no such bound.
pub const LATEST_IN_REDIS: Timestamp = Timestamp((1 << 48) - 1);

/// Who is to read what is written.
#[derive(Clone, Copy)]
pub struct Target {
    version: Version,
    sizes: CellSizes,
}

impl Target {
    /// `family` decides within the versions that servers of both kinds read.
    pub fn new(version: Version, family: FieldExpiryFormat) -> Self {
        let is_for_newest = match family {
            _ if version >= Version::REDIS_8_8 => true,
            FieldExpiryFormat::Redis => false,
            FieldExpiryFormat::Redis88 => true,
            FieldExpiryFormat::Valkey => version < Version::REDIS_FIELD_EXPIRY,
        };
        Self { version, sizes: if is_for_newest { CellSizes::Shortest } else { CellSizes::Padded } }
    }
}

/// The oldest version that holds a value, and what an older one would lose.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Requirement {
    pub version: Version,
    pub feature: &'static str,
}

/// The oldest version that has a type at all.
pub fn version_of(kind: Kind) -> Version {
    required_version(&Object::empty(b"", kind), FieldExpiryFormat::Redis).version
}

#[inline]
pub fn required_version(object: &Object, field_expiry: FieldExpiryFormat) -> Requirement {
    let (version, feature) = match object.kind() {
        Kind::Stream => stream::required_version(Stream::view(object)),
        Kind::Hash => match (field_expiries(object).max(), field_expiry) {
            (None, _) => (Version::CLASSIC, "a hash"),
            (Some(latest), family)
                if family != FieldExpiryFormat::Valkey && latest <= LATEST_IN_REDIS =>
            {
                (Version::REDIS_FIELD_EXPIRY, "the expiry times of fields")
            }
            (Some(_), _) => (Version::VALKEY, "the expiry times of fields"),
        },
        Kind::Array => (Version::REDIS_8_8, "an array"),
        Kind::String | Kind::List | Kind::Set | Kind::SortedSet => (Version::CLASSIC, "a value"),
    };
    Requirement { version, feature }
}

fn field_expiries(hash: &Object) -> impl Iterator<Item = Timestamp> {
    let fields = (hash.field_deadline() != Timestamp::NEVER).then(|| Hash::view(hash).iter());
    fields.into_iter().flatten().filter_map(|field| field.expiry)
}

/// Writes the tag, the key if there is one, and the value.
#[inline]
pub fn record(out: &mut Output, key: Option<&[u8]>, object: &Object, target: Target) {
    let begin = |out: &mut Output, tag| {
        out.byte(tag);
        if let Some(key) = key {
            out.string(key);
        }
    };
    if object.is(Kind::String) {
        begin(out, tag::STRING);
        out.string(Str::view(object));
    } else {
        collection(out, begin, object, target);
    }
}

fn collection(out: &mut Output, begin: impl Fn(&mut Output, u8), object: &Object, target: Target) {
    let Target { version, sizes } = target;
    match object.kind() {
        Kind::String => unreachable!("it is not a collection"),
        Kind::List => {
            begin(out, tag::LIST);
            counted(out, List::view(object).iter(), Output::string);
        }
        Kind::Set => {
            begin(out, tag::SET);
            counted(out, Set::view(object).iter(), Output::string);
        }
        Kind::SortedSet => {
            let is_binary = version >= Version::BINARY_SCORES;
            begin(out, if is_binary { tag::SORTED_SET } else { tag::SORTED_SET_TEXT });
            // Redis loads a sorted set fastest from its highest member down.
            counted(out, SortedSet::view(object).iter().rev(), |out, (member, score)| {
                out.string(member);
                if is_binary { out.bytes(&score.to_le_bytes()) } else { out.text_score(score) }
            });
        }
        Kind::Hash => hash(out, begin, object, version),
        Kind::Stream => {
            let tag = stream::tag_for(version);
            begin(out, tag);
            stream::write(out, Stream::view(object), tag, sizes);
        }
        Kind::Array => {
            begin(out, tag::ARRAY);
            array::write(out, Array::view(object));
        }
    }
}

fn hash(out: &mut Output, begin: impl Fn(&mut Output, u8), object: &Object, version: Version) {
    let fields = Hash::view(object).iter();
    match field_expiries(object).min() {
        Some(_) if version.is_valkey() => {
            begin(out, tag::HASH_EXPIRING_VALKEY);
            counted(out, fields, |out, field| {
                out.string(field.name);
                out.string(field.value);
                out.millis(field.expiry.map_or(NO_EXPIRY, |expiry| expiry.0));
            });
        }
        Some(earliest) if version >= Version::REDIS_FIELD_EXPIRY => {
            begin(out, tag::HASH_EXPIRING);
            out.millis(earliest.0);
            counted(out, fields, |out, field| {
                out.number(field.expiry.map_or(0, |expiry| expiry.0.abs_diff(earliest.0) + 1));
                out.string(field.name);
                out.string(field.value);
            });
        }
        _ => {
            begin(out, tag::HASH);
            counted(out, fields, |out, field| {
                out.string(field.name);
                out.string(field.value);
            });
        }
    }
}

#[inline]
fn counted<'a, T>(
    out: &mut Output<'a>,
    items: impl ExactSizeIterator<Item = T>,
    mut write: impl FnMut(&mut Output<'a>, T),
) {
    out.count(items.len());
    items.for_each(|item| write(out, item));
}
