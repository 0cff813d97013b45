//! A real etcd on loopback. It starts quickly, so each test has its own.

use std::io::{Seek, Write};
use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;

use crate::Authority;
use crate::kafka::free_address;
use crate::program::{Running, Signal, installed, wait_until};

pub struct Etcd {
    pub url: String,
    process: Option<Running>,
    folder: TempDir,
    server_flags: Vec<String>,
    /// The credentials of `etcdctl`.
    client_flags: Vec<String>,
}

impl Etcd {
    pub fn start() -> Self {
        Self::start_with("http", Vec::new(), Vec::new())
    }

    /// Starts it with mutual TLS, with this authority for both sides.
    pub fn start_with_tls(authority: &Authority) -> Self {
        let files = authority.flags(&["127.0.0.1"], authority);
        let named = |names: [&str; 3]| {
            let paths = files.iter().map(|flag| flag.split_once('=').unwrap().1);
            names.iter().zip(paths).map(|(name, path)| format!("--{name}={path}")).collect::<Vec<_>>()
        };
        let server = [named(["cert-file", "key-file", "trusted-ca-file"]), vec!["--client-cert-auth".into()]];
        Self::start_with("https", server.concat(), named(["cert", "key", "cacert"]))
    }

    /// Starts it with authentication, and one user who may access the keys under a prefix.
    /// An idle token expires after two seconds.
    pub fn start_with_user(name: &str, password: &str, prefix: &str) -> Self {
        let flags = ["--bcrypt-cost=4", "--auth-token-ttl=2"].map(String::from);
        let mut etcd = Self::start_with("http", flags.into(), Vec::new());
        etcd.ask(&["user", "add", "root:root-password"]);
        etcd.ask(&["user", "add", &format!("{name}:{password}")]);
        etcd.ask(&["role", "add", name]);
        etcd.ask(&["role", "grant-permission", name, "--prefix", "readwrite", prefix]);
        etcd.ask(&["user", "grant-role", name, name]);
        etcd.ask(&["auth", "enable"]);
        etcd.client_flags.push("--user=root:root-password".into());
        etcd
    }

    fn start_with(scheme: &str, mut server_flags: Vec<String>, client_flags: Vec<String>) -> Self {
        let (url, peer) = (format!("{scheme}://{}", free_address()), format!("http://{}", free_address()));
        server_flags.extend([
            format!("--listen-client-urls={url}"),
            format!("--advertise-client-urls={url}"),
            format!("--listen-peer-urls={peer}"),
            format!("--initial-advertise-peer-urls={peer}"),
            format!("--initial-cluster=default={peer}"),
        ]);
        let mut etcd = Self { url, process: None, folder: tempfile::tempdir().unwrap(), server_flags, client_flags };
        etcd.restart();
        etcd
    }

    /// Sends SIGKILL. Its data stays.
    pub fn kill(&mut self) {
        self.process = None;
    }

    /// Kills it if it runs, and starts it at the same URL with the same data.
    pub fn restart(&mut self) {
        self.kill();
        let mut command = Command::new(installed("etcd"));
        // fsync is slow while other tests use the disk, and no test simulates a power loss.
        command.env_clear().args(["--unsafe-no-fsync", "--heartbeat-interval=20", "--election-timeout=200"]);
        let process = Running::start(command.arg("--data-dir").arg(self.folder.path()).args(&self.server_flags));
        process.await_log("ready to serve client requests");
        self.process = Some(process);
        wait_until("etcd", || self.client().args(["get", "ready"]).output().unwrap().status.success());
    }

    /// Kills it, and starts it at the same URL with no data.
    pub fn wipe(&mut self) {
        self.kill();
        self.folder = tempfile::tempdir().unwrap();
        self.restart();
    }

    pub fn signal(&self, signal: Signal) {
        self.process.as_ref().unwrap().signal(signal);
    }

    fn client(&self) -> Command {
        let mut command = Command::new(installed("etcdctl"));
        command.env_clear().args(["--endpoints", &self.url, "--command-timeout=60s"]).args(&self.client_flags);
        command
    }

    /// Runs `etcdctl` with these arguments, and returns its stdout.
    #[track_caller]
    pub fn ask(&self, arguments: &[&str]) -> Vec<u8> {
        stdout_of(self.client().args(arguments))
    }

    /// The keys that start with a prefix, sorted.
    pub fn keys(&self, prefix: &str) -> Vec<String> {
        let keys = String::from_utf8(self.ask(&["get", "--prefix", "--keys-only", prefix])).unwrap();
        keys.split_whitespace().map(String::from).collect()
    }

    pub fn get(&self, key: &str) -> Option<Vec<u8>> {
        let mut value = self.ask(&["get", "--print-value-only", key]);
        value.pop().map(|_line_break| value)
    }

    pub fn put(&self, key: &str, value: &[u8]) {
        let mut input = tempfile::tempfile().unwrap();
        input.write_all(value).and_then(|()| input.rewind()).unwrap();
        stdout_of(self.client().args(["put", key]).stdin(input));
    }

    /// Revokes a lease, unless it has expired already.
    pub fn revoke(&self, lease: u64) {
        let output = self.client().args(["lease", "revoke", &format!("{lease:x}")]).output().unwrap();
        let stderr = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.success() || stderr.contains("lease not found"), "{stderr}");
    }

    /// Writes a new revision, and compacts all earlier ones.
    pub fn compact(&self) {
        let response: Value = serde_json::from_slice(&self.ask(&["put", "compacted", "yes", "-w", "json"])).unwrap();
        self.ask(&["compact", "--physical", &response["header"]["revision"].to_string()]);
    }
}

#[track_caller]
fn stdout_of(command: &mut Command) -> Vec<u8> {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    output.stdout
}
