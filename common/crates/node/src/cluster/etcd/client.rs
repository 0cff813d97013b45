//! Calls to etcd. Each goes to one member and has a deadline; after a failure the next member is asked.

use std::time::Duration;

use etcd_client::{Compare, CompareOp, ConnectOptions, GetOptions, PutOptions, Txn, TxnOp};
use parking_lot::Mutex;
use thresher_base::{Error, Result};
use tonic::Code;
use tonic::transport::{Certificate, ClientTlsConfig, Identity};

use super::{Change, Entry, EtcdArgs};
use crate::cluster::describe;
use crate::cluster::security::read_pem;

const DEADLINE: Duration = Duration::from_secs(2);
/// Records of a mebibyte each must come within the deadline.
const PAGE: i64 = 16;

pub struct Client {
    urls: Vec<String>,
    options: ConnectOptions,
    /// The number of failures, which picks the member, and the connection to it.
    current: Mutex<(usize, Option<etcd_client::Client>)>,
}

impl Client {
    pub fn new(args: &EtcdArgs) -> Result<Self> {
        let mut options = ConnectOptions::new().with_connect_timeout(DEADLINE).with_require_leader(true);
        if let Some(user) = &args.etcd_user {
            let password = std::env::var("THRESHER_ETCD_PASSWORD")
                .map_err(|_| Error::usage("--etcd-user has no password", "set THRESHER_ETCD_PASSWORD"))?;
            options = options.with_user(user, password).with_auto_token_refresh(true);
        }
        let has_tls =
            args.etcd_ca.is_some() || args.etcd_cert.is_some() || args.etcd.iter().any(|url| url.starts_with("https:"));
        if has_tls {
            let mut tls = match &args.etcd_ca {
                Some(file) => ClientTlsConfig::new().ca_certificate(Certificate::from_pem(read_pem(
                    "--etcd-ca",
                    file,
                    "CERTIFICATE",
                )?)),
                None => ClientTlsConfig::new().with_native_roots(),
            };
            if let Some((certificate, key)) = args.etcd_cert.as_ref().zip(args.etcd_key.as_ref()) {
                let certificate = read_pem("--etcd-cert", certificate, "CERTIFICATE")?;
                tls = tls.identity(Identity::from_pem(certificate, read_pem("--etcd-key", key, "PRIVATE KEY")?));
            }
            options = options.with_tls(tls);
        }
        let url = |given: &String| {
            let address =
                given.strip_prefix("http://").or(given.strip_prefix("https://")).unwrap_or(given).trim_end_matches('/');
            match address.parse::<http::uri::Authority>() {
                Ok(_) if !address.contains('@') => {
                    Ok(format!("{}://{address}", if has_tls { "https" } else { "http" }))
                }
                // It is not quoted, since it may hold a password.
                _ => Err(Error::usage(
                    "--etcd has something that is no URL of etcd",
                    "write http://HOST:2379; a user goes in --etcd-user",
                )),
            }
        };
        Ok(Self { urls: args.etcd.iter().map(url).collect::<Result<_>>()?, options, current: Mutex::default() })
    }

    async fn call<T, F>(&self, call: impl FnOnce(etcd_client::Client) -> F) -> Result<T>
    where
        F: Future<Output = Result<T, etcd_client::Error>>,
    {
        let (failures, connection) = self.current.lock().clone();
        let url = &self.urls[failures % self.urls.len()];
        let answer = tokio::time::timeout(DEADLINE, async {
            let connection = match connection {
                Some(connection) => connection,
                None => etcd_client::Client::connect([url], Some(self.options.clone())).await?,
            };
            Ok((call(connection.clone()).await?, connection))
        });
        let (next, result) = match answer.await {
            Ok(Ok((answer, connection))) => ((failures, Some(connection)), Ok(answer)),
            Ok(Err(error)) => ((failures + 1, None), Err(explained(url, &error))),
            Err(_) => ((failures + 1, None), Err(unreachable(url, "it did not answer in time"))),
        };
        let mut current = self.current.lock();
        if current.0 == failures {
            *current = next;
        }
        result
    }

    pub async fn get(&self, key: String) -> Result<Option<Entry>> {
        let answer = self.call(|mut etcd| async move { etcd.get(key, None).await }).await?;
        Ok(answer.kvs().first().map(|found| Entry(found.value().to_vec(), found.create_revision(), found.lease())))
    }

    /// What lies under `folder`, which ends in `/`, by the rest of its key.
    pub async fn list(&self, folder: String) -> Result<Vec<(String, Vec<u8>)>> {
        let (mut from, end) = (folder.clone().into_bytes(), format!("{}0", &folder[..folder.len() - 1]));
        let mut entries = Vec::new();
        loop {
            let options = Some(GetOptions::new().with_range(end.clone()).with_limit(PAGE));
            let page =
                self.call(|etcd| async move {
                    etcd.kv_client().max_decoding_message_size(usize::MAX).get(from, options).await
                })
                .await?;
            let name = |key: &[u8]| String::from_utf8_lossy(&key[folder.len()..]).into_owned();
            entries.extend(page.kvs().iter().map(|found| (name(found.key()), found.value().to_vec())));
            match page.kvs().last().filter(|_| page.more()) {
                Some(last) => from = [last.key(), b"\0"].concat(),
                None => return Ok(entries),
            }
        }
    }

    /// Says whether its guard held.
    pub async fn change(&self, Change { guard, key, value, lease }: Change<'_>) -> Result<bool> {
        let guard = guard.map(|(key, made)| Compare::create_revision(key, CompareOp::Equal, made));
        let change = match value {
            Some(value) => TxnOp::put(key, value, Some(PutOptions::new().with_lease(lease))),
            None => TxnOp::delete(key, None),
        };
        let transaction = Txn::new().when(Vec::from_iter(guard)).and_then([change]);
        Ok(self.call(|mut etcd| async move { etcd.txn(transaction).await }).await?.succeeded())
    }

    pub async fn grant(&self, time: Duration) -> Result<i64> {
        Ok(self.call(|mut etcd| async move { etcd.lease_grant(time.as_secs() as i64, None).await }).await?.id())
    }

    /// Opening the stream renews the lease once.
    pub async fn renew(&self, lease: i64) -> Result<bool> {
        self.call(|mut etcd| async move {
            match etcd.lease_keep_alive(lease).await {
                Err(etcd_client::Error::LeaseKeepAliveError(cause)) if cause == "lease not found" => Ok(false),
                renewed => renewed.map(|_| true),
            }
        })
        .await
    }

    pub async fn revoke(&self, lease: i64) -> Result<()> {
        self.call(|mut etcd| async move {
            match etcd.lease_revoke(lease).await {
                Err(etcd_client::Error::GRpcStatus(status)) if status.code() == Code::NotFound => Ok(()),
                revoked => revoked.map(drop),
            }
        })
        .await
    }
}

fn unreachable(url: &str, cause: &str) -> Error {
    Error::cluster(
        format!("cannot use etcd at {url}: {cause}"),
        "check that it runs there, and --etcd-ca and --etcd-cert if it uses TLS",
    )
}

fn explained(url: &str, error: &etcd_client::Error) -> Error {
    match error {
        etcd_client::Error::GRpcStatus(status)
            if status.code() == Code::PermissionDenied
                || ["authentication failed", "user name is empty", "authentication is not enabled"]
                    .iter()
                    .any(|sign| status.message().contains(sign)) =>
        {
            Error::usage(
                format!("etcd at {url} refused this process: {}", status.message()),
                "check --etcd-user and THRESHER_ETCD_PASSWORD, and that the user may read and write under --etcd-prefix",
            )
        }
        etcd_client::Error::GRpcStatus(status) => unreachable(url, &describe(status)),
        etcd_client::Error::TransportError(error) => unreachable(url, &describe(error)),
        other => unreachable(url, &other.to_string()),
    }
}
