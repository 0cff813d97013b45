//! Fault injection, to test the audit. In a debug build, `THRESHER_FAULT=double:N` gives the Nth reader of a stage's
//! output one block twice, and `omit:N` leaves one out.

use std::sync::atomic::{AtomicU64, Ordering};

use ballista_core::serde::scheduler::PartitionLocation;
use thresher_node::shuffle;

enum BlockFault {
    Double,
    Omit,
}

/// The fault, and the number of the reader that gets it.
fn configured_fault() -> Option<(BlockFault, u64)> {
    if !cfg!(debug_assertions) {
        return None;
    }
    let variable = std::env::var("THRESHER_FAULT").ok()?;
    let (kind, reader) = variable.split_once(':')?;
    let fault = match kind {
        "double" => BlockFault::Double,
        "omit" => BlockFault::Omit,
        _ => return None,
    };
    Some((fault, reader.parse().ok()?))
}

pub fn inject(blocks: &mut Vec<PartitionLocation>) {
    static READERS: AtomicU64 = AtomicU64::new(0);
    let Some((fault, faulty_reader)) = configured_fault() else { return };
    let Some(block) = blocks.iter().position(|block| shuffle::row_count(block) > 0) else { return };
    let reader = READERS.fetch_add(1, Ordering::Relaxed) + 1;
    if reader == faulty_reader {
        match fault {
            BlockFault::Double => blocks.push(blocks[block].clone()),
            BlockFault::Omit => drop(blocks.remove(block)),
        }
    }
}
