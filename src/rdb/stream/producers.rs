//! What a stream remembers of idempotent producers.
//!
//! ```text
//! all:      seconds, most iids for each producer, producers, iids added, duplicates
//! producer: name, and oldest first each iid with the ID of its entry
//! ```

use super::{read_id, write_id};
use crate::rdb::{Input, Output, Result};
use crate::value::stream::{Builder, IidCounts, Producers, ProducersBuilder};

pub fn write(out: &mut Output, producers: &Producers) {
    out.number(producers.retention().seconds.into());
    out.number(producers.retention().max_size.into());
    out.count(producers.iter().count());
    for producer in producers.iter() {
        out.string(&producer.name);
        out.count(producer.count());
        for remembered in producer.remembered() {
            out.string(&remembered.iid);
            write_id(out, remembered.id);
        }
    }
    out.number(producers.counts().added);
    out.number(producers.counts().duplicates);
}

pub fn read(input: &mut Input, stream: &mut Builder) -> Result {
    let mut producers = ProducersBuilder::new(input.number()?, input.number()?)?;
    for _ in 0..input.count()? {
        let name = input.owned_string()?;
        let remembered = (0..input.count()?).map(|_| Ok((input.owned_string()?, read_id(input)?)));
        producers.producer(&name, &remembered.collect::<Result<Vec<_>>>()?)?;
    }
    stream.producers(producers, IidCounts { added: input.number()?, duplicates: input.number()? });
    Ok(())
}
