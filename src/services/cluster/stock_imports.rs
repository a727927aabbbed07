//! The whole slots that a stock primary is importing, as its replica learns of them.
//!
//! Their keys come in the stream like any others, while the source still serves them. So the replica
//! hides them. If it is promoted before it sees the import end, the source may yet have let them go,
//! so it deletes them only once that has said that the slots are still its own.

use std::collections::BTreeMap;

use super::record::Marks;
use super::view::View;
use crate::hash_slot::SlotSet;
use crate::rdb::SLOT_IMPORT_FIELD;
use crate::resp::Args;

/// Where a snapshot of Redis has its task.
const REDIS_FIELD: &str = "cluster-asm-task";
const REDIS_LAST_STATES: [&str; 3] = ["completed", "failed", "canceled"];

/// By the name that the primary has given each.
#[derive(Default)]
pub struct StockImports(BTreeMap<Vec<u8>, SlotSet>);

impl StockImports {
    pub fn in_snapshot(aux_fields: &[(Vec<u8>, Vec<u8>)]) -> Self {
        let mut imports = Self::default();
        for (name, value) in aux_fields {
            if name == REDIS_FIELD.as_bytes() {
                imports.follow_redis_task(value);
            } else if name == SLOT_IMPORT_FIELD.as_bytes() {
                imports.follow_valkey_job(value);
            }
        }
        imports
    }

    /// The slots whose keys here are copies of those that another shard serves. A mark says that
    /// they have come in another way.
    pub fn copies(&self, view: &View, marks: &Marks) -> SlotSet {
        if self.0.is_empty() {
            return SlotSet::default();
        }
        let imported = self.0.values().fold(SlotSet::default(), |all, slots| &all | slots);
        let rivals = view.voters().filter(|node| node.shard != view.myself().shard);
        let served = rivals.fold(SlotSet::default(), |all, node| &all | &view.claims_of(node));
        &(&imported & &served) - &marks.slots(|_| true)
    }

    /// Ends the imports of slots that another shard has just claimed. Returns those to be emptied.
    pub fn abandon(&mut self, claimed: &SlotSet, view: &View, marks: &Marks) -> SlotSet {
        let copies = &self.copies(view, marks) & claimed;
        self.0.values_mut().for_each(|slots| *slots = &*slots - claimed);
        self.0.retain(|_, slots| !slots.is_empty());
        copies
    }

    /// Takes the arguments of a `CLUSTER SYNCSLOTS` from the primary. Returns `None` if they say
    /// nothing of where an import begins or ends.
    pub fn follow(&mut self, mut args: Args) -> Option<()> {
        match &*args.word()? {
            "CONF" if args.flag("ASM-TASK") => self.follow_redis_task(args.next()?),
            "ESTABLISH" => {
                let name = value_of("NAME", &mut args)?;
                args.flag("SLOTSRANGE").then_some(())?;
                let mut slot = || str::from_utf8(args.next()?).ok();
                let ranges = std::iter::from_fn(|| Some(format!("{}-{}", slot()?, slot()?)));
                self.begin(name, &Vec::from_iter(ranges).join(" "))
            }
            "FINISH" => self.0.remove(value_of("NAME", &mut args)?).map(drop),
            _ => None,
        }
    }

    /// It reads `ID:SOURCE:TARGET:OPERATION:STATE:0-99 200-200`.
    fn follow_redis_task(&mut self, task: &[u8]) -> Option<()> {
        let fields = Vec::from_iter(str::from_utf8(task).ok()?.split(':'));
        let [id, _, _, "import", state, ranges, ..] = fields[..] else { return None };
        if REDIS_LAST_STATES.contains(&state) {
            return self.0.remove(id.as_bytes()).map(drop);
        }
        self.begin(id.as_bytes(), ranges)
    }

    fn follow_valkey_job(&mut self, job: &[u8]) -> Option<()> {
        let (name, ranges) = str::from_utf8(job).ok()?.rsplit_once(':')?;
        self.begin(name.as_bytes(), ranges)
    }

    fn begin(&mut self, name: &[u8], ranges: &str) -> Option<()> {
        self.0.insert(name.to_vec(), SlotSet::parse(ranges)?);
        Some(())
    }
}

/// Skips the pairs of an option and its value that come before this option.
fn value_of<'a>(option: &str, args: &mut Args<'a>) -> Option<&'a [u8]> {
    while !args.flag(option) {
        args.next().and(args.next())?;
    }
    args.next()
}
