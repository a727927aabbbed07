//! Loopback ports that no other test, in this process or another, takes meanwhile.

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::ops::Range;

use socket2::{Domain, Socket, Type};

/// Below Linux's range for outgoing connections, so none of those takes a port during a restart.
const PORTS: Range<u16> = 12_000..32_000;
const ATTEMPTS: usize = 1000;

/// A free TCP port, reserved until it is dropped.
pub struct Port {
    /// Holding the UDP port of the same number is a lock that ends with the process.
    lock: UdpSocket,
}

impl Port {
    pub fn reserve() -> Self {
        let reserve = |_| {
            let address = (Ipv4Addr::LOCALHOST, fastrand::u16(PORTS));
            let lock = UdpSocket::bind(address).ok()?;
            is_free(address).then_some(Self { lock })
        };
        (0..ATTEMPTS).find_map(reserve).expect("a free port")
    }

    pub fn number(&self) -> u16 {
        self.lock.local_addr().expect("a bound socket").port()
    }
}

/// Binds without listening: a child that another thread is spawning holds a copy of the socket
/// for a moment, and a listening copy would keep the server out.
fn is_free(address: (Ipv4Addr, u16)) -> bool {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None).expect("a socket");
    socket.set_reuse_address(true).expect("setting a socket option");
    socket.bind(&SocketAddr::from(address).into()).is_ok()
}
