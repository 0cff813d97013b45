//! Faults on purpose, to test the audit. In a debug build, `THRESHER_FAULT=double:N` gives the Nth reader of a stage's
//! output one block twice, and `omit:N` leaves one out.

use std::sync::atomic::{AtomicU64, Ordering};

use ballista_core::serde::scheduler::PartitionLocation;
use thresher_node::cluster::shuffle;

pub fn misplace_block(blocks: &mut Vec<PartitionLocation>) {
    static READERS: AtomicU64 = AtomicU64::new(0);
    let fault = if cfg!(debug_assertions) { std::env::var("THRESHER_FAULT").ok() } else { None };
    let (Some(fault), Some(block)) = (fault, blocks.iter().position(|block| shuffle::rows(block) > 0)) else { return };
    let reader = READERS.fetch_add(1, Ordering::Relaxed) + 1;
    if fault == format!("double:{reader}") {
        blocks.push(blocks[block].clone());
    } else if fault == format!("omit:{reader}") {
        blocks.remove(block);
    }
}
