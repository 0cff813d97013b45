//! The example jobs on generated input, against the row-by-row rules of `benches/check.py`.

use thresher_tests::program::{python, run};
use thresher_tests::{Backend, Project, scenarios};

scenarios! {
    [extended: local] because "it is slow": many_recipes;
    [extended: local, s3_cluster] because "it is slow, and workers must read many files of a store": many_crops;
    [extended: cluster] because "they are slow, and skew matters where rows are shuffled": skewed_crops, skewed_recipes;
    [extended: local] because "they are slow, and vary --threads, which a cluster ignores":
        crops_of_other_seeds,
        recipes_of_other_seeds;
}

fn assert_agrees(backend: &Backend, job: &str, rows: u32, skew: f64, seed: u32, threads: &[&str]) {
    let project = Project::example(backend, job);
    project.remove("data");
    let settings = [format!("--rows={}", backend.rows(rows)), format!("--skew={skew}"), format!("--seed={seed}")];
    run(python("benches/generate.py").args([job, "data"]).args(settings).current_dir(project.root())).succeeds();
    for threads in threads {
        let output = format!("seed-{seed}-threads-{threads}");
        project.submit_to(&output, &["--threads", threads]);
        run(python("benches/check.py").args([job, "data", &output]).current_dir(project.root())).succeeds();
    }
}

fn other_seeds(backend: &Backend, job: &str) {
    assert_agrees(backend, job, 10_000, 0.0, 3, &["1", "2"]);
    assert_agrees(backend, job, 10_000, 0.8, 4, &["1", "2"]);
}

fn many_crops(backend: &Backend) {
    assert_agrees(backend, "crops", 200_000, 0.0, 1, &["1"]);
}

fn skewed_crops(backend: &Backend) {
    assert_agrees(backend, "crops", 200_000, 0.8, 2, &["2"]);
}

fn crops_of_other_seeds(backend: &Backend) {
    other_seeds(backend, "crops");
}

fn many_recipes(backend: &Backend) {
    assert_agrees(backend, "recipes", 200_000, 0.0, 1, &["1"]);
}

fn skewed_recipes(backend: &Backend) {
    assert_agrees(backend, "recipes", 200_000, 0.8, 2, &["2"]);
}

fn recipes_of_other_seeds(backend: &Backend) {
    other_seeds(backend, "recipes");
}
