//! Why a client's call fails.

use thresher_base::Error;

#[derive(Debug)]
pub enum CallError {
    /// This coordinator does not lead, and knows of no leader to forward the call to. The client should try again.
    NoLeader,
    Failed(Error),
}

impl From<Error> for CallError {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

impl From<CallError> for Error {
    fn from(error: CallError) -> Self {
        match error {
            CallError::NoLeader => Self::cluster(
                "no coordinator leads the cluster now",
                "check that etcd runs and that the coordinators reach it, then try again",
            ),
            CallError::Failed(error) => error,
        }
    }
}
