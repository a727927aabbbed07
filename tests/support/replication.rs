//! Primaries and replicas of any make, and a link between them that a test can stall and cut.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Condvar, Mutex};
use std::thread;

use super::client::find_info_field;
use super::{Launch, Server, Words, contents, populate, wait_until, words};

/// Starts a server that begins a full sync as soon as it is asked for one.
#[track_caller]
pub fn start(launch: Launch) -> Server {
    launch.arguments("--repl-diskless-sync-delay 0").start()
}

/// Starts amberkv with these arguments, as [`start`] does.
#[track_caller]
pub fn node(arguments: impl Into<Words>) -> Server {
    start(Server::launch().arguments(arguments))
}

/// Starts amberkv as a replica, and waits until it is in step.
#[track_caller]
pub fn replica_of(primary: &Server, arguments: impl Into<Words>) -> Server {
    let replica = node(words!["--replicaof", "127.0.0.1", primary.port()].and(arguments));
    wait_until_in_step(&replica, primary);
    replica
}

/// Starts amberkv with this `min-replicas-to-acknowledge`.
#[track_caller]
pub fn member(needed: usize, arguments: impl Into<Words>) -> Server {
    node(words!["--min-replicas-to-acknowledge", needed].and(arguments))
}

/// A primary that serves, and then its replicas. All are members.
#[track_caller]
pub fn group<const SIZE: usize>(needed: usize, arguments: impl Into<Words>) -> [Server; SIZE] {
    let (arguments, mut role) = (arguments.into(), Words::default());
    let servers = [(); SIZE].map(|()| {
        let server = member(needed, role.clone().and(&arguments));
        if role.0.is_empty() {
            role = words!["--replicaof", "127.0.0.1", server.port()];
        }
        server
    });
    wait_for_info(&servers[0], "takeover_state", "done");
    servers[1..].iter().for_each(|replica| wait_until_in_step(replica, &servers[0]));
    servers
}

/// Waits until a primary serves that was given a short `min-replicas-ack-timeout`, so as to count
/// replicas that have no history. Its writes then have the usual time again.
#[track_caller]
pub fn wait_for_a_hasty_takeover(primary: &Server) {
    wait_for_info(primary, "takeover_state", "done");
    primary.client().must("CONFIG SET min-replicas-ack-timeout 5000");
}

#[track_caller]
pub fn follow(replica: &Server, port: u16) {
    replica.client().must(words!["REPLICAOF", "127.0.0.1", port]);
}

/// Waits until a field of INFO is there and has a value.
#[track_caller]
pub fn wait_for_info(server: &Server, name: &str, value: &str) {
    let mut client = server.client();
    wait_until(&format!("{name}:{value} on {server:?}"), || {
        find_info_field(client.must("INFO").text(), name) == Some(value)
    });
}

/// Waits until the replica has applied all that the primary has, and the primary has it online.
#[track_caller]
pub fn wait_until_in_step(replica: &Server, primary: &Server) {
    let online = format!("port={},state=online", replica.port());
    let mut clients = [replica.client(), primary.client()];
    wait_until(&format!("{replica:?} to be in step with {primary:?}"), || {
        let infos = clients.each_mut().map(|client| client.must("INFO replication"));
        let [ours, theirs] = infos.each_ref().map(|info| info.text());
        let agree = |name| find_info_field(ours, name) == find_info_field(theirs, name);
        assert_eq!(find_info_field(ours, "master_link_stop_reason"), None);
        ours.contains("master_link_status:up")
            && theirs.contains(&online)
            && agree("master_replid")
            && agree("master_repl_offset")
    });
}

#[track_caller]
pub fn assert_converges(replica: &Server, primary: &Server, context: &str) {
    wait_until_in_step(replica, primary);
    contents(&mut replica.client()).assert_same(&contents(&mut primary.client()), context);
}

/// How many full and partial syncs a server has given since it started.
#[track_caller]
pub fn syncs(primary: &Server) -> (i64, i64) {
    let mut client = primary.client();
    (client.info_number("sync_full"), client.info_number("sync_partial_ok"))
}

/// Runs `requests` on the primary before and during a full sync, across a link that breaks in the
/// middle of the stream, and afterwards. The contents must be equal after one full sync only.
pub fn check_under_load(
    replica: &Server,
    primary: &Server,
    mut requests: impl Iterator<Item = Words>,
) {
    const REQUESTS_PER_STAGE: usize = 700;
    /// More than a handshake, and less than a snapshot or a stage's writes.
    const A_LITTLE: usize = 3001;
    let (cable, mut writer) = (Cable::to(primary), primary.client());
    let mut write = || {
        let replies = writer.pipeline(requests.by_ref().take(REQUESTS_PER_STAGE));
        assert_eq!(replies.len(), REQUESTS_PER_STAGE, "the requests have run out");
    };
    primary.client().must("CONFIG SET repl-backlog-size 64mb");
    replica.client().must("SET stale 1");
    write();
    populate(&mut primary.client());

    cable.allow(A_LITTLE);
    follow(replica, cable.port());
    cable.wait_until_stalled();
    wait_for_info(replica, "master_sync_in_progress", "1");
    write();
    cable.allow(usize::MAX);
    assert_converges(replica, primary, "after the full sync");

    cable.allow(A_LITTLE);
    write();
    cable.wait_until_stalled();
    cable.cut();
    wait_for_info(replica, "master_link_status", "down");
    write();
    cable.allow(usize::MAX);
    assert_converges(replica, primary, "after the broken link");

    write();
    assert_converges(replica, primary, "in the end");
    assert_eq!(syncs(primary), (1, 1));
}

/// A loopback port that leads to a server, and carries only as much back as it is allowed to.
pub struct Cable {
    port: u16,
    shared: Arc<Shared>,
}

struct Shared {
    allowance: Mutex<usize>,
    allowed: Condvar,
    sockets: Mutex<Vec<TcpStream>>,
}

impl Cable {
    pub fn to(server: &Server) -> Self {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).expect("listening");
        let (port, target) = (listener.local_addr().expect("an address").port(), server.port());
        let (allowance, allowed, sockets) = (usize::MAX.into(), Condvar::new(), Mutex::default());
        let shared = Arc::new(Shared { allowance, allowed, sockets });
        let weak = Arc::downgrade(&shared);
        thread::spawn(move || {
            while let (Ok((near, _)), Some(shared)) = (listener.accept(), weak.upgrade()) {
                _ = shared.join(near, target);
            }
        });
        Self { port, shared }
    }

    pub fn port(&self) -> u16 {
        self.port
    }

    /// Lets this many more bytes come from the server.
    pub fn allow(&self, bytes: usize) {
        *self.shared.allowance.lock().unwrap() = bytes;
        self.shared.allowed.notify_all();
    }

    #[track_caller]
    pub fn wait_until_stalled(&self) {
        wait_until("the allowance to run out", || *self.shared.allowance.lock().unwrap() == 0);
    }

    /// Ends the present connections, and loses what they were holding back.
    pub fn cut(&self) {
        for socket in self.shared.sockets.lock().unwrap().drain(..) {
            _ = socket.shutdown(Shutdown::Both);
        }
    }
}

impl Drop for Cable {
    fn drop(&mut self) {
        self.cut();
        self.allow(usize::MAX);
    }
}

impl Shared {
    fn join(self: Arc<Self>, near: TcpStream, port: u16) -> io::Result<()> {
        let far = TcpStream::connect((Ipv4Addr::LOCALHOST, port))?;
        self.sockets.lock().unwrap().extend([near.try_clone()?, far.try_clone()?]);
        let (mut from, mut to) = (near.try_clone()?, far.try_clone()?);
        thread::spawn(move || (io::copy(&mut from, &mut to), to.shutdown(Shutdown::Both)));
        thread::spawn(move || (self.meter(&far, &near), near.shutdown(Shutdown::Both)));
        Ok(())
    }

    fn meter(&self, mut from: &TcpStream, mut to: &TcpStream) -> io::Result<()> {
        let mut buffer = vec![0; 64 * 1024];
        while let len @ 1.. = from.read(&mut buffer)? {
            let mut rest = &buffer[..len];
            while !rest.is_empty() {
                let allowance = self.allowance.lock().unwrap();
                let mut allowance = self.allowed.wait_while(allowance, |left| *left == 0).unwrap();
                let piece = rest.split_off(..rest.len().min(*allowance)).unwrap();
                *allowance -= piece.len();
                drop(allowance);
                to.write_all(piece)?;
            }
        }
        Ok(())
    }
}
