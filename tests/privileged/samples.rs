//! Public snapshot files, which are read where they lie and are not part of the project.

use std::os::unix::fs::symlink;
use std::path::Path;
use std::{env, fs};

use tempfile::TempDir;

use crate::support::{Client, Launch, Peer, Server, Value, contents, words};

fn start_on(sample: &Path, launch: Launch) -> (Server, TempDir) {
    let directory = tempfile::tempdir().unwrap();
    symlink(sample, directory.path().join("dump.rdb")).unwrap();
    (launch.volatile().directory(directory.path()).start(), directory)
}

fn libraries(client: &mut Client) -> Value {
    let libraries = client.must("FUNCTION LIST WITHCODE");
    let sources = libraries.items().iter().map(|library| library.field("library_code").clone());
    Value::Array(sources.collect()).sorted()
}

/// Redis 7 repeats the length that a file gives a stream, even when it has fewer entries. We give
/// the true length, so such a stream is compared by its entries, and then taken out.
fn settle_miscounted_streams(ours: &mut Client, theirs: &mut Client) {
    for key in theirs.must("SCAN 0 COUNT 1000000 TYPE stream").items()[1].items() {
        let (range, len) = (words!["XRANGE", key.bytes(), "-", "+"], words!["XLEN", key.bytes()]);
        let entries = theirs.must(&range);
        let true_len = Value::Integer(entries.items().len() as i64);
        if theirs.must(&len) != true_len {
            assert_eq!(ours.must_all([range, len]), [entries, true_len]);
            ours.must(words!["DEL", key.bytes()]);
            theirs.must(words!["DEL", key.bytes()]);
        }
    }
}

#[test]
fn every_sample_loads_to_what_a_peer_serves_from_it() {
    let folder = env::var_os("AMBERKV_RDB_SAMPLES").unwrap_or("../shared/rdb-samples".into());
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join(folder);
    let files = fs::read_dir(&folder).unwrap_or_else(|error| {
        panic!("{}: {error}. AMBERKV_RDB_SAMPLES names the folder", folder.display())
    });
    let mut samples: Vec<_> = files.map(|file| file.unwrap().path()).collect();
    samples.retain(|path| path.extension().is_some_and(|extension| extension == "rdb"));
    assert!(!samples.is_empty(), "{} has no .rdb file", folder.display());
    for sample in samples {
        let peer = match fs::read(&sample).unwrap() {
            file if file.starts_with(b"VALKEY") => Peer::Valkey91,
            // Redis 8.8 refuses the streams that servers of this version miscounted.
            file if file.starts_with(b"REDIS0009") => Peer::Redis74,
            _ => Peer::Redis88,
        };
        let servers = [Server::launch(), peer.launch()].map(|launch| start_on(&sample, launch));
        let [ours, theirs] = &mut servers.each_ref().map(|(server, _)| server.client());
        settle_miscounted_streams(ours, theirs);
        contents(ours).assert_same(&contents(theirs), &sample.display().to_string());
        assert_eq!(libraries(ours), libraries(theirs), "the libraries of {}", sample.display());
    }
}
