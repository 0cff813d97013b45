//! A run's tasks over time, by worker, with the few that kept a stage waiting picked out.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use maud::{Markup, html};
use thresher_base::wording::{counted, grouped};
use thresher_common::plan::TaskRecord;

use super::charts::{self, Axis, at};
use super::frame;
use super::text::{duration, name, share};
use crate::report::Report;

const WORKERS: usize = 48;
const LANES: usize = 96;
const LANES_OF_A_WORKER: usize = 16;
const LANE_PIXELS: usize = 16;
/// Beyond so many tasks, those that start close together in a lane are drawn as one.
const BLOCKS: usize = 1200;
const STAGES: usize = 40;
/// A task that ends less than this after its stage's median held nothing up.
const NOISE_MILLIS: u64 = 250;

/// Each colour, its meaning, and how the names of its stages start. The last is for all others.
const KINDS: [(&str, &str, &[&str]); 4] = [
    ("judge", "judge rows", &["judge "]),
    ("compare", "compare keys", &["judging ", "find duplicates ", "settle ", "list keys ", "join "]),
    ("write", "write rejected and warned rows", &["write ", "writing "]),
    ("build", "build tables", &[]),
];

fn kind(stage: &str) -> &'static str {
    KINDS.iter().find(|(_, _, starts)| starts.iter().any(|start| stage.starts_with(start))).unwrap_or(&KINDS[3]).0
}

struct Stage<'a> {
    tasks: usize,
    rows: u64,
    start: u64,
    median: u64,
    slowest: &'a TaskRecord,
}

impl Stage<'_> {
    fn is_held_up_by(&self, task: &TaskRecord) -> bool {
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

fn stages(tasks: &[TaskRecord]) -> BTreeMap<&str, Stage<'_>> {
    let groups = grouped_by(tasks, |task| &task.stage).into_iter();
    let stages = groups.map(|(name, mut tasks)| {
        tasks.sort_by_key(|task| task.millis);
        let (rows, start) = (tasks.iter().map(|task| task.rows).sum(), tasks.iter().map(|task| task.start).min());
        let (median, slowest) = (tasks[(tasks.len() - 1) / 2].millis, tasks[tasks.len() - 1]);
        (name, Stage { tasks: tasks.len(), rows, start: start.unwrap_or(0), median, slowest })
    });
    stages.collect()
}

/// Puts each task in the first lane that is free, or else in the one that is free soonest.
fn lanes<'a>(tasks: &mut [&'a TaskRecord], most: usize) -> Vec<Vec<Block<'a>>> {
    // A start is worked out from two rounded times, so neighbours may seem to overlap by this.
    const ROUNDING: u64 = 1;
    tasks.sort_by_key(|task| (task.start, task.millis));
    let mut lanes: Vec<(u64, Vec<Block>)> = Vec::new();
    for &task in &*tasks {
        let free = lanes.iter().position(|(end, _)| *end <= task.start + ROUNDING);
        if free.is_none() && lanes.len() < most {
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

/// Leaves one block for each stretch of so many milliseconds.
fn coarsen(lane: &mut Vec<Block>, stretch: u64) {
    lane.dedup_by(|next, block| {
        let joins = next.start / stretch == block.start / stretch;
        if joins {
            (block.end, block.tasks) = (block.end.max(next.end), block.tasks + next.tasks);
            if next.longest.millis > block.longest.millis {
                block.longest = next.longest;
            }
        }
        joins
    });
}

pub fn section(report: &Report) -> Markup {
    let stages = stages(&report.tasks);
    let skewed = stages.values().filter(|stage| stage.is_held_up_by(stage.slowest));
    let worst = skewed.max_by_key(|stage| stage.slowest.millis - stage.median);
    let kinds = KINDS.iter().filter(|(class, ..)| stages.keys().any(|stage| kind(stage) == *class));
    let kinds = kinds.map(|(class, meaning, _)| (*class, meaning.to_string()));
    html! {
        section id="tasks" {
            h2 { "Tasks" }
            article.card {
                p.verdict {
                    @if let Some(stage) = worst {
                        strong { (name(&stage.slowest.stage)) } " is skewed: its slowest task took "
                        (duration(stage.slowest.millis)) " for " (counted(stage.slowest.rows, "row")) ", "
                        (format!("{:.1}", stage.skew())) " times the median."
                    } @else {
                        (counted(report.tasks.len(), "task")) " ran, and none kept its stage waiting for long."
                    }
                }
                (chart(report, &stages))
                (charts::legend(kinds.chain(worst.map(|_| ("slow", "over twice its stage's median".into())))))
            }
            div.card.flush { (frame::scrolling("Stages", table(&stages))) }
        }
    }
}

fn chart(report: &Report, stages: &BTreeMap<&str, Stage>) -> Markup {
    let span = report.tasks.iter().map(|task| task.start + task.millis).fold(report.millis.max(1), u64::max);
    let mut workers: Vec<_> = grouped_by(&report.tasks, |task| &task.worker).into_iter().collect();
    let hidden = workers.len().saturating_sub(WORKERS);
    workers.sort_by_key(|(_, tasks)| Reverse(tasks.iter().map(|task| task.millis).max()));
    workers.truncate(WORKERS);
    workers.sort_by_key(|(worker, _)| *worker);
    let most = (LANES / workers.len().max(1)).min(LANES_OF_A_WORKER);
    let mut rows: Vec<_> =
        workers.iter_mut().map(|(worker, tasks)| (*worker, tasks.len(), lanes(tasks, most))).collect();
    if report.tasks.len() > BLOCKS {
        let lanes: Vec<_> = rows.iter_mut().flat_map(|(_, _, lanes)| lanes).collect();
        let stretch = (span * lanes.len() as u64).div_ceil(BLOCKS as u64);
        lanes.into_iter().for_each(|lane| coarsen(lane, stretch));
    }
    let (unit, word) = match span {
        ..2000 => (1.0, "ms"),
        2000..300_000 => (1000.0, "s"),
        _ => (60_000.0, "min"),
    };
    let axis = Axis::covering([span as f64 / unit].into_iter(), 6);
    let ticks = axis.ticks().map(|tick| (tick, tick * unit * 100.0 / span as f64));
    let ticks: Vec<_> = ticks.filter(|(_, place)| *place < 97.0).collect();
    html! {
        div.timeline {
            @for (worker, tasks, lanes) in &rows {
                p { strong { (name(worker)) } small { (counted(*tasks, "task")) } }
                svg height=(lanes.len() * LANE_PIXELS + 14) role="img" aria-label={ "The tasks of " (name(worker)) " over time" } {
                    @for (_, place) in &ticks { line.grid x1=(at(*place)) x2=(at(*place)) y1="0" y2="100%" {} }
                    @for (index, lane) in lanes.iter().enumerate() {
                        @for block in lane { (self::block(block, &stages[&*block.longest.stage], index, span)) }
                    }
                }
            }
            svg.axis height="22" aria-hidden="true" {
                @for (tick, place) in &ticks {
                    text x=(at(*place)) y="16" text-anchor="middle" { (super::text::compact(*tick)) @if *tick > 0.0 { " " (word) } }
                }
            }
        }
        @if hidden > 0 { p.note { "Not shown: " (counted(hidden, "worker")) " with shorter tasks." } }
    }
}

fn block(block: &Block, stage: &Stage, lane: usize, span: u64) -> Markup {
    let task = block.longest;
    let class = if stage.is_held_up_by(task) { "slow" } else { kind(&task.stage) };
    let width = share(block.end - block.start, span).max(0.35);
    html! {
        rect class=(class) x=(at(share(block.start, span).min(100.0 - width))) width=(at(width))
            y=(lane * LANE_PIXELS + 8) height=(LANE_PIXELS - 2) rx="2" {
            title {
                @if block.tasks > 1 { (counted(block.tasks, "task")) "; the longest is " }
                (name(&task.stage)) ": " (counted(task.rows, "row")) " in " (duration(task.millis))
                @if task.attempt > 1 { ", attempt " (task.attempt) }
            }
        }
    }
}

fn table(stages: &BTreeMap<&str, Stage>) -> Markup {
    let mut listed: Vec<_> = stages.values().collect();
    listed.sort_by_key(|stage| Reverse(stage.slowest.millis));
    let longest = listed.first().map_or(0, |stage| stage.slowest.millis);
    listed.truncate(STAGES);
    listed.sort_by_key(|stage| stage.start);
    html! {
        @if stages.len() > STAGES { caption { "The " (STAGES) " slowest of " (counted(stages.len(), "stage")) } }
        (frame::heading(&["Stage", "#Tasks", "#Rows", "#Median", "#Slowest", "Median to slowest"]))
        tbody { @for stage in listed {
            @let (task, class) = (stage.slowest, kind(&stage.slowest.stage));
            @let beyond = if stage.is_held_up_by(task) { "slow" } else { "earlier" };
            tr {
                th scope="row" { (name(&task.stage)) }
                td.number { (grouped(stage.tasks as u64)) }
                td.number { (grouped(stage.rows)) }
                td.number { (duration(stage.median)) }
                td.number { (duration(task.millis)) }
                td.gauge {
                    (charts::stack(&[(class, share(stage.median, longest)), (beyond, share(task.millis - stage.median, longest))]))
                }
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
    fn only_a_task_that_held_its_stage_up_is_picked_out() {
        let even = section(&report(2, 10, 300)).into_string();
        assert!(even.contains("none kept its stage waiting") && !even.contains("\"slow\""), "{even}");
        let skewed = section(&report(2, 10, 900)).into_string();
        assert!(skewed.contains("took 900 ms for 7 rows, 9.0 times the median"), "{skewed}");
    }

    #[test]
    fn tasks_share_a_lane_only_one_after_another() {
        let report = report(1, 30, 100);
        let lanes = lanes(&mut report.tasks.iter().collect::<Vec<_>>(), 16);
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
