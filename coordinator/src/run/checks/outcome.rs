//! What follows from a run's check results: warnings, or its end.

use std::collections::BTreeSet;

use thresher_base::wording::{counted, did_you_mean};
use thresher_base::{Error, Result};
use thresher_formats::output::Preview;
use thresher_job::{DatasetRule, Job, built_in};

use crate::allow::Allowed;
use crate::check_result::{CheckResult, CheckStatus, by_check};
use crate::manifest::Manifest;
use crate::report::Report;
use crate::request::{Request, names_gate};
use crate::run::Context;
use crate::run::prepare::is_written_by;
use crate::run::remedy::shell_word;
use crate::store::history;

/// A message names this many partitions in all, but at least a few for each check.
const MAX_PARTITIONS: usize = 20;
const MIN_PARTITIONS: usize = 3;
const MAX_SAMPLE_ROWS: usize = 4;
const MAX_SAMPLE_COLUMNS: usize = 8;

/// Finds what is wrong with the checks of a job or a call, before any row is read.
pub fn prepare(job: &Job, request: &Request, allowed: &Allowed) -> Result<()> {
    for check in &job.dataset_checks {
        let DatasetRule::Equals { location, .. } = &check.rule else { continue };
        allowed.check(location)?;
        if is_written_by(job, location) {
            let cause = format!("`equals` names {location}, where the job itself writes");
            return Err(job.file.error(
                &check.span,
                cause,
                "name a copy; to compare two tables of the job, use `no_rows` with EXCEPT ALL",
            ));
        }
    }
    let gates = gates_of(job);
    match request.ignore_gate.iter().find(|given| !gates.iter().any(|(subject, name)| names_gate(given, subject, name)))
    {
        None => Ok(()),
        Some(given) => {
            let known = |(subject, name): &(&str, &str)| {
                if given.contains('.') { format!("{subject}.{name}") } else { name.to_string() }
            };
            let known: BTreeSet<String> = gates.iter().map(known).collect();
            let remedy = did_you_mean(given, known.iter().map(String::as_str));
            Err(Error::usage(format!("--ignore-gate {given}: the job has no such check or gate"), remedy))
        }
    }
}

/// Each check and gate of the job, with its source or table.
fn gates_of(job: &Job) -> Vec<(&str, &str)> {
    use built_in::*;
    let mut gates: Vec<(&str, &str)> = job.dataset_checks.iter().map(|check| (&*check.subject, &*check.name)).collect();
    for source in &job.sources {
        let own = [MAX_REJECTED_PERCENT, ALLOW_EMPTY, ON_MISSING_COLUMN, ON_NEW_COLUMN, HISTORY];
        gates.extend(source.checks.iter().map(|check| &*check.name).chain(own).map(|name| (&*source.name, name)));
    }
    for table in &job.tables {
        let key = (!table.key.is_empty()).then_some(DUPLICATE_KEY);
        let of_changes = table.changes.iter().flat_map(|_| [DUPLICATE_KEY, MISSING_KEY, MAX_DELETED_PERCENT]);
        gates.extend(
            table.checks.iter().map(|check| &*check.name).chain(key).chain(of_changes).map(|name| (&*table.name, name)),
        );
    }
    gates
}

/// Whether a check has failed that the run may not let through.
pub fn will_stop(context: &Context, report: &Report) -> bool {
    report.checks.iter().any(|result| result.stops_run() && !context.request.ignores(&result.subject, &result.name))
}

/// Warns of what did not pass. If a check stops the run, moves the failing rows to the run's own folder and fails.
pub fn gate(context: &Context, new: &Manifest, report: &mut Report) -> Result<()> {
    let Context { job, attempt, request, .. } = context;
    let is_let_through = |result: &CheckResult| result.stops_run() && request.ignores(&result.subject, &result.name);
    let ignored = lines(report.checks.iter().filter(|result| is_let_through(result)), false);
    report.warnings.extend(ignored.iter().map(|line| format!("a gate was ignored: {line}")));
    report.checks.iter_mut().filter(|result| is_let_through(result)).for_each(|result| result.ignored = true);

    // The counts of a source's own row checks are in every summary.
    let is_counted = |result: &CheckResult| {
        job.source(&result.subject).is_some_and(|source| source.checks.iter().any(|check| check.name == result.name))
    };
    for group in by_check(report.checks.iter().filter(|result| result.warns() && !is_counted(result))) {
        let more = if group.len() > 1 {
            format!("; and so in {}", counted(group.len() - 1, "more partition"))
        } else {
            String::new()
        };
        report.warnings.push(format!("{}{more}", group[0].line()));
    }

    let stopping = || report.checks.iter().filter(|result| result.stops_run());
    if stopping().next().is_none() {
        return Ok(());
    }
    let of_sources =
        new.sources.values().flat_map(|source| source.partitions.values()).flat_map(|partition| &partition.files);
    let rows: Vec<_> = of_sources.chain(new.failing_rows_of_tables()).filter(|file| file.staged.is_some()).collect();
    context.host.runner.flush()?;
    history::keep_gated_rows(&job.output, &attempt.run, &context.staged, rows.iter().copied())?;
    let kinds: BTreeSet<&str> = rows.iter().filter_map(|file| file.path.split('/').next()).collect();
    let folder = history::folder(&job.output, &attempt.run);

    let gates = gates_of(job);
    let flag_value = |result: &CheckResult| match gates.iter().filter(|(_, name)| *name == result.name).count() {
        1 => shell_word(&result.name),
        _ => shell_word(&format!("{}.{}", result.subject, result.name)),
    };
    let error = Error::Gated {
        breaches: lines(stopping(), true),
        rejected: kinds.into_iter().map(|kind| folder.join(kind).to_string()).collect(),
        names: by_check(stopping()).iter().map(|group| flag_value(group[0])).collect(),
    };
    report.tables.clear();
    Err(error)
}

/// Names every check, and some of its partitions.
fn lines<'a>(results: impl Iterator<Item = &'a CheckResult>, with_samples: bool) -> Vec<String> {
    let groups = by_check(results.filter(|result| result.status == CheckStatus::Failed));
    let shown = (MAX_PARTITIONS / groups.len().max(1)).max(MIN_PARTITIONS);
    let mut lines = Vec::new();
    for group in groups {
        for result in group.iter().take(shown) {
            let samples = result.samples.iter().filter(|_| with_samples).flat_map(sample_lines);
            lines.push(samples.fold(result.line(), |text, sample| format!("{text}\n    {sample}")));
        }
        if group.len() > shown {
            let more = counted(group.len() - shown, "more partition");
            lines.push(format!("{}: and {more} failed `{}`", group[0].subject, group[0].name));
        }
    }
    lines
}

fn sample_lines(samples: &Preview) -> impl Iterator<Item = String> {
    samples.rows.iter().take(MAX_SAMPLE_ROWS).map(|row| {
        let pair =
            |(name, value): (&String, &Option<String>)| format!("{name} = {}", value.as_deref().unwrap_or("null"));
        let pairs: Vec<String> = samples.columns.iter().zip(row).take(MAX_SAMPLE_COLUMNS).map(pair).collect();
        // A value is text: it must not start a line of its own, or act on a terminal.
        pairs.join(", ").replace(char::is_control, " ")
    })
}
