//! A temporary folder with `job.toml`, its input under `data` and its output under `output`.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

use crate::output::files;
use crate::program::{repository, run, thresher};
use crate::{Backend, Outcome, Output};

/// Three lines, so that the rest of a job starts on line 4.
const JOB_HEADER: &str = "name = \"test\"\ninput = \"data\"\noutput = \"output\"\n";

pub struct Project<'a> {
    backend: &'a Backend,
    folder: TempDir,
}

impl<'a> Project<'a> {
    /// A project with this job, to which `name`, `input` and `output` are added.
    pub fn new(backend: &'a Backend, job: &str) -> Self {
        let project = Self::empty(backend);
        project.job(job);
        project
    }

    pub fn empty(backend: &'a Backend) -> Self {
        Self { backend, folder: tempfile::Builder::new().prefix("thresher-test-").tempdir().unwrap() }
    }

    /// A copy of the job file and the data of a folder in `examples`.
    pub fn example(backend: &'a Backend, name: &str) -> Self {
        let project = Self::empty(backend);
        let example = repository("examples").join(name);
        project.write("job.toml", fs::read(example.join("job.toml")).unwrap());
        for file in files(&example.join("data")) {
            project.input(&file, fs::read(example.join("data").join(&file)).unwrap());
        }
        project
    }

    /// Replaces the job, as `new` writes it.
    pub fn job(&self, job: &str) -> &Self {
        self.write("job.toml", format!("{JOB_HEADER}{job}"))
    }

    /// Writes a file under `data`.
    pub fn input(&self, path: &str, content: impl AsRef<[u8]>) -> &Self {
        self.write(&format!("data/{path}"), content)
    }

    /// Writes a file anywhere in the project.
    pub fn write(&self, path: &str, content: impl AsRef<[u8]>) -> &Self {
        let path = self.path(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, content).unwrap();
        self
    }

    /// Removes a file or a folder.
    pub fn remove(&self, path: &str) -> &Self {
        let path = self.path(path);
        if path.is_dir() { fs::remove_dir_all(path) } else { fs::remove_file(path) }.unwrap();
        self
    }

    /// Makes a file, or every file in a folder, unreadable without changing its size or modification time.
    /// On disk its content is corrupted, and in S3 reads of it are denied.
    pub fn spoil(&self, path: &str) {
        let path = self.path(path);
        let inside = if path.is_dir() { files(&path).iter().map(|file| path.join(file)).collect() } else { vec![path] };
        for file in inside {
            if let Backend::S3(_, s3) = self.backend {
                s3.forbid_reading(&format!("{}/{}", self.name(), file.strip_prefix(self.root()).unwrap().display()));
                continue;
            }
            let metadata = fs::metadata(&file).unwrap();
            fs::write(&file, vec![b'{'; metadata.len() as usize]).unwrap();
            fs::File::options().write(true).open(file).unwrap().set_modified(metadata.modified().unwrap()).unwrap();
        }
    }

    pub fn root(&self) -> &Path {
        self.folder.path()
    }

    /// The name of the project's folder, on disk and in S3.
    pub fn name(&self) -> &str {
        self.root().file_name().unwrap().to_str().unwrap()
    }

    pub fn path(&self, path: &str) -> PathBuf {
        self.root().join(path)
    }

    /// `coordinator` with exactly these arguments, in the project's folder.
    pub fn coordinator(&self, arguments: &[&str]) -> Command {
        let mut command = thresher("coordinator");
        command.current_dir(self.root()).args(arguments);
        command
    }

    /// `coordinator submit JOB` on the back end, not yet started.
    pub fn submission(&self, job: &str, flags: &[&str]) -> Command {
        let mut command = self.coordinator(&["submit", job]);
        command.args(self.backend.flags(flags));
        command
    }

    /// Runs the job with `--json`.
    pub fn submit(&self, flags: &[&str]) -> Outcome {
        self.run(&["submit", "job.toml", "--json"], flags)
    }

    /// Runs the job without `--json`, so that stdout holds the summary in place of the report.
    pub fn submit_plain(&self, flags: &[&str]) -> Outcome {
        self.run(&["submit", "job.toml"], flags)
    }

    /// Runs `submit` or `prune` on the back end.
    pub fn run(&self, command: &[&str], flags: &[&str]) -> Outcome {
        self.run_on_storage(self.coordinator(command), self.backend.flags(flags))
    }

    /// Runs a command locally even if the back end has a cluster, with a `THRESHER_FAULT` unless that is empty.
    pub fn run_alone(&self, command: &[&str], fault: &str) -> Outcome {
        let mut command = self.coordinator(command);
        command.env("THRESHER_FAULT", fault);
        self.run_on_storage(command, Vec::new())
    }

    fn run_on_storage(&self, mut command: Command, mut flags: Vec<String>) -> Outcome {
        let Backend::S3(_, s3) = self.backend else { return run(command.args(flags)) };
        let prefix = self.name();
        let folders = [("--input", "data"), ("--output", "output")].map(|(flag, default)| {
            let given = flags.iter().position(|given| given == flag).and_then(|at| flags.drain(at..at + 2).next_back());
            let folder = given.unwrap_or(default.to_owned());
            s3.upload(&self.path(&folder), &format!("{prefix}/{folder}"));
            command.args([flag, &s3.url(&format!("{prefix}/{folder}"))]);
            folder
        });
        let outcome = run(command.args(flags).envs(s3.variables()));
        s3.download(&format!("{prefix}/{}", folders[1]), &self.path(&folders[1]));
        outcome
    }

    /// Runs the job into another output folder, where it must succeed.
    #[track_caller]
    pub fn submit_to(&self, folder: &str, flags: &[&str]) -> (Outcome, Output) {
        (self.submit(&[&["--output", folder], flags].concat()).succeeds(), Output::at(self.path(folder)))
    }

    pub fn output(&self) -> Output {
        Output::at(self.path("output"))
    }
}
