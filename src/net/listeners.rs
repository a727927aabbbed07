//! The sockets on which clients connect.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, ToSocketAddrs};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};

use mio::event::Source;
use mio::net::{TcpListener, UnixListener};
use socket2::{Domain, SockAddr, SockRef, Socket, Type};

use super::group;
use super::stream::{Stream, tcp_socket, tuned};
use super::tls::Tls;
use crate::config::Config;

pub enum Listener {
    Tcp(TcpListener),
    Tls(TcpListener),
    Metrics(TcpListener),
    Bus(TcpListener),
    Unix(UnixListener, PathBuf),
}

/// Who connects to a listener.
#[derive(Clone, Copy)]
pub enum Caller {
    Client,
    Scraper,
    Node,
}

/// The listeners that the server starts with.
pub fn open(config: &Config) -> Result<Vec<Listener>, String> {
    let mut listeners = open_ports(config, &[])?;
    if let Some(path) = &config.unixsocket {
        let listener = bind_unix(path, config)
            .map_err(|error| format!("cannot listen on {path:?}: {error}"))?;
        listeners.push(Listener::Unix(listener, path.clone()));
    }
    if listeners.is_empty() {
        return Err("there is nowhere to listen: set 'port' and 'bind', or 'unixsocket'".into());
    }
    let (hosts, port) = (std::slice::from_ref(&config.metrics_bind), config.metrics_port);
    let mut binder = Binder { config, old: &[], taken: Vec::new() };
    listeners.extend(binder.bind_all(hosts, port)?.into_iter().map(Listener::Metrics));
    Ok(listeners)
}

/// The listeners of `port`, `tls-port` and the bus. They can take over from the `old` ones, which
/// listen on until they are dropped.
pub fn open_ports(config: &Config, old: &[&TcpListener]) -> Result<Vec<Listener>, String> {
    let mut binder = Binder { config, old, taken: Vec::new() };
    let plain = binder.bind_all(&config.bind, config.port)?.into_iter().map(Listener::Tcp);
    let secure = binder.bind_all(&config.bind, config.tls_port)?.into_iter().map(Listener::Tls);
    let bus = binder.bind_all(&config.bind, config.bus_port())?.into_iter().map(Listener::Bus);
    Ok(plain.chain(secure).chain(bus).collect())
}

struct Binder<'a> {
    config: &'a Config,
    old: &'a [&'a TcpListener],
    taken: Vec<SocketAddr>,
}

impl Binder<'_> {
    fn bind_all(&mut self, hosts: &[String], port: u16) -> Result<Vec<TcpListener>, String> {
        let mut listeners = Vec::new();
        for entry in hosts.iter().filter(|_| port != 0) {
            let (is_optional, host) =
                entry.strip_prefix('-').map_or((false, &**entry), |host| (true, host));
            let host = match host {
                "*" => "0.0.0.0",
                "::*" => "::",
                other => other,
            };
            let address = (host, port).to_socket_addrs().and_then(|all| {
                all.min_by_key(SocketAddr::is_ipv6).ok_or(ErrorKind::AddrNotAvailable.into())
            });
            match address.and_then(|address| self.bind(address)) {
                Ok(socket) => listeners.push(TcpListener::from_std(socket.into())),
                Err(error) if is_optional && error.kind() != ErrorKind::AddrInUse => {}
                Err(error) => return Err(format!("cannot listen on {host} port {port}: {error}")),
            }
        }
        Ok(listeners)
    }

    fn bind(&mut self, address: SocketAddr) -> io::Result<Socket> {
        if self.taken.iter().any(|&taken| overlap(taken, address)) {
            return Err(io::Error::from_raw_os_error(libc::EADDRINUSE));
        }
        let old = self.old.iter().filter_map(|&old| Some((old.local_addr().ok()?, old)));
        let rivals = Vec::from_iter(old.filter(|&(old, _)| overlap(old, address)));
        let socket = match rivals[..] {
            // The connections that wait at an address which stays are not lost.
            [(same, old)] if same == address => SockRef::from(old).try_clone()?,
            _ => {
                // A wildcard and an address under it can listen at once only while both allow it.
                let share = |is_shared| {
                    rivals.iter().try_for_each(|it| SockRef::from(it.1).set_reuse_port(is_shared))
                };
                let socket = share(true).and_then(|()| self.listen(address, !rivals.is_empty()));
                share(false).and(socket)?
            }
        };
        self.taken.push(address);
        Ok(socket)
    }

    fn listen(&self, address: SocketAddr, is_shared: bool) -> io::Result<Socket> {
        let socket = tcp_socket(address, self.config.mptcp)?;
        socket.set_nonblocking(true)?;
        socket.set_reuse_address(true)?;
        if address.is_ipv6() {
            socket.set_only_v6(true)?;
        }
        if self.config.socket_mark_id != 0
            && let Err(error) = socket.set_mark(self.config.socket_mark_id)
        {
            log::warn!(
                "Cannot set socket-mark-id on {address}, which takes CAP_NET_ADMIN: {error}"
            );
        }
        let share = |is_on| if is_shared { socket.set_reuse_port(is_on) } else { Ok(()) };
        share(true)?;
        socket.bind(&address.into())?;
        socket.listen(self.config.tcp_backlog)?;
        share(false)?;
        Ok(socket)
    }
}

/// Whether some connection would suit both addresses.
fn overlap(one: SocketAddr, other: SocketAddr) -> bool {
    let has_wildcard = one.ip().is_unspecified() || other.ip().is_unspecified();
    one == other || has_wildcard && (one.port(), one.is_ipv6()) == (other.port(), other.is_ipv6())
}

fn bind_unix(path: &Path, config: &Config) -> io::Result<UnixListener> {
    let group = Some(&*config.unixsocketgroup).filter(|group| !group.is_empty());
    let group = group.map(group::id_of).transpose()?;
    // A socket that a crash left is replaced. A live one, or any other file, is not.
    let is_socket = path.symlink_metadata().is_ok_and(|metadata| metadata.file_type().is_socket());
    if is_socket && std::os::unix::net::UnixStream::connect(path).is_err() {
        std::fs::remove_file(path)?;
    }
    let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
    socket.bind(&SockAddr::unix(path)?)?;
    if group.is_some() {
        std::os::unix::fs::lchown(path, None, group)
            .map_err(|error| io::Error::other(format!("cannot set unixsocketgroup: {error}")))?;
    }
    if config.unixsocketperm != 0 {
        std::fs::set_permissions(path, PermissionsExt::from_mode(config.unixsocketperm))?;
    }
    socket.listen(config.tcp_backlog)?;
    Ok(UnixListener::from_std(std::os::fd::OwnedFd::from(socket).into()))
}

impl Listener {
    /// Its socket, if it is one of those that `open_ports` gives.
    pub fn port(&self) -> Option<&TcpListener> {
        match self {
            Self::Tcp(listener) | Self::Tls(listener) | Self::Bus(listener) => Some(listener),
            Self::Metrics(_) | Self::Unix(..) => None,
        }
    }

    /// What Redis calls the connections of its clients.
    pub fn connection_type(&self) -> Option<&'static str> {
        match self {
            Self::Tcp(_) => Some("tcp"),
            Self::Tls(_) => Some("tls"),
            Self::Unix(..) => Some("unix"),
            Self::Metrics(_) | Self::Bus(_) => None,
        }
    }

    pub fn caller(&self) -> Caller {
        match self {
            Self::Tcp(_) | Self::Tls(_) | Self::Unix(..) => Caller::Client,
            Self::Metrics(_) => Caller::Scraper,
            Self::Bus(_) => Caller::Node,
        }
    }

    pub fn source(&mut self) -> &mut dyn Source {
        match self {
            Self::Tcp(listener)
            | Self::Tls(listener)
            | Self::Metrics(listener)
            | Self::Bus(listener) => listener,
            Self::Unix(listener, _) => listener,
        }
    }

    pub fn accept(&self, config: &Config, tls: &Tls) -> io::Result<Stream> {
        let next = |listener: &TcpListener| {
            listener.accept().map(|(socket, _)| tuned(socket, config.tcp_keepalive))
        };
        match self {
            Self::Bus(listener) if config.tls_cluster => {
                tls.accept_node(next(listener)?).map(Stream::from)
            }
            Self::Tcp(listener) | Self::Metrics(listener) | Self::Bus(listener) => {
                next(listener).map(Stream::Tcp)
            }
            Self::Tls(listener) => {
                tls.accept(next(listener)?, config.tls_auth_clients_user).map(Stream::from)
            }
            Self::Unix(listener, _) => Ok(Stream::Unix(listener.accept()?.0)),
        }
    }

    pub fn address(&self) -> String {
        let address =
            |listener: &TcpListener| listener.local_addr().map_or("?".into(), |it| it.to_string());
        match self {
            Self::Tcp(listener) => address(listener),
            Self::Tls(listener) => address(listener) + " (TLS)",
            Self::Metrics(listener) => address(listener) + " (metrics)",
            Self::Bus(listener) => address(listener) + " (cluster bus)",
            Self::Unix(_, path) => path.display().to_string(),
        }
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let Self::Unix(_, path) = self {
            _ = std::fs::remove_file(path);
        }
    }
}
