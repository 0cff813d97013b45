//! Sorts the files under a folder into sources, by their folders, names and columns.

use std::collections::{BTreeMap, HashSet};

use thresher_base::parallel::try_map;
use thresher_base::wording::counted;
use thresher_base::{Error, Location, Result};
use thresher_formats::input::{Discovered, discover, folded, refuse_table_formats};
use thresher_formats::output::unescape;
use thresher_storage::{self as storage, FileRef};

use super::{plain_name, spread};
use crate::plan::date_in;

/// How many files are opened for their columns, and how many records of each if it is JSON.
const OPENED: usize = 2000;
const RECORDS: u64 = 100;
/// More sibling folders than this with the same columns are parts of one source.
const SIBLINGS: usize = 8;
const MAX_SOURCES: usize = 100;

pub struct Layout {
    pub name: String,
    pub input: Location,
    pub groups: Vec<Group>,
    pub warnings: Vec<String>,
}

/// The files of one source.
pub struct Group {
    pub name: String,
    /// Relative to the input.
    pub path: String,
    pub files: Vec<File>,
    pub folders: Folders,
}

pub enum Folders {
    Dates,
    /// The names in the `name=value` folders that every file has.
    Named(Vec<String>),
}

#[derive(Clone)]
pub struct File {
    pub file: FileRef,
    /// Its folders below the input, and its name.
    pub path: Vec<String>,
    pub found: Option<Discovered>,
}

impl Folders {
    pub fn named(&self) -> &[String] {
        match self {
            Self::Dates => &[],
            Self::Named(names) => names,
        }
    }

    fn of(files: &[File]) -> Self {
        if files.iter().any(|file| file.day().is_some()) && files.iter().all(|file| file.is_dated_only()) {
            return Self::Dates;
        }
        let mut seen = HashSet::new();
        let names = files[0].pairs().map(|(name, _)| name);
        let common = names.filter(|name| files.iter().all(|file| file.value(name).is_some()));
        Self::Named(common.filter(|name| !folded(name).is_empty() && seen.insert(folded(name))).collect())
    }
}

impl File {
    fn folders(&self) -> Vec<&str> {
        self.path[..self.path.len() - 1].iter().map(String::as_str).collect()
    }

    pub fn day(&self) -> Option<chrono::NaiveDate> {
        date_in(&self.folders(), &["year", "month", "day"].map(String::from)).ok()?
    }

    /// Whether a day says all that its `name=value` folders do, or it lies in no folder that says anything.
    fn is_dated_only(&self) -> bool {
        let is_date = |(name, value): (String, Option<String>)| {
            ["year", "month", "day", "hour"].contains(&&*folded(&name))
                || value.is_some_and(|value| value.parse::<chrono::NaiveDate>().is_ok())
        };
        self.pairs().all(|pair| self.day().is_some() && is_date(pair))
    }

    fn pairs(&self) -> impl Iterator<Item = (String, Option<String>)> {
        let pairs = self.folders().into_iter().filter_map(|folder| folder.split_once('='));
        pairs.filter_map(|(name, value)| Some((unescape(name)?, unescape(value))))
    }

    /// What its folders give for a name, which may be null.
    pub fn value(&self, name: &str) -> Option<Option<String>> {
        self.pairs().filter(|(own, _)| folded(own) == folded(name)).last().map(|(_, value)| value)
    }

    fn columns(&self) -> Option<HashSet<String>> {
        let found = self.found.as_ref().filter(|found| !found.fields.is_empty())?;
        Some(found.fields.keys().map(|name| folded(name)).collect())
    }
}

pub fn survey(data: &Location, output: &Location) -> Result<Layout> {
    let remedy = "give a file or a folder of Parquet, JSON or CSV files";
    let listing = storage::list(data, output)?;
    let listing = listing.ok_or_else(|| Error::input(data, "there is no such file or folder", remedy))?;
    let mut warnings = Vec::from_iter(refuse_table_formats(data, &listing)?);
    let listed = listing.files;
    let is_file = listed.first().is_some_and(|file| file.location == *data);
    let input = if is_file { parent(data)? } else { data.clone() };

    let opened = spread(&listed, OPENED);
    let found = try_map(&opened, |file| match file.size {
        0 => Ok(Err("it is empty".to_owned())),
        _ => discover(file, 1, RECORDS),
    })?;
    let mut found: BTreeMap<_, _> = opened.into_iter().map(|file| file.location.clone()).zip(found).collect();
    let mut files = Vec::new();
    for file in listed {
        let path = file.location.below(&input).unwrap_or_default().to_owned();
        match found.remove(&file.location).transpose() {
            // The shell makes the job file before this command starts.
            Err(_) if path.ends_with(".toml") => {}
            Err(reason) => warnings.push(format!("{path} was skipped: {reason}")),
            Ok(found) => files.push(File { file, path: path.split('/').map(String::from).collect(), found }),
        }
    }
    if files.is_empty() {
        let cause = warnings.first().map_or("it holds no file".into(), |first| format!("it holds no data; {first}"));
        return Err(Error::input(data, cause, remedy));
    }

    let mut parts = Vec::new();
    divide(files, usize::from(is_file), &mut parts);
    if parts.len() > MAX_SOURCES {
        let cause = format!("its files have such different columns that they make {}", counted(parts.len(), "source"));
        return Err(Error::input(
            data,
            cause,
            "give a folder further down, or put the files of each source in a folder",
        ));
    }
    let stem = |name: &str| name.split('.').next().unwrap_or_default().to_owned();
    let mut taken = vec!["rejected".to_owned(), "warned".to_owned()];
    let group = |(depth, files): (usize, Vec<File>)| {
        let path = &files[0].path[..depth];
        let name = plain_name(&stem(path.last().map_or(input.name(), String::as_str)), "data", &mut taken);
        let path = if path.is_empty() { ".".into() } else { path.join("/") };
        Group { name, path, folders: Folders::of(&files), files }
    };
    let groups = parts.into_iter().map(group).collect();
    Ok(Layout {
        name: plain_name(&stem(data.name()), "job", &mut Vec::new()).replace('_', "-"),
        input,
        groups,
        warnings,
    })
}

fn parent(file: &Location) -> Result<Location> {
    Location::from_argument(&file.as_str()[..file.as_str().len() - file.name().len()])
}

/// Makes sources of files whose first `depth` names are the same. Each is given with the depth of its own path.
fn divide(files: Vec<File>, depth: usize, sources: &mut Vec<(usize, Vec<File>)>) {
    let mut children: BTreeMap<&str, bool> = BTreeMap::new();
    children
        .extend(files.iter().filter_map(|file| Some((file.path.get(depth)?.as_str(), file.path.len() > depth + 1))));
    let folders: Vec<&str> = children.iter().filter(|(_, is_folder)| **is_folder).map(|(name, _)| *name).collect();
    let is_partition = |name: &&str| name.contains('=') || name.chars().all(|c| c.is_ascii_digit() || c == '-');
    let series = |name: &&str| name.split('.').next().unwrap_or_default().replace(|c: char| !c.is_alphabetic(), "");
    let is_series = children.keys().map(series).collect::<HashSet<_>>().len() == 1;
    let is_one = match folders.len() {
        0 => is_series || are_alike(&files),
        _ if folders.iter().all(is_partition) => true,
        1 if children.len() == 1 => false,
        count => (count > SIBLINGS || is_series) && are_alike(&files),
    };
    if children.is_empty() || is_one {
        return sources.push((depth, files));
    }
    let mut parts: BTreeMap<String, Vec<File>> = BTreeMap::new();
    files.into_iter().for_each(|file| parts.entry(file.path[depth].clone()).or_default().push(file));
    parts.into_values().for_each(|files| divide(files, depth + 1, sources));
}

/// Whether every file shares three quarters of its columns with the first.
fn are_alike(files: &[File]) -> bool {
    let mut all = files.iter().filter_map(File::columns);
    let Some(first) = all.next() else { return true };
    all.all(|other| first.intersection(&other).count() * 4 >= first.union(&other).count() * 3)
}
