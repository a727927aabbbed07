//! The source's own shape: imports point down the layers, no folder has a cycle among its
//! children, and a service stands alone.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use crate::support::data::files;

/// From the top. The leaves, which are not listed, lie below them all.
const LAYERS: &str = "fuzzing simulation cli server net executor services commands output workers \
    persist rdb keyspace value pages";

/// A module's path from the crate's root.
type Module = Vec<String>;
/// For each child of a folder, the siblings that it imports.
type Graph = BTreeMap<String, BTreeSet<String>>;

fn text_of_src() -> BTreeMap<Module, String> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let sources = files(&root).into_iter().filter_map(|(path, bytes)| {
        let path = path.strip_prefix(&root).unwrap().to_str().unwrap().strip_suffix(".rs")?;
        let names = path.split('/').filter(|name| !["mod", "lib"].contains(name));
        Some((names.map(String::from).collect(), String::from_utf8(bytes).unwrap()))
    });
    sources.collect()
}

/// Each module's code, without comments and unit tests.
fn sources() -> BTreeMap<Module, String> {
    let is_product = |module: &Module| !module.iter().any(|name| name == "tests" || name == "main");
    let code = |text: &str| {
        let lines = text.split("#[cfg(test)]\nmod tests {").next().unwrap().lines();
        Vec::from_iter(lines.map(|line| line.split("//").next().unwrap())).join(" ")
    };
    let products = text_of_src().into_iter().filter(|(module, _)| is_product(module));
    products.map(|(module, text)| (module, code(&text))).collect()
}

/// Words, `::`, and each other character that is not a space.
fn tokens(code: &str) -> Vec<&str> {
    let (mut tokens, mut rest) = (Vec::new(), code.trim_start());
    while let Some(first) = rest.chars().next() {
        let word = rest.find(|it: char| !it.is_alphanumeric() && it != '_').unwrap_or(rest.len());
        let len = if rest.starts_with("::") { 2 } else { word.max(first.len_utf8()) };
        tokens.push(&rest[..len]);
        rest = rest[len..].trim_start();
    }
    tokens
}

/// Reads the path at the front of `tokens`, and adds each that it stands for: `a::{b, c}` is two.
fn read_path<'a>(tokens: &mut &[&'a str], mut path: Vec<&'a str>, found: &mut Vec<Vec<&'a str>>) {
    while let [name, "::", rest @ ..] = *tokens {
        path.push(name);
        *tokens = rest;
    }
    let Some((&last, rest)) = tokens.split_first() else { return };
    *tokens = rest;
    if last == "{" && !path.is_empty() {
        while tokens[0] != "}" {
            if tokens[0] == "," {
                *tokens = &tokens[1..]
            } else {
                read_path(tokens, path.clone(), found)
            }
        }
        *tokens = &tokens[1..];
    } else if !path.is_empty() {
        found.push([path, vec![last]].concat());
    }
}

fn paths(code: &str) -> Vec<Vec<&str>> {
    let (tokens, mut found) = (tokens(code), Vec::new());
    let rest = &mut &tokens[..];
    while !rest.is_empty() {
        read_path(rest, Vec::new(), &mut found);
    }
    found
}

/// The module that defines what `path` names, as seen from `here`. It follows `pub use`.
fn resolve(sources: &BTreeMap<Module, String>, mut here: Module, path: &[&str]) -> Module {
    for &name in path {
        let child = [&here[..], &[name.into()]].concat();
        match name {
            "crate" => here.clear(),
            "super" => _ = here.pop(),
            "self" => {}
            _ if sources.contains_key(&child) => here = child,
            _ => {
                let exports = sources[&here].split("pub use ").skip(1);
                let mut exports = exports.flat_map(|rest| paths(rest.split(';').next().unwrap()));
                let is_own = |it: &Vec<&str>| {
                    ["self", "super", "crate"].contains(&it[0])
                        || sources.contains_key(&[&here[..], &[it[0].into()]].concat())
                };
                let export = exports.find(|it| it.last() == Some(&name) && is_own(it));
                return export.map_or(here.clone(), |export| resolve(sources, here, &export));
            }
        }
    }
    here
}

/// The imports among the children of each folder.
fn graphs(sources: &BTreeMap<Module, String>) -> BTreeMap<Module, Graph> {
    let mut graphs = BTreeMap::<Module, Graph>::new();
    for (module, code) in sources {
        for target in paths(code).iter().map(|path| resolve(sources, module.clone(), path)) {
            let Some(fork) = module.iter().zip(&target).position(|(a, b)| a != b) else { continue };
            let graph = graphs.entry(module[..fork].to_vec()).or_default();
            graph.entry(module[fork].clone()).or_default().insert(target[fork].clone());
        }
    }
    graphs
}

/// The children that are on a cycle, or import one.
fn tangled(mut graph: Graph) -> Vec<String> {
    let is_leaf =
        |graph: &Graph, child: &str| !graph[child].iter().any(|it| graph.contains_key(it));
    while let Some(leaf) = graph.keys().find(|child| is_leaf(&graph, child.as_str())).cloned() {
        graph.remove(&leaf);
    }
    graph.into_keys().collect()
}

#[test]
fn a_cycle_is_found_through_braces_and_exports() {
    let sources = [
        ("", ""),
        ("f", "pub use self::a::A;"),
        ("f/a", "use super::{b::{B, C}, c};"),
        ("f/b", "fn b() { crate::f::A::new() }"),
        ("f/c", ""),
    ];
    let module = |path: &str| path.split_terminator('/').map(String::from).collect::<Module>();
    let mut graphs = graphs(&sources.map(|(path, code)| (module(path), code.into())).into());
    assert_eq!(tangled(graphs.remove(&module("f")).unwrap()), ["a", "b"]);
}

#[test]
fn no_folder_has_a_cycle() {
    for (folder, graph) in graphs(&sources()) {
        assert_eq!(tangled(graph), [""; 0], "in {folder:?}");
    }
}

#[test]
fn imports_point_down_the_layers() {
    let depth = |module: &str| LAYERS.split(' ').position(|it| it == module).unwrap_or(usize::MAX);
    let layers = &graphs(&sources())[&Vec::new()];
    for (layer, imports) in layers {
        for import in imports {
            assert!(depth(import) >= depth(layer), "{layer} imports {import}, which is above it");
        }
    }
    let knows = |layer: &str| layers["net"].contains(layer);
    assert_eq!(
        ["executor", "services", "commands", "resp"].map(knows),
        [false, false, false, true]
    );
}

#[test]
fn only_the_network_touches_a_socket() {
    let users = sources().into_iter().filter(|(_, code)| code.contains("mio::"));
    assert_eq!(
        BTreeSet::from_iter(users.map(|(module, _)| module[0].clone())),
        ["net".into()].into()
    );
}

#[test]
fn no_service_imports_another() {
    let graphs = graphs(&sources());
    assert!(graphs[&Vec::new()]["executor"].contains("services"));
    assert_eq!(graphs.get(&vec!["services".into()]), None);
}

#[test]
fn every_service_has_a_test_of_its_own() {
    let texts = text_of_src();
    let is_service = |module: &&Module| module.len() == 2 && module[0] == "services";
    let services = Vec::from_iter(texts.keys().filter(is_service));
    assert!(services.len() > 10);
    for service in services {
        let own = [service.clone(), [&service[..], &["tests".into()]].concat()];
        let mut texts = own.iter().filter_map(|module| texts.get(module));
        assert!(texts.any(|text| text.contains("#[test]")), "{service:?} has none");
    }
}
