//! A row of the command table. Dispatch, `COMMAND`, `HELP`, ACL and the manual all read it.

use super::call::{Call, Outcome};
use super::key_spec::{Access, FindKeys, KeySpec};
use super::named_set;
use crate::keyspace::Database;
use crate::resp::Args;

named_set! {
    /// Redis's command flags, in its order.
    Flag, Flags {
        Write "write",
        Readonly "readonly",
        /// Refused when memory is over its limit.
        DenyOom "denyoom",
        Admin "admin",
        PubSub "pubsub",
        NoScript "noscript",
        Blocking "blocking",
        /// Allowed while data is loading.
        Loading "loading",
        /// Allowed on a replica that has lost its primary.
        Stale "stale",
        SkipMonitor "skip_monitor",
        SkipSlowlog "skip_slowlog",
        Asking "asking",
        Fast "fast",
        NoAuth "no_auth",
        /// Not a write in itself, but may propagate something, and so waits as writes do.
        MayReplicate "may_replicate",
        NoMandatoryKeys "no_mandatory_keys",
        NoMulti "no_multi",
        /// Allowed while a script is running past its time.
        AllowBusy "allow_busy",
        /// Ours: runs at once inside `MULTI`, instead of being queued.
        Unqueued "",
        /// Ours: allowed for a RESP2 client that has subscriptions.
        Subscribed "",
        /// Ours: asks after the server's health, and so is refused while there is a fault.
        Probe "",
    }
}

impl Flags {
    pub const fn intersection(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }

    pub const fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}

named_set! {
    /// ACL categories, in Redis's order.
    Category, Categories {
        Keyspace "keyspace", Read "read", Write "write", Set "set", SortedSet "sortedset",
        List "list", Hash "hash", String "string", Array "array", Bitmap "bitmap", HyperLogLog "hyperloglog",
        Geo "geo", Stream "stream", PubSub "pubsub", Admin "admin", Fast "fast", Slow "slow",
        Blocking "blocking", Dangerous "dangerous", Connection "connection",
        Transaction "transaction", Scripting "scripting",
    }
}

/// The commands of one file, whose handlers are of type `H`.
pub struct Family<H: 'static = DataHandler> {
    /// As `COMMAND DOCS` names it.
    pub group: &'static str,
    pub categories: &'static [Category],
    pub commands: &'static [Command<H>],
}

/// A command on data sees one database and nothing else.
pub type DataHandler = fn(&mut Call, Args) -> Outcome;

/// Brings what some whole requests will touch within their values into the cache. They are a group
/// of a pipeline, and nothing has checked them yet.
pub type Prefetch = fn(&Database, &mut dyn Iterator<Item = Args>);

/// The start and the end of the names of keys that a request reads without naming them.
pub type FindPatterns = fn(Args<'_>) -> Vec<[&[u8]; 2]>;

/// A handler gets its arguments after the command's name, in a number that fits its arity. If it
/// fails, whatever it had replied is taken back.
pub struct Command<H = DataHandler> {
    pub spec: Spec,
    /// Absent from a container, whose arity keeps it from running, and from its `HELP`.
    pub handler: Option<H>,
}

/// All that is known of a command without running it.
pub struct Spec {
    /// In lower case. A subcommand is named `container|name`.
    pub name: &'static str,
    /// The number of arguments with the name, or its negation if that is only the least.
    pub arity: i32,
    pub flags: Flags,
    /// Beyond those of its family and those that follow from its flags.
    pub categories: Categories,
    pub keys: [Option<KeySpec>; 3],
    pub find_keys: Option<FindKeys>,
    pub find_patterns: Option<FindPatterns>,
    pub prefetch: Option<Prefetch>,
    /// The arguments, such as `key value [NX | XX] [EX seconds] member [member ...]`.
    pub syntax: &'static str,
    pub summary: &'static str,
}

impl Command {
    pub const fn read(name: &'static str, arity: i32, run: DataHandler) -> Self {
        Self::new(name, arity, run).flags(&[Flag::Readonly])
    }

    pub const fn write(name: &'static str, arity: i32, run: DataHandler) -> Self {
        Self::new(name, arity, run).flags(&[Flag::Write])
    }
}

impl<H: Copy> Command<H> {
    pub const fn new(name: &'static str, arity: i32, handler: H) -> Self {
        Self { spec: Spec::new(name, arity), handler: Some(handler) }
    }

    /// A command that only has subcommands.
    pub const fn container(name: &'static str, summary: &'static str) -> Self {
        Self { spec: Spec::new(name, -2), handler: None }.doc("", summary)
    }

    /// A container's `HELP`, which lists its other rows.
    pub const fn help(name: &'static str) -> Self {
        Self { spec: Spec::new(name, 2), handler: None }
            .flags(&[Flag::Loading, Flag::Stale])
            .doc("", "Lists the subcommands.")
    }

    pub const fn flags(mut self, flags: &[Flag]) -> Self {
        self.spec.flags = self.spec.flags.union(Flags::of(flags));
        self
    }

    pub const fn fast(self) -> Self {
        self.flags(&[Flag::Fast])
    }

    /// May take more memory.
    pub const fn grows(self) -> Self {
        self.flags(&[Flag::DenyOom])
    }

    pub const fn categories(self, categories: &[Category]) -> Self {
        Self { spec: Spec { categories: Categories::of(categories), ..self.spec }, ..self }
    }

    /// The argument at `position` is a key.
    pub const fn key(self, position: usize, access: Access) -> Self {
        self.keys(KeySpec::at(position, access))
    }

    pub const fn keys(mut self, keys: KeySpec) -> Self {
        let mut index = 0;
        while self.spec.keys[index].is_some() {
            index += 1;
        }
        self.spec.keys[index] = Some(keys);
        self
    }

    /// For a command whose keys, or whose access to them, its key specs describe only roughly.
    pub const fn keys_found_by(self, find: FindKeys) -> Self {
        Self { spec: Spec { find_keys: Some(find), ..self.spec }, ..self }
    }

    pub const fn patterns_found_by(self, find: FindPatterns) -> Self {
        Self { spec: Spec { find_patterns: Some(find), ..self.spec }, ..self }
    }

    pub const fn prefetch(self, prefetch: Prefetch) -> Self {
        Self { spec: Spec { prefetch: Some(prefetch), ..self.spec }, ..self }
    }

    pub const fn doc(self, syntax: &'static str, summary: &'static str) -> Self {
        Self { spec: Spec { syntax, summary, ..self.spec }, ..self }
    }
}

impl Spec {
    const fn new(name: &'static str, arity: i32) -> Self {
        Self {
            name,
            arity,
            flags: Flags::of(&[]),
            categories: Categories::of(&[]),
            keys: [None; 3],
            find_keys: None,
            find_patterns: None,
            prefetch: None,
            syntax: "",
            summary: "",
        }
    }

    pub fn is(&self, flag: Flag) -> bool {
        self.flags.has(flag)
    }

    pub fn accepts(&self, arguments: usize) -> bool {
        let needed = self.arity.unsigned_abs() as usize;
        arguments == needed || (self.arity < 0 && arguments > needed)
    }

    /// The position of each key in a request, with what the command does to it.
    pub fn key_positions(&self, args: Args) -> impl Iterator<Item = (usize, Access)> {
        let args = args.at(0);
        let specs = self.keys.iter().flatten().filter(|_| self.find_keys.is_none());
        let specified =
            specs.flat_map(move |spec| spec.positions(args).map(|at| (at, spec.access)));
        specified.chain(self.find_keys.map(|find| find(args)).unwrap_or_default())
    }

    /// Each key in a request. Shard channels, which specs describe too, are left out.
    pub fn keys_in<'a>(&self, args: Args<'a>) -> impl Iterator<Item = (&'a [u8], Access)> {
        let keys = self.key_positions(args).filter(|(_, access)| access.is_key());
        keys.filter_map(move |(position, access)| Some((args.at(position).next()?, access)))
    }
}
