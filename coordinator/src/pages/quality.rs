//! Each source's part of a run's page: where its rows went, and why.

use std::cmp::Reverse;

use maud::{Markup, html};
use thresher_base::wording::{SENSITIVE, abbreviated_list, counted, grouped};
use thresher_common::quality::Counts;
use thresher_common::table::{SampleSpec, Samples};
use thresher_job::{OnFail, Raw, Source};
use thresher_sql::quoted;

use super::colour::Colour;
use super::details::{Details, SourceDetails};
use super::rules::FailedRule;
use super::text::{self, format_percent, name, percentage, sanitize};
use super::{charts, frame, rates};
use crate::plan::partition_label;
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
    let sampled = details.iter().flat_map(|details| &details.samples).map(|(sampled, _)| sampled);
    let stopping = report.checks.iter().filter(|result| result.subject == source && result.stops_run());
    let tripping = sampled.filter(|sampled| sampled.partition.is_some()).map(|sampled| &*sampled.reason);
    let mut tripping: Vec<&str> = tripping.chain(stopping.map(|result| &*result.name)).collect();
    tripping.retain(|name| counts.checks.contains_key(*name));
    let kept =
        details.iter().flat_map(|details| [("rejected", details.kept.rejected), ("warned", details.kept.warned)]);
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
                        @let is_open = if tripping.is_empty() { index == 0 } else { tripping.contains(reason) };
                        (reason_line(reason, *rows, counts, details, is_open))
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
                @for (kind, rows) in kept.filter(|(_, rows)| *rows > 0) {
                    p {
                        "Earlier runs left " (counted(rows, &format!("{kind} row"))) " in "
                        code { (text::path(&format!("{kind}/{source}"))) } ". To read them: "
                        code { "coordinator query job.toml 'SELECT * FROM " (kind) "." (name(&sql_name(source))) "'" }
                    }
                }
                @if let Some(kafka) = &entry.kafka {
                    p { (counted(kafka.landed, "message")) " landed from the topic " code { (name(&kafka.topic)) } "." }
                }
                @if !entry.skipped_lines.is_empty() {
                    @let kinds = entry.skipped_lines.iter().map(|(why, lines)| format!("{} {}", grouped(*lines), why.description()));
                    p { "Skipped lines: " (Vec::from_iter(kinds).join(", ")) "." }
                }
                @if !entry.undeclared_columns.is_empty() {
                    p { "Undeclared columns: " code { (sanitize(&abbreviated_list(&entry.undeclared_columns), 600)) } "." }
                }
            }
        }
    }
}

fn sql_name(name: &str) -> String {
    if name.chars().all(|c| c.is_alphanumeric() || c == '_') { name.to_owned() } else { quoted(name) }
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
    // A whole record would have the sensitive values too.
    let shows_record = source.raw == Raw::Declared || source.may_quote_records();
    let table = html! {
        thead { tr {
            th scope="col" { "File" }
            th.number scope="col" { "Line" }
            @for column in &sampled.columns { th.own scope="col" { (name(&source.columns[*column].name)) } }
            @if shows_record { th scope="col" { "Record" } }
        } }
        tbody { @for sample in samples.rows() {
            tr {
                td.file { (text::path(&sample.file)) }
                td.number { (sample.row) }
                @for (value, &column) in sample.values.iter().zip(&sampled.columns) {
                    td.value { (text::value(if source.columns[column].sensitive { Some(SENSITIVE) } else { value.as_deref() })) }
                }
                @if shows_record {
                    td.record { @if let Some(raw) = &sample.raw { details { summary { (sanitize(raw, 500)) } } } }
                }
            }
        } }
    };
    html! {
        div.samples {
            (frame::scrollable_table(&format!("Rows that failed {}", name(&sampled.reason)), table))
            @if let Some(key) = &sampled.partition {
                p.note { "From " (name(&partition_label(source, key))) ", which is past a gate" }
            } @else if rows > samples.rows().len() as u64 {
                p.note { "The first " (samples.rows().len()) " of " (grouped(rows)) }
            }
        }
    }
}
