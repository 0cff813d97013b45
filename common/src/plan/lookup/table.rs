//! The small side of a lookup. A hash names the one row that could match, and the keys are then compared in full.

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
use thresher_formats::value::INLINE;

use crate::quality::complete;

/// The bits of a slot that hold a row. The others are those of its hash.
const ROW: u64 = u32::MAX as u64;
const VACANT: u64 = u64::MAX;

pub struct Table {
    /// Without those that have a null in their key.
    rows: RecordBatch,
    keys: Vec<ArrayRef>,
    /// Open-addressed. On the way to a row's slot, no other has the same bits of a hash.
    slots: Vec<u64>,
    seed: RandomState,
}

impl Table {
    /// Whether values of this type are equal just when their bytes are.
    pub fn takes(key: &DataType) -> bool {
        use DataType::*;
        key.is_integer() || matches!(key, Utf8View | Boolean | Date32 | Timestamp(..) | Decimal128(..))
    }

    fn slot_count(rows: usize) -> usize {
        (3 * rows).next_power_of_two()
    }

    /// The memory that it needs beside its rows.
    pub fn bytes(rows: usize) -> usize {
        Self::slot_count(rows) * size_of::<u64>()
    }

    /// `None` if no row has a key, or two may have the same.
    pub fn new(join: &HashJoinExec, rows: &RecordBatch) -> Result<Option<Self>> {
        let keys_of = |rows| evaluate_expressions_to_arrays(join.on.iter().map(|(left, _)| left), rows);
        let rows = match complete(&keys_of(rows)?) {
            Some(complete) => filter_record_batch(rows, &complete.into_inner().into())?,
            None => rows.clone(),
        };
        if !(1..ROW as usize).contains(&rows.num_rows()) {
            return Ok(None);
        }
        let (keys, slots) = (keys_of(&rows)?, vec![VACANT; Self::slot_count(rows.num_rows())]);
        let mut table = Self { rows: rows.clone(), keys, slots, seed: RandomState::default() };
        for (row, hash) in (0..).zip(table.hashes(&table.keys, rows.num_rows())?) {
            let place = table.place(hash);
            if std::mem::replace(&mut table.slots[place], hash & !ROW | row) != VACANT {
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

    /// The first slot on a hash's way that has its bits or is vacant.
    fn place(&self, hash: u64) -> usize {
        let mut place = hash as usize & (self.slots.len() - 1);
        while self.slots[place] != VACANT && self.slots[place] ^ hash > ROW {
            place = (place + 1) & (self.slots.len() - 1);
        }
        place
    }

    /// For each hash the row that its key has, if it has one, and otherwise any row.
    fn candidates(&self, hashes: &[u64]) -> Vec<u32> {
        // The first guesses are made without a branch, so that their cache misses overlap.
        let guesses: Vec<u64> = hashes.iter().map(|hash| self.slots[*hash as usize & (self.slots.len() - 1)]).collect();
        let slot = |(guess, &hash): (u64, &u64)| if guess ^ hash > ROW { self.slots[self.place(hash)] } else { guess };
        let last = self.rows.num_rows() as u32 - 1;
        guesses.into_iter().zip(hashes).map(slot).map(|slot| last.min(slot as u32)).collect()
    }

    pub fn join(&self, join: &HashJoinExec, batch: &RecordBatch) -> Result<RecordBatch> {
        let keys = evaluate_expressions_to_arrays(join.on.iter().map(|(_, right)| right), batch)?;
        let candidates = UInt32Array::from(self.candidates(&self.hashes(&keys, batch.num_rows())?));
        let mut found =
            complete(&keys).map_or_else(|| BooleanBuffer::new_set(batch.num_rows()), NullBuffer::into_inner);
        for (own, other) in self.keys.iter().zip(&keys) {
            found = &found & &equal(own, &candidates, other)?;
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

/// Whether each of `other` equals the value of `own` in the row beside it, leaving nulls aside.
fn equal(own: &ArrayRef, rows: &UInt32Array, other: &ArrayRef) -> Result<BooleanBuffer> {
    let row = |at: usize| rows.values()[at] as usize;
    Ok(match own.data_type() {
        DataType::Int64 => {
            let (own, other) = (own.as_primitive::<Int64Type>().values(), other.as_primitive::<Int64Type>().values());
            BooleanBuffer::collect_bool(rows.len(), |at| own[row(at)] == other[at])
        }
        DataType::Utf8View => {
            let (own, other) = (own.as_string_view(), other.as_string_view());
            let (own_views, views) = (&own.views()[..], &other.views()[..]);
            BooleanBuffer::collect_bool(rows.len(), |at| match views[at] as u32 as usize {
                ..=INLINE => own_views[row(at)] == views[at],
                _ => other.is_valid(at) && own.value(row(at)) == other.value(at),
            })
        }
        _ => eq(&take(own, rows, None)?, other)?.into_parts().0,
    })
}
