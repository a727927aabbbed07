//! Snapshots and AOFs.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use crate::clock::Timestamp;
use crate::persist::AofReader;
use crate::persist::snapshot::{self, LoadOptions, Loaded};
use crate::rdb::{self, FrozenDatabase, Snapshot};
use crate::simulation::{Contents, Facts, FakeDisk, Files, Machine, config, small_directory};

fn load(file: &Vec<u8>) -> Option<Loaded> {
    snapshot::load(file, &LoadOptions::new(&config(), Timestamp(0)), &mut |_| true).ok()
}

fn facts(loaded: &Loaded) -> BTreeMap<(usize, &[u8]), Facts> {
    let databases = loaded.databases.iter().enumerate();
    let objects = databases.flat_map(|(db, it)| std::iter::repeat(db).zip(it.objects().iter()));
    objects.map(|(db, object)| ((db, object.key()), Facts::of(object))).collect()
}

/// A file that loads is written and loaded again as the same data. A checksum of zeros, which
/// stands for "not checked", is added so that changed files get to the end.
pub fn rdb_file(data: &[u8]) {
    let Some(loaded) = load(&[data, &[0; 8]].concat()) else { return };
    let databases =
        (0..).zip(&loaded.databases).map(|(db, it)| FrozenDatabase::of(db, it)).collect();
    let snapshot =
        Snapshot { databases, libraries: loaded.libraries.clone(), ..Snapshot::default() };
    let mut file = Vec::new();
    rdb::write_file(snapshot, (&config()).into(), &mut file, &mut |_| {}).unwrap();
    let again = load(&file).expect("our own file loads");
    assert_eq!((facts(&again), &again.libraries), (facts(&loaded), &loaded.libraries));
}

/// As a file, any bytes are read as whole commands or refused. As edits to a sound AOF, they lead
/// to a refusal or to a state that it once had, and a second start changes nothing.
pub fn log_recovery(data: &[u8]) {
    let mut reader = AofReader::new(data, 0);
    while let Ok(Some(record)) = reader.next_record() {
        let mut len = 0;
        let Ok(()) = record.try_for_each_command(|_, args| {
            len += args.encoded().len();
            Ok::<_, std::convert::Infallible>(())
        });
        assert_eq!(len, record.commands.len());
    }
    if data.first().is_some_and(|byte| !b"*#".contains(byte)) {
        recover_after_edits(&data[1..]);
    }
}

fn recover_after_edits(edits: &[u8]) {
    const MAX_EDITS: usize = 6;
    static SOUND: LazyLock<(Files, Vec<Contents>)> = LazyLock::new(small_directory);
    let (mut files, states) = (SOUND.0.clone(), &SOUND.1);
    let (_, aof) =
        files.iter_mut().find(|(path, _)| path.extension().is_some_and(|it| it == "aof")).unwrap();
    // With its first line and every record's mark spoilt, an AOF would pass for another server's.
    let first_line = aof.iter().position(|&byte| byte == b'\n').unwrap() + 1;
    for &[kind, low, high, amount] in edits.as_chunks().0.iter().take(MAX_EDITS) {
        let at = first_line
            + usize::from(u16::from_le_bytes([low, high])) % (aof.len() - first_line + 1);
        let range = at..aof.len().min(at + usize::from(amount));
        match kind % 5 {
            0 => aof.get_mut(at).into_iter().for_each(|byte| *byte ^= amount),
            1 => aof[range].fill(0),
            2 => aof.truncate(at),
            3 => aof.resize(aof.len() + usize::from(amount), low),
            _ => aof[range].reverse(),
        }
    }
    let disk = FakeDisk::holding(&config().dir, &files);
    let Ok(first) = Machine::start(config(), &disk, 1).map(|mut it| it.contents()) else {
        return assert!(disk.files() == files);
    };
    let is_recovered = |state: &Contents| state.differences(&first, Timestamp(0)).is_empty();
    assert!(states.iter().any(is_recovered));
    disk.cut_power();
    assert!(is_recovered(&Machine::start(config(), &disk, 2).unwrap().contents()));
}
