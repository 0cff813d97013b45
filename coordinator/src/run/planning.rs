//! Sets the planners to work on a job and its output. It changes nothing, so `explain` shares it with a run.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use chrono::NaiveDate;
use thresher_base::wording::some_of;
use thresher_base::{Error, Result};
use thresher_job::Job;
use thresher_sql::Program;

use super::prepare;
use crate::allow::Allowed;
use crate::plan::sources::{self, SourcePlan, State};
use crate::plan::splits::Sizing;
use crate::plan::survey::Surveyor;
use crate::plan::{day_of, tables};
use crate::report::{PartitionCounts, Report};
use crate::request::{Request, Scope};
use crate::store::manifest::{Manifest, StoredSource};

pub struct Planning<'a> {
    pub job: &'a Job,
    pub program: &'a Program,
    pub request: &'a Request,
    pub allowed: &'a Allowed,
    pub run: &'a str,
    pub slots: usize,
}

impl<'a> Planning<'a> {
    pub fn sizing(&self) -> Sizing {
        Sizing { slots: self.slots, fixed: self.request.tuning.split_size }
    }

    pub fn tables(
        &self,
        inputs: &'a BTreeMap<String, tables::Input>,
        missing: &'a HashSet<String>,
    ) -> tables::Planner<'a> {
        tables::Planner { run: self.run, all_changes: self.takes_all_changes(), missing, inputs }
    }

    pub fn takes_all_changes(&self) -> bool {
        matches!(self.request.scope, Scope::Changed | Scope::FullRefresh)
    }

    pub fn check_scope(&self, old: &Manifest) -> Result<()> {
        match (&self.request.scope, newest_day(old)) {
            (Scope::FullRefresh, Some(newest)) if self.request.date < newest => Err(Error::usage(
                format!("--full-refresh with --date {} would drop the stored days up to {newest}", self.request.date),
                format!("give --date {newest} or later"),
            )),
            (Scope::Prune(_), _) if old.run.is_empty() => Err(Error::usage(
                format!("{} holds no published run, so there is nothing to prune", self.job.output),
                "check --output, and `output` in the job file",
            )),
            _ => Ok(()),
        }
    }

    /// The manifest's files that someone has removed or changed in size, and those that are known to be `lost`.
    pub fn missing_files(
        &self,
        manifest: &Manifest,
        lost: &BTreeSet<String>,
        report: &mut Report,
    ) -> Result<HashSet<String>> {
        let mut missing = crate::store::missing_files(&self.job.output, manifest)?;
        missing.extend(lost.iter().cloned());
        if !missing.is_empty() {
            report.warnings.push(format!(
                "stored files are gone or altered, and are made again as far as their input is there: {}",
                some_of(&missing)
            ));
        }
        Ok(missing.into_iter().collect())
    }

    /// Fails if `new` still has a file that is `lost`, or a table of the job a `missing` one that was to be made again.
    pub fn check_restored(&self, new: &Manifest, missing: &HashSet<String>, lost: &BTreeSet<String>) -> Result<()> {
        let tables = self.job.tables.iter().filter_map(|table| new.tables.get(&table.name));
        let of_tables =
            tables.filter(|_| self.takes_all_changes()).flat_map(|table| table.files().chain(&table.export));
        let left = (of_tables.filter(|file| missing.contains(&file.path)))
            .chain(new.files().chain(new.exports()).filter(|file| lost.contains(&file.path)));
        let left: BTreeSet<&String> = left.filter(|file| file.staged.is_none()).map(|file| &file.path).collect();
        if left.is_empty() {
            return Ok(());
        }
        Err(Error::output(
            &self.job.output,
            format!("stored files are gone or altered, and this run cannot make them again: {}", some_of(left)),
            match self.takes_all_changes() {
                true => {
                    "restore them from a backup, or restore their input; --full-refresh gives up all frozen partitions"
                }
                false => "first `submit` without --partition",
            },
        ))
    }

    pub fn sources(
        &self,
        old: &Manifest,
        pruned_before: Option<NaiveDate>,
        missing: &HashSet<String>,
        report: &mut Report,
    ) -> Result<Vec<SourcePlan>> {
        let (sizing, nothing) = (self.sizing(), StoredSource::default());
        let surveyor = Surveyor { job: self.job, sizing: &sizing, pruned_before, allowed: self.allowed };
        let mut plans = Vec::new();
        for source in &self.job.sources {
            let stored = old.sources.get(&source.name).unwrap_or(&nothing);
            let rules = sources::rules(source, self.program, self.run);
            let survey = surveyor.survey(source, &rules, stored)?;
            let (today, scope) = (self.request.date, &self.request.scope);
            let planner = sources::Planner { today, scope, pruned_before, missing, earlier: &plans };
            let mut plan = planner.plan(source, rules, survey, stored)?;
            report.warnings.append(&mut plan.warnings);
            report.sources.entry(source.name.clone()).or_default();
            plans.push(plan);
        }
        prepare::check_retired_sources(self.job, old)?;
        prepare::check_selection_matches(self.request, &plans)?;
        report.partitions = partition_counts(&plans);
        Ok(plans)
    }
}

/// A partition that several sources have counts once.
fn partition_counts(plans: &[SourcePlan]) -> PartitionCounts {
    let partitions = || plans.iter().flat_map(|plan| &plan.partitions);
    let with = |state| {
        partitions().filter(|(_, partition)| partition.state == state).map(|(key, _)| key).collect::<BTreeSet<_>>()
    };
    let all: BTreeSet<_> =
        partitions().map(|(key, _)| key).chain(plans.iter().flat_map(|plan| &plan.out_of_date)).collect();
    let processed = with(State::Process);
    PartitionCounts {
        processed: processed.len() as u64,
        skipped: (all.len() - processed.len()) as u64,
        frozen: with(State::Frozen).difference(&processed).count() as u64,
        pruned: plans.iter().flat_map(|plan| &plan.pruned).collect::<BTreeSet<_>>().len() as u64,
    }
}

pub fn newest_day(manifest: &Manifest) -> Option<NaiveDate> {
    let days = manifest.sources.values().filter(|source| source.dated).flat_map(|source| source.partitions.keys());
    days.filter_map(day_of).max()
}
