//! Errors of code that DataFusion calls.

use std::fmt::Display;

use datafusion::error::DataFusionError;
use thresher_base::Error;
use thresher_sql::external;

/// An [`Error::Internal`] that DataFusion can carry. Its own internal error would be reported as a failed query.
pub fn internal_error(cause: impl Display) -> DataFusionError {
    external(Error::internal(cause))
}
