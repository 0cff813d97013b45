//! Each source's part of a run's page: where its rows went, and why.

use std::cmp::Reverse;

use maud::{Markup, html};
use thresher_base::wording::{counted, grouped, some_of};
use thresher_common::quality::Counts;
use thresher_common::table::{Sampled, Samples};
use thresher_job::{OnFail, Source};

use super::details::{Details, SourceDetails};
use super::rules::Cause;
use super::text::{self, name, percent, share, shown};
use super::{charts, frame, rates};
use crate::report::{PastRun, Report, SourceReport, Status};

const SOURCES: usize = 12;
const REASONS: usize = 50;

pub fn section(report: &Report, details: &Details) -> Markup {
    let mut sources: Vec<_> = report.sources.iter().collect();
    sources.sort_by_key(|(_, source)| Reverse((source.counts.rejected, source.counts.warned)));
    let runs = [&details.past[..], &[PastRun::of(report)]].concat();
    html! {
        section id="sources" {
            h2 { "Sources" }
            @for (source, entry) in sources.iter().take(SOURCES) {
                (card(report, source, entry, details.sources.get(*source), &runs))
            }
            @if sources.len() > SOURCES {
                p.note { "Not shown: " (counted(sources.len() - SOURCES, "source")) " with fewer rejected rows. See report.json." }
            }
        }
    }
}

/// From read to accepted and rejected.
fn flow(counts: &Counts) -> Markup {
    let of = |rows| share(rows, counts.read);
    let clean = counts.accepted.saturating_sub(counts.warned);
    let parts = [
        ("accepted", counts.accepted, "accepted"),
        ("warned", counts.warned, "of them warned"),
        ("rejected", counts.rejected, "rejected"),
    ];
    let parts = parts.into_iter().filter(|(class, rows, _)| *rows > 0 || *class != "warned");
    html! {
        div.flow {
            (charts::stack(&[("accepted", of(clean)), ("warned", of(counts.warned)), ("rejected", of(counts.rejected))]))
            (charts::legend(parts.map(|(class, rows, word)| (class, format!("{} {word} ({})", grouped(rows), percent(of(rows)))))))
        }
    }
}

fn card(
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
    let kept = [("rejected", counts.rejected), ("warned", counts.warned)].into_iter().filter(|(_, rows)| *rows > 0);
    let kept = kept.filter_map(|(kind, _)| Some((kind, format!("{}{kind}/{source}", folder.as_ref()?))));
    html! {
        article.card.source {
            header {
                h3 { (name(source)) }
                p.note {
                    @if counts.read == 0 { "No row was judged in this run" }
                    @else { (counted(counts.read, "row")) " read from " (counted(entry.files, "file")) }
                }
            }
            @if counts.read > 0 { (flow(counts)) }
            @if !reasons.is_empty() {
                div.reasons {
                    @for (index, (reason, rows)) in reasons.iter().take(REASONS).enumerate() {
                        (self::reason(reason, *rows, counts, details, index == 0))
                    }
                }
            }
            @if !charts.is_empty() { div.pair { @for chart in charts { (chart) } } }
            footer {
                @if reasons.len() > REASONS {
                    p { "Not shown: " (counted(reasons.len() - REASONS, "rarer reason")) ". See report.json." }
                }
                @for (kind, folder) in kept { p { "All " (kind) " rows are in " code { (text::path(&folder)) } "." } }
                @if let Some(kafka) = &entry.kafka {
                    p { (counted(kafka.landed, "message")) " landed from the topic " code { (name(&kafka.topic)) } "." }
                }
                @if !entry.undeclared_columns.is_empty() {
                    p { "Undeclared columns: " code { (shown(&some_of(&entry.undeclared_columns), 600)) } "." }
                }
            }
        }
    }
}

fn reason(reason: &str, rows: u64, counts: &Counts, details: Option<&SourceDetails>, is_open: bool) -> Markup {
    let cause = details.and_then(|details| Some((Cause::of(&details.source, reason)?, &*details.source)));
    let (class, effect) = match cause.as_ref().map(|(cause, _)| cause.on_fail()) {
        Some(OnFail::Warn) => ("warned", Some("warns")),
        Some(OnFail::Fail) => ("rejected", Some("stops the run")),
        _ => ("rejected", None),
    };
    let most = counts.checks.values().copied().max().unwrap_or(rows);
    let line = html! {
        span.what {
            strong { (name(reason)) }
            @if let Some(effect) = effect { span class={ "tag " (class) } { (effect) } }
            @if let Some((cause, source)) = &cause { span.rule { (cause.rule(source)) } }
        }
        (charts::stack(&[(class, share(rows, most))]))
        span.count { strong { (counted(rows, "row")) } small { (percent(share(rows, counts.read))) } }
    };
    let sampled = details.and_then(|details| {
        let found =
            details.samples.iter().find(|(sampled, samples)| sampled.reason == reason && !samples.rows().is_empty());
        found.map(|(sampled, samples)| self::samples(&details.source, sampled, samples, rows))
    });
    html! {
        @if let Some(samples) = sampled {
            details.reason open[is_open] { summary.line { (line) } (samples) }
        } @else {
            div.reason { div.line { (line) } }
        }
    }
}

fn samples(source: &Source, sampled: &Sampled, samples: &Samples, rows: u64) -> Markup {
    // An invalid value is known apart from its record only where that is JSON.
    let is_known =
        sampled.input_names.is_empty() || samples.rows().iter().flat_map(|row| &row.values).all(Option::is_some);
    let columns = if is_known { sampled.columns.len() } else { 0 };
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
                td.record { details { summary { (shown(&sample.raw, 500)) } } }
            }
        } }
    };
    html! {
        div.samples {
            (frame::scrolling(&format!("Rows that failed {}", name(&sampled.reason)), table))
            @if rows > samples.rows().len() as u64 { p.note { "The first " (samples.rows().len()) " of " (grouped(rows)) } }
        }
    }
}
