//! Who may connect: anyone on loopback, and elsewhere only the holder of a certificate.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use thresher_base::{Error, Result};
use tonic::transport::{Channel, Endpoint, Server};

use super::certificates::{Credentials, TlsFiles, TlsPaths, unusable_tls_error};
use super::incoming::{self, Incoming};
use super::{HEARTBEAT_INTERVAL, PEER_TIMEOUT};

#[derive(Debug, Clone, clap::Args)]
#[command(next_help_heading = "Mutual TLS")]
pub struct SecurityArgs {
    /// This process's certificate, in PEM
    #[arg(long, env = "THRESHER_TLS_CERT", value_name = "FILE")]
    pub tls_cert: Option<PathBuf>,

    /// Its private key, in PEM
    #[arg(long, env = "THRESHER_TLS_KEY", value_name = "FILE")]
    pub tls_key: Option<PathBuf>,

    /// The authority that signed every other process's certificate, in PEM
    #[arg(long, env = "THRESHER_TLS_CA", value_name = "FILE")]
    pub tls_ca: Option<PathBuf>,

    /// Listen beyond loopback without TLS; anyone who reaches the port can then use it
    #[arg(long, env = "THRESHER_INSECURE", value_parser = clap::builder::BoolishValueParser::new())]
    pub insecure: bool,
}

#[derive(Clone)]
pub struct Security {
    tls: Option<Arc<TlsFiles>>,
    insecure: bool,
}

/// A bound port, and a server that is ready for its services.
pub struct Listener {
    pub address: SocketAddr,
    pub incoming: Incoming,
    pub server: Server,
}

impl SecurityArgs {
    pub fn load(&self) -> Result<Security> {
        let tls = match (&self.tls_cert, &self.tls_key, &self.tls_ca) {
            (None, None, None) => None,
            (Some(certificate), Some(key), Some(authority)) => {
                let paths =
                    TlsPaths { certificate: certificate.clone(), key: key.clone(), authority: authority.clone() };
                Some(Arc::new(TlsFiles::open(paths)?))
            }
            _ => {
                return Err(Error::usage(
                    "mutual TLS needs --tls-cert, --tls-key and --tls-ca",
                    "give all three, or none",
                ));
            }
        };
        Ok(Security { tls, insecure: self.insecure })
    }
}

impl Security {
    /// No TLS, on any address.
    pub const OPEN: Self = Self { tls: None, insecure: true };

    pub fn has_tls(&self) -> bool {
        self.tls.is_some()
    }

    pub fn scheme(&self) -> &'static str {
        if self.has_tls() { "https" } else { "http" }
    }

    /// Resolves the address that `flag` gave, and refuses an address that would be open to others by accident.
    pub async fn listen_address(&self, flag: &str, listen: &str) -> Result<SocketAddr> {
        let address =
            tokio::net::lookup_host(listen).await.ok().and_then(|found| found.min_by_key(SocketAddr::is_ipv6));
        let address = address.ok_or_else(|| {
            Error::usage(format!("{flag} {listen}: this is no address"), "write HOST:PORT, such as 127.0.0.1:50050")
        })?;
        if address.ip().is_loopback() || self.has_tls() || self.insecure {
            return Ok(address);
        }
        Err(Error::usage(
            format!("{flag} {listen} is not a loopback address, so other machines could use this port"),
            "give --tls-cert, --tls-key and --tls-ca for mutual TLS, or --insecure on a network that you trust",
        ))
    }

    pub async fn listen(&self, flag: &str, address: SocketAddr) -> Result<Listener> {
        let server = Server::builder()
            .http2_keepalive_interval(Some(PEER_TIMEOUT))
            .http2_keepalive_timeout(Some(PEER_TIMEOUT * 10));
        let listen_error = |error: std::io::Error| {
            Error::cluster(
                format!("cannot listen on {address}: {}", error.kind()),
                format!("choose another with {flag}"),
            )
        };
        let listener = incoming::bind(address).await.map_err(listen_error)?;
        let address = listener.local_addr().map_err(listen_error)?;
        Ok(Listener { address, incoming: incoming::accept(listener, self.tls.clone()), server })
    }

    /// The endpoint for a URL that a user gave. With TLS files it is always `https`, so that nothing
    /// is sent unencrypted by mistake.
    pub fn endpoint(&self, url: &str) -> Result<Endpoint> {
        let usage_error = |cause: &str, remedy: &str| Error::usage(format!("{url}: {cause}"), remedy);
        let invalid_url = || usage_error("this is no coordinator's URL", "write it as http://HOST:PORT");
        let address = match url.split_once("://") {
            Some(("https", _)) if !self.has_tls() => {
                return Err(usage_error("https needs a certificate", "give --tls-cert, --tls-key and --tls-ca"));
            }
            Some(("http" | "https" | "grpc", address)) => address,
            Some(_) => return Err(invalid_url()),
            None => url,
        };
        let endpoint = Endpoint::from_shared(format!("{}://{address}", self.scheme())).map_err(|_| invalid_url())?;
        self.configure(endpoint, None).map_err(|error| unusable_tls_error(root_cause(&error)))
    }

    pub(super) fn credentials(&self) -> Option<Arc<Credentials>> {
        self.tls.as_ref().map(|files| files.current())
    }

    /// Adds our certificate, and the keep-alive pings that detect an unresponsive peer. The peer's certificate must
    /// have `name`, or else the host that is dialled.
    pub(super) fn configure(
        &self,
        endpoint: Endpoint,
        name: Option<&str>,
    ) -> Result<Endpoint, tonic::transport::Error> {
        let name = name.or(endpoint.uri().host()).unwrap_or_default().trim_matches(['[', ']']).to_owned();
        let endpoint = endpoint
            .connect_timeout(PEER_TIMEOUT)
            .http2_keep_alive_interval(HEARTBEAT_INTERVAL)
            .keep_alive_timeout(PEER_TIMEOUT);
        match self.credentials() {
            Some(credentials) => endpoint.tls_config(credentials.client().domain_name(name).timeout(PEER_TIMEOUT)),
            None => Ok(endpoint),
        }
    }

    pub async fn connect(&self, url: &str) -> Result<Channel> {
        self.endpoint(url)?.connect().await.map_err(|error| self.unreachable(url, &error))
    }

    pub fn unreachable(&self, url: &str, error: &(dyn std::error::Error + 'static)) -> Error {
        let remedy = if self.has_tls() {
            "check that `coordinator serve` runs there with TLS, that one authority signed both certificates, and that its own names this host"
        } else {
            "check that `coordinator serve` runs there; if it uses TLS, give --tls-cert, --tls-key and --tls-ca"
        };
        Error::cluster(format!("cannot reach the coordinator at {url}: {}", root_cause(error)), remedy)
    }
}

/// The root cause of a transport error; the errors that wrap it add no information.
pub fn root_cause(error: &(dyn std::error::Error + 'static)) -> String {
    let text = match (error.source(), error.downcast_ref::<tonic::Status>()) {
        (Some(source), _) => return root_cause(source),
        (None, Some(status)) => status.message().to_owned(),
        (None, None) => error.to_string(),
    };
    thresher_base::error::without_os_error_code(&text).to_owned()
}
