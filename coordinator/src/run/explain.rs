//! What a run would do, as its own planners decide it, without reading a row or writing a byte.

use std::collections::{BTreeMap, BTreeSet};

use serde::Serialize;
use thresher_base::Result;
use thresher_base::parallel::try_map;
use thresher_common::plan::Parallelism;
use thresher_common::quality::Split;
use thresher_job::Job;
use thresher_sql::{Method, Outline, Program, Query};

use super::planning::{Baseline, Planning};
use super::remedy::{self, Commands};
use super::{capture, losses, prediction};
use crate::output;
use crate::plan::gates::Gate;
use crate::plan::partition_label;
use crate::plan::sources::{self, Refinements, SkipReason, SourcePlan};
use crate::plan::splits::pack;
use crate::plan::tables::{BuildReason, Decision, FrozenReason, KeepReason, Strategy, TablePlan};
use crate::report::{LossReport, Report};
use crate::request::Request;
use crate::sources::{connector, ranges_of};
use crate::store::CapturedFile;

#[derive(Serialize)]
pub struct Explanation {
    pub format: u32,
    pub job: String,
    /// Empty if the input was not looked at.
    pub sources: Vec<ExplainedSource>,
    pub tables: Vec<ExplainedTable>,
    /// The gates on history that would stop the run, each with its ways on.
    pub gates: Vec<String>,
    /// The rows that the run would drop, and that exist nowhere else.
    pub losses: Vec<LossReport>,
    pub warnings: Vec<String>,
}

#[derive(Serialize)]
pub struct ExplainedSource {
    pub name: String,
    /// Whether its rows are stored, so that they outlive its files.
    pub stores_rows: bool,
    /// The version that would be read, if it is a Delta table.
    pub delta_version: Option<u64>,
    pub partitions: Vec<ExplainedPartition>,
    /// The bytes of each split that would be judged.
    pub splits: Vec<u64>,
    /// How much more the busiest slot would read than the average one.
    pub skew: Option<f64>,
    pub slots: usize,
    /// The file with the largest range that cannot be split, if that is what makes the skew.
    pub uncut: Option<String>,
}

#[derive(Serialize)]
pub struct ExplainedPartition {
    pub partition: String,
    pub runs: bool,
    pub why: String,
    pub files: usize,
    pub bytes: u64,
    pub splits: usize,
}

#[derive(Serialize)]
pub struct ExplainedTable {
    pub name: String,
    /// Whether it is published as a Delta table.
    pub delta: bool,
    /// How it is built: `whole`, `by_partition`, `by_lineage`, `merged`, `changes` or `snapshots`.
    pub strategy: &'static str,
    /// The inputs whose change is followed by key, so that fewer partitions may be built than `partitions` lists.
    pub dimensions: Vec<String>,
    pub whole: bool,
    pub why_whole: Option<String>,
    /// `None` if the input was not looked at.
    pub rebuilt: Option<bool>,
    pub why: Option<String>,
    /// Those that would be built, of a table that is built by partition. `None` if only a run can tell.
    pub partitions: Option<Vec<String>>,
    /// The targets that would stay although they have changed or are frozen, by the reason.
    pub left: Vec<LeftTargets>,
    #[serde(flatten)]
    pub outline: Outline,
    /// One operator a line, with its estimated rows.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub physical_plan: Option<Vec<String>>,
}

#[derive(Serialize)]
pub struct LeftTargets {
    pub why: String,
    /// Empty for a table that stays whole.
    pub partitions: Vec<String>,
}

fn strategy_name(query: &Query, strategy: &Strategy) -> &'static str {
    match (strategy, &query.method) {
        (Strategy::ByPartition(_), _) => "by_partition",
        (Strategy::ByLineage, _) => "by_lineage",
        (_, Method::Merged(..)) => "merged",
        (_, Method::Changes(table)) if table.declared.of_snapshots => "snapshots",
        (_, Method::Changes(_)) => "changes",
        _ => "whole",
    }
}

fn is_traced(query: &Query, input: &str) -> bool {
    matches!(&query.method, Method::Traced(reads, _) if reads.iter().any(|read| read.input == input))
}

/// From the job file alone.
pub fn of_job(job: &Job, program: &Program) -> Result<Explanation> {
    let table = |query: &Query| {
        let strategy = Strategy::of_query(query);
        Ok(ExplainedTable {
            name: query.table.name.clone(),
            delta: query.table.format.is_delta,
            strategy: strategy_name(query, &strategy),
            dimensions: query.method.dimensions().cloned().collect(),
            whole: strategy.is_whole(),
            why_whole: strategy.whole_reason().map(ToString::to_string),
            rebuilt: None,
            why: None,
            partitions: None,
            left: Vec::new(),
            outline: query.outline()?,
            physical_plan: None,
        })
    };
    let tables = program.queries.iter().map(table).collect::<Result<_>>()?;
    let (sources, gates, losses) = Default::default();
    let warnings = program.queries.iter().flat_map(Query::remarks).collect();
    Ok(Explanation { format: 1, job: job.name.clone(), sources, tables, gates, losses, warnings })
}

/// From the job file, the input and the output.
pub fn of_run(job: &Job, program: &Program, request: &Request, slots: usize) -> Result<Explanation> {
    let mut explanation = of_job(job, program)?;
    let mut report = Report { warnings: std::mem::take(&mut explanation.warnings), ..Report::new(request.date) };
    let (run, allowed) = (report.run.clone(), Default::default());
    let planning = Planning { job, program, request, allowed: &allowed, run: &run, slots };
    let snapshot = output::snapshot(job)?;
    snapshot.refuse_unlisted_files(job)?;
    planning.check_scope(&snapshot.manifest)?;
    let baseline = planning.baseline(&snapshot.manifest, BTreeSet::new(), &mut report)?;
    let captured = capture::pending(job, &snapshot.manifest, &CapturedFile::load(&job.output)?);
    let plans = planning.plan_sources(
        &baseline,
        planning.list_sources(&baseline, &captured),
        &Refinements::stored(job, &baseline.manifest, &baseline.missing),
        &mut report,
    )?;
    for plan in &plans {
        explanation.sources.push(explain_source(&planning, plan)?);
        report.warnings.extend(connector(&plan.source).explain_warning());
    }
    let mut gates: Vec<Gate> = plans.iter().flat_map(|plan| &plan.gates).cloned().collect();
    explain_tables(&planning, &baseline, &plans, &mut explanation.tables, &mut gates, &mut report.warnings)?;
    let describe = |gate: &Gate| Some(remedy::describe(gate, job.source(&gate.source)?, &Commands::new(request)));
    let losses = planning
        .losses(&baseline, &plans, &captured)?
        .iter()
        .map(|loss| losses::describe(loss, &snapshot.manifest))
        .collect();
    Ok(Explanation {
        gates: gates.iter().filter_map(describe).collect(),
        losses,
        warnings: report.warnings,
        ..explanation
    })
}

fn explain_source(planning: &Planning, plan: &SourcePlan) -> Result<ExplainedSource> {
    let processed_bytes = plan.processed().flat_map(|key| &plan.partitions[key].files).map(|file| file.file.size).sum();
    let split_bytes = planning.sizing().split_bytes(processed_bytes);
    let (mut partitions, mut splits) = (Vec::new(), Vec::<Split>::new());
    for (key, decision) in plan.decisions().filter(|(_, why)| *why != sources::Decision::Skip(SkipReason::Pruned)) {
        let files = plan.partitions.get(key).map_or(&[][..], |partition| &partition.files);
        let judged = if decision.is_processed() { files } else { &[] };
        let ranges = try_map(judged, |file| ranges_of(&plan.source, file, split_bytes))?;
        let own = pack(judged.iter().zip(&ranges).flat_map(|(file, ranges)| file.partitioned(ranges)), split_bytes, 0);
        partitions.push(ExplainedPartition {
            partition: partition_label(&plan.source, key),
            runs: decision.is_processed(),
            why: decision.to_string(),
            files: files.len(),
            bytes: files.iter().map(|file| file.file.size).sum(),
            splits: own.len(),
        });
        splits.extend(own);
    }
    partitions.sort_by(|a, b| a.partition.cmp(&b.partition));

    let slots = planning.slots;
    let weights: Vec<u64> = splits.iter().map(Split::weight).collect();
    let total: u64 = weights.iter().sum();
    let tasks = Parallelism { slots, task_bytes: None }.assign(&weights);
    let busiest = tasks.into_iter().map(|task| weights[task].iter().sum::<u64>()).max().unwrap_or(0);
    let largest = splits.iter().flat_map(|split| &split.files).max_by_key(|file| file.file_range.weight);
    let uncut = largest.filter(|file| file.file_range.weight > (4 * split_bytes).max(total / slots as u64));
    Ok(ExplainedSource {
        name: plan.source.name.clone(),
        stores_rows: plan.stores_rows,
        delta_version: plan.stored.delta.as_ref().map(|delta| delta.version),
        partitions,
        splits: splits.iter().map(|split| split.files.iter().map(|file| file.file_range.weight).sum()).collect(),
        skew: (total > 0).then(|| busiest as f64 * slots as f64 / total as f64),
        slots,
        uncut: uncut.map(|file| file.name.clone()),
    })
}

fn explain_tables(
    planning: &Planning,
    baseline: &Baseline,
    sources: &[SourcePlan],
    tables: &mut [ExplainedTable],
    gates: &mut Vec<Gate>,
    warnings: &mut Vec<String>,
) -> Result<()> {
    let mut tables = tables.iter_mut();
    // The partitioned tables whose partitions show only once they are built.
    let mut unknown: BTreeSet<&String> = BTreeSet::new();
    let planner = prediction::plan_tables(planning, baseline, sources, |query, plan, is_exact| {
        let Some(table) = tables.next() else { return };
        plan.gates.drain(..).for_each(|gate| gate.add_to(gates));
        warnings.extend(query.warnings.iter().cloned().chain(plan.warnings.drain(..)));

        let is_unknown = |name: &&String| unknown.contains(name) || !is_exact && is_traced(query, name);
        let unknown_inputs: Vec<String> = query.reads.iter().filter(is_unknown).cloned().collect();
        let (whole, reads_unknown) = (plan.strategy.is_whole(), !unknown_inputs.is_empty());
        let rebuilt = reads_unknown || !plan.build.is_empty();
        if !query.partition_columns.is_empty() && (reads_unknown || rebuilt && whole) {
            unknown.insert(&query.table.name);
        }
        let for_unknown = match baseline.manifest.tables.get(&table.name) {
            Some(_) => BuildReason::InputsChanged(unknown_inputs),
            None => BuildReason::of_new_table(&planning.request.scope),
        };
        let reasons = BuildReason::merge(plan.build_reasons().chain(reads_unknown.then_some(&for_unknown)));

        (table.whole, table.strategy) = (whole, strategy_name(query, &plan.strategy));
        table.why_whole = plan.strategy.whole_reason().map(ToString::to_string);
        table.rebuilt = Some(rebuilt);
        table.why = rebuilt.then(|| reasons.iter().map(ToString::to_string).collect::<Vec<_>>().join("; "));
        table.partitions = (!whole && !reads_unknown).then(|| plan.build.keys().map(ToString::to_string).collect());
        table.left = left_targets(plan);
    })?;
    warnings.extend(planner.upgrade_warning(&baseline.manifest));
    for name in planner.retired_names(&baseline.manifest) {
        warnings.push(format!("{name} is no longer in the job; a run removes it, unless it holds frozen rows"));
    }
    Ok(())
}

fn left_targets(plan: &TablePlan) -> Vec<LeftTargets> {
    let mut by_decision: BTreeMap<&Decision, Vec<String>> = BTreeMap::new();
    for (key, decision) in &plan.decisions {
        let is_ordinary = matches!(
            decision,
            Decision::Build(_) | Decision::Keep(KeepReason::Unchanged) | Decision::Frozen(FrozenReason::InputGone)
        );
        if !is_ordinary {
            by_decision.entry(decision).or_default().extend((!key.is_whole()).then(|| key.to_string()));
        }
    }
    by_decision
        .into_iter()
        .map(|(decision, partitions)| LeftTargets { why: decision.to_string(), partitions })
        .collect()
}
