//! A real S3 server, SeaweedFS, on loopback. One serves all tests, and each has a folder of its own in it.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::{LazyLock, Mutex};

use futures::TryStreamExt;
use object_store::aws::{AmazonS3, AmazonS3Builder};
use object_store::path::Path as Key;
use object_store::{ObjectStore, ObjectStoreExt, RetryConfig};
use serde_json::json;
use tokio::runtime::Runtime;

use crate::output::files;
use crate::program::{installed, wait_until};
use crate::proxy::{Faults, Proxy};
use crate::tier::require_extended;

const BUCKET: &str = "tests";
pub const KEY: &str = "test-key-id";
pub const SECRET: &str = "test-secret-key";

struct Server {
    port: u16,
    client: AmazonS3,
    runtime: Runtime,
    /// A shell that stops the server and removes its files when its stdin closes, which happens when the tests exit.
    _supervisor: Child,
}

static SERVER: LazyLock<Server> = LazyLock::new(|| {
    let flags = [
        "master.port",
        "master.port.grpc",
        "volume.port",
        "volume.port.grpc",
        "filer.port",
        "filer.port.grpc",
        "s3.port.grpc",
        "s3.port",
    ];
    let ports = flags.map(|_| crate::ports::free());
    let supervise = r#"dir=$(mktemp -d); cd "$dir"; echo "$USERS" >users.json
        "$0" server -s3.config=users.json -dir="$dir" "$@" >log 2>&1 & read -r _; kill -9 $!; wait; rm -rf "$dir""#;
    // Unsigned requests are accepted, for `Faults::SkipAuth`. A wrong signature is still refused.
    let users = json!({"identities": [
        {"name": "tests", "actions": ["Admin"], "credentials": [{"accessKey": KEY, "secretKey": SECRET}]},
        {"name": "anonymous", "actions": ["Admin"]},
    ]});
    let supervisor = Command::new("sh")
        .args(["-c", supervise])
        .arg(installed("weed"))
        .args([
            "-ip=127.0.0.1",
            "-ip.bind=127.0.0.1",
            "-master.telemetry=false",
            "-master.peers=none",
            "-master.volumeSizeLimitMB=64",
        ])
        .args(["-volume.max=100", "-volume.preStopSeconds=0", "-s3", "-s3.port.iceberg=0"])
        .args(flags.iter().zip(ports).map(|(flag, port)| format!("-{flag}={port}")))
        .envs([("AWS_ACCESS_KEY_ID", KEY), ("AWS_SECRET_ACCESS_KEY", SECRET), ("USERS", &users.to_string())])
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    let client = AmazonS3Builder::new()
        .with_endpoint(format!("http://127.0.0.1:{}", ports[7]))
        .with_allow_http(true)
        .with_bucket_name(BUCKET)
        .with_access_key_id(KEY)
        .with_secret_access_key(SECRET)
        .with_retry(RetryConfig { max_retries: 2, ..RetryConfig::default() })
        .build()
        .unwrap();
    let runtime = Runtime::new().unwrap();
    // This server makes a bucket at its first object.
    wait_until("the S3 server", || runtime.block_on(client.put(&"ready".into(), "yes".into())).is_ok());
    Server { port: ports[7], client, runtime, _supervisor: supervisor }
});

/// One test's key prefix in the server, reached through a proxy of its own.
pub struct S3 {
    folder: String,
    pub proxy: Proxy,
    /// Contents by ETag, so that a folder is copied back with few requests.
    cache: Mutex<BTreeMap<String, Vec<u8>>>,
}

impl S3 {
    pub fn new(faults: Faults) -> Self {
        require_extended("S3");
        Self {
            folder: format!("{:08x}", rand::random::<u32>()),
            proxy: Proxy::start(SERVER.port, faults),
            cache: Mutex::default(),
        }
    }

    /// The environment that a process needs to connect. It has keys, so that no library asks a cloud's metadata service.
    pub fn variables(&self) -> Vec<(&'static str, String)> {
        let endpoint = format!("http://127.0.0.1:{}", self.proxy.port);
        vec![("AWS_ENDPOINT", endpoint), ("AWS_ACCESS_KEY_ID", KEY.into()), ("AWS_SECRET_ACCESS_KEY", SECRET.into())]
    }

    pub fn url(&self, path: &str) -> String {
        format!("s3://{BUCKET}/{}/{path}", self.folder)
    }

    fn key(&self, path: &str) -> Key {
        Key::parse(format!("{}/{path}", self.folder)).unwrap()
    }

    pub(crate) fn forbid_reading(&self, path: &str) {
        self.proxy.forbid_reading(format!("/{BUCKET}/{}", self.key(path)));
    }

    pub fn put(&self, path: &str, content: impl Into<Vec<u8>>) {
        SERVER.runtime.block_on(SERVER.client.put(&self.key(path), content.into().into())).unwrap();
    }

    pub fn remove(&self, path: &str) {
        SERVER.runtime.block_on(SERVER.client.delete(&self.key(path))).unwrap();
    }

    /// The content of every object under a folder.
    pub fn objects(&self, folder: &str) -> BTreeMap<String, Vec<u8>> {
        let (client, folder) = (&SERVER.client, self.key(folder));
        let objects = client.list(Some(&folder)).and_then(async |object| {
            let name = object.location.as_ref()[folder.as_ref().len() + 1..].to_owned();
            let tag = object.e_tag.unwrap();
            if !self.cache.lock().unwrap().contains_key(&tag) {
                let content = client.get(&object.location).await?.bytes().await?.to_vec();
                self.cache.lock().unwrap().insert(tag.clone(), content);
            }
            Ok((name, self.cache.lock().unwrap()[&tag].clone()))
        });
        SERVER.runtime.block_on(objects.try_collect()).unwrap()
    }

    /// Syncs a folder from disk to S3. Unchanged objects keep their ETags.
    pub fn upload(&self, disk: &Path, folder: &str) {
        let mut objects = self.objects(folder);
        for file in files(disk) {
            let content = std::fs::read(disk.join(&file)).unwrap();
            if objects.remove(&file).as_ref() != Some(&content) {
                self.put(&format!("{folder}/{file}"), content);
            }
        }
        objects.keys().for_each(|name| self.remove(&format!("{folder}/{name}")));
    }

    /// Syncs a folder from S3 to disk. A file is left untouched only if its object is equal and was not rewritten.
    pub fn download(&self, folder: &str, disk: &Path) {
        let mut objects = self.objects(folder);
        let was_written =
            |name: &&String| self.proxy.take_written(&format!("/{BUCKET}/{}/{folder}/{name}", self.folder));
        let written: BTreeSet<_> = objects.keys().filter(was_written).cloned().collect();
        for file in files(disk) {
            let path = disk.join(&file);
            if !written.contains(&file) && objects.get(&file) == Some(&std::fs::read(&path).unwrap()) {
                objects.remove(&file);
            } else {
                std::fs::remove_file(&path).unwrap();
                let mut above = path.ancestors().skip(1).take_while(|folder| folder.starts_with(disk));
                above.any(|folder| std::fs::remove_dir(folder).is_err());
            }
        }
        for (name, content) in objects {
            std::fs::create_dir_all(disk.join(&name).parent().unwrap()).unwrap();
            std::fs::write(disk.join(name), content).unwrap();
        }
    }
}
