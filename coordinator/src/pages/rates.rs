//! A source's share of rejected rows, by partition and over past runs.

use maud::{Markup, html};
use thresher_base::wording::{counted, grouped};
use thresher_formats::output::PartitionKey;
use thresher_job::Source;

use super::charts::{self, Point};
use super::frame;
use super::text::{moment, name, natural, percent, share};
use crate::plan::described;
use crate::report::{PastRun, Status};
use crate::store::manifest::StoredSource;

/// Up to so many partitions each have a labelled bar.
const LABELLED: usize = 8;
const LATEST: usize = 90;
const WORST: usize = 5;

#[derive(Default)]
pub struct Partitions {
    count: usize,
    /// The last in the order of their names.
    latest: Vec<Rate>,
    /// Of all, with those that are over the gate in this run first.
    worst: Vec<Rate>,
}

#[derive(Clone)]
struct Rate {
    label: String,
    read: u64,
    rejected: u64,
    is_processed: bool,
}

impl Rate {
    fn share(&self) -> f64 {
        share(self.rejected, self.read)
    }

    fn point(&self) -> Point {
        let text = format!("{} · {} of {}", percent(self.share()), grouped(self.rejected), grouped(self.read));
        let class = if self.is_processed { "rejected" } else { "earlier" };
        Point { label: name(&self.label), value: self.share(), text, class }
    }
}

impl Partitions {
    pub fn of(source: &Source, stored: &StoredSource, is_processed: impl Fn(&PartitionKey) -> bool) -> Self {
        let rates = stored.partitions.iter().filter(|(key, _)| !key.is_whole()).map(|(key, partition)| Rate {
            label: described(source, key),
            read: partition.counts.read,
            rejected: partition.counts.rejected,
            is_processed: is_processed(key),
        });
        let mut rates: Vec<Rate> = rates.collect();
        rates.sort_by_cached_key(|rate| natural(&rate.label));
        let (count, latest) = (rates.len(), rates[rates.len().saturating_sub(LATEST)..].to_vec());
        let stops =
            |rate: &Rate| rate.is_processed && source.max_rejected_percent.is_some_and(|limit| rate.share() > limit);
        rates.sort_by(|one, other| stops(other).cmp(&stops(one)).then(other.share().total_cmp(&one.share())));
        Self { count, latest, worst: rates.into_iter().filter(|rate| rate.rejected > 0).take(WORST).collect() }
    }

    pub fn chart(&self, limit: Option<f64>) -> Option<Markup> {
        let points = |rates: &[Rate]| rates.iter().map(Rate::point).collect::<Vec<_>>();
        let has_earlier = self.latest.iter().chain(&self.worst).any(|rate| !rate.is_processed);
        (self.count > 0).then(|| {
            html! {
                figure.partitions {
                    figcaption {
                        "Rejected, by partition"
                        @if self.count > LATEST { small { "the last " (LATEST) " of " (grouped(self.count as u64)) } }
                    }
                    @if self.count <= LABELLED {
                        (charts::bars(&points(&self.latest), limit))
                    } @else {
                        (charts::columns("The share of rejected rows in each partition", &points(&self.latest), limit))
                    }
                    (legend(has_earlier, limit))
                    @if self.count > LABELLED && !self.worst.is_empty() {
                        p.caption { "The worst partitions" }
                        (charts::bars(&points(&self.worst), limit))
                    }
                }
            }
        })
    }
}

fn legend(has_earlier: bool, limit: Option<f64>) -> Markup {
    let ages =
        [("rejected", "this run".into()), ("earlier", "earlier runs".into())].into_iter().filter(|_| has_earlier);
    charts::legend(ages.chain(limit.map(|limit| ("gate", format!("gate at {limit}%")))))
}

/// `runs` ends with this one. Those that read no row of the source are left out.
pub fn over_runs(source: &str, runs: &[PastRun]) -> Option<Markup> {
    let own = &runs.last()?.run;
    let rates = runs.iter().filter_map(|run| {
        let counts = run.sources.get(source).filter(|counts| counts.read > 0)?;
        let label = run.started.format("%b %-d, %H:%M").to_string();
        Some((run, Rate { label, read: counts.read, rejected: counts.rejected, is_processed: run.run == *own }))
    });
    let rates: Vec<_> = rates.collect();
    let point = |(run, rate): &(&PastRun, Rate)| match run.status {
        Status::Gated | Status::Failed | Status::Cancelled if !rate.is_processed => {
            Point { class: "warned", ..rate.point() }
        }
        _ => rate.point(),
    };
    let points: Vec<_> = rates.iter().map(point).collect();
    let colours = [("rejected", "this run"), ("earlier", "earlier runs"), ("warned", "stopped or failed")];
    let colours = colours.into_iter().filter(|(class, _)| points.iter().any(|point| point.class == *class));
    rates.iter().any(|(_, rate)| !rate.is_processed).then(|| {
        html! {
            figure.runs {
                figcaption { "Rejected, over past runs" }
                (charts::columns("The share of rejected rows in each run, which the table below lists", &points, None))
                (charts::legend(colours.map(|(class, text)| (class, text.to_owned()))))
                details.more {
                    summary { "List " (counted(rates.len(), "run")) }
                    (frame::scrolling("Past runs", html! {
                        (frame::heading(&["Started", "Status", "#Read", "#Rejected", "#Share"]))
                        tbody { @for (run, rate) in rates.iter().rev() {
                            tr {
                                td title=(name(&run.run)) { (moment(run.started)) }
                                td { (frame::status(run.status)) }
                                td.number { (grouped(rate.read)) }
                                td.number { (grouped(rate.rejected)) }
                                td.number { (percent(rate.share())) }
                            }
                        } }
                    }))
                }
            }
        }
    })
}
