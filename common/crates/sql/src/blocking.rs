//! Planning from code that is not asynchronous.

/// Waits for a future that only computes. DataFusion's planner takes Tokio's locks, which refuse a task that has used up
/// its turn until it yields. A caller inside a task cannot yield here, and would wait for ever.
pub fn block_on<T>(planning: impl Future<Output = T>) -> T {
    futures::executor::block_on(tokio::task::coop::unconstrained(planning))
}

#[cfg(test)]
mod tests {
    use tokio::task::coop::{consume_budget, has_budget_remaining};

    #[tokio::test]
    async fn a_task_that_has_used_up_its_turn_still_gets_a_lock() {
        while has_budget_remaining() {
            consume_budget().await;
        }
        let lock = tokio::sync::Mutex::new(());
        assert!(futures::poll!(std::pin::pin!(lock.lock())).is_pending());
        assert!(super::block_on(async { futures::poll!(std::pin::pin!(lock.lock())).is_ready() }));
    }
}
