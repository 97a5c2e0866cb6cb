//! No crate's files import each other in a circle of more than three.

use std::collections::{BTreeMap, BTreeSet};

use syn::visit::Visit;
use syn::{ItemMod, ItemUse, UseTree, Visibility};

use super::*;

/// A path of modules or items, from the crate's root or as it is written.
type Name = Vec<String>;

#[derive(Default)]
struct Imports {
    used: Vec<Name>,
    reexported: Vec<Name>,
}

fn flatten(tree: &UseTree, prefix: &[String], into: &mut Vec<Name>) {
    let with = |ident: &syn::Ident| [prefix, &[ident.to_string()]].concat();
    match tree {
        UseTree::Path(path) => flatten(&path.tree, &with(&path.ident), into),
        UseTree::Name(name) => into.push(with(&name.ident)),
        UseTree::Rename(rename) => into.push(with(&rename.ident)),
        UseTree::Glob(_) => into.push(prefix.into()),
        UseTree::Group(group) => group.items.iter().for_each(|item| flatten(item, prefix, into)),
    }
}

impl Visit<'_> for Imports {
    fn visit_item_use(&mut self, item: &ItemUse) {
        let list = if matches!(item.vis, Visibility::Inherited) { &mut self.used } else { &mut self.reexported };
        flatten(&item.tree, &[], list);
    }

    fn visit_path(&mut self, path: &syn::Path) {
        let name: Name = path.segments.iter().map(|segment| segment.ident.to_string()).collect();
        self.used.extend((name.len() > 1).then_some(name));
        syn::visit::visit_path(self, path);
    }

    fn visit_item_mod(&mut self, module: &ItemMod) {
        if module.ident != "tests" {
            syn::visit::visit_item_mod(self, module);
        }
    }
}

fn read_modules(folder: &Path, module: &[String], into: &mut BTreeMap<Name, Imports>) {
    for path in fs::read_dir(folder).unwrap().flatten().map(|entry| entry.path()) {
        let stem = path.file_stem().unwrap().to_string_lossy().into_owned();
        let name = if stem == "mod" || stem == "lib" { module.into() } else { [module, &[stem]].concat() };
        if path.is_dir() {
            read_modules(&path, &name, into);
        } else if path.extension().is_some_and(|end| end == "rs") {
            into.entry(name).or_default().visit_file(&syn::parse_file(&fs::read_to_string(path).unwrap()).unwrap());
        }
    }
}

/// The module that defines what `name` means in the module `from`, through any re-exports.
fn definer(modules: &BTreeMap<Name, Imports>, from: &Name, name: &[String]) -> Name {
    let mut module = from.clone();
    for segment in name {
        match segment.as_str() {
            "crate" => module.clear(),
            "super" => drop(module.pop()),
            "self" => {}
            _ if modules.contains_key(&[&module[..], std::slice::from_ref(segment)].concat()) => {
                module.push(segment.clone());
            }
            // A macro is exported at the root, wherever it is written.
            _ if module.is_empty() && segment.starts_with("require") => return from.clone(),
            _ => {
                let is_it = |other: &&Name| other.last() == Some(segment) && other[0] != *segment;
                let source = modules[&module].reexported.iter().find(is_it);
                return source.map_or(module.clone(), |source| definer(modules, &module, source));
            }
        }
    }
    module
}

fn largest_circle(source: &Path) -> BTreeSet<Name> {
    let mut modules = BTreeMap::new();
    read_modules(source, &[], &mut modules);
    let reach = |start: &Name| {
        let mut reached = BTreeSet::new();
        let mut open = vec![start.clone()];
        while let Some(from) = open.pop() {
            let imported = modules[&from].used.iter().map(|name| definer(&modules, &from, name));
            open.extend(imported.filter(|module| reached.insert(module.clone())));
        }
        reached
    };
    let reaches: BTreeMap<_, _> = modules.keys().map(|module| (module, reach(module))).collect();
    let circle = |(module, reached): (&&Name, &BTreeSet<Name>)| -> BTreeSet<_> {
        reached.iter().filter(|other| reaches[other].contains(*module)).cloned().collect()
    };
    reaches.iter().map(circle).max_by_key(BTreeSet::len).unwrap()
}

#[test]
fn no_crate_has_a_circle_of_more_than_three_files() {
    let place = Place::new();
    for (file, code) in [
        ("lib.rs", "pub use c::C;"),
        ("a.rs", "use super::b::B;"),
        ("b.rs", "use crate::{C, e::E};"),
        ("c.rs", "fn f() { crate::d::f() }"),
        ("d.rs", "use crate::a::*;"),
        ("e.rs", "mod tests { use crate::a::A; }"),
    ] {
        place.write(file, code);
    }
    assert_eq!(largest_circle(place.0.path()).len(), 4, "the search finds a circle that is there");

    for entry in fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("..")).unwrap().flatten() {
        let circle = largest_circle(&entry.path().join("src"));
        assert!(circle.len() <= 3, "{:?}: {circle:?}", entry.file_name());
    }
}
