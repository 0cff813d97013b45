//! Gives each partition of a source a [`Decision`].

mod captured;
mod decision;
mod expiry;
#[cfg(test)]
mod history_tests;
mod plan;
mod record;
mod reference;
mod refinements;
mod repartition;
mod rules;
mod storing;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet, HashSet};

use chrono::NaiveDate;
use thresher_base::Result;
use thresher_base::digest::Digest;
use thresher_formats::output::PartitionKey;
use thresher_job::{History, Job, Partitioning, Source};
use thresher_sql::Program;

use self::captured::Successors;
pub use self::captured::Superseded;
pub use self::decision::{Decision, SkipReason};
use self::expiry::{Arrival, Evidence};
pub use self::plan::{Partition, PartitionInput, SourcePlan};
use self::record::ListedFiles;
use self::reference::Reference;
pub use self::refinements::{DISPLACED, KEYS, ReferenceChange, Refinement, Refinements};
use self::rules::{Candidate, Notes, SourceState};
pub use self::storing::withholds_copies;
use super::folders::present_key;
use super::gates::{Cause, Gate, Loss, LossCause};
use super::listing::{Place, SourceFile, SourceListing};
use super::selection::Selection;
use super::undated::{Today, assign_days, has_same_rows, is_settled};
use super::{day_key, day_of};
use crate::manifest::{InputFile, Manifest, SourcePartition, StoredSource};
use crate::request::Scope;

/// What is known about a run when its sources are planned.
pub struct SourcePlanner<'a> {
    pub run: &'a str,
    pub today: Today,
    pub scope: &'a Scope,
    /// [`Manifest::pruned_before`] after this run.
    pub pruned_before: Option<NaiveDate>,
    /// The manifest's files that are gone or altered.
    pub missing: &'a HashSet<String>,
    pub refinements: &'a Refinements,
}

/// A digest of all that decides a row's verdict. The gate and the location do not.
pub fn rules_digest(source: &Source, program: &Program, run: &str) -> Digest {
    // Every field is named, so that a new one does not compile until it is in the digest or left out on purpose.
    let Source {
        columns,
        partitioning,
        partition_columns,
        key,
        key_within,
        keep,
        order_by,
        is_delta,
        missing,
        checks,
        format,
        encoding,
        delimiter,
        decimal,
        reading,
        raw,
        name: _,
        has_keep: _,
        location: _,
        pattern: _,
        kafka: _,
        max_rejected_percent: _,
        history: _,
        on_missing_column: _,
        on_new_column: _,
    } = source;
    let format = (format, encoding, delimiter, decimal);
    let volatile = program.checks_are_volatile(&source.name).then_some(run);
    let params = program.check_params(&source.name);
    let digest =
        Digest::of(&(columns, partitioning, partition_columns, key, keep, missing, checks, format, params, volatile));
    let digest = if reading.is_default() { digest } else { Digest::of(&(digest, reading)) };
    let digest = key_within.map_or(digest.clone(), |days| Digest::of(&(digest, days)));
    let digest = if order_by.is_empty() && !is_delta { digest } else { Digest::of(&(digest, order_by, is_delta)) };
    // Rejected rows that show more than they now may must be written again.
    if raw.is_all() { digest } else { Digest::of(&(digest, raw)) }
}

impl SourcePlanner<'_> {
    /// `listings` has one for each of the job's sources, in their order.
    pub fn plan_all(
        &self,
        job: &Job,
        program: &Program,
        listings: Vec<SourceListing>,
        old: &Manifest,
    ) -> Result<Vec<SourcePlan>> {
        let nothing = StoredSource::default();
        let stored = |source: &Source| old.sources.get(&source.name).unwrap_or(&nothing);
        let whole =
            job.sources.iter().zip(&listings).filter(|(source, listing)| is_whole(source, listing, stored(source)));
        let storing = storing::sources_to_store(job, program, &whole.map(|(source, _)| &*source.name).collect());
        let mut plans = Vec::new();
        for (source, listing) in job.sources.iter().zip(listings) {
            let is_needed = storing.contains(&*source.name);
            let stores_rows = is_needed && !storing::withholds_copies(source);
            let mut plan = SourcePlan::new(source, rules_digest(source, program, self.run), stores_rows);
            self.plan(&mut plan, listing, stored(source), &plans)?;
            if is_needed && !stores_rows {
                plan.warnings.push(storing::withheld_warning(source));
            }
            plans.push(plan);
        }
        gate_revivals(&mut plans);
        Ok(plans)
    }

    /// [`StoredSource::pruned_before`] after this run.
    pub fn own_pruned_before(&self, source: &Source, old: &StoredSource) -> Option<NaiveDate> {
        let by_command = match self.scope {
            Scope::Prune { before, sources } if sources.contains(&source.name) => {
                Some(*before).min(latest_day_to_prune_before([old], self.today.execution))
            }
            _ => None,
        };
        let retain = source.history.retain.filter(|_| self.scope.takes_all_changes());
        let stored = old.pruned_before.filter(|_| *self.scope != Scope::FullRefresh);
        stored.max(by_command).max(retain.and_then(|period| period.before(self.today.plausible())))
    }

    /// `planned` has every source that this one references.
    fn plan(
        &self,
        plan: &mut SourcePlan,
        listing: SourceListing,
        old: &StoredSource,
        planned: &[SourcePlan],
    ) -> Result<()> {
        let source = plan.source.clone();
        let has_no_file = listing.has_no_file();
        let SourceListing {
            mut files,
            mut waiting,
            pruned,
            captured,
            siblings,
            markers,
            is_in_output,
            versions_are_times,
            skipped,
            warnings,
            delta,
        } = listing;
        (plan.stored.skipped, plan.stored.delta, plan.warnings) = (skipped, delta, warnings);
        plan.stored.pruned_before = self.own_pruned_before(&source, old);
        let listed = ListedFiles::new(files.iter().chain(&waiting).map(|file| &file.input).chain(&pruned));
        if has_no_file && source.kafka.is_none() {
            plan.warnings.push(format!("{}: there is no file in {}", source.name, source.location));
            plan.has_lost_all_files =
                !old.partitions.is_empty() && !source.history.allow_empty && self.scope.reads_new_input();
        }
        // A file that was read stays input when its marker expires before it.
        let was_read: HashSet<_> =
            old.partitions.values().flat_map(|stored| &stored.inputs).map(InputFile::identity).collect();
        if !waiting.is_empty() {
            files.extend(waiting.extract_if(.., |file| was_read.contains(&file.input.identity())));
            files.sort_by(|a, b| a.input.path.cmp(&b.input.path));
            plan.warn_of_waiting(&waiting);
        }

        let whole = !plan.stored.dated && files.iter().chain(&waiting).any(|file| file.place == Place::Nowhere);
        let nothing = StoredSource::default();
        let old = if self.builds_on(plan, old, whole, &files, &listed)? { old } else { &nothing };
        if *self.scope != Scope::FullRefresh {
            for (key, inputs) in &old.dropped {
                plan.stored.dropped.entry(present_key(&source, key, inputs)).or_default().extend_from_slice(inputs);
            }
        }
        (plan.stored.schemas, plan.stored.layouts) = (old.schemas.clone(), old.layouts.clone());
        if plan.stored.dated {
            let assigned = assign_days(&source, files, &captured, old, self.today);
            (files, plan.stored.undated) = (assigned.files, assigned.undated);
            plan.warnings.extend(assigned.warnings);
        }

        let (rules, selection) = (plan.stored.rules.clone(), self.selection(&source)?);
        let selected = |file: &SourceFile| Some(selection.as_ref()?.matches(&key_of(&source, file, whole)?));
        let is_due = |file: &SourceFile| {
            self.scope.reads_new_input() && selected(file) != Some(false) && file.day() <= Some(self.today.execution)
        };
        let is_new = |file: &&SourceFile| !was_read.contains(&file.input.identity());
        if !captured.is_empty() {
            let is_stored = |file: &&SourceFile| {
                let partition = key_of(&source, file, whole).and_then(|key| old.partitions.get(&key));
                partition.is_some_and(|stored| stored.inputs.iter().any(|own| own.identity() == file.input.identity()))
            };
            let arrived: Vec<SourceFile> =
                files.iter().chain(&waiting).filter(|file| !is_stored(file)).cloned().collect();
            let successors = Successors { arrived: &arrived, siblings: &siblings, versions_are_times };
            files.retain(|file| match file.day().filter(|_| file.is_captured() && is_due(file)) {
                Some(day) => successors.decide(plan, file, day, selected(file) == Some(true)),
                None => true,
            });
        }
        let arrived = files.iter().map(|file| (file, is_due(file))).chain(waiting.iter().map(|file| (file, false)));
        // Landed messages are never moved, and often have one size and time.
        let arrivals = arrived
            .filter(|(file, _)| versions_are_times && source.kafka.is_none() && is_new(file))
            .map(|(SourceFile { input, .. }, is_due)| {
                let arrival = Arrival { path: input.path.clone(), is_undated: input.content.is_some(), is_due };
                ((input.size, input.version.clone()), arrival)
            })
            .collect();
        let unrefined = Refinement::default();
        let state = SourceState {
            planner: self,
            evidence: Evidence { source: &source, markers: &markers, is_in_output, was_mirror: old.mirror, arrivals },
            old,
            dropped: plan.stored.dropped.clone(),
            rules: &rules,
            pruned_before: self.pruned_before.max(plan.stored.pruned_before),
            stores_rows: plan.stores_rows,
            refinement: self.refinements.0.get(&source.name).unwrap_or(&unrefined),
        };
        let references = Reference::all_of(&source, planned);
        let waiting: BTreeSet<_> = waiting.iter().filter_map(|file| key_of(&source, file, whole)).collect();
        let mut partitions = files_by_partition(&source, files, old, whole);
        for key in &waiting {
            partitions.entry(key.clone()).or_default();
        }
        for (key, stored) in old.partitions.iter().filter(|(key, _)| !partitions.contains_key(key)) {
            plan.add_moved(key, stored, &listed);
        }
        for (key, files) in partitions {
            let candidate = Candidate {
                state: &state,
                key: &key,
                day: day_of(&key).filter(|_| plan.stored.dated),
                files,
                has_waiting_files: waiting.contains(&key),
                selected: selection.as_ref().map(|selection| selection.matches(&key)),
                references: references.iter().map(|reference| reference.seen_from(&key)).collect(),
                notes: Notes::default(),
            };
            plan.add(candidate, &listed);
        }
        plan.stored.dropped.retain(|key, _| !plan.stored.dated || day_of(key) >= state.pruned_before);
        self.forget_unread_content(plan);
        if plan.decisions().any(|(_, decision)| decision.changes_rows()) {
            plan.gates
                .extend(references.iter().filter_map(|reference| reference.referenced.gate_on_no_files(&source.name)));
        }
        plan.warn_of_unapplied();
        Ok(())
    }

    /// Whether the run builds on what is stored of the source. If not, it announces the rows that this loses.
    fn builds_on(
        &self,
        plan: &mut SourcePlan,
        old: &StoredSource,
        whole: bool,
        files: &[SourceFile],
        listed: &ListedFiles,
    ) -> Result<bool> {
        let (mode, is_refresh) = (plan.source.history.mode, *self.scope == Scope::FullRefresh);
        let builds_on = match repartition::is_partitioned_alike(&plan.source, old, &plan.stored, whole, files) {
            _ if is_refresh && mode != History::Keep => false,
            Err(_) if is_refresh || mode == History::Mirror => false,
            is_alike => is_alike?,
        };
        let is_routine = mode == History::Mirror && old.mirror;
        for (key, stored) in old.partitions.iter().filter(|_| !builds_on && !is_routine) {
            // Files that replace those of a source without partitions are no loss.
            if !key.is_whole() || stored.rows.is_some() || files.is_empty() {
                let cause = if is_refresh { LossCause::FullRefresh } else { LossCause::Replaced };
                Loss::of_inputs(&plan.source.name, cause, key, stored, &listed.absent_inputs(stored))
                    .add_to(&mut plan.losses);
            }
        }
        Ok(builds_on)
    }

    fn selection(&self, source: &Source) -> Result<Option<Selection>> {
        match self.scope {
            Scope::Partitions(pairs) => Selection::of(source, pairs),
            Scope::Drop { source: name, partitions } if *name == source.name => Selection::of(source, partitions),
            _ => Ok(None),
        }
    }

    /// An undated file is remembered only once its day has its content. Otherwise it would never be read.
    fn forget_unread_content(&self, plan: &mut SourcePlan) {
        let mut undated = std::mem::take(&mut plan.stored.undated);
        undated.retain(|(file, day)| {
            let has_it =
                |partition: &Partition| partition.files.iter().any(|own| has_same_rows(&plan.source, &own.input, file));
            let partition = plan.partitions.get(&day_key(&plan.source, *day));
            partition.is_some_and(|partition| partition.decision.is_processed() && has_it(partition))
                || is_settled(&plan.source, &plan.stored, self.pruned_before, file, *day)
        });
        plan.stored.undated = undated;
    }
}

/// `--partition` names a partition of every source. If it takes in files of one, it may not be meant to undo a `drop`
/// in another.
fn gate_revivals(plans: &mut [SourcePlan]) {
    let has_new_files = |plan: &SourcePlan, key: &PartitionKey| {
        let stored = plan.stored.partitions.get(key).map_or(&[][..], |stored| &stored.inputs);
        let was_read: HashSet<_> = stored.iter().map(InputFile::identity).collect();
        plan.partitions[key].files.iter().any(|file| !was_read.contains(&file.input.identity()))
    };
    let takes_in_files =
        |plan: &SourcePlan| plan.revived.is_empty() && plan.processed().any(|key| has_new_files(plan, key));
    if plans.iter().all(|plan| plan.revived.is_empty()) || !plans.iter().any(takes_in_files) {
        return;
    }
    for plan in plans.iter_mut().filter(|plan| !plan.revived.is_empty()) {
        let partitions = plan.revived.iter().map(|key| (key.clone(), 0)).collect();
        plan.gates.push(Gate { source: plan.source.name.clone(), cause: Cause::Revived, partitions });
    }
}

/// The latest day that `prune --before` can come to mean. One further in the future would keep all new input out.
pub fn latest_day_to_prune_before<'a>(
    sources: impl IntoIterator<Item = &'a StoredSource>,
    today: NaiveDate,
) -> Option<NaiveDate> {
    newest_day(sources).and_then(|day| day.succ_opt()).max(Some(today))
}

pub fn newest_day<'a>(sources: impl IntoIterator<Item = &'a StoredSource>) -> Option<NaiveDate> {
    let keys = sources.into_iter().filter(|source| source.dated).flat_map(|source| source.partitions.keys());
    keys.filter_map(day_of).max()
}

fn is_whole(source: &Source, listing: &SourceListing, stored: &StoredSource) -> bool {
    let has_values_in_files = match listing.files.is_empty() {
        true => stored.partitions.keys().any(PartitionKey::is_whole),
        false => listing.files.iter().any(|file| file.place == Place::Nowhere),
    };
    source.partitioning != Partitioning::Date && (source.partition_columns.is_empty() || has_values_in_files)
}

/// `None` for an undated file, whose day is not known from its path.
fn key_of(source: &Source, file: &SourceFile, whole: bool) -> Option<PartitionKey> {
    match &file.place {
        Place::Day(day) => Some(day_key(source, *day)),
        Place::Partition(key) if !whole => Some(key.clone()),
        Place::Nowhere if source.partitioning == Partitioning::Date => None,
        _ => Some(PartitionKey::default()),
    }
}

/// Every partition that is listed or stored, with its listed files.
fn files_by_partition(
    source: &Source,
    files: Vec<SourceFile>,
    old: &StoredSource,
    whole: bool,
) -> BTreeMap<PartitionKey, Vec<SourceFile>> {
    let paths: HashSet<&String> = files.iter().map(|file| &file.input.path).collect();
    // New rules may spell a folder's value in another way. Its rows then move, and must not also stay.
    let has_moved = |stored: &SourcePartition| {
        source.partitioning != Partitioning::Date && stored.inputs.iter().any(|input| paths.contains(&input.path))
    };
    let staying = old.partitions.iter().filter(|(_, stored)| !has_moved(stored));
    let mut partitions: BTreeMap<_, _> = staying.map(|(key, _)| (key.clone(), Vec::new())).collect();
    for file in files {
        partitions.entry(key_of(source, &file, whole).unwrap_or_default()).or_default().push(file);
    }
    partitions
}
