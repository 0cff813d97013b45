//! Gathers what the planners need from the input and the output. It changes nothing, so `explain` shares it with a run.

use std::borrow::Cow;
use std::collections::{BTreeSet, HashSet};

use chrono::{NaiveDate, Utc};
use thresher_base::wording::abbreviated_list;
use thresher_base::{Error, Result};
use thresher_job::{Job, Source};
use thresher_sql::Program;

use super::remedy::Commands;
use super::{capture, losses, prepare, subset};
use crate::allow::Allowed;
use crate::manifest::{Manifest, StoredSource};
use crate::plan::gates::{Loss, LossCause};
use crate::plan::listing::SourceListing;
use crate::plan::sources::{
    Refinements, SourcePlan, SourcePlanner, latest_day_to_prune_before, newest_day, rules_digest,
};
use crate::plan::splits::SplitSizing;
use crate::plan::tables::TablePlanner;
use crate::plan::undated::Today;
use crate::plan::{day_key, day_of};
use crate::report::{PartitionCounts, Report};
use crate::request::{Request, Scope};
use crate::sources::Lister;
use crate::store::verify::{self, Damage};
use crate::store::{self, CapturedFile};

/// What a run builds on.
pub struct Baseline<'a> {
    /// The output's manifest. For `--full-refresh` it has only the sources, since some may keep their stored rows.
    pub manifest: Cow<'a, Manifest>,
    /// Its files that are gone or altered, the lost ones included.
    pub missing: HashSet<String>,
    /// Its files whose place holds nothing or an earlier state, although their size may be right.
    pub lost: BTreeSet<String>,
    /// What `verify --repair` has found by reading every file. Other runs compare only sizes.
    pub damage: Damage,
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

    pub fn today(&self) -> Today {
        Today { execution: self.request.date, clock: Utc::now().date_naive() }
    }

    pub fn table_planner(&self, baseline: &'a Baseline, sources: &'a [SourcePlan]) -> TablePlanner<'a> {
        TablePlanner::new(self.run, &self.request.scope, &baseline.missing, sources)
    }

    pub fn check_scope(&self, old: &Manifest) -> Result<()> {
        match (&self.request.scope, newest_day(old.sources.values())) {
            (Scope::FullRefresh, Some(newest)) if self.request.date < newest => Err(Error::usage(
                format!("--full-refresh with --date {} would drop the stored days up to {newest}", self.request.date),
                format!("give --date {newest} or later"),
            )),
            (scope, _) if !scope.reads_new_input() && old.run.is_empty() => Err(Error::usage(
                format!("{} holds no published run, so there is nothing to {}", self.job.output, scope.verb()),
                "check --output, and `output` in the job file",
            )),
            _ => Ok(()),
        }
    }

    pub fn baseline<'m>(&self, old: &'m Manifest, lost: BTreeSet<String>, report: &mut Report) -> Result<Baseline<'m>> {
        let mut manifest = Cow::Borrowed(old);
        if self.request.scope == Scope::FullRefresh {
            manifest = Cow::Owned(Manifest::empty(&self.job.name));
            manifest.to_mut().sources.clone_from(&old.sources);
        }
        if !self.request.select.is_empty() {
            subset::set_aside(self.job, manifest.to_mut());
        }
        let damage = match self.request.scope {
            Scope::Repair => verify::find_damage(&self.job.output, old)?,
            _ => Damage::default(),
        };
        let mut missing = store::missing_files(&self.job.output, &manifest)?;
        missing.extend(lost.iter().chain(damage.files.keys()).cloned());
        if !missing.is_empty() {
            report.warnings.push(format!(
                "stored files are gone or altered, and are made again as far as their input is there: {}",
                abbreviated_list(&missing)
            ));
        }
        Ok(Baseline { manifest, missing: missing.into_iter().collect(), lost, damage })
    }

    /// The day before which no source stores anything after this run.
    pub fn pruned_before(&self, old: &Manifest) -> Option<NaiveDate> {
        match &self.request.scope {
            Scope::Prune { before, sources } if sources.is_empty() => old
                .pruned_before
                .max(Some(*before).min(latest_day_to_prune_before(old.sources.values(), self.request.date))),
            _ => old.pruned_before,
        }
    }

    pub fn source_planner(&self, baseline: &'a Baseline, refinements: &'a Refinements) -> SourcePlanner<'a> {
        let (scope, pruned_before) = (&self.request.scope, self.pruned_before(&baseline.manifest));
        SourcePlanner {
            run: self.run,
            today: self.today(),
            scope,
            pruned_before,
            missing: &baseline.missing,
            refinements,
        }
    }

    /// One for each of the job's sources. A source that cannot be listed does not keep the others from it.
    pub fn list_sources(&self, baseline: &'a Baseline, captured: &[CapturedFile]) -> Vec<Result<SourceListing>> {
        let (sizing, nothing, unrefined) = (self.sizing(), StoredSource::default(), Refinements::default());
        let planner = self.source_planner(baseline, &unrefined);
        let reads_all = self.request.scope == Scope::FullRefresh;
        let lister =
            Lister { job: self.job, sizing: &sizing, allowed: self.allowed, reads_all, snapshots: Default::default() };
        let list = |source: &Source| {
            let stored = baseline.manifest.sources.get(&source.name).unwrap_or(&nothing);
            let pruned_before = planner.pruned_before.max(planner.own_pruned_before(source, stored));
            let listing = lister.list(source, &rules_digest(source, self.program, self.run), stored, pruned_before)?;
            let own = captured.iter().filter(|file| file.source == source.name && capture::is_captured(source));
            let siblings =
                own.clone().map(|file| ((file.day, file.input.path.clone()), file.siblings.clone())).collect();
            Ok(SourceListing { captured: own.map(|file| lister.captured(source, file)).collect(), siblings, ..listing })
        };
        self.job.sources.iter().map(|source| list(source)).collect()
    }

    pub fn plan_sources(
        &self,
        baseline: &'a Baseline,
        listings: Vec<Result<SourceListing>>,
        refinements: &Refinements,
        report: &mut Report,
    ) -> Result<Vec<SourcePlan>> {
        for (source, _) in self.job.sources.iter().zip(&listings).take_while(|(_, listing)| listing.is_ok()) {
            report.sources.entry(source.name.clone()).or_default();
        }
        let listings = listings.into_iter().collect::<Result<_>>()?;
        let mut plans = self.source_planner(baseline, refinements).plan_all(
            self.job,
            self.program,
            listings,
            &baseline.manifest,
        )?;
        for plan in &mut plans {
            report.warnings.append(&mut plan.warnings);
            report.warnings.extend(capture::warnings(plan, &Commands::new(self.request)));
        }
        if self.request.scope != Scope::FullRefresh {
            prepare::check_retired_sources(self.job, &baseline.manifest)?;
        }
        prepare::check_selection_matches(self.request, &plans)?;
        report.partitions = partition_counts(&plans);
        Ok(plans)
    }

    /// The rows that the run drops, and that exist nowhere else. `captured` is what was pending before it.
    pub fn losses(&self, baseline: &Baseline, plans: &[SourcePlan], captured: &[CapturedFile]) -> Result<Vec<Loss>> {
        if self.request.scope != Scope::FullRefresh {
            prepare::check_stranded_copies(self.job, captured)?;
        }
        let mut all: Vec<Loss> = plans.iter().flat_map(|plan| &plan.losses).cloned().collect();
        all.extend(losses::of_retired_sources(self.job, &self.request.scope, &baseline.manifest));
        let pruned_before = self.pruned_before(&baseline.manifest);
        let cause = |file: &CapturedFile| {
            let Some(source) = capture::dated_source(self.job, file) else { return Some(LossCause::FullRefresh) };
            let plan = plans.iter().find(|plan| plan.source.name == file.source)?;
            if Some(file.day) < pruned_before.max(plan.stored.pruned_before) {
                Some(LossCause::Pruned)
            } else if plan.stored.dropped.contains_key(&day_key(source, file.day)) {
                plan.removed().any(|key| day_of(key) == Some(file.day)).then_some(LossCause::Dropped)
            } else {
                let is_replaced = capture::superseded_in(plan, file).is_some_and(|superseded| !superseded.is_moved);
                (is_replaced || plan.stored.mirror).then_some(LossCause::Replaced)
            }
        };
        all.extend(losses::of_copies(self.job, captured.iter().filter_map(|file| Some((file, cause(file)?)))));
        Ok(all)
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
