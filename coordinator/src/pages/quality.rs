//! Each source's part of a run's page: where its rows went, and why.

use std::cmp::Reverse;

use maud::{Markup, html};
use thresher_base::wording::{abbreviated_list, counted, grouped};
use thresher_common::quality::Counts;
use thresher_common::table::{SampleSpec, Samples};
use thresher_job::{OnFail, Source};

use super::colour::Colour;
use super::details::{Details, SourceDetails};
use super::rules::FailedRule;
use super::text::{self, format_percent, name, percentage, sanitize};
use super::{charts, frame, rates};
use crate::report::{PastRun, Report, SourceReport, Status};

const MAX_SOURCES: usize = 12;
const MAX_REASONS: usize = 50;

pub fn section(report: &Report, details: &Details) -> Markup {
    let mut sources: Vec<_> = report.sources.iter().collect();
    sources.sort_by_key(|(_, source)| Reverse((source.counts.rejected, source.counts.warned)));
    let runs = [&details.past[..], &[PastRun::of(report)]].concat();
    html! {
        section id="sources" {
            h2 { "Sources" }
            @for (source, entry) in sources.iter().take(MAX_SOURCES) {
                (source_card(report, source, entry, details.sources.get(*source), &runs))
            }
            @if sources.len() > MAX_SOURCES {
                p.note {
                    "Not shown: " (counted(sources.len() - MAX_SOURCES, "source")) " with fewer rejected rows. See report.json."
                }
            }
        }
    }
}

/// A bar that divides the rows read into accepted, warned and rejected.
fn verdict_bar(counts: &Counts) -> Markup {
    let of = |rows| percentage(rows, counts.read);
    let clean = counts.accepted.saturating_sub(counts.warned);
    let parts = [
        (Colour::Accepted, counts.accepted, "accepted"),
        (Colour::Warned, counts.warned, "of them warned"),
        (Colour::Rejected, counts.rejected, "rejected"),
    ];
    let parts = parts.into_iter().filter(|(colour, rows, _)| *rows > 0 || *colour != Colour::Warned);
    let bar =
        [(Colour::Accepted, of(clean)), (Colour::Warned, of(counts.warned)), (Colour::Rejected, of(counts.rejected))];
    let legend =
        parts.map(|(colour, rows, word)| (colour, format!("{} {word} ({})", grouped(rows), format_percent(of(rows)))));
    html! {
        div.flow {
            (charts::stacked_bar(&bar))
            (charts::legend(legend))
        }
    }
}

fn source_card(
    report: &Report,
    source: &str,
    entry: &SourceReport,
    details: Option<&SourceDetails>,
    runs: &[PastRun],
) -> Markup {
    let counts = &entry.counts;
    let reasons = counts.leading_reasons();
    let by_partition = details.and_then(|details| details.partitions.chart(details.source.max_rejected_percent));
    let charts: Vec<_> = by_partition.into_iter().chain(rates::over_runs(source, runs)).collect();
    let folder = match report.status {
        Status::Succeeded => Some(String::new()),
        Status::Gated => Some(format!("_runs/{}/", report.run)),
        _ => None,
    };
    let row_folders =
        [("rejected", counts.rejected), ("warned", counts.warned)].into_iter().filter(|(_, rows)| *rows > 0);
    let row_folders = row_folders.filter_map(|(kind, _)| Some((kind, format!("{}{kind}/{source}", folder.as_ref()?))));
    html! {
        article.card.source {
            header {
                h3 { (name(source)) }
                p.note {
                    @if counts.read == 0 { "No row was judged in this run" }
                    @else { (counted(counts.read, "row")) " read from " (counted(entry.files, "file")) }
                }
            }
            @if counts.read > 0 { (verdict_bar(counts)) }
            @if !reasons.is_empty() {
                div.reasons {
                    @for (index, (reason, rows)) in reasons.iter().take(MAX_REASONS).enumerate() {
                        (reason_line(reason, *rows, counts, details, index == 0))
                    }
                }
            }
            @if !charts.is_empty() { div.pair { @for chart in charts { (chart) } } }
            footer {
                @if reasons.len() > MAX_REASONS {
                    p { "Not shown: " (counted(reasons.len() - MAX_REASONS, "rarer reason")) ". See report.json." }
                }
                @for (kind, folder) in row_folders {
                    p { "All " (kind) " rows are in " code { (text::path(&folder)) } "." }
                }
                @if let Some(kafka) = &entry.kafka {
                    p { (counted(kafka.landed, "message")) " landed from the topic " code { (name(&kafka.topic)) } "." }
                }
                @if !entry.undeclared_columns.is_empty() {
                    p { "Undeclared columns: " code { (sanitize(&abbreviated_list(&entry.undeclared_columns), 600)) } "." }
                }
            }
        }
    }
}

fn reason_line(reason: &str, rows: u64, counts: &Counts, details: Option<&SourceDetails>, is_open: bool) -> Markup {
    let rule = details.and_then(|details| Some((FailedRule::of(&details.source, reason)?, &*details.source)));
    let (colour, effect) = match rule.as_ref().map(|(rule, _)| rule.on_fail()) {
        Some(OnFail::Warn) => (Colour::Warned, Some("warns")),
        Some(OnFail::Fail) => (Colour::Rejected, Some("stops the run")),
        _ => (Colour::Rejected, None),
    };
    let max_rows = counts.checks.values().copied().max().unwrap_or(rows);
    let line = html! {
        span.what {
            strong { (name(reason)) }
            @if let Some(effect) = effect { span class={ "tag " (colour) } { (effect) } }
            @if let Some((rule, source)) = &rule { span.rule { (rule.description(source)) } }
        }
        (charts::stacked_bar(&[(colour, percentage(rows, max_rows))]))
        span.count { strong { (counted(rows, "row")) } small { (format_percent(percentage(rows, counts.read))) } }
    };
    let sampled = details.and_then(|details| {
        let found =
            details.samples.iter().find(|(sampled, samples)| sampled.reason == reason && !samples.rows().is_empty());
        found.map(|(sampled, samples)| samples_table(&details.source, sampled, samples, rows))
    });
    html! {
        @if let Some(samples) = sampled {
            details.reason open[is_open] { summary.line { (line) } (samples) }
        } @else {
            div.reason { div.line { (line) } }
        }
    }
}

fn samples_table(source: &Source, sampled: &SampleSpec, samples: &Samples, rows: u64) -> Markup {
    // An invalid value can be recovered from its raw record only if the record is JSON.
    let has_values =
        sampled.input_names.is_empty() || samples.rows().iter().flat_map(|row| &row.values).all(Option::is_some);
    let columns = if has_values { sampled.columns.len() } else { 0 };
    let table = html! {
        thead { tr {
            th scope="col" { "File" }
            th.number scope="col" { "Line" }
            @for column in &sampled.columns[..columns] { th.own scope="col" { (name(&source.columns[*column].name)) } }
            th scope="col" { "Record" }
        } }
        tbody { @for sample in samples.rows() {
            tr {
                td.file { (text::path(&sample.file)) }
                td.number { (sample.row) }
                @for value in sample.values.iter().take(columns) { td.value { (text::value(value.as_deref())) } }
                td.record { details { summary { (sanitize(&sample.raw, 500)) } } }
            }
        } }
    };
    html! {
        div.samples {
            (frame::scrollable_table(&format!("Rows that failed {}", name(&sampled.reason)), table))
            @if rows > samples.rows().len() as u64 {
                p.note { "The first " (samples.rows().len()) " of " (grouped(rows)) }
            }
        }
    }
}
