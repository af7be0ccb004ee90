//! What `docs/architecture.md` claims about the source, held against the source.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::{Path, PathBuf},
};

use crate::documents::project_file;

fn rust_files(folder: &Path) -> Vec<PathBuf> {
    let entries = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let files = entries.flat_map(|path| if path.is_dir() { rust_files(&path) } else { vec![path] });
    files.filter(|path| path.extension().is_some_and(|extension| extension == "rs")).collect()
}

/// Each file's path below `src`, and its code without comment lines.
fn sources() -> Vec<(String, String)> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let read = |path: PathBuf| {
        let text = std::fs::read_to_string(&path).unwrap();
        let code: Vec<&str> = text.lines().filter(|line| !line.trim_start().starts_with("//")).collect();
        (path.strip_prefix(&root).unwrap().to_str().unwrap().replace('\\', "/"), code.join("\n"))
    };
    rust_files(&root).into_iter().map(read).collect()
}

fn first_word(text: &str) -> &str {
    text.trim_start().split(|c: char| !c.is_alphanumeric() && c != '_').next().unwrap()
}

/// The top-level modules in `crate::a` and `crate::{a::b, c}`.
fn modules_used(code: &str) -> BTreeSet<&str> {
    let mut modules = BTreeSet::new();
    for path in code.split("crate::").skip(1) {
        modules.insert(first_word(path));
        let mut depth = 0;
        for (at, character) in path.char_indices() {
            depth += i32::from(character == '{') - i32::from(character == '}');
            match (depth, character) {
                (0, _) => break,
                (1, '{' | ',') => drop(modules.insert(first_word(&path[at + 1..]))),
                _ => {}
            }
        }
    }
    modules.remove("");
    modules
}

#[test]
fn each_folder_has_a_row_and_uses_only_the_folders_above_it() {
    assert_eq!(modules_used("use crate::{a::{x, y}, b}; crate::c::z(1, w)"), BTreeSet::from(["a", "b", "c"]));
    let page = project_file("docs/architecture.md");
    let table = page.split("\n## ").find(|section| section.starts_with("Source")).unwrap();
    let rows: Vec<&str> = table.lines().filter_map(|line| line.strip_prefix("| `")).map(first_word).collect();

    let mut folders = BTreeSet::new();
    for (path, code) in sources().iter().filter(|(path, _)| path != "main.rs") {
        let (folder, _) = path.split_once('/').unwrap_or_else(|| panic!("{path} is in no folder"));
        let row = rows.iter().position(|row| *row == folder).unwrap_or_else(|| panic!("{folder} has no row"));
        for module in modules_used(code) {
            assert!(rows[..=row].contains(&module), "{path} uses {module}, which is further down in the table");
        }
        folders.insert(folder.to_owned());
    }
    assert_eq!(folders.len(), rows.len(), "a row has no folder");
}

#[test]
fn diesel_and_unstable_interfaces_stay_in_their_places() {
    let sources = sources();
    for (name, place) in [("diesel::", "store/"), ("machinery::", "template/syntax_tree.rs")] {
        let users: Vec<_> = sources.iter().filter(|(_, code)| code.contains(name)).map(|(path, _)| path).collect();
        assert!(!users.is_empty() && users.iter().all(|path| path.starts_with(place)), "{name} is used in {users:?}");
    }
}

/// The paths in a `use` tree such as `a::{b, c::{d, e}}`.
fn paths_in(tree: &str) -> Vec<String> {
    let mut prefixes = vec![String::new()];
    let mut paths = Vec::new();
    for piece in tree.split_inclusive(['{', '}', ',']) {
        let name = piece.trim_end_matches(['{', '}', ',']).trim();
        let path = format!("{}{}", prefixes.last().unwrap(), name.split(" as ").next().unwrap());
        if piece.ends_with('{') {
            prefixes.push(path);
            continue;
        }
        if !name.is_empty() {
            paths.push(path);
        }
        if piece.ends_with('}') {
            prefixes.pop();
        }
    }
    paths
}

/// `path` from the crate's root, if it is written in `module`.
fn absolute(module: &str, path: &str) -> String {
    match path.split_once("::") {
        Some(("crate", rest)) => rest.into(),
        Some(("super", rest)) => absolute(module.rsplit_once("::").map_or("", |(parent, _)| parent), rest),
        Some(("self", rest)) => format!("{module}::{rest}"),
        _ => format!("{module}::{path}"),
    }
}

/// For each module, the others whose items it imports. A re-export counts as the module that defines the item.
fn imports() -> BTreeMap<String, BTreeSet<String>> {
    let mut used = BTreeMap::<String, Vec<String>>::new();
    let mut reexported = BTreeMap::new();
    for (file, code) in sources().iter().filter(|(file, _)| !file.ends_with("tests.rs")) {
        let module = file.trim_end_matches(".rs").trim_end_matches("/mod").replace('/', "::");
        let trees = |keyword| code.split(keyword).skip(1).flat_map(|rest| paths_in(rest.split(';').next().unwrap()));

        used.insert(module.clone(), trees("\nuse ").map(|path| absolute(&module, &path)).collect());
        for path in trees("\npub use ") {
            reexported.insert(format!("{module}::{}", path.rsplit("::").next().unwrap()), absolute(&module, &path));
        }
    }
    let owner = |path: &String| {
        let mut path = path.as_str();
        while !used.contains_key(path) {
            path = reexported.get(path).map(String::as_str).or(path.rsplit_once("::").map(|(parent, _)| parent))?;
        }
        Some(path.to_owned())
    };
    let others =
        |module: &String, paths: &[String]| paths.iter().filter_map(owner).filter(|other| other != module).collect();
    used.iter().map(|(module, paths)| (module.clone(), others(module, paths))).collect()
}

#[test]
fn no_files_import_each_other_in_a_circle() {
    assert_eq!(paths_in("a::{b as x, c::{d, e}, f}"), ["a::b", "a::c::d", "a::c::e", "a::f"]);
    let mut left = imports();
    assert!(left["push::scheduler"].contains("log::signals"));
    // What remains after removing the files that import nothing, or that nothing imports, is in a circle.
    loop {
        let before = left.clone();
        let is_imported = |module: &String| before.values().any(|imports| imports.contains(module));
        left.retain(|module, imports| is_imported(module) && imports.iter().any(|other| before.contains_key(other)));
        if left.len() == before.len() {
            break;
        }
    }
    assert!(left.is_empty(), "move what they share below them: {:?}", left.keys());
}
