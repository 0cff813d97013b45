//! `equals`: a source or a table must have the same rows as some files, each as often.

mod difference;
mod other;

use thresher_base::digest::Digest;
use thresher_base::wording::{abbreviated_list, counted, grouped};
use thresher_base::{Error, Location, Result};
use thresher_sql::{Assertion, Compiled};
use thresher_storage as storage;

use self::difference::Comparison;
use super::Judging;
use super::inputs::samples;
use crate::check_result::CheckResult;

/// How many of the differing rows are looked at to find the columns that differ.
const EXAMINED_ROWS: usize = 1000;

impl Judging<'_, '_> {
    pub(super) fn judge_equals(
        &mut self,
        check: &Compiled<Assertion>,
        location: &Location,
        tolerance: f64,
    ) -> Result<()> {
        let files = storage::list(location, &self.context.job.output)?.map(|listing| listing.files);
        let stamps = files.iter().flatten().map(|file| (file.location.as_str(), file.size, &file.version));
        let version = Digest::of(&(self.version_of(&self.subject.name), location, Vec::from_iter(stamps), tolerance));
        self.judge_whole(check, version, |this, passed| {
            let failed =
                |cause: String| passed.clone().failing(check.on_fail, format!("`{}` failed: {cause}", check.name));
            if files.is_none() {
                return Ok(failed(format!(
                    "there is no file or folder {location}; a relative path starts at the job file"
                )));
            }
            if let Some(obstacle) = this.obstacle(&check.name, [&this.subject.name]) {
                return Ok(passed.failing(check.on_fail, obstacle));
            }
            let is_theirs = |file: &str| file.starts_with(location.as_str());
            match this.compare(check, location, tolerance, passed.clone()) {
                Err(Error::Input { file, cause, .. } | Error::Output { output: file, cause, .. })
                    if is_theirs(&file) =>
                {
                    Ok(failed(format!("{file} cannot be compared: {cause}")))
                }
                result => result,
            }
        })
    }

    fn compare(
        &mut self,
        check: &Compiled<Assertion>,
        location: &Location,
        tolerance: f64,
        passed: CheckResult,
    ) -> Result<CheckResult> {
        let subject = self.subject;
        let other = other::open(self.context, subject, location)?;
        self.report.warnings.extend(other.warnings);
        let mut faults = other.faults;
        let mut result = CheckResult { max: Some(0.0), ..passed };
        if !other.columns.is_empty() {
            let comparison = Comparison::new(subject, other.columns, tolerance);
            let ours = self.all_rows_of(&subject.name)?;
            let query = comparison.query(&ours, &other.rows)?;
            let inputs = self.begin([("ours", ours), ("theirs", other.rows)]);
            let found = self.collect(&query, &inputs, EXAMINED_ROWS, subject.sensitive.contains(&true))?;
            result.value = Some(found.count as f64);
            if found.count > 0 {
                let shown = comparison.describe(found.rows);
                let scope = if found.count > EXAMINED_ROWS as u64 {
                    format!("in the first {}, ", grouped(EXAMINED_ROWS as u64))
                } else {
                    String::new()
                };
                let columns = match &shown.differing[..] {
                    [] => format!("{} only here and {} only there", grouped(shown.ours), grouped(shown.theirs)),
                    names => {
                        format!("they differ in {}", abbreviated_list(names.iter().map(|name| format!("`{name}`"))))
                    }
                };
                faults.push(format!("{} on one side only; {scope}{columns}", counted(found.count, "row")));
                result.samples = Some(samples(shown.columns, shown.rows, &shown.sensitive));
            }
        }
        if faults.is_empty() {
            return Ok(result);
        }
        Ok(result.failing(check.on_fail, format!("`{}` failed, against {location}: {}", check.name, faults.join("; "))))
    }
}
