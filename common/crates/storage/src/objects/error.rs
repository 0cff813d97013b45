//! An object store's errors, in our words. The library's own texts quote URLs and the server's
//! answers, which may hold a key or a token, so none of them is passed on.
//!
//! `object_store` keeps the HTTP status and the store's error code in private types, so this file, and no other, reads
//! them from its messages.

use object_store::Error as StoreError;
use object_store::client::{HttpError, HttpErrorKind};
use thresher_base::wording::counted;
use thresher_base::{Error, Location};

pub const NO_CREDENTIALS: &str = "no credentials were found";
pub const CREDENTIALS: &str =
    "set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or give this process a role; docs/s3.md has the ways";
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

/// Whether a request failed on its way, before the library had used up its own tries.
pub fn broke_off(failure: &StoreError) -> bool {
    let text = failure.to_string();
    matches!(failure, StoreError::Generic { .. })
        && !text.contains("status code: ")
        && !is_about_ec2_role(&text)
        && code(&text) != Some("AccessDenied")
        && !text.contains(&format!("after {} retries", super::request::RETRIES))
}

pub fn of_request(action: &str, location: &Location, failure: &StoreError) -> Error {
    let text = failure.to_string();
    let status = text.split_once("status code: ").and_then(|(_, rest)| rest.get(..3)?.parse::<u16>().ok());
    let code = code(&text);
    let answer =
        [status.map(|status| status.to_string()).as_deref(), code].into_iter().flatten().collect::<Vec<_>>().join(" ");
    let permanent = |cause: &str, remedy| storage_error(action, location, cause, remedy, false);
    match (failure, status, code) {
        _ if is_missing_bucket(failure) => {
            permanent("the bucket does not exist", "create it, or check its name and AWS_ENDPOINT")
        }
        _ if is_about_ec2_role(&text) => permanent(NO_CREDENTIALS, CREDENTIALS),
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
        (.., Some("InvalidAccessKeyId" | "SignatureDoesNotMatch" | "ExpiredToken" | "InvalidToken")) => {
            permanent(&format!("access is denied, because the credentials are not valid ({answer})"), CREDENTIALS)
        }
        (StoreError::PermissionDenied { .. } | StoreError::Unauthenticated { .. }, ..)
        | (_, Some(401 | 403), _)
        | (.., Some("AccessDenied")) => permanent(
            "access is denied",
            "let these credentials list and read the input, and also write and delete in the output",
        ),
        (StoreError::NotImplemented { .. }, ..) | (_, Some(501), _) if action == "write" => {
            permanent("the store has no conditional writes", CONDITIONS)
        }
        (StoreError::NotFound { .. }, ..) => permanent("there is no such object", "check the path"),
        _ if text.contains("Received redirect") => {
            permanent("the bucket is in another region", "set AWS_REGION to the bucket's")
        }
        (_, Some(400..=407 | 409..=428), _) => {
            permanent(&format!("the store refused the request ({answer})"), "check the AWS_* variables")
        }
        (_, Some(_), _) | (.., Some(_)) => {
            storage_error(action, location, &format!("the store kept failing ({answer})"), "run again later", true)
        }
        _ => {
            let chain = std::iter::successors(Some(failure as &dyn std::error::Error), |error| error.source());
            let network = "check the network and AWS_ENDPOINT, then run again";
            let (cause, remedy) = match chain.into_iter().find_map(|error| error.downcast_ref().map(HttpError::kind)) {
                Some(HttpErrorKind::Timeout) => (
                    "the store did not answer in time",
                    "check the network and AWS_ENDPOINT; for a slow link or a large copy, set AWS_TIMEOUT=10m",
                ),
                Some(_) => ("the store cannot be reached", network),
                None => ("the store's answer cannot be read", network),
            };
            storage_error(action, location, cause, remedy, true)
        }
    }
}
