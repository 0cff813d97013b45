//! An object store's errors, in our words. The library's own texts quote URLs and the server's
//! answers, which may hold a key or a token, so none of them is passed on.
//!
//! `object_store` keeps the HTTP status and the store's error code in private types, so this file, and no other, reads
//! them from its messages.

use object_store::Error as StoreError;
use object_store::client::{HttpError, HttpErrorKind};
use object_store::path::Error as KeyError;
use thresher_base::wording::counted;
use thresher_base::{Error, Location};

use super::transport::Refusal;
use super::vendor::Vendor;

pub const NO_CREDENTIALS: &str = "no credentials were found";
const CONDITIONS: &str = "keep the output in a store that has If-None-Match and If-Match, or on a disk";

fn storage_error(action: &str, location: &Location, cause: &str, remedy: &str, retryable: bool) -> Error {
    Error::Storage {
        action: action.into(),
        location: location.to_string(),
        cause: cause.into(),
        remedy: remedy.into(),
        retryable,
    }
}

pub fn of_settings(location: &Location, cause: &str, remedy: &str) -> Error {
    storage_error("reach", location, cause, remedy, false)
}

pub fn of_conditions(location: &Location) -> Error {
    storage_error("write", location, "the store refuses conditional writes whose condition holds", CONDITIONS, false)
}

pub fn of_unconfirmed_copy(location: &Location, size: u64) -> Error {
    let cause = format!("the store accepted a copy of {} to it, but does not have it", counted(size, "byte"));
    storage_error("write", location, &cause, "run again later", true)
}

fn is_about_ec2_role(text: &str) -> bool {
    text.contains("/latest/api/token") || text.contains("/latest/meta-data")
}

/// The store's error code, such as `AccessDenied`. A removal of many objects is answered with 200, and has one for each.
fn code(text: &str) -> Option<&str> {
    let code = match text.rsplit_once("(code: ").filter(|_| text.contains("DeleteObjects request failed")) {
        Some((_, rest)) => rest.split_once(')')?.0,
        None => text.split_once("<Code>")?.1.split_once('<')?.0,
    };
    (code.len() < 50 && code.chars().all(|c| c.is_ascii_alphabetic() || c == '.')).then_some(code)
}

pub fn is_missing_bucket(failure: &StoreError) -> bool {
    let text = failure.to_string();
    text.contains("<Code>NoSuchBucket") || text.contains("<Code>ContainerNotFound")
}

fn causes<T: std::error::Error + 'static>(failure: &StoreError) -> impl Iterator<Item = &T> {
    let chain = std::iter::successors(Some(failure as &dyn std::error::Error), |error| error.source());
    chain.filter_map(|error| error.downcast_ref())
}

/// Whether to repeat a request that the library has given up.
#[derive(PartialEq)]
pub enum Repeat {
    Never,
    /// The answer made no sense, which it may never do.
    FewTimes,
    /// The connection failed.
    UntilTimeout,
}

pub fn should_repeat(failure: &StoreError) -> Repeat {
    let text = failure.to_string();
    let is_answered = text.contains("status code: ") || code(&text) == Some("AccessDenied");
    match causes(failure).next() {
        Some(Refusal::GaveUp(_)) => Repeat::Never,
        Some(Refusal::WrongRegion) => Repeat::FewTimes,
        None if !matches!(failure, StoreError::Generic { .. }) || is_answered || is_about_ec2_role(&text) => {
            Repeat::Never
        }
        None if causes::<HttpError>(failure).next().is_some() => Repeat::UntilTimeout,
        None => Repeat::FewTimes,
    }
}

/// The library lists no further once it meets such a key.
fn describe_key(failure: &KeyError) -> String {
    let (key, fault) = match failure {
        KeyError::EmptySegment { path } => (path, "an empty name between two slashes"),
        KeyError::BadSegment { path, .. } => (path, "`.` or `..` as a name, or a control character"),
        _ => return "it has a key that is not valid".into(),
    };
    format!("the key `{}` has {fault}", key.escape_debug())
}

pub fn of_request(action: &str, location: &Location, failure: &StoreError) -> Error {
    let text = failure.to_string();
    let status = text.split_once("status code: ").and_then(|(_, rest)| rest.get(..3)?.parse::<u16>().ok());
    let code = code(&text);
    let answer =
        [status.map(|status| status.to_string()).as_deref(), code].into_iter().flatten().collect::<Vec<_>>().join(" ");
    let permanent = |cause: &str, remedy: &str| storage_error(action, location, cause, remedy, false);
    let Vendor { credentials, settings, endpoint, timeout } = Vendor::of(location);
    match (failure, status, code) {
        (StoreError::InvalidPath { source }, ..) => permanent(&describe_key(source), "rename or remove that object"),
        _ if is_missing_bucket(failure) => {
            permanent("the bucket does not exist", &format!("create it, or check its name and {endpoint}"))
        }
        _ if is_about_ec2_role(&text) => permanent(NO_CREDENTIALS, credentials),
        _ if text.contains("/computeMetadata/") || text.contains("/metadata/identity/") => {
            permanent(NO_CREDENTIALS, credentials)
        }
        _ if text.contains("Failed to read token file") => {
            permanent("the token file of the web identity cannot be read", "check AWS_WEB_IDENTITY_TOKEN_FILE")
        }
        // The library hides the address of no other request than that for a role.
        _ if text.contains("POST REDACTED") || text.contains("Invalid AssumeRoleWithWebIdentity") => {
            let why = if answer.is_empty() { "STS gave no usable answer" } else { &answer };
            let cause = format!("the web identity gave no credentials ({why})");
            let remedy = "check AWS_ROLE_ARN, AWS_WEB_IDENTITY_TOKEN_FILE, and that the role trusts this identity";
            storage_error(action, location, &cause, remedy, !matches!(status, Some(400..=407)))
        }
        (.., Some(code)) if code.starts_with("KMS.") && !code.contains("Throttling") => permanent(
            &format!("the encryption key cannot be used ({answer})"),
            "check AWS_SSE_KMS_KEY_ID, and that these credentials may use the key",
        ),
        (.., Some("InvalidAccessKeyId" | "SignatureDoesNotMatch" | "ExpiredToken" | "InvalidToken"))
        | (.., Some("AuthenticationFailed" | "AuthenticationRequired")) => {
            permanent(&format!("access is denied, because the credentials are not valid ({answer})"), credentials)
        }
        (StoreError::PermissionDenied { .. } | StoreError::Unauthenticated { .. }, ..)
        | (_, Some(401 | 403), _)
        | (.., Some("AccessDenied")) => permanent(
            "access is denied",
            &format!(
                "let these credentials list and read the input, and also write and delete in the output; or {settings}"
            ),
        ),
        (StoreError::NotImplemented { .. }, ..) | (_, Some(501), _) if action == "write" => {
            permanent("the store has no conditional writes", CONDITIONS)
        }
        (StoreError::NotFound { .. }, ..) => permanent("there is no such object", "check the path"),
        _ if text.contains("Received redirect") => {
            permanent("the bucket is in another region", "set AWS_REGION to the bucket's, and check AWS_ENDPOINT")
        }
        (_, Some(400..=407 | 409..=428), _) => {
            permanent(&format!("the store refused the request ({answer})"), settings)
        }
        (_, Some(_), _) | (.., Some(_)) => {
            storage_error(action, location, &format!("the store kept failing ({answer})"), "run again later", true)
        }
        _ => {
            let (cause, advice) = match causes(failure).last().map(HttpError::kind) {
                Some(HttpErrorKind::Timeout) => (
                    "the store did not answer in time",
                    format!("; for a slow link or a large copy, set {timeout}=10m"),
                ),
                Some(_) => ("the store cannot be reached", ", then run again".into()),
                None => ("the store's answer cannot be read", ", then run again".into()),
            };
            let remedy = &format!("check the network and {endpoint}{advice}");
            storage_error(action, location, cause, remedy, true)
        }
    }
}
