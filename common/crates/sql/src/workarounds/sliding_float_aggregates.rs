//! DataFusion's aggregates of doubles over a sliding frame keep the rounding errors of rows that have left the frame.
//!
//! They subtract each row that leaves. In `sum(x) OVER (ORDER BY id ROWS 1 PRECEDING)`, the sum of 1 and 2 is 0 after
//! 1e17 has left. We keep the frame as a queue made of two stacks, so that each result comes only from the rows in it.
//! That also mends `bit_xor`, which gives zero for a frame of nulls once a value has left it.

use std::sync::Arc;

use arrow::array::ArrayRef;
use arrow::datatypes::{FieldRef, Schema};
use datafusion::common::ScalarValue;
use datafusion::error::Result;
use datafusion::logical_expr::function::AccumulatorArgs;
use datafusion::logical_expr::{Accumulator, AggregateUDF};
use datafusion::physical_expr::PhysicalExpr;

/// The prefixes of the names of the aggregates that add their values up.
const SUMMING_PREFIXES: [&str; 7] = ["sum", "avg", "var", "stddev", "covar", "corr", "regr"];

pub fn accumulator(function: &Arc<AggregateUDF>, call: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
    let has_doubles = call.expr_fields.first().is_some_and(|field| field.data_type().is_floating());
    let sums_doubles = has_doubles && SUMMING_PREFIXES.iter().any(|prefix| function.name().starts_with(prefix));
    if call.is_distinct || !(sums_doubles || function.name() == "bit_xor") {
        return function.create_sliding_accumulator(call);
    }
    let factory = AccumulatorFactory {
        function: Arc::clone(function),
        return_field: call.return_field,
        schema: call.schema.clone(),
        arguments: call.exprs.to_vec(),
        fields: call.expr_fields.to_vec(),
    };
    Ok(Box::new(TwoStackAccumulator { older: Vec::new(), newer: factory.create()?, newer_rows: Vec::new(), factory }))
}

/// What it takes to create an empty accumulator of the aggregate.
#[derive(Debug)]
struct AccumulatorFactory {
    function: Arc<AggregateUDF>,
    return_field: FieldRef,
    schema: Schema,
    arguments: Vec<Arc<dyn PhysicalExpr>>,
    fields: Vec<FieldRef>,
}

impl AccumulatorFactory {
    fn create(&self) -> Result<Box<dyn Accumulator>> {
        self.function.accumulator(AccumulatorArgs {
            return_field: Arc::clone(&self.return_field),
            schema: &self.schema,
            ignore_nulls: false,
            order_bys: &[],
            is_reversed: false,
            name: self.function.name(),
            is_distinct: false,
            exprs: &self.arguments,
            expr_fields: &self.fields,
        })
    }
}

#[derive(Debug)]
struct TwoStackAccumulator {
    factory: AccumulatorFactory,
    /// For each older row, the aggregate state of that row and of the older rows after it. The row that leaves next is
    /// last.
    older: Vec<Vec<ScalarValue>>,
    newer: Box<dyn Accumulator>,
    newer_rows: Vec<Vec<ArrayRef>>,
}

impl TwoStackAccumulator {
    fn make_newer_rows_older(&mut self) -> Result<()> {
        let mut later = self.factory.create()?;
        for columns in self.newer_rows.drain(..).rev() {
            for row in (0..columns[0].len()).rev() {
                later.update_batch(&columns.iter().map(|column| column.slice(row, 1)).collect::<Vec<_>>())?;
                self.older.push(later.state()?);
            }
        }
        self.newer = self.factory.create()?;
        Ok(())
    }

    fn whole_frame(&mut self) -> Result<Box<dyn Accumulator>> {
        let mut frame = self.factory.create()?;
        for state in self.older.last().into_iter().chain([&self.newer.state()?]) {
            frame.merge_batch(&state.iter().map(ScalarValue::to_array).collect::<Result<Vec<_>>>()?)?;
        }
        Ok(frame)
    }
}

impl Accumulator for TwoStackAccumulator {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        self.newer_rows.push(values.to_vec());
        self.newer.update_batch(values)
    }

    fn retract_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        for _ in 0..values[0].len() {
            if self.older.is_empty() {
                self.make_newer_rows_older()?;
            }
            self.older.pop();
        }
        Ok(())
    }

    fn supports_retract_batch(&self) -> bool {
        true
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        if self.older.is_empty() { self.newer.evaluate() } else { self.whole_frame()?.evaluate() }
    }

    fn size(&self) -> usize {
        let row = self.older.last().map_or(0, ScalarValue::size_of_vec);
        size_of::<Self>() + self.older.len() * row + self.newer_rows.len() * size_of::<Vec<ArrayRef>>()
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        self.whole_frame()?.state()
    }

    fn merge_batch(&mut self, _: &[ArrayRef]) -> Result<()> {
        datafusion::common::internal_err!("a sliding frame cannot be merged")
    }
}
