//! The progress bar, colour, `--quiet`, completions, and streams that are closed or full.

use std::fs::File;
use std::process::{Command, Stdio};

use regex::Regex;
use thresher_tests::program::{python, run, thresher};
use thresher_tests::{Backend, Project, scenarios};

scenarios! {
    [local, cluster] because "progress reaches the client over gRPC": a_terminal_gets_a_bar;
}

/// Its check takes long enough for the bar to be drawn several times.
fn slow_project(backend: &Backend) -> Project<'_> {
    let job = "[sources.s]\ncolumns = { n = 'int' }\nchecks = { slow = \"md5(repeat(n::text, 2000)) <> ''\" }";
    let project = Project::new(backend, job);
    project.input("s/a.csv", format!("n\n{}", (0..12_000).map(|n| format!("{n}\n")).collect::<String>()));
    project
}

fn at_terminal(project: &Project, flags: &[&str], variables: &[(&str, &str)]) -> String {
    let submit = project.submission("job.toml", &[&["--full-refresh", "--split-size", "4KiB"], flags].concat());
    let mut command = python("tests/integration/commands/at_terminal.py");
    command.arg(submit.get_program()).args(submit.get_args()).current_dir(project.root());
    run(command.env("TERM", "xterm").env_remove("NO_COLOR").envs(variables.iter().copied())).succeeds().stdout
}

fn a_terminal_gets_a_bar(backend: &Backend) {
    let screen = at_terminal(&slow_project(backend), &[], &[]);
    let bar = Regex::new(r"\x1b\[36m.* \d+% +[1-9][\d,]* rows +[1-9][\d,]* rows/s +\d+\w left").unwrap();
    assert!(bar.is_match(&screen) && screen.contains("judging s: 1 file"), "{screen:?}");
    assert!(screen.ends_with("\x1b[2K"), "the bar stays: {screen:?}");
}

#[test]
fn the_bar_heeds_no_color_and_quiet_and_pipes() {
    let project = slow_project(&Backend::Local);
    let plain = at_terminal(&project, &[], &[("NO_COLOR", "1")]);
    assert!(plain.contains("rows/s") && !Regex::new(r"\x1b\[[\d;]*m").unwrap().is_match(&plain), "{plain:?}");
    assert_eq!(at_terminal(&project, &["--quiet"], &[]), "");
    assert_eq!(project.submit(&["--full-refresh"]).succeeds().stderr, "judging s: 1 file\n");
}

#[test]
fn quiet_leaves_warnings_errors_and_json() {
    let project = Project::example(&Backend::Local, "crops");
    let outcome = project.submit_plain(&["--quiet"]).succeeds();
    assert_eq!((&*outcome.stdout, &*outcome.stderr), ("", ""));
    let outcome =
        project.input("crop_yield/empty.csv", "").submit(&["-q"]).succeeds().says(&["warning: ", "empty.csv"]);
    assert_eq!(outcome.report()["status"], "succeeded");
    project.remove("data").submit_plain(&["-q"]).exits(1).says(&["error: "]);
}

#[test]
fn a_closed_pipe_is_a_quiet_end_and_a_full_disk_an_error() {
    let project = Project::example(&Backend::Local, "crops");
    let endless = "SELECT * FROM range(1000000000000)";
    for arguments in [
        &["submit", "job.toml", "--json", "--quiet"][..],
        &["init", "data"],
        &["explain", "job.toml"],
        &["query", "job.toml", endless],
        &["query", "job.toml", endless, "--format", "json"],
        &["report", "job.toml"],
        &["runs", "job.toml"],
        &["completions", "bash"],
    ] {
        let ended = |stdout: Stdio| {
            let output = project.coordinator(arguments).stdout(stdout).output().unwrap();
            (output.status.code(), String::from_utf8(output.stderr).unwrap())
        };
        let (_, closed) = std::io::pipe().unwrap();
        assert_eq!(ended(closed.into()), (Some(0), String::new()), "{arguments:?}");
        let (code, message) = ended(File::create("/dev/full").unwrap().into());
        assert!(code == Some(1) && message.contains("cannot write to stdout"), "{arguments:?}: {message}");
    }
}

#[test]
fn report_prints_the_stored_page() {
    let project = Project::example(&Backend::Local, "crops");
    run(&mut project.coordinator(&["report", "job.toml"])).exits(2).says(&["has no run"]);
    let runs = [(); 2].map(|()| project.submit(&[]).succeeds().report()["run"].as_str().unwrap().to_owned());
    let page = |run: &str| project.output().text(&format!("_runs/{run}/report.html"));
    assert_eq!(run(&mut project.coordinator(&["report", "job.toml"])).stdout, page(&runs[1]));
    assert_eq!(run(&mut project.coordinator(&["report", "job.toml", &runs[0]])).stdout, page(&runs[0]));
    run(&mut project.coordinator(&["report", "job.toml", "../x"])).exits(2).says(&["has no run `../x`"]);

    project.remove(&format!("output/_runs/{}/report.html", runs[1]));
    assert!(run(&mut project.coordinator(&["report", "job.toml"])).succeeds().stdout.contains(&runs[1]));
}

#[test]
fn bash_completes_commands_and_flags() {
    let script = run(thresher("coordinator").args(["completions", "bash"])).succeeds().stdout;
    let project = Project::empty(&Backend::Local);
    project.write("script", script);
    let ask = "source ./script; COMP_WORDS=(coordinator \"$@\"); COMP_CWORD=$#; \
               _coordinator coordinator \"${COMP_WORDS[-1]}\" \"${COMP_WORDS[-2]}\"; echo \"${COMPREPLY[@]}\"";
    let offered = |words: &[&str]| {
        run(Command::new("bash").args(["-c", ask, "bash"]).args(words).current_dir(project.root())).stdout
    };
    assert_eq!([offered(&["exp"]), offered(&["submit", "--full"])], ["explain\n", "--full-refresh\n"]);
}

#[test]
fn both_programs_tell_their_version() {
    for program in ["coordinator", "worker"] {
        assert_eq!(
            run(thresher(program).arg("--version")).succeeds().stdout,
            format!("{program} {}\n", env!("CARGO_PKG_VERSION"))
        );
    }
}
