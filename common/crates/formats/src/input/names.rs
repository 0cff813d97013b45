//! Matches the names that a file gives its columns with those that a source declares.

use std::collections::{HashMap, HashSet};

use thresher_base::wording::{abbreviated_list, closest, grouped};
use thresher_base::{Error, Location, Result};
use thresher_job::{Source, folded};

use super::{MAX_COLUMNS, Notes};

/// The names of a header, or of a struct's fields.
pub struct Names<'a> {
    names: Vec<&'a str>,
    by_folded: HashMap<String, Vec<usize>>,
}

impl<'a> Names<'a> {
    pub fn new(names: impl IntoIterator<Item = &'a str>) -> Self {
        let names: Vec<&str> = names.into_iter().collect();
        let mut by_folded: HashMap<String, Vec<usize>> = HashMap::new();
        for (index, name) in names.iter().enumerate().filter(|(_, name)| !name.is_empty()) {
            by_folded.entry(folded(name)).or_default().push(index);
        }
        Self { names, by_folded }
    }

    /// The index of the name that matches. Of several, the exact spelling wins, and then the first.
    pub fn find(&self, name: &str) -> Option<usize> {
        let indices = self.by_folded.get(&folded(name))?;
        indices.iter().find(|&&index| self.names[index] == name).or(indices.first()).copied()
    }

    /// Fails unless each required column is one of `path_columns` or was `found`.
    pub fn require(
        &self,
        source: &Source,
        file: &Location,
        path_columns: &[usize],
        found: impl Fn(usize) -> bool,
    ) -> Result<()> {
        let is_missing =
            |index: &usize| !source.columns[*index].optional && !path_columns.contains(index) && !found(*index);
        let missing: Vec<_> =
            (0..source.columns.len()).filter(is_missing).map(|index| &source.columns[index]).collect();
        let Some(first) = missing.first() else { return Ok(()) };
        let names = self.names.iter().filter(|name| !name.is_empty()).map(|name| format!("`{}`", truncate_name(name)));
        let cause = format!(
            "it lacks the required column{} {}{}",
            if missing.len() == 1 { "" } else { "s" },
            abbreviated_list(missing.iter().map(|column| format!("`{}`", column.from.join("` or `")))),
            // What was taken for a header may be a record.
            if source.may_quote_records() { format!("; it has {}", abbreviated_list(names)) } else { String::new() },
        );
        let undeclared = self.undeclared(source);
        let name = closest(&first.from[0], undeclared.iter().map(String::as_str)).unwrap_or("its name in the file");
        let remedy = format!(
            "in [sources.{}.columns], give `{}` the option `from = [\"{name}\"]` or `optional = true`",
            source.name, first.name
        );
        Err(Error::input(file, cause, remedy))
    }

    /// The undeclared and the duplicate names, and the columns that were not `found`, if there are any.
    pub fn notes(&self, source: &Source, found: impl Fn(usize) -> bool) -> Option<Notes> {
        let is_ambiguous = |name: &&String| {
            let indices = self.by_folded.get(&folded(name)).map_or(&[][..], Vec::as_slice);
            indices.len() > 1 && indices.iter().filter(|&&index| self.names[index] == *name).count() != 1
        };
        let repeated = source.columns.iter().flat_map(|column| &column.from).filter(is_ambiguous);
        let warnings: Vec<String> =
            repeated.map(|name| format!("several columns are named `{name}`, and only the first is read")).collect();
        let undeclared = self.undeclared(source);
        let missing: Vec<usize> = (0..source.columns.len()).filter(|column| !found(*column)).collect();
        let has_any = !undeclared.is_empty() || !warnings.is_empty() || !missing.is_empty();
        has_any.then_some(Notes { undeclared, missing, warnings, header: Vec::new() })
    }

    fn undeclared(&self, source: &Source) -> Vec<String> {
        let from = source.columns.iter().flat_map(|column| &column.from);
        let declared: HashSet<String> =
            from.flat_map(|name| name.split('.').take(1).chain([&**name])).map(folded).collect();
        let names = self.names.iter().filter(|name| !name.is_empty() && !declared.contains(&folded(name)));
        // After a quote that a header leaves open, the further lines of a name are records.
        let shown = |name: &&'a str| name.lines().next().filter(|_| !source.may_quote_records()).unwrap_or(name);
        names.map(|name| truncate_name(shown(name)).to_owned()).collect()
    }
}

/// Truncates a name for a message or a report.
pub fn truncate_name(name: &str) -> &str {
    &name[..name.floor_char_boundary(120)]
}

pub fn too_many_columns(file: &Location) -> Error {
    let cause = format!("it is over the limit of {} columns", grouped(MAX_COLUMNS as u64));
    Error::input(file, cause, "save it again with only the columns that the job uses")
}
