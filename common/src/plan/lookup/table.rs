//! The small side of a lookup. A hash identifies the one row that could match, and the keys are then compared in full.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, RecordBatch, RecordBatchOptions, UInt32Array};
use arrow::buffer::{BooleanBuffer, NullBuffer};
use arrow::compute::kernels::cmp::eq;
use arrow::compute::{FilterBuilder, filter_record_batch, take};
use arrow::datatypes::{DataType, Int64Type};
use datafusion::common::hash_utils::{RandomState, create_hashes};
use datafusion::common::{JoinType, Result};
use datafusion::physical_expr_common::utils::evaluate_expressions_to_arrays;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::joins::HashJoinExec;
use thresher_formats::value::MAX_INLINE_BYTES;

use crate::quality::rows_without_nulls;

/// The bits of a slot that hold a row. The other bits are those of the row's hash.
const ROW_MASK: u64 = u32::MAX as u64;
const VACANT: u64 = u64::MAX;

pub struct LookupTable {
    /// The small side's rows, without those that have a null in their key.
    rows: RecordBatch,
    keys: Vec<ArrayRef>,
    /// A hash table with linear probing. No earlier slot of a row's probe sequence has the same hash bits as the row.
    slots: Vec<u64>,
    seed: RandomState,
}

impl LookupTable {
    fn slot_count(rows: usize) -> usize {
        (3 * rows).next_power_of_two()
    }

    /// The memory that the table needs in addition to its rows.
    pub fn index_bytes(rows: usize) -> usize {
        Self::slot_count(rows) * size_of::<u64>()
    }

    /// `None` if no row has a key, or if two rows may have the same key.
    pub fn new(join: &HashJoinExec, rows: &RecordBatch) -> Result<Option<Self>> {
        let keys_of = |rows| evaluate_expressions_to_arrays(join.on.iter().map(|(left, _)| left), rows);
        let rows = match rows_without_nulls(&keys_of(rows)?) {
            Some(non_null) => filter_record_batch(rows, &non_null.into_inner().into())?,
            None => rows.clone(),
        };
        if !(1..ROW_MASK as usize).contains(&rows.num_rows()) {
            return Ok(None);
        }
        let (keys, slots) = (keys_of(&rows)?, vec![VACANT; Self::slot_count(rows.num_rows())]);
        let mut table = Self { rows: rows.clone(), keys, slots, seed: RandomState::default() };
        for (row, hash) in (0..).zip(table.hashes(&table.keys, rows.num_rows())?) {
            let index = table.find_slot(hash);
            if std::mem::replace(&mut table.slots[index], hash & !ROW_MASK | row) != VACANT {
                return Ok(None);
            }
        }
        Ok(Some(table))
    }

    fn hashes(&self, keys: &[ArrayRef], rows: usize) -> Result<Vec<u64>> {
        let mut hashes = vec![0; rows];
        create_hashes(keys, &self.seed, &mut hashes)?;
        Ok(hashes)
    }

    /// The first slot of a hash's probe sequence that has the hash's bits or is vacant.
    fn find_slot(&self, hash: u64) -> usize {
        let mut index = hash as usize & (self.slots.len() - 1);
        while self.slots[index] != VACANT && self.slots[index] ^ hash > ROW_MASK {
            index = (index + 1) & (self.slots.len() - 1);
        }
        index
    }

    /// For each hash, the row with that key if there is one, and otherwise an arbitrary row.
    fn candidates(&self, hashes: &[u64]) -> Vec<u32> {
        // The first guesses are made without a branch, so that their cache misses overlap.
        let guesses: Vec<u64> = hashes.iter().map(|hash| self.slots[*hash as usize & (self.slots.len() - 1)]).collect();
        let slot = |(guess, &hash): (u64, &u64)| {
            if guess ^ hash > ROW_MASK { self.slots[self.find_slot(hash)] } else { guess }
        };
        let last = self.rows.num_rows() as u32 - 1;
        guesses.into_iter().zip(hashes).map(slot).map(|slot| last.min(slot as u32)).collect()
    }

    pub fn join(&self, join: &HashJoinExec, batch: &RecordBatch) -> Result<RecordBatch> {
        let keys = evaluate_expressions_to_arrays(join.on.iter().map(|(_, right)| right), batch)?;
        let candidates = UInt32Array::from(self.candidates(&self.hashes(&keys, batch.num_rows())?));
        let mut found =
            rows_without_nulls(&keys).map_or_else(|| BooleanBuffer::new_set(batch.num_rows()), NullBuffer::into_inner);
        for (build, probe) in self.keys.iter().zip(&keys) {
            found = &found & &keys_equal(build, &candidates, probe)?;
        }
        let (rows, kept): (ArrayRef, _) = match join.join_type {
            _ if found.count_set_bits() == found.len() => (Arc::new(candidates), None),
            JoinType::Right => (Arc::new(UInt32Array::new(candidates.into_parts().1, Some(found.into()))), None),
            _ => {
                let kept = FilterBuilder::new(&BooleanArray::from(found)).optimize().build();
                (kept.filter(&candidates)?, Some(kept))
            }
        };
        let column = |index: usize| match (index.checked_sub(self.rows.num_columns()), &kept) {
            (None, _) => take(self.rows.column(index), &rows, None),
            (Some(index), None) => Ok(batch.column(index).clone()),
            (Some(index), Some(kept)) => kept.filter(batch.column(index)),
        };
        let columns: Result<_, _> = match &join.projection {
            Some(projection) => projection.iter().copied().map(column).collect(),
            None => (0..self.rows.num_columns() + batch.num_columns()).map(column).collect(),
        };
        let options = RecordBatchOptions::new().with_row_count(Some(rows.len()));
        Ok(RecordBatch::try_new_with_options(join.schema(), columns?, &options)?)
    }
}

/// For each index `i`, whether `probe[i]` equals `build[rows[i]]`. The result for a null is arbitrary.
fn keys_equal(build: &ArrayRef, rows: &UInt32Array, probe: &ArrayRef) -> Result<BooleanBuffer> {
    let row = |index: usize| rows.values()[index] as usize;
    Ok(match build.data_type() {
        DataType::Int64 => {
            let (build, probe) =
                (build.as_primitive::<Int64Type>().values(), probe.as_primitive::<Int64Type>().values());
            BooleanBuffer::collect_bool(rows.len(), |index| build[row(index)] == probe[index])
        }
        DataType::Utf8View => {
            let (build, probe) = (build.as_string_view(), probe.as_string_view());
            let (build_views, views) = (&build.views()[..], &probe.views()[..]);
            BooleanBuffer::collect_bool(rows.len(), |index| match views[index] as u32 as usize {
                ..=MAX_INLINE_BYTES => build_views[row(index)] == views[index],
                _ => probe.is_valid(index) && build.value(row(index)) == probe.value(index),
            })
        }
        _ => eq(&take(build, rows, None)?, probe)?.into_parts().0,
    })
}
