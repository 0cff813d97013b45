//! The remedies that name variables, for each kind of store.

use thresher_base::Location;

pub struct Vendor {
    pub credentials: &'static str,
    pub settings: &'static str,
    /// The variables that say where the store is.
    pub endpoint: &'static str,
    /// The variable for the time that a request may take.
    pub timeout: &'static str,
}

pub const S3: Vendor = Vendor {
    credentials: "set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or give this process a role; docs/s3.md has the ways",
    settings: "check the AWS_* variables",
    endpoint: "AWS_ENDPOINT",
    timeout: "AWS_TIMEOUT",
};

const GOOGLE: Vendor = Vendor {
    credentials: "set GOOGLE_APPLICATION_CREDENTIALS or GOOGLE_SERVICE_ACCOUNT, or give this process a service account",
    settings: "check the GOOGLE_* variables",
    endpoint: "GOOGLE_BASE_URL",
    timeout: "GOOGLE_TIMEOUT",
};

const AZURE: Vendor = Vendor {
    credentials: "set AZURE_STORAGE_ACCOUNT_NAME and AZURE_STORAGE_ACCOUNT_KEY, or give this process an identity",
    settings: "check AZURE_STORAGE_ACCOUNT_NAME and the other AZURE_* variables",
    endpoint: "AZURE_STORAGE_ACCOUNT_NAME or AZURE_STORAGE_ENDPOINT",
    timeout: "AZURE_TIMEOUT",
};

impl Vendor {
    pub fn of(location: &Location) -> &'static Self {
        match location.as_str().split_once("://") {
            Some(("gs", _)) => &GOOGLE,
            Some(("az", _)) => &AZURE,
            _ => &S3,
        }
    }
}
