//! The greatest string of bytes in each group, kept in one allocation for all groups.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, LargeBinaryArray, LargeBinaryBuilder};
use arrow::buffer::NullBuffer;
use arrow::datatypes::DataType;
use datafusion::common::{ScalarValue, exec_datafusion_err, internal_datafusion_err};
use datafusion::error::Result;
use datafusion::logical_expr::function::AccumulatorArgs;
use datafusion::logical_expr::utils::AggregateOrderSensitivity;
use datafusion::logical_expr::{
    Accumulator, AggregateUDF, AggregateUDFImpl, EmitTo, GroupsAccumulator, Signature, Volatility,
};

/// `thresher_greatest(packed)`. A packed row is never empty, so a length of zero means that a group has no row.
pub fn greatest() -> AggregateUDF {
    Greatest(Signature::exact(vec![DataType::LargeBinary], Volatility::Immutable)).into()
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Greatest(Signature);

impl AggregateUDFImpl for Greatest {
    fn name(&self) -> &str {
        "thresher_greatest"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(DataType::LargeBinary)
    }

    fn order_sensitivity(&self) -> AggregateOrderSensitivity {
        AggregateOrderSensitivity::Insensitive
    }

    fn accumulator(&self, _: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        Ok(Box::new(GreatestAccumulator::default()))
    }

    fn groups_accumulator_supported(&self, _: AccumulatorArgs) -> bool {
        true
    }

    fn create_groups_accumulator(&self, _: AccumulatorArgs) -> Result<Box<dyn GroupsAccumulator>> {
        Ok(Box::new(GreatestGroupsAccumulator::default()))
    }
}

fn packed(columns: &[ArrayRef]) -> Result<&LargeBinaryArray> {
    let packed = columns.first().and_then(|column| column.as_binary_opt());
    packed.ok_or_else(|| internal_datafusion_err!("thresher_greatest was not given packed rows"))
}

/// The rows that have a value and pass the filter.
fn included_rows(rows: &LargeBinaryArray, filter: Option<&BooleanArray>) -> Option<NullBuffer> {
    let passing = filter.and_then(|filter| NullBuffer::union(Some(&filter.values().clone().into()), filter.nulls()));
    NullBuffer::union(rows.nulls(), passing.as_ref())
}

/// The accumulator for a query without GROUP BY.
#[derive(Debug, Default)]
struct GreatestAccumulator(Option<Vec<u8>>);

impl Accumulator for GreatestAccumulator {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        let greatest = packed(values)?.iter().max().flatten();
        if greatest > self.0.as_deref() {
            self.0 = greatest.map(<[u8]>::to_vec);
        }
        Ok(())
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        self.update_batch(states)
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        Ok(ScalarValue::LargeBinary(self.0.clone()))
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        Ok(vec![self.evaluate()?])
    }

    fn size(&self) -> usize {
        size_of::<Self>() + self.0.as_ref().map_or(0, Vec::capacity)
    }
}

#[derive(Default)]
struct GreatestGroupsAccumulator {
    bytes: Vec<u8>,
    starts: Vec<usize>,
    lengths: Vec<u32>,
    /// How many of `bytes` still belong to a group.
    live: usize,
}

impl GreatestGroupsAccumulator {
    fn keep_if_greater(&mut self, group: usize, row: &[u8]) -> Result<()> {
        let (start, length) = (self.starts[group], self.lengths[group] as usize);
        if row <= &self.bytes[start..start + length] {
            return Ok(());
        }
        self.lengths[group] = u32::try_from(row.len()).map_err(|_| exec_datafusion_err!("a row is over 4 GiB"))?;
        self.live = self.live - length + row.len();
        if row.len() <= length {
            self.bytes[start..start + row.len()].copy_from_slice(row);
        } else {
            self.starts[group] = self.bytes.len();
            self.bytes.extend_from_slice(row);
        }
        Ok(())
    }

    /// Waiting until half of the bytes are dead keeps the copying linear in the input.
    fn compact(&mut self) {
        if self.bytes.len() <= 2 * self.live {
            return;
        }
        let mut bytes = Vec::with_capacity(self.live);
        for (start, &length) in self.starts.iter_mut().zip(&self.lengths) {
            let old = std::mem::replace(start, bytes.len());
            bytes.extend_from_slice(&self.bytes[old..old + length as usize]);
        }
        self.bytes = bytes;
    }
}

impl GroupsAccumulator for GreatestGroupsAccumulator {
    fn update_batch(
        &mut self,
        values: &[ArrayRef],
        groups: &[usize],
        filter: Option<&BooleanArray>,
        total_groups: usize,
    ) -> Result<()> {
        self.starts.resize(total_groups, 0);
        self.lengths.resize(total_groups, 0);
        let rows = packed(values)?;
        let included = included_rows(rows, filter);
        for (row, &group) in groups.iter().enumerate() {
            if included.as_ref().is_none_or(|included| included.is_valid(row)) {
                self.keep_if_greater(group, rows.value(row))?;
            }
        }
        self.compact();
        Ok(())
    }

    fn merge_batch(&mut self, states: &[ArrayRef], groups: &[usize], total_groups: usize) -> Result<()> {
        self.update_batch(states, groups, None, total_groups)
    }

    fn evaluate(&mut self, emit_to: EmitTo) -> Result<ArrayRef> {
        let (starts, lengths) = (emit_to.take_needed(&mut self.starts), emit_to.take_needed(&mut self.lengths));
        let emitted = lengths.iter().map(|&length| length as usize).sum();
        let mut rows = LargeBinaryBuilder::with_capacity(starts.len(), emitted);
        for (start, length) in starts.into_iter().zip(lengths) {
            rows.append_option((length > 0).then(|| &self.bytes[start..start + length as usize]));
        }
        self.live -= emitted;
        self.compact();
        Ok(Arc::new(rows.finish()))
    }

    fn state(&mut self, emit_to: EmitTo) -> Result<Vec<ArrayRef>> {
        Ok(vec![self.evaluate(emit_to)?])
    }

    fn convert_to_state(&self, values: &[ArrayRef], filter: Option<&BooleanArray>) -> Result<Vec<ArrayRef>> {
        let rows = packed(values)?;
        Ok(vec![Arc::new(LargeBinaryArray::try_new(
            rows.offsets().clone(),
            rows.values().clone(),
            included_rows(rows, filter),
        )?)])
    }

    fn size(&self) -> usize {
        self.bytes.capacity() + self.starts.capacity() * size_of::<usize>() + self.lengths.capacity() * size_of::<u32>()
    }
}
