//! Lets a test make our own code fail in the midst of reading a Parquet file.

use std::cell::Cell;

use thresher_base::{Error, Result};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fault {
    /// In our decoder of flat columns.
    DecoderPanic,
    /// In a read from storage, which the `parquet` crate has asked for.
    StoragePanic,
    /// In the conversion of decoded arrays to a source's columns.
    ConversionPanic,
    ConversionError,
}

thread_local!(static INJECTED: Cell<Option<Fault>> = const { Cell::new(None) });

/// Runs `call` with the fault injected on this thread.
pub fn with_fault<T>(fault: Fault, call: impl FnOnce() -> T) -> T {
    INJECTED.set(Some(fault));
    let result = call();
    INJECTED.set(None);
    result
}

pub fn panic_if_injected(fault: Fault) {
    assert!(INJECTED.get() != Some(fault), "injected {fault:?}");
}

pub fn fail_if_injected(fault: Fault) -> Result<()> {
    if INJECTED.get() == Some(fault) { Err(Error::internal(format!("injected {fault:?}"))) } else { Ok(()) }
}
