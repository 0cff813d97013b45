//! A run's page, which begins with its outcome.

use maud::{Markup, html};
use thresher_base::wording::{counted, grouped};
use thresher_common::quality::Counts;

use super::colour::Colour;
use super::details::Details;
use super::text::{self, format_duration, format_percent, format_time, name, percentage, sanitize};
use super::{changes, checks, frame, graph, quality, tables, timeline};
use crate::report::{Report, Status};

const MAX_WARNINGS: usize = 50;
/// A longer list of warnings starts collapsed, so that it does not push the rest off the screen.
const MAX_EXPANDED_WARNINGS: usize = 3;

pub fn page(report: &Report, details: &Details) -> Markup {
    let has_tables = report.status == Status::Succeeded && !report.tables.is_empty() && !report.dry_run;
    let stopped_by = checks::stopped_by(report);
    let sections = [
        changes::section(report).map(|section| ("#changes", "Changes", section)),
        checks::section(report, details).map(|section| ("#checks", "Checks", section)),
        (!report.sources.is_empty()).then(|| ("#sources", "Sources", quality::section(report, details))),
        has_tables.then(|| ("#tables", "Tables", tables::section(report, details))),
        graph::section(report, details).map(|section| ("#job", "Job", section)),
        (!report.tasks.is_empty()).then(|| ("#tasks", "Tasks", timeline::section(report))),
    ];
    let links = html! { @for (target, title, _) in sections.iter().flatten() { a href=(target) { (title) } } };
    let counts = Counts::sum(report.sources.values().map(|source| &source.counts));
    let content = html! {
        (outcome(report, &lead_sentence(report, &counts)))
        @if let Some(stopped_by) = &stopped_by { (stopped_by) }
        @if let Some(error) = &report.error {
            @let message = html! { pre class={ "error " (report.status) } { (sanitize(error, 8000)) } };
            @if stopped_by.is_some() { details.more.message { summary { "The whole message, with the ways on" } (message) } } @else { (message) }
        }
        @if counts.read > 0 { (totals(report, &counts)) }
        @if !report.warnings.is_empty() { (warnings(&report.warnings)) }
        @for (_, _, section) in sections.iter().flatten() { (section) }
        footer.end {
            @if !report.output.is_empty() { p { "Output " code { (text::path(&report.output)) } } }
            @if let Some(trace) = &report.trace_id { p { "Trace " code { (name(trace)) } } }
        }
    };
    frame::page(&format!("{} {}", job_name(report), report.status), None, links, content)
}

/// The job's name, which a run does not have until its job file has been read.
pub fn job_name(report: &Report) -> String {
    if report.job.is_empty() { "Unnamed job".into() } else { name(&report.job) }
}

pub fn outcome(report: &Report, sentence: &str) -> Markup {
    let partitions = &report.partitions;
    let counts =
        [(partitions.skipped, "skipped"), (partitions.frozen, "of them frozen"), (partitions.pruned, "pruned")];
    html! {
        header.outcome {
            div.title { h1 { (job_name(report)) } (frame::status(report.status)) @if report.dry_run { span.status { "dry run" } } }
            p.lead { (sentence) }
            dl.facts {
                div { dt { "Run" } dd { (name(&report.run)) } }
                div { dt { "Started" } dd { (format_time(report.started)) } }
                @if report.exit_code.is_some() { div { dt { "Took" } dd { (format_duration(report.millis)) } } }
                div { dt { "Execution day" } dd { (report.date) } }
                @if partitions.processed + partitions.skipped + partitions.pruned > 0 {
                    div { dt { "Partitions" } dd {
                        (grouped(partitions.processed)) " processed"
                        @for (count, word) in counts { @if count > 0 { ", " (grouped(count)) " " (word) } }
                    } }
                }
            }
        }
    }
}

fn lead_sentence(report: &Report, counts: &Counts) -> String {
    let built = report.tables.values().filter(|table| table.rebuilt).count();
    let published = match built {
        0 => String::new(),
        built => format!(" and published {}", counted(built, "table")),
    };
    match report.status {
        Status::Succeeded if report.dry_run => "This was a dry run. The output is as it was before it.".into(),
        Status::Succeeded if counts.read == 0 && built + report.partitions.pruned as usize == 0 => {
            "The run found no row to judge and no table to build.".into()
        }
        Status::Succeeded if counts.read == 0 => format!("The run judged no new row{published}."),
        Status::Succeeded if counts.rejected == 0 => format!("The run accepted every row{published}."),
        Status::Succeeded => {
            format!("The run accepted {} of {}{published}.", grouped(counts.accepted), counted(counts.read, "row"))
        }
        Status::Gated => {
            format!("The run was stopped by {}. The output is as it was before the run.", report.gate_kind())
        }
        Status::Failed => "The run ended with an error.".into(),
        Status::Cancelled => "The run was cancelled. The output is as it was before the run.".into(),
        Status::Queued | Status::Running => "The run has not ended.".into(),
    }
}

fn totals(report: &Report, counts: &Counts) -> Markup {
    let files: u64 = report.sources.values().map(|source| source.files).sum();
    let from_files = format!("from {}", counted(files, "file"));
    let of_read = |rows| format!("{} of those read", format_percent(percentage(rows, counts.read)));
    html! {
        dl.tiles {
            (frame::tile(Colour::Plain, "Rows read", &grouped(counts.read), &from_files))
            (frame::tile(Colour::Accepted, "Accepted", &grouped(counts.accepted), &of_read(counts.accepted)))
            (frame::tile(Colour::Rejected, "Rejected", &grouped(counts.rejected), &of_read(counts.rejected)))
            (frame::tile(Colour::Warned, "Warned", &grouped(counts.warned), "accepted with a warning"))
        }
    }
}

fn warnings(warnings: &[String]) -> Markup {
    html! {
        details.warnings open[warnings.len() <= MAX_EXPANDED_WARNINGS] {
            summary { (counted(warnings.len(), "warning")) }
            ul {
                @for warning in warnings.iter().take(MAX_WARNINGS) { li { (sanitize(warning, 1500)) } }
                @if warnings.len() > MAX_WARNINGS { li { "The rest are in report.json." } }
            }
        }
    }
}
