//! Which source file uses which. A re-export counts for the file that defines the item.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use syn::visit::{self, Visit};
use syn::{Attribute, ItemMod, ItemUse, UseTree, Visibility};

/// A file's module path, such as `store::index`.
pub type Module = String;
pub type Graph = BTreeMap<Module, BTreeSet<Module>>;

type Segments = Vec<String>;

#[derive(Default)]
struct File {
    children: Vec<String>,
    /// What each imported name stands for.
    aliases: BTreeMap<String, Segments>,
    /// The paths in its own code and in its private imports.
    paths: Vec<Segments>,
}

fn is_test_only(attributes: &[Attribute]) -> bool {
    let lists = attributes.iter().filter_map(|attribute| attribute.meta.require_list().ok());
    { lists }.any(|list| list.path.is_ident("cfg") && list.tokens.to_string() == "test")
}

fn flatten(tree: &UseTree, mut path: Segments, found: &mut Vec<(String, Segments)>) {
    let (name, alias) = match tree {
        UseTree::Path(inner) => {
            path.push(inner.ident.to_string());
            return flatten(&inner.tree, path, found);
        }
        UseTree::Group(group) => {
            return group.items.iter().for_each(|item| flatten(item, path.clone(), found));
        }
        UseTree::Glob(_) => ("*".into(), None),
        UseTree::Name(leaf) => (leaf.ident.to_string(), None),
        UseTree::Rename(leaf) => (leaf.ident.to_string(), Some(leaf.rename.to_string())),
    };
    path.extend((name != "self").then_some(name));
    found.push((alias.unwrap_or_else(|| path[path.len() - 1].clone()), path));
}

impl Visit<'_> for File {
    fn visit_item_mod(&mut self, module: &ItemMod) {
        match module.content {
            _ if is_test_only(&module.attrs) => {}
            None => self.children.push(module.ident.to_string()),
            Some(_) => visit::visit_item_mod(self, module),
        }
    }

    fn visit_item_use(&mut self, import: &ItemUse) {
        let mut found = Vec::new();
        flatten(&import.tree, Vec::new(), &mut found);
        if matches!(import.vis, Visibility::Inherited) {
            self.paths.extend(found.iter().map(|(_, path)| path.clone()));
        }
        self.aliases.extend(found);
    }

    fn visit_visibility(&mut self, _: &Visibility) {}

    fn visit_path(&mut self, path: &syn::Path) {
        self.paths.push(path.segments.iter().map(|segment| segment.ident.to_string()).collect());
        visit::visit_path(self, path);
    }
}

type Files = BTreeMap<Segments, File>;

fn read(path: &Path, module: Segments, files: &mut Files) {
    let mut file = File::default();
    file.visit_file(&syn::parse_file(&std::fs::read_to_string(path).unwrap()).unwrap());
    for child in &file.children {
        let alone = path.with_file_name(format!("{child}.rs"));
        let path = if alone.exists() { alone } else { path.with_file_name(child).join("mod.rs") };
        read(&path, [&module[..], std::slice::from_ref(child)].concat(), files);
    }
    files.insert(module, file);
}

/// The module that defines what `path` names in `from`, and whether it names that module itself.
fn resolve(files: &Files, from: &Segments, path: &[String]) -> Option<(Segments, bool)> {
    let mut module = from.clone();
    for (place, name) in path.iter().enumerate() {
        let file = &files[&module];
        match name.as_str() {
            "crate" => module.clear(),
            "super" => drop(module.pop()),
            "self" => {}
            _ if file.children.contains(name) && (place > 0 || path.len() > 1) => {
                module.push(name.clone())
            }
            _ => match file.aliases.get(name).filter(|target| target[0] != *name) {
                Some(target) => match resolve(files, &module, target)? {
                    (target, true) => module = target,
                    item => return Some(item),
                },
                // A first name that is neither is local, or another crate's.
                None => return (place > 0).then_some((module, false)),
            },
        }
    }
    Some((module, true))
}

pub fn graph_of(root: &Path) -> Graph {
    let mut files = Files::new();
    read(root, Vec::new(), &mut files);
    let imports_of = |(module, file): (&Segments, &File)| {
        let targets = file.paths.iter().filter_map(|path| resolve(&files, module, path));
        // Importing a folder's module only gives a short way to its items.
        let is_import = |(target, is_module): &(Segments, bool)| {
            target != module && (!is_module || files[target].children.is_empty())
        };
        (module.join("::"), targets.filter(is_import).map(|it| it.0.join("::")).collect())
    };
    files.iter().map(imports_of).collect()
}
