//! Packs the ranges of a partition's files into splits of about equal bytes.

use thresher_common::quality::{PartitionedFile, Split};

/// How large splits are.
#[derive(Debug, Clone)]
pub struct SplitSizing {
    pub slots: usize,
    pub fixed: Option<u64>,
}

impl SplitSizing {
    /// Small enough that every slot gets many splits of `total` bytes, so that tasks come out even.
    pub fn split_bytes(&self, total: u64) -> u64 {
        self.fixed.unwrap_or_else(|| (total / (self.slots as u64 * 32)).clamp(1 << 20, 16 << 20))
    }
}

/// Keeps the files' order, and numbers the splits from `first`.
pub fn pack(files: impl IntoIterator<Item = PartitionedFile>, split_bytes: u64, first: usize) -> Vec<Split> {
    let mut splits: Vec<Split> = Vec::new();
    let mut weight = 0;
    for file in files {
        weight += file.weight();
        match splits.last_mut() {
            Some(split) if weight <= split_bytes => split.files.push(file),
            _ => {
                weight = file.weight();
                splits.push(Split { id: (first + splits.len()) as u32, files: vec![file], ..Split::default() });
            }
        }
    }
    splits
}
