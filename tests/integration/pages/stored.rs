//! That every run which stores a report stores its page, and that none fails for its page's sake.

use std::fs;

use regex::Regex;
use thresher_tests::{Backend, Project, scenarios};

use super::{page_of, project};

scenarios! {
    [local, cluster] because "samples come from the tasks of several workers": samples_do_not_depend_on_the_splits;
    [local, cluster; extended: s3] because "the service stores the page, with samples of stored rows":
        every_outcome_has_its_page;
}

/// The file and line of each sample.
fn samples(page: &str) -> Vec<String> {
    let sample = Regex::new(r#"<td class="file">([^<]*)</td><td class="number">(\d+)<"#).unwrap();
    sample.captures_iter(page).map(|found| format!("{}:{}", &found[1], &found[2])).collect()
}

fn every_outcome_has_its_page(backend: &Backend) {
    let project = project(backend);
    for (runs, (input, code, status)) in
        [("n\n1\n", 0, "succeeded"), ("n\n-5\n", 3, "gated"), ("n\n13\n-1\n", 1, "failed")].into_iter().enumerate()
    {
        let outcome = project.input("s/year=11/a.csv", input).submit(&[]).exits(code);
        let page = fs::read_to_string(page_of(&project, &outcome)).unwrap();
        assert!(page.contains(&format!("<title>test {status} ")), "{page}");
        let first = ["s/year=9/a.csv:3", "s/year=11/a.csv:2", "s/year=11/a.csv:3"][runs];
        assert_eq!(samples(&page)[0], first);
        assert_eq!(page.contains(">201<"), code == 0, "the partitioned table is shown once it is published");
        assert_eq!(page.contains(&format!("List {} runs", runs + 1)), runs > 0);
    }
}

fn samples_do_not_depend_on_the_splits(backend: &Backend) {
    let project = project(backend);
    let rows: String = (0..3000).map(|n| if n % 700 == 0 { "-7\n" } else { "7\n" }).collect();
    project.input("s/year=10/a.csv", format!("n\n{rows}"));
    for flags in [&["--threads", "1"][..], &["--threads", "3", "--split-size", "1KiB", "--full-refresh"]] {
        let page = fs::read_to_string(page_of(&project, &project.submit(flags).succeeds())).unwrap();
        assert_eq!(samples(&page)[..5], [2, 702, 1402, 2102, 2802].map(|line| format!("s/year=10/a.csv:{line}")));
    }
}

/// Runs the job with a fault at each step in turn, and then `runs`, which finishes what was committed.
/// Gives, for each run that is listed, its exit code at the time, what it said, and its page.
fn with_each_fault(fault: &str) -> Vec<(Option<i32>, String, Option<String>)> {
    let attempt = |project: &Project, step| {
        let outcome = project.run_alone(&["submit", "job.toml"], &format!("{fault}:{step}"));
        (outcome.code.is_none() || outcome.stderr.contains("fault injected")).then_some(outcome)
    };
    let listed = (1..).map_while(|step| {
        let project = project(&Backend::Local);
        let outcome = attempt(&project, step)?;
        let runs = project.run_alone(&["runs", "job.toml", "--json"], "").succeeds().report();
        let page = |run| fs::read_to_string(project.output().path(&format!("_runs/{run}/report.html"))).ok();
        Some(runs[0]["run"].as_str().map(|run| (outcome.code, outcome.stderr + &outcome.stdout, page(run))))
    });
    listed.flatten().collect()
}

#[test]
fn the_command_that_finishes_a_crashed_run_stores_its_whole_page() {
    let crashed = with_each_fault("abort");
    assert!(crashed.len() > 5);
    for (_, said, page) in crashed {
        let page = page.unwrap_or_else(|| panic!("no page after\n{said}"));
        assert!(
            page.contains("<title>test succeeded ") && page.contains(">201<") && page.ends_with("</html>"),
            "{page}"
        );
        assert_eq!(samples(&page).len(), 3);
    }
}

#[test]
fn a_page_that_cannot_be_written_fails_no_run() {
    let runs = with_each_fault("error");
    let about_the_page: Vec<_> = runs.iter().filter(|(_, said, _)| said.contains("report.html: ")).collect();
    assert!(!about_the_page.is_empty());
    for (code, said, _) in about_the_page {
        assert!(*code == Some(0) && said.contains("warning: report.html was not stored"), "{said}");
    }
}
