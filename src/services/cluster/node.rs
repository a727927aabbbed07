//! What is known of one node.

use std::collections::BTreeMap;
use std::fmt;

use crate::client_id::ClientId;
use crate::clock::Timestamp;
use crate::config::Config;
use crate::hash_slot::SlotSet;
use crate::output::Address;

/// Forty digits and lower-case letters. A shard and a migration are named in the same way.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct NodeId([u8; Self::LEN]);

impl NodeId {
    pub const LEN: usize = 40;

    pub fn random(random: &mut fastrand::Rng) -> Self {
        Self(std::array::from_fn(|_| random.digit(16) as u8))
    }

    pub fn parse(text: impl AsRef<[u8]>) -> Option<Self> {
        let bytes: [u8; Self::LEN] = text.as_ref().try_into().ok()?;
        bytes.iter().all(|it| it.is_ascii_digit() || it.is_ascii_lowercase()).then_some(Self(bytes))
    }
}

impl AsRef<[u8]> for NodeId {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Display for NodeId {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(&String::from_utf8_lossy(&self.0))
    }
}

impl fmt::Debug for NodeId {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        fmt::Display::fmt(self, out)
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Addresses {
    /// Empty while it is not known.
    pub ip: String,
    /// The clients' port that is of the bus's kind, TLS or not, and the one of the other kind.
    pub port: u16,
    pub other_port: u16,
    pub bus_port: u16,
}

impl Addresses {
    /// Those that this server gives. The address is empty unless one is set.
    pub fn announced(config: &Config) -> Self {
        let choose = |announced, own| if announced == 0 { own } else { announced };
        let tcp = choose(config.cluster_announce_port, config.port);
        let tls = choose(config.cluster_announce_tls_port, config.tls_port);
        let (port, other_port) = if config.tls_cluster { (tls, tcp) } else { (tcp, tls) };
        let bus_port = choose(config.cluster_announce_bus_port, config.bus_port());
        Self { ip: config.cluster_announce_ip.clone(), port, other_port, bus_port }
    }

    /// The port for a client that `uses_tls`, or that does not.
    pub fn port_for(&self, uses_tls: bool, config: &Config) -> u16 {
        if uses_tls == config.tls_cluster { self.port } else { self.other_port }
    }

    /// Where this server reaches that node as a client.
    pub fn for_commands(&self, config: &Config) -> Address {
        Address { host: self.ip.clone(), port: self.port, tls: config.tls_cluster }
    }

    pub fn for_bus(&self, config: &Config) -> Address {
        Address { port: self.bus_port, ..self.for_commands(config) }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Role {
    Primary,
    /// Its primary may be a node that is not known here.
    Replica(Option<NodeId>),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Health {
    Well,
    /// It has not answered this node in time. Redis calls that `PFAIL`.
    Suspected,
    /// Since then, most primaries have suspected it.
    Failed(Timestamp),
}

/// What the node's own messages have shown that it is.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Make {
    Unheard,
    Stock,
    Amberkv,
}

/// The links to a node, and when they last carried anything.
#[derive(Default)]
pub struct Contact {
    pub outbound: Option<ClientId>,
    pub inbound: Option<ClientId>,
    pub dialed_at: Timestamp,
    /// Whether it has answered on the present outbound link.
    pub is_connected: bool,
    /// Whether it has answered a `MEET`, and has yet to open a link of its own. It may not know this
    /// node until then, so each ping to it is another `MEET`.
    pub is_being_met: bool,
    /// When the oldest unanswered ping was sent.
    pub ping_sent: Option<Timestamp>,
    /// When it last answered this node or, by their gossip, another.
    pub pong_received: Timestamp,
    pub heard_at: Timestamp,
}

pub struct Node {
    pub id: NodeId,
    pub shard: NodeId,
    pub addresses: Addresses,
    pub hostname: String,
    pub nodename: String,
    pub role: Role,
    pub health: Health,
    pub make: Make,
    pub reads_extensions: bool,
    pub never_stands: bool,
    pub config_epoch: u64,
    /// Its replication offset.
    pub offset: u64,
    pub contact: Contact,
    /// When each primary last said that it suspects this node.
    pub reports: BTreeMap<NodeId, Timestamp>,
    /// Which of its replicas this node has voted for, and when it first did.
    pub last_vote: Option<(NodeId, Timestamp)>,
    /// Only then does a replica move to it when it has none.
    pub has_had_replicas: bool,
    pub orphaned_since: Option<Timestamp>,
    slots: SlotSet,
    slot_count: usize,
}

impl Node {
    pub fn new(id: NodeId, shard: NodeId, addresses: Addresses) -> Self {
        Self {
            id,
            shard,
            addresses,
            hostname: String::new(),
            nodename: String::new(),
            role: Role::Primary,
            health: Health::Well,
            make: Make::Unheard,
            reads_extensions: false,
            never_stands: false,
            config_epoch: 0,
            offset: 0,
            contact: Contact::default(),
            reports: BTreeMap::new(),
            last_vote: None,
            has_had_replicas: false,
            orphaned_since: None,
            slots: SlotSet::default(),
            slot_count: 0,
        }
    }

    pub fn slots(&self) -> &SlotSet {
        &self.slots
    }

    pub fn slot_count(&self) -> usize {
        self.slot_count
    }

    pub(super) fn set_slots(&mut self, slots: SlotSet) {
        self.slot_count = slots.len();
        self.slots = slots;
    }

    pub fn is_primary(&self) -> bool {
        self.role == Role::Primary
    }

    pub fn primary(&self) -> Option<NodeId> {
        if let Role::Replica(primary) = self.role { primary } else { None }
    }

    /// The primaries that have slots decide on failures and elections.
    pub fn is_voter(&self) -> bool {
        self.is_primary() && self.slot_count > 0
    }

    pub fn is_well(&self) -> bool {
        self.health == Health::Well
    }

    pub fn has_failed(&self) -> bool {
        matches!(self.health, Health::Failed(_))
    }

    pub fn has_address(&self) -> bool {
        !self.addresses.ip.is_empty() && self.addresses.bus_port != 0
    }
}

/// For the log.
impl fmt::Display for Node {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match &*self.nodename {
            "" => write!(out, "{} ({}:{})", self.id, self.addresses.ip, self.addresses.port),
            name => write!(out, "{} ({name:?})", self.id),
        }
    }
}
