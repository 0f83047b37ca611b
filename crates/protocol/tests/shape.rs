//! The rules of CONTRIBUTING.md on types and files, held against this crate's source.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

type Module = Vec<String>;

/// The text of each module under `folder`, without its tests.
fn read(folder: &Path, parent: &Module, modules: &mut BTreeMap<Module, String>) {
    for path in folder.read_dir().unwrap().map(|entry| entry.unwrap().path()) {
        let stem = path.file_stem().unwrap().to_str().unwrap();
        let module =
            if ["mod", "lib"].contains(&stem) { parent.clone() } else { [parent, &[stem.into()][..]].concat() };
        if path.is_dir() {
            read(&path, &module, modules);
        } else {
            let text = std::fs::read_to_string(path).unwrap();
            modules.insert(module, text.split("#[cfg(test)]").next().unwrap().into());
        }
    }
}

fn modules() -> BTreeMap<Module, String> {
    let mut modules = BTreeMap::new();
    read(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), &Module::new(), &mut modules);
    modules
}

fn words(text: &str) -> Vec<&str> {
    text.split(|it: char| !it.is_alphanumeric() && it != '_').filter(|word| !word.is_empty()).collect()
}

#[test]
fn only_the_file_that_defines_a_type_gives_it_methods() {
    for (module, text) in modules() {
        let all = words(&text);
        for line in text.lines().filter(|line| line.starts_with("impl") && !line.contains(" for ")) {
            let after_generics = line.strip_prefix("impl ").or_else(|| Some(line.split_once("> ")?.1)).unwrap();
            let name = words(after_generics)[0];
            let is_here = all.windows(2).any(|pair| pair == ["struct", name] || pair == ["enum", name]);
            assert!(is_here, "{module:?} implements {name}, which it does not define");
        }
    }
}

#[test]
fn no_modules_of_a_machine_import_each_other_in_a_circle() {
    let modules = modules();
    let mut arrows: BTreeMap<&Module, BTreeSet<&Module>> = BTreeMap::new();
    for (module, text) in &modules {
        for line in text.lines().filter_map(|line| line.split_once("use ")).filter(|(start, _)| start.len() < 12) {
            let mut path = module.clone();
            for word in line.1.split("::") {
                match word.trim_end_matches(';') {
                    "crate" => path.clear(),
                    "super" => _ = path.pop(),
                    "self" => {}
                    word => path.push(word.into()),
                }
            }
            let target = (1..=path.len()).rev().find_map(|length| modules.get_key_value(&path[..length]));
            arrows.entry(module).or_default().extend(target.map(|(it, _)| it).filter(|&it| it != module));
        }
    }
    // Whatever is left once the modules that import nothing more are peeled off lies on a circle, or leads to one.
    arrows.retain(|module, _| module.first().is_some_and(|top| ["book", "coordinator", "player"].contains(&&**top)));
    assert!(arrows.len() > 40);
    while let Some(&leaf) = arrows.keys().find(|&it| arrows[it].iter().all(|target| !arrows.contains_key(target))) {
        arrows.remove(leaf);
    }
    assert!(arrows.is_empty(), "a circle is among {:?}", arrows.keys());
}
