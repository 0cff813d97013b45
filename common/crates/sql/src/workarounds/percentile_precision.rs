//! DataFusion's `percentile_cont` truncates the weight of its interpolation to six decimals.
//!
//! Over 0, 100 and 1000000, `percentile_cont(0.95) WITHIN GROUP (ORDER BY v)` gives 900009.0001 in place of 900010. We
//! register our own function under the same name.

use std::collections::VecDeque;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, ListArray, RecordBatch};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Field, FieldRef, Float64Type, Schema};
use datafusion::common::{ScalarValue, internal_err};
use datafusion::error::Result;
use datafusion::functions_aggregate::percentile_cont::percentile_cont_udaf;
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::{Accumulator, AggregateUDF, AggregateUDFImpl, ColumnarValue, Signature};

pub fn function() -> Arc<AggregateUDF> {
    Arc::new(Percentile(percentile_cont_udaf()).into())
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Percentile(Arc<AggregateUDF>);

impl AggregateUDFImpl for Percentile {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn aliases(&self) -> &[String] {
        self.0.aliases()
    }

    fn signature(&self) -> &Signature {
        self.0.signature()
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        self.0.return_type(arguments)
    }

    fn supports_within_group_clause(&self) -> bool {
        true
    }

    fn state_fields(&self, call: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        let values = DataType::new_list(DataType::Float64, true);
        Ok(vec![Arc::new(Field::new(format!("{}[values]", call.name), values, true))])
    }

    fn accumulator(&self, call: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        // DataFusion's accumulator checks that the fraction is a constant from 0 to 1.
        self.0.accumulator(call.clone())?;
        let fraction = call.exprs[1].evaluate(&RecordBatch::new_empty(Arc::new(Schema::empty())))?;
        let ColumnarValue::Scalar(ScalarValue::Float64(Some(fraction))) = fraction.cast_to(&DataType::Float64, None)?
        else {
            return internal_err!("the fraction of a percentile is not a number");
        };
        Ok(Box::new(PercentileAccumulator {
            values: VecDeque::new(),
            fraction,
            descending: call.order_bys.first().is_some_and(|key| key.options.descending),
            distinct: call.is_distinct,
            return_type: call.return_type().clone(),
        }))
    }
}

#[derive(Debug)]
struct PercentileAccumulator {
    /// In order of arrival, which is also the order in which they leave a window's frame.
    values: VecDeque<f64>,
    fraction: f64,
    descending: bool,
    distinct: bool,
    return_type: DataType,
}

impl PercentileAccumulator {
    fn percentile(&self) -> Option<f64> {
        let order = |a: &f64, b: &f64| if self.descending { b.total_cmp(a) } else { a.total_cmp(b) };
        let mut values = Vec::from(self.values.clone());
        if self.distinct {
            values.sort_unstable_by(order);
            values.dedup();
        }
        let rank = self.fraction * values.len().checked_sub(1)? as f64;
        let (_, &mut before, rest) = values.select_nth_unstable_by(rank as usize, order);
        Some(match rest.iter().copied().min_by(order) {
            Some(after) if rank.fract() > 0.0 && after != before => {
                before * (1.0 - rank.fract()) + after * rank.fract()
            }
            _ => before,
        })
    }
}

impl Accumulator for PercentileAccumulator {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        self.values.extend(cast(&values[0], &DataType::Float64)?.as_primitive::<Float64Type>().iter().flatten());
        Ok(())
    }

    fn retract_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        let leaving = values[0].len() - values[0].logical_null_count();
        self.values.drain(..leaving.min(self.values.len()));
        Ok(())
    }

    fn supports_retract_batch(&self) -> bool {
        true
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        ScalarValue::Float64(self.percentile()).cast_to(&self.return_type)
    }

    fn size(&self) -> usize {
        size_of::<Self>() + self.values.capacity() * size_of::<f64>()
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        let values = std::mem::take(&mut self.values).into_iter().map(Some);
        Ok(vec![ScalarValue::List(Arc::new(ListArray::from_iter_primitive::<Float64Type, _, _>([Some(values)])))])
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        states[0].as_list::<i32>().iter().flatten().try_for_each(|values| self.update_batch(&[values]))
    }
}
