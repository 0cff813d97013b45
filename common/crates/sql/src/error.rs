//! Conversions between our errors and DataFusion's.

use std::fmt::Display;
use std::io;

use arrow::error::ArrowError;
use datafusion::error::DataFusionError;
use thresher_base::Error;
use thresher_base::error::find_wrapped_error;

use crate::message::kind_of_failure;
use crate::plain_message;

/// SQL that one of our checks of a plan refuses. It passes through DataFusion inside DataFusion's error type.
#[derive(Debug, thiserror::Error)]
#[error("{cause}")]
pub(crate) struct RefusalError {
    /// The name or text to point at. Without one, the error points at the whole query.
    pub word: Option<String>,
    pub cause: String,
    pub remedy: String,
}

impl RefusalError {
    pub fn at(word: &str, cause: impl Display, remedy: impl Display) -> DataFusionError {
        let refusal = Self { word: Some(word.to_owned()), cause: cause.to_string(), remedy: remedy.to_string() };
        DataFusionError::External(Box::new(refusal))
    }

    pub fn of_whole_query(cause: impl Display, remedy: impl Display) -> DataFusionError {
        let refusal = Self { word: None, cause: cause.to_string(), remedy: remedy.to_string() };
        DataFusionError::External(Box::new(refusal))
    }
}

/// Wraps an error of ours, so that [`plan_error`] finds it again.
pub fn external(error: Error) -> DataFusionError {
    DataFusionError::External(Box::new(error))
}

/// Converts the error of a plan that ran as `stage`. If an error of ours caused it, that error is returned.
pub fn plan_error(stage: &str, error: &DataFusionError) -> Error {
    if let Some(own) = find_wrapped_error(error) {
        return own.in_stage(stage);
    }
    let stage = stage.to_owned();
    if let Some(cause) = io_cause(error.find_root()) {
        return Error::io("spill to", std::env::temp_dir().display(), io::Error::new(cause.kind(), cause.to_string()));
    }
    match error.find_root() {
        DataFusionError::ResourcesExhausted(_) => Error::Memory { stage, in_window: false },
        root => Error::Query {
            stage,
            cause: plain_message(root),
            remedy: "guard the expression (NULLIF, TRY_CAST), or add a check that rejects such rows".into(),
        },
    }
}

/// DataFusion touches no files but those that it spills, which it writes through Arrow.
fn io_cause(root: &DataFusionError) -> Option<&io::Error> {
    match root {
        DataFusionError::IoError(cause) => Some(cause),
        DataFusionError::ArrowError(arrow, _) => match arrow.as_ref() {
            ArrowError::IoError(_, cause) => Some(cause),
            _ => None,
        },
        _ => None,
    }
}

/// The error of a plan that reads sensitive columns. The text of another library may quote any value that it was given,
/// so none of that text is kept.
pub fn without_values(error: Error) -> Error {
    const WHY: &str = "(no value is shown, because a sensitive column is read)";
    match error {
        Error::Query { stage, cause, remedy } => {
            Error::Query { stage, cause: format!("{} {WHY}", kind_of_failure(&cause)), remedy }
        }
        // What follows the colon is from the library that read a stored file.
        Error::Output { output, cause, remedy } => {
            Error::Output { output, cause: format!("{} {WHY}", cause.split(':').next().unwrap_or_default()), remedy }
        }
        Error::Internal(_) => Error::internal(format!("a task failed {WHY}")),
        other => other,
    }
}
