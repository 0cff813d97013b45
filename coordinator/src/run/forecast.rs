//! What a run would do, found by its own planners without reading a row or writing a byte.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use serde::Serialize;
use thresher_base::Result;
use thresher_base::digest::Digest;
use thresher_base::parallel::try_map;
use thresher_base::wording::counted;
use thresher_common::plan::Parallelism;
use thresher_common::quality::Split;
use thresher_formats::output::PartitionKey;
use thresher_job::Job;
use thresher_sql::{Outline, Program, Query};

use super::planning::Planning;
use crate::plan::sources::{Partition, SourcePlan, State};
use crate::plan::splits::pack;
use crate::plan::tables::{Input, TablePlan};
use crate::plan::{described, upgrade};
use crate::report::Report;
use crate::request::{Request, Scope};
use crate::store::Snapshot;
use crate::store::manifest::{EPOCH, Manifest, SourcePartition, StoredFile, StoredTable, TablePartition};

#[derive(Serialize)]
pub struct Forecast {
    pub format: u32,
    pub job: String,
    /// Empty if the input was not looked at.
    pub sources: Vec<SourceForecast>,
    pub tables: Vec<TableForecast>,
    pub warnings: Vec<String>,
}

#[derive(Serialize)]
pub struct SourceForecast {
    pub name: String,
    pub partitions: Vec<PartitionForecast>,
    /// The bytes of each split that would be judged.
    pub splits: Vec<u64>,
    /// How much more the busiest slot would read than the average one.
    pub skew: Option<f64>,
    pub slots: usize,
    /// The file with the largest piece that cannot be cut, if that is what makes the skew.
    pub uncut: Option<String>,
}

#[derive(Serialize)]
pub struct PartitionForecast {
    pub partition: String,
    pub runs: bool,
    pub why: String,
    pub files: usize,
    pub bytes: u64,
    pub splits: usize,
}

#[derive(Serialize)]
pub struct TableForecast {
    pub name: String,
    pub whole: bool,
    pub why_whole: Option<&'static str>,
    /// `None` if the input was not looked at.
    pub rebuilt: Option<bool>,
    pub why: Option<String>,
    /// Those that would be built, of a table that is built by partition. `None` if only a run can tell.
    pub partitions: Option<Vec<String>>,
    #[serde(flatten)]
    pub outline: Outline,
}

/// From the job file alone.
pub fn of_job(job: &Job, program: &Program) -> Result<Forecast> {
    let table = |query: &Query| {
        let why_whole = why_whole(query);
        let (name, outline) = (query.table.name.clone(), query.outline()?);
        Ok(TableForecast {
            name,
            whole: why_whole.is_some(),
            why_whole,
            rebuilt: None,
            why: None,
            partitions: None,
            outline,
        })
    };
    let tables = program.queries.iter().map(table).collect::<Result<_>>()?;
    Ok(Forecast { format: 1, job: job.name.clone(), sources: Vec::new(), tables, warnings: Vec::new() })
}

pub fn of_run(job: &Job, program: &Program, request: &Request, slots: usize) -> Result<Forecast> {
    let mut forecast = of_job(job, program)?;
    let mut report = Report::new(request.date);
    let (run, allowed) = (report.run.clone(), Default::default());
    let planning = Planning { job, program, request, allowed: &allowed, run: &run, slots };
    let snapshot = Snapshot::take(&job.output, &job.name)?;
    snapshot.refuse_unlisted_files(job)?;
    let old = snapshot.manifest;
    planning.check_scope(&old)?;
    let base = if request.scope == Scope::FullRefresh { Manifest::empty(&job.name) } else { old };
    let missing = planning.missing_files(&base, &BTreeSet::new(), &mut report)?;
    let plans = planning.sources(&base, base.pruned_before, &missing, &mut report)?;
    for plan in &plans {
        forecast.sources.push(source(&planning, plan, &base, &missing)?);
        let topic = plan.source.kafka.iter().map(|kafka| &kafka.topic);
        report
            .warnings
            .extend(topic.map(|topic| format!("a run would first drain the topic {topic}, which was not asked")));
    }

    let mut inputs: BTreeMap<_, _> =
        plans.iter().map(|plan| (plan.source.name.clone(), Input::of_source(plan))).collect();
    // Tables whose partitions show only once they are built.
    let mut open: BTreeSet<&String> = BTreeSet::new();
    let mut not_upgraded = Vec::new();
    for (query, table) in program.queries.iter().zip(&mut forecast.tables) {
        let stored = base.tables.get(&table.name);
        let mut plan = planning.tables(&inputs, &missing).plan(query, stored)?;
        report.warnings.append(&mut plan.warnings);
        let upgrade = std::mem::take(&mut plan.upgrade);
        not_upgraded.extend(upgrade.is_incomplete.then_some(&query.table.name));
        let follows_open = query.reads.iter().any(|name| open.contains(name));
        let rebuilt = follows_open || !plan.build.is_empty();
        if follows_open || (rebuilt && plan.whole && !query.partition_columns.is_empty()) {
            open.extend((!query.partition_columns.is_empty()).then_some(&query.table.name));
        }
        table.whole = plan.whole;
        table.why_whole = table.why_whole.or(plan.whole.then_some("what it reads is not in folders by partition"));
        table.partitions = (!plan.whole && !follows_open).then(|| plan.build.keys().map(ToString::to_string).collect());
        table.rebuilt = Some(rebuilt);
        let is_upgrade = plan.build.keys().all(|unit| upgrade.units.contains(unit));
        table.why = rebuilt.then(|| why_rebuilt(query, stored, &inputs, &open, &missing, &request.scope, is_upgrade));
        inputs.insert(table.name.clone(), Input::of_table(&as_built(query, plan, stored, &run), stored, &upgrade));
    }
    if planning.takes_all_changes() && base.epoch != EPOCH {
        report.warnings.extend(upgrade::warning(&plans, &not_upgraded));
    }
    let retired = base.tables.keys().filter(|name| !inputs.contains_key(*name));
    report.warnings.extend(
        retired.map(|name| format!("{name} is no longer in the job; a run removes it, unless it holds frozen rows")),
    );
    Ok(Forecast { warnings: report.warnings, ..forecast })
}

fn source(planning: &Planning, plan: &SourcePlan, old: &Manifest, missing: &HashSet<String>) -> Result<SourceForecast> {
    let stored = |key| old.sources.get(&plan.source.name)?.partitions.get(key);
    let running = plan.partitions.values().filter(|partition| partition.state == State::Process);
    let target =
        planning.sizing().target(running.flat_map(|partition| &partition.files).map(|found| found.file.size).sum());
    let (mut partitions, mut splits) = (BTreeMap::new(), Vec::<Split>::new());
    for (key, partition) in &plan.partitions {
        let runs = partition.state == State::Process;
        let files = if runs { &partition.files[..] } else { &[] };
        let file_ranges = try_map(files, |found| found.file_ranges(&plan.source, target))?;
        let own =
            pack(files.iter().zip(&file_ranges).flat_map(|(found, file_ranges)| found.parts(file_ranges)), target, 0);
        let why = match partition.state {
            State::Process => why_processed(plan, partition, stored(key), missing, &planning.request.scope),
            State::Frozen => "frozen: input is gone, so what is stored stays".into(),
            State::Keep if partition.waits.is_some() => "changed, but dated after --date".into(),
            State::Keep if plan.out_of_date.contains(key) => "changed, but not named by --partition".into(),
            State::Keep => "unchanged".into(),
        };
        let (files, bytes) = (partition.files.len(), partition.files.iter().map(|found| found.file.size).sum());
        let partition = described(&plan.source, key);
        partitions
            .insert(partition.clone(), PartitionForecast { partition, runs, why, files, bytes, splits: own.len() });
        splits.extend(own);
    }
    let left = plan.out_of_date.iter().map(|key| (key, "new, but not named by --partition"));
    for (key, why) in left.chain(plan.waiting.iter().map(|key| (key, "new, but dated after --date"))) {
        let partition = described(&plan.source, key);
        let left = PartitionForecast {
            partition: partition.clone(),
            runs: false,
            why: why.into(),
            files: 0,
            bytes: 0,
            splits: 0,
        };
        partitions.entry(partition).or_insert(left);
    }

    let weights: Vec<u64> = splits.iter().map(Split::weight).collect();
    let total: u64 = weights.iter().sum();
    let shares = Parallelism { slots: planning.slots, task_bytes: None }.assign(&weights);
    let busiest = shares.into_iter().map(|share| weights[share].iter().sum::<u64>()).max().unwrap_or(0);
    let skew = (total > 0).then(|| busiest as f64 * planning.slots as f64 / total as f64);
    let largest = splits.iter().flat_map(|split| &split.files).max_by_key(|part| part.file_range.weight);
    let uncut = largest
        .filter(|part| part.file_range.weight > 4 * target && part.file_range.weight > total / planning.slots as u64);
    let (name, slots, uncut) = (plan.source.name.clone(), planning.slots, uncut.map(|part| part.name.clone()));
    let splits = splits.iter().map(|split| split.files.iter().map(|part| part.file_range.weight).sum()).collect();
    Ok(SourceForecast { name, partitions: partitions.into_values().collect(), splits, skew, slots, uncut })
}

fn why_processed(
    plan: &SourcePlan,
    partition: &Partition,
    stored: Option<&SourcePartition>,
    missing: &HashSet<String>,
    scope: &Scope,
) -> String {
    let Some(stored) = stored else { return why_new(scope) };
    let before: BTreeMap<_, _> = stored.inputs.iter().map(|input| (&input.path, input)).collect();
    let now = || partition.files.iter().map(|found| (before.get(&found.input.path), &found.input));
    let new = now().filter(|(before, _)| before.is_none()).count();
    let changed = now()
        .filter(|(before, now)| {
            before.is_some_and(|before| before != now && (now.content.is_none() || before.content != now.content))
        })
        .count();
    let gone = (before.len() + new).saturating_sub(partition.files.len());
    let files = [(new, "new"), (changed, "changed"), (gone, "gone")].into_iter().filter(|(count, _)| *count > 0);
    let mut reasons: Vec<String> = files.map(|(count, what)| format!("{} {what}", counted(count, "file"))).collect();
    reasons.extend((stored.rules != plan.stored.rules).then(|| "its rules changed".into()));
    reasons.extend(is_damaged(stored.files.iter(), missing).then(|| "its stored files are gone or altered".into()));
    reasons.extend((stored.epoch != EPOCH).then(|| "another release judged it".into()));
    match reasons.is_empty() {
        true if stored.version == partition.version => "named by --partition".into(),
        true => "what it references changed".into(),
        false => reasons.join(", "),
    }
}

fn why_new(scope: &Scope) -> String {
    if *scope == Scope::FullRefresh { "--full-refresh" } else { "new" }.into()
}

fn is_damaged<'a>(mut files: impl Iterator<Item = &'a StoredFile>, missing: &HashSet<String>) -> bool {
    files.any(|file| missing.contains(&file.path))
}

fn why_whole(query: &Query) -> Option<&'static str> {
    match &query.alignment {
        _ if query.table.export.is_some() => Some("it is one file"),
        _ if query.partition_columns.is_empty() => Some("it has no `partition_by`"),
        Ok(aligned) if !aligned.is_empty() => None,
        _ => Some("its plan does not show that each partition comes from the same partition of what it reads"),
    }
}

fn why_rebuilt(
    query: &Query,
    stored: Option<&StoredTable>,
    inputs: &BTreeMap<String, Input>,
    open: &BTreeSet<&String>,
    missing: &HashSet<String>,
    scope: &Scope,
    is_upgrade: bool,
) -> String {
    let Some(stored) = stored else { return why_new(scope) };
    let has_changed = |name: &&String| {
        let input = &inputs[*name];
        open.contains(name) || !input.removed.is_empty() || input.partitions.values().any(|partition| partition.fresh)
    };
    match query.reads.iter().filter(has_changed).map(String::as_str).collect::<Vec<_>>() {
        changed if !changed.is_empty() => format!("{} would change", changed.join(" and ")),
        _ if query.volatile => "it calls a function such as now()".into(),
        _ if is_damaged(stored.files().chain(&stored.export), missing) => "its stored files are gone or altered".into(),
        _ if is_upgrade => "another release built it, or its `delta_encoding` has changed".into(),
        _ => "its SQL, a parameter or what it reads has changed since it was built".into(),
    }
}

/// The table as its readers would find it. One that is built whole is taken to get the partitions that it has.
fn as_built(query: &Query, plan: TablePlan, stored: Option<&StoredTable>, run: &str) -> StoredTable {
    let built = |version: &Digest| TablePartition {
        version: version.clone(),
        files: vec![StoredFile { path: run.to_owned(), rows: 0, size: 0, checksum: None, staged: None }],
        ..TablePartition::default()
    };
    let mut partitions = plan.kept;
    match plan.build.get(&PartitionKey::default()).filter(|_| !query.partition_columns.is_empty()) {
        Some(version) => stored.iter().flat_map(|stored| stored.partitions.keys()).for_each(|key| {
            partitions.entry(key.clone()).or_insert_with(|| built(version));
        }),
        None => partitions.extend(plan.build.iter().map(|(key, version)| (key.clone(), built(version)))),
    }
    StoredTable { partitions, partition_by: query.table.partition_by.clone(), ..StoredTable::default() }
}
