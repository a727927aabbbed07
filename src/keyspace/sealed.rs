//! The commands of one turn of the loop, on their way to the AOF and the replicas.

use std::mem::replace;

use super::Batch;
use crate::client_id::ClientId;
use crate::clock::Micros;
use crate::resp::{Bulk, Spliced};

pub struct Sealed {
    pub batch: Batch,
    pub commands: Spliced,
    /// Where each AOF record ends in the commands' copied bytes, and when its last unit ran. Times
    /// only ever rise.
    pub(super) records: Vec<(usize, Micros)>,
    /// The clients whose commands they are.
    pub writers: Vec<ClientId>,
    /// Commands that change no data, and go to the replicas alone.
    pub relayed: Vec<u8>,
    /// The length of each of those.
    pub relayed_lengths: Vec<usize>,
    /// How many units the commands make.
    pub units: u64,
    /// For the last record: where the data then stands in the replication stream.
    pub aux_fields: Option<String>,
}

impl Sealed {
    /// A batch with no commands gets a record just for them.
    pub fn set_aux_fields(&mut self, fields: String, now: Micros) {
        self.aux_fields = Some(fields);
        if self.records.is_empty() {
            self.records.push((0, now));
        }
    }

    /// The length of all the commands.
    pub fn size(&self) -> u64 {
        self.commands.len() as u64
    }

    /// The commands in AOF records of whole units, each with the time of its last.
    pub fn records(
        &self,
    ) -> impl Iterator<Item = (Micros, impl Iterator<Item = Bulk<'_>> + Clone)> {
        let mut start = 0;
        let record =
            move |&(end, time)| (time, self.commands.pieces_of(replace(&mut start, end)..end));
        self.records.iter().map(record)
    }
}
