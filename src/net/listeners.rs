//! The sockets on which clients connect.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, ToSocketAddrs};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};

use mio::event::Source;
use mio::net::{TcpListener, UnixListener};
use socket2::{Domain, SockAddr, Socket, Type};

use super::stream::{Stream, tuned};
use super::tls::Tls;
use crate::config::Config;

pub enum Listener {
    Tcp(TcpListener),
    Tls(TcpListener),
    Metrics(TcpListener),
    Unix(UnixListener, PathBuf),
}

pub fn open(config: &Config) -> Result<Vec<Listener>, String> {
    let bind = |port| bind_all(config, &config.bind, port);
    let mut listeners = Vec::new();
    if config.port != 0 {
        listeners.extend(bind(config.port)?.into_iter().map(Listener::Tcp));
    }
    if config.tls_port != 0 {
        listeners.extend(bind(config.tls_port)?.into_iter().map(Listener::Tls));
    }
    if let Some(path) = &config.unixsocket {
        let listener = bind_unix(path, config)
            .map_err(|error| format!("cannot listen on {path:?}: {error}"))?;
        listeners.push(Listener::Unix(listener, path.clone()));
    }
    if listeners.is_empty() {
        return Err("there is nowhere to listen: set 'port' and 'bind', or 'unixsocket'".into());
    }
    if config.metrics_port != 0 {
        let bound =
            bind_all(config, std::slice::from_ref(&config.metrics_bind), config.metrics_port)?;
        listeners.extend(bound.into_iter().map(Listener::Metrics));
    }
    Ok(listeners)
}

fn bind_all(config: &Config, hosts: &[String], port: u16) -> Result<Vec<TcpListener>, String> {
    let mut listeners = Vec::new();
    for entry in hosts {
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
        match address.and_then(|address| bind_tcp(address, config.tcp_backlog)) {
            Ok(listener) => listeners.push(listener),
            Err(error) if is_optional && error.kind() != ErrorKind::AddrInUse => {}
            Err(error) => return Err(format!("cannot listen on {host} port {port}: {error}")),
        }
    }
    Ok(listeners)
}

fn bind_tcp(address: SocketAddr, backlog: i32) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
    socket.set_reuse_address(true)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    socket.bind(&address.into())?;
    socket.listen(backlog)?;
    Ok(TcpListener::from_std(socket.into()))
}

fn bind_unix(path: &Path, config: &Config) -> io::Result<UnixListener> {
    // A socket that a crash left is replaced. A live one, or any other file, is not.
    let is_socket = path.symlink_metadata().is_ok_and(|metadata| metadata.file_type().is_socket());
    if is_socket && std::os::unix::net::UnixStream::connect(path).is_err() {
        std::fs::remove_file(path)?;
    }
    let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
    socket.bind(&SockAddr::unix(path)?)?;
    if config.unixsocketperm != 0 {
        std::fs::set_permissions(path, PermissionsExt::from_mode(config.unixsocketperm))?;
    }
    socket.listen(config.tcp_backlog)?;
    Ok(UnixListener::from_std(std::os::fd::OwnedFd::from(socket).into()))
}

impl Listener {
    pub fn source(&mut self) -> &mut dyn Source {
        match self {
            Self::Tcp(listener) | Self::Tls(listener) | Self::Metrics(listener) => listener,
            Self::Unix(listener, _) => listener,
        }
    }

    pub fn accept(&self, config: &Config, tls: &Tls) -> io::Result<Stream> {
        let next = |listener: &TcpListener| {
            listener.accept().map(|(socket, _)| tuned(socket, config.tcp_keepalive))
        };
        match self {
            Self::Tcp(listener) | Self::Metrics(listener) => next(listener).map(Stream::Tcp),
            Self::Tls(listener) => tls.accept(next(listener)?).map(Stream::from),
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
