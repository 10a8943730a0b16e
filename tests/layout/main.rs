//! Holds the source to its layout: modules import downwards, and no files import each other in a circle.

mod imports;

use std::collections::BTreeSet;

use imports::{Graph, Module};

/// In each of these folders, a module may import only from those before it.
const ORDERS: [(&str, &[&str]); 3] = [
    (
        "",
        &[
            "packet", "sign", "wire", "access", "client", "runtime", "store", "repo", "edge",
            "server", "fuzz", "manual",
        ],
    ),
    ("repo", &["engine", "commands", "maintenance"]),
    (
        "server",
        &[
            "settings",
            "metrics",
            "connection",
            "pipeline",
            "streams",
            "web",
            "transport",
            "monitor",
        ],
    ),
];

fn graph() -> Graph {
    imports::graph_of("src/lib.rs".as_ref())
}

fn upward_imports(graph: &Graph, orders: &[(&str, &[&str])]) -> Vec<String> {
    let mut faults = Vec::new();
    for (folder, order) in orders {
        let place = |module: &Module| {
            let inside = if folder.is_empty() { module } else { module.strip_prefix(folder)? };
            let name = inside.trim_start_matches("::").split("::").next()?;
            order.iter().position(|listed| *listed == name)
        };
        for (module, imported) in graph {
            let is_upward =
                |other: &&Module| place(module).is_some() && place(module) < place(other);
            faults.extend(imported.iter().filter(is_upward).map(|it| format!("{module} -> {it}")));
        }
    }
    faults
}

/// Each import that is part of a circle.
fn circular_imports(graph: &Graph) -> Vec<String> {
    let reaches = |from: &Module, to: &Module| {
        let (mut seen, mut waiting) = (BTreeSet::new(), vec![from]);
        while let Some(module) = waiting.pop() {
            waiting.extend(graph[module].iter().filter(|next| seen.insert(*next)));
        }
        seen.contains(to)
    };
    let of_module = |(module, imported): (&Module, &BTreeSet<Module>)| {
        let back = Vec::from_iter(imported.iter().filter(|it| reaches(it, module)).cloned());
        (!back.is_empty()).then(|| format!("{module} -> {}", back.join(", ")))
    };
    graph.iter().filter_map(of_module).collect()
}

#[test]
fn modules_import_only_from_those_before_them() {
    let graph = graph();
    let faults = upward_imports(&graph, &ORDERS);
    assert!(faults.is_empty(), "\n{}", faults.join("\n"));
    let top_level = graph.keys().filter(|module| !module.is_empty() && !module.contains("::"));
    for module in top_level {
        assert!(ORDERS[0].1.contains(&module.as_str()), "{module} has no place in the order");
    }
}

#[test]
fn no_files_import_each_other_in_a_circle() {
    let faults = circular_imports(&graph());
    assert!(faults.is_empty(), "\n{}", faults.join("\n"));
}

#[test]
fn the_checks_see_through_reexports_and_inline_paths() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::create_dir(folder.path().join("low")).unwrap();
    for (file, text) in [
        ("lib.rs", "mod high; mod low;"),
        ("high.rs", "use crate::low::{self, Two}; pub fn run() { low::one(); }"),
        ("low/mod.rs", "mod a; mod b; pub use a::one; pub(crate) use b::Two;"),
        ("low/a.rs", "use super::Two; pub fn one() {} #[cfg(test)] mod tests { use crate::high; }"),
        ("low/b.rs", "pub struct Two; fn f() { super::one(); crate::high::run(); }"),
    ] {
        std::fs::write(folder.path().join(file), text).unwrap();
    }
    let graph = imports::graph_of(&folder.path().join("lib.rs"));
    assert_eq!(upward_imports(&graph, &[("", &["low", "high"])]), ["low::b -> high"]);
    assert_eq!(
        circular_imports(&graph),
        ["high -> low::a, low::b", "low::a -> low::b", "low::b -> high, low::a"]
    );
}
