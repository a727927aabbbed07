//! A client of a simulated cluster, with one request under way at a time.

use super::super::group::Group;
use super::super::setting;
use crate::client_id::ClientId;
use crate::clock::Micros;
use crate::resp::Response;
use crate::services::Cluster;

const TIMEOUT_MICROS: u64 = 2_500_000;

pub type Verdict = Result<(), String>;

/// Whether to print what happens, for a look into one history.
pub fn is_traced() -> bool {
    setting("AMBERKV_TRACE", 0) > 0
}

pub fn cluster_of(group: &mut Group, node: usize) -> Option<&mut Cluster> {
    group.awake(node)?.executor().cluster
}

#[derive(Debug)]
pub enum Answer {
    /// The request may or may not have run.
    Unknown,
    Error(String),
    /// The strings in the reply, if any.
    Strings(Vec<String>),
}

struct Call {
    node: usize,
    life: u32,
    id: ClientId,
    since: Micros,
    requests: String,
    /// The replies before the one that counts.
    skipped: usize,
}

#[derive(Default)]
pub struct Caller(Option<Call>);

impl Caller {
    pub fn is_idle(&self) -> bool {
        self.0.is_none()
    }

    /// Sends lines of requests. Says whether the node is there to take them.
    pub fn call(&mut self, group: &mut Group, node: usize, requests: &str) -> bool {
        let (life, since) = (group.nodes[node].life, group.now);
        let Some(machine) = group.awake(node) else { return false };
        let id = machine.connect();
        machine.send(id, format!("{requests}\n").as_bytes());
        self.0 = Some(Call {
            node,
            life,
            id,
            since,
            requests: requests.into(),
            skipped: requests.lines().count() - 1,
        });
        true
    }

    pub fn hang_up(&mut self, group: &mut Group) {
        if let Some(call) = self.0.take().filter(|call| group.nodes[call.node].life == call.life)
            && let Some(machine) = &mut group.nodes[call.node].machine
        {
            machine.executor().disconnect(call.id, "it has hung up");
        }
    }

    pub fn poll(&mut self, group: &mut Group) -> Option<Answer> {
        let call = self.0.as_mut()?;
        let node = &group.nodes[call.node];
        let is_lost = node.life != call.life || node.machine.is_none();
        let mut answer = Answer::Unknown;
        if !is_lost && group.now.0 - call.since.0 < TIMEOUT_MICROS {
            let (replies, stays_open) = group.awake(call.node)?.flush(call.id);
            let mut rest = &replies[..];
            let mut elements = std::iter::from_fn(|| Response::read(&mut rest).unwrap());
            call.skipped -= elements.by_ref().take(call.skipped).count();
            let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
            let string = |it| if let Response::Bulk(bytes) = it { Some(text(bytes)) } else { None };
            match elements.next() {
                None if stays_open => return None,
                None => {}
                Some(Response::Error(error)) => answer = Answer::Error(text(error)),
                Some(first) => {
                    answer = Answer::Strings(
                        [first].into_iter().chain(elements).filter_map(string).collect(),
                    )
                }
            }
        }
        if is_traced() {
            println!(
                "{} node {} answers {:?} with {answer:?}",
                group.now.0, call.node, call.requests
            );
        }
        self.hang_up(group);
        Some(answer)
    }
}
