//! The numbers that the format gives to its versions, records and encodings.

use crc_fast::CrcAlgorithm;

/// Redis counts its versions from 1, and Valkey its own from 80.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, derive_more::Display)]
pub struct Version(pub u16);

impl Version {
    /// The first whose files end in a checksum.
    pub const CHECKSUM: Self = Self(5);
    /// The oldest that we write in a payload.
    pub const CLASSIC: Self = Self(6);
    pub const BINARY_SCORES: Self = Self(8);
    /// The first with streams, and the oldest that we write in a file.
    pub const STREAMS: Self = Self(9);
    /// Redis 7.0: function libraries, and the counters of streams and groups.
    pub const REDIS_7: Self = Self(10);
    /// Redis 7.2 and Valkey 8: when a consumer last read something.
    pub const ACTIVE_TIME: Self = Self(11);
    pub const REDIS_FIELD_EXPIRY: Self = Self(12);
    /// Redis 8.6: what a stream remembers of idempotent producers.
    pub const IDEMPOTENCE: Self = Self(13);
    /// Redis 8.8: arrays, and pending entries that no consumer has.
    pub const REDIS_8_8: Self = Self(14);
    /// Valkey 9: field expiry in a layout of its own.
    pub const VALKEY: Self = Self(80);

    pub fn is_valkey(self) -> bool {
        self >= Self::VALKEY
    }

    /// Whether it holds what Valkey has no form for.
    fn is_beyond_valkey(self) -> bool {
        (Self::IDEMPOTENCE..Self::VALKEY).contains(&self)
    }

    /// Whether a value that needs another version loses nothing in this one.
    pub fn holds(self, needed: Self) -> bool {
        self >= needed && !(self.is_valkey() && needed.is_beyond_valkey())
    }

    /// The version for a file that needs both. Redis has a form for field expiry, so where only
    /// Redis can read the file anyway, that form takes the place of Valkey's.
    pub fn with(self, other: Self) -> Self {
        std::cmp::max_by_key(self, other, |version| (version.is_beyond_valkey(), *version))
    }
}

pub const REDIS_MAGIC: &str = "REDIS";
pub const VALKEY_MAGIC: &str = "VALKEY";
/// A magic word, and the version in as many digits as fill this length.
pub const HEADER_BYTES: usize = 9;

/// The aux field that follows the header in our files, and that other servers ignore.
/// Without it, damage that ended a file early before eight zeros would pass as "not checksummed".
pub const CHECKSUM_PROMISE: &[u8] = b"\xfa\x08checksum\x08required";

/// Stands in place of a time in milliseconds.
pub const NO_EXPIRY: i64 = -1;

pub const CHECKSUM: CrcAlgorithm = CrcAlgorithm::Crc64Redis;

/// The first byte of a record that is not a key.
pub mod opcode {
    /// Only in Valkey's versions.
    pub const SLOT_IMPORT: u8 = 243;
    /// Only in Redis's.
    pub const KEY_METADATA: u8 = 243;
    pub const SLOT_SIZES: u8 = 244;
    pub const LIBRARY: u8 = 245;
    pub const LIBRARY_PRERELEASE: u8 = 246;
    pub const MODULE_AUX: u8 = 247;
    pub const IDLE_TIME: u8 = 248;
    pub const FREQUENCY: u8 = 249;
    pub const AUX: u8 = 250;
    pub const TABLE_SIZES: u8 = 251;
    pub const EXPIRY_MILLIS: u8 = 252;
    pub const EXPIRY_SECONDS: u8 = 253;
    pub const DATABASE: u8 = 254;
    pub const END: u8 = 255;
    /// Opcodes are given out downwards, and tags upwards. This byte is taken to part them.
    pub const LOWEST: u8 = 224;
}

/// The first byte of a key's record, which says how its value is encoded.
pub mod tag {
    pub const STRING: u8 = 0;
    pub const LIST: u8 = 1;
    pub const SET: u8 = 2;
    pub const SORTED_SET_TEXT: u8 = 3;
    pub const HASH: u8 = 4;
    pub const SORTED_SET: u8 = 5;
    pub const MODULE_PRERELEASE: u8 = 6;
    pub const MODULE: u8 = 7;
    pub const HASH_ZIPMAP: u8 = 9;
    pub const LIST_ZIPLIST: u8 = 10;
    pub const SET_INTSET: u8 = 11;
    pub const SORTED_SET_ZIPLIST: u8 = 12;
    pub const HASH_ZIPLIST: u8 = 13;
    pub const LIST_ZIPLISTS: u8 = 14;
    pub const STREAM: u8 = 15;
    pub const HASH_LISTPACK: u8 = 16;
    pub const SORTED_SET_LISTPACK: u8 = 17;
    pub const LIST_LISTPACKS: u8 = 18;
    pub const STREAM_COUNTERS: u8 = 19;
    pub const SET_LISTPACK: u8 = 20;
    pub const STREAM_ACTIVE_TIME: u8 = 21;
    /// The two families gave this number to different layouts.
    pub const HASH_EXPIRING_VALKEY: u8 = 22;
    pub const HASH_EXPIRING_PRERELEASE: u8 = 22;
    pub const HASH_EXPIRING_LISTPACK_PRERELEASE: u8 = 23;
    pub const HASH_EXPIRING: u8 = 24;
    pub const HASH_EXPIRING_LISTPACK: u8 = 25;
    pub const STREAM_IDEMPOTENT: u8 = 26;
    pub const STREAM_RELEASED: u8 = 27;
    pub const ARRAY: u8 = 28;
    pub const HIGHEST: u8 = ARRAY;
}

/// The first byte of a length, or of a string that is not stored as it is.
pub mod prefix {
    pub const LENGTH_14: u8 = 0x40;
    pub const LENGTH_32: u8 = 0x80;
    pub const LENGTH_64: u8 = 0x81;
    pub const INTEGER_8: u8 = 0xc0;
    pub const INTEGER_16: u8 = 0xc1;
    pub const INTEGER_32: u8 = 0xc2;
    pub const COMPRESSED: u8 = 0xc3;
    /// These stand in place of the length of a score's text.
    pub const NAN: u8 = 253;
    pub const INFINITY: u8 = 254;
    pub const NEGATIVE_INFINITY: u8 = 255;
}
