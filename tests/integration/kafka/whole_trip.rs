//! The example from Kafka to S3, through late messages and a crash, against one run on the same events as files.

use std::collections::BTreeMap;
use std::fs;
use std::ops::Range;

use serde_json::json;
use thresher_tests::kafka::{Broker, Message};
use thresher_tests::program::{repository, run};
use thresher_tests::s3::S3;
use thresher_tests::{Backend, Cluster, Faults, Project};

const DAYS: [&str; 3] = ["2019-11-29", "2019-11-30", "2019-12-01"];
const RECIPES: usize = 25;

/// Edits of a few recipes, each of which keeps to one partition as if by its key. Some are faulty.
fn edits(serials: Range<usize>, day: impl Fn(usize) -> usize) -> Vec<(&'static str, Message)> {
    let edit = |serial: usize| {
        let (recipe, day) = (serial * 7 % RECIPES, DAYS[day(serial)]);
        let mut text = json!({
            "name": format!("Dish {recipe}"),
            "url": format!("https://recipes.example/{recipe}"),
            "ingredients": if serial.is_multiple_of(4) { "2 leeks" } else { "300 g beef\n1 leek" },
            "cookTime": if serial.is_multiple_of(17) { "a while".into() } else { format!("PT{}M", serial * 13 % 90) },
            "datePublished": if serial.is_multiple_of(11) { "last autumn" } else { "2019-11-20" },
        })
        .to_string();
        text.truncate(if serial.is_multiple_of(19) { 30 } else { text.len() });
        (day, Message::new((recipe % 3) as i32, day, text))
    };
    serials.map(edit).collect()
}

fn equals_one_run_on_files(workers: usize) {
    let (broker, s3) = (Broker::start(3), S3::new(Faults::Transient));
    let job = fs::read_to_string(repository("examples/recipes-kafka/job.toml")).unwrap();
    let job =
        job.replace("127.0.0.1:19092", &broker.address).replace("topic = \"recipe_changes\"", "topic = \"events\"");
    let project = Project::empty(&Backend::Local);
    project.write("job.toml", job);
    let submission = || {
        let mut command = project.submission("job.toml", &["--json", "--split-size", "2000"]);
        command.args(["--input", &s3.url("lake"), "--output", &s3.url("output")]).envs(s3.variables());
        command
    };
    let cluster = |fault: &str| {
        let variables = [s3.variables(), vec![("THRESHER_FAULT", fault.to_owned())]].concat();
        (workers > 0).then(|| Cluster::start_with(workers, variables))
    };
    let sound = cluster("");
    let submit = || run(submission().args(sound.iter().flat_map(Cluster::flags))).succeeds();
    let landed = || {
        let files = s3.objects("lake/events/recipe_changes/2019");
        files.values().flatten().filter(|byte| **byte == b'\n').count()
    };
    let produce = |edits: &[(&str, Message)]| broker.produce(&Vec::from_iter(edits.iter().map(|edit| edit.1.clone())));

    let first = edits(0..90, |serial| serial / 30);
    produce(&first);
    assert_eq!(submit().counts("recipe_changes")[0], 90);

    let more = edits(90..150, |serial| [2, 2, 0, 2, 1, 2][serial % 6]);
    produce(&more);
    match cluster("landed:8") {
        Some(doomed) => {
            run(submission().arg("--detach").args(doomed.flags()));
            assert_eq!(doomed.coordinator.wait().code, None);
        }
        None => assert_eq!(run(submission().env("THRESHER_FAULT", "landed:8")).code, None),
    }
    assert!((91..150).contains(&landed()), "the run was to die while landing, not at {}", landed());
    let last = submit();
    assert_eq!(landed(), 150);

    let files = Project::empty(&Backend::Local);
    files.write("job.toml", fs::read(repository("examples/recipes/job.toml")).unwrap());
    let mut days = BTreeMap::<_, Vec<u8>>::new();
    for (day, message) in first.into_iter().chain(more) {
        days.entry(day).or_default().extend(message.value.unwrap().into_iter().chain(*b"\n"));
    }
    for (day, lines) in days {
        files.input(&format!("{}/all.jsonl", day.replace('-', "/")), lines);
    }
    let once = files.submit(&[]).succeeds();
    assert_eq!(last.counts("recipe_changes"), once.counts("recipe_changes"));
    assert_eq!(last.checks("recipe_changes"), once.checks("recipe_changes"));
    assert_eq!(once.checks("recipe_changes").as_object().unwrap().len(), 5, "{once}");

    s3.download("output", &project.path("output"));
    // These rows name their file and line, which are not the same.
    for folder in ["rejected/recipe_changes", "warned/recipe_changes"] {
        let [ours, theirs] = [&project, &files].map(|side| side.output().table(folder).select("day, _raw, _errors"));
        assert_eq!(ours, theirs);
        project.remove(&format!("output/{folder}"));
        files.remove(&format!("output/{folder}"));
    }
    project.output().assert_same_as(&files.output());
}

#[test]
fn locally() {
    equals_one_run_on_files(0);
}

#[test]
fn on_a_cluster() {
    equals_one_run_on_files(2);
}
