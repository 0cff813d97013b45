//! Other programs read every version whole.

use std::env;
use std::process::Stdio;

use thresher_tests::program::{python, run};
use thresher_tests::s3::S3;
use thresher_tests::{Backend, Faults, Project, extended, scenarios};

use super::LAKE;
use crate::reruns::model_history::play;

scenarios! {
    [extended: local, cluster] because "it starts Sail, and workers write the statistics":
        three_readers_agree_after_every_step_of_a_history;
}

extended! {
    because "they publish many times": a_reader_never_sees_a_mixture_on_disk, a_reader_never_sees_a_mixture_on_s3;
}

fn three_readers_agree_after_every_step_of_a_history(backend: &Backend) {
    play(backend, "delta", 0..1);
}

fn a_reader_never_sees_a_mixture_on_disk() {
    publish_beside_a_reader(None);
}

fn a_reader_never_sees_a_mixture_on_s3() {
    publish_beside_a_reader(Some(S3::new(Faults::None)));
}

fn publish_beside_a_reader(s3: Option<S3>) {
    let publishes: u32 = env::var("THRESHER_TEST_PUBLISHES").map_or(25, |count| count.parse().unwrap());
    let job = "
        params.n = 0
        sources.s.columns.p = 'int'
        [tables.t]
        format = 'delta'
        partition_by = ['p']
        sql = 'SELECT p, $n AS n FROM s'
    ";
    let project = Project::new(&Backend::Local, job);
    project.input("s/a.csv", format!("p\n{}", "1\n2\n3\n".repeat(4)));
    let output = s3.as_ref().map_or_else(|| project.path("output").display().to_string(), |s3| s3.url("output"));
    let variables = s3.iter().flat_map(S3::variables).chain([("AWS_ALLOW_HTTP", "true".into())]);
    let publish = |n: u32| {
        let flags = ["--output", &output, "--set", &format!("n={n}")];
        run(project.submission("job.toml", &flags).envs(variables.clone())).succeeds();
        // Each run would read the latest reports, and list them all.
        if let Some(s3) = &s3 {
            s3.objects("output/_runs").keys().for_each(|file| s3.remove(&format!("output/_runs/{file}")));
        }
    };
    publish(0);
    let mut reader = python(LAKE);
    reader.args([format!("{output}/t"), format!("watch({publishes})")]).envs(variables.clone());
    let mut reader = reader.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let published = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| (1..=publishes).for_each(publish)));
    if published.is_err() {
        reader.kill().unwrap();
    }
    let ended = reader.wait_with_output().unwrap();
    assert!(ended.status.success(), "{}", String::from_utf8_lossy(&ended.stderr));
    let versions: u32 = String::from_utf8_lossy(&ended.stdout).trim().parse().unwrap();
    assert!(versions > publishes / 20 + 1, "the reader saw only {versions} versions");
}
