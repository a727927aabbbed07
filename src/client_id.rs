//! How every layer names a client and its connection.

/// Never reused, unlike its slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ClientId {
    /// As `CLIENT ID` gives it.
    pub number: u64,
    /// A small index, which no other client has while this one is connected.
    pub slot: usize,
}

/// The two ends of a connection, as `CLIENT LIST` shows them.
#[derive(Clone, Debug, Default)]
pub struct Endpoint {
    pub remote: String,
    pub local: String,
    pub descriptor: i32,
    /// Loopback, or a Unix socket.
    pub is_local: bool,
    pub is_unix: bool,
    pub is_tls: bool,
}

/// For a client that has no connection. It has the number zero, and no slot.
impl Default for ClientId {
    fn default() -> Self {
        Self { number: 0, slot: usize::MAX }
    }
}

#[cfg(test)]
impl ClientId {
    pub const FIRST: Self = Self { number: 1, slot: 0 };
    pub const SECOND: Self = Self { number: 2, slot: 1 };
}
