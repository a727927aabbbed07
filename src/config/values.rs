//! The types of the settings that are more than a number or a string.

use std::collections::BTreeSet;

/// An enum whose variants a config file names.
pub(super) trait Named: Copy + PartialEq + 'static {
    /// In the order in which Redis lists them in an error.
    const NAMES: &[(&str, Self)];
}

macro_rules! named_enums {
    ($($(#[$doc:meta])* $name:ident { $($variant:ident = $text:literal),* $(,)? })*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $name { $($variant),* }

        impl $name {
            pub const fn name(self) -> &'static str {
                match self { $(Self::$variant => $text),* }
            }
        }

        impl Named for $name {
            const NAMES: &[(&str, Self)] = &[$((Self::$variant.name(), Self::$variant)),*];
        }
    )*};
}

named_enums! {
    /// The service manager that is told when the server is ready.
    Supervised { Upstart = "upstart", Systemd = "systemd", Auto = "auto", No = "no" }
    /// The least important kind of message that is logged.
    LogLevel {
        Debug = "debug", Verbose = "verbose", Notice = "notice", Warning = "warning",
        Nothing = "nothing",
    }
    /// How a cluster names a node to clients.
    EndpointType { Ip = "ip", Hostname = "hostname", Unknown = "unknown-endpoint" }
    /// When the AOF is synced to disk.
    Fsync { Everysec = "everysec", Always = "always", No = "no" }
    /// Whose RDB encoding is written, where no one suits every server.
    FieldExpiryFormat { Redis = "redis", Valkey = "valkey", Redis88 = "redis-8.8" }
    /// The channels that a new user may use.
    PubsubDefault { AllChannels = "allchannels", ResetChannels = "resetchannels" }
    /// Who may do a dangerous thing: nobody, everybody, or clients on this machine.
    Allowed { No = "no", Yes = "yes", Local = "local" }
    /// Which keys make room once `maxmemory` is reached.
    Eviction {
        VolatileLru = "volatile-lru", VolatileLfu = "volatile-lfu",
        VolatileRandom = "volatile-random", VolatileTtl = "volatile-ttl",
        VolatileLrm = "volatile-lrm",
        AllKeysLru = "allkeys-lru", AllKeysLfu = "allkeys-lfu", AllKeysRandom = "allkeys-random",
        AllKeysLrm = "allkeys-lrm", Never = "noeviction",
    }
    /// Whether a TLS client must show a certificate.
    TlsAuth { No = "no", Yes = "yes", Optional = "optional" }
    /// The field of a client's certificate that names its user.
    CertificateField { CommonName = "CN", Uri = "URI", Off = "off" }
    /// How a line of the log is laid out.
    LogFormat { Legacy = "legacy", Logfmt = "logfmt", Json = "json" }
    /// How a line of the log gives its time.
    TimestampFormat { Legacy = "legacy", Iso8601 = "iso8601", Milliseconds = "milliseconds" }
    /// What syslog files the server's messages under.
    Facility {
        User = "user", Local0 = "local0", Local1 = "local1", Local2 = "local2", Local3 = "local3",
        Local4 = "local4", Local5 = "local5", Local6 = "local6", Local7 = "local7",
    }
}

/// How `oom-score-adj-values` are taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OomScore {
    No,
    /// Added to the score that the server was started with.
    Relative,
    Absolute,
}

impl Named for OomScore {
    const NAMES: &[(&str, Self)] = &[
        ("no", Self::No),
        ("yes", Self::Relative),
        ("relative", Self::Relative),
        ("absolute", Self::Absolute),
    ];
}

/// A set of processors, such as `0-7:2,9`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct CpuList {
    pub(super) text: String,
    pub cpus: BTreeSet<usize>,
}

bitflags::bitflags! {
    /// The options of `SHUTDOWN` that a signal stands for.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct ShutdownFlags: u8 {
        const SAVE = 1;
        const NOSAVE = 1 << 1;
        const NOW = 1 << 2;
        const FORCE = 1 << 3;
        // Valkey's, which concern only a node of a cluster.
        const SAFE = 1 << 4;
        const FAILOVER = 1 << 5;
    }
}

/// The largest `aof-sector-size`.
pub const MAX_SECTOR: u64 = 64 * 1024;

/// An amount of memory, given outright or as a part of `maxmemory`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Share {
    Bytes(usize),
    Percent(usize),
}

/// Take a snapshot once `seconds` have passed and at least `changes` writes were made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SaveRule {
    pub seconds: u64,
    pub changes: u64,
}

/// A client is closed when its unsent replies reach `hard` bytes, or stay at `soft` bytes for
/// `soft_seconds`. A size of zero is no limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OutputLimit {
    pub hard: usize,
    pub soft: usize,
    pub soft_seconds: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OutputLimits {
    pub normal: OutputLimit,
    pub replica: OutputLimit,
    pub pubsub: OutputLimit,
}

impl Default for OutputLimits {
    fn default() -> Self {
        Self {
            normal: OutputLimit { hard: 0, soft: 0, soft_seconds: 0 },
            replica: OutputLimit { hard: 256 << 20, soft: 64 << 20, soft_seconds: 60 },
            pubsub: OutputLimit { hard: 32 << 20, soft: 8 << 20, soft_seconds: 60 },
        }
    }
}

bitflags::bitflags! {
    /// The keyspace events that are published, and the channels that they go to.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct EventClasses: u32 {
        const KEYSPACE = 1;
        const KEYEVENT = 1 << 1;
        const GENERIC = 1 << 2;
        const STRING = 1 << 3;
        const LIST = 1 << 4;
        const SET = 1 << 5;
        const HASH = 1 << 6;
        const ZSET = 1 << 7;
        const EXPIRED = 1 << 8;
        const EVICTED = 1 << 9;
        const STREAM = 1 << 10;
        const MODULE = 1 << 11;
        const KEY_MISS = 1 << 12;
        const NEW = 1 << 13;
        const OVERWRITTEN = 1 << 14;
        const TYPE_CHANGED = 1 << 15;
        const ARRAY = 1 << 16;
        const SUBKEYSPACE = 1 << 17;
        const SUBKEYEVENT = 1 << 18;
        const SUBKEYSPACE_ITEM = 1 << 19;
        const SUBKEYSPACE_EVENT = 1 << 20;
    }
}

impl EventClasses {
    /// The channels that name the fields of a hash which an event is about.
    pub const SUBKEY_CHANNELS: Self = Self::SUBKEYSPACE
        .union(Self::SUBKEYEVENT)
        .union(Self::SUBKEYSPACE_ITEM)
        .union(Self::SUBKEYSPACE_EVENT);
}
