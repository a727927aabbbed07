//! One `CLUSTER MIGRATION`, as its status tells of it at either end.

use super::node::NodeId;
use crate::clock::Timestamp;
use crate::hash_slot::SlotSet;
use crate::resp::Reply;

pub const COMPLETED: &str = "completed";
pub const CANCELED: &str = "canceled";
pub const FAILED: &str = "failed";

pub struct Task {
    pub id: NodeId,
    pub slots: SlotSet,
    pub source: NodeId,
    pub target: NodeId,
    pub is_import: bool,
    /// In Redis's words.
    pub state: &'static str,
    pub last_error: String,
    pub retries: u32,
    pub created: Timestamp,
    pub started: Timestamp,
    pub ended: Option<Timestamp>,
    pub write_pause_millis: i64,
}

impl Task {
    pub fn new(
        id: NodeId,
        slots: SlotSet,
        [source, target]: [NodeId; 2],
        is_import: bool,
        now: Timestamp,
    ) -> Self {
        Self {
            id,
            slots,
            source,
            target,
            is_import,
            state: "connecting",
            last_error: String::new(),
            retries: 0,
            created: now,
            started: now,
            ended: None,
            write_pause_millis: 0,
        }
    }

    pub fn end(&mut self, state: &'static str, now: Timestamp) {
        let (slots, source, target) = (&self.slots, self.source, self.target);
        match state {
            COMPLETED => log::info!("Slots {slots} have moved from {source} to {target}"),
            _ => log::warn!("Slots {slots} stay with {source}: {:?}", self.last_error),
        }
        self.state = state;
        self.ended = Some(now);
    }

    pub fn describe(&self, reply: &mut Reply) {
        let ranges = self.slots.ranges().map(|range| format!("{}-{}", range.start(), range.end()));
        reply.map(12);
        reply.field("id").bulk(self.id);
        reply.field("slots").bulk(Vec::from_iter(ranges).join(" "));
        reply.field("source").bulk(self.source);
        reply.field("dest").bulk(self.target);
        reply.field("operation").bulk(if self.is_import { "import" } else { "migrate" });
        reply.field("state").bulk(self.state);
        reply.field("last_error").bulk(&self.last_error);
        reply.field("retries").integer(self.retries);
        reply.field("create_time").integer(self.created.0);
        reply.field("start_time").integer(self.started.0);
        reply.field("end_time").integer(self.ended.map_or(-1, |time| time.0));
        reply.field("write_pause_ms").integer(self.write_pause_millis);
    }
}
