//! Matches the names that a file gives its columns with those that a source declares.

use std::collections::{HashMap, HashSet};

use thresher_base::wording::{abbreviated_list, closest, grouped, truncate_name};
use thresher_base::{Error, Location, Result};
use thresher_job::{Column, FILE_NAME, Source, folded};

use super::{MAX_COLUMNS, Notes};

/// The names of a header, or of a struct's fields.
pub struct Names<'a> {
    names: Vec<&'a str>,
    by_folded: HashMap<String, Vec<usize>>,
    /// The indices of the names that some column spells exactly, and that are therefore not taken for another's.
    taken: HashSet<usize>,
    /// The indices of the names that some column is found by, and that are therefore not taken by their position.
    named: HashSet<usize>,
}

/// The index that a name such as `#3` stands for.
pub fn position_of(name: &str) -> Option<usize> {
    name.strip_prefix('#')?.parse::<usize>().ok()?.checked_sub(1)
}

pub fn name_of_position(index: usize) -> String {
    format!("#{}", index + 1)
}

impl<'a> Names<'a> {
    pub fn new(names: impl IntoIterator<Item = &'a str>) -> Self {
        let names: Vec<&str> = names.into_iter().collect();
        let mut by_folded: HashMap<String, Vec<usize>> = HashMap::new();
        for (index, name) in names.iter().enumerate().filter(|(_, name)| !name.is_empty()) {
            by_folded.entry(folded(name)).or_default().push(index);
        }
        Self { names, by_folded, taken: HashSet::new(), named: HashSet::new() }
    }

    pub fn for_columns(mut self, columns: &[Column]) -> Self {
        let spellings: HashSet<&str> = columns.iter().flat_map(|column| &column.from).map(String::as_str).collect();
        self.taken = (0..self.names.len()).filter(|&index| spellings.contains(self.names[index])).collect();
        self.named = spellings.iter().filter_map(|name| self.find_by_name(name)).collect();
        self
    }

    fn matches(&self, name: &str) -> &[usize] {
        self.by_folded.get(&folded(name)).map_or(&[], Vec::as_slice)
    }

    /// The index of the name that matches. Of several, the exact spelling wins, and then the first.
    pub fn find_by_name(&self, name: &str) -> Option<usize> {
        let indices = self.matches(name).iter().copied();
        let alike = indices.clone().find(|index| !self.taken.contains(index) && name != FILE_NAME);
        indices.clone().find(|&index| self.names[index] == name).or(alike)
    }

    pub fn find(&self, name: &str) -> Option<usize> {
        self.find_by_name(name)
            .or(position_of(name).filter(|index| *index < self.names.len() && !self.named.contains(index)))
    }

    /// Whether the file has a column of the name that otherwise stands for its path.
    pub fn has_file_column(&self) -> bool {
        self.find_by_name(FILE_NAME).is_some()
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
        let undeclared = self.undeclared(source, |_| false);
        let name = closest(&first.from[0], undeclared.iter().map(String::as_str)).unwrap_or("its name in the file");
        let remedy = format!(
            "in [sources.{}.columns], give `{}` the option `from = [\"{name}\"]` or `optional = true`",
            source.name, first.name
        );
        Err(Error::input(file, cause, remedy))
    }

    /// The undeclared and the duplicate names, and the columns that were not `found`. A column without a name counts
    /// only if it `has_values`.
    pub fn notes(&self, source: &Source, found: impl Fn(usize) -> bool, has_values: impl Fn(usize) -> bool) -> Notes {
        let read = self.read(source);
        let ambiguity = |name: &String| {
            let chosen = self.find_by_name(name)?;
            let is_rival =
                |index: &&usize| !read.contains(index) && (self.names[chosen] != name || self.names[**index] == name);
            let rival = name_of_position(*self.matches(name).iter().find(is_rival)?);
            Some(format!(
                "several columns are named `{name}`, and only the first is read; declare the other with `from = \"{rival}\"`, \
                 or choose one so"
            ))
        };
        Notes {
            warnings: source.columns.iter().flat_map(|column| &column.from).filter_map(ambiguity).collect(),
            undeclared: self.undeclared(source, has_values),
            missing: (0..source.columns.len()).filter(|column| !found(*column)).collect(),
            has_file_column: self.has_file_column(),
            ..Notes::default()
        }
    }

    /// The indices of the names that any column may take its values from.
    fn read(&self, source: &Source) -> HashSet<usize> {
        let from = source.columns.iter().flat_map(|column| &column.from);
        from.flat_map(|name| name.split('.').take(1).chain([&**name])).filter_map(|name| self.find(name)).collect()
    }

    fn undeclared(&self, source: &Source, has_values: impl Fn(usize) -> bool) -> Vec<String> {
        let read = self.read(source);
        let shown = |(index, name): (usize, &&'a str)| match name.is_empty() || self.find_by_name(name) != Some(index) {
            true => has_values(index).then(|| name_of_position(index)),
            // After a quote that a header leaves open, the further lines of a name are records.
            false => Some(
                truncate_name(name.lines().next().filter(|_| !source.may_quote_records()).unwrap_or(name)).to_owned(),
            ),
        };
        self.names.iter().enumerate().filter(|(index, _)| !read.contains(index)).filter_map(shown).collect()
    }
}

pub fn too_many_columns(file: &Location) -> Error {
    let cause = format!("it is over the limit of {} columns", grouped(MAX_COLUMNS as u64));
    Error::input(file, cause, "save it again with only the columns that the job uses")
}
