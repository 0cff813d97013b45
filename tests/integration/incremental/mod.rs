//! Tables of changes, and runs that do only the work of what has changed. `reruns::model_history` checks their rows at random.

mod events;
mod keys;
mod savings;
mod snapshots;

use serde_json::Value;
use thresher_tests::Project;
use thresher_tests::input::jsonl;

const DATED: &str = r#"partition_by_date = ["year", "month", "day"]"#;

/// Writes the one file of a source's day in March 2024.
fn deliver(project: &Project, source: &str, day: u32, rows: Value) {
    project.input(&format!("{source}/2024-03-{day:02}/a.jsonl"), jsonl(rows));
}

/// Every order of these days.
fn orders(days: &[u32]) -> Vec<Vec<u32>> {
    let starting_with = |first: &u32| {
        let rest = Vec::from_iter(days.iter().copied().filter(|day| day != first));
        Vec::from_iter(orders(&rest).into_iter().map(|order| [vec![*first], order].concat()))
    };
    if days.is_empty() { vec![Vec::new()] } else { days.iter().flat_map(starting_with).collect() }
}
