//! The source's own shape: imports point down the layers, and only the server knows of sockets.

use std::path::Path;

use crate::support::data::files;

/// From the top. The leaves, which are not listed, lie below them all.
const LAYERS: &[&str] = &[
    "fuzzing",
    "simulation",
    "cli",
    "server",
    "engine",
    "services",
    "replication",
    "commands",
    "output",
    "workers",
    "persist",
    "rdb",
    "keyspace",
    "value",
    "pages",
];

fn depth(module: &str) -> usize {
    LAYERS.iter().position(|layer| *layer == module).unwrap_or(LAYERS.len())
}

/// The modules that a file names from the crate's root, also inside `crate::{...}`.
fn imports(source: &str) -> Vec<&str> {
    let is_word = |character: char| character.is_alphanumeric() || character == '_';
    let paths = source.split("crate::").skip(1).flat_map(|rest| match rest.strip_prefix('{') {
        Some(group) => group.split(';').next().unwrap().split(',').collect(),
        None => vec![rest],
    });
    paths
        .filter_map(|path| path.trim_start().split(|character| !is_word(character)).next())
        .collect()
}

#[test]
fn imports_point_down_the_layers() {
    assert_eq!(imports("use crate::{cli, rdb::dump};\ncrate::value::Str"), ["cli", "rdb", "value"]);
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    for (path, source) in files(&root)
        .into_iter()
        .filter(|(path, _)| !path.ends_with("lib.rs") && !path.ends_with("tests.rs"))
    {
        let module = Path::new(path.strip_prefix(&root).unwrap().iter().next().unwrap())
            .file_stem()
            .unwrap();
        let (module, source) = (module.to_str().unwrap(), String::from_utf8(source).unwrap());
        for import in imports(source.split("#[cfg(test)]\nmod tests {").next().unwrap()) {
            assert!(depth(import) >= depth(module), "{path:?} imports {import}, which is above it");
        }
        assert!(module == "server" || !source.contains("mio::"), "{path:?} touches a socket");
    }
}
