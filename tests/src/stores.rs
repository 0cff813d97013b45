//! Real object stores on loopback. One server of each kind serves all tests, and starts when the first needs it.

use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;

use object_store::aws::{AmazonS3Builder, AwsAuthorizer, AwsCredential};
use object_store::azure::{AzureAccessKey, AzureAuthorizer, AzureCredential, MicrosoftAzureBuilder};
use object_store::client::{HttpConnector, HttpRequest, HttpRequestBody, ReqwestConnector};
use object_store::{ClientOptions, ObjectStore, ObjectStoreExt, RetryConfig};
use serde_json::json;
use tokio::runtime::Runtime;

use crate::ports;
use crate::program::{installed, wait_until};

pub(crate) const BUCKET: &str = "tests";
pub const KEY: &str = "test-key-id";
pub const SECRET: &str = "test-secret-key";
/// The programs are not told of it, so every run there must find it.
pub const MINIO_REGION: &str = "eu-west-2";
const AZURE_ACCOUNT: &str = "account";
/// [`SECRET`] in Base64.
const AZURE_KEY: &str = "dGVzdC1zZWNyZXQta2V5";

#[derive(Clone, Copy, PartialEq)]
pub enum Store {
    SeaweedFs,
    MinIo,
    Azurite,
}

pub(crate) struct Server {
    pub port: u16,
    pub client: Box<dyn ObjectStore>,
    pub runtime: Runtime,
    _supervisor: Child,
}

impl Store {
    pub(crate) fn server(self) -> &'static Server {
        static SERVERS: [LazyLock<Server>; 3] =
            [LazyLock::new(seaweedfs), LazyLock::new(minio), LazyLock::new(azurite)];
        &SERVERS[self as usize]
    }

    pub(crate) fn scheme(self) -> &'static str {
        if self == Self::Azurite { "az" } else { "s3" }
    }

    /// How the paths of requests for objects begin.
    pub(crate) fn bucket_path(self) -> String {
        if self == Self::Azurite { format!("/{AZURE_ACCOUNT}/{BUCKET}") } else { format!("/{BUCKET}") }
    }

    /// The endpoint comes first. There are keys, so that no library asks a cloud's metadata service.
    pub(crate) fn variables(self, port: u16) -> Vec<(&'static str, String)> {
        let endpoint = format!("http://127.0.0.1:{port}");
        match self {
            Self::Azurite => vec![
                ("AZURE_STORAGE_ENDPOINT", format!("{endpoint}/{AZURE_ACCOUNT}")),
                ("AZURE_STORAGE_ACCOUNT_NAME", AZURE_ACCOUNT.into()),
                ("AZURE_STORAGE_ACCOUNT_KEY", AZURE_KEY.into()),
            ],
            _ => vec![
                ("AWS_ENDPOINT", endpoint),
                ("AWS_ACCESS_KEY_ID", KEY.into()),
                ("AWS_SECRET_ACCESS_KEY", SECRET.into()),
            ],
        }
    }
}

/// A shell that runs a server in a new folder, and stops it and removes that when its stdin closes, which happens when
/// the tests exit.
fn supervised(program: &str) -> Command {
    let supervise = r#"dir=$(mktemp -d); cd "$dir"; echo "$CONFIG" >config.json
        HOME=$dir "$0" "$@" >log 2>&1 & read -r _; kill -9 $!; wait; rm -rf "$dir""#;
    let mut command = Command::new("sh");
    command.args(["-c", supervise]).arg(installed(program));
    command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
    command
}

fn few_retries() -> RetryConfig {
    RetryConfig { max_retries: 2, ..RetryConfig::default() }
}

fn s3_client(port: u16, region: &str) -> Box<dyn ObjectStore> {
    let builder = AmazonS3Builder::new().with_endpoint(format!("http://127.0.0.1:{port}")).with_allow_http(true);
    let builder = builder.with_bucket_name(BUCKET).with_access_key_id(KEY).with_secret_access_key(SECRET);
    Box::new(builder.with_region(region).with_retry(few_retries()).build().unwrap())
}

fn put_request(url: String) -> HttpRequest {
    let mut request = HttpRequest::new(HttpRequestBody::empty());
    (*request.method_mut(), *request.uri_mut()) = (reqwest::Method::PUT, url.parse().unwrap());
    request.headers_mut().insert("content-length", 0.into());
    request
}

fn start(command: &mut Command, port: u16, client: Box<dyn ObjectStore>, make_bucket: Option<HttpRequest>) -> Server {
    let server = Server { port, client, runtime: Runtime::new().unwrap(), _supervisor: command.spawn().unwrap() };
    let http = ReqwestConnector::default().connect(&ClientOptions::new().with_allow_http(true)).unwrap();
    wait_until(&format!("{command:?}"), || {
        server.runtime.block_on(async {
            if let Some(request) = make_bucket.clone() {
                let _ = http.execute(request).await;
            }
            server.client.put(&"ready".into(), "yes".into()).await.is_ok()
        })
    });
    server
}

fn seaweedfs() -> Server {
    // Unsigned requests are accepted, for `Faults::SkipAuth`. A wrong signature is still refused.
    let users = json!({"identities": [
        {"name": "tests", "actions": ["Admin"], "credentials": [{"accessKey": KEY, "secretKey": SECRET}]},
        {"name": "anonymous", "actions": ["Admin"]},
    ]});
    let (mut command, port) = (supervised("weed"), ports::free());
    command
        .args(["server", "-s3.config=config.json", "-dir=.", "-ip=127.0.0.1", "-ip.bind=127.0.0.1"])
        .args(["-master.telemetry=false", "-master.peers=none", "-master.volumeSizeLimitMB=64", "-volume.max=100"])
        .args(["-volume.preStopSeconds=0", "-s3", "-s3.port.iceberg=0", &format!("-s3.port={port}")])
        .envs([("AWS_ACCESS_KEY_ID", KEY), ("AWS_SECRET_ACCESS_KEY", SECRET), ("CONFIG", &users.to_string())]);
    for part in ["master", "volume", "filer"] {
        command.args(["port", "port.grpc"].map(|flag| format!("-{part}.{flag}={}", ports::free())));
    }
    // This server makes a bucket at its first object.
    start(command.arg(format!("-s3.port.grpc={}", ports::free())), port, s3_client(port, "us-east-1"), None)
}

fn minio() -> Server {
    let (mut command, port) = (supervised("minio"), ports::free());
    command
        .args(["server", &format!("--address=127.0.0.1:{port}"), "data"])
        .envs([("MINIO_ROOT_USER", KEY), ("MINIO_ROOT_PASSWORD", SECRET), ("MINIO_SITE_REGION", MINIO_REGION)])
        .envs([("MINIO_BROWSER", "off"), ("MINIO_UPDATE", "off")]);
    let mut make_bucket = put_request(format!("http://127.0.0.1:{port}/{BUCKET}"));
    let keys = AwsCredential { key_id: KEY.into(), secret_key: SECRET.into(), token: None };
    AwsAuthorizer::new(&keys, "s3", MINIO_REGION).authorize(&mut make_bucket, None);
    start(&mut command, port, s3_client(port, MINIO_REGION), Some(make_bucket))
}

fn azurite() -> Server {
    let (mut command, port) = (supervised("azurite-blob"), ports::free());
    command
        .args(["--blobHost", "127.0.0.1", "--blobPort", &port.to_string(), "--inMemoryPersistence", "--silent"])
        .args(["--disableTelemetry", "--skipApiVersionCheck"])
        .env("AZURITE_ACCOUNTS", format!("{AZURE_ACCOUNT}:{AZURE_KEY}"));
    let endpoint = format!("http://127.0.0.1:{port}/{AZURE_ACCOUNT}");
    let mut make_bucket = put_request(format!("{endpoint}/{BUCKET}?restype=container"));
    let key = AzureCredential::AccessKey(AzureAccessKey::try_new(AZURE_KEY).unwrap());
    AzureAuthorizer::new(&key, AZURE_ACCOUNT).authorize(&mut make_bucket);
    let builder = MicrosoftAzureBuilder::new().with_endpoint(endpoint).with_allow_http(true).with_retry(few_retries());
    let builder = builder.with_account(AZURE_ACCOUNT).with_access_key(AZURE_KEY).with_container_name(BUCKET);
    start(&mut command, port, Box::new(builder.build().unwrap()), Some(make_bucket))
}
