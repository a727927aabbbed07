//! Payloads, and values that commands have made.

use std::sync::LazyLock;

use crate::clock::Micros;
use crate::config::{Config, FieldExpiryFormat};
use crate::rdb::{self, Checksum};
use crate::resp::encode_command;
use crate::simulation::{Facts, FakeDisk, Machine, config};
use crate::value::{Limits, Object};

/// Limits so small that a few elements make a paged value.
fn cramped() -> Config {
    Config {
        hash_max_listpack_entries: 3,
        set_max_listpack_entries: 3,
        set_max_intset_entries: 4,
        zset_max_listpack_entries: 3,
        stream_node_max_entries: 2,
        list_max_listpack_size: 3,
        proto_max_bulk_len: 1 << 16,
        ..config()
    }
}

fn start(disk: &FakeDisk) -> Machine {
    disk.state().now = Micros(1_800_000_000_000_000);
    Machine::start(cramped(), disk, 1).expect("the AOF replays")
}

fn assert_round_trips(object: &Object) {
    for field_expiry in [FieldExpiryFormat::Redis, FieldExpiryFormat::Valkey] {
        let payload = rdb::dump(object, rdb::Options { compress: true, field_expiry });
        let mut restored = rdb::restore(b"k", &payload, &Limits::default(), Checksum::Required)
            .expect("our own payload restores");
        restored.set_expiry(object.expiry());
        assert_eq!(Facts::of(&restored), Facts::of(object));
    }
}

/// The data is a payload without its checksum, which is added so that the decoder is reached. What
/// it accepts must dump and restore to an equal value, and stand being used.
pub fn restore_payload(data: &[u8]) {
    const USES: &[u8] = b"\
        COPY k copy\n MEMORY USAGE k\n OBJECT ENCODING k\n SORT k ALPHA\n APPEND k x\n PFCOUNT k\n PFADD k a\n\
        LRANGE k 0 -1\n RPOP k\n LINSERT k AFTER a b\n SPOP k 2\n SADD k 1 a\n SSCAN k 0\n HGETALL k\n\
        HTTL k FIELDS 1 a\n HSET k a b\n HRANDFIELD k -3\n ZRANGE k 0 -1 WITHSCORES\n ZINCRBY k 1 a\n\
        ZPOPMAX k\n GEOSEARCH k FROMLONLAT 0 0 BYRADIUS 20000 km WITHCOORD\n XINFO STREAM k FULL\n XINFO GROUPS k\n\
        XREADGROUP GROUP g c STREAMS k >\n XAUTOCLAIM k g d 0 0\n XPENDING k g\n XADD k * a b\n XTRIM k MAXLEN 1\n\
        XNACK k g FAIL IDS 1 1-1\n XADD k IDMP a b * a b\n XCFGSET k IDMP-MAXSIZE 1\n\
        ARINFO k FULL\n ARLASTITEMS k 9\n AROP k 0 99 SUM\n ARGREP k + - RE a\n ARINSERT k a\n ARRING k 3 a\n ARDEL k 1\n";
    let checksum = crc_fast::checksum(crc_fast::CrcAlgorithm::Crc64Redis, data);
    let payload = [data, &checksum.to_le_bytes()].concat();
    let Ok(object) = rdb::restore(b"k", &payload, &(&cramped()).into(), Checksum::Required) else {
        return;
    };
    assert_round_trips(&object);
    let mut requests = Vec::new();
    encode_command(&mut requests, &[b"RESTORE", b"k", b"0"], [payload]);
    run(&[&requests, USES].concat());
}

/// The data picks commands on data, and their arguments. Every value that they leave must dump and
/// restore to an equal one, and the AOF must replay to the same data.
pub fn dump_round_trip(data: &[u8]) {
    run(&requests(data));
}

fn run(requests: &[u8]) {
    let disk = FakeDisk::new(&config().dir, 1);
    let mut machine = start(&disk);
    let client = machine.connect();
    machine.call(client, requests);
    machine.settle();
    machine.objects().for_each(assert_round_trips);
    let (live, replayed) = (machine.contents(), start(&disk).contents());
    let differences = live.differences(&replayed, machine.now());
    assert!(differences.is_empty(), "{live:?} replayed as {replayed:?}");
}

/// Every command on data but those that block, and every word of their syntax.
pub(super) static WORDS: LazyLock<(Vec<&str>, Vec<&str>)> = LazyLock::new(|| {
    const VALUES: &str = "a b c g 0 1 2 3 -1 -2 7 300 0.5 -inf inf (1 [a - + * $ > ~ 1-1 2-* u8 i64 #1 km w_* h->a \
        9223372036854775807 -9223372036854775808 18446744073709551615-18446744073709551615 1900000000000";
    let commands = crate::simulation::commands_on_data();
    let syntax =
        commands.iter().flat_map(|(_, syntax)| syntax.split(|c: char| !c.is_ascii_alphabetic()));
    let mut options: Vec<_> =
        syntax.filter(|word| !word.is_empty() && *word == word.to_uppercase()).collect();
    options.sort();
    options.dedup();
    let names = commands.iter().map(|(name, _)| *name).collect();
    (names, VALUES.split_whitespace().chain(options).collect())
});

/// Each command is a byte for its name, one for its number of arguments, and one for each of
/// those: a known word, or the length of the raw bytes that follow.
fn requests(mut data: &[u8]) -> Vec<u8> {
    let ((names, words), mut requests) = (&*WORDS, Vec::new());
    while let [name, count, rest @ ..] = data {
        data = rest;
        let mut arguments: Vec<Vec<u8>> =
            names[usize::from(*name) % names.len()].split('|').map(Into::into).collect();
        for _ in 0..count % 16 {
            let Some((&choice, rest)) = data.split_first() else { break };
            let (raw, rest) =
                rest.split_at(usize::from(choice).saturating_sub(words.len()).min(rest.len()));
            // Raw bytes are never a number, which could ask for a reply of any size.
            let word = words.get(usize::from(choice));
            arguments.push(word.map_or([b"_", raw].concat(), |word| word.as_bytes().into()));
            data = rest;
        }
        encode_command(&mut requests, &[], arguments);
    }
    requests
}
