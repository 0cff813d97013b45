//! Plans and builds a job's tables. Those that do not read each other are built at the same time.

use std::collections::BTreeSet;

use thresher_base::digest::Digest;
use thresher_base::parallel::try_map_deep;
use thresher_base::{Error, Result};
use thresher_formats::output::withhold;
use thresher_sql::Query;

use super::build::{Build, Written, locate};
use super::checks::Checker;
use super::incremental::Work;
use super::judge::Verdicts;
use super::keeper::Keeper;
use super::planning::Baseline;
use super::{Context, gate};
use crate::manifest::{Manifest, StoredTable};
use crate::pages::Details;
use crate::plan::tables::{TablePlan, TablePlanner};
use crate::report::{Report, TableReport};

/// One table's plan keeps most slots busy. A second fills those that it leaves idle while it plans, builds a hash table
/// or ends a stage. Each further one costs its memory.
const MAX_TABLES_AT_ONCE: usize = 4;

/// A table that is planned, and not yet in the new manifest.
struct Started<'a> {
    query: &'a Query,
    keeper: Keeper<'a>,
    plan: TablePlan,
    table: StoredTable,
    /// `None` if nothing of it is built.
    build: Option<Build<'a>>,
}

struct Builder<'r, 'a> {
    context: &'a Context<'a>,
    baseline: &'a Baseline<'a>,
    planner: TablePlanner<'a>,
    verdicts: &'r mut Verdicts<'a>,
    checker: &'r mut Checker<'a>,
    new: &'r mut Manifest,
    report: &'r mut Report,
    details: &'r mut Details,
}

/// Adds each table to `new`. Returns the planner, which has then recorded them all.
pub fn build_all<'a>(
    context: &'a Context,
    baseline: &'a Baseline,
    verdicts: &mut Verdicts<'a>,
    checker: &mut Checker<'a>,
    new: &mut Manifest,
    report: &mut Report,
    details: &mut Details,
) -> Result<TablePlanner<'a>> {
    let planner = context.planning().table_planner(baseline, verdicts.plans);
    let mut builder = Builder { context, baseline, planner, verdicts, checker, new, report, details };
    let mut group: Vec<Started> = Vec::new();
    for query in context.queries() {
        // A source is measured by the first table that reads it, and the others need not do so too.
        let must_precede = |started: &Started| {
            query.reads.contains(&started.query.table.name) || started.build.as_ref().is_some_and(Build::measures_input)
        };
        if group.iter().any(must_precede) {
            builder.complete(std::mem::take(&mut group))?;
        }
        group.push(builder.start(query)?);
    }
    builder.complete(group)?;
    Ok(builder.planner)
}

impl<'a> Builder<'_, 'a> {
    fn start(&mut self, query: &'a Query) -> Result<Started<'a>> {
        let Self { context, baseline, .. } = *self;
        let (old, plans) = (baseline.manifest.tables.get(&query.table.name), self.verdicts.plans);
        let keeper = Keeper::new(context, baseline, &query.table.name, query.sensitivity.is_read);
        let Self { planner, verdicts, checker, new, report, .. } = self;
        let mut work = Work { query, keeper, planner, verdicts, measurements: &mut checker.measurements, new };
        let mut plan = planner.plan(query, old, &work.examine()?)?;
        gate::check_history(context, baseline, plans, std::mem::take(&mut plan.gates), report)?;
        report.warnings.extend(query.warnings.iter().cloned().chain(plan.warnings.drain(..)));
        let table = plan.kept_table(query, old);
        let build =
            (!plan.build.is_empty()).then(|| Build::prepare(&mut work, &plan, (old, &table), report)).transpose()?;
        Ok(Started { query, keeper: work.keeper, plan, table, build })
    }

    fn complete(&mut self, group: Vec<Started<'a>>) -> Result<()> {
        let builds = Vec::from_iter(group.iter().filter_map(|started| started.build.as_ref()));
        let (is_alone, mut results) = (builds.len() == 1, self.run_at_once(&builds)?.into_iter());
        for started in group {
            let result = started.build.as_ref().and_then(|_| results.next());
            self.finish(started, result, is_alone)?;
        }
        Ok(())
    }

    /// An error in the list is one that the table may yet recover from.
    fn run_at_once(&self, builds: &[&Build]) -> Result<Vec<Result<Written>>> {
        let (context, log) = (self.context, tracing::Span::current());
        if let Some(first) = builds.first() {
            context.host.meter.begin(&first.stage(), builds.iter().map(|build| build.input_bytes()).sum());
        }
        let failure = std::sync::OnceLock::new();
        let run = |build: &&Build| match log.in_scope(|| build.run()) {
            Err(error) if !build.may_recover_from(&error) => {
                // The others then fail for being cancelled.
                failure.get_or_init(|| error.clone());
                context.stop.cancel();
                Err(error)
            }
            result => Ok(result),
        };
        let at_once = context.parallelism().slots.min(MAX_TABLES_AT_ONCE);
        try_map_deep(at_once, builds, run).map_err(|error| failure.into_inner().unwrap_or(error))
    }

    fn finish(&mut self, started: Started<'a>, result: Option<Result<Written>>, was_alone: bool) -> Result<()> {
        let Started { query, keeper, plan, mut table, build } = started;
        let (context, name) = (self.context, &query.table.name);
        let old = self.baseline.manifest.tables.get(name);
        let Self { planner, verdicts, checker, new, report, .. } = self;
        let mut work = Work { query, keeper, planner, verdicts, measurements: &mut checker.measurements, new };
        let mut rows = 0;
        if let Some((mut build, result)) = build.zip(result) {
            let written = match result {
                Err(Error::Memory { .. }) if !was_alone => build.run(),
                result => result,
            };
            let written = written.or_else(|error| build.run_on_all_input(&mut work, error))?;
            rows = build.add(&mut work, &mut table, &plan, written)?;
            work.measurements.add_sources(context, work.verdicts)?;
            build.rewrite_kept_partitions(&mut table, report)?;
            old.map(|old| work.mark_same_rows(&mut table, old)).transpose()?;
        }
        let states = work.into_states(!plan.build.is_empty());
        table.preview.iter_mut().for_each(|preview| withhold(&mut preview.rows, &query.sensitivity.columns));
        let used: BTreeSet<&Digest> = table.partitions.values().map(|partition| &partition.columns).collect();
        table.columns.retain(|digest, _| used.contains(digest));

        let entry = TableReport {
            rows,
            stored_rows: table.files().map(|file| file.rows).sum(),
            rebuilt: !plan.build.is_empty(),
            path: query.table.export.as_ref().map_or(name, |export| &export.path).clone(),
            preview: table.preview.clone(),
            diff: None,
        };
        self.report.tables.insert(name.clone(), entry);
        self.details.add_table(query, &table, |file| locate(context, file));
        self.planner.record(query, &plan, &table, old);
        self.new.tables.insert(name.clone(), table);
        self.new.states.extend((!states.is_empty()).then(|| (name.clone(), states)));
        Ok(())
    }
}
