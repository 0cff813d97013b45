//! One run over all days, and a run for each day, give every partition the verdict that a plain model gives it.

use std::collections::BTreeMap;

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use serde_json::Value;
use thresher_tests::{Backend, Project, scenarios};

use super::{dated_job, query, write_day};

scenarios! {
    [local, cluster] because "the splits, and so the parts of a metric, differ with the runner and with the size of a run":
        a_backfill_and_daily_runs_agree;
}

const DAYS: u32 = 18;
const CHECKS: &str = r#"
    enough = { metric = "count(*)", min = 20, on_fail = "warn" }
    usual = { metric = "sum(n)", like_previous = 5, tolerance_percent = 25, on_fail = "warn" }
    weekly = { metric = "count(*)", like_previous = 2, tolerance_percent = 25, same_weekday = true, min_history = 1, on_fail = "warn" }
    kinds = { metric = "count(DISTINCT n)", like_previous = 3, tolerance_percent = 25, min_history = 2, on_fail = "warn" }
"#;

/// By subject, check and day.
type Verdicts = BTreeMap<(String, String, String), String>;

fn a_backfill_and_daily_runs_agree(backend: &Backend) {
    let job = format!(
        "positive = 'n > 0'\n{CHECKS}
         [tables.by_day]\npartition_by = ['year', 'month', 'day']\nsql = 'SELECT * FROM s'\n[tables.by_day.checks]{CHECKS}
         [tables.whole]\npartition_by = ['date']\nsql = 'SELECT make_date(year, month, day) AS date, n FROM s'\n[tables.whole.checks]{CHECKS}"
    );
    let mut random = StdRng::seed_from_u64(if matches!(backend, Backend::Local) { 1 } else { 2 });
    let [backfill, daily] = [(); 2].map(|()| Project::new(backend, &dated_job("", &job)));
    let mut accepted: Vec<Vec<i64>> = Vec::new();
    for day in 1..=DAYS {
        let rows = match random.random_range(0..6) {
            0 if day != 1 && day != DAYS => 0,
            1 => random.random_range(10..200),
            _ => random.random_range(50..70),
        };
        let values: Vec<i64> = (0..rows).map(|_| random.random_range(-5..90)).collect();
        if rows > 0 {
            [&backfill, &daily].into_iter().for_each(|project| write_day(project, day, values.clone()));
        }
        accepted.push(values.into_iter().filter(|n| *n > 0).collect());
        daily.submit(&["--date", &format!("2024-03-{day:02}")]).succeeds();
    }
    backfill.submit(&["--date", &format!("2024-03-{DAYS}"), "--split-size", "200"]).succeeds();

    let expected = model(&accepted);
    assert!(accepted.iter().any(Vec::is_empty), "no day is missing");
    for status in ["passed", "warned", "not_judged"] {
        assert!(expected.values().any(|own| own == status), "nothing is {status}");
    }
    assert_eq!(verdicts(&backfill), expected);
    assert_eq!(verdicts(&daily), expected);
}

/// Asserts that all runs that judged a partition agree on it.
fn verdicts(project: &Project) -> Verdicts {
    let sql =
        "SELECT DISTINCT subject, name, \"partition\" AS day, status FROM quality.checks WHERE name <> 'positive'";
    let rows = query(project, &[], sql);
    let entry = |row: &Value| {
        let [subject, name, day, status] =
            ["subject", "name", "day", "status"].map(|key| row[key].as_str().unwrap().to_owned());
        ((subject, name, day), status)
    };
    let verdicts: Verdicts = rows.as_array().unwrap().iter().map(entry).collect();
    assert_eq!(verdicts.len(), rows.as_array().unwrap().len(), "{rows}");
    verdicts
}

fn model(days: &[Vec<i64>]) -> Verdicts {
    let count = |rows: &Vec<i64>| rows.len() as i64;
    let sum = |rows: &Vec<i64>| rows.iter().sum();
    let kinds = |rows: &Vec<i64>| std::collections::BTreeSet::from_iter(rows).len() as i64;
    let mut verdicts = Verdicts::new();
    let day = |index: usize| format!("date=2024-03-{:02}", index + 1);
    for (index, rows) in days.iter().enumerate() {
        let like_previous =
            |name: &str, metric: &dyn Fn(&Vec<i64>) -> i64, step: usize, previous: usize, needed: usize| {
                let is_outage = |index: &usize| {
                    days[*index].is_empty() && verdicts[&("s".into(), name.into(), day(*index))] == "warned"
                };
                let earlier = (0..=index).rev().step_by(step).skip(1).filter(|index| !is_outage(index));
                let mut values: Vec<i64> = earlier.take(previous).map(|index| metric(&days[index])).collect();
                values.sort_unstable();
                if values.len() < needed {
                    return "not_judged";
                }
                let twice_median = values[values.len() / 2] + values[(values.len() - 1) / 2];
                if 4 * (2 * metric(rows) - twice_median).abs() <= twice_median { "passed" } else { "warned" }
            };
        for (name, status) in [
            ("enough", if rows.len() >= 20 { "passed" } else { "warned" }),
            ("usual", like_previous("usual", &sum, 1, 5, 4)),
            ("weekly", like_previous("weekly", &count, 7, 2, 1)),
            ("kinds", like_previous("kinds", &kinds, 1, 3, 2)),
        ] {
            for subject in ["s", "by_day", "whole"] {
                verdicts.insert((subject.into(), name.into(), day(index)), status.into());
            }
        }
    }
    verdicts
}
