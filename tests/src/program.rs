//! Finds the programs under test and the Python that checks them, and runs them.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, thread};

pub use rustix::process::Signal;
use rustix::process::{Pid, kill_process};

use crate::Outcome;
use crate::tier::require_extended;

/// Far longer than any test needs. It turns a hang into a failure that shows the program's log.
const TIMEOUT: Duration = Duration::from_secs(300);

/// A path in the repository.
pub fn repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap().join(path)
}

/// `coordinator` or `worker`, from the build that made this test, without the caller's `THRESHER_*` settings.
pub fn thresher(name: &str) -> Command {
    let test = env::current_exe().unwrap();
    let path = test.ancestors().nth(2).unwrap().join(name);
    assert!(path.is_file(), "{} is missing. Run `cargo build --workspace` first, or use ./test.", path.display());
    let mut command = Command::new(path);
    for (variable, _) in env::vars_os().filter(|(variable, _)| {
        ["THRESHER_", "AWS_", "AZURE_", "GOOGLE_", "OTEL_", "TRACEPARENT"]
            .iter()
            .any(|start| variable.to_string_lossy().starts_with(start))
    }) {
        command.env_remove(variable);
    }
    command.env_remove("RUST_LOG");
    command
}

/// A command that runs a script of the repository with the tests' Python.
pub fn python(script: &str) -> Command {
    let python = env::var_os("THRESHER_TEST_PYTHON")
        .expect("THRESHER_TEST_PYTHON is not set. Use ./test, or set it to a Python with the packages of tests/setup.");
    let mut command = Command::new(python);
    command.arg(repository(script));
    command
}

/// The full path of a server or tool on `PATH`, so that it can be started with an empty environment.
/// `./test --all` installs these, and only extended tests may use them.
pub fn installed(name: &str) -> PathBuf {
    require_extended(name);
    let folders = env::var_os("PATH").unwrap_or_default();
    let found = env::split_paths(&folders).map(|folder| folder.join(name)).find(|path| path.is_file());
    found.unwrap_or_else(|| panic!("{name} is not on PATH. Use `./test --all`, which installs it."))
}

/// The same command under a limit of the shell's `ulimit`, such as `-n 256`.
pub fn with_ulimit(limit: &str, command: &Command) -> Command {
    let mut shell = Command::new("sh");
    shell.args(["-c", &format!("ulimit {limit} && exec \"$@\""), "sh"]);
    shell.arg(command.get_program()).args(command.get_args());
    for (variable, value) in command.get_envs() {
        match value {
            Some(value) => shell.env(variable, value),
            None => shell.env_remove(variable),
        };
    }
    if let Some(folder) = command.get_current_dir() {
        shell.current_dir(folder);
    }
    shell
}

/// Runs a command and waits for it to exit.
pub fn run(command: &mut Command) -> Outcome {
    Running::start(command).wait()
}

/// A process, which is killed if the test ends first.
pub struct Running {
    child: Child,
    command: String,
    // Files, because a pipe that nobody reads would block the process.
    stdout: File,
    stderr: File,
}

impl Running {
    pub fn start(command: &mut Command) -> Self {
        let (stdout, stderr) = (tempfile::tempfile().unwrap(), tempfile::tempfile().unwrap());
        command.stdin(Stdio::null()).stdout(stdout.try_clone().unwrap()).stderr(stderr.try_clone().unwrap());
        let child = command.spawn().unwrap_or_else(|error| panic!("cannot start {command:?}: {error}"));
        Self { child, command: format!("{command:?}"), stdout, stderr }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    fn state(&self) -> char {
        let stat = std::fs::read_to_string(format!("/proc/{}/stat", self.id())).unwrap();
        stat.rsplit_once(") ").unwrap().1.chars().next().unwrap()
    }

    pub fn has_ended(&self) -> bool {
        self.state() == 'Z'
    }

    pub fn is_stopped(&self) -> bool {
        self.state() == 'T'
    }

    /// Its stdout so far.
    pub fn stdout(&self) -> String {
        text(&self.stdout)
    }

    /// Its stderr so far.
    pub fn log(&self) -> String {
        text(&self.stderr)
    }

    /// Waits for a line with this text on stderr, and returns the rest of the line.
    #[track_caller]
    pub fn await_log(&self, wanted: &str) -> String {
        let find = || Some(text(&self.stderr).split_once(wanted)?.1.split_once('\n')?.0.to_owned());
        wait_until(&format!("`{wanted}` from {}", self.command), || self.state() == 'Z' || find().is_some());
        find().unwrap_or_else(|| panic!("{} ended without `{wanted}`:\n{}", self.command, text(&self.stderr)))
    }

    /// Sends SIGKILL, and waits for the process to exit.
    pub fn kill(mut self) -> Outcome {
        self.child.kill().unwrap();
        self.wait()
    }

    pub fn wait(mut self) -> Outcome {
        let start = Instant::now();
        let status = loop {
            if let Some(status) = self.child.try_wait().unwrap() {
                break status;
            }
            assert!(start.elapsed() < TIMEOUT, "{} hangs:\n{}", self.command, text(&self.stderr));
            thread::sleep(Duration::from_millis(5));
        };
        let outcome = Outcome {
            command: self.command.clone(),
            code: status.code(),
            stdout: text(&self.stdout),
            stderr: text(&self.stderr),
        };
        assert!(!outcome.stderr.contains("panicked at"), "a user must never see a panic\n{outcome}");
        outcome
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        // Either fails only if the process has ended already.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// Reads the whole file without moving its offset, which the child process shares.
fn text(file: &File) -> String {
    let mut bytes = vec![0; file.metadata().unwrap().len() as usize];
    file.read_exact_at(&mut bytes, 0).unwrap();
    String::from_utf8_lossy(&bytes).into_owned()
}

/// Polls a condition until it holds, and panics after the timeout.
#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < TIMEOUT, "timed out waiting for {what}");
        thread::sleep(Duration::from_millis(20));
    }
}
