//! Gathers what the planners need from the input and the output. It changes nothing, so `explain` shares it with a run.

use std::borrow::Cow;
use std::collections::{BTreeSet, HashSet};

use chrono::NaiveDate;
use thresher_base::wording::abbreviated_list;
use thresher_base::{Error, Result};
use thresher_job::Job;
use thresher_sql::Program;

use super::prepare;
use crate::allow::Allowed;
use crate::manifest::{Manifest, StoredSource};
use crate::plan::day_of;
use crate::plan::sources::{SourcePlan, SourcePlanner, rules_digest};
use crate::plan::splits::SplitSizing;
use crate::plan::tables::TablePlanner;
use crate::report::{PartitionCounts, Report};
use crate::request::{Request, Scope};
use crate::sources::Lister;

/// What a run builds on.
pub struct Baseline<'a> {
    /// The output's manifest, or an empty one for `--full-refresh`.
    pub manifest: Cow<'a, Manifest>,
    /// Its files that are gone or altered, the lost ones included.
    pub missing: HashSet<String>,
    /// Its files whose place holds nothing or an earlier state, although their size may be right.
    pub lost: BTreeSet<String>,
}

pub struct Planning<'a> {
    pub job: &'a Job,
    pub program: &'a Program,
    pub request: &'a Request,
    pub allowed: &'a Allowed,
    pub run: &'a str,
    pub slots: usize,
}

impl<'a> Planning<'a> {
    pub fn sizing(&self) -> SplitSizing {
        SplitSizing { slots: self.slots, fixed: self.request.tuning.split_size }
    }

    pub fn table_planner(&self, baseline: &'a Baseline, sources: &'a [SourcePlan]) -> TablePlanner<'a> {
        TablePlanner::new(self.run, &self.request.scope, &baseline.missing, sources)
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

    pub fn baseline<'m>(&self, old: &'m Manifest, lost: BTreeSet<String>, report: &mut Report) -> Result<Baseline<'m>> {
        let manifest = match self.request.scope {
            Scope::FullRefresh => Cow::Owned(Manifest::empty(&self.job.name)),
            _ => Cow::Borrowed(old),
        };
        let mut missing = crate::store::missing_files(&self.job.output, &manifest)?;
        missing.extend(lost.iter().cloned());
        if !missing.is_empty() {
            report.warnings.push(format!(
                "stored files are gone or altered, and are made again as far as their input is there: {}",
                abbreviated_list(&missing)
            ));
        }
        Ok(Baseline { manifest, missing: missing.into_iter().collect(), lost })
    }

    /// The day before which nothing is stored after this run.
    pub fn pruned_before(&self, old: &Manifest) -> Option<NaiveDate> {
        let Scope::Prune(before) = self.request.scope else { return old.pruned_before };
        // A day in the future would keep all new input out until then.
        let latest = newest_day(old).and_then(|day| day.succ_opt()).max(Some(self.request.date));
        old.pruned_before.max(Some(before).min(latest))
    }

    pub fn plan_sources(
        &self,
        baseline: &Baseline,
        pruned_before: Option<NaiveDate>,
        report: &mut Report,
    ) -> Result<Vec<SourcePlan>> {
        let Baseline { manifest: old, missing, .. } = baseline;
        let (sizing, nothing) = (self.sizing(), StoredSource::default());
        let lister = Lister { job: self.job, sizing: &sizing, pruned_before, allowed: self.allowed };
        let mut plans = Vec::new();
        for source in &self.job.sources {
            let stored = old.sources.get(&source.name).unwrap_or(&nothing);
            let rules = rules_digest(source, self.program, self.run);
            let listing = lister.list(source, &rules, stored)?;
            let (today, scope) = (self.request.date, &self.request.scope);
            let planner = SourcePlanner { today, scope, pruned_before, missing, planned: &plans };
            let mut plan = planner.plan(source, rules, listing, stored)?;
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
    let all: BTreeSet<_> = plans.iter().flat_map(|plan| plan.partitions.keys().chain(plan.out_of_date())).collect();
    let processed: BTreeSet<_> = plans.iter().flat_map(SourcePlan::processed).collect();
    let frozen: BTreeSet<_> = plans.iter().flat_map(SourcePlan::frozen).collect();
    let pruned: BTreeSet<_> = plans.iter().flat_map(SourcePlan::removed).collect();
    PartitionCounts {
        processed: processed.len() as u64,
        skipped: (all.len() - processed.len()) as u64,
        frozen: frozen.difference(&processed).count() as u64,
        pruned: pruned.len() as u64,
    }
}

fn newest_day(manifest: &Manifest) -> Option<NaiveDate> {
    let days = manifest.sources.values().filter(|source| source.dated).flat_map(|source| source.partitions.keys());
    days.filter_map(day_of).max()
}
