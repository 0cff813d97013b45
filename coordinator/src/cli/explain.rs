//! `coordinator explain`.

use std::fmt::Write;

use indicatif::BinaryBytes;
use thresher_base::wording::{abbreviated_list, counted, grouped};
use thresher_base::{Result, resources};
use thresher_sql::Optimize;
use thresher_storage::{capabilities, size_of};
use tokio_util::sync::CancellationToken;

use super::args::Explain;
use super::summary::{printable, table};
use super::{json, print, warn};
use crate::allow::Allowed;
use crate::request::Request;
use crate::run::explain::{self, ExplainedPartition, ExplainedSource, ExplainedTable, Explanation};
use crate::run::{examine_sources, physical_plans, prepare};
use crate::runner::Local;
use crate::sources::connector;

/// More partitions in a row than this, with one reason, share a line.
const MAX_ALIKE_LINES: usize = 6;

pub fn explain(args: &Explain) -> Result<u8> {
    let request = Request { tuning: args.tuning.clone(), ..args.scope.request(&args.job)? };
    let mut job = request.job()?;
    if !args.job_only {
        job.sources = examine_sources(&job, &Allowed::default())?;
    }
    let program = prepare(&job, &request, &Allowed::default(), Optimize::Now)?;
    // As in a checkout without its data. An input that was named on the command line is expected to be there.
    let is_local_file = job
        .sources
        .iter()
        .any(|source| !connector(source).is_filled_by_runs() && source.location.relative_to(&job.input).is_some());
    let is_absent = is_local_file
        && args.job.input.is_none()
        && capabilities(&job.input).empty_folders
        && matches!(size_of(&job.input), Ok(None));
    let threads = args.threads.unwrap_or_else(resources::default_threads);
    let mut explanation = match args.job_only || is_absent {
        true => explain::of_job(&job, &program)?,
        false => explain::of_run(&job, &program, &request, threads)?,
    };
    if args.physical {
        let runner = Local::new(threads, resources::default_memory(), CancellationToken::new())?;
        let plans = physical_plans::describe(&job, &program, &request, &runner)?;
        explanation.tables.iter_mut().zip(plans).for_each(|(table, plan)| table.physical_plan = plan);
    }
    if is_absent && !args.job_only {
        explanation.warnings.push(format!("the input {} does not exist, so only the job file was checked", job.input));
    }
    print(&if args.json { json(&explanation) } else { printable(&render(&explanation)) });
    warn(&explanation.warnings, "are in --json");
    Ok(0)
}

fn render(explanation: &Explanation) -> String {
    let mut text = format!("{}: the job file is valid", explanation.job);
    if !explanation.sources.is_empty() {
        let all = || explanation.sources.iter().flat_map(|source| &source.partitions);
        let built = explanation.tables.iter().filter(|table| table.rebuilt == Some(true)).count();
        let _ = write!(
            text,
            "; a run would judge {} of {} and build {} of {}",
            grouped(all().filter(|partition| partition.runs).count() as u64),
            counted(all().count(), "source partition"),
            grouped(built as u64),
            counted(explanation.tables.len(), "table")
        );
    }
    text.push('\n');
    if !explanation.gates.is_empty() {
        let _ = writeln!(text, "\na gate on history would stop the run\n{}", explanation.gates.join("\n"));
    }
    if !explanation.losses.is_empty() {
        text += "\nthe run would drop rows that exist nowhere else\n";
        text.extend(explanation.losses.iter().map(|loss| format!("  {}\n", loss.message)));
    }
    text.extend(explanation.sources.iter().map(render_source));
    text.extend(explanation.tables.iter().map(render_table));
    text
}

fn render_source(source: &ExplainedSource) -> String {
    let line = |same: &[ExplainedPartition]| {
        let (first, last) = (&same[0], &same[same.len() - 1]);
        let name = match same.len() {
            1 => first.partition.clone(),
            count => format!("{} … {} ({})", first.partition, last.partition, grouped(count as u64)),
        };
        let sum = |of: fn(&ExplainedPartition) -> u64| Some(same.iter().map(of).sum::<u64>()).filter(|sum| *sum > 0);
        let numbers = [
            sum(|own| own.files as u64).map(grouped),
            sum(|own| own.bytes).map(|bytes| BinaryBytes(bytes).to_string()),
            sum(|own| own.splits as u64).map(grouped),
        ];
        let decision = [name, if first.runs { "yes" } else { "no" }.into(), first.why.clone()];
        decision.into_iter().chain(numbers.map(Option::unwrap_or_default)).collect()
    };
    let runs = source.partitions.chunk_by(|one, next| one.why == next.why);
    let lines = runs.flat_map(|same| same.chunks(if same.len() > MAX_ALIKE_LINES { same.len() } else { 1 })).map(line);
    let note = match source.delta_version {
        Some(version) => format!(": a Delta table, at version {version}"),
        None if source.stores_rows => ": its rows are stored".into(),
        None => String::new(),
    };
    let mut text = format!("\nsource {}{note}\n", source.name);
    if source.partitions.is_empty() {
        return text + " has no partition\n";
    }
    text += &table(&["partition", "runs", "why", "files", "size", "splits"], 3..6, lines);
    let mut sizes = source.splits.clone();
    sizes.sort_unstable();
    if let (Some(skew), Some(largest)) = (source.skew, sizes.last()) {
        let _ = writeln!(
            text,
            " {}: median {}, largest {}; skew {skew:.2} (the busiest of {} against their mean)",
            counted(sizes.len(), "split"),
            BinaryBytes(sizes[sizes.len() / 2]),
            BinaryBytes(*largest),
            counted(source.slots, "thread")
        );
    }
    if let Some(file) = &source.uncut {
        let _ = writeln!(
            text,
            " {file} cannot be cut, so one thread reads it all; store it as several files, or uncompressed"
        );
    }
    text
}

fn render_table(table: &ExplainedTable) -> String {
    let how = match table.strategy {
        "by_partition" => "by partition".into(),
        "by_lineage" => "by lineage: each partition from the input partitions that reach it".into(),
        "merged" => "from merged states: only changed input partitions are aggregated".into(),
        "changes" | "snapshots" => format!("from {}: only new input partitions are folded in", table.strategy),
        _ => format!("whole, because {}", table.why_whole.as_deref().unwrap_or_default()),
    };
    let mut text = format!("\ntable {}{}: built {how}\n", table.name, if table.delta { " (Delta)" } else { "" });
    let what = match &table.partitions {
        Some(partitions) => {
            format!("{} would be built ({})", counted(partitions.len(), "partition"), abbreviated_list(partitions))
        }
        None if table.whole => "it would be built".into(),
        None => "the partitions that it then finds would be built".into(),
    };
    match (&table.why, table.rebuilt) {
        (Some(why), _) => text += &format!(" {what}: {why}\n"),
        (None, Some(_)) => text += " it would stay as it is\n",
        (None, None) => {}
    }
    if !table.dimensions.is_empty() {
        let _ = writeln!(
            text,
            " a change in {} reaches only the partitions that have a changed key",
            table.dimensions.join(" or ")
        );
    }
    for left in &table.left {
        let _ = match left.partitions.len() {
            0 => writeln!(text, " it is not built: {}", left.why),
            count => writeln!(
                text,
                " {} would stay ({}): {}",
                counted(count, "partition"),
                abbreviated_list(&left.partitions),
                left.why
            ),
        };
    }
    for scan in &table.outline.scans {
        let columns = if scan.columns.len() == scan.all_columns {
            String::new()
        } else {
            format!(": {}", scan.columns.join(", "))
        };
        let of = counted(scan.all_columns, "column");
        let _ =
            writeln!(text, " reads {}, {} of {of}{}", scan.name, scan.columns.len(), columns.trim_end_matches(": "));
        text.extend(scan.filter.iter().map(|filter| format!("   where {filter}\n")));
    }
    text += " plan\n";
    text.extend(table.outline.plan.iter().map(|line| format!("   {line}\n")));
    if let Some(plan) = &table.physical_plan {
        text += " physical plan\n";
        text.extend(plan.iter().map(|line| format!("   {line}\n")));
    }
    text
}
