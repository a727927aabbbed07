//! A data directory of each format version, as that version wrote it, must open whole for ever.
//! The fixtures are never written again.

use std::fs;
use std::path::Path;

use crate::support::Server;
use crate::support::data::files;

#[test]
fn format_1_opens_from_its_aof_and_from_its_snapshot() {
    let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/format-1");
    for arguments in ["--appendonly yes", "--appendonly no"] {
        let copy = tempfile::tempdir().unwrap();
        for (path, bytes) in files(&fixture) {
            let path = copy.path().join(path.strip_prefix(&fixture).unwrap());
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, bytes).unwrap();
        }
        let server = Server::launch().directory(copy.path()).arguments(arguments).start();
        assert!(!server.output().contains("torn"));
        for part in ["base", "log"] {
            server.client().transcript(format!(
                r#"
                DBSIZE                                  => 14
                GET {part}:string                       => "text\x00"
                PEXPIRETIME {part}:string               => 4102444800000
                LRANGE {part}:list 0 -1                 => ["a", "b", "c"]
                SMEMBERS {part}:set                     => sorted ["1", "x"]
                ZRANGE {part}:zset 0 -1 WITHSCORES      => ["b", "-inf", "a", "1.5"]
                HMGET {part}:hash a b                   => ["1", "2"]
                HPEXPIRETIME {part}:hash FIELDS 2 a b   => [-1, 4102444800000]
                XRANGE {part}:stream - +                => [["1-1", ["f", "v"]], ["2-1", ["f", "w"]]]
                XPENDING {part}:stream g                => [1, "1-1", "1-1", [["c", "1"]]]
                PFCOUNT {part}:sketch                   => 3
                FCALL {part} 0                          => "{part}"
                SELECT 9                                => +OK
                GET {part}:other                        => "9"
                "#
            ));
        }
    }
}
