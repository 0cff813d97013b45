//! DataFusion's `min` and `max` of doubles depend on the order of the rows if one is NaN, and turn infinity into the
//! largest finite number.
//!
//! We let them compare integers that have the order of the doubles. NaN is the greatest, as in DuckDB and Spark.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BooleanArray};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Field, Float64Type, Int64Type};
use datafusion::common::ScalarValue;
use datafusion::error::Result;
use datafusion::functions_aggregate::min_max::{max_udaf, min_udaf};
use datafusion::logical_expr::function::AccumulatorArgs;
use datafusion::logical_expr::utils::AggregateOrderSensitivity;
use datafusion::logical_expr::{
    Accumulator, AggregateUDF, AggregateUDFImpl, EmitTo, GroupsAccumulator, ReversedUDAF, SetMonotonicity, Signature,
    StatisticsArgs,
};

/// They take the place of DataFusion's.
pub fn functions() -> [Arc<AggregateUDF>; 2] {
    [min_udaf(), max_udaf()].map(|inner| Arc::new(Extreme(inner).into()))
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Extreme(Arc<AggregateUDF>);

/// An accumulator of integers, with the type of the floating-point values that they stand for.
#[derive(Debug)]
struct OfFloats<A>(A, DataType);

/// Turns a double's bits into an integer of the same order, and back.
fn ordered(bits: i64) -> i64 {
    bits ^ ((bits >> 63) as u64 >> 1) as i64
}

fn as_integers(values: &[ArrayRef]) -> Result<[ArrayRef; 1]> {
    let doubles = cast(&values[0], &DataType::Float64)?;
    let integer = |number: f64| ordered(if number.is_nan() { f64::NAN.abs() } else { number }.to_bits() as i64);
    Ok([Arc::new(doubles.as_primitive::<Float64Type>().unary::<_, Int64Type>(integer))])
}

impl<A> OfFloats<A> {
    fn floats(&self, integers: &ArrayRef) -> Result<ArrayRef> {
        let doubles =
            integers.as_primitive::<Int64Type>().unary::<_, Float64Type>(|bits| f64::from_bits(ordered(bits) as u64));
        Ok(cast(&doubles, &self.1)?)
    }
}

fn of_integers<A>(call: AccumulatorArgs, create: impl FnOnce(AccumulatorArgs) -> Result<A>) -> Result<OfFloats<A>> {
    let (data_type, field) = (call.return_type().clone(), Arc::new(Field::new("value", DataType::Int64, true)));
    let accumulator =
        create(AccumulatorArgs { expr_fields: std::slice::from_ref(&field), return_field: field.clone(), ..call })?;
    Ok(OfFloats(accumulator, data_type))
}

impl AggregateUDFImpl for Extreme {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn signature(&self) -> &Signature {
        self.0.signature()
    }

    fn coerce_types(&self, types: &[DataType]) -> Result<Vec<DataType>> {
        self.0.coerce_types(types)
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        self.0.return_type(types)
    }

    fn accumulator(&self, call: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        if !call.return_type().is_floating() {
            return self.0.accumulator(call);
        }
        Ok(Box::new(of_integers(call, |call| self.0.accumulator(call))?))
    }

    fn create_sliding_accumulator(&self, call: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        if !call.return_type().is_floating() {
            return self.0.create_sliding_accumulator(call);
        }
        Ok(Box::new(of_integers(call, |call| self.0.create_sliding_accumulator(call))?))
    }

    fn groups_accumulator_supported(&self, call: AccumulatorArgs) -> bool {
        self.0.groups_accumulator_supported(call)
    }

    fn create_groups_accumulator(&self, call: AccumulatorArgs) -> Result<Box<dyn GroupsAccumulator>> {
        if !call.return_type().is_floating() {
            return self.0.create_groups_accumulator(call);
        }
        Ok(Box::new(of_integers(call, |call| self.0.create_groups_accumulator(call))?))
    }

    fn order_sensitivity(&self) -> AggregateOrderSensitivity {
        self.0.order_sensitivity()
    }

    fn reverse_expr(&self) -> ReversedUDAF {
        ReversedUDAF::Identical
    }

    fn value_from_stats(&self, statistics: &StatisticsArgs) -> Option<ScalarValue> {
        self.0.value_from_stats(statistics).filter(|value| !value.data_type().is_floating())
    }

    fn set_monotonicity(&self, data_type: &DataType) -> SetMonotonicity {
        if data_type.is_floating() { SetMonotonicity::NotMonotonic } else { self.0.inner().set_monotonicity(data_type) }
    }
}

impl Accumulator for OfFloats<Box<dyn Accumulator>> {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        self.0.update_batch(&as_integers(values)?)
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        self.0.merge_batch(&as_integers(states)?)
    }

    fn retract_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        self.0.retract_batch(&as_integers(values)?)
    }

    fn supports_retract_batch(&self) -> bool {
        self.0.supports_retract_batch()
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        let integer = self.0.evaluate()?.to_array()?;
        ScalarValue::try_from_array(&self.floats(&integer)?, 0)
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        Ok(vec![self.evaluate()?])
    }

    fn size(&self) -> usize {
        self.0.size()
    }
}

impl GroupsAccumulator for OfFloats<Box<dyn GroupsAccumulator>> {
    fn update_batch(
        &mut self,
        values: &[ArrayRef],
        groups: &[usize],
        filter: Option<&BooleanArray>,
        count: usize,
    ) -> Result<()> {
        self.0.update_batch(&as_integers(values)?, groups, filter, count)
    }

    fn merge_batch(&mut self, states: &[ArrayRef], groups: &[usize], count: usize) -> Result<()> {
        self.0.merge_batch(&as_integers(states)?, groups, count)
    }

    fn evaluate(&mut self, emit_to: EmitTo) -> Result<ArrayRef> {
        let integers = self.0.evaluate(emit_to)?;
        self.floats(&integers)
    }

    fn state(&mut self, emit_to: EmitTo) -> Result<Vec<ArrayRef>> {
        Ok(vec![self.evaluate(emit_to)?])
    }

    fn convert_to_state(&self, values: &[ArrayRef], filter: Option<&BooleanArray>) -> Result<Vec<ArrayRef>> {
        self.0.convert_to_state(&as_integers(values)?, filter)?.iter().map(|state| self.floats(state)).collect()
    }

    fn size(&self) -> usize {
        self.0.size()
    }
}
