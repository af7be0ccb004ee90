//! What `docs/architecture.md` claims about the source, held against the source.

use std::{
    collections::BTreeSet,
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
