//! Conversions between our errors and DataFusion's.

use std::io;

use datafusion::error::DataFusionError;
use thresher_base::Error;
use thresher_base::error::find_own;

use crate::plain_message;

/// Wraps an error of ours, so that [`plan_error`] finds it again.
pub fn external(error: Error) -> DataFusionError {
    DataFusionError::External(Box::new(error))
}

/// The error of a plan that ran as `stage`: ours where one of ours caused it.
pub fn plan_error(stage: &str, error: &DataFusionError) -> Error {
    if let Some(own) = find_own(error) {
        return own;
    }
    let stage = stage.to_owned();
    match error.find_root() {
        DataFusionError::ResourcesExhausted(_) => Error::Memory { stage },
        DataFusionError::IoError(cause) => {
            Error::io("spill to", std::env::temp_dir().display(), io::Error::new(cause.kind(), cause.to_string()))
        }
        root => Error::Query {
            stage,
            cause: plain_message(root),
            remedy: "guard the expression (NULLIF, TRY_CAST), or add a check that rejects such rows".into(),
        },
    }
}
