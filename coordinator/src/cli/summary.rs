//! A run report, for a person at a terminal.

use std::fmt::Write;

use comfy_table::{CellAlignment, Table, presets};
use thresher_base::wording::{counted, grouped};
use thresher_common::quality::Counts;
use thresher_formats::output::Preview;

use crate::check_result::{CheckStatus, most_severe};
use crate::report::{Report, Status};

const MAX_REASONS: usize = 5;

pub fn render(report: &Report) -> String {
    if report.sources.is_empty() && report.error.is_some() {
        return String::new();
    }
    let mut text =
        format!("{}: {}run {} {}\n", report.job, if report.dry_run { "dry " } else { "" }, report.run, outcome(report));
    for kafka in report.sources.values().flat_map(|source| &source.kafka) {
        let _ = writeln!(text, "{} landed from the topic {}", counted(kafka.landed, "message"), kafka.topic);
    }
    if report.sources.values().any(|source| source.files > 0) {
        let rows = report.sources.iter().map(|(name, source)| {
            let Counts { read, accepted, rejected, warned, .. } = source.counts;
            [name.clone()].into_iter().chain([read, accepted, rejected, warned].map(grouped)).collect()
        });
        text += &format!("\n{}", table(&["source", "read", "accepted", "rejected", "warned"], 1..5, rows));
    }
    for (name, source) in report.sources.iter().filter(|(_, source)| !source.counts.checks.is_empty()) {
        let _ = writeln!(text, "\n{name} failed: {}", leading_reasons(&source.counts));
        for (kind, rows) in [("rejected", source.counts.rejected), ("warned", source.counts.warned)] {
            if rows > 0 && report.status == Status::Succeeded && !report.dry_run {
                let _ = writeln!(text, "  {kind} rows: {}", display_path(report, &format!("{kind}/{name}")));
            }
        }
    }
    text += &checks(report);
    if report.status == Status::Succeeded && report.dry_run {
        text += &changes(report);
    } else if report.status == Status::Succeeded && !report.tables.is_empty() {
        let rows = report.tables.iter().map(|(name, table)| {
            let written = if table.rebuilt { grouped(table.rows) } else { "unchanged".into() };
            vec![name.clone(), written, grouped(table.stored_rows), display_path(report, &table.path)]
        });
        text += &format!("\n{}", table(&["table", "rows written", "rows in all", "where"], 1..3, rows));
        for table in report.tables.values() {
            if let Some(preview) = table.preview.as_ref().filter(|preview| !preview.rows.is_empty()) {
                text += &format!("\n{}\n{}", table.path, preview_table(preview));
            }
        }
    }
    if let Some(page) = &report.page {
        let _ = writeln!(text, "\nreport: {}", display_path(report, page));
    }
    printable(&text)
}

fn changes(report: &Report) -> String {
    let diffs = || report.tables.iter().filter_map(|(name, table)| Some((name, table.diff.as_ref()?)));
    let rows = diffs().map(|(name, diff)| {
        let changed = diff.changed.map(grouped).unwrap_or_default();
        vec![name.clone(), grouped(diff.added), grouped(diff.removed), changed, diff.describe_columns()]
    });
    let mut text = format!(
        "\nnothing was committed; a run would change\n{}",
        table(&["table", "added", "removed", "changed", "columns"], 1..4, rows)
    );
    for (name, samples) in diffs().filter_map(|(name, diff)| Some((name, diff.samples.as_ref()?))) {
        text += &format!("\n{name}\n{}", preview_table(samples));
    }
    text
}

fn outcome(report: &Report) -> String {
    let partitions = &report.partitions;
    let mut text = match report.status {
        Status::Queued | Status::Running => return format!("is {}", report.status),
        Status::Succeeded => format!("succeeded in {:.2} s", report.millis as f64 / 1000.0),
        Status::Gated => return format!("was stopped by {}", report.gate_kind()),
        Status::Cancelled => return "was cancelled".into(),
        Status::Failed => return "failed".into(),
    };
    if let Some(commit) = &report.restored {
        return format!("{text}; the output is as run {commit} left it");
    }
    let _ = write!(text, "; {} processed", counted(partitions.processed, "partition"));
    for (count, word) in
        [(partitions.skipped, "skipped"), (partitions.frozen, "of them frozen"), (partitions.pruned, "pruned")]
    {
        if count > 0 {
            let _ = write!(text, ", {} {word}", grouped(count));
        }
    }
    text
}

/// How many checks had each status, in the partition where it was most severe. Those that rows of a source failed are
/// listed with it.
fn checks(report: &Report) -> String {
    let mut results = most_severe(&report.checks);
    let is_listed =
        |subject, name| report.sources.get(subject).is_some_and(|source| source.counts.checks.contains_key(name));
    let listed = results.extract_if(.., |result| is_listed(&result.subject, &result.name)).count();
    if results.is_empty() {
        return String::new();
    }
    let count =
        |status| Some(results.iter().filter(|result| result.status == status).count()).filter(|count| *count > 0);
    let counts = CheckStatus::ALL.into_iter().filter_map(|status| Some(format!("{} {status}", count(status)?)));
    format!("\n{}checks: {}\n", if listed > 0 { "other " } else { "" }, Vec::from_iter(counts).join(", "))
}

fn leading_reasons(counts: &Counts) -> String {
    let reasons = counts.leading_reasons();
    let mut shown: Vec<String> =
        reasons.iter().take(MAX_REASONS).map(|(reason, rows)| format!("{reason} {}", grouped(*rows))).collect();
    if reasons.len() > MAX_REASONS {
        shown.push(format!("and {}", counted(reasons.len() - MAX_REASONS, "more reason")));
    }
    shown.join(", ")
}

/// A path in the output, relative to the working folder if it is below that folder.
fn display_path(report: &Report, path_in_output: &str) -> String {
    let path = std::path::Path::new(&report.output).join(path_in_output);
    let working = std::env::current_dir().ok().filter(|working| working.parent().is_some());
    working.and_then(|working| path.strip_prefix(working).ok()).unwrap_or(&path).display().to_string()
}

fn preview_table(preview: &Preview) -> String {
    let is_number = |cell: &Option<String>| cell.as_ref().is_none_or(|text| text.parse::<f64>().is_ok());
    let numeric = (0..preview.columns.len())
        .filter(|&column| preview.rows.iter().all(|row| row.get(column).is_some_and(is_number)));
    let rows = preview.rows.iter().map(|row| row.iter().map(|cell| cell.clone().unwrap_or_default()).collect());
    table(&preview.columns, numeric, rows)
}

/// A table without borders. The columns in `numeric` are right-aligned.
pub fn table(
    header: &[impl AsRef<str>],
    numeric: impl Iterator<Item = usize>,
    rows: impl Iterator<Item = Vec<String>>,
) -> String {
    let mut table = Table::new();
    table.load_preset(presets::NOTHING).set_header(header.iter().map(AsRef::as_ref)).add_rows(rows);
    for column in numeric {
        if let Some(column) = table.column_mut(column) {
            column.set_cell_alignment(CellAlignment::Right);
        }
    }
    table.trim_fmt() + "\n"
}

/// Replaces the control characters that a terminal would act on.
pub fn printable(text: &str) -> String {
    text.chars().map(|c| if c.is_control() && c != '\n' { char::REPLACEMENT_CHARACTER } else { c }).collect()
}
