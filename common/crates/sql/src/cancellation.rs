//! Lets a function that an operator calls row by row see that its plan is cancelled.

use tokio_util::sync::CancellationToken;

tokio::task_local! {
    static CURRENT: CancellationToken;
}

/// Calls `poll` with `token` as the current one.
pub fn with_cancellation<T>(token: CancellationToken, poll: impl FnOnce() -> T) -> T {
    CURRENT.sync_scope(token, poll)
}

/// The token of the plan whose operator is running on this task.
pub(crate) fn current_cancellation() -> Option<CancellationToken> {
    CURRENT.try_with(CancellationToken::clone).ok()
}
