//! Runs calls on several threads.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread::Builder;

use crate::limits::STACK_BYTES;
use crate::panic::panicked;
use crate::{Error, Result};

/// For calls that mostly wait for storage.
const THREADS: usize = 16;

/// Maps `items` concurrently, and returns the results in order. If several fail, the earliest item's error is returned,
/// so that the message does not depend on timing.
pub fn try_map<T: Sync, U: Send>(items: &[T], call: impl Fn(&T) -> Result<U> + Sync) -> Result<Vec<U>> {
    map_on(THREADS, Builder::new, items, call)
}

/// The same for calls that plan SQL, on at most this many threads.
pub fn try_map_deep<T: Sync, U: Send>(
    threads: usize,
    items: &[T],
    call: impl Fn(&T) -> Result<U> + Sync,
) -> Result<Vec<U>> {
    map_on(threads, || Builder::new().stack_size(STACK_BYTES), items, call)
}

fn map_on<T: Sync, U: Send>(
    threads: usize,
    builder: fn() -> Builder,
    items: &[T],
    call: impl Fn(&T) -> Result<U> + Sync,
) -> Result<Vec<U>> {
    if items.len() < 2 || threads < 2 {
        return items.iter().map(call).collect();
    }
    let next = AtomicUsize::new(0);
    let work = || {
        let mut done = Vec::new();
        loop {
            let index = next.fetch_add(1, Ordering::Relaxed);
            let Some(item) = items.get(index) else { return done };
            let result = call(item);
            if result.is_err() {
                next.store(items.len(), Ordering::Relaxed);
            }
            done.push((index, result));
        }
    };
    let mut done = std::thread::scope(|scope| {
        let threads: Vec<_> = (0..threads.min(items.len())).map(|_| builder().spawn_scoped(scope, work)).collect();
        let joined = threads.into_iter().map(|thread| thread.map_err(Error::internal)?.join().map_err(|_| panicked()));
        joined.collect::<Result<Vec<_>>>()
    })?
    .into_iter()
    .flatten()
    .collect::<Vec<_>>();
    done.sort_by_key(|(index, _)| *index);
    done.into_iter().map(|(_, result)| result).collect()
}
