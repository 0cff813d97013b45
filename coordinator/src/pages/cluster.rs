//! The live pages of a coordinator: the cluster as a whole, and a run that has not ended.

use chrono::Utc;
use maud::{Markup, html};
use thresher_base::wording::{counted, grouped};
use thresher_common::plan::Progress;
use thresher_common::quality::Counts;
use thresher_node::cluster::WorkerState;
use thresher_proto::Worker;

use super::colour::Colour;
use super::frame::Heading::{Number, Text};
use super::site::{LiveRun, LostWorker, Overview};
use super::text::{format_duration, format_percent, format_time, name, percentage, sanitize};
use super::{charts, frame, run};
use crate::report::{Report, Status};

const REFRESH_SECONDS: u32 = 5;
const MAX_STEPS: usize = 200;

pub fn back_link() -> Markup {
    html! { a href="../" { "← All runs" } }
}

/// A page that updates itself, until its first link pauses it.
fn live_page(title: &str, is_paused: bool, links: Markup, content: Markup) -> Markup {
    let links = html! {
        @if is_paused { a.paused href="?" { "Paused · resume" } } @else { a.live href="?paused" { "Live · pause" } }
        (links)
    };
    frame::page(title, (!is_paused).then_some(REFRESH_SECONDS), links, content)
}

pub fn notice(title: &str, text: &str) -> Markup {
    frame::page(title, None, back_link(), html! { header.outcome { h1 { (title) } p.lead { (text) } } })
}

pub fn follower(leader: Option<&str>, is_paused: bool) -> Markup {
    let content = html! {
        header.outcome {
            h1 { "This coordinator is standing by" }
            p.lead {
                @if let Some(leader) = leader {
                    "The coordinator at " code { (name(leader)) } " leads the cluster. Its own " code { "--http" }
                    " address shows the runs and workers."
                } @else {
                    "It knows of no leader. Check that etcd runs and that the coordinators reach it."
                }
            }
        }
    };
    live_page("Standing by", is_paused, html! {}, content)
}

pub fn overview(overview: &Overview, is_paused: bool) -> Markup {
    let Overview { runs, workers, lost_workers, has_a_worker_left, pending_tasks } = overview;
    let with_status = |status| runs.iter().filter(|run| run.report.status == status).collect::<Vec<_>>();
    let (running, queued) = (with_status(Status::Running), with_status(Status::Queued));
    let mut ended: Vec<&Report> = runs.iter().map(|run| &*run.report).filter(|run| run.exit_code.is_some()).collect();
    ended.sort_by_key(|report| std::cmp::Reverse(report.ended()));
    let slots: u64 = workers.iter().map(|worker| u64::from(worker.slots)).sum();
    let busy: u64 = workers.iter().map(|worker| u64::from(worker.running)).sum();
    let unsuccessful = ended.iter().filter(|report| report.status != Status::Succeeded).count();
    let count = |count: usize| grouped(count as u64);
    let tiles = [
        (Colour::Judge, "Running", running.len(), format!("{} running", counted(busy, "task"))),
        (Colour::Warned, "Queued", queued.len(), format!("{} without a slot", counted(*pending_tasks, "task"))),
        (Colour::Accepted, "Workers", workers.len(), format!("with {}", counted(slots, "slot"))),
        (Colour::Plain, "Ended", ended.len(), format!("{} did not succeed", count(unsuccessful))),
    ];
    let no_workers = if *has_a_worker_left { "No worker is left." } else { "No worker has joined." };
    let no_workers = format!("{no_workers} Start one with worker --coordinator URL.");
    let content = html! {
        header.outcome { h1 { "Cluster" } p.note { "As of " (format_time(Utc::now())) } }
        dl.tiles {
            @for (colour, label, figure, note) in tiles { (frame::tile(colour, label, &count(figure), &note)) }
        }
        (section("running", "Running", "No run is in progress.", unfinished_table(&running)))
        (section("queue", "Queue", "No run is waiting.", unfinished_table(&queued)))
        (section("workers", "Workers", &no_workers, workers_table(workers)))
        @if !lost_workers.is_empty() { (section("lost", "Lost workers", "", Some(lost_table(lost_workers)))) }
        (section("ended", "Ended", "No run has ended yet.", ended_table(&ended)))
    };
    live_page("Cluster", is_paused, html! {}, content)
}

fn section(id: &str, title: &str, if_empty: &str, table: Option<Markup>) -> Markup {
    html! {
        section id=(id) {
            h2 { (title) }
            @if let Some(table) = table { div.card.flush { (frame::scrollable_table(title, table)) } }
            @else { p.empty { (if_empty) } }
        }
    }
}

fn age(report: &Report) -> String {
    format_duration((Utc::now() - report.started).num_milliseconds().max(0) as u64)
}

fn run_and_status_cells(report: &Report) -> Markup {
    html! {
        th.run scope="row" { a href={ "runs/" (report.run) } { (run::job_name(report)) small { (report.run) } } }
        td { (frame::status(report.status)) }
    }
}

/// How much of the current step's input has been read, if its size is known.
fn progress_bar(progress: &Progress) -> Markup {
    let done = percentage(progress.bytes.min(progress.total), progress.total);
    html! {
        @if progress.total > 0 {
            div.progress {
                (charts::stacked_bar(&[(Colour::Judge, done)]))
                small { (format_percent(done)) " · " (counted(progress.rows, "row")) }
            }
        }
    }
}

fn unfinished_table(runs: &[&LiveRun]) -> Option<Markup> {
    (!runs.is_empty()).then(|| {
        html! {
            (frame::table_header(&[Text("Run"), Text("Status"), Number("Elapsed"), Text("Step"), Text("Progress")]))
            tbody { @for run in runs {
                tr id=(run.report.run) {
                    (run_and_status_cells(&run.report))
                    td.number { (age(&run.report)) }
                    td.prose {
                        (sanitize(&run.step, 200))
                        @if !run.losses.is_empty() { span.tag.warned { (counted(run.losses.len(), "worker")) " lost" } }
                    }
                    td.gauge { (progress_bar(&run.progress)) }
                }
            } }
        }
    })
}

fn workers_table(workers: &[Worker]) -> Option<Markup> {
    (!workers.is_empty()).then(|| {
        html! {
            (frame::table_header(&[
                Text("Worker"),
                Text("State"),
                Text("Address"),
                Number("Busy slots"),
                Text("Load"),
                Number("Tasks done"),
                Number("Memory"),
            ]))
            tbody { @for worker in workers {
                @let is_active = WorkerState::parse(&worker.state) == Some(WorkerState::Active);
                tr {
                    th scope="row" { (name(&worker.id)) }
                    td { span.status.succeeded[is_active] { (name(&worker.state)) } }
                    td.file { (name(&worker.address)) }
                    td.number { (worker.running) " of " (worker.slots) }
                    td.gauge {
                        (charts::stacked_bar(&[(Colour::Judge, percentage(worker.running.into(), worker.slots.into()))]))
                    }
                    td.number { (grouped(worker.tasks_done)) }
                    td.number { (grouped(worker.memory >> 20)) " MiB" }
                }
            } }
        }
    })
}

fn lost_table(workers: &[LostWorker]) -> Markup {
    html! {
        (frame::table_header(&[Text("Worker"), Text("Lost"), Text("Address"), Text("Cause")]))
        tbody { @for worker in workers {
            tr {
                th scope="row" { (name(&worker.id)) }
                td { (format_time(worker.time)) }
                td.file { (name(&worker.address)) }
                td.prose { (sanitize(&worker.cause, 160)) }
            }
        } }
    }
}

fn ended_table(reports: &[&Report]) -> Option<Markup> {
    (!reports.is_empty()).then(|| {
        html! {
            (frame::table_header(&[
                Text("Run"),
                Text("Status"),
                Number("Took"),
                Number("Rows read"),
                Number("Rejected"),
                Text("Error or leading reason"),
            ]))
            tbody { @for report in reports {
                @let counts = Counts::sum(report.sources.values().map(|source| &source.counts));
                tr id=(report.run) {
                    (run_and_status_cells(report))
                    td.number { (format_duration(report.millis)) }
                    td.number { (grouped(counts.read)) }
                    td.number { @if counts.read > 0 { (format_percent(percentage(counts.rejected, counts.read))) } }
                    td.prose {
                        @if let Some(error) = &report.error {
                            (sanitize(error_summary(error, report.status), 160))
                        } @else if let Some((reason, rows)) = counts.leading_reasons().first() {
                            (name(reason)) ", " (counted(*rows, "row"))
                        }
                    }
                }
            } }
        }
    })
}

/// The line of an error that says the most. A gate's first line is always the same, and its second names the breach.
fn error_summary(error: &str, status: Status) -> &str {
    let line = if status == Status::Gated { 1 } else { 0 };
    error.lines().nth(line).unwrap_or(error).trim()
}

pub fn unfinished_run(live_run: &LiveRun, is_paused: bool) -> Markup {
    let LiveRun { report, steps, step, losses, progress } = live_run;
    let skipped = steps.len().saturating_sub(MAX_STEPS);
    let sentence = format!("The run was submitted {} ago. Its report will be here when it ends.", age(report));
    let content = html! {
        (run::outcome(report, &sentence))
        div id="now" { p.caption { (sanitize(step, 200)) } (progress_bar(progress)) }
        @if !losses.is_empty() { div.warnings id="losses" { @for loss in losses { p { (sanitize(loss, 300)) } } } }
        section id="steps" {
            h2 { "Steps" }
            @if steps.is_empty() { p.empty { "No step has started." } } @else {
                ol.card.steps start=(skipped + 1) { @for step in &steps[skipped..] { li { (sanitize(step, 300)) } } }
            }
        }
    };
    live_page(&format!("{} {}", run::job_name(report), report.status), is_paused, back_link(), content)
}
