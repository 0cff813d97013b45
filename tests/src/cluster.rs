//! A coordinator and its workers, as real processes on loopback.

use std::ffi::OsStr;
use std::path::PathBuf;
use std::process::Command;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use serde_json::Value;
use tempfile::TempDir;

use crate::Outcome;
use crate::program::{Running, run, thresher, wait_until};

pub struct Cluster {
    pub url: String,
    pub coordinator: Running,
    /// The initial workers. Those from `add_worker` belong to the caller.
    workers: Vec<Running>,
    /// The TLS flags of every process.
    tls: Vec<String>,
    work: TempDir,
    variables: Vec<(&'static str, String)>,
}

impl Cluster {
    /// Starts a coordinator and this many workers of one slot each.
    pub fn start(workers: usize) -> Self {
        Self::start_with(workers, Vec::new())
    }

    /// Like `start`, with these environment variables in every process.
    pub fn start_with(workers: usize, variables: Vec<(&'static str, String)>) -> Self {
        let mut cluster = Self::serve_with("127.0.0.1:0", &[], Vec::new(), variables);
        cluster.workers = (0..workers).map(|_| Running::start(&mut cluster.worker_command())).collect();
        // `await_workers` starts a client for each poll. After the logs, one poll is usually enough.
        for worker in &cluster.workers {
            worker.await_log(&format!("joined {} as ", cluster.url));
        }
        cluster.await_workers(workers);
        cluster
    }

    /// Starts a coordinator with these flags, and no worker.
    pub fn serve(listen: &str, flags: &[&str], tls: Vec<String>) -> Self {
        Self::serve_with(listen, flags, tls, Vec::new())
    }

    /// Like `serve`, with these environment variables in every process.
    pub fn serve_with(listen: &str, flags: &[&str], tls: Vec<String>, variables: Vec<(&'static str, String)>) -> Self {
        let coordinator = Running::start(
            thresher("coordinator").args(["serve", "--listen", listen]).args(flags).args(&tls).envs(variables.clone()),
        );
        let url = coordinator.await_log("listening on ");
        Self { url, coordinator, workers: Vec::new(), tls, work: tempfile::tempdir().unwrap(), variables }
    }

    /// The flags with which a client connects to this cluster.
    pub fn flags(&self) -> Vec<String> {
        [vec!["--cluster".into(), self.url.clone()], self.tls.clone()].concat()
    }

    pub fn worker_command(&self) -> Command {
        let mut command = thresher("worker");
        command.envs(self.variables.clone());
        command.args(["--coordinator", &self.url, "--slots", "1", "--work-dir"]).arg(self.work.path()).args(&self.tls);
        command
    }

    /// Starts a worker, with a `THRESHER_FAULT` unless that is empty, and waits until it has joined.
    /// Returns the process and the id of the worker.
    pub fn add_worker(&self, fault: &str) -> (Running, String) {
        let worker = Running::start(self.worker_command().env("THRESHER_FAULT", fault));
        let id = worker.await_log(&format!("joined {} as ", self.url));
        (worker, id)
    }

    /// Runs `coordinator` with these arguments against this cluster.
    pub fn ask(&self, arguments: &[impl AsRef<OsStr>]) -> Outcome {
        run(thresher("coordinator").args(arguments).args(self.flags()))
    }

    pub fn json(&self, arguments: &[&str]) -> Value {
        serde_json::from_str(&self.ask(&[arguments, &["--json"]].concat()).succeeds().stdout).unwrap()
    }

    pub fn await_workers(&self, count: usize) {
        wait_until(&format!("{count} workers"), || self.json(&["workers"]).as_array().unwrap().len() == count);
    }

    /// The shuffle files of all workers.
    pub fn shuffle_files(&self) -> Vec<String> {
        fn walk(folder: PathBuf) -> Vec<String> {
            let entries = std::fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
            entries
                .flat_map(|path| if path.is_file() { vec![path.display().to_string()] } else { walk(path) })
                .collect()
        }
        walk(self.work.path().to_owned()).into_iter().filter(|path| !path.ends_with("/lock")).collect()
    }
}

/// A certificate authority.
pub struct Authority {
    issuer: CertifiedIssuer<'static, KeyPair>,
    folder: TempDir,
}

impl Authority {
    pub fn new(name: &str) -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, name);
        let issuer = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join("ca.pem"), issuer.pem()).unwrap();
        Self { issuer, folder }
    }

    /// Issues a certificate for these hosts, and returns the TLS flags of a process that uses it and trusts `trusted`.
    pub fn flags(&self, hosts: &[&str], trusted: &Self) -> Vec<String> {
        let key = KeyPair::generate().unwrap();
        let params = CertificateParams::new(hosts.iter().map(ToString::to_string).collect::<Vec<_>>()).unwrap();
        let certificate = params.signed_by(&key, &self.issuer).unwrap();
        let folder = tempfile::tempdir_in(self.folder.path()).unwrap().keep();
        std::fs::write(folder.join("cert.pem"), certificate.pem()).unwrap();
        std::fs::write(folder.join("key.pem"), key.serialize_pem()).unwrap();
        let files = [
            ("cert", folder.join("cert.pem")),
            ("key", folder.join("key.pem")),
            ("ca", trusted.folder.path().join("ca.pem")),
        ];
        files.iter().map(|(flag, path)| format!("--tls-{flag}={}", path.display())).collect()
    }
}
