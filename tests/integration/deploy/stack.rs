//! Starts containers' commands as processes, with only their addresses and paths changed.
//!
//! Each container gets a loopback address of its own, and so keeps its ports. A private `/etc/hosts` has the
//! containers' names, so those stay too, and certificates are checked against them.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use tempfile::TempDir;
use thresher_tests::Faults;
use thresher_tests::collector::Collector;
use thresher_tests::probe::get_with;
use thresher_tests::program::{Running, thresher, wait_until};
use thresher_tests::s3::S3;

pub type Files = BTreeMap<String, String>;

#[derive(Clone)]
pub struct Container {
    /// Its service in Compose, or its label `app`.
    pub app: String,
    pub address: String,
    /// What DNS calls it.
    pub names: Vec<String>,
    pub command: Vec<String>,
    pub variables: BTreeMap<String, String>,
    /// By folder.
    pub mounts: BTreeMap<String, Files>,
}

pub struct Stack {
    pub containers: Vec<Container>,
    pub s3: S3,
    pub collector: Collector,
    /// The addresses of services that the harness has, and where they are.
    pub stand_ins: Vec<(&'static str, String)>,
    network: [u8; 2],
    folder: TempDir,
}

impl Stack {
    pub fn new() -> Self {
        let (s3, collector) = (S3::new(Faults::None), Collector::start());
        let stand_ins = vec![
            ("s3://lake", s3.url("lake")),
            ("http://s3:8333", format!("http://127.0.0.1:{}", s3.proxy.port)),
            ("http://collector:4318", collector.variables("http/protobuf").remove(0).1),
        ];
        let network = [rand::random_range(1..255), rand::random()];
        Self { containers: Vec::new(), s3, collector, stand_ins, network, folder: tempfile::tempdir().unwrap() }
    }

    /// For the container that is added next.
    pub fn next_address(&self) -> String {
        format!("127.{}.{}.{}", self.network[0], self.network[1], self.containers.len() + 1)
    }

    pub fn of(&self, app: &str) -> Vec<&Container> {
        let found: Vec<_> = self.containers.iter().filter(|container| container.app == app).collect();
        assert!(!found.is_empty(), "there is no container of {app}");
        found
    }

    pub fn start(&self, app: &str) -> Vec<Running> {
        self.of(app).into_iter().map(|container| Running::start(&mut self.command(container))).collect()
    }

    pub fn command(&self, container: &Container) -> Command {
        let root = tempfile::tempdir_in(&self.folder).unwrap().keep();
        for (folder, files) in &container.mounts {
            let folder = below(&root, folder);
            fs::create_dir_all(&folder).unwrap();
            files.iter().for_each(|(name, text)| fs::write(folder.join(name), self.redirect(text)).unwrap());
        }
        let names = |container: &Container| format!("{} {}\n", container.address, container.names.join(" "));
        fs::write(root.join("hosts"), self.containers.iter().map(names).collect::<String>()).unwrap();
        fs::write(root.join("nsswitch.conf"), "hosts: files\n").unwrap();

        let programs = Path::new(thresher("worker").get_program()).parent().unwrap().to_owned();
        let path = [vec![programs], env::split_paths(&env::var_os("PATH").unwrap()).collect()].concat();
        let local = |text: &String| self.local(container, &root, text);
        let enter = r#"for file in hosts nsswitch.conf; do mount --bind $file /etc/$file; done; exec "$@""#;
        let mut command = Command::new("unshare");
        command
            .args(["--map-root-user", "--mount", "sh", "-ec", enter, "sh"])
            .args(container.command.iter().map(local));
        command.current_dir(&root).env_clear().env("PATH", env::join_paths(path).unwrap());
        command.envs(container.variables.iter().map(|(name, value)| (name, local(value))));
        command
    }

    fn redirect(&self, text: &str) -> String {
        self.stand_ins.iter().fold(text.to_owned(), |text, (theirs, ours)| text.replace(theirs, ours))
    }

    /// An argument or a variable's value, as it is on this machine.
    fn local(&self, container: &Container, root: &Path, text: &str) -> String {
        let (flag, value) = text.split_at(text.find("=/").map_or(0, |at| at + 1));
        if value.starts_with('/') {
            let is_mounted = container.mounts.keys().any(|folder| Path::new(value).starts_with(folder));
            assert!(is_mounted, "{} has no volume for {value}", container.app);
            return format!("{flag}{}", below(root, value).display());
        }
        self.redirect(&["127.0.0.1", "0.0.0.0", "[::]"].iter().fold(text.to_owned(), |text, any| {
            if text == container.address { text } else { text.replace(any, &container.address) }
        }))
    }

    /// Waits until a page of a container answers 200.
    #[track_caller]
    pub fn await_page(container: &Container, process: &Running, port: u64, path: &str) {
        let url = format!("http://{}:{port}{path}", container.address);
        wait_until(&url, || {
            assert!(!process.has_ended(), "{} has ended:\n{}", container.app, process.log());
            get_with(reqwest::Client::builder(), &url).is_ok_and(|answer| answer.status == 200)
        });
    }

    /// The table of the example job.
    pub fn revenue(&self) -> String {
        String::from_utf8(self.s3.objects("lake/results/shop").remove("revenue.csv").unwrap()).unwrap()
    }

    /// Waits for a run's trace to hold spans of the client, a coordinator and a worker.
    pub fn await_trace(&self, trace: &str) {
        let services = ["thresher-client", "thresher-coordinator", "thresher-worker"];
        self.collector.await_trace(trace, |spans| {
            services.iter().all(|service| spans.iter().any(|span| span.service == *service))
        });
    }
}

fn below(root: &Path, path: &str) -> PathBuf {
    root.join(path.trim_start_matches('/'))
}
