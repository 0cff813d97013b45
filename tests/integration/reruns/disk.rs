//! A disk that is really full, or really read-only. Each is a mount in a namespace of the test's own, which needs
//! no privilege and also binds root.

use std::process::Command;

use thresher_tests::program::{run, thresher};
use thresher_tests::{Backend, Outcome, Output, Project, extended};

use super::daily::{JOB, numbers, three_days, total};
use super::state::{contents, staged};

extended! {
    because "they need user namespaces":
        a_full_disk_leaves_the_output_whole,
        an_unwritable_output_fails_a_run_and_can_be_read;
}

/// Runs a shell script, in which `$0` is the coordinator.
fn with_own_mounts(project: &Project, script: &str) -> Outcome {
    let mut command = Command::new("unshare");
    command.args(["--user", "--map-root-user", "--mount", "sh", "-ec", script]);
    run(command.arg(thresher("coordinator").get_program()).current_dir(project.root()))
}

fn a_full_disk_leaves_the_output_whole() {
    let project = three_days(&Backend::Local, JOB);
    project.input("s/2020/03/01/a.jsonl", numbers(&Vec::from_iter(-300..300)));
    let (old, new) = (contents(&project.output()), contents(&project.submit_to("fresh", &[]).1));
    let mut failures = 0;
    for free in (0..).step_by(4) {
        let script = format!(
            r#"rm -rf left after && mkdir -p disk && mount -t tmpfs -o size=1m tmpfs disk && cp -r output disk/output
            head -c {free}K /dev/zero > disk/room
            cat /dev/zero > disk/filler 2> /dev/null || rm disk/room
            "$0" submit job.toml --output disk/output || code=$?
            cp -r disk/output left && rm disk/filler
            "$0" submit job.toml --output disk/output && cp -r disk/output after
            exit ${{code:-0}}"#
        );
        let outcome = with_own_mounts(&project, &script);
        let (left, after) = (Output::at(project.path("left")), Output::at(project.path("after")));
        assert_eq!(contents(&after), new, "{outcome}");
        if outcome.code == Some(0) {
            assert_eq!(contents(&left), new);
            break;
        }
        let outcome = outcome.exits(1).says(&["disk/output", "no space left"]);
        assert_eq!(contents(&left), old, "{outcome}");
        assert_eq!(staged(&left), [""; 0], "{outcome}");
        failures += 1;
    }
    assert!(failures > 1);
}

fn an_unwritable_output_fails_a_run_and_can_be_read() {
    let project = three_days(&Backend::Local, JOB);
    project.input("s/2020/03/04/a.jsonl", numbers(&[4]));
    let before = project.output().snapshot();
    let read_only = |folder: &str, command: &str| {
        let script =
            format!(r#"mount --bind {folder} {folder} && mount -o remount,bind,ro {folder} && "$0" {command}"#);
        with_own_mounts(&project, &script)
    };
    for folder in ["output", "output/each"] {
        read_only(folder, "submit job.toml").exits(1).says(&[folder, "read-only"]);
        project.output().assert_unchanged(&before);
    }
    assert!(read_only("output", "runs job.toml").succeeds().stdout.contains("succeeded"));
    project.submit(&[]).succeeds();
    assert_eq!(total(&project), 110);
}
