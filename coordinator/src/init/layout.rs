//! Groups the files under a folder into sources, by their folders, names and columns.

use std::collections::{BTreeMap, HashSet};

use thresher_base::parallel::try_map;
use thresher_base::wording::counted;
use thresher_base::{Error, Location, Result};
use thresher_formats::input::{Discovered, discover, folded, refuse_table_formats};
use thresher_formats::output::unescape;
use thresher_job::ReadOptions;
use thresher_storage::{self as storage, FileRef};

use super::delta::{self, DeltaTable};
use super::{evenly_spaced, unique_snake_case};
use crate::plan::folders::{NamedDay, date_in, named_day};
use crate::plan::listing::InDelta;
use crate::plan::listing::is_spare_name;
use crate::sources::{is_table_of_output, skip_unpacked};

/// How many files are opened to find their columns.
const MAX_OPENED_FILES: usize = 2000;
const JSON_RECORDS_PER_FILE: u64 = 100;
/// More sibling folders than this with the same columns are taken for one source.
const MAX_SIBLING_SOURCES: usize = 8;
const MAX_SOURCES: usize = 100;

pub struct Layout {
    pub name: String,
    pub input: Location,
    pub groups: Vec<FileGroup>,
    pub warnings: Vec<String>,
}

/// The files of one source.
pub struct FileGroup {
    pub name: String,
    /// Relative to the input.
    pub path: String,
    pub files: Vec<DataFile>,
    pub folders: FolderScheme,
    /// Whether it is a table of another job.
    pub is_in_output: bool,
    pub options: ReadOptions,
    /// How a file's footer starts, if any file has one. `options` skip it only if all have the same number of lines.
    pub footer: Option<String>,
}

/// How a source's folders partition it.
pub enum FolderScheme {
    /// Folders such as `2024/01/31`.
    Dates,
    /// The names in the `name=value` folders that every file has.
    Named(Vec<String>),
}

#[derive(Clone)]
pub struct DataFile {
    pub file: FileRef,
    /// Its folders below the input, and its name.
    pub path: Vec<String>,
    /// Its fields, if it was opened.
    pub discovered: Option<Discovered>,
    /// Those of each sheet, until a source has chosen one.
    sheets: Vec<Discovered>,
    pub in_delta: Option<InDelta>,
}

impl FolderScheme {
    pub fn named(&self) -> &[String] {
        match self {
            Self::Dates => &[],
            Self::Named(names) => names,
        }
    }

    fn of(files: &[DataFile]) -> Self {
        // A date in the name of one file is as likely that of its export.
        let days = HashSet::<_>::from_iter(files.iter().map(DataFile::day));
        let is_dated = files.iter().any(DataFile::has_date_folder) || days.len() > 1 && !days.contains(&None);
        if is_dated && files.iter().all(|file| file.is_partitioned_only_by_date()) {
            return Self::Dates;
        }
        let mut seen = HashSet::new();
        let names = files[0].pairs().map(|(name, _)| name);
        let common = names.filter(|name| files.iter().all(|file| file.value(name).is_some()));
        Self::Named(common.filter(|name| !folded(name).is_empty() && seen.insert(folded(name))).collect())
    }
}

impl DataFile {
    fn folders(&self) -> Vec<&str> {
        self.path[..self.path.len() - 1].iter().map(String::as_str).collect()
    }

    pub fn day(&self) -> Option<chrono::NaiveDate> {
        self.day_with(&self.path[self.path.len() - 1])
    }

    fn has_date_folder(&self) -> bool {
        self.day_with("").is_some()
    }

    fn day_with(&self, name: &str) -> Option<chrono::NaiveDate> {
        let in_folders = date_in(&self.folders(), &["year", "month", "day"].map(String::from)).ok()?;
        in_folders.or(if let NamedDay::Day(day) = named_day(&self.folders(), name) { Some(day) } else { None })
    }

    fn sheet_names(&self) -> Vec<Option<&String>> {
        self.sheets.iter().filter(|_| self.sheets.len() > 1).map(|sheet| sheet.options.sheet.as_ref()).collect()
    }

    /// Whether each of its `name=value` folders, if it has any, is a part of the file's date.
    fn is_partitioned_only_by_date(&self) -> bool {
        let is_date = |(name, value): (String, Option<String>)| {
            ["year", "month", "day", "hour"].contains(&&*folded(&name))
                || value.is_some_and(|value| {
                    value.parse::<chrono::NaiveDate>().is_ok() || matches!(named_day(&[&value], ""), NamedDay::Day(_))
                })
        };
        self.pairs().all(|pair| self.day().is_some() && is_date(pair))
    }

    /// The names and values of its `name=value` folders.
    fn pairs(&self) -> impl Iterator<Item = (String, Option<String>)> {
        let pairs = self.folders().into_iter().filter_map(|folder| folder.split_once('='));
        pairs.filter_map(|(name, value)| Some((unescape(name)?, unescape(value))))
    }

    /// The value of its `name=value` folder with this name. `Some(None)` is the folder for null.
    pub fn value(&self, name: &str) -> Option<Option<String>> {
        self.pairs().filter(|(folder_name, _)| folded(folder_name) == folded(name)).last().map(|(_, value)| value)
    }

    fn columns(&self) -> Option<HashSet<String>> {
        let discovered = self.discovered.as_ref().filter(|discovered| !discovered.fields.is_empty())?;
        Some(discovered.fields.keys().map(|name| folded(name)).collect())
    }
}

pub fn detect(data: &Location, output: &Location) -> Result<Layout> {
    let remedy = "give a file or a folder of Parquet, JSON, CSV or Avro files, or of workbooks";
    let listing = storage::list(data, output)?;
    let mut listing = listing.ok_or_else(|| Error::input(data, "there is no such file or folder", remedy))?;
    let tables = delta::take_tables(&mut listing)?;
    let mut warnings = Vec::from_iter(refuse_table_formats(data, &listing)?);
    listing.skipped.clear();
    skip_unpacked(&mut listing);
    warnings.extend(listing.skipped.iter().map(|(file, why)| format!("{} was skipped: {why}", file.name())));
    let mut listed = listing.files;
    let is_spare = |path: &str| path.split('/').any(|name| is_spare_name(name) && !name.contains('='));
    for file in listed.extract_if(.., |file| file.location.relative_to(data).is_some_and(is_spare)) {
        let path = file.location.relative_to(data).unwrap_or_default();
        warnings.push(format!("{path} was skipped: it is named as an unfinished or a spare copy"));
    }
    let is_file = listed.first().is_some_and(|file| file.location == *data);
    let is_table = tables.first().is_some_and(|table| table.snapshot.log.table == *data);
    let input = if is_file || is_table { parent(data)? } else { data.clone() };

    let opened = evenly_spaced(&listed, MAX_OPENED_FILES);
    let discovered = try_map(&opened, |file| match file.size {
        0 => Ok(Err("it is empty".to_owned())),
        _ => discover(file, 1, JSON_RECORDS_PER_FILE),
    })?;
    let mut discovered: BTreeMap<_, _> = opened.into_iter().map(|file| file.location.clone()).zip(discovered).collect();
    let mut files = Vec::new();
    for file in listed {
        let path = file.location.relative_to(&input).unwrap_or_default().to_owned();
        match discovered.remove(&file.location).transpose() {
            // With `init . > job.toml`, the shell creates the job file before this command starts.
            Err(_) if path.ends_with(".toml") => {}
            Err(reason) => warnings.push(format!("{path} was skipped: {reason}")),
            Ok(sheets) => {
                let (path, sheets) = (path.split('/').map(String::from).collect(), sheets.unwrap_or_default());
                files.push(DataFile { file, path, discovered: sheets.first().cloned(), sheets, in_delta: None })
            }
        }
    }
    if files.is_empty() && tables.is_empty() {
        let cause = warnings.first().map_or("it holds no file".into(), |first| format!("it holds no data; {first}"));
        return Err(Error::input(data, cause, remedy));
    }

    let mut sources = Vec::new();
    match tables.is_empty() {
        true => group_into_sources(files, usize::from(is_file), &mut sources),
        false => group_around(&tables, &input, files, 0, &mut sources),
    }
    if sources.len() > MAX_SOURCES {
        let cause =
            format!("its files have such different columns that they make {}", counted(sources.len(), "source"));
        return Err(Error::input(data, cause, "give a subfolder, or put the files of each source in a folder"));
    }
    let stem = |name: &str| name.split('.').next().unwrap_or_default().to_owned();
    let mut taken = vec!["rejected".to_owned(), "warned".to_owned()];
    let mut groups = Vec::new();
    for (depth, files) in sources {
        let path = &files[0].path[..depth];
        let is_in_output = is_table_of_output(&input.join(&path.join("/")), files.iter().map(|file| &file.file));
        let of_path = stem(path.last().map_or(input.name(), String::as_str));
        let sheets =
            files.iter().map(DataFile::sheet_names).find(|names| !names.is_empty()).unwrap_or_else(|| vec![None]);
        for sheet in sheets {
            let name = unique_snake_case(sheet.unwrap_or(&of_path), "data", &mut taken);
            let (options, footer, files) = agree_on_options(&files, sheet);
            let path = if path.is_empty() { ".".into() } else { path.join("/") };
            groups.push(FileGroup {
                name,
                path,
                folders: FolderScheme::of(&files),
                is_in_output,
                options,
                footer,
                files,
            });
        }
    }
    groups.extend(tables.iter().map(|table| group_of_table(table, &input, &mut taken)));
    Ok(Layout {
        name: unique_snake_case(&stem(data.name()), "job", &mut Vec::new()).replace('_', "-"),
        input,
        groups,
        warnings,
    })
}

fn group_of_table(table: &DeltaTable, input: &Location, taken: &mut Vec<String>) -> FileGroup {
    let (snapshot, root) = (&table.snapshot, &table.snapshot.log.table);
    let file = |(in_delta, path): (InDelta, _)| DataFile {
        file: snapshot.locate(&snapshot.files[in_delta.index]),
        path,
        discovered: Some(table.discovered.clone()),
        sheets: Vec::new(),
        in_delta: Some(in_delta),
    };
    FileGroup {
        name: unique_snake_case(root.name(), "data", taken),
        path: root.relative_to(input).unwrap_or_default().to_owned(),
        files: table.files().map(file).collect(),
        folders: FolderScheme::Named(snapshot.layout.partition_by.clone()),
        is_in_output: false,
        options: ReadOptions::default(),
        footer: None,
    }
}

/// As [`group_into_sources`], so that no source holds one of the `tables`.
fn group_around(
    tables: &[DeltaTable],
    input: &Location,
    files: Vec<DataFile>,
    depth: usize,
    sources: &mut Vec<(usize, Vec<DataFile>)>,
) {
    let Some(folder) = files.first().map(|file| input.join(&file.path[..depth].join("/"))) else { return };
    if tables.iter().all(|table| table.snapshot.log.table.relative_to(&folder).is_none()) {
        return group_into_sources(files, depth, sources);
    }
    let mut by_child: BTreeMap<String, Vec<DataFile>> = BTreeMap::new();
    files.into_iter().for_each(|file| by_child.entry(file.path[depth].clone()).or_default().push(file));
    by_child.into_values().for_each(|files| group_around(tables, input, files, depth + 1, sources));
}

/// The options under which most of the files were discovered. The others no longer count for the columns.
fn agree_on_options(files: &[DataFile], sheet: Option<&String>) -> (ReadOptions, Option<String>, Vec<DataFile>) {
    let of_sheet = |file: &DataFile| {
        let discovered = file.sheets.iter().find(|own| sheet.is_none() || own.options.sheet.as_ref() == sheet).cloned();
        DataFile { discovered, sheets: Vec::new(), file: file.file.clone(), path: file.path.clone(), in_delta: None }
    };
    let mut files = Vec::from_iter(files.iter().map(of_sheet));
    let kind = |found: &Discovered| (found.options.header, found.options.records.clone());
    let kinds = Vec::from_iter(files.iter().flat_map(|file| &file.discovered).map(kind));
    let votes = |own: &&_| kinds.iter().filter(|other| other == own).count();
    let (header, records) =
        evenly_spaced(&kinds, MAX_SOURCES).into_iter().rev().max_by_key(votes).cloned().unwrap_or_default();
    files.iter_mut().for_each(|file| drop(file.discovered.take_if(|found| kind(found) != (header, records.clone()))));

    let all = || files.iter().flat_map(|file| &file.discovered);
    let tables = || all().filter(|found| found.delimiter.is_some()).map(|found| found.options.skip_footer);
    let skip_footer = tables().max().filter(|most| tables().min() == Some(*most)).unwrap_or(0);
    let comment = all().find_map(|found| found.options.comment.clone());
    let options = ReadOptions { header, records, comment, skip_footer, sheet: sheet.cloned(), quote: None };
    (options, all().find_map(|found| found.footer.clone()), files)
}

fn parent(file: &Location) -> Result<Location> {
    Location::from_argument(&file.as_str()[..file.as_str().len() - file.name().len()])
}

/// Divides files whose paths share their first `depth` names into sources. Each source is added to `sources` with
/// the number of names in its own path.
fn group_into_sources(files: Vec<DataFile>, depth: usize, sources: &mut Vec<(usize, Vec<DataFile>)>) {
    // The next names in the paths, each with whether it is a folder.
    let mut children: BTreeMap<&str, bool> = BTreeMap::new();
    children
        .extend(files.iter().filter_map(|file| Some((file.path.get(depth)?.as_str(), file.path.len() > depth + 1))));
    let folders: Vec<&str> = children.iter().filter(|(_, is_folder)| **is_folder).map(|(name, _)| *name).collect();
    let is_partition = |name: &&str| name.contains('=') || name.chars().all(|c| c.is_ascii_digit() || c == '-');
    let letters_of_stem =
        |name: &&str| name.split('.').next().unwrap_or_default().replace(|c: char| !c.is_alphabetic(), "");
    // The names of a series have the same letters, as in `part-1.csv` and `part-2.csv`.
    let is_series = children.keys().map(letters_of_stem).collect::<HashSet<_>>().len() == 1;
    let is_one_source = match folders.len() {
        0 => (is_series || have_similar_columns(&files)) && have_same_sheets(&files),
        _ if folders.iter().all(is_partition) => true,
        1 if children.len() == 1 => false,
        count => (count > MAX_SIBLING_SOURCES || is_series) && have_similar_columns(&files),
    };
    if children.is_empty() || is_one_source {
        return sources.push((depth, files));
    }
    let mut by_child: BTreeMap<String, Vec<DataFile>> = BTreeMap::new();
    files.into_iter().for_each(|file| by_child.entry(file.path[depth].clone()).or_default().push(file));
    by_child.into_values().for_each(|files| group_into_sources(files, depth + 1, sources));
}

/// Whether every file shares three quarters of its columns with the first.
fn have_similar_columns(files: &[DataFile]) -> bool {
    let mut all = files.iter().filter_map(DataFile::columns);
    let Some(first) = all.next() else { return true };
    all.all(|other| first.intersection(&other).count() * 4 >= first.union(&other).count() * 3)
}

fn have_same_sheets(files: &[DataFile]) -> bool {
    HashSet::<_>::from_iter(files.iter().filter(|file| file.discovered.is_some()).map(DataFile::sheet_names)).len() <= 1
}
