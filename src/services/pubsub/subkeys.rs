//! Keyspace events on the four kinds of channel that name the fields of a hash.
//!
//! | Letter | Channel | Message |
//! | --- | --- | --- |
//! | `S` | `__subkeyspace@DB__:KEY` | `EVENT\|FIELDS` |
//! | `T` | `__subkeyevent@DB__:EVENT` | `LENGTH:KEY\|FIELDS` |
//! | `I` | `__subkeyspaceitem@DB__:KEY`, a line feed and one field | `EVENT` |
//! | `V` | `__subkeyspaceevent@DB__:EVENT\|KEY` | `FIELDS` |
//!
//! `FIELDS` is `LENGTH:NAME` for each, with commas between them.

use crate::config::EventClasses;
use crate::keyspace::{DbIndex, Event};

/// The channel and the message of each that is `wanted`.
pub fn subkey_events<'a>(
    wanted: EventClasses,
    db: DbIndex,
    key: &'a [u8],
    event: Event,
    fields: &'a [Vec<u8>],
) -> impl Iterator<Item = (Vec<u8>, Vec<u8>)> {
    let is_on = move |class| wanted.intersects(event.class) && wanted.contains(class);
    let channel = move |kind: &str, subject: &[&[u8]]| {
        [format!("__subkey{kind}@{db}__:").into_bytes(), subject.concat()].concat()
    };
    let measured = |text: &[u8]| [format!("{}:", text.len()).as_bytes(), text].concat();
    let (name, list) =
        (event.name.as_bytes(), Vec::from_iter(fields.iter().map(|it| measured(it))).join(&b','));
    let by_key = is_on(EventClasses::SUBKEYSPACE)
        .then(|| (channel("space", &[key]), [name, b"|", &list].concat()));
    let by_event = is_on(EventClasses::SUBKEYEVENT)
        .then(|| (channel("event", &[name]), [&measured(key)[..], b"|", &list].concat()));
    // A key with a line feed could not be told from its field.
    let has_items = is_on(EventClasses::SUBKEYSPACE_ITEM) && !key.contains(&b'\n');
    let by_field = (fields.iter().filter(move |_| has_items))
        .map(move |field| (channel("spaceitem", &[key, b"\n", field]), name.to_vec()));
    let by_both = is_on(EventClasses::SUBKEYSPACE_EVENT)
        .then(|| (channel("spaceevent", &[name, b"|", key]), list));
    by_key.into_iter().chain(by_event).chain(by_field).chain(by_both)
}
