//! Reads what a job file refers to: the files of `include` and `sql_file`, and the variables in its locations.
//!
//! Keys of the wrong type are passed over here, and reported when the job is parsed.

use std::collections::HashSet;
use std::path::Path;

use globset::GlobBuilder;
use thresher_base::{Error, Result};

use super::entry::{self, Entry};
use super::file::{AttachedFile, read_text};
use super::{JobFile, Span, variables};

/// The paths of the keys that hold a location. `*` is any name.
const LOCATIONS: [&str; 7] = [
    "input",
    "output",
    "env.*.input",
    "env.*.output",
    "sources.*.path",
    "sources.*.checks.*.equals",
    "tables.*.checks.*.equals",
];

/// What one TOML file names.
#[derive(Default)]
struct Named {
    includes: Vec<(String, Span)>,
    sql_files: Vec<(String, Span)>,
    variables: Vec<String>,
}

pub(super) fn attach_all(file: &mut JobFile) -> Result<()> {
    let own = file.folder().path().join(Path::new(file.name()).file_name().unwrap_or_default());
    let (mut seen, mut errors, mut next) = (HashSet::from_iter(own.canonicalize()), Vec::new(), 0);
    while next < file.parts().count() {
        let named = named_in(file, next).unwrap_or_default();
        next += 1;
        for name in named.variables {
            if let Ok(value) = std::env::var(&name) {
                file.set_variable(name, value);
            }
        }
        for (pattern, span) in named.includes {
            errors.extend(include(file, &pattern, &span, &mut seen).err());
        }
        for (path, span) in named.sql_files {
            if !file.attachments().files.iter().any(|other| other.is_sql && other.path == path) {
                errors.extend(attach(file, path, true, &span).err());
            }
        }
    }
    Error::all(errors)
}

/// `None` for SQL, and for TOML that is not valid.
fn named_in(file: &JobFile, index: usize) -> Option<Named> {
    let part = file.parts().nth(index).filter(|part| part.attached.is_none_or(|file| !file.is_sql))?;
    let document = entry::parse(file, part).ok()?;
    let root = Entry::root(file, part, &document);
    let paths = |key: &str| {
        let items = entries_at(&root, key).into_iter().flat_map(|entry| entry.items().unwrap_or_default());
        items.filter_map(|item| Some((part.resolve(item.non_empty_text().ok()?), item.span()))).collect()
    };
    let locations = LOCATIONS.iter().flat_map(|key| entries_at(&root, key)).filter_map(|entry| entry.text().ok());
    Some(Named {
        includes: paths("include"),
        sql_files: paths("tables.*.sql_file"),
        variables: locations.flat_map(variables::names_in).map(str::to_owned).collect(),
    })
}

fn entries_at<'a>(root: &Entry<'a>, path: &str) -> Vec<Entry<'a>> {
    path.split('.').fold(vec![root.clone()], |entries, key| {
        let inner = entries.iter().flat_map(|entry| entry.entries().unwrap_or_default());
        inner.filter(|entry| key == "*" || entry.key == key).collect()
    })
}

/// Attaches the files that fit a pattern, unless they are `seen` already.
fn include(file: &mut JobFile, pattern: &str, span: &Span, seen: &mut HashSet<std::path::PathBuf>) -> Result<()> {
    let folder = file.folder().path().to_owned();
    let start = if pattern.starts_with('/') { "/" } else { "" };
    let names = Vec::from_iter(pattern.split('/').filter(|name| !name.is_empty()));
    let mut paths = Vec::new();
    find(&folder, start, &names, &mut paths).map_err(|cause| file.error(span, cause, "correct the pattern"))?;
    // Tables that are left out of a job are removed from its output.
    if paths.is_empty() {
        let remedy = "correct the path, which is relative to the file that names it; or remove it";
        return Err(file.error(span, format!("no file fits `{pattern}`"), remedy));
    }
    paths.sort();
    paths.retain(|path| folder.join(path).canonicalize().map_or(true, |path| seen.insert(path)));
    Error::gather(paths.into_iter().map(|path| attach(file, path, false, span))).map(drop)
}

/// Adds the paths below `start` that fit `names`. Wildcards pass over hidden files.
fn find(folder: &Path, start: &str, names: &[&str], found: &mut Vec<String>) -> Result<(), String> {
    let here = folder.join(start);
    let below = |name: &str| Path::new(start).join(name).to_string_lossy().into_owned();
    let [name, rest @ ..] = names else {
        // A broken link is then reported when it is read.
        found.extend((here.symlink_metadata().is_ok() && !here.is_dir()).then(|| start.to_owned()));
        return Ok(());
    };
    if !name.contains(['*', '?', '[', '{']) {
        return find(folder, &below(name), rest, found);
    }
    if !here.is_dir() {
        return Ok(());
    }
    let glob = GlobBuilder::new(name).build().map_err(|error| format!("`{name}` is no pattern: {}", error.kind()))?;
    let (glob, unlisted) = (glob.compile_matcher(), |error| format!("cannot list {}: {error}", here.display()));
    if *name == "**" {
        find(folder, start, rest, found)?;
    }
    for entry in here.read_dir().map_err(unlisted)? {
        let entry = entry.map_err(unlisted)?;
        match entry.file_name().to_string_lossy() {
            own if own.starts_with('.') => {}
            own if *name == "**" && entry.file_type().is_ok_and(|kind| kind.is_dir()) => {
                find(folder, &below(&own), names, found)?
            }
            own if (*name != "**" || rest.is_empty()) && glob.is_match(&*own) => {
                find(folder, &below(&own), rest, found)?
            }
            _ => {}
        }
    }
    Ok(())
}

fn attach(file: &mut JobFile, path: String, is_sql: bool, span: &Span) -> Result<()> {
    let (text, invalid) = read_text(&file.folder().path().join(&path)).map_err(|error| {
        let remedy = "correct the path, which is relative to the file that names it";
        file.error(span, format!("cannot read {path}: {}", error.kind()), remedy)
    })?;
    if invalid.is_some() {
        return Err(file.error(span, format!("{path} is not UTF-8 text"), "save it as UTF-8"));
    }
    file.attach(AttachedFile { path, text, is_sql })
}
