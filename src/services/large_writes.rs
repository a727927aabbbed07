//! The writes that workers are computing, and the keys that each of them depends on.
//!
//! A write to one of those keys waits. What changes one all the same, such as its expiry or a script
//! that did not name it, makes the result stale. So a result that is installed is just what the
//! command would give if it ran at that moment.

use foldhash::HashMap;

use crate::client_id::ClientId;
use crate::clock::Micros;
use crate::commands::key_spec::{Access, KeyFlag};
use crate::commands::{Flag, Query};
use crate::keyspace::DbIndex;

/// So many run at once, which leaves a worker for other jobs.
const MAX_RUNNING: usize = 2;

struct Running {
    client: ClientId,
    db: DbIndex,
    /// The keys that it names, and whether it may write each.
    keys: HashMap<Vec<u8>, bool>,
    /// The start and the end of the names of others that it may read.
    patterns: Vec<[Vec<u8>; 2]>,
    attempt: Attempt,
}

#[derive(Clone, Copy)]
pub struct Attempt {
    /// From 1.
    pub number: u32,
    /// When the first began.
    pub since: Micros,
    pub is_stale: bool,
    /// Whether its worker records it for the AOF and the replicas.
    pub is_propagated: bool,
}

#[derive(Default)]
pub struct LargeWrites {
    running: Vec<Running>,
    ended: u64,
    /// Whether a write has had to wait since one last ended.
    is_awaited: bool,
}

fn may_write(access: Access) -> bool {
    !access.has(KeyFlag::ReadOnly)
}

impl Running {
    fn depends_on(&self, key: &[u8]) -> bool {
        let matches = |[start, end]: &[Vec<u8>; 2]| {
            key.strip_prefix(&start[..]).is_some_and(|rest| rest.ends_with(end))
        };
        self.keys.contains_key(key) || self.patterns.iter().any(matches)
    }

    fn conflicts_with(&self, key: &[u8], access: Access) -> bool {
        if may_write(access) { self.depends_on(key) } else { self.keys.get(key) == Some(&true) }
    }
}

impl LargeWrites {
    /// Present while any is running. It changes whenever one ends.
    #[inline]
    pub fn version(&self) -> Option<u64> {
        (!self.running.is_empty()).then_some(self.ended)
    }

    pub fn attempt_of(&self, client: ClientId) -> Option<Attempt> {
        self.running.iter().find(|running| running.client == client).map(|it| it.attempt)
    }

    pub fn read_by_pattern(&self) -> bool {
        self.running.iter().any(|running| !running.patterns.is_empty())
    }

    /// Whether another has to wait. None overtakes a write that is waiting. And since none has yet
    /// shown how much memory it takes, they run side by side only if there `is_plenty`.
    pub fn must_wait(&mut self, is_plenty: bool) -> bool {
        let most = if is_plenty && !self.is_awaited { MAX_RUNNING } else { 1 };
        let must_wait = self.running.len() >= most;
        self.is_awaited |= must_wait;
        must_wait
    }

    pub fn begin(&mut self, client: ClientId, db: DbIndex, query: Query, attempt: Attempt) {
        let mut keys = HashMap::default();
        for (key, access) in query.keys_in(query.args) {
            *keys.entry(key.to_vec()).or_default() |= may_write(access);
        }
        let patterns = query.patterns().into_iter().map(|ends| ends.map(Vec::from)).collect();
        self.running.push(Running { client, db, keys, patterns, attempt });
    }

    pub fn end(&mut self, client: ClientId) -> Option<Attempt> {
        let index = self.running.iter().position(|running| running.client == client)?;
        self.ended += 1;
        self.is_awaited = false;
        Some(self.running.swap_remove(index).attempt)
    }

    /// Whether a write has to wait. Without a `db`, it may be for any.
    #[cold]
    pub fn is_in_the_way_of(&mut self, query: Query, db: Option<DbIndex>) -> bool {
        let mut keys = query.keys_in(query.args).peekable();
        let changes_databases = query.is(Flag::Write) && keys.peek().is_none();
        let running = || self.running.iter().filter(|it| db.is_none_or(|db| db == it.db));
        let writes = query.is(Flag::Write) || query.is(Flag::MayReplicate);
        let is_in_the_way = changes_databases
            || writes
                && keys.any(|(key, access)| running().any(|it| it.conflicts_with(key, access)));
        self.is_awaited |= is_in_the_way;
        is_in_the_way
    }

    /// A key has changed, or without one, all of a database.
    #[inline]
    pub fn touch(&mut self, db: DbIndex, key: Option<&[u8]>) {
        for running in self.running.iter_mut().filter(|running| running.db == db) {
            running.attempt.is_stale |= key.is_none_or(|key| running.depends_on(key));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::commands::CommandTable;
    use crate::resp::Request;

    fn with_query<R>(line: &str, read: impl FnOnce(Query) -> R) -> R {
        let request = Request::new(&Vec::from_iter(line.split(' ')));
        read(CommandTable::of_data().query(&request))
    }

    fn sorting() -> LargeWrites {
        let mut writes = LargeWrites::default();
        let attempt =
            Attempt { number: 1, since: Micros(0), is_stale: false, is_propagated: false };
        let begin = |query: Query| writes.begin(ClientId::FIRST, DbIndex(0), query, attempt);
        with_query("SORT list BY w:*:x->field STORE out", begin);
        writes
    }

    #[test]
    fn only_writes_that_involve_its_keys_wait() {
        let waits = |line, db| with_query(line, |it| sorting().is_in_the_way_of(it, db));
        for line in ["LPOP list", "DEL a out", "SET w:1:x 1", "COPY out other", "SORT a STORE list"]
        {
            let in_each = [Some(DbIndex(0)), None, Some(DbIndex(1))].map(|db| waits(line, db));
            assert_eq!(in_each, [true, true, false], "{line}");
        }
        for line in ["LLEN out", "SET other 1", "SET w:x 1", "SORT list STORE other"] {
            assert!(!waits(line, None), "{line}");
        }
    }

    #[test]
    fn another_begins_only_with_plenty_of_memory_and_nobody_waiting() {
        assert!(!sorting().must_wait(true) && sorting().must_wait(false));
        let mut writes = sorting();
        with_query("DEL list", |query| writes.is_in_the_way_of(query, None));
        assert!(writes.must_wait(true));
        writes.end(ClientId::FIRST);
        assert!(!writes.must_wait(false));
    }

    #[test]
    fn a_change_to_what_it_reads_makes_it_stale() {
        let is_stale_after = |db, key: Option<&str>| {
            let mut writes = sorting();
            writes.touch(DbIndex(db), key.map(str::as_bytes));
            writes.end(ClientId::FIRST).unwrap().is_stale
        };
        for key in [Some("list"), Some("out"), Some("w::x"), None] {
            assert!(is_stale_after(0, key) && !is_stale_after(1, key), "{key:?}");
        }
        assert!(!is_stale_after(0, Some("other")));
    }
}
