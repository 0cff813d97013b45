//! Packs the pieces of a partition's files into splits of about equal bytes.

use thresher_common::quality::{PartitionedFile, Split};

/// How large splits are.
#[derive(Debug, Clone)]
pub struct Sizing {
    pub slots: usize,
    pub fixed: Option<u64>,
}

impl Sizing {
    /// Small enough that every slot gets many of `total`, so that shares come out even.
    pub fn target(&self, total: u64) -> u64 {
        self.fixed.unwrap_or_else(|| (total / (self.slots as u64 * 32)).clamp(1 << 20, 16 << 20))
    }
}

/// Keeps the parts' order, and numbers the splits from `first`.
pub fn pack(parts: impl IntoIterator<Item = PartitionedFile>, target: u64, first: usize) -> Vec<Split> {
    let mut splits: Vec<Split> = Vec::new();
    let mut weight = 0;
    for part in parts {
        weight += part.weight();
        match splits.last_mut() {
            Some(split) if weight <= target => split.files.push(part),
            _ => {
                weight = part.weight();
                splits.push(Split { id: (first + splits.len()) as u32, files: vec![part], joined: Vec::new() });
            }
        }
    }
    splits
}
