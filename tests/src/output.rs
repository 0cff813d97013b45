//! An output folder, as a reader sees it.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use crate::Rows;
use crate::rows::{close, fields};

pub struct Output {
    root: PathBuf,
}

/// The bytes of every published file, by path.
pub struct Snapshot(BTreeMap<String, Vec<u8>>);

impl Output {
    pub fn at(root: PathBuf) -> Self {
        Self { root }
    }

    pub fn path(&self, path: &str) -> PathBuf {
        self.root.join(path)
    }

    /// The rows of a table, or of any other Parquet folder or file, which must exist.
    #[track_caller]
    pub fn table(&self, path: &str) -> Rows {
        assert!(self.path(path).exists(), "the output has no {path}, only {:?}", self.published());
        Rows::read(&self.path(path))
    }

    pub fn rejected(&self, source: &str) -> Rows {
        Rows::read(&self.path("rejected").join(source))
    }

    pub fn warned(&self, source: &str) -> Rows {
        Rows::read(&self.path("warned").join(source))
    }

    #[track_caller]
    pub fn text(&self, path: &str) -> String {
        fs::read_to_string(self.path(path)).unwrap_or_else(|error| panic!("cannot read {path}: {error}"))
    }

    /// The cells of a CSV file, header first.
    #[track_caller]
    pub fn csv(&self, path: &str) -> Vec<Vec<String>> {
        let text = self.text(path);
        let reader = csv::ReaderBuilder::new().has_headers(false).from_reader(text.as_bytes());
        reader.into_records().map(|record| record.unwrap().iter().map(str::to_owned).collect()).collect()
    }

    /// The records of a JSON file, whether it is an array or has one a line.
    #[track_caller]
    pub fn json(&self, path: &str) -> Value {
        let text = self.text(path);
        let values = serde_json::Deserializer::from_str(&text).into_iter::<Value>().map(Result::unwrap);
        values.flat_map(|value| if let Value::Array(records) = value { records } else { vec![value] }).collect()
    }

    /// The folders of a table that hold files, sorted.
    pub fn partitions(&self, table: &str) -> Vec<String> {
        let files = files(&self.path(table));
        let folders: BTreeSet<_> = files.iter().filter_map(|file| Some(file.rsplit_once('/')?.0.to_owned())).collect();
        folders.into_iter().collect()
    }

    /// The column names and Arrow types in a folder's files, which must all agree.
    #[track_caller]
    pub fn schema(&self, folder: &str) -> Vec<String> {
        let folder = self.path(folder);
        let mut schemas: BTreeSet<_> = files(&folder).iter().map(|file| fields(&folder.join(file))).collect();
        assert!(schemas.len() == 1, "expected one schema in {}: {schemas:?}", folder.display());
        schemas.pop_first().unwrap()
    }

    /// Every file outside Thresher's own folders, such as `_runs`.
    pub fn published(&self) -> Vec<String> {
        files(&self.root).into_iter().filter(|file| !file.starts_with('_')).collect()
    }

    pub fn snapshot(&self) -> Snapshot {
        Snapshot(self.published().into_iter().map(|file| (file.clone(), fs::read(self.path(&file)).unwrap())).collect())
    }

    /// Asserts that the same files are published as before, byte for byte.
    #[track_caller]
    pub fn assert_unchanged(&self, before: &Snapshot) {
        let now = self.snapshot();
        let changed: BTreeSet<_> =
            now.0.keys().chain(before.0.keys()).filter(|file| now.0.get(*file) != before.0.get(*file)).collect();
        assert!(changed.is_empty(), "files were added, changed or removed: {changed:?}");
    }

    /// Like `assert_unchanged`, whatever the `part-` files in each folder are called.
    #[track_caller]
    pub fn assert_same_bytes(&self, before: &Snapshot) {
        let unnamed = |snapshot: &Snapshot| {
            let files =
                snapshot.0.iter().map(|(path, bytes)| (path.split("/part-").next().unwrap().to_owned(), bytes.clone()));
            let mut files = Vec::from_iter(files);
            files.sort();
            files
        };
        assert!(unnamed(&self.snapshot()) == unnamed(before), "other bytes are published than before");
    }

    /// Asserts the same rows in the same folders, however they are cut into files. Doubles agree to a relative 1e-9.
    #[track_caller]
    pub fn assert_same_as(&self, other: &Output) {
        let (ours, theirs) = (self.contents(), other.contents());
        let place = format!("{} and {}", self.root.display(), other.root.display());
        assert_eq!(Vec::from_iter(ours.keys()), Vec::from_iter(theirs.keys()), "folders and files of {place}");
        for ((path, ours), theirs) in ours.iter().zip(theirs.values()) {
            assert_eq!(ours.len(), theirs.len(), "rows in {path} of {place}");
            for (ours, theirs) in ours.iter().zip(theirs) {
                assert!(close(ours, theirs), "{path} differs between {place}:\n{ours}\n{theirs}");
            }
        }
    }

    /// The sorted rows of each Parquet folder, and the records of each other file in their order.
    fn contents(&self) -> BTreeMap<String, Vec<Value>> {
        let cell = |text: &String| text.parse::<f64>().map_or_else(|_| json!(text), |number| json!(number));
        let mut folders = BTreeMap::<String, Rows>::new();
        let mut contents = BTreeMap::new();
        for file in self.published() {
            if file.ends_with(".parquet") {
                let folder = file.rsplit_once('/').map_or(file.as_str(), |(folder, _)| folder);
                folders.entry(folder.to_owned()).or_default().append(Rows::read(&self.path(&file)));
            } else if file.ends_with(".csv") {
                contents
                    .insert(file.clone(), self.csv(&file).iter().map(|row| row.iter().map(cell).collect()).collect());
            } else {
                contents.insert(file.clone(), self.json(&file).as_array().unwrap().clone());
            }
        }
        contents.extend(folders.into_iter().map(|(folder, rows)| (folder, rows.sorted())));
        contents
    }
}

/// The files at any depth of a folder, relative to it and sorted. A missing folder has none.
pub(crate) fn files(folder: &Path) -> Vec<String> {
    let mut found = Vec::new();
    for entry in fs::read_dir(folder).into_iter().flatten().map(Result::unwrap) {
        let name = entry.file_name().into_string().unwrap();
        if entry.path().is_dir() {
            found.extend(files(&entry.path()).iter().map(|file| format!("{name}/{file}")));
        } else {
            found.push(name);
        }
    }
    found.sort();
    found
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::input::parquet;
    use crate::{Backend, Project};

    fn compare(ours: Value, theirs: Value) {
        let project = Project::empty(&Backend::Local);
        project.write("a/t/x.parquet", parquet(ours)).write("b/t/y.parquet", parquet(theirs));
        Output::at(project.path("a")).assert_same_as(&Output::at(project.path("b")));
    }

    #[test]
    fn order_and_rounding_are_no_difference() {
        compare(json!([{"a": 0.3, "k": 1}, {"a": 0.3, "k": 2}]), json!([{"a": 0.3, "k": 2}, {"a": 0.1 + 0.2, "k": 1}]));
    }

    #[test]
    #[should_panic(expected = "t differs")]
    fn another_value_is_a_difference() {
        compare(json!([{"a": 1.0}]), json!([{"a": 1.000001}]));
    }

    #[test]
    #[should_panic(expected = "rows in t")]
    fn a_repeated_row_is_a_difference() {
        compare(json!([{"a": 1}]), json!([{"a": 1}, {"a": 1}]));
    }
}
