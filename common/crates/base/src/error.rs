//! Every way in which a command fails, with the exit code that follows from it.
//!
//! Errors are serialisable, so one raised on a worker reads the same as one raised locally.

use std::fmt::Display;
use std::io::{self, ErrorKind};

use serde::{Deserialize, Serialize};

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, Clone, PartialEq, thiserror::Error, Serialize, Deserialize)]
pub enum Error {
    /// An error in the job file. `excerpt` shows the line that has it.
    #[error("{file}, line {line}: {cause}\n{excerpt}help: {remedy}")]
    Job { file: String, line: usize, cause: String, excerpt: String, remedy: String },

    /// Two or more errors in a job's files.
    #[error("{}", Vec::from_iter(.0.iter().map(Error::to_string)).join("\n\nerror: "))]
    Several(Vec<Error>),

    /// A command or a call with invalid arguments.
    #[error("{cause}\nhelp: {remedy}")]
    Usage { cause: String, remedy: String },

    /// Input that cannot be read at all, as opposed to a row that is rejected.
    #[error("{file}: {cause}\nhelp: {remedy}")]
    Input { file: String, cause: String, remedy: String },

    #[error("cannot {action} {location}: {cause}\nhelp: {remedy}")]
    Storage {
        action: String,
        location: String,
        cause: String,
        remedy: String,
        /// Stored run records have it under this name.
        #[serde(rename = "passing")]
        retryable: bool,
    },

    /// The output is in a state that this run must not write to.
    #[error("{output}: {cause}\nhelp: {remedy}")]
    Output { output: String, cause: String, remedy: String },

    /// SQL that was valid but failed on the data.
    #[error("{stage} failed: {cause}\nhelp: {remedy}")]
    Query { stage: String, cause: String, remedy: String },

    #[error("{stage} needs more memory than it may use{}", describe_memory(*.in_window))]
    Memory {
        stage: String,
        #[serde(default)]
        in_window: bool,
    },

    #[error("{cause}\nhelp: {remedy}")]
    Cluster { cause: String, remedy: String },

    /// `rejected` is where the run's failing rows are kept, if it has any, and `names` are the gates that stopped it.
    #[error("a quality gate stopped the run, and nothing was published\n{}", describe_breaches(.breaches, .rejected, .names))]
    Gated { breaches: Vec<String>, rejected: Vec<String>, names: Vec<String> },

    /// Each gate says what would be lost or wrong, and the ways on.
    #[error("a gate on history stopped the run, and nothing was published\n{}", .gates.join("\n"))]
    HistoryGated { gates: Vec<String> },

    #[error("the run was cancelled, and nothing was published")]
    Cancelled,

    #[error("internal error: {0}\nhelp: this is a bug in Thresher; please report it with the job file")]
    Internal(String),
}

fn describe_memory(in_window: bool) -> &'static str {
    match in_window {
        true => {
            ": a window function holds all rows of a partition, and cannot spill\nhelp: raise --memory; or divide the rows \
             further with PARTITION BY; or compute the value with GROUP BY, and join it"
        }
        false => "\nhelp: raise --memory, or lower --threads",
    }
}

fn describe_breaches(breaches: &[String], folders: &[String], names: &[String]) -> String {
    let lines = breaches.iter().flat_map(|breach| breach.lines()).map(|line| format!("  {line}\n"));
    let kind = |folder: &str| folder.rsplit('/').next().unwrap_or_default().to_owned();
    let folders = folders.iter().map(|folder| format!("The {} rows are in {folder}\n", kind(folder)));
    let flags: Vec<String> = names.iter().map(|name| format!("--ignore-gate {name}")).collect();
    format!(
        "{}help: correct the input or the job; or publish all the same with {}, or with --ignore-gates",
        lines.chain(folders).collect::<String>(),
        flags.join(" ")
    )
}

impl Error {
    pub fn exit_code(&self) -> u8 {
        match self {
            Self::Job { .. } | Self::Several(_) | Self::Usage { .. } => 2,
            Self::Gated { .. } | Self::HistoryGated { .. } => 3,
            _ => 1,
        }
    }

    /// Fails with all of these errors, if there is any.
    pub fn all(errors: Vec<Self>) -> Result<()> {
        let mut all = Vec::new();
        for error in errors {
            let parts = if let Self::Several(parts) = error { parts } else { vec![error] };
            for part in parts {
                all.extend((!all.contains(&part)).then_some(part));
            }
        }
        match all.len() {
            0 => Ok(()),
            1 => Err(all.remove(0)),
            _ => Err(Self::Several(all)),
        }
    }

    /// The values of all results, or else the errors of all.
    pub fn gather<T>(results: impl IntoIterator<Item = Result<T>>) -> Result<Vec<T>> {
        let mut errors = Vec::new();
        let values = results.into_iter().filter_map(|result| result.map_err(|error| errors.push(error)).ok()).collect();
        Self::all(errors).map(|()| values)
    }

    /// The message and its remedy on one line, for a warning or a log.
    pub fn one_line(&self) -> String {
        self.to_string().replace("\nhelp: ", "; ")
    }

    /// Whether trying again may help.
    pub fn is_retryable(&self) -> bool {
        matches!(self, Self::Storage { retryable: true, .. })
    }

    /// Names the stage in an error that a worker raised without knowing it.
    pub fn in_stage(mut self, name: &str) -> Self {
        if let Self::Query { stage, .. } | Self::Memory { stage, .. } = &mut self
            && stage.is_empty()
        {
            name.clone_into(stage);
        }
        self
    }

    pub fn usage(cause: impl Display, remedy: impl Display) -> Self {
        Self::Usage { cause: cause.to_string(), remedy: remedy.to_string() }
    }

    pub fn input(file: impl Display, cause: impl Display, remedy: impl Display) -> Self {
        Self::Input { file: file.to_string(), cause: cause.to_string(), remedy: remedy.to_string() }
    }

    pub fn output(output: impl Display, cause: impl Display, remedy: impl Display) -> Self {
        Self::Output { output: output.to_string(), cause: cause.to_string(), remedy: remedy.to_string() }
    }

    pub fn cluster(cause: impl Display, remedy: impl Display) -> Self {
        Self::Cluster { cause: cause.to_string(), remedy: remedy.to_string() }
    }

    pub fn internal(cause: impl Display) -> Self {
        Self::Internal(cause.to_string())
    }

    /// The error for an input file that changed after it was listed.
    pub fn changed(file: impl Display) -> Self {
        Self::input(
            file,
            "the file changed during the run",
            "run again once it is complete; write new files under a name that starts with `_` and rename them",
        )
    }

    /// A storage error, or the error of ours that `error` wraps.
    pub fn io(action: &str, location: impl Display, error: io::Error) -> Self {
        if let Some(wrapped) = error.get_ref().and_then(|inner| find_wrapped_error(inner)) {
            return wrapped;
        }
        let (remedy, retryable) = match error.kind() {
            ErrorKind::StorageFull | ErrorKind::QuotaExceeded | ErrorKind::FileTooLarge => {
                ("free some space there, then run again", false)
            }
            ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem => {
                ("give this user access to it, or choose another location", false)
            }
            ErrorKind::NotFound
            | ErrorKind::NotADirectory
            | ErrorKind::IsADirectory
            | ErrorKind::AlreadyExists
            | ErrorKind::DirectoryNotEmpty
            | ErrorKind::InvalidInput
            | ErrorKind::InvalidFilename => ("check the path", false),
            _ => ("check the storage, then run again", true),
        };
        let cause = without_os_error_code(&error.to_string()).to_lowercase();
        Self::Storage { action: action.into(), location: location.to_string(), cause, remedy: remedy.into(), retryable }
    }
}

/// The system's message without its ` (os error 2)`.
pub fn without_os_error_code(message: &str) -> &str {
    message.split(" (os error").next().unwrap_or(message)
}

/// Searches a chain of other libraries' errors for an [`Error`] of ours that they wrap.
pub fn find_wrapped_error(error: &(dyn std::error::Error + 'static)) -> Option<Error> {
    if let Some(wrapped) = error.downcast_ref::<Error>() {
        return Some(wrapped.clone());
    }
    // `io::Error::source` skips the error that it wraps.
    match error.downcast_ref::<io::Error>().and_then(io::Error::get_ref) {
        Some(inner) => find_wrapped_error(inner),
        None => error.source().and_then(find_wrapped_error),
    }
}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        Self::other(error)
    }
}

/// For the result of a library call that fails only through a bug of ours, such as an Arrow kernel.
pub trait OrInternal<T> {
    /// Keeps an error of ours that the library has wrapped, and makes any other an internal error.
    fn or_internal(self) -> Result<T>;
}

impl<T, E: std::error::Error + 'static> OrInternal<T> for Result<T, E> {
    #[inline]
    fn or_internal(self) -> Result<T> {
        self.map_err(|error| find_wrapped_error(&error).unwrap_or_else(|| Error::internal(error)))
    }
}
