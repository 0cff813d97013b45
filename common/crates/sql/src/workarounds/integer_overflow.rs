//! DataFusion's integer arithmetic wraps around on overflow.
//!
//! `9223372036854775807 + 1` gives -9223372036854775808, and `sum` wraps likewise. We replace `+`, `-`, `*` and
//! negation with functions that fail on overflow, and compute sums in 128 bits. DataFusion's operators have a
//! `fail_on_overflow` flag, but it is lost when a plan is serialized for a worker, and a function is not.
//!
//! <https://github.com/apache/datafusion/issues/17539>

use std::sync::Arc;

use arrow::compute::kernels::numeric;
use arrow::datatypes::{DECIMAL128_MAX_PRECISION, DataType, Field, FieldRef};
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::utils::take_function_args;
use datafusion::common::{DFSchema, internal_datafusion_err};
use datafusion::error::Result;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{
    Aggregate, BinaryExpr, ColumnarValue, Expr, ExprSchemable, LogicalPlan, Operator, Projection, ReturnFieldArgs,
    ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility, Window, cast,
};
use datafusion::physical_expr_common::datum::apply;

use crate::rewrite::{named_like, rewrite_expressions};

const OPERATORS: [Operator; 3] = [Operator::Plus, Operator::Minus, Operator::Multiply];

/// Takes an analyzed plan. This must come before the optimizer, whose constant folding would wrap around.
pub fn use_checked_operators(plan: LogicalPlan) -> Result<LogicalPlan> {
    let checked = plan.transform_up_with_subqueries(|node| {
        let schema = merge_schema(&node.inputs());
        rewrite_expressions(node, |expr| with_checked_operators(expr, &schema))
    });
    checked.data()
}

fn with_checked_operators(expr: Expr, schema: &DFSchema) -> Result<Transformed<Expr>> {
    let integer_type = |expr: &Expr| expr.get_type(schema).ok().filter(DataType::is_integer);
    let have_same_integer_type =
        |left: &Expr, right: &Expr| integer_type(right).is_some_and(|data_type| integer_type(left) == Some(data_type));
    expr.transform_up(|expr| {
        let (operation, operands) = match expr {
            Expr::BinaryExpr(BinaryExpr { left, op, right })
                if OPERATORS.contains(&op) && have_same_integer_type(&left, &right) =>
            {
                // A chain is one call, since a plan that nests deeply cannot be sent to a worker.
                let mut operands = match *left {
                    Expr::ScalarFunction(chain) if *chain.func == function(Operation::Binary(op)) => chain.args,
                    first => vec![first],
                };
                operands.push(*right);
                (Operation::Binary(op), operands)
            }
            Expr::Negative(operand) if integer_type(&operand).is_some() => (Operation::Negation, vec![*operand]),
            other => return Ok(Transformed::no(other)),
        };
        Ok(Transformed::yes(function(operation).call(operands)))
    })
}

/// Sums integers in 128 bits, so that a sum fails only if its total is too large, whatever the order of the rows.
pub fn widen_sums(plan: LogicalPlan) -> Result<LogicalPlan> {
    let widened = plan.transform_up_with_subqueries(|node| {
        let (calls, input) = match &node {
            LogicalPlan::Aggregate(aggregate) => (&aggregate.aggr_expr, &aggregate.input),
            LogicalPlan::Window(window) => (&window.window_expr, &window.input),
            _ => return Ok(Transformed::no(node)),
        };
        let wide: Vec<Expr> =
            calls.iter().map(|call| wide_sum(call, input.schema()).unwrap_or_else(|| call.clone())).collect();
        if wide == *calls {
            return Ok(Transformed::no(node));
        }
        let wide = match &node {
            LogicalPlan::Aggregate(aggregate) => {
                LogicalPlan::Aggregate(Aggregate::try_new(Arc::clone(input), aggregate.group_expr.clone(), wide)?)
            }
            _ => LogicalPlan::Window(Window::try_new(wide, Arc::clone(input))?),
        };
        let columns = node.schema().iter().zip(wide.schema().iter()).map(|((table, field), new_column)| {
            match field.data_type() == new_column.1.data_type() {
                true => Expr::from(new_column),
                false => {
                    cast(new_column.into(), field.data_type().clone()).alias_qualified(table.cloned(), field.name())
                }
            }
        });
        Ok(Transformed::yes(LogicalPlan::Projection(Projection::try_new(columns.collect(), Arc::new(wide))?)))
    });
    widened.data()
}

fn wide_sum(original: &Expr, schema: &DFSchema) -> Option<Expr> {
    let mut call = original.clone().unalias_nested().data;
    let arguments = match &mut call {
        Expr::AggregateFunction(call) if call.func.name() == "sum" => &mut call.params.args,
        // DataFusion has a sliding sum of distinct values for 64 bits only.
        Expr::WindowFunction(call) if call.fun.name() == "sum" && !call.params.distinct => &mut call.params.args,
        _ => return None,
    };
    let value =
        arguments.first_mut().filter(|value| value.get_type(schema).is_ok_and(|data_type| data_type.is_integer()))?;
    *value = cast(std::mem::take(value), DataType::Decimal128(DECIMAL128_MAX_PRECISION, 0));
    Some(named_like(original, call))
}

pub fn functions() -> impl Iterator<Item = ScalarUDF> {
    OPERATORS.map(Operation::Binary).into_iter().chain([Operation::Negation]).map(function)
}

fn function(operation: Operation) -> ScalarUDF {
    CheckedArithmetic(operation, Signature::variadic_any(Volatility::Immutable)).into()
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
enum Operation {
    Binary(Operator),
    Negation,
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct CheckedArithmetic(Operation, Signature);

impl ScalarUDFImpl for CheckedArithmetic {
    fn name(&self) -> &str {
        match self.0 {
            Operation::Binary(Operator::Plus) => "thresher_add",
            Operation::Binary(Operator::Minus) => "thresher_subtract",
            Operation::Binary(_) => "thresher_multiply",
            Operation::Negation => "thresher_negate",
        }
    }

    /// The name that the operator would have, by which other nodes refer to the column.
    fn schema_name(&self, operands: &[Expr]) -> Result<String> {
        let names: Vec<String> = operands.iter().map(|operand| operand.schema_name().to_string()).collect();
        Ok(match self.0 {
            Operation::Binary(operator) => names.join(&format!(" {operator} ")),
            Operation::Negation => format!("(- {})", names.concat()),
        })
    }

    fn signature(&self) -> &Signature {
        &self.1
    }

    fn return_type(&self, operands: &[DataType]) -> Result<DataType> {
        operands.first().cloned().ok_or_else(|| internal_datafusion_err!("{} has no operand", self.name()))
    }

    fn return_field_from_args(&self, call: ReturnFieldArgs) -> Result<FieldRef> {
        let data_types: Vec<DataType> = call.arg_fields.iter().map(|field| field.data_type().clone()).collect();
        let nullable = call.arg_fields.iter().any(|field| field.is_nullable());
        Ok(Arc::new(Field::new(self.name(), self.return_type(&data_types)?, nullable)))
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let Operation::Binary(operator) = self.0 else {
            let [operand] = take_function_args(self.name(), call.args)?;
            return Ok(ColumnarValue::Array(numeric::neg(&operand.into_array(call.number_rows)?)?));
        };
        let kernel = match operator {
            Operator::Plus => numeric::add,
            Operator::Minus => numeric::sub,
            _ => numeric::mul,
        };
        let mut operands = call.args.into_iter();
        let first = operands.next().ok_or_else(|| internal_datafusion_err!("{} has no operand", self.name()))?;
        operands.try_fold(first, |left, right| apply(&left, &right, kernel))
    }
}
