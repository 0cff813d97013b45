//! A run's tasks over time, by worker, with the stragglers highlighted.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use maud::{Markup, html};
use thresher_base::wording::{counted, grouped};
use thresher_common::plan::TaskRecord;

use super::charts::{self, Axis, svg_percent};
use super::colour::Colour;
use super::frame;
use super::frame::Heading::{Number, Text};
use super::text::{format_duration, name, percentage};
use crate::report::Report;

const MAX_WORKERS: usize = 48;
const MAX_LANES: usize = 96;
const MAX_LANES_PER_WORKER: usize = 16;
const LANE_PIXELS: usize = 16;
/// Beyond this many tasks, those that start close together in a lane are drawn as one.
const MAX_BLOCKS: usize = 1200;
const MAX_STAGES: usize = 40;
/// A task that takes less than this longer than its stage's median is not a straggler.
const NOISE_MILLIS: u64 = 250;

#[derive(Clone, Copy, PartialEq, Eq)]
enum StageKind {
    Judge,
    Compare,
    Write,
    Build,
}

impl StageKind {
    const ALL: [Self; 4] = [Self::Judge, Self::Compare, Self::Write, Self::Build];

    /// A report, which may be of an earlier release, holds only a stage's name. Only this function reads that name.
    fn of(stage: &str) -> Self {
        let starts_with_any = |prefixes: &[&str]| prefixes.iter().any(|prefix| stage.starts_with(prefix));
        if starts_with_any(&["judge "]) {
            Self::Judge
        } else if starts_with_any(&["judging ", "find duplicates ", "settle ", "list keys ", "join "]) {
            Self::Compare
        } else if starts_with_any(&["write ", "writing "]) {
            Self::Write
        } else {
            Self::Build
        }
    }

    fn colour(self) -> Colour {
        match self {
            Self::Judge => Colour::Judge,
            Self::Compare => Colour::Compare,
            Self::Write => Colour::Write,
            Self::Build => Colour::Build,
        }
    }

    fn description(self) -> &'static str {
        match self {
            Self::Judge => "judge rows",
            Self::Compare => "compare keys",
            Self::Write => "write rejected and warned rows",
            Self::Build => "build tables",
        }
    }
}

struct StageSummary<'a> {
    tasks: usize,
    rows: u64,
    start: u64,
    median: u64,
    slowest: &'a TaskRecord,
}

impl StageSummary<'_> {
    fn is_straggler(&self, task: &TaskRecord) -> bool {
        task.millis >= (2 * self.median).max(self.median + NOISE_MILLIS)
    }

    fn skew(&self) -> f64 {
        self.slowest.millis.max(1) as f64 / self.median.max(1) as f64
    }
}

/// One or more tasks of a lane.
struct Block<'a> {
    start: u64,
    end: u64,
    tasks: usize,
    longest: &'a TaskRecord,
}

fn grouped_by(tasks: &[TaskRecord], key: fn(&TaskRecord) -> &str) -> BTreeMap<&str, Vec<&TaskRecord>> {
    let mut groups: BTreeMap<_, Vec<_>> = BTreeMap::new();
    tasks.iter().for_each(|task| groups.entry(key(task)).or_default().push(task));
    groups
}

fn summarise_stages(tasks: &[TaskRecord]) -> BTreeMap<&str, StageSummary<'_>> {
    let groups = grouped_by(tasks, |task| &task.stage).into_iter();
    let stages = groups.map(|(name, mut tasks)| {
        tasks.sort_by_key(|task| task.millis);
        let (rows, start) = (tasks.iter().map(|task| task.rows).sum(), tasks.iter().map(|task| task.start).min());
        let (median, slowest) = (tasks[(tasks.len() - 1) / 2].millis, tasks[tasks.len() - 1]);
        (name, StageSummary { tasks: tasks.len(), rows, start: start.unwrap_or(0), median, slowest })
    });
    stages.collect()
}

/// Puts each task in the first lane that is free, or else in the one that is free soonest.
fn assign_lanes<'a>(tasks: &mut [&'a TaskRecord], max_lanes: usize) -> Vec<Vec<Block<'a>>> {
    // A start is computed from two rounded times, so consecutive tasks may seem to overlap by this much.
    const ROUNDING: u64 = 1;
    tasks.sort_by_key(|task| (task.start, task.millis));
    let mut lanes: Vec<(u64, Vec<Block>)> = Vec::new();
    for &task in &*tasks {
        let free = lanes.iter().position(|(end, _)| *end <= task.start + ROUNDING);
        if free.is_none() && lanes.len() < max_lanes {
            lanes.push((0, Vec::new()));
        }
        let (end, blocks) = {
            let index = free.or_else(|| (0..lanes.len()).min_by_key(|&index| lanes[index].0));
            &mut lanes[index.unwrap_or(0)]
        };
        *end = (*end).max(task.start + task.millis);
        blocks.push(Block { start: task.start, end: task.start + task.millis, tasks: 1, longest: task });
    }
    lanes.into_iter().map(|(_, blocks)| blocks).collect()
}

/// Merges the blocks that start within the same `interval` of milliseconds.
fn merge_blocks(lane: &mut Vec<Block>, interval: u64) {
    lane.dedup_by(|next, block| {
        let is_same_interval = next.start / interval == block.start / interval;
        if is_same_interval {
            block.end = block.end.max(next.end);
            block.tasks += next.tasks;
            if next.longest.millis > block.longest.millis {
                block.longest = next.longest;
            }
        }
        is_same_interval
    });
}

pub fn section(report: &Report) -> Markup {
    let stages = summarise_stages(&report.tasks);
    let skewed = stages.values().filter(|stage| stage.is_straggler(stage.slowest));
    let worst = skewed.max_by_key(|stage| stage.slowest.millis - stage.median);
    let kinds = StageKind::ALL.into_iter().filter(|kind| stages.keys().any(|stage| StageKind::of(stage) == *kind));
    let kinds = kinds.map(|kind| (kind.colour(), kind.description().to_owned()));
    html! {
        section id="tasks" {
            h2 { "Tasks" }
            article.card {
                p.verdict {
                    @if let Some(stage) = worst {
                        strong { (name(&stage.slowest.stage)) } " is skewed: its slowest task took "
                        (format_duration(stage.slowest.millis)) " for " (counted(stage.slowest.rows, "row")) ", "
                        (format!("{:.1}", stage.skew())) " times the median."
                    } @else {
                        (counted(report.tasks.len(), "task")) " ran, and none kept its stage waiting for long."
                    }
                }
                (chart(report, &stages))
                (charts::legend(kinds.chain(worst.map(|_| (Colour::Slow, "over twice its stage's median".into())))))
            }
            div.card.flush { (frame::scrollable_table("Stages", table(&stages))) }
        }
    }
}

fn chart(report: &Report, stages: &BTreeMap<&str, StageSummary>) -> Markup {
    let span = report.tasks.iter().map(|task| task.start + task.millis).fold(report.millis.max(1), u64::max);
    let mut workers: Vec<_> = grouped_by(&report.tasks, |task| &task.worker).into_iter().collect();
    let hidden = workers.len().saturating_sub(MAX_WORKERS);
    workers.sort_by_key(|(_, tasks)| Reverse(tasks.iter().map(|task| task.millis).max()));
    workers.truncate(MAX_WORKERS);
    workers.sort_by_key(|(worker, _)| *worker);
    let max_lanes = (MAX_LANES / workers.len().max(1)).min(MAX_LANES_PER_WORKER);
    let mut rows: Vec<_> =
        workers.iter_mut().map(|(worker, tasks)| (*worker, tasks.len(), assign_lanes(tasks, max_lanes))).collect();
    if report.tasks.len() > MAX_BLOCKS {
        let lanes: Vec<_> = rows.iter_mut().flat_map(|(_, _, lanes)| lanes).collect();
        let interval = (span * lanes.len() as u64).div_ceil(MAX_BLOCKS as u64);
        lanes.into_iter().for_each(|lane| merge_blocks(lane, interval));
    }
    let (unit, unit_name) = match span {
        ..2000 => (1.0, "ms"),
        2000..300_000 => (1000.0, "s"),
        _ => (60_000.0, "min"),
    };
    let axis = Axis::covering([span as f64 / unit].into_iter(), 6);
    let ticks = axis.ticks().map(|tick| (tick, tick * unit * 100.0 / span as f64));
    let ticks: Vec<_> = ticks.filter(|(_, position)| *position < 97.0).collect();
    html! {
        div.timeline {
            @for (worker, tasks, lanes) in &rows {
                p { strong { (name(worker)) } small { (counted(*tasks, "task")) } }
                svg height=(lanes.len() * LANE_PIXELS + 14) role="img"
                    aria-label={ "The tasks of " (name(worker)) " over time" } {
                    @for (_, position) in &ticks {
                        line.grid x1=(svg_percent(*position)) x2=(svg_percent(*position)) y1="0" y2="100%" {}
                    }
                    @for (index, lane) in lanes.iter().enumerate() {
                        @for block in lane { (self::block(block, &stages[&*block.longest.stage], index, span)) }
                    }
                }
            }
            svg.axis height="22" aria-hidden="true" {
                @for (tick, position) in &ticks {
                    text x=(svg_percent(*position)) y="16" text-anchor="middle" {
                        (super::text::compact(*tick)) @if *tick > 0.0 { " " (unit_name) }
                    }
                }
            }
        }
        @if hidden > 0 { p.note { "Not shown: " (counted(hidden, "worker")) " with shorter tasks." } }
    }
}

fn block(block: &Block, stage: &StageSummary, lane: usize, span: u64) -> Markup {
    let task = block.longest;
    let colour = if stage.is_straggler(task) { Colour::Slow } else { StageKind::of(&task.stage).colour() };
    let width = percentage(block.end - block.start, span).max(0.35);
    html! {
        rect class=(colour) x=(svg_percent(percentage(block.start, span).min(100.0 - width))) width=(svg_percent(width))
            y=(lane * LANE_PIXELS + 8) height=(LANE_PIXELS - 2) rx="2" {
            title {
                @if block.tasks > 1 { (counted(block.tasks, "task")) "; the longest is " }
                (name(&task.stage)) ": " (counted(task.rows, "row")) " in " (format_duration(task.millis))
                @if task.attempt > 1 { ", attempt " (task.attempt) }
            }
        }
    }
}

fn table(stages: &BTreeMap<&str, StageSummary>) -> Markup {
    let mut listed: Vec<_> = stages.values().collect();
    listed.sort_by_key(|stage| Reverse(stage.slowest.millis));
    let longest = listed.first().map_or(0, |stage| stage.slowest.millis);
    listed.truncate(MAX_STAGES);
    listed.sort_by_key(|stage| stage.start);
    html! {
        @if stages.len() > MAX_STAGES {
            caption { "The " (MAX_STAGES) " slowest of " (counted(stages.len(), "stage")) }
        }
        (frame::table_header(&[
            Text("Stage"),
            Number("Tasks"),
            Number("Rows"),
            Number("Median"),
            Number("Slowest"),
            Text("Median to slowest"),
        ]))
        tbody { @for stage in listed {
            @let task = stage.slowest;
            @let up_to_median = (StageKind::of(&task.stage).colour(), percentage(stage.median, longest));
            @let colour = if stage.is_straggler(task) { Colour::Slow } else { Colour::Earlier };
            @let beyond_median = (colour, percentage(task.millis - stage.median, longest));
            tr {
                th scope="row" { (name(&task.stage)) }
                td.number { (grouped(stage.tasks as u64)) }
                td.number { (grouped(stage.rows)) }
                td.number { (format_duration(stage.median)) }
                td.number { (format_duration(task.millis)) }
                td.gauge { (charts::stacked_bar(&[up_to_median, beyond_median])) }
            }
        } }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn report(workers: u64, tasks: u64, slow: u64) -> Report {
        let task = |index: u64| TaskRecord {
            stage: "judge s".into(),
            worker: format!("worker-{}", index % workers),
            rows: index,
            millis: if index == 7 { slow } else { 100 },
            attempt: 1,
            start: index / workers * 40,
        };
        Report { tasks: (0..tasks).map(task).collect(), ..Report::new(Default::default()) }
    }

    #[test]
    fn only_a_straggler_is_highlighted() {
        let even = section(&report(2, 10, 300)).into_string();
        assert!(even.contains("none kept its stage waiting") && !even.contains("\"slow\""), "{even}");
        let skewed = section(&report(2, 10, 900)).into_string();
        assert!(skewed.contains("took 900 ms for 7 rows, 9.0 times the median"), "{skewed}");
    }

    #[test]
    fn tasks_share_a_lane_only_one_after_another() {
        let report = report(1, 30, 100);
        let lanes = assign_lanes(&mut report.tasks.iter().collect::<Vec<_>>(), 16);
        assert_eq!(lanes.iter().map(Vec::len).collect::<Vec<_>>(), [10; 3]);
        assert!(lanes.iter().flat_map(|lane| lane.windows(2)).all(|pair| pair[0].end <= pair[1].start));
    }

    #[test]
    fn very_many_tasks_give_a_small_chart_that_keeps_the_slow_one() {
        for workers in [1, 500] {
            let page = section(&report(workers, 50_000, 5000)).into_string();
            assert!(page.len() < 300_000, "{} bytes", page.len());
            assert!(page.contains("judge s: 7 rows in 5 s"));
        }
    }
}
