//! Judges a run's checks, and stops it if one fails.
//!
//! A source's row checks are judged from its counts. The others read what would be published: staged files together
//! with stored ones. The manifest says what each has judged, so it runs again only for what has changed since.

mod columns;
mod equals;
mod inputs;
mod measurements;
mod metrics;
mod no_rows;
mod outcome;
mod source_rows;
mod table_rows;

use std::cell::Cell;

use serde::Serialize;
use thresher_base::digest::Digest;
use thresher_base::{Error, Result};
use thresher_formats::output::PartitionKey;
use thresher_sql::{Assertion, Compiled, Subject};

pub use self::measurements::{Measurements, Observed};
pub use self::outcome::{gate, prepare, will_stop};
pub use self::source_rows::{judge_rows_read_later, judge_source_rows, tripping_reasons};
use super::judge::Verdicts;
use super::planning::Baseline;
use super::{Context, tables};
use crate::check_result::CheckResult;
use crate::manifest::{EPOCH, Judgement, Manifest, Measured, StoredCheck, StoredChecks};
use crate::pages::Details;
use crate::report::Report;

pub struct Checker<'a> {
    context: &'a Context<'a>,
    baseline: &'a Baseline<'a>,
    pub measurements: Measurements,
}

/// The checks of one source or table, while they are judged.
struct Judging<'r, 'a> {
    context: &'a Context<'a>,
    baseline: &'a Baseline<'a>,
    subject: &'a Subject,
    measurements: &'r Measurements,
    verdicts: &'r mut Verdicts<'a>,
    /// It has the sources, and the tables that the checks read.
    new: &'r Manifest,
    /// What the manifest said of the subject, and what it will say.
    old: &'r StoredChecks,
    stored: StoredChecks,
    report: &'r mut Report,
    details: &'r mut Details,
    /// Whether the run has announced the stage of these checks.
    has_begun: Cell<bool>,
}

impl<'a> Checker<'a> {
    pub(super) fn new(context: &'a Context<'a>, baseline: &'a Baseline<'a>, verdicts: &mut Verdicts) -> Self {
        Self { context, baseline, measurements: Measurements::new(context, verdicts) }
    }

    /// Judges the checks of these sources and tables, and adds what it found to `new`.
    pub fn judge(
        &self,
        subjects: impl IntoIterator<Item = &'a Subject>,
        verdicts: &mut Verdicts<'a>,
        new: &mut Manifest,
        report: &mut Report,
        details: &mut Details,
    ) -> Result<()> {
        let (Self { context, baseline, measurements }, nothing) = (self, StoredChecks::default());
        for subject in subjects.into_iter().filter(|subject| subject.has_checks()) {
            let old = baseline.manifest.checks.get(&subject.name).unwrap_or(&nothing);
            let stored = new.checks.remove(&subject.name).unwrap_or_default();
            let mut judging = Judging {
                context,
                baseline,
                subject,
                measurements,
                verdicts,
                new,
                old,
                stored,
                report,
                details,
                has_begun: Cell::new(false),
            };
            judging.judge_all()?;
            let stored = judging.stored;
            new.checks.insert(subject.name.clone(), stored);
        }
        Ok(())
    }

    /// For a run that a source's rows will stop: judges all else that can be judged. Such input may well break a
    /// table's SQL, and that error must not hide the cause.
    pub fn judge_what_is_left(
        &mut self,
        verdicts: &mut Verdicts<'a>,
        new: &mut Manifest,
        report: &mut Report,
        details: &mut Details,
    ) -> Result<()> {
        let (context, baseline) = (self.context, self.baseline);
        let needs_tables = |subject: &&Subject| {
            let is_table = |name: &String| context.job.source(name).is_none();
            subject.has_checks() && (is_table(&subject.name) || subject.read_again().any(is_table))
        };
        let (later, first): (Vec<_>, Vec<_>) = context.subjects().partition(needs_tables);
        let result = self.judge(first, verdicts, new, report, details).and_then(|()| {
            if !later.is_empty() {
                tables::build_all(context, baseline, verdicts, self, new, report, details)?;
            }
            self.judge(later, verdicts, new, report, details)
        });
        match result {
            Err(Error::Cancelled) => return Err(Error::Cancelled),
            Err(error) => report.warnings.push(format!("not every check was judged: {}", error.one_line())),
            Ok(()) => {}
        }
        Ok(())
    }
}

impl Judging<'_, '_> {
    fn judge_all(&mut self) -> Result<()> {
        self.judge_table_rows()?;
        self.judge_metrics()?;
        for check in &self.subject.checks {
            match &check.rule {
                Assertion::NoRows(statement, reads) => self.judge_no_rows(check, statement, reads)?,
                Assertion::Equals { location, tolerance } => self.judge_equals(check, location, *tolerance)?,
                Assertion::Metric(..) | Assertion::Newest(..) => {}
            }
        }
        Ok(())
    }

    /// The manifest's entry for a check that has judged nothing yet.
    fn blank_entry<R>(check: &Compiled<R>, bounds: impl Serialize) -> StoredCheck {
        let bounds = Digest::of(&(bounds, check.on_fail, check.max_percent, EPOCH));
        StoredCheck { computes: check.digest.clone(), bounds, partitions: Default::default() }
    }

    /// What the check has found in a partition, if it computed the same then as now.
    fn judgement<R>(&self, check: &Compiled<R>, key: &PartitionKey) -> Option<&Judgement> {
        self.old.checks.get(&check.name).filter(|old| old.computes == check.digest)?.partitions.get(key)
    }

    /// The same, if it would find that again in rows of this version, and judge it as `entry` says.
    fn standing<R>(
        &self,
        check: &Compiled<R>,
        entry: &StoredCheck,
        key: &PartitionKey,
        version: &Digest,
    ) -> Option<&Judgement> {
        let judges_alike = self.old.checks.get(&check.name).is_some_and(|old| old.bounds == entry.bounds);
        self.judgement(check, key).filter(|judgement| judges_alike && !check.volatile && judgement.version == *version)
    }

    /// Judges a check of all rows by calling `judge`, unless it has judged this `version` of them.
    fn judge_whole<R>(
        &mut self,
        check: &Compiled<R>,
        version: Digest,
        judge: impl FnOnce(&mut Self, CheckResult) -> Result<CheckResult>,
    ) -> Result<()> {
        let (mut entry, key) = (Self::blank_entry(check, ()), PartitionKey::default());
        let judgement = match self.standing(check, &entry, &key, &version) {
            Some(judgement) => judgement.clone(),
            None => {
                let passed = CheckResult::passed(&self.subject.name, &check.name, None);
                let result = match judge(self, passed.clone()) {
                    // The check has failed, so that the others are still judged.
                    Err(Error::Query { cause, remedy, .. }) => {
                        passed.failing(check.on_fail, not_computable(&check.name, &cause, &remedy))
                    }
                    result => result?,
                };
                let value = Measured::Value(result.value);
                self.report.checks.push(result);
                Judgement { version, value, ..Judgement::default() }
            }
        };
        entry.partitions.insert(key, judgement);
        self.stored.checks.insert(check.name.clone(), entry);
        Ok(())
    }
}

fn not_computable(check: &str, cause: &str, remedy: &str) -> String {
    format!("`{check}` cannot be computed: {cause}; {remedy}")
}
