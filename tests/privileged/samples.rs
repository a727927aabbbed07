//! Public snapshot files, which are read where they lie and are not part of the project.

use std::os::unix::fs::symlink;
use std::path::Path;
use std::{env, fs};

use crate::support::{Contents, Launch, Peer, Server, Value, contents};

/// The keys and the function libraries that a server finds in `sample`.
fn served(launch: Launch, sample: &Path) -> (Contents, Vec<Value>) {
    let directory = tempfile::tempdir().unwrap();
    symlink(sample, directory.path().join("dump.rdb")).unwrap();
    let server = launch.volatile().directory(directory.path()).start();
    let libraries = server.client().must("FUNCTION LIST WITHCODE");
    let sources = libraries.items().iter().map(|library| library.field("library_code").clone());
    let mut sources: Vec<_> = sources.collect();
    sources.sort();
    (contents(&mut server.client()), sources)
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
        let is_valkey = fs::read(&sample).unwrap().starts_with(b"VALKEY");
        let peer = if is_valkey { Peer::Valkey91 } else { Peer::Redis82 };
        let (ours, theirs) = (served(Server::launch(), &sample), served(peer.launch(), &sample));
        ours.0.assert_same(&theirs.0, &sample.display().to_string());
        assert_eq!(ours.1, theirs.1, "the libraries of {}", sample.display());
    }
}
