//! Makes the client of a bucket from the environment.
//!
//! S3's settings are checked first. The library ignores some that are incomplete, so that it would write without
//! the encryption key or ask EC2 for a role, and it panics on others at the first request.

use std::sync::Arc;
use std::time::Duration;

use object_store::aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey};
use object_store::azure::{AzureConfigKey, MicrosoftAzureBuilder};
use object_store::gcp::GoogleCloudStorageBuilder;
use object_store::{BackoffConfig, ClientConfigKey, ObjectStore, RetryConfig};
use parking_lot::Mutex;
use thresher_base::resources::retry_time;
use thresher_base::{Location, Result};

use super::error::{self, NO_CREDENTIALS};
use super::transport::{Connector, Observed};
use super::vendor::{self, Vendor};

/// A cause and its remedy. Neither quotes a value, which may be a secret.
type SettingError = (String, &'static str);

/// Ways to get credentials that take two variables, in the order in which the library tries them.
const PAIRS: [[&str; 2]; 3] = [
    ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"],
    ["AWS_WEB_IDENTITY_TOKEN_FILE", "AWS_ROLE_ARN"],
    ["AWS_CONTAINER_CREDENTIALS_FULL_URI", "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE"],
];

const DEFAULT_REGION: &str = "us-east-1";

pub struct Bucket {
    observed: Arc<Observed>,
    /// The client, and the region that the bucket had named when that was made.
    client: Mutex<(Arc<dyn ObjectStore>, Option<String>)>,
    /// From this a client for another region is made.
    s3: Option<AmazonS3Builder>,
}

impl Bucket {
    /// `location` is what a failure names.
    pub fn connect(url: &str, location: &Location) -> Result<Self> {
        let observed = Arc::new(Observed::new(url, retry_time()?));
        let backoff =
            BackoffConfig { init_backoff: Duration::from_millis(50), max_backoff: Duration::from_secs(3), base: 3.0 };
        let retry = RetryConfig { backoff, max_retries: usize::MAX, retry_timeout: observed.retry_time };
        let connector = Connector { observed: observed.clone(), region: None };
        let made = match url.split_once("://") {
            Some(("gs", _)) => {
                let builder = GoogleCloudStorageBuilder::from_env().with_url(url).with_retry(retry);
                builder.with_http_connector(connector).build().map(|store| (shared(store), None))
            }
            Some(("az", _)) => {
                let builder = azure().with_url(url).with_retry(retry);
                builder.with_http_connector(connector).build().map(|store| (shared(store), None))
            }
            _ => {
                let s3 = s3().map_err(|(cause, remedy)| error::of_settings(location, &cause, remedy))?;
                with_short_ec2_timeout(s3.with_url(url)).and_then(|s3| {
                    let s3 = s3.with_retry(retry);
                    let store = build_s3(s3.clone(), &observed)?;
                    let template = s3.with_credentials(store.credentials().clone());
                    Ok((shared(store), Some(template)))
                })
            }
        };
        let invalid =
            |_| error::of_settings(location, "the store's settings are not valid", Vendor::of(location).settings);
        let (store, s3) = made.map_err(invalid)?;
        Ok(Self { observed, client: Mutex::new((store, None)), s3 })
    }

    /// The client for the next request.
    pub fn store(&self) -> Arc<dyn ObjectStore> {
        let (mut client, region) = (self.client.lock(), self.observed.region.lock().clone());
        if let (Some(s3), Some(name)) = (&self.s3, &region)
            && region != client.1
            && let Ok(store) = build_s3(s3.clone().with_region(name), &self.observed)
        {
            *client = (shared(store), region);
        }
        client.0.clone()
    }

    pub fn retry_time(&self) -> Duration {
        self.observed.retry_time
    }
}

fn build_s3(s3: AmazonS3Builder, observed: &Arc<Observed>) -> object_store::Result<AmazonS3> {
    let region = s3.get_config_value(&AmazonS3ConfigKey::Region).unwrap_or_else(|| DEFAULT_REGION.into());
    s3.with_http_connector(Connector { observed: observed.clone(), region: Some(region) }).build()
}

fn azure() -> MicrosoftAzureBuilder {
    let azure = MicrosoftAzureBuilder::from_env();
    let is_plain = azure.get_config_value(&AzureConfigKey::Endpoint).is_some_and(|url| url.starts_with("http://"));
    if is_plain && !is_set("AZURE_ALLOW_HTTP") { azure.with_allow_http(true) } else { azure }
}

/// Away from EC2, and in a container that may not have the role, nothing answers. With the timeouts that the store
/// gets, missing credentials would take minutes to show.
fn with_short_ec2_timeout(s3: AmazonS3Builder) -> object_store::Result<AmazonS3Builder> {
    if has_credentials() {
        return Ok(s3);
    }
    let impatient = s3.clone().with_config(AmazonS3ConfigKey::Client(ClientConfigKey::Timeout), "2s");
    let impatient = impatient.with_retry(RetryConfig { max_retries: 2, ..RetryConfig::default() }).build()?;
    Ok(s3.with_credentials(impatient.credentials().clone()))
}

fn shared(store: impl ObjectStore) -> Arc<dyn ObjectStore> {
    Arc::new(store)
}

/// An empty variable counts as unset, since that is how templates leave one out.
fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

fn is_set(name: &str) -> bool {
    variable(name).is_some()
}

fn s3() -> Result<AmazonS3Builder, SettingError> {
    let mut s3 = AmazonS3Builder::new();
    let names = std::env::vars_os().filter_map(|(name, _)| name.into_string().ok());
    for name in names.filter(|name| name.starts_with("AWS_")) {
        if let (Ok(key), Some(value)) = (name.to_ascii_lowercase().parse(), variable(&name)) {
            check_form(&name, key, &value)?;
            s3 = s3.with_config(key, value);
        }
    }
    let setting = |key| s3.get_config_value(&key);
    let endpoint = setting(AmazonS3ConfigKey::S3Endpoint).or(setting(AmazonS3ConfigKey::Endpoint));
    check_credentials(endpoint.as_deref())?;
    check_encryption()?;
    // Whoever writes `http://` in the endpoint means it.
    if endpoint.is_some_and(|endpoint| endpoint.starts_with("http://")) && !is_set("AWS_ALLOW_HTTP") {
        s3 = s3.with_config(AmazonS3ConfigKey::Client(ClientConfigKey::AllowHttp), "true");
    }
    Ok(s3)
}

/// Refuses what cannot stand in a header or an address.
fn check_form(name: &str, key: AmazonS3ConfigKey, value: &str) -> Result<(), SettingError> {
    use AmazonS3ConfigKey as Key;
    let is_address = |schemes: &[&str]| {
        schemes.iter().any(|scheme| value.starts_with(scheme))
            && value.parse::<http::Uri>().is_ok()
            && url::Url::parse(value).is_ok()
    };
    let (cause, remedy) = match key {
        Key::AccessKeyId | Key::SecretAccessKey | Key::Token if value.contains(char::is_control) => {
            ("holds a line break or another control character", "remove it; a file's last line often brings one")
        }
        Key::Region | Key::DefaultRegion if !value.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c)) => {
            ("is no region", "write it like eu-west-1")
        }
        Key::StsEndpoint if !is_address(&["https://"]) => ("is no https:// URL", "write it like https://HOST:PORT"),
        Key::Endpoint | Key::S3Endpoint | Key::MetadataEndpoint | Key::ContainerCredentialsFullUri
            if !is_address(&["http://", "https://"]) =>
        {
            ("is no URL", "write it like https://HOST:PORT")
        }
        _ => return Ok(()),
    };
    Err((format!("{name} {cause}"), remedy))
}

fn is_true(name: &str) -> bool {
    variable(name).is_some_and(|value| ["1", "true", "on", "yes", "y"].contains(&&*value.to_lowercase()))
}

/// Whether the variables say how to sign, so that no EC2 role is needed.
fn has_credentials() -> bool {
    PAIRS.iter().any(|pair| pair.iter().all(|name| is_set(name)))
        || is_set("AWS_CONTAINER_CREDENTIALS_RELATIVE_URI")
        || is_true("AWS_SKIP_SIGNATURE")
}

fn check_credentials(endpoint: Option<&str>) -> Result<(), SettingError> {
    if has_credentials() {
        return Ok(());
    }
    // EC2's roles mean nothing to another vendor's store.
    let has_roles = is_set("AWS_METADATA_ENDPOINT") || endpoint.is_none_or(|url| url.contains(".amazonaws.com"));
    let may_ask = has_roles && !is_true("AWS_EC2_METADATA_DISABLED");
    // Other tools use AWS_ROLE_ARN alone, so beside an EC2 role it is no sign of a mistake.
    let is_meant = |name: &&str| is_set(name) && !(may_ask && *name == "AWS_ROLE_ARN");
    if let Some([one, other]) = PAIRS.iter().find(|pair| pair.iter().any(is_meant)) {
        let (set, unset) = if is_set(one) { (one, other) } else { (other, one) };
        return Err((format!("{NO_CREDENTIALS}: {set} is set without {unset}"), "set both, or neither"));
    }
    if may_ask { Ok(()) } else { Err((NO_CREDENTIALS.into(), vendor::S3.credentials)) }
}

fn check_encryption() -> Result<(), SettingError> {
    let kind = variable("AWS_SERVER_SIDE_ENCRYPTION");
    let (cause, remedy) = match (kind.as_deref(), is_set("AWS_SSE_KMS_KEY_ID"), is_set("AWS_SSE_CUSTOMER_KEY_BASE64")) {
        (None | Some("AES256"), false, false) | (Some("aws:kms" | "aws:kms:dsse"), _, false) => return Ok(()),
        (Some("sse-c"), false, true) => return Ok(()),
        (None | Some("AES256" | "sse-c"), true, _) => {
            ("AWS_SSE_KMS_KEY_ID would not be used", "set AWS_SERVER_SIDE_ENCRYPTION to aws:kms")
        }
        (Some("sse-c"), _, false) | (.., true) => {
            ("AWS_SSE_CUSTOMER_KEY_BASE64 and AWS_SERVER_SIDE_ENCRYPTION=sse-c go together", "set both, or neither")
        }
        _ => ("AWS_SERVER_SIDE_ENCRYPTION names no kind of encryption", "use AES256, aws:kms, aws:kms:dsse or sse-c"),
    };
    Err((cause.into(), remedy))
}
