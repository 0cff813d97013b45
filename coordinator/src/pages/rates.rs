//! A source's share of rejected rows, by partition and over past runs.

use maud::{Markup, html};
use thresher_base::wording::{counted, grouped};
use thresher_formats::output::PartitionKey;
use thresher_job::Source;

use super::charts::{self, DataPoint};
use super::colour::Colour;
use super::frame;
use super::frame::Heading::{Number, Text};
use super::text::{format_percent, format_time, name, natural_sort_key, percentage};
use crate::manifest::StoredSource;
use crate::plan::partition_label;
use crate::report::{PastRun, Status};

/// With up to this many partitions, each has a labelled bar.
const MAX_LABELLED: usize = 8;
const MAX_LATEST: usize = 90;
const MAX_WORST: usize = 5;

#[derive(Default)]
pub struct PartitionRates {
    count: usize,
    /// The last partitions, in the order of their names.
    latest: Vec<Rate>,
    /// The partitions with the highest rates. Those that breach the gate in this run come first.
    worst: Vec<Rate>,
}

#[derive(Clone)]
struct Rate {
    label: String,
    read: u64,
    rejected: u64,
    /// Whether the rate is from this run, and not from an earlier one.
    is_processed: bool,
}

impl Rate {
    fn percentage(&self) -> f64 {
        percentage(self.rejected, self.read)
    }

    fn point(&self) -> DataPoint {
        let text =
            format!("{} · {} of {}", format_percent(self.percentage()), grouped(self.rejected), grouped(self.read));
        let colour = if self.is_processed { Colour::Rejected } else { Colour::Earlier };
        DataPoint { label: name(&self.label), value: self.percentage(), text, colour }
    }
}

impl PartitionRates {
    pub fn of(source: &Source, stored: &StoredSource, is_processed: impl Fn(&PartitionKey) -> bool) -> Self {
        let rates = stored.partitions.iter().filter(|(key, _)| !key.is_whole()).map(|(key, partition)| Rate {
            label: partition_label(source, key),
            read: partition.counts.read,
            rejected: partition.counts.rejected,
            is_processed: is_processed(key),
        });
        let mut rates: Vec<Rate> = rates.collect();
        rates.sort_by_cached_key(|rate| natural_sort_key(&rate.label));
        let (count, latest) = (rates.len(), rates[rates.len().saturating_sub(MAX_LATEST)..].to_vec());
        let breaches_gate = |rate: &Rate| {
            rate.is_processed && source.max_rejected_percent.is_some_and(|limit| rate.percentage() > limit)
        };
        rates.sort_by(|one, other| {
            breaches_gate(other).cmp(&breaches_gate(one)).then(other.percentage().total_cmp(&one.percentage()))
        });
        Self { count, latest, worst: rates.into_iter().filter(|rate| rate.rejected > 0).take(MAX_WORST).collect() }
    }

    pub fn chart(&self, limit: Option<f64>) -> Option<Markup> {
        let points = |rates: &[Rate]| rates.iter().map(Rate::point).collect::<Vec<_>>();
        let has_earlier = self.latest.iter().chain(&self.worst).any(|rate| !rate.is_processed);
        (self.count > 0).then(|| {
            html! {
                figure.partitions {
                    figcaption {
                        "Rejected, by partition"
                        @if self.count > MAX_LATEST {
                            small { "the last " (MAX_LATEST) " of " (grouped(self.count as u64)) }
                        }
                    }
                    @if self.count <= MAX_LABELLED {
                        (charts::bars(&points(&self.latest), limit))
                    } @else {
                        (charts::columns("The share of rejected rows in each partition", &points(&self.latest), limit))
                    }
                    (legend(has_earlier, limit))
                    @if self.count > MAX_LABELLED && !self.worst.is_empty() {
                        p.caption { "The worst partitions" }
                        (charts::bars(&points(&self.worst), limit))
                    }
                }
            }
        })
    }
}

fn legend(has_earlier: bool, limit: Option<f64>) -> Markup {
    let run_colours = [(Colour::Rejected, "this run".into()), (Colour::Earlier, "earlier runs".into())]
        .into_iter()
        .filter(|_| has_earlier);
    charts::legend(run_colours.chain(limit.map(|limit| (Colour::Gate, format!("gate at {limit}%")))))
}

/// A chart of a source's rate in each run. `runs` ends with this run. Runs that read no row of the source are left out.
pub fn over_runs(source: &str, runs: &[PastRun]) -> Option<Markup> {
    let this_run = &runs.last()?.run;
    let rates = runs.iter().filter_map(|run| {
        let counts = run.sources.get(source).filter(|counts| counts.read > 0)?;
        let label = run.date.to_string();
        Some((run, Rate { label, read: counts.read, rejected: counts.rejected, is_processed: run.run == *this_run }))
    });
    let mut rates: Vec<_> = rates.collect();
    rates.sort_by_key(|(run, _)| run.date);
    let point = |(run, rate): &(&PastRun, Rate)| match run.status {
        Status::Gated | Status::Failed | Status::Cancelled if !rate.is_processed => {
            DataPoint { colour: Colour::Warned, ..rate.point() }
        }
        _ => rate.point(),
    };
    let points: Vec<_> = rates.iter().map(point).collect();
    let colours =
        [(Colour::Rejected, "this run"), (Colour::Earlier, "earlier runs"), (Colour::Warned, "stopped or failed")];
    let colours = colours.into_iter().filter(|(colour, _)| points.iter().any(|point| point.colour == *colour));
    rates.iter().any(|(_, rate)| !rate.is_processed).then(|| {
        html! {
            figure.runs {
                figcaption { "Rejected, over past runs" small { "by execution day" } }
                (charts::columns("The share of rejected rows in each run, which the table below lists", &points, None))
                (charts::legend(colours.map(|(colour, text)| (colour, text.to_owned()))))
                details.more {
                    summary { "List " (counted(rates.len(), "run")) }
                    (frame::scrollable_table("Past runs", html! {
                        (frame::table_header(&[
                            Text("Execution day"),
                            Text("Started"),
                            Text("Status"),
                            Number("Read"),
                            Number("Rejected"),
                            Number("Share"),
                        ]))
                        tbody { @for (run, rate) in rates.iter().rev() {
                            tr {
                                td { (run.date) }
                                td title=(name(&run.run)) { (format_time(run.started)) }
                                td { (frame::status(run.status)) }
                                td.number { (grouped(rate.read)) }
                                td.number { (grouped(rate.rejected)) }
                                td.number { (format_percent(rate.percentage())) }
                            }
                        } }
                    }))
                }
            }
        }
    })
}
