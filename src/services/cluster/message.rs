//! The messages of the cluster bus, in version 1 of the form that Redis and Valkey share.
//!
//! A message is read whole or not at all, and nothing in one that has been read needs another check.
//! amberkv adds two flags in a byte that the others leave unused, and one type of message, which it
//! sends only to nodes that have shown the first flag.

use super::node::{Addresses, NodeId, Role};
use super::view::MAX_EPOCH;
use crate::config::{is_node_address, is_node_name};
use crate::hash_slot::SlotSet;

const SIGNATURE: &[u8; 4] = b"RCmb";
const VERSION: u16 = 1;
const HEADER_BYTES: usize = 2256;
/// The signature, the length, the version, the port and the type.
const PREFIX_BYTES: usize = 14;
const IP_BYTES: usize = 46;
/// The longest message, other than a published one. It has room for the gossip of 10,000 nodes.
const MAX_BYTES: usize = 2 << 20;
/// The longest published one: a channel and a message of 512 MiB each.
const MAX_PUBLISH_BYTES: usize = (1 << 30) + HEADER_BYTES + 8;

mod kind {
    pub const PING: u16 = 0;
    pub const PONG: u16 = 1;
    pub const MEET: u16 = 2;
    pub const FAIL: u16 = 3;
    pub const PUBLISH: u16 = 4;
    pub const AUTH_REQUEST: u16 = 5;
    pub const AUTH_ACK: u16 = 6;
    pub const UPDATE: u16 = 7;
    pub const MFSTART: u16 = 8;
    pub const PUBLISH_SHARD: u16 = 10;
    pub const MIGRATION: u16 = 0x414b;
}

/// Redis and Valkey give the later numbers different meanings, so those are neither sent nor read.
mod extension {
    pub const HOSTNAME: u16 = 0;
    pub const NODENAME: u16 = 1;
    pub const FORGOTTEN: u16 = 2;
    pub const SHARD: u16 = 3;
}

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq)]
    pub struct NodeFlags: u16 {
        const PRIMARY = 1;
        const REPLICA = 1 << 1;
        const SUSPECTED = 1 << 2;
        const FAILED = 1 << 3;
        const MYSELF = 1 << 4;
        const HANDSHAKE = 1 << 5;
        const NO_ADDRESS = 1 << 6;
        const NEVER_STANDS = 1 << 9;
    }

    /// The header's last four bytes: the sender's state, and three of flags.
    #[derive(Clone, Copy, Debug, Default, PartialEq)]
    pub struct Signals: u32 {
        const IS_DOWN = 1 << 24;
        /// A primary holds its writes for a manual failover.
        const PAUSED = 1 << 16;
        /// The vote is asked for although the primary is well.
        const FORCED = 2 << 16;
        const READS_EXTENSIONS = 4 << 16;
        const AMBERKV = 1 << 7;
        /// A failover of the sender could yet undo the latest change to its slots.
        const PROVISIONAL = 1 << 6;
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Header {
    pub sender: NodeId,
    pub addresses: Addresses,
    pub role: Role,
    pub never_stands: bool,
    pub current_epoch: u64,
    /// A replica gives its primary's, and its primary's slots.
    pub config_epoch: u64,
    pub slots: SlotSet,
    pub offset: u64,
    pub signals: Signals,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Greeting {
    Ping,
    Pong,
    Meet,
}

/// What the sender knows of a third node. The times are in seconds.
#[derive(Clone, Debug, PartialEq)]
pub struct GossipEntry {
    pub id: NodeId,
    pub addresses: Addresses,
    pub flags: NodeFlags,
    pub ping_sent: u32,
    pub pong_received: u32,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Extensions {
    pub hostname: String,
    pub nodename: String,
    /// Each with the seconds for which it stays so.
    pub forgotten: Vec<(NodeId, u64)>,
    pub shard: Option<NodeId>,
}

/// A step in moving slots between two amberkv nodes.
#[derive(Clone, Debug, PartialEq)]
pub enum Step {
    /// Send me these slots, for the task of this id.
    Request(NodeId),
    /// I have stopped sending them, for this reason.
    Refusal(String),
    /// Stop sending them, and say whose they are.
    Cancel,
    /// They are not yours.
    Kept,
    /// They are yours.
    Handover,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Body {
    Gossip(Greeting, Vec<GossipEntry>, Extensions),
    Fail(NodeId),
    Publish {
        is_shard: bool,
        channel: Vec<u8>,
        message: Vec<u8>,
    },
    VoteRequest,
    Vote,
    Update {
        node: NodeId,
        config_epoch: u64,
        slots: SlotSet,
    },
    ManualFailover,
    /// Each attempt at a move has a `ticket` of its own.
    Migration {
        ticket: u64,
        slots: SlotSet,
        step: Step,
    },
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Fault {
    #[error("it does not begin as a message of the bus does")]
    Signature,
    #[error("it claims a length of {0} bytes")]
    Length(usize),
    #[error("it is of version {0}")]
    Version(u16),
    #[error("it is of the unknown type {0}")]
    Type(u16),
    #[error("its length does not fit its contents")]
    Layout,
    #[error("it has a malformed {0}")]
    Field(&'static str),
}

/// Takes the first message off `input`, if all of it has arrived. After an error, nothing says
/// where the next one begins.
pub fn split<'a>(input: &mut &'a [u8]) -> Result<Option<&'a [u8]>, Fault> {
    if !SIGNATURE.starts_with(&input[..input.len().min(SIGNATURE.len())]) {
        return Err(Fault::Signature);
    }
    let Some(prefix) = input.get(SIGNATURE.len()..PREFIX_BYTES) else { return Ok(None) };
    let mut prefix = Reader(prefix);
    let (len, _version_and_port, kind) = (prefix.u32()? as usize, prefix.u32()?, prefix.u16()?);
    let is_publish = matches!(kind, kind::PUBLISH | kind::PUBLISH_SHARD);
    if !(PREFIX_BYTES..=if is_publish { MAX_PUBLISH_BYTES } else { MAX_BYTES }).contains(&len) {
        return Err(Fault::Length(len));
    }
    Ok(input.split_off(..len))
}

/// Whether a channel and a message of so many bytes together can cross the bus.
pub fn can_publish(bytes: usize) -> bool {
    HEADER_BYTES + 8 + bytes <= MAX_PUBLISH_BYTES
}

struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    fn bytes(&mut self, len: usize) -> Result<&'a [u8], Fault> {
        self.0.split_off(..len).ok_or(Fault::Layout)
    }

    fn array<const LEN: usize>(&mut self) -> Result<&'a [u8; LEN], Fault> {
        self.bytes(LEN)?.try_into().or(Err(Fault::Layout))
    }

    fn u16(&mut self) -> Result<u16, Fault> {
        self.array().copied().map(u16::from_be_bytes)
    }

    fn u32(&mut self) -> Result<u32, Fault> {
        self.array().copied().map(u32::from_be_bytes)
    }

    fn u64(&mut self) -> Result<u64, Fault> {
        self.array().copied().map(u64::from_be_bytes)
    }

    fn epoch(&mut self) -> Result<u64, Fault> {
        Some(self.u64()?).filter(|&epoch| epoch <= MAX_EPOCH).ok_or(Fault::Field("epoch"))
    }

    fn id(&mut self) -> Result<NodeId, Fault> {
        NodeId::parse(self.bytes(NodeId::LEN)?).ok_or(Fault::Field("node id"))
    }

    fn slots(&mut self) -> Result<SlotSet, Fault> {
        self.array().map(SlotSet::from_bitmap)
    }

    /// Text that ends at its first zero.
    fn text(&mut self, len: usize) -> Result<String, Fault> {
        let text = self.bytes(len)?.split(|&byte| byte == 0).next().unwrap_or_default();
        Ok(String::from_utf8_lossy(text).into_owned())
    }

    fn ip(&mut self) -> Result<String, Fault> {
        Some(self.text(IP_BYTES)?).filter(|it| is_node_address(it)).ok_or(Fault::Field("address"))
    }

    fn entry(&mut self) -> Result<GossipEntry, Fault> {
        let (id, ping_sent, pong_received) = (self.id()?, self.u32()?, self.u32()?);
        let (ip, port, bus_port) = (self.ip()?, self.u16()?, self.u16()?);
        let (flags, other_port, _unused) = (self.u16()?, self.u16()?, self.u16()?);
        let addresses = Addresses { ip, port, other_port, bus_port };
        let flags = NodeFlags::from_bits_truncate(flags);
        Ok(GossipEntry { id, addresses, flags, ping_sent, pong_received })
    }

    fn extensions(&mut self, count: u16) -> Result<Extensions, Fault> {
        let mut all = Extensions::default();
        for _ in 0..count {
            let (len, kind, _unused) = (self.u32()? as usize, self.u16()?, self.u16()?);
            let len = len.checked_sub(8).filter(|len| len % 8 == 0).ok_or(Fault::Layout)?;
            let mut data = Reader(self.bytes(len)?);
            match kind {
                extension::HOSTNAME => all.hostname = data.text(len)?,
                extension::NODENAME => all.nodename = data.text(len)?,
                extension::FORGOTTEN => all.forgotten.push((data.id()?, data.u64()?)),
                extension::SHARD => all.shard = Some(data.id()?),
                _ => {}
            }
        }
        is_node_name(&all.hostname).then_some(all).ok_or(Fault::Field("host name"))
    }

    fn step(&mut self) -> Result<Step, Fault> {
        Ok(match self.u16()? {
            0 => Step::Request(self.id()?),
            1 => Step::Refusal(self.text(self.0.len())?),
            2 => Step::Cancel,
            3 => Step::Kept,
            4 => Step::Handover,
            _ => return Err(Fault::Field("step of a migration")),
        })
    }
}

/// Reads what `split` has given.
pub fn decode(bytes: &[u8]) -> Result<(Header, Body), Fault> {
    let mut input = Reader(bytes);
    let (_signature_and_length, version) = (input.u64()?, input.u16()?);
    if version != VERSION {
        return Err(Fault::Version(version));
    }
    let (port, kind, entries) = (input.u16()?, input.u16()?, input.u16()?);
    let (current_epoch, config_epoch, offset) = (input.epoch()?, input.epoch()?, input.u64()?);
    let (sender, slots) = (input.id()?, input.slots()?);
    let role = match input.bytes(NodeId::LEN)? {
        primary if primary.iter().all(|&byte| byte == 0) => Role::Primary,
        primary => Role::Replica(Some(Reader(primary).id()?)),
    };
    let (ip, extensions, _unused) = (input.ip()?, input.u16()?, input.bytes(30)?);
    let (other_port, bus_port) = (input.u16()?, input.u16()?);
    let flags = NodeFlags::from_bits_truncate(input.u16()?);
    let signals = Signals::from_bits_truncate(input.u32()?);
    let is_orphan = role == Role::Primary && flags.contains(NodeFlags::REPLICA);
    let header = Header {
        sender,
        addresses: Addresses { ip, port, other_port, bus_port },
        role: if is_orphan { Role::Replica(None) } else { role },
        never_stands: flags.contains(NodeFlags::NEVER_STANDS),
        current_epoch,
        config_epoch,
        slots,
        offset,
        signals,
    };
    let body = match kind {
        kind::PING | kind::PONG | kind::MEET => {
            let greeting = [Greeting::Ping, Greeting::Pong, Greeting::Meet][usize::from(kind)];
            let entries = (0..entries).map(|_| input.entry()).collect::<Result<_, _>>()?;
            let has_extensions = signals.contains(Signals::READS_EXTENSIONS);
            Body::Gossip(
                greeting,
                entries,
                input.extensions(extensions * u16::from(has_extensions))?,
            )
        }
        kind::FAIL => Body::Fail(input.id()?),
        kind::PUBLISH | kind::PUBLISH_SHARD => {
            let (channel, message) = (input.u32()? as usize, input.u32()? as usize);
            let (channel, message) = (input.bytes(channel)?.into(), input.bytes(message)?.into());
            Body::Publish { is_shard: kind == kind::PUBLISH_SHARD, channel, message }
        }
        kind::AUTH_REQUEST => Body::VoteRequest,
        kind::AUTH_ACK => Body::Vote,
        kind::UPDATE => {
            Body::Update { config_epoch: input.epoch()?, node: input.id()?, slots: input.slots()? }
        }
        kind::MFSTART => Body::ManualFailover,
        kind::MIGRATION => {
            Body::Migration { ticket: input.u64()?, slots: input.slots()?, step: input.step()? }
        }
        other => return Err(Fault::Type(other)),
    };
    input.0.is_empty().then_some((header, body)).ok_or(Fault::Layout)
}

struct Writer(Vec<u8>);

impl Writer {
    fn bytes(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        self.0.extend_from_slice(bytes.as_ref());
        self
    }

    fn u16(&mut self, number: u16) -> &mut Self {
        self.bytes(number.to_be_bytes())
    }

    fn u32(&mut self, number: u32) -> &mut Self {
        self.bytes(number.to_be_bytes())
    }

    fn u64(&mut self, number: u64) -> &mut Self {
        self.bytes(number.to_be_bytes())
    }

    fn slots(&mut self, slots: &SlotSet) -> &mut Self {
        slots.write_bitmap(&mut self.0);
        self
    }

    fn padded(&mut self, bytes: &[u8], len: usize) -> &mut Self {
        let end = self.0.len() + len;
        self.bytes(bytes).0.resize(end, 0);
        self
    }

    fn body(&mut self, body: &Body, extensions: &[(u16, Vec<u8>)]) -> &mut Self {
        match body {
            Body::Gossip(_, entries, _) => {
                for GossipEntry { id, addresses: at, flags, ping_sent, pong_received } in entries {
                    self.bytes(id).u32(*ping_sent).u32(*pong_received);
                    self.padded(at.ip.as_bytes(), IP_BYTES).u16(at.port).u16(at.bus_port);
                    self.u16(flags.bits()).u16(at.other_port).u16(0);
                }
                for (kind, data) in extensions {
                    let len = data.len().next_multiple_of(8);
                    self.u32(8 + len as u32).u16(*kind).u16(0).padded(data, len);
                }
                self
            }
            Body::Fail(node) => self.bytes(node),
            Body::Publish { channel, message, .. } => self
                .u32(channel.len() as u32)
                .u32(message.len() as u32)
                .bytes(channel)
                .bytes(message),
            Body::VoteRequest | Body::Vote | Body::ManualFailover => self,
            Body::Update { node, config_epoch, slots } => {
                self.u64(*config_epoch).bytes(node).slots(slots)
            }
            Body::Migration { ticket, slots, step } => {
                self.u64(*ticket).slots(slots);
                match step {
                    Step::Request(task) => self.u16(0).bytes(task),
                    Step::Refusal(reason) => self.u16(1).bytes(reason),
                    Step::Cancel => self.u16(2),
                    Step::Kept => self.u16(3),
                    Step::Handover => self.u16(4),
                }
            }
        }
    }
}

impl Extensions {
    fn encode(&self) -> Vec<(u16, Vec<u8>)> {
        let names = [(extension::HOSTNAME, &self.hostname), (extension::NODENAME, &self.nodename)];
        let names = names.into_iter().filter(|(_, name)| !name.is_empty());
        let forgotten = self.forgotten.iter().map(|(id, seconds)| {
            (extension::FORGOTTEN, [id.as_ref(), &seconds.to_be_bytes()].concat())
        });
        (names.map(|(kind, name)| (kind, [name.as_bytes(), &[0]].concat())))
            .chain(forgotten)
            .chain(self.shard.map(|id| (extension::SHARD, id.as_ref().to_vec())))
            .collect()
    }
}

impl Body {
    /// The types in the order of `CLUSTER INFO`, by the names that it gives them.
    pub const NAMES: [(u16, &str); 11] = [
        (kind::PING, "ping"),
        (kind::PONG, "pong"),
        (kind::MEET, "meet"),
        (kind::FAIL, "fail"),
        (kind::PUBLISH, "publish"),
        (kind::AUTH_REQUEST, "auth-req"),
        (kind::AUTH_ACK, "auth-ack"),
        (kind::UPDATE, "update"),
        (kind::MFSTART, "mfstart"),
        (kind::PUBLISH_SHARD, "publishshard"),
        (kind::MIGRATION, "migration"),
    ];

    pub fn kind(&self) -> u16 {
        match self {
            Self::Gossip(Greeting::Ping, ..) => kind::PING,
            Self::Gossip(Greeting::Pong, ..) => kind::PONG,
            Self::Gossip(Greeting::Meet, ..) => kind::MEET,
            Self::Fail(_) => kind::FAIL,
            Self::Publish { is_shard: false, .. } => kind::PUBLISH,
            Self::Publish { is_shard: true, .. } => kind::PUBLISH_SHARD,
            Self::VoteRequest => kind::AUTH_REQUEST,
            Self::Vote => kind::AUTH_ACK,
            Self::Update { .. } => kind::UPDATE,
            Self::ManualFailover => kind::MFSTART,
            Self::Migration { .. } => kind::MIGRATION,
        }
    }
}

pub fn encode(header: &Header, body: &Body) -> Vec<u8> {
    let (entries, extensions) = match body {
        Body::Gossip(_, entries, extensions) => (entries.len(), extensions.encode()),
        _ => (0, Vec::new()),
    };
    let Header { addresses, role, .. } = header;
    let (mut flags, primary) = match role {
        Role::Primary => (NodeFlags::MYSELF | NodeFlags::PRIMARY, &None),
        Role::Replica(primary) => (NodeFlags::MYSELF | NodeFlags::REPLICA, primary),
    };
    flags.set(NodeFlags::NEVER_STANDS, header.never_stands);
    let mut out = Writer(Vec::with_capacity(2 * HEADER_BYTES));
    out.bytes(SIGNATURE).u32(0).u16(VERSION).u16(addresses.port).u16(body.kind());
    out.u16(entries as u16).u64(header.current_epoch).u64(header.config_epoch).u64(header.offset);
    out.bytes(header.sender).slots(&header.slots);
    out.padded(primary.as_ref().map_or(&[], NodeId::as_ref), NodeId::LEN);
    out.padded(addresses.ip.as_bytes(), IP_BYTES).u16(extensions.len() as u16).padded(&[], 30);
    out.u16(addresses.other_port).u16(addresses.bus_port).u16(flags.bits());
    out.u32(header.signals.bits()).body(body, &extensions);
    let len = (out.0.len() as u32).to_be_bytes();
    out.0[SIGNATURE.len()..][..len.len()].copy_from_slice(&len);
    out.0
}
