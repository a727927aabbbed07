//! A row of the command table. Dispatch, `COMMAND`, `HELP`, ACL and the manual all read it.

use super::call::{Call, Context, Outcome};
use super::key_spec::{Access, FindKeys, KeySpec};
use crate::resp::Args;

/// Declares an enum of named members, and a set of them that can be built in constants.
macro_rules! named_set {
    ($(#[$doc:meta])* $member:ident, $set:ident { $($(#[$note:meta])* $variant:ident $name:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $member { $($(#[$note])* $variant,)* }

        impl $member {
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            pub fn name(self) -> &'static str {
                [$($name,)*][self as usize]
            }
        }

        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        pub struct $set(u32);

        impl $set {
            pub const fn of(mut members: &[$member]) -> Self {
                let mut bits = 0;
                while let [member, rest @ ..] = members {
                    (bits, members) = (bits | 1 << *member as u32, rest);
                }
                Self(bits)
            }

            pub const fn union(self, other: Self) -> Self {
                Self(self.0 | other.0)
            }

            #[inline]
            pub const fn has(self, member: $member) -> bool {
                self.0 & 1 << member as u32 != 0
            }

            pub fn names(self) -> impl Iterator<Item = &'static str> + Clone {
                $member::ALL.iter().filter(move |member| self.has(**member)).map(|member| member.name())
            }
        }
    };
}
pub(super) use named_set;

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
        /// Not a write in itself, but may put something in the log, and so waits as writes do.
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

    #[inline]
    pub const fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}

named_set! {
    /// ACL categories, in Redis's order.
    Category, Categories {
        Keyspace "keyspace", Read "read", Write "write", Set "set", SortedSet "sortedset",
        List "list", Hash "hash", String "string", Bitmap "bitmap", HyperLogLog "hyperloglog",
        Geo "geo", Stream "stream", PubSub "pubsub", Admin "admin", Fast "fast", Slow "slow",
        Blocking "blocking", Dangerous "dangerous", Connection "connection",
        Transaction "transaction", Scripting "scripting",
    }
}

/// The commands of one file.
pub struct Family {
    /// As `COMMAND DOCS` names it.
    pub group: &'static str,
    pub categories: &'static [Category],
    pub commands: &'static [Command],
}

/// A handler gets its arguments after the command's name, in a number that fits its arity. If it
/// fails, whatever it had replied is taken back.
#[derive(Clone, Copy)]
pub enum Handler {
    /// Sees one database and nothing else.
    Data(fn(&mut Call, Args) -> Outcome),
    /// Sees its client and the whole engine.
    Server(fn(&mut Context, Args) -> Outcome),
}

pub struct Command {
    /// In lower case. A subcommand is named `container|name`.
    pub name: &'static str,
    /// The number of arguments with the name, or its negation if that is only the least.
    pub arity: i32,
    pub handler: Handler,
    pub flags: Flags,
    /// Beyond those of its family and those that follow from its flags.
    pub categories: Categories,
    pub keys: [Option<KeySpec>; 3],
    pub find_keys: Option<FindKeys>,
    /// The arguments, such as `key value [NX | XX] [EX seconds] member [member ...]`.
    pub syntax: &'static str,
    pub summary: &'static str,
}

impl Command {
    const fn new(name: &'static str, arity: i32, handler: Handler) -> Self {
        let (flags, categories, keys) = (Flags::of(&[]), Categories::of(&[]), [None; 3]);
        Self {
            name,
            arity,
            handler,
            flags,
            categories,
            keys,
            find_keys: None,
            syntax: "",
            summary: "",
        }
    }

    pub const fn read(name: &'static str, arity: i32, run: fn(&mut Call, Args) -> Outcome) -> Self {
        Self::new(name, arity, Handler::Data(run)).flags(&[Flag::Readonly])
    }

    pub const fn write(
        name: &'static str,
        arity: i32,
        run: fn(&mut Call, Args) -> Outcome,
    ) -> Self {
        Self::new(name, arity, Handler::Data(run)).flags(&[Flag::Write])
    }

    pub const fn server(
        name: &'static str,
        arity: i32,
        run: fn(&mut Context, Args) -> Outcome,
    ) -> Self {
        Self::new(name, arity, Handler::Server(run))
    }

    /// A command that only has subcommands. Its arity keeps it from ever running itself.
    pub const fn container(name: &'static str, summary: &'static str) -> Self {
        Self::server(name, -2, |_, _| Err(crate::resp::error::SYNTAX)).doc("", summary)
    }

    /// A container's `HELP`, which lists its other rows.
    pub const fn help(name: &'static str) -> Self {
        Self::server(name, 2, super::table::help)
            .flags(&[Flag::Loading, Flag::Stale])
            .doc("", "Lists the subcommands.")
    }

    pub const fn flags(self, flags: &[Flag]) -> Self {
        Self { flags: self.flags.union(Flags::of(flags)), ..self }
    }

    pub const fn fast(self) -> Self {
        self.flags(&[Flag::Fast])
    }

    /// May take more memory.
    pub const fn grows(self) -> Self {
        self.flags(&[Flag::DenyOom])
    }

    pub const fn categories(self, categories: &[Category]) -> Self {
        Self { categories: Categories::of(categories), ..self }
    }

    /// The argument at `position` is a key.
    pub const fn key(self, position: usize, access: Access) -> Self {
        self.keys(KeySpec::at(position, access))
    }

    pub const fn keys(mut self, spec: KeySpec) -> Self {
        let mut index = 0;
        while self.keys[index].is_some() {
            index += 1;
        }
        self.keys[index] = Some(spec);
        self
    }

    /// For a command whose keys, or whose access to them, its specs describe only roughly.
    pub const fn keys_found_by(self, find: FindKeys) -> Self {
        Self { find_keys: Some(find), ..self }
    }

    pub const fn doc(self, syntax: &'static str, summary: &'static str) -> Self {
        Self { syntax, summary, ..self }
    }

    #[inline]
    pub fn is(&self, flag: Flag) -> bool {
        self.flags.has(flag)
    }

    #[inline]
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
