//! Arithmetic on whole numbers is exact or fails, where DataFusion's wraps around. Doubles are left as they are.
//!
//! DataFusion's operators have a switch for this, but it is lost when a plan is sent to a worker. Functions are not.

use std::sync::Arc;

use arrow::compute::kernels::numeric;
use arrow::datatypes::{DECIMAL128_MAX_PRECISION, DataType, Field, FieldRef};
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::utils::take_function_args;
use datafusion::common::{DFSchema, internal_datafusion_err};
use datafusion::error::Result;
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult, RawBinaryExpr};
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{
    Aggregate, BinaryExpr, ColumnarValue, Expr, ExprSchemable, LogicalPlan, Operator, Projection, ReturnFieldArgs,
    ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility, Window, cast,
};
use datafusion::physical_expr_common::datum::apply;
use datafusion::sql::sqlparser::ast::BinaryOperator;

use super::shield::rewrite_expressions;
use super::ties::named_like;

/// Makes `row_number()` and its kin signed. Unsigned, their differences wrap and their quotients are decimals.
#[derive(Debug)]
pub struct SignedOperands;

impl ExprPlanner for SignedOperands {
    fn plan_binary_op(&self, mut raw: RawBinaryExpr, schema: &DFSchema) -> Result<PlannerResult<RawBinaryExpr>> {
        use BinaryOperator::{Divide, Minus, Modulo, Multiply, Plus};
        if matches!(raw.op, Plus | Minus | Multiply | Divide | Modulo) {
            for operand in [&mut raw.left, &mut raw.right] {
                // A literal is unsigned only if it is too large to be signed, and an operator has been here before.
                let plain = !matches!(operand, Expr::Literal(..) | Expr::BinaryExpr(_));
                if plain && operand.get_type(schema).is_ok_and(|kind| kind == DataType::UInt64) {
                    *operand = cast(std::mem::take(operand), DataType::Int64);
                }
            }
        }
        Ok(PlannerResult::Original(raw))
    }
}

/// For an analyzed plan. This comes before the optimizer, which would wrap constants around.
pub fn check_operators(plan: LogicalPlan) -> Result<LogicalPlan> {
    let checked = plan.transform_up_with_subqueries(|node| {
        let schema = merge_schema(&node.inputs());
        rewrite_expressions(node, |expr| check_expression(expr, &schema))
    });
    checked.data()
}

fn check_expression(expr: Expr, schema: &DFSchema) -> Result<Transformed<Expr>> {
    let whole = |expr: &Expr| expr.get_type(schema).ok().filter(DataType::is_integer);
    let alike = |left: &Expr, right: &Expr| whole(right).is_some_and(|kind| whole(left) == Some(kind));
    expr.transform_up(|expr| {
        let (operation, operands) = match expr {
            Expr::BinaryExpr(BinaryExpr { left, op, right }) if OPERATORS.contains(&op) && alike(&left, &right) => {
                // A chain is one call, since a plan that nests deeply cannot be sent to a worker.
                let mut operands = match *left {
                    Expr::ScalarFunction(chain) if *chain.func == function(Operation::Binary(op)) => chain.args,
                    first => vec![first],
                };
                operands.push(*right);
                (Operation::Binary(op), operands)
            }
            Expr::Negative(operand) if whole(&operand).is_some() => (Operation::Negation, vec![*operand]),
            other => return Ok(Transformed::no(other)),
        };
        Ok(Transformed::yes(function(operation).call(operands)))
    })
}

/// Sums whole numbers in 128 bits, so that only a total that is too large fails, in whatever order the rows come.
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
        let columns = node.schema().iter().zip(wide.schema().iter()).map(|((table, field), now)| {
            match field.data_type() == now.1.data_type() {
                true => Expr::from(now),
                false => cast(now.into(), field.data_type().clone()).alias_qualified(table.cloned(), field.name()),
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
        // DataFusion has a moving sum of distinct values for 64 bits only.
        Expr::WindowFunction(call) if call.fun.name() == "sum" && !call.params.distinct => &mut call.params.args,
        _ => return None,
    };
    let value = arguments.first_mut().filter(|value| value.get_type(schema).is_ok_and(|kind| kind.is_integer()))?;
    *value = cast(std::mem::take(value), DataType::Decimal128(DECIMAL128_MAX_PRECISION, 0));
    Some(named_like(original, call))
}

const OPERATORS: [Operator; 3] = [Operator::Plus, Operator::Minus, Operator::Multiply];

pub fn functions() -> impl Iterator<Item = ScalarUDF> {
    OPERATORS.map(Operation::Binary).into_iter().chain([Operation::Negation]).map(function)
}

fn function(operation: Operation) -> ScalarUDF {
    Checked(operation, Signature::variadic_any(Volatility::Immutable)).into()
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
enum Operation {
    Binary(Operator),
    Negation,
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Checked(Operation, Signature);

impl ScalarUDFImpl for Checked {
    fn name(&self) -> &str {
        match self.0 {
            Operation::Binary(Operator::Plus) => "thresher_add",
            Operation::Binary(Operator::Minus) => "thresher_subtract",
            Operation::Binary(_) => "thresher_multiply",
            Operation::Negation => "thresher_negate",
        }
    }

    /// That of the operator, by which other nodes know the column.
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
        let kinds: Vec<DataType> = call.arg_fields.iter().map(|field| field.data_type().clone()).collect();
        let nullable = call.arg_fields.iter().any(|field| field.is_nullable());
        Ok(Arc::new(Field::new(self.name(), self.return_type(&kinds)?, nullable)))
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
