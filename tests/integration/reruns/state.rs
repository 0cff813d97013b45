//! What a run did, and what an output holds at one instant, in forms that compare.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::SystemTime;

use serde_json::Value;
use thresher_tests::{Outcome, Output, Project};

#[track_caller]
pub fn processed(outcome: &Outcome) -> u64 {
    outcome.report()["partitions"]["processed"].as_u64().unwrap()
}

/// Asserts that one warning holds all the texts.
#[track_caller]
pub fn warns(outcome: &Outcome, texts: &[&str]) {
    let found = outcome.warnings().lines().any(|warning| texts.iter().all(|text| warning.contains(text)));
    assert!(found, "expected a warning with {texts:?} among:\n{}", outcome.warnings());
}

/// Asserts that a gate with these texts stops the next run, which changes nothing. Then runs with the gate ignored.
#[track_caller]
pub fn past_gate(project: &Project, texts: &[&str]) -> Outcome {
    let before = project.output().snapshot();
    project.submit(&[]).exits(3).says(texts);
    project.output().assert_unchanged(&before);
    project.submit(&["--ignore-gates"])
}

/// A Parquet file's folder, or else the file itself: what is replaced as one.
fn unit(file: &str) -> String {
    file.rsplit_once('/').filter(|_| file.ends_with(".parquet")).map_or(file, |(folder, _)| folder).to_owned()
}

/// The rows of each Parquet folder and the text of each other file.
pub fn contents(output: &Output) -> BTreeMap<String, Vec<String>> {
    let mut contents = BTreeMap::<_, Vec<_>>::new();
    for file in output.published() {
        let rows = contents.entry(unit(&file)).or_default();
        if file.ends_with(".parquet") {
            rows.extend(output.table(&file).sorted().iter().map(Value::to_string));
            rows.sort();
        } else {
            rows.push(output.text(&file));
        }
    }
    contents
}

/// The identity of every published file, which tells a file that was written again with the same bytes.
pub struct Stamps(BTreeSet<(String, u64, SystemTime)>);

impl Stamps {
    pub fn of(output: &Output) -> Self {
        let stamp = |file: String| {
            let metadata = fs::metadata(output.path(&file)).unwrap();
            (file, metadata.ino(), metadata.modified().unwrap())
        };
        Self(output.published().into_iter().map(stamp).collect())
    }

    /// The folders and files that were written or removed since, sorted.
    pub fn rewritten(&self, output: &Output) -> Vec<String> {
        let now = Self::of(output);
        let units: BTreeSet<_> = self.0.symmetric_difference(&now.0).map(|(file, ..)| unit(file)).collect();
        units.into_iter().collect()
    }
}

pub fn set_modified(path: &Path, time: SystemTime) {
    File::options().write(true).open(path).unwrap().set_modified(time).unwrap();
}

/// Copies a folder as a plain `cp -r` does, in place of whatever is at `to`.
pub fn copy(from: &Path, to: &Path) {
    if to.exists() {
        fs::remove_dir_all(to).unwrap();
    }
    fs::create_dir_all(to).unwrap();
    for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
        if entry.path().is_dir() {
            copy(&entry.path(), &to.join(entry.file_name()));
        } else {
            fs::copy(entry.path(), to.join(entry.file_name())).unwrap();
        }
    }
}

pub fn staged(output: &Output) -> Vec<String> {
    Output::at(output.path("_thresher/staging")).published()
}
