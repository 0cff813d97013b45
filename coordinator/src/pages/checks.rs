//! The checks on a run's page: those that stopped it, a line for each, and each metric over its partitions.

use std::cmp::Reverse;

use maud::{Markup, html};
use thresher_base::wording::{counted, grouped};
use thresher_formats::output::Preview;
use thresher_job::built_in;

use super::charts::{self, DataPoint};
use super::colour::Colour;
use super::details::Details;
use super::frame;
use super::frame::Heading::{Number, Text};
use super::rules::{CheckRule, Unit};
use super::text::{self, format_duration, format_percent, name, sanitize};
use crate::check_result::{CheckResult, CheckStatus, by_check, most_severe, number_text};
use crate::report::{Report, Status};

const MAX_STOPPING: usize = 30;
const MAX_PARTITIONS: usize = 5;
const MAX_LISTED: usize = 200;
const MAX_MESSAGE_CHARS: usize = 1200;

/// A card for each check that stopped the run. A gate on history has only its message, which has the ways on.
pub fn stopped_by(report: &Report) -> Option<Markup> {
    let stopping = report.checks.iter().filter(|result| result.stops_run() && result.name != built_in::HISTORY);
    let groups = by_check(stopping.filter(|result| result.message.is_some()));
    (report.status == Status::Gated && !groups.is_empty()).then(|| {
        html! {
            section id="stopped" aria-label="What stopped the run" {
                @for group in groups.iter().take(MAX_STOPPING) { (card(group, "stopping")) }
                @if groups.len() > MAX_STOPPING {
                    p.note { "Not shown: " (counted(groups.len() - MAX_STOPPING, "more check")) ". See report.json." }
                }
            }
        }
    })
}

/// The partitions in which one check did not pass, with the samples of the first that has any.
fn card(results: &[&CheckResult], class: &str) -> Markup {
    let sampled = results.iter().take(MAX_PARTITIONS).position(|result| result.samples.is_some());
    html! {
        article class={ "card check " (class) } {
            header { h3 { (name(&results[0].name)) } p.note { (name(&results[0].subject)) } }
            @for (index, result) in results.iter().take(MAX_PARTITIONS).enumerate() {
                p.finding {
                    @if let Some(partition) = &result.partition { strong { (name(partition)) } ": " }
                    (with_code(result.message.as_deref().unwrap_or_default()))
                }
                @if let Some(samples) = result.samples.as_ref().filter(|_| Some(index) == sampled) {
                    div.samples { (samples_table(&result.name, samples)) }
                }
            }
            @if results.len() > MAX_PARTITIONS { p.note { "And " (counted(results.len() - MAX_PARTITIONS, "more partition")) } }
        }
    }
}

/// A message, in which backticks enclose names.
fn with_code(message: &str) -> Markup {
    let message = sanitize(message, MAX_MESSAGE_CHARS);
    html! { @for (index, part) in message.split('`').enumerate() { @if index % 2 == 1 { code { (part) } } @else { (part) } } }
}

fn samples_table(check: &str, samples: &Preview) -> Markup {
    let table = html! {
        thead { tr { @for column in &samples.columns { th.own scope="col" { (name(column)) } } } }
        tbody { @for row in &samples.rows {
            tr { @for (column, value) in samples.columns.iter().zip(row) {
                @match (column.as_str(), value) {
                    ("_file", Some(file)) => td.file { (text::path(file)) },
                    _ => td.cell { (text::value(value.as_deref())) },
                }
            } }
        } }
    };
    frame::scrollable_table(&format!("Some rows that failed {}", name(check)), table)
}

/// `None` if the job has only row checks of sources, which their sources show.
pub fn section(report: &Report, details: &Details) -> Option<Markup> {
    let is_of_source_rows = |result: &CheckResult| {
        let source = details.sources.get(&result.subject).map(|details| &details.source);
        source.is_some_and(|source| source.checks.iter().any(|check| check.name == result.name))
    };
    let mut listed = most_severe(&report.checks);
    listed.retain(|result| !is_of_source_rows(result) && result.name != built_in::HISTORY);
    listed.sort_by_key(|result| Reverse(result.status));
    let let_through = |result: &&CheckResult| {
        result.status >= CheckStatus::Warned && !result.stops_run() && !is_of_source_rows(result)
    };
    let warned = by_check(report.checks.iter().filter(let_through).filter(|result| result.message.is_some()));
    (!listed.is_empty() || !details.series.is_empty()).then(|| {
        html! {
            section id="checks" {
                h2 { "Checks" }
                @if !listed.is_empty() { div.card.flush { (frame::scrollable_table("All checks", list(report, &listed, details))) } }
                @if listed.len() > MAX_LISTED { p.note { "The rest are in report.json." } }
                @if !details.series.is_empty() {
                    div.card { div.pair { @for series in &details.series { (chart(series, details)) } } }
                }
                @for group in warned.iter().take(MAX_STOPPING) { (card(group, "warning")) }
            }
        }
    })
}

fn list(report: &Report, listed: &[&CheckResult], details: &Details) -> Markup {
    let partitions = |of: &CheckResult| {
        let own = Vec::from_iter(
            report.checks.iter().filter(|result| (&result.subject, &result.name) == (&of.subject, &of.name)),
        );
        let alike = own.iter().filter(|result| result.status == of.status).count();
        match (&of.partition, own.len()) {
            (None, _) => String::new(),
            (Some(partition), 1) => name(partition),
            (Some(_), all) => format!("{} of {}", grouped(alike as u64), grouped(all as u64)),
        }
    };
    html! {
        (frame::table_header(&[Text("Check"), Text("Status"), Text("Partitions"), Number("Last value"), Text("Rule")]))
        tbody { @for result in listed.iter().take(MAX_LISTED) {
            tr {
                th.run scope="row" { (name(&result.name)) small { (name(&result.subject)) } }
                td { span class={ "status " (result.status.name()) } { (result.status) @if result.ignored { ", ignored" } } }
                td { (partitions(result)) }
                td.number { (value_text(result, details)) }
                td.prose { @if let Some(rule) = rule_of(result, details) { (rule.description) } }
            }
        } }
    }
}

fn value_text(result: &CheckResult, details: &Details) -> String {
    let Some(value) = result.value else { return String::new() };
    match rule_of(result, details).map_or(Unit::None, |rule| rule.unit) {
        Unit::Rows => counted(value as u64, "row"),
        Unit::Percent => format_percent(value),
        Unit::Seconds if value <= 0.0 => "of the day, or later".into(),
        Unit::Seconds => format!("{} old", format_duration((value * 1e3) as u64)),
        Unit::None => number_text(value),
    }
}

fn rule_of<'a>(result: &CheckResult, details: &'a Details) -> Option<&'a CheckRule> {
    details.rules.get(&(result.subject.clone(), result.name.clone()))
}

fn chart(series: &[(CheckResult, bool)], details: &Details) -> Markup {
    let point = |(result, is_judged): &(CheckResult, bool)| DataPoint {
        label: name(result.partition.as_deref().unwrap_or_default()),
        value: result.value.unwrap_or(0.0),
        text: format!("{} · {}", result.value.map_or_else(|| "no value".into(), number_text), result.status),
        colour: match result.status {
            CheckStatus::Failed => Colour::Rejected,
            CheckStatus::Warned => Colour::Warned,
            _ if *is_judged => Colour::Measure,
            _ => Colour::Earlier,
        },
    };
    let points: Vec<_> = series.iter().map(point).collect();
    let bands: Vec<_> = series.iter().map(|(result, _)| (result.min, result.max)).collect();
    let colours = [
        (Colour::Measure, "this run"),
        (Colour::Earlier, "earlier runs"),
        (Colour::Warned, "warned"),
        (Colour::Rejected, "failed"),
    ];
    let colours = colours.into_iter().filter(|(colour, _)| points.iter().any(|point| point.colour == *colour));
    let (first, _) = &series[0];
    html! {
        figure.metric {
            figcaption {
                (name(&first.name)) small { (name(&first.subject)) }
                @if let Some(rule) = rule_of(first, details) { span.rule { (rule.description) } }
            }
            (charts::line_in_band(&format!("{} in each partition, and the values that pass", name(&first.name)), &points, &bands))
            (charts::legend(colours.chain([(Colour::Band, "allowed")]).map(|(colour, text)| (colour, text.to_owned()))))
        }
    }
}
