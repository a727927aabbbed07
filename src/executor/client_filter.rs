//! The filters by which `CLIENT LIST` and `CLIENT KILL` choose connections. One is chosen if it
//! passes them all, and a filter that is given twice counts as its last.

use std::collections::{BTreeMap, BTreeSet};

use super::client_list::ClientList;
use crate::commands::{Outcome, refuse_if};
use crate::keyspace::DbIndex;
use crate::resp::error::{self, Error, excerpt};
use crate::resp::number::parse_integer;
use crate::resp::{Args, Word};
use crate::services::clients::{Client, Role};
use crate::services::{Acl, PubSub};

const ID_NOT_POSITIVE: Error = Error::fixed("ERR client-id should be greater than 0");

/// Every letter that Redis or Valkey shows, also those that no connection has here.
const FLAGS: &[u8] = b"ABEIMNOPRSTUbcdeirtux";
const CAPABILITIES: &[u8] = b"r";

#[derive(Clone, Copy, PartialEq)]
enum Class {
    Normal,
    Primary,
    Replica,
    Subscriber,
}

impl Class {
    fn parse(name: &[u8]) -> Result<Self, Error> {
        match &name.to_ascii_lowercase()[..] {
            b"normal" => Ok(Self::Normal),
            b"master" | b"primary" => Ok(Self::Primary),
            b"replica" | b"slave" => Ok(Self::Replica),
            b"pubsub" => Ok(Self::Subscriber),
            _ => Err(Error::general(format!("Unknown client type '{}'", error::excerpt(name)))),
        }
    }

    fn of(client: &Client, pubsub: &PubSub) -> Self {
        match client.role {
            Role::Primary => Self::Primary,
            Role::Replica => Self::Replica,
            _ if pubsub.has_subscriber(client.id) => Self::Subscriber,
            _ => Self::Normal,
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Subject {
    Id,
    Type,
    User,
    Address,
    LocalAddress,
    Ip,
    Name,
    LibraryName,
    LibraryVersion,
    Database,
    Flags,
    Capabilities,
    Age,
    Idle,
    Caller,
}

impl Subject {
    /// What a filter's name is about, and whether it starts with `NOT-`.
    fn named(name: &str) -> Option<(Self, bool)> {
        let negated = name.strip_prefix("NOT-");
        let subject = match negated.unwrap_or(name) {
            "ID" => Self::Id,
            "TYPE" => Self::Type,
            "USER" => Self::User,
            "ADDR" => Self::Address,
            "LADDR" => Self::LocalAddress,
            "IP" => Self::Ip,
            "NAME" => Self::Name,
            "LIB-NAME" => Self::LibraryName,
            "LIB-VER" => Self::LibraryVersion,
            "DB" => Self::Database,
            "FLAGS" => Self::Flags,
            "CAPA" => Self::Capabilities,
            _ if negated.is_some() => return None,
            "MAXAGE" => Self::Age,
            "IDLE" => Self::Idle,
            "SKIPME" => Self::Caller,
            _ => return None,
        };
        Some((subject, negated.is_some()))
    }
}

enum Test<'a> {
    Id(BTreeSet<u64>),
    Class(Class),
    User(&'a [u8]),
    /// No connection passes an empty one.
    Text(fn(&Client) -> &str, &'a [u8]),
    Database(DbIndex),
    Flags(&'a [u8]),
    Capabilities(&'a [u8]),
    LeastAge(u64),
    LeastIdle(u64),
}

impl Test<'_> {
    fn passes(&self, client: &Client, list: ClientList) -> bool {
        let has_all =
            |set: &str, wanted: &[u8]| wanted.iter().all(|it| set.as_bytes().contains(it));
        match *self {
            Self::Id(ref numbers) => numbers.contains(&client.id.number),
            Self::Class(class) => class == Class::of(client, &list.observers.pubsub),
            Self::User(name) => name == list.acl.user_of(client.id),
            Self::Text(of, text) => !text.is_empty() && text == of(client).as_bytes(),
            Self::Database(db) => db == client.session.db,
            Self::Flags(letters) => has_all(&list.flags(client), letters),
            Self::Capabilities(letters) => has_all(ClientList::capabilities(client), letters),
            Self::LeastAge(age) => list.now.seconds_since(client.activity.connected_at) >= age,
            Self::LeastIdle(idle) => list.now.seconds_since(client.activity.active_at) >= idle,
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    List,
    Kill,
}

pub struct Filter<'a> {
    /// By their subject, and whether a connection has to fail them.
    tests: BTreeMap<(Subject, bool), Test<'a>>,
    skips_caller: bool,
}

impl<'a> Filter<'a> {
    pub fn is_name(word: &[u8]) -> bool {
        Subject::named(&Word::new(word)).is_some()
    }

    /// For the connection from an address, even if it is the caller's.
    pub fn of_address(address: &'a [u8]) -> Self {
        let test = Test::Text(|it| &it.endpoint.remote, address);
        Self { tests: BTreeMap::from([((Subject::Address, false), test)]), skips_caller: false }
    }

    pub fn parse(
        purpose: Purpose,
        acl: &Acl,
        databases: usize,
        mut args: Args<'a>,
    ) -> Outcome<Self> {
        let (mut tests, mut skips_caller) = (BTreeMap::new(), purpose == Purpose::Kill);
        while let Some(name) = args.word() {
            let key @ (subject, _) = Subject::named(&name).ok_or(error::SYNTAX)?;
            let test = match subject {
                Subject::Caller => {
                    skips_caller = args.either("YES", "NO")?;
                    continue;
                }
                Subject::Id => {
                    let mut numbers = read_ids(&mut args)?;
                    // Valkey adds to the earlier ids. Redis, which can only kill so, replaces them.
                    if let (Some(Test::Id(earlier)), Purpose::List) = (tests.remove(&key), purpose)
                    {
                        numbers.extend(earlier);
                    }
                    Test::Id(numbers)
                }
                Subject::Type => Test::Class(Class::parse(args.bytes()?)?),
                Subject::User => Test::User(read_user(&mut args, acl)?),
                Subject::Address => Test::Text(|it| &it.endpoint.remote, args.bytes()?),
                Subject::LocalAddress => Test::Text(|it| &it.endpoint.local, args.bytes()?),
                Subject::Ip => Test::Text(ip_of, args.bytes()?),
                Subject::Name => Test::Text(|it| &it.session.name, args.bytes()?),
                Subject::LibraryName => Test::Text(|it| &it.activity.library_name, args.bytes()?),
                Subject::LibraryVersion => {
                    Test::Text(|it| &it.activity.library_version, args.bytes()?)
                }
                Subject::Database => Test::Database(read_database(&mut args, &name, databases)?),
                Subject::Flags => Test::Flags(read_letters(&mut args, &name, FLAGS)?),
                Subject::Capabilities => {
                    Test::Capabilities(read_letters(&mut args, &name, CAPABILITIES)?)
                }
                Subject::Age => Test::LeastAge(read_seconds(&mut args, "maxage")?),
                Subject::Idle => Test::LeastIdle(read_seconds(&mut args, "idle")?),
            };
            tests.insert(key, test);
        }
        Ok(Self { tests, skips_caller })
    }

    /// In the order of their ids.
    pub fn choose<'c>(&self, list: ClientList<'c>, caller: &'c Client) -> Vec<&'c Client> {
        let passes = |client: &&Client| {
            self.tests
                .iter()
                .all(|(&(_, is_negated), test)| test.passes(client, list) != is_negated)
        };
        let candidates = list.connected((!self.skips_caller).then_some(caller));
        let mut chosen: Vec<_> = candidates.filter(passes).collect();
        chosen.sort_unstable_by_key(|client| client.id);
        chosen
    }
}

/// Without the port, or the brackets around an IPv6 address.
fn ip_of(client: &Client) -> &str {
    let host = client.endpoint.remote.rsplit_once(':').filter(|_| !client.endpoint.is_unix);
    host.map_or("", |(host, _)| host.trim_matches(['[', ']']))
}

/// One or more, up to the next argument that is not a number.
fn read_ids(args: &mut Args) -> Outcome<BTreeSet<u64>> {
    let mut numbers = BTreeSet::new();
    while numbers.is_empty() || args.peek(0).and_then(parse_integer).is_some() {
        numbers.insert(args.integer_or(1..=i64::MAX, ID_NOT_POSITIVE)? as u64);
    }
    Ok(numbers)
}

fn read_user<'a>(args: &mut Args<'a>, acl: &Acl) -> Outcome<&'a [u8]> {
    let name = args.bytes()?;
    let unknown = || Error::general(format_args!("No such user '{}'", excerpt(name)));
    acl.has_user(name).then_some(name).ok_or_else(unknown)
}

fn read_integer(args: &mut Args, filter: &str) -> Outcome<i64> {
    let malformed = || Error::general(format_args!("{filter} is not an integer or out of range"));
    parse_integer(args.bytes()?).ok_or_else(malformed)
}

fn read_seconds(args: &mut Args, filter: &str) -> Outcome<u64> {
    match read_integer(args, filter)? {
        seconds @ 1.. => Ok(seconds as u64),
        _ => Err(Error::general(format_args!("{filter} should be greater than 0"))),
    }
}

fn read_database(args: &mut Args, filter: &str, count: usize) -> Outcome<DbIndex> {
    let (number, last) = (read_integer(args, filter)?, count as i64 - 1);
    let absent = Error::general(format_args!("{filter} number should be between 0 and {last}"));
    refuse_if(!(0..=last).contains(&number), absent)?;
    Ok(DbIndex(number as u32))
}

fn read_letters<'a>(args: &mut Args<'a>, filter: &str, known: &[u8]) -> Outcome<&'a [u8]> {
    let letters = args.bytes()?;
    if letters.iter().all(|letter| known.contains(letter)) {
        return Ok(letters);
    }
    let (what, place) = filter.strip_prefix("NOT-").map_or((filter, "provided"), |it| (it, filter));
    let (what, letters) = (what.to_ascii_lowercase(), excerpt(letters));
    Err(Error::general(format_args!("Unknown {what} found in the {place} filter: {letters}")))
}
