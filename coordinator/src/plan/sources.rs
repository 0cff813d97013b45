//! Decides, for each partition of a source, whether it is processed, left alone or frozen.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::sync::Arc;

use chrono::NaiveDate;
use thresher_base::digest::Digest;
use thresher_base::wording::some_of;
use thresher_base::{Error, Result};
use thresher_formats::output::PartitionKey;
use thresher_job::{Partitioning, Source};
use thresher_sql::Program;

use super::selection::Selection;
use super::survey::{Found, Place, Survey};
use super::undated::assign_days;
use super::{day_key, day_of, described};
use crate::request::Scope;
use crate::store::manifest::{EPOCH, InputFile, SourcePartition, StoredSource};

#[derive(Debug)]
pub struct SourcePlan {
    pub source: Arc<Source>,
    pub partitions: BTreeMap<PartitionKey, Partition>,
    /// What the manifest will say, apart from the partitions that are processed.
    pub stored: StoredSource,
    /// Partitions that have changed or are new, and that this run leaves.
    pub out_of_date: BTreeSet<PartitionKey>,
    /// New partitions that are dated after the execution day.
    pub waiting: BTreeSet<PartitionKey>,
    pub pruned: BTreeSet<PartitionKey>,
    pub warnings: Vec<String>,
}

#[derive(Debug)]
pub struct Partition {
    pub state: State,
    /// Of what reading it now gives; if it is frozen, of what is stored.
    pub version: Digest,
    /// The stored version, if it has changed but is dated after the execution day.
    pub waits: Option<Digest>,
    pub files: Vec<Found>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum State {
    Process,
    /// Stored, and read again only if a table or a reference needs it.
    Keep,
    /// Stored, and cannot be read again.
    Frozen,
}

/// What is known about a run when its sources are planned.
pub struct Planner<'a> {
    pub today: NaiveDate,
    pub scope: &'a Scope,
    pub pruned_before: Option<NaiveDate>,
    /// The manifest's files that are not on disk.
    pub missing: &'a HashSet<String>,
    /// The sources that are already planned, among them all that the next one references.
    pub earlier: &'a [SourcePlan],
}

/// A digest of all that decides a row's verdict. The gate and the location do not.
pub fn rules(source: &Source, program: &Program, run: &str) -> Digest {
    let Source { columns, partitioning, partition_columns, key, keep, missing, checks, .. } = source;
    let reading = (source.format, &source.encoding, source.delimiter, source.decimal);
    let volatile = program.checks_are_volatile(&source.name).then_some(run);
    let params = program.check_params(&source.name);
    Digest::of(&(columns, partitioning, partition_columns, key, keep, missing, checks, reading, params, volatile))
}

impl SourcePlan {
    pub fn is_whole(&self) -> bool {
        self.partitions.keys().any(PartitionKey::is_whole)
    }

    /// The one partition here that `referrer`, a partition of another source, depends on through
    /// the columns `on`. `None` if it depends on all.
    pub fn matching(&self, referrer: &PartitionKey, on: &[String]) -> Option<PartitionKey> {
        let values = referrer.values();
        let value = |name: &String| values.iter().find(|(own, _)| own == name).filter(|_| on.contains(name));
        let values = self.stored.partition_by.iter().map(value).collect::<Option<Vec<_>>>()?;
        (!self.is_whole())
            .then(|| PartitionKey::new(values.iter().map(|(name, value)| (name.as_str(), value.as_deref()))))
    }

    pub fn frozen(&self) -> impl Iterator<Item = &PartitionKey> {
        self.partitions.iter().filter(|(_, partition)| partition.state == State::Frozen).map(|(key, _)| key)
    }
}

/// A `references` check, as far as reruns care.
struct Reference<'a> {
    target: &'a SourcePlan,
    on: &'a [String],
    /// Of all the target's partitions.
    version: Digest,
    any_frozen: bool,
    /// Whether this run removes or processes any of the target's partitions.
    any_changed: bool,
}

impl Reference<'_> {
    /// The version of what `key` depends on, and whether any of that is frozen.
    fn of(&self, key: &PartitionKey) -> (Option<&Digest>, bool) {
        match self.target.matching(key, self.on).map(|key| self.target.partitions.get(&key)) {
            None => (Some(&self.version), self.any_frozen),
            Some(found) => (found.map(|found| &found.version), found.is_some_and(|found| found.state == State::Frozen)),
        }
    }

    /// Whether this run removes or processes anything that `key` depends on.
    fn reaches(&self, key: &PartitionKey) -> bool {
        self.target.matching(key, self.on).map_or(self.any_changed, |key| {
            self.target.pruned.contains(&key)
                || self.target.partitions.get(&key).is_some_and(|found| found.state == State::Process)
        })
    }
}

/// What tells one input file from another.
fn identity(file: &InputFile) -> (&str, u64, &str, Option<&Digest>) {
    match &file.content {
        Some(content) => ("", 0, "", Some(content)),
        None => (&file.path, file.size, &file.stamp, None),
    }
}

fn identities<'a>(files: impl Iterator<Item = &'a InputFile>) -> Vec<(&'a str, u64, &'a str, Option<&'a Digest>)> {
    let mut identities: Vec<_> = files.map(identity).collect();
    identities.sort();
    identities
}

/// Partitions that something could not reach, by what that is.
#[derive(Default)]
struct Unreached {
    rules: Vec<String>,
    files: Vec<String>,
    asked: Vec<String>,
    keys: Vec<String>,
}

impl Planner<'_> {
    pub fn plan(&self, source: &Arc<Source>, rules: Digest, survey: Survey, old: &StoredSource) -> Result<SourcePlan> {
        let Survey { mut files, skipped, mut warnings } = survey;
        let dated = source.partitioning == Partitioning::Date;
        let mut stored =
            StoredSource { rules, partition_by: source.partition_names(), dated, skipped, ..Default::default() };
        let whole = !dated && files.iter().any(|found| found.place == Place::Nowhere);
        let nothing = StoredSource::default();
        let old = if is_comparable(source, old, &stored, whole, &files)? { old } else { &nothing };
        if dated {
            let assigned = assign_days(source, files, old, self.today);
            (files, stored.undated) = (assigned.files, assigned.undated);
            warnings.extend(assigned.warnings);
        }

        let mut present: BTreeMap<PartitionKey, Vec<Found>> =
            old.partitions.keys().map(|key| (key.clone(), Vec::new())).collect();
        for found in files {
            let key = match &found.place {
                Place::Day(day) => day_key(source, *day),
                Place::Partition(key) if !whole => key.clone(),
                _ => PartitionKey::default(),
            };
            present.entry(key).or_default().push(found);
        }

        // New rules may give a folder's value another spelling. Its rows then move, and must not also stay.
        let paths: HashSet<String> = present.values().flatten().map(|found| found.input.path.clone()).collect();
        present.retain(|key, files| {
            let moved = |stored: &SourcePartition| stored.inputs.iter().any(|input| paths.contains(&input.path));
            dated || !files.is_empty() || !old.partitions.get(key).is_some_and(moved)
        });

        let (partitions, out_of_date, waiting, pruned) = Default::default();
        let mut plan =
            SourcePlan { source: source.clone(), partitions, stored, out_of_date, waiting, pruned, warnings };
        let selection = match self.scope {
            Scope::Partitions(pairs) => Selection::of(source, pairs)?,
            _ => None,
        };
        let references = self.references(source);
        let mut unreached = Unreached::default();
        for (key, files) in present {
            let stored = old.partitions.get(&key);
            let asked = selection.as_ref().map(|selection| selection.matches(&key));
            if let Some(partition) = self.decide(&mut plan, &key, files, stored, asked, &references, &mut unreached) {
                plan.stored.partitions.extend(stored.map(|stored| (key.clone(), stored.clone())));
                plan.partitions.insert(key, partition);
            }
        }
        // Content is remembered only for a day that has it, or else it would never be read.
        let is_read = |file: &InputFile, day: NaiveDate| {
            let key = day_key(source, day);
            let has = |stored: &SourcePartition| stored.inputs.iter().any(|input| input.content == file.content);
            Some(day) < self.pruned_before
                || plan.partitions.get(&key).is_some_and(|partition| partition.state == State::Process)
                || plan.stored.partitions.get(&key).is_some_and(has)
        };
        plan.stored.undated.retain(|(file, day)| is_read(file, *day));
        plan.warnings.extend(unreached.warnings(&source.name));
        Ok(plan)
    }

    fn references<'a>(&'a self, source: &'a Source) -> Vec<Reference<'a>> {
        let reference = |(_, name, on)| {
            let target = self.earlier.iter().find(|plan| plan.source.name == name)?;
            let versions: Vec<_> = target.partitions.iter().map(|(key, partition)| (key, &partition.version)).collect();
            let any_frozen = target.frozen().next().is_some();
            let any_changed = !target.pruned.is_empty()
                || target.partitions.values().any(|partition| partition.state == State::Process);
            Some(Reference { target, on, version: Digest::of(&versions), any_frozen, any_changed })
        };
        source.references().filter_map(reference).collect()
    }

    /// `asked` says whether `--partition` names it, if it names any of this source's.
    #[expect(clippy::too_many_arguments)]
    fn decide(
        &self,
        plan: &mut SourcePlan,
        key: &PartitionKey,
        mut files: Vec<Found>,
        stored: Option<&SourcePartition>,
        asked: Option<bool>,
        references: &[Reference],
        unreached: &mut Unreached,
    ) -> Option<Partition> {
        let day = day_of(key).filter(|_| plan.stored.dated);
        if day.is_some() && day < self.pruned_before {
            plan.pruned.extend(stored.map(|_| key.clone()));
            return None;
        }
        let waits = day > Some(self.today);
        let (referenced, frozen_references): (Vec<_>, Vec<_>) =
            references.iter().map(|reference| reference.of(key)).unzip();
        let refers_to_frozen = frozen_references.contains(&true);
        let rules = &plan.stored.rules;
        let version =
            |files: &[Found]| Digest::of(&(rules, identities(files.iter().map(|found| &found.input)), &referenced));
        let name = || described(&plan.source, key);

        let Some(stored) = stored else {
            let wanted = match self.scope {
                Scope::Changed | Scope::FullRefresh => true,
                // A source that the flags do not name is read once, since the others may need it.
                Scope::Partitions(_) => asked.unwrap_or(true),
                Scope::Prune(_) => false,
            };
            if waits || !wanted {
                if waits { &mut plan.waiting } else { &mut plan.out_of_date }.insert(key.clone());
                return None;
            }
            unreached.keys.extend(refers_to_frozen.then(name));
            // Judged without what it refers to, it must count as changed once that is back.
            let version = if refers_to_frozen { Digest::of(&version(&files)) } else { version(&files) };
            return Some(Partition { state: State::Process, version, waits: None, files });
        };

        let inputs: HashSet<_> = stored.inputs.iter().map(identity).collect();
        let is_stored = |found: &Found| inputs.contains(&identity(&found.input));
        let here: HashSet<_> = files.iter().map(|found| (identity(&found.input).0, &found.input.content)).collect();
        let any_gone = stored.inputs.iter().any(|input| !here.contains(&(identity(input).0, &input.content)));
        let expired = any_gone && day.is_some_and(|day| day != self.today);
        let forced = asked == Some(true) && !waits;
        if files.is_empty() || refers_to_frozen || (expired && !forced) {
            unreached.rules.extend((stored.rules != *rules).then(name));
            unreached.asked.extend(forced.then(name));
            unreached.files.extend((!forced && !files.iter().all(is_stored)).then(name));
            let version = stored.version.clone();
            return Some(Partition { state: State::Frozen, version, waits: None, files: Vec::new() });
        }

        let damaged = stored.files.iter().any(|file| self.missing.contains(&file.path));
        let changed = damaged || version(&files) != stored.version;
        // With the same files and rules this takes in nothing new, so it need not wait for its day.
        let needs_upgrade = !changed && stored.epoch != EPOCH;
        let process = forced || ((needs_upgrade || changed && !waits) && matches!(self.scope, Scope::Changed));
        plan.out_of_date.extend((needs_upgrade && !process).then(|| key.clone()));
        // Pruning takes in nothing new, but judges again what referred to the days that it removes.
        let follows = changed
            && matches!(self.scope, Scope::Prune(_))
            && references.iter().any(|reference| reference.reaches(key));
        if changed && !process {
            // Files that came later stay unread, if the stored ones are all there.
            let count = files.len();
            if files.iter().filter(|found| is_stored(found)).count() == stored.inputs.len() {
                files.retain(is_stored);
            }
            plan.out_of_date.extend((!waits && (!follows || files.len() < count)).then(|| key.clone()));
        }
        let version = version(&files);
        let state = if process || follows { State::Process } else { State::Keep };
        let waits = (waits && !follows && version != stored.version).then(|| stored.version.clone());
        Some(Partition { state, version, waits, files })
    }
}

/// Whether the stored partitions are of the same kind as today's. If not they are made afresh,
/// which is refused where that would lose history.
fn is_comparable(
    source: &Source,
    old: &StoredSource,
    new: &StoredSource,
    whole: bool,
    files: &[Found],
) -> Result<bool> {
    let was_whole = old.partitions.keys().any(PartitionKey::is_whole);
    let same_columns = (&old.partition_by, old.dated) == (&new.partition_by, new.dated);
    if same_columns && (files.is_empty() || was_whole == (whole || new.partition_by.is_empty())) {
        return Ok(true);
    }
    let here: HashSet<_> = files.iter().map(|found| &found.input.path).collect();
    let is_lost = |partition: &SourcePartition| {
        let mut gone = partition.inputs.iter().map(|input| !here.contains(&input.path));
        let changed = |input: &InputFile| input.content.is_some() && files.iter().all(|found| found.input != *input);
        if old.dated { gone.any(|gone| gone) || partition.inputs.iter().any(changed) } else { gone.all(|gone| gone) }
    };
    // A source that was one partition is replaced by whatever files it has now.
    let lost: Vec<_> =
        old.partitions.iter().filter(|(_, partition)| (!was_whole || files.is_empty()) && is_lost(partition)).collect();
    if lost.is_empty() {
        return Ok(false);
    }
    let change = match files.iter().find(|found| found.place == Place::Nowhere) {
        Some(found) if same_columns => {
            format!("{} is in no partition's folder, which makes the source one partition", found.input.path)
        }
        _ => "its partition columns have changed".into(),
    };
    Err(Error::input(
        &source.location,
        format!(
            "the source `{}` cannot be partitioned afresh: {change}, but the input of {} is gone",
            source.name,
            some_of(lost.iter().map(|(key, _)| if key.is_whole() { "its stored rows" } else { key.as_str() }))
        ),
        "undo the change, or give that history up with --full-refresh",
    ))
}

impl Unreached {
    fn warnings(self, source: &str) -> impl Iterator<Item = String> {
        let frozen = "frozen, because input is gone";
        let rebuild = "--partition rebuilds a partition from what is there now";
        [
            (
                self.rules,
                format!("the changed rules cannot reach what is {frozen}"),
                format!("restore the input to apply them; {rebuild}"),
            ),
            (
                self.files,
                format!("new or changed files were not read in what is {frozen}"),
                format!("restore the input; {rebuild}"),
            ),
            (
                self.asked,
                format!("--partition cannot rebuild what is {frozen}"),
                "restore its input, and that of what it references".into(),
            ),
            (
                self.keys,
                format!("references cannot match what is {frozen}, so rows may fail"),
                "restore the referenced input".into(),
            ),
        ]
        .into_iter()
        .filter(|(partitions, ..)| !partitions.is_empty())
        .map(move |(partitions, cause, remedy)| {
            format!("{source}: {cause}: {}. To mend this, {remedy}", some_of(partitions))
        })
    }
}
