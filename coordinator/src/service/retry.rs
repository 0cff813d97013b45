//! What to do when a worker that is still a member does not serve its shuffle files.

use std::time::{Duration, Instant};

const MIN_BACKOFF: Duration = Duration::from_millis(250);
const MAX_BACKOFF: Duration = Duration::from_secs(2);

#[derive(Debug, PartialEq, Eq)]
pub enum RetryDecision {
    /// The network may recover, so the fetch is retried after this time.
    After(Duration),
    /// The files may be gone or damaged, so they are written again.
    Recompute,
    Fail,
}

/// The failed fetches of one stage's tasks.
#[derive(Debug, Default)]
pub struct FetchRetries {
    /// The time of the first failure since a task last succeeded.
    failing_since: Option<Instant>,
    recomputed: bool,
}

impl FetchRetries {
    /// The input is computed again after a quarter of `timeout`, and its fetch is then retried for all of `timeout`.
    pub fn record_failure(&mut self, now: Instant, timeout: Duration) -> RetryDecision {
        let failing_for = now - *self.failing_since.get_or_insert(now);
        if !self.recomputed && failing_for >= timeout / 4 {
            *self = Self { failing_since: None, recomputed: true };
            RetryDecision::Recompute
        } else if failing_for >= timeout {
            RetryDecision::Fail
        } else {
            RetryDecision::After(failing_for.clamp(MIN_BACKOFF, MAX_BACKOFF))
        }
    }

    pub fn record_success(&mut self) {
        self.failing_since = None;
    }

    pub fn is_failing(&self) -> bool {
        self.failing_since.is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fetches_are_retried_then_recomputed_once_then_fail() {
        let (start, mut retries) = (Instant::now(), FetchRetries::default());
        let fail_at = |retries: &mut FetchRetries, second| {
            retries.record_failure(start + Duration::from_secs(second), Duration::from_secs(120))
        };
        let [soon, later] = [MIN_BACKOFF, MAX_BACKOFF].map(|wait| move || RetryDecision::After(wait));
        assert_eq!([0, 29].map(|second| fail_at(&mut retries, second)), [soon(), later()]);
        retries.record_success();
        let decisions = [100, 130, 500, 619, 620].map(|second| fail_at(&mut retries, second));
        assert_eq!(decisions, [soon(), RetryDecision::Recompute, soon(), later(), RetryDecision::Fail]);
    }
}
