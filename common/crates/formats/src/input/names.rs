//! Matches the names that a file gives its columns with those that a source declares.

use std::collections::{HashMap, HashSet};

use thresher_base::wording::{closest, grouped, some_of};
use thresher_base::{Error, Location, Result};
use thresher_job::Source;

use super::{MAX_COLUMNS, Notes};

/// A name without letter case, spaces, `_` and `-`: how columns are matched.
pub fn folded(name: &str) -> String {
    let counts = |c: &char| !c.is_whitespace() && !matches!(c, '_' | '-' | '\u{feff}');
    name.chars().filter(counts).flat_map(char::to_lowercase).collect()
}

/// The names of a header, or of a struct's fields.
pub struct Names<'a> {
    names: Vec<&'a str>,
    by_folded: HashMap<String, Vec<usize>>,
}

impl<'a> Names<'a> {
    pub fn new(names: impl IntoIterator<Item = &'a str>) -> Self {
        let names: Vec<&str> = names.into_iter().collect();
        let mut by_folded: HashMap<String, Vec<usize>> = HashMap::new();
        for (place, name) in names.iter().enumerate().filter(|(_, name)| !name.is_empty()) {
            by_folded.entry(folded(name)).or_default().push(place);
        }
        Self { names, by_folded }
    }

    /// Of several that match, the one that is spelled the same wins, and then the first.
    pub fn find(&self, name: &str) -> Option<usize> {
        let places = self.by_folded.get(&folded(name))?;
        places.iter().find(|&&place| self.names[place] == name).or(places.first()).copied()
    }

    /// Fails unless each required column is `given` by folders or was `found`.
    pub fn require(
        &self,
        source: &Source,
        file: &Location,
        given: &[usize],
        found: impl Fn(usize) -> bool,
    ) -> Result<()> {
        let lacks = |index: &usize| !source.columns[*index].optional && !given.contains(index) && !found(*index);
        let lacking: Vec<_> = (0..source.columns.len()).filter(lacks).map(|index| &source.columns[index]).collect();
        let Some(first) = lacking.first() else { return Ok(()) };
        let cause = format!(
            "it lacks the required column{} {}; it has {}",
            if lacking.len() == 1 { "" } else { "s" },
            some_of(lacking.iter().map(|column| format!("`{}`", column.from.join("` or `")))),
            some_of(self.names.iter().filter(|name| !name.is_empty()).map(|name| format!("`{}`", shortened(name)))),
        );
        let undeclared = self.undeclared(source);
        let name = closest(&first.from[0], undeclared.iter().map(String::as_str)).unwrap_or("its name in the file");
        let remedy = format!(
            "in [sources.{}.columns], give `{}` the option `from = [\"{name}\"]` or `optional = true`",
            source.name, first.name
        );
        Err(Error::input(file, cause, remedy))
    }

    pub fn notes(&self, source: &Source) -> Option<Notes> {
        let unclear = |name: &&String| {
            let places = self.by_folded.get(&folded(name)).map_or(&[][..], Vec::as_slice);
            places.len() > 1 && places.iter().filter(|&&place| self.names[place] == *name).count() != 1
        };
        let repeated = source.columns.iter().flat_map(|column| &column.from).filter(unclear);
        let warnings: Vec<String> =
            repeated.map(|name| format!("several columns are named `{name}`, and only the first is read")).collect();
        let undeclared = self.undeclared(source);
        (!undeclared.is_empty() || !warnings.is_empty()).then_some(Notes { undeclared, warnings })
    }

    fn undeclared(&self, source: &Source) -> Vec<String> {
        let from = source.columns.iter().flat_map(|column| &column.from);
        let declared: HashSet<String> =
            from.flat_map(|name| name.split('.').take(1).chain([&**name])).map(folded).collect();
        let names = self.names.iter().filter(|name| !name.is_empty() && !declared.contains(&folded(name)));
        names.map(|name| shortened(name).to_owned()).collect()
    }
}

/// As much of a name as a message or a report shows.
pub fn shortened(name: &str) -> &str {
    &name[..name.floor_char_boundary(120)]
}

pub fn too_many_columns(file: &Location) -> Error {
    let cause = format!("it is over the limit of {} columns", grouped(MAX_COLUMNS as u64));
    Error::input(file, cause, "save it again with only the columns that the job uses")
}
