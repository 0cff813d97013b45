//! Watches every HTTP exchange with a bucket, for what the library does not tell: how long the store has been failing,
//! and in which region the bucket says it is.

use std::fmt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use http::StatusCode;
use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpService, ReqwestConnector,
};
use parking_lot::Mutex;

/// An outage is logged once it has lasted this long.
const WARNING_DELAY: Duration = Duration::from_secs(5);
/// Failures further apart than this, with no request between them, belong to two outages.
const OUTAGE_GAP: Duration = Duration::from_secs(10);

/// What has been learnt about one bucket.
#[derive(Debug)]
pub struct Observed {
    bucket: String,
    pub retry_time: Duration,
    outage: Mutex<Option<Outage>>,
    pub region: Mutex<Option<String>>,
}

/// A time in which every request has failed.
#[derive(Debug)]
struct Outage {
    began: Instant,
    last_failure: Instant,
    is_logged: bool,
}

/// Why the transport has ended a request. The library does not repeat these.
#[derive(Debug)]
pub enum Refusal {
    /// The request was signed for another region, and the next client will have the right one.
    WrongRegion,
    /// The outage has lasted for the whole retry time. Each request then gets one try, so that a run which cleans up
    /// does not wait as long again at every step.
    GaveUp(Result<StatusCode, HttpError>),
}

impl fmt::Display for Refusal {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::WrongRegion => out.write_str("Received redirect to another region"),
            Self::GaveUp(Ok(status)) => write!(out, "status code: {status}"),
            Self::GaveUp(Err(error)) => error.fmt(out),
        }
    }
}

impl std::error::Error for Refusal {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        match self {
            Self::GaveUp(Err(error)) => Some(error),
            _ => None,
        }
    }
}

impl Observed {
    pub fn new(bucket: &str, retry_time: Duration) -> Self {
        Self { bucket: bucket.to_owned(), retry_time, outage: Mutex::default(), region: Mutex::default() }
    }

    /// Records that a request which was sent at this time has failed. Returns whether to give up.
    fn record_failure(&self, sent: Instant) -> bool {
        let (mut outage, now) = (self.outage.lock(), Instant::now());
        outage.take_if(|outage| sent.saturating_duration_since(outage.last_failure) > OUTAGE_GAP);
        let outage = outage.get_or_insert(Outage { began: now, last_failure: now, is_logged: false });
        outage.last_failure = now;
        let lasted = now - outage.began;
        if lasted >= WARNING_DELAY && !std::mem::replace(&mut outage.is_logged, true) {
            let (bucket, seconds) = (&self.bucket, self.retry_time.as_secs());
            tracing::warn!("{bucket} cannot be reached or keeps failing; trying for up to {seconds} s");
        }
        lasted >= self.retry_time
    }
}

#[derive(Debug, Clone)]
pub struct Connector {
    pub observed: Arc<Observed>,
    /// The region for which this client signs, if it is one of S3.
    pub region: Option<String>,
}

impl HttpConnector for Connector {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        let inner = ReqwestConnector::default().connect(options)?;
        Ok(HttpClient::new(Transport { inner, connector: self.clone() }))
    }
}

#[derive(Debug)]
struct Transport {
    inner: HttpClient,
    connector: Connector,
}

impl Transport {
    /// S3 answers 301 at another region's endpoint, and 400 to another region's signature.
    fn other_region(&self, response: &HttpResponse) -> Option<String> {
        let region = response.headers().get("x-amz-bucket-region")?.to_str().ok()?;
        let is_refused = matches!(response.status(), StatusCode::MOVED_PERMANENTLY | StatusCode::BAD_REQUEST);
        // It becomes part of a host's name.
        let is_name = !region.is_empty() && region.chars().all(|c| c.is_ascii_alphanumeric() || c == '-');
        (is_refused && is_name && self.connector.region.as_deref()? != region).then(|| region.to_owned())
    }
}

fn is_retried(status: StatusCode) -> bool {
    status.is_server_error() || matches!(status, StatusCode::TOO_MANY_REQUESTS | StatusCode::REQUEST_TIMEOUT)
}

#[async_trait::async_trait]
impl HttpService for Transport {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let (observed, sent) = (&self.connector.observed, Instant::now());
        let refusal = match self.inner.execute(request).await {
            // A store that lacks a feature will not gain it in two minutes.
            Ok(response) if response.status() == StatusCode::NOT_IMPLEMENTED => Refusal::GaveUp(Ok(response.status())),
            Ok(response) if !is_retried(response.status()) => {
                *observed.outage.lock() = None;
                let Some(region) = self.other_region(&response) else { return Ok(response) };
                *observed.region.lock() = Some(region);
                Refusal::WrongRegion
            }
            failure if observed.record_failure(sent) => Refusal::GaveUp(failure.map(|response| response.status())),
            failure => return failure,
        };
        Err(HttpError::new(HttpErrorKind::Unknown, refusal))
    }
}
