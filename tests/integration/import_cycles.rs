//! In each crate, the top-level modules of `src` form layers: no folder imports, however indirectly, what imports it.
//!
//! Files that lie directly in `src` may import each other, as the files within one folder may. Test code counts.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use regex::Regex;
use thresher_tests::program::repository;

/// The text of each Rust file, by its path in `src`.
type Sources = BTreeMap<String, String>;

/// For each top-level module, those that it imports, each with one file that does so.
type Graph<'a> = BTreeMap<&'a str, BTreeMap<&'a str, &'a str>>;

#[test]
fn no_crate_has_an_import_cycle_across_folders() {
    let root = repository("");
    let manifests = files(&root).into_iter().filter(|file| file.ends_with("Cargo.toml"));
    let folders: Vec<_> = manifests.map(|file| file.with_file_name("src")).filter(|src| src.is_dir()).collect();
    assert!(folders.contains(&root.join("coordinator/src")), "the search for crates found only {folders:?}");

    let mut found = Vec::new();
    for src in folders {
        let name = src.strip_prefix(&root).unwrap().display();
        found.extend(cycles(&read_sources(&src)).iter().map(|cycle| format!("{name}: {cycle}")));
    }
    assert!(found.is_empty(), "import cycles, with the file that makes each import:\n{}", found.join("\n"));
}

#[test]
fn each_form_of_import_is_seen() {
    for (file, code, is_cycle) in [
        ("a/mod.rs", "use crate::b::B;", true),
        ("a/mod.rs", "fn f() { crate::b::f() }", true),
        ("a/mod.rs", "use crate::{c::{C, D}, b};", true),
        ("a/mod.rs", "use crate::{\n    c,\n    b::{self, B},\n};", true),
        ("a/mod.rs", "use crate::c::{b, C};", false),
        ("a/mod.rs", "use crate::Exported;", true),
        ("a/mod.rs", "use crate::Renamed;", true),
        ("a/mod.rs", "use super::b;", true),
        ("a/x.rs", "use super::b;", false),
        ("a/x.rs", "use super::super::{b, c};", true),
        ("a/mod.rs", "mod tests { use super::b; }", false),
        ("a/mod.rs", "mod tests { use super::super::b; }", true),
        ("a/mod.rs", "mod tests { fn f() { '{'; } } use super::b;", true),
        ("a/mod.rs", "macro_rules! m { () => { $crate::b::f() } }", true),
        ("a/mod.rs", "/// [`crate::b`]\npub(crate) const S: &str = r#\"\" crate::b\"#;", false),
    ] {
        let root = "mod a; mod b; mod c; pub use b::{Exported, inner::B as Renamed};";
        let sources = [("lib.rs", root), ("b.rs", "use crate::a;"), ("c.rs", ""), (file, code)];
        assert_eq!(!cycles_in(&sources).is_empty(), is_cycle, "{file}: {code}");
    }
}

#[test]
fn a_cycle_of_any_length_counts_if_it_crosses_a_folder() {
    let (a, b) = (("a.rs", "use crate::b;"), ("b.rs", "use crate::c;"));
    assert_eq!(cycles_in(&[a, b, ("c/x.rs", "use crate::a;")]), ["c (c/x.rs) -> a (a.rs) -> b (b.rs) -> c"]);
    assert_eq!(cycles_in(&[a, b, ("c.rs", "use crate::a;")]), [""; 0]);
}

fn cycles_in(files: &[(&str, &str)]) -> Vec<String> {
    cycles(&files.iter().map(|(file, code)| (file.to_string(), code.to_string())).collect())
}

/// The files at any depth, without hidden folders and build output.
fn files(folder: &Path) -> Vec<PathBuf> {
    let is_skipped = |entry: &fs::DirEntry| {
        entry.file_name().to_string_lossy().starts_with('.') || entry.path().join("CACHEDIR.TAG").exists()
    };
    let entries = fs::read_dir(folder).unwrap().map(Result::unwrap).filter(|entry| !is_skipped(entry));
    entries
        .flat_map(|entry| if entry.file_type().unwrap().is_dir() { files(&entry.path()) } else { vec![entry.path()] })
        .collect()
}

fn read_sources(src: &Path) -> Sources {
    let rust = files(src).into_iter().filter(|file| file.extension().is_some_and(|extension| extension == "rs"));
    rust.map(|file| (file.strip_prefix(src).unwrap().display().to_string(), fs::read_to_string(&file).unwrap()))
        .collect()
}

/// The shortest cycle through each folder that lies on one.
fn cycles(sources: &Sources) -> Vec<String> {
    let graph = import_graph(sources);
    let folders: BTreeSet<_> = sources.keys().filter_map(|file| Some(file.split_once('/')?.0)).collect();
    folders.into_iter().filter_map(|folder| shortest_cycle(&graph, folder)).collect()
}

fn shortest_cycle(graph: &Graph, start: &str) -> Option<String> {
    let (mut queue, mut visited) = (VecDeque::from([(start, String::new())]), BTreeSet::new());
    while let Some((module, route)) = queue.pop_front() {
        for (&imported, file) in graph.get(module).into_iter().flatten() {
            let route = format!("{route}{module} ({file}) -> ");
            if imported == start {
                return Some(route + start);
            }
            if visited.insert(imported) {
                queue.push_back((imported, route));
            }
        }
    }
    None
}

fn import_graph(sources: &Sources) -> Graph<'_> {
    let owners = owners_of_root_names(sources);
    let mut graph = Graph::new();
    for (file, code) in sources {
        let path = module_path(file);
        let Some(&module) = path.first() else { continue };
        let imported = root_names(&tokens(code), path.len()).into_iter().filter_map(|name| owners.get(name));
        for &other in imported.filter(|other| **other != module) {
            graph.entry(module).or_default().entry(other).or_insert(file);
        }
    }
    graph
}

/// Empty for the crate's root.
fn module_path(file: &str) -> Vec<&str> {
    match file {
        "lib.rs" | "main.rs" => Vec::new(),
        _ => file.trim_end_matches(".rs").trim_end_matches("/mod").split('/').collect(),
    }
}

/// For each name that may follow `crate::`, its top-level module: itself, or the one that the root imports it from.
fn owners_of_root_names(sources: &Sources) -> BTreeMap<&str, &str> {
    let modules: BTreeSet<_> = sources.keys().filter_map(|file| module_path(file).first().copied()).collect();
    let mut owners = BTreeMap::new();
    let root = sources.get("lib.rs").or(sources.get("main.rs")).map(|code| tokens(code)).unwrap_or_default();
    for statement in root.split(|token| *token == ";") {
        let path = statement.iter().skip_while(|token| **token != "use").skip(1);
        let mut path = path.skip_while(|token| ["crate", "self", "::"].contains(token));
        if let Some(module) = path.next().and_then(|first| modules.get(first)) {
            owners.extend(path.filter(|token| is_name(token)).map(|name| (*name, *module)));
        }
    }
    owners.extend(modules.into_iter().map(|module| (module, module)));
    owners
}

/// The names that a file takes from the crate's root, by `crate::` or by enough `super::`.
/// `depth` is the length of the file's module path.
fn root_names<'a>(tokens: &[&'a str], depth: usize) -> Vec<&'a str> {
    let mut names = Vec::new();
    // For each open brace, whether it belongs to an inline module.
    let mut braces = Vec::new();
    for at in 0..tokens.len() {
        let (before, rest) = tokens.split_at(at);
        match rest {
            ["{", ..] => braces.push(matches!(before, [.., "mod", _])),
            ["}", ..] => drop(braces.pop()),
            ["crate", "::", path @ ..] => names.extend(first_segments(path)),
            ["super", ..] if before.last() != Some(&"::") => {
                let steps_up = rest.chunks(2).take_while(|pair| *pair == ["super", "::"]).count();
                if steps_up == depth + braces.iter().filter(|is_module| **is_module).count() {
                    names.extend(first_segments(&rest[2 * steps_up..]));
                }
            }
            _ => {}
        }
    }
    names
}

/// `a` for `a::b`, and `a` and `c` for `{a::b, c}`.
fn first_segments<'a>(path: &[&'a str]) -> Vec<&'a str> {
    if path[0] != "{" {
        return vec![path[0]];
    }
    let (mut names, mut depth) = (Vec::new(), 0);
    for pair in path.windows(2) {
        depth += i32::from(pair[0] == "{") - i32::from(pair[0] == "}");
        match depth {
            0 => break,
            1 if ["{", ","].contains(&pair[0]) => names.push(pair[1]),
            _ => {}
        }
    }
    names
}

fn is_name(token: &str) -> bool {
    token.starts_with(|first: char| first.is_alphabetic() || first == '_')
}

/// The names and punctuation of Rust code, without its comments and its string and character literals.
fn tokens(code: &str) -> Vec<&str> {
    static TOKEN: LazyLock<Regex> = LazyLock::new(|| {
        let comment = r"//[^\n]*|/\*.*?\*/";
        let raw_string = r###"b?r(?:##".*?"##|#".*?"#|".*?")"###;
        let literal = r#""(?:\\.|[^"\\])*"|'(?:\\.[^']*|[^'\\])'"#;
        Regex::new(&format!(r"(?s){comment}|{raw_string}|{literal}|[[:word:]]+|::|\S")).unwrap()
    });
    let is_ignored = |token: &str| token.starts_with('/') || token.ends_with(['"', '\'', '#']);
    TOKEN.find_iter(code).map(|token| token.as_str()).filter(|token| !is_ignored(token)).collect()
}
