//! The live pages of a coordinator: the cluster as a whole, and a run that has not ended.

use chrono::Utc;
use maud::{Markup, html};
use thresher_base::wording::{counted, grouped};
use thresher_common::plan::Progress;
use thresher_common::quality::Counts;
use thresher_proto::Worker;

use super::site::{LiveRun, Overview};
use super::text::{duration, moment, name, percent, share, shown};
use super::{charts, frame, run};
use crate::report::{Report, Status};

const REFRESH_SECONDS: u32 = 5;
const STEPS: usize = 200;

pub fn way_back() -> Markup {
    html! { a href="../" { "← All runs" } }
}

/// A reload takes the keyboard's place on the page away, so the first link stops it.
fn live(title: &str, is_paused: bool, links: Markup, content: Markup) -> Markup {
    let links = html! {
        @if is_paused { a.paused href="?" { "Paused · resume" } } @else { a.live href="?paused" { "Live · pause" } }
        (links)
    };
    frame::page(title, (!is_paused).then_some(REFRESH_SECONDS), links, content)
}

pub fn notice(title: &str, text: &str) -> Markup {
    frame::page(title, None, way_back(), html! { header.outcome { h1 { (title) } p.lead { (text) } } })
}

pub fn follower(leader: Option<&str>, is_paused: bool) -> Markup {
    let content = html! {
        header.outcome {
            h1 { "This coordinator is standing by" }
            p.lead {
                @if let Some(leader) = leader {
                    "The one at " code { (name(leader)) } " leads the cluster. Its own " code { "--http" }
                    " address shows the runs and workers."
                } @else {
                    "It knows of no leader. Check that etcd runs and that the coordinators reach it."
                }
            }
        }
    };
    live("Standing by", is_paused, html! {}, content)
}

pub fn overview(overview: &Overview, is_paused: bool) -> Markup {
    let Overview { runs, workers, pending_tasks } = overview;
    let with = |status| runs.iter().filter(|run| run.report.status == status).collect::<Vec<_>>();
    let (running, queued) = (with(Status::Running), with(Status::Queued));
    let mut ended: Vec<&Report> = runs.iter().map(|run| &*run.report).filter(|run| run.exit_code.is_some()).collect();
    ended.sort_by_key(|report| std::cmp::Reverse(report.ended()));
    let slots: u64 = workers.iter().map(|worker| u64::from(worker.slots)).sum();
    let busy: u64 = workers.iter().map(|worker| u64::from(worker.running)).sum();
    let stopped = ended.iter().filter(|report| report.status != Status::Succeeded).count();
    let count = |count: usize| grouped(count as u64);
    let content = html! {
        header.outcome { h1 { "Cluster" } p.note { "As of " (moment(Utc::now())) } }
        dl.tiles {
            (frame::tile("judge", "Running", &count(running.len()), &format!("{} under way", counted(busy, "task"))))
            (frame::tile("warned", "Queued", &count(queued.len()), &format!("{} without a slot", counted(*pending_tasks, "task"))))
            (frame::tile("accepted", "Workers", &count(workers.len()), &format!("with {}", counted(slots, "slot"))))
            (frame::tile("plain", "Ended", &count(ended.len()), &format!("{} did not succeed", count(stopped))))
        }
        (section("running", "Running", "No run is under way.", unfinished(&running)))
        (section("queue", "Queue", "No run is waiting.", unfinished(&queued)))
        (section("workers", "Workers", "No worker has joined. Start one with worker --coordinator URL.", self::workers(workers)))
        (section("ended", "Ended", "No run has ended yet.", self::ended(&ended)))
    };
    live("Cluster", is_paused, html! {}, content)
}

fn section(id: &str, title: &str, otherwise: &str, table: Option<Markup>) -> Markup {
    html! {
        section id=(id) {
            h2 { (title) }
            @if let Some(table) = table { div.card.flush { (frame::scrolling(title, table)) } } @else { p.empty { (otherwise) } }
        }
    }
}

fn age(report: &Report) -> String {
    duration((Utc::now() - report.started).num_milliseconds().max(0) as u64)
}

fn first_cells(report: &Report) -> Markup {
    html! {
        th.run scope="row" { a href={ "runs/" (report.run) } { (run::job(report)) small { (report.run) } } }
        td { (frame::status(report.status)) }
    }
}

/// Through the input of the current step, where its size is known.
fn progress(reading: &Progress) -> Markup {
    let done = share(reading.bytes.min(reading.total), reading.total);
    html! {
        @if reading.total > 0 {
            div.progress { (charts::stack(&[("judge", done)])) small { (percent(done)) " · " (counted(reading.rows, "row")) } }
        }
    }
}

fn unfinished(runs: &[&LiveRun]) -> Option<Markup> {
    (!runs.is_empty()).then(|| {
        html! {
            (frame::heading(&["Run", "Status", "#For", "Step", "Progress"]))
            tbody { @for run in runs {
                tr {
                    (first_cells(&run.report))
                    td.number { (age(&run.report)) }
                    td.prose { (shown(run.steps.last().map_or("starting", String::as_str), 200)) }
                    td.gauge { (progress(&run.reading)) }
                }
            } }
        }
    })
}

fn workers(workers: &[Worker]) -> Option<Markup> {
    (!workers.is_empty()).then(|| {
        html! {
            (frame::heading(&["Worker", "State", "Address", "#Busy slots", "Load", "#Tasks done", "#Memory"]))
            tbody { @for worker in workers {
                tr {
                    th scope="row" { (name(&worker.id)) }
                    td { span.status.succeeded[worker.state == "active"] { (name(&worker.state)) } }
                    td.file { (name(&worker.address)) }
                    td.number { (worker.running) " of " (worker.slots) }
                    td.gauge { (charts::stack(&[("judge", share(worker.running.into(), worker.slots.into()))])) }
                    td.number { (grouped(worker.tasks_done)) }
                    td.number { (grouped(worker.memory >> 20)) " MiB" }
                }
            } }
        }
    })
}

fn ended(reports: &[&Report]) -> Option<Markup> {
    (!reports.is_empty()).then(|| {
        html! {
            (frame::heading(&["Run", "Status", "#Took", "#Rows read", "#Rejected", "Error or leading reason"]))
            tbody { @for report in reports {
                @let counts = Counts::sum(report.sources.values().map(|source| &source.counts));
                tr {
                    (first_cells(report))
                    td.number { (duration(report.millis)) }
                    td.number { (grouped(counts.read)) }
                    td.number { @if counts.read > 0 { (percent(share(counts.rejected, counts.read))) } }
                    td.prose {
                        @if let Some(error) = &report.error {
                            // A gate's first line is always the same, and its second names the breach.
                            (shown(error.lines().nth((report.status == Status::Gated).into()).unwrap_or(error).trim(), 160))
                        } @else if let Some((reason, rows)) = counts.leading_reasons().first() {
                            (name(reason)) ", " (counted(*rows, "row"))
                        }
                    }
                }
            } }
        }
    })
}

pub fn under_way(live_run: &LiveRun, is_paused: bool) -> Markup {
    let LiveRun { report, steps, reading } = live_run;
    let skipped = steps.len().saturating_sub(STEPS);
    let sentence = format!("The run was submitted {} ago. Its report will be here when it ends.", age(report));
    let content = html! {
        (run::outcome(report, &sentence))
        (progress(reading))
        section id="steps" {
            h2 { "Steps" }
            @if steps.is_empty() { p.empty { "None has begun." } } @else {
                ol.card.steps start=(skipped + 1) { @for step in &steps[skipped..] { li { (shown(step, 300)) } } }
            }
        }
    };
    live(&format!("{} {}", run::job(report), report.status), is_paused, way_back(), content)
}
