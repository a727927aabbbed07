//! A loopback port that leads to a server, and can cut it off from all but its clients.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Condvar, Mutex};
use std::thread;

use crate::support::Port;

/// A replica or a Sentinel says one of these first.
const GREETINGS: [&str; 2] = ["REPLCONF", "sentinel-"];

#[derive(Default)]
struct Link {
    is_cut: Mutex<bool>,
    mended: Condvar,
}

pub struct Gateway(Arc<Link>);

impl Gateway {
    pub fn open(port: &Port, target: u16) -> Self {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port.number())).expect("listening");
        let link = Arc::<Link>::default();
        let weak = Arc::downgrade(&link);
        thread::spawn(move || {
            while let (Ok((near, _)), Some(link)) = (listener.accept(), weak.upgrade()) {
                thread::spawn(move || join(&near, target, &link));
            }
        });
        Self(link)
    }

    /// While it is cut, bytes to and from replicas and Sentinels are held back.
    pub fn set_cut(&self, is_cut: bool) {
        *self.0.is_cut.lock().unwrap() = is_cut;
        self.0.mended.notify_all();
    }
}

fn join(near: &TcpStream, target: u16, link: &Link) -> io::Result<()> {
    let mut first = [0; 256];
    let len = near.peek(&mut first)?;
    let first = String::from_utf8_lossy(&first[..len]);
    let link = GREETINGS.iter().any(|word| first.contains(word)).then_some(link);
    let far = &TcpStream::connect((Ipv4Addr::LOCALHOST, target))?;
    thread::scope(|scope| {
        for (from, to) in [(near, far), (far, near)] {
            scope.spawn(move || (carry(from, to, link), to.shutdown(Shutdown::Both)));
        }
    });
    Ok(())
}

fn carry(mut from: &TcpStream, mut to: &TcpStream, link: Option<&Link>) -> io::Result<()> {
    let mut buffer = vec![0; 64 * 1024];
    to.set_nodelay(true)?;
    while let len @ 1.. = from.read(&mut buffer)? {
        if let Some(Link { is_cut, mended }) = link {
            drop(mended.wait_while(is_cut.lock().unwrap(), |is_cut| *is_cut));
        }
        to.write_all(&buffer[..len])?;
    }
    Ok(())
}
