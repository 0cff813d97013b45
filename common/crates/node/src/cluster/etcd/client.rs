//! Calls to etcd. Each goes to one member and has a deadline; after a failure the next member is asked.

use std::time::Duration;

use etcd_client::{Compare, CompareOp, ConnectOptions, GetOptions, PutOptions, Txn, TxnOp};
use parking_lot::Mutex;
use thresher_base::{Error, Result};
use tonic::Code;
use tonic::transport::{Certificate, ClientTlsConfig, Identity};

use super::{Entry, EtcdArgs, GuardedWrite};
use crate::cluster::certificates::read_pem;
use crate::cluster::root_cause;

const DEADLINE: Duration = Duration::from_secs(2);
/// The keys in one page of a listing. It is small because a value may take a mebibyte, and a page has one deadline.
const PAGE_KEYS: i64 = 16;

pub struct Client {
    urls: Vec<String>,
    args: EtcdArgs,
    /// Those that could last be read.
    options: Mutex<ConnectOptions>,
    current: Mutex<CurrentMember>,
}

/// The member of etcd that is asked next.
#[derive(Clone, Default)]
struct CurrentMember {
    /// The number of failed calls so far, which selects the member's URL.
    failures: usize,
    connection: Option<etcd_client::Client>,
}

fn has_tls(args: &EtcdArgs) -> bool {
    args.etcd_ca.is_some() || args.etcd_cert.is_some() || args.etcd.iter().any(|url| url.starts_with("https:"))
}

fn read_options(args: &EtcdArgs) -> Result<ConnectOptions> {
    let mut options = ConnectOptions::new().with_connect_timeout(DEADLINE).with_require_leader(true);
    if let Some(user) = &args.etcd_user {
        let password = std::env::var("THRESHER_ETCD_PASSWORD")
            .map_err(|_| Error::usage("--etcd-user has no password", "set THRESHER_ETCD_PASSWORD"))?;
        options = options.with_user(user, password).with_auto_token_refresh(true);
    }
    if has_tls(args) {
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
    Ok(options)
}

impl Client {
    pub fn new(args: &EtcdArgs) -> Result<Self> {
        let options = read_options(args)?.into();
        let url = |argument: &String| {
            let address = argument
                .strip_prefix("http://")
                .or(argument.strip_prefix("https://"))
                .unwrap_or(argument)
                .trim_end_matches('/');
            match address.parse::<http::uri::Authority>() {
                Ok(_) if !address.contains('@') => {
                    Ok(format!("{}://{address}", if has_tls(args) { "https" } else { "http" }))
                }
                // The message does not quote the argument, since it may hold a password.
                _ => Err(Error::usage(
                    "--etcd has something that is no URL of etcd",
                    "write http://HOST:2379; a user goes in --etcd-user",
                )),
            }
        };
        Ok(Self {
            urls: args.etcd.iter().map(url).collect::<Result<_>>()?,
            args: args.clone(),
            options,
            current: Mutex::default(),
        })
    }

    /// Each new connection reads the certificates again, since they may have been renewed.
    fn options(&self) -> ConnectOptions {
        let mut options = self.options.lock();
        if let Ok(latest) = read_options(&self.args) {
            *options = latest;
        }
        options.clone()
    }

    async fn call<T, F>(&self, call: impl FnOnce(etcd_client::Client) -> F) -> Result<T>
    where
        F: Future<Output = Result<T, etcd_client::Error>>,
    {
        let CurrentMember { failures, connection } = self.current.lock().clone();
        let url = &self.urls[failures % self.urls.len()];
        let response = tokio::time::timeout(DEADLINE, async {
            let connection = match connection {
                Some(connection) => connection,
                None => etcd_client::Client::connect([url], Some(self.options())).await?,
            };
            Ok((call(connection.clone()).await?, connection))
        });
        let next_member = CurrentMember { failures: failures + 1, connection: None };
        let (next, result) = match response.await {
            Ok(Ok((response, connection))) => (CurrentMember { failures, connection: Some(connection) }, Ok(response)),
            Ok(Err(error)) => (next_member, Err(convert_error(url, &error))),
            Err(_) => (next_member, Err(unreachable_error(url, "it did not answer in time"))),
        };
        let mut current = self.current.lock();
        // Another call may have moved on to the next member in the meantime.
        if current.failures == failures {
            *current = next;
        }
        result
    }

    pub async fn get(&self, key: String) -> Result<Option<Entry>> {
        let response = self.call(|mut etcd| async move { etcd.get(key, None).await }).await?;
        Ok(response.kvs().first().map(|found| Entry {
            value: found.value().to_vec(),
            create_revision: found.create_revision(),
            lease: found.lease(),
        }))
    }

    /// The entries under `folder`, which ends in `/`. Their keys are given without that prefix.
    pub async fn list(&self, folder: String) -> Result<Vec<(String, Vec<u8>)>> {
        let mut from = folder.clone().into_bytes();
        // `0` is the byte after `/`, so this is the first key beyond the folder.
        let end = format!("{}0", &folder[..folder.len() - 1]);
        let mut entries = Vec::new();
        loop {
            let options = Some(GetOptions::new().with_range(end.clone()).with_limit(PAGE_KEYS));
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

    /// Returns whether the guard held, and so whether the write happened.
    pub async fn write(&self, GuardedWrite { guard, key, value, lease }: GuardedWrite<'_>) -> Result<bool> {
        let guard = guard.map(|(key, revision)| Compare::create_revision(key, CompareOp::Equal, revision));
        let operation = match value {
            Some(value) => TxnOp::put(key, value, Some(PutOptions::new().with_lease(lease))),
            None => TxnOp::delete(key, None),
        };
        let transaction = Txn::new().when(Vec::from_iter(guard)).and_then([operation]);
        Ok(self.call(|mut etcd| async move { etcd.txn(transaction).await }).await?.succeeded())
    }

    pub async fn grant(&self, time: Duration) -> Result<i64> {
        Ok(self.call(|mut etcd| async move { etcd.lease_grant(time.as_secs() as i64, None).await }).await?.id())
    }

    /// Returns whether the lease still existed. Opening the keep-alive stream renews it once.
    pub async fn renew(&self, lease: i64) -> Result<bool> {
        self.call(|mut etcd| async move {
            match etcd.lease_keep_alive(lease).await {
                Err(error) if matches!(EtcdError::classify(&error), EtcdError::LeaseNotFound) => Ok(false),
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

fn unreachable_error(url: &str, cause: &str) -> Error {
    Error::cluster(
        format!("cannot use etcd at {url}: {cause}"),
        "check that it runs there, and --etcd-ca and --etcd-cert if it uses TLS",
    )
}

enum EtcdError<'a> {
    LeaseNotFound,
    /// etcd refused the user, for this reason.
    AccessDenied(&'a str),
    Other,
}

impl<'a> EtcdError<'a> {
    /// etcd and its client distinguish these errors only by their messages. No other function reads those.
    fn classify(error: &'a etcd_client::Error) -> Self {
        const LOGIN_MESSAGES: [&str; 3] =
            ["authentication failed", "user name is empty", "authentication is not enabled"];
        match error {
            etcd_client::Error::LeaseKeepAliveError(cause) if cause == "lease not found" => Self::LeaseNotFound,
            etcd_client::Error::GRpcStatus(status)
                if status.code() == Code::PermissionDenied
                    || LOGIN_MESSAGES.iter().any(|message| status.message().contains(message)) =>
            {
                Self::AccessDenied(status.message())
            }
            _ => Self::Other,
        }
    }
}

fn convert_error(url: &str, error: &etcd_client::Error) -> Error {
    if let EtcdError::AccessDenied(reason) = EtcdError::classify(error) {
        return Error::usage(
            format!("etcd at {url} refused this process: {reason}"),
            "check --etcd-user and THRESHER_ETCD_PASSWORD, and that the user may read and write under --etcd-prefix",
        );
    }
    match error {
        etcd_client::Error::GRpcStatus(status) => unreachable_error(url, &root_cause(status)),
        etcd_client::Error::TransportError(error) => unreachable_error(url, &root_cause(error)),
        other => unreachable_error(url, &other.to_string()),
    }
}
