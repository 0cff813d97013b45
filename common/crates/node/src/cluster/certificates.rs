//! The files of mutual TLS. They are read again while the process runs, so a renewed certificate needs no restart.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use thresher_base::{Error, Result};
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::server::WebPkiClientVerifier;
use tokio_rustls::rustls::{RootCertStore, ServerConfig, crypto};
use tonic::transport::{Certificate, ClientTlsConfig, Identity};

use crate::faults::FaultLog;

const CHECK_INTERVAL: Duration = Duration::from_secs(1);

pub struct TlsPaths {
    pub certificate: PathBuf,
    pub key: PathBuf,
    pub authority: PathBuf,
}

#[derive(PartialEq)]
struct Pem {
    certificate: String,
    key: String,
    authority: String,
}

/// The files as they were at one time. The key is known to belong to the certificate.
pub struct Credentials {
    pem: Pem,
    pub server: Arc<ServerConfig>,
}

pub struct TlsFiles {
    paths: TlsPaths,
    latest: Mutex<Latest>,
}

struct Latest {
    credentials: Arc<Credentials>,
    checked: Instant,
    faults: FaultLog,
}

impl TlsFiles {
    pub fn open(paths: TlsPaths) -> Result<Self> {
        let credentials = Arc::new(Credentials::new(paths.read()?)?);
        let latest = Latest { credentials, checked: Instant::now(), faults: FaultLog::default() };
        Ok(Self { paths, latest: latest.into() })
    }

    /// The last credentials that could be used. A renewal may have written one file and not yet the other.
    pub fn current(&self) -> Arc<Credentials> {
        let latest = &mut *self.latest.lock();
        if latest.checked.elapsed() >= CHECK_INTERVAL {
            latest.checked = Instant::now();
            let changed = self.paths.read().map(|pem| Some(pem).filter(|pem| *pem != latest.credentials.pem));
            match changed.and_then(|pem| pem.map(Credentials::new).transpose()) {
                Ok(None) => {}
                Ok(Some(renewed)) => {
                    tracing::info!("the TLS files have changed, and new connections use them");
                    (latest.credentials, latest.faults) = (Arc::new(renewed), FaultLog::default());
                }
                Err(error) => latest.faults.record(&error, "the earlier files stay in use"),
            }
        }
        latest.credentials.clone()
    }
}

impl TlsPaths {
    fn read(&self) -> Result<Pem> {
        Ok(Pem {
            certificate: read_pem("--tls-cert", &self.certificate, "CERTIFICATE")?,
            key: read_pem("--tls-key", &self.key, "PRIVATE KEY")?,
            authority: read_pem("--tls-ca", &self.authority, "CERTIFICATE")?,
        })
    }
}

impl Credentials {
    fn new(pem: Pem) -> Result<Self> {
        let server = server_config(&pem).map_err(unusable_tls_error)?;
        Ok(Self { pem, server: Arc::new(server) })
    }

    pub fn client(&self) -> ClientTlsConfig {
        let Pem { certificate, key, authority } = &self.pem;
        ClientTlsConfig::new()
            .identity(Identity::from_pem(certificate, key))
            .ca_certificate(Certificate::from_pem(authority))
    }
}

fn server_config(pem: &Pem) -> Result<ServerConfig, Box<dyn std::error::Error>> {
    let certificates = |text: &str| CertificateDer::pem_slice_iter(text.as_bytes()).collect::<Result<Vec<_>, _>>();
    #[expect(deprecated, reason = "it has no post-quantum key exchange, but is the one that tonic's clients use")]
    let provider = Arc::new(crypto::ring::default_provider());
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(certificates(&pem.authority)?);
    let verifier = WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone()).build()?;
    let mut config = ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()?
        .with_client_cert_verifier(verifier)
        .with_single_cert(certificates(&pem.certificate)?, PrivateKeyDer::from_pem_slice(pem.key.as_bytes())?)?;
    config.alpn_protocols.push(b"h2".into());
    Ok(config)
}

pub fn unusable_tls_error(cause: impl std::fmt::Display) -> Error {
    Error::usage(format!("the TLS files cannot be used: {cause}"), "check that --tls-key belongs to --tls-cert")
}

/// `label` names the PEM section that the file must have, such as `CERTIFICATE`.
pub fn read_pem(flag: &str, path: &Path, label: &str) -> Result<String> {
    let usage_error = |cause: String| {
        Error::usage(
            format!("{flag} {}: {cause}", path.display()),
            "give a PEM file; docs/cluster.md shows how to make one",
        )
    };
    let text =
        std::fs::read_to_string(path).map_err(|error| usage_error(format!("cannot read it: {}", error.kind())))?;
    if text.contains(&format!("{label}-----")) {
        Ok(text)
    } else {
        Err(usage_error(format!("it holds no {}", label.to_lowercase())))
    }
}
