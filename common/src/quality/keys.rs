//! The keys of a referenced source's accepted rows, and those of a table.

use std::collections::HashSet;

use arrow::array::{AsArray, RecordBatch};
use arrow::datatypes::{DataType, Decimal128Type, Field, Schema};
use datafusion::common::hash_utils::{QualityRandomState, create_hashes};
use hashbrown::HashTable;
use serde::{Deserialize, Serialize};
use thresher_base::{Error, Location, OrInternal, Result};
use thresher_formats::input::StoredFileReader;
use thresher_formats::output::TableFile;
use thresher_storage::{FileRef, Reader, stage};

use super::hash::{HASH_TYPE, KeyHasher, as_decimal, rows_without_nulls};
use super::pairs::{PairSender, REFERENCED};
use crate::step::message::{MessageKind, Outbox};
use crate::step::{Pull, StepTask, TaskMetrics};

/// The column of a stored file of a source's keys.
pub const KEY_HASH: &str = "_key_hash";

/// The step that hashes its input's rows, which are the `on` columns of a reference.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Keys {
    /// Stages the hashes in this folder, for every judging task to load. Its outcome is a [`FileRef`].
    Broadcast(Location),
    /// Sends the hashes to a [`super::CompareKeys`].
    Exchange,
}

impl Keys {
    pub(crate) fn start(&self) -> impl StepTask + use<> {
        let (hasher, sender, outbox) = (KeyHasher::default(), PairSender::new(), Outbox::default());
        KeysTask { keys: self.clone(), hasher, staged: Vec::new(), sender, outbox, rows: 0 }
    }
}

struct KeysTask {
    keys: Keys,
    hasher: KeyHasher,
    staged: Vec<u8>,
    sender: PairSender,
    outbox: Outbox,
    rows: u64,
}

impl StepTask for KeysTask {
    fn push(&mut self, batch: RecordBatch) -> Result<()> {
        self.rows += batch.num_rows() as u64;
        let non_null = rows_without_nulls(batch.columns());
        let hashes = self.hasher.hash(batch.columns(), batch.num_rows())?.iter().enumerate();
        let mut last = None;
        for (_, &hash) in hashes.filter(|(row, _)| non_null.as_ref().is_none_or(|rows| rows.is_valid(*row))) {
            match self.keys {
                _ if last.replace(hash) == Some(hash) => {}
                Keys::Broadcast(_) => self.staged.extend(hash.to_le_bytes()),
                Keys::Exchange => self.sender.send(hash, REFERENCED, &mut self.outbox),
            }
        }
        Ok(())
    }

    fn pull(&mut self, ended: bool) -> Result<Pull> {
        match &self.keys {
            Keys::Broadcast(folder) if ended && !self.staged.is_empty() => {
                self.outbox.send_json(
                    0,
                    MessageKind::Outcome,
                    &stage(folder, "keys", &std::mem::take(&mut self.staged))?,
                )?;
            }
            Keys::Exchange if ended => self.sender.flush(&mut self.outbox),
            _ => {}
        }
        self.outbox.idle()
    }

    fn metrics(&self) -> TaskMetrics {
        TaskMetrics::rows(self.rows)
    }
}

/// The hashes of a broadcast reference's keys, in memory.
#[derive(Debug)]
pub(super) struct KeySet(HashTable<u128>);

impl KeySet {
    pub fn load(files: &[FileRef]) -> Result<Self> {
        let mut set = HashTable::with_capacity(files.iter().map(|file| file.size as usize / 16).sum());
        for file in files {
            for hash in Reader::open(file)?.range(0..file.size)?.as_chunks().0 {
                let hash = u128::from_le_bytes(*hash);
                set.entry(hash as u64, |known| *known == hash, |known| *known as u64).or_insert(hash);
            }
        }
        Ok(Self(set))
    }

    #[inline]
    pub fn contains(&self, hash: u128) -> bool {
        self.0.find(hash as u64, |known| *known == hash).is_some()
    }
}

/// Those of [`super::Split::displaced`] or [`super::Split::outranked`], in memory.
pub(super) struct StoredHashes(HashSet<i128>);

impl StoredHashes {
    pub fn load(files: &[TableFile]) -> Result<Self> {
        let (mut keys, schema) = (HashSet::new(), Schema::new(vec![Field::new(KEY_HASH, HASH_TYPE, true)]));
        for file in files {
            let mut reader = StoredFileReader::open(&file.file, &file.fingerprint(), &schema, 0, 1)?;
            while let Some(batch) = reader.next_batch()? {
                let hashes =
                    batch.column_by_name(KEY_HASH).and_then(|hashes| hashes.as_primitive_opt::<Decimal128Type>());
                keys.extend(hashes.ok_or_else(|| Error::internal("a file of keys has no hashes"))?.values());
            }
        }
        Ok(Self(keys))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn contains(&self, hash: u128) -> bool {
        self.0.contains(&as_decimal(hash))
    }
}

/// Sends fingerprints of a table's keys to [`super::CompareKeys::AnyDuplicate`]. They have 64 bits, so they can prove
/// keys different, but not equal.
pub struct KeySender {
    fingerprints: Vec<u64>,
    sender: PairSender,
}

impl Default for KeySender {
    fn default() -> Self {
        Self { fingerprints: Vec::new(), sender: PairSender::new() }
    }
}

impl KeySender {
    /// Whether values of this type have the same fingerprint if SQL groups them together.
    pub fn can_hash(data_type: &DataType) -> bool {
        use DataType::*;
        data_type.is_integer() || matches!(data_type, Utf8View | Boolean | Date32 | Timestamp(..) | Decimal128(..))
    }

    pub(crate) fn send(&mut self, keys: &RecordBatch, outbox: &mut Outbox) -> Result<()> {
        self.fingerprints.clear();
        self.fingerprints.resize(keys.num_rows(), 0);
        // With the seed 0, a null in the first column would count for nothing.
        create_hashes(keys.columns(), &QualityRandomState::with_seed(1), &mut self.fingerprints).or_internal()?;
        self.fingerprints.iter().for_each(|&fingerprint| self.sender.send_fingerprint(fingerprint, outbox));
        Ok(())
    }

    pub(crate) fn flush(&mut self, outbox: &mut Outbox) {
        self.sender.flush(outbox);
    }
}
