//! Rewrites each place in one expression where a decimal meets a literal or a double.

use std::sync::Arc;

use arrow::datatypes::{DECIMAL128_MAX_PRECISION, DataType, Field};
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRewriter};
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::error::Result;
use datafusion::logical_expr::expr::{Exists, InSubquery, ScalarFunction, SetComparison};
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::type_coercion::functions::fields_with_udf;
use datafusion::logical_expr::{
    Between, BinaryExpr, Case, Cast, Expr, ExprSchemable, Operator, Subquery, TryCast, cast, lit,
};
use datafusion::optimizer::analyzer::type_coercion::TypeCoercionRewriter;
use datafusion::optimizer::simplify_expressions::ExprSimplifier;

use super::literals::Literals;
use super::types::{alternative_type, has_decimal, has_float, mixes_decimals_and_floats, with_doubles};
use super::{Scope, with_doubles_in};
use crate::workarounds::lag_lead_arguments::is_rounded_by_cast;
use crate::workarounds::optimizer_barrier::opaque;
use crate::workarounds::{decimal_rounding, range_frame_offsets};

/// A product with more decimals would overflow on ordinary amounts, so it is computed in doubles.
const MAX_PRODUCT_SCALE: i8 = 26;
/// Functions whose result is one of their arguments.
const CHOOSING_FUNCTIONS: [&str; 6] = ["coalesce", "nvl", "nvl2", "nullif", "greatest", "least"];
/// Functions that are exact on an exact first argument.
const ROUNDING_FUNCTIONS: [&str; 5] = ["abs", "round", "trunc", "floor", "ceil"];
/// Aggregates that divide, and so truncate a decimal.
const DIVIDING_AGGREGATES: [&str; 2] = ["avg", "median"];

/// How an expression uses the values that must get a common type.
#[derive(Clone, Copy, PartialEq)]
enum Usage {
    /// They are compared, added or passed to a function.
    Operands,
    /// They are multiplied.
    Factors,
    /// One of them becomes the result, as in CASE.
    Alternatives,
}

pub struct ExprRewriter<'a> {
    pub literals: &'a Literals,
    /// The columns that expressions read, with their types after the rewrite.
    pub schema: &'a DFSchema,
    /// The same columns with the types that DataFusion's planner gave them.
    pub planned_schema: &'a DFSchema,
    pub outer: Scope<'a>,
}

impl ExprRewriter<'_> {
    /// Gives the expression with all its casts explicit.
    pub fn rewrite(&self, expr: Expr) -> Result<Expr> {
        let (divides, chooses) = (divides(&expr), chooses(&expr));
        let child = |child: Expr| {
            let was_double = (divides || chooses)
                && child.get_type(self.planned_schema).is_ok_and(|data_type| data_type.is_floating());
            let child = self.rewrite(child)?;
            if !was_double {
                return Ok(Transformed::yes(child));
            }
            Ok(Transformed::yes(match child.get_type(self.schema)? {
                // A quotient of decimals is truncated, so `price * 1.0` stays a double where it is divided.
                data_type if data_type.is_decimal() && divides => cast(child, DataType::Float64),
                data_type if data_type.is_decimal() => cast(child, alternative_type(&data_type)),
                _ => child,
            }))
        };
        let expr = expr.map_children(child).data()?;
        self.coerce(self.rewrite_node(expr)?)
    }

    fn coerce(&self, expr: Expr) -> Result<Expr> {
        TypeCoercionRewriter::new(self.schema).f_up(expr).data()
    }

    /// Takes an expression whose children are rewritten already.
    fn rewrite_node(&self, mut expr: Expr) -> Result<Expr> {
        match &mut expr {
            Expr::OuterReferenceColumn(field, column) => {
                if let Some(data_type) = self.outer.type_of(column) {
                    *field = Arc::new(field.as_ref().clone().with_data_type(data_type));
                }
            }
            Expr::BinaryExpr(BinaryExpr { left, op, right }) => match op {
                Operator::And | Operator::Or | Operator::StringConcat | Operator::Divide => {}
                Operator::Multiply => self.unify_types(vec![left, right], Usage::Factors)?,
                _ => self.unify_types(vec![left, right], Usage::Operands)?,
            },
            Expr::Between(Between { expr, low, high, .. }) => {
                self.unify_types(vec![expr, low, high], Usage::Operands)?
            }
            Expr::InList(test) => {
                self.unify_types([test.expr.as_mut()].into_iter().chain(&mut test.list).collect(), Usage::Operands)?;
            }
            Expr::Case(case) => {
                if let Some(operand) = case.expr.as_deref_mut() {
                    let tests = case.when_then_expr.iter_mut().map(|(test, _)| test.as_mut());
                    self.unify_types([operand].into_iter().chain(tests).collect(), Usage::Operands)?;
                }
                self.unify_types(case_results(case), Usage::Alternatives)?;
            }
            Expr::Cast(Cast { expr: value, field }) | Expr::TryCast(TryCast { expr: value, field }) => {
                let from = value.get_type(self.schema)?;
                if has_decimal(field.data_type()) {
                    self.make_exact(value)?;
                } else if field.data_type().is_floating() && (from.is_integer() || from.is_null()) {
                    // The user's cast, as opposed to one that coercion adds, keeps the value a double.
                    return Ok(opaque(expr));
                }
            }
            Expr::ScalarFunction(call) => self.rewrite_call(call)?,
            Expr::WindowFunction(call) => {
                range_frame_offsets::round_decimal_offsets(call, self.schema)?;
                if let ("lag" | "lead", [value, _, default]) = (call.fun.name(), call.params.args.as_mut_slice()) {
                    self.widen_for_default(value, default)?;
                }
            }
            Expr::ScalarSubquery(subquery) | Expr::Exists(Exists { subquery, .. }) => {
                self.rewrite_nested_query(subquery)?
            }
            Expr::InSubquery(InSubquery { expr: value, subquery, .. })
            | Expr::SetComparison(SetComparison { expr: value, subquery, .. }) => {
                self.rewrite_nested_query(subquery)?;
                self.unify_with_subquery(value, subquery)?;
            }
            _ => {}
        }
        Ok(expr)
    }

    fn rewrite_call(&self, call: &mut ScalarFunction) -> Result<()> {
        decimal_rounding::correct_types(call, self.schema, |expr| self.simplify(expr))?;
        let field = |argument: &Expr| Ok(Arc::new(Field::new("", argument.get_type(self.schema)?, true)));
        let actual = call.args.iter().map(field).collect::<Result<Vec<_>>>()?;
        let Ok(wanted) = fields_with_udf(&actual, call.func.as_ref()) else {
            // A list of doubles and a decimal have no common type. Coercion reports whatever else does not fit.
            return self.unify_types(call.args.iter_mut().collect(), Usage::Operands);
        };
        let becomes_decimal = call.args.iter_mut().zip(&wanted).filter(|(_, field)| has_decimal(field.data_type()));
        let usage = if CHOOSING_FUNCTIONS.contains(&call.func.name()) { Usage::Alternatives } else { Usage::Operands };
        self.unify_types(becomes_decimal.map(|(argument, _)| argument).collect(), usage)
    }

    /// The default of `lag` or `lead` is cast to the type of its value, which must then have room for it.
    fn widen_for_default(&self, value: &mut Expr, default: &mut Expr) -> Result<()> {
        let data_type @ DataType::Decimal128(digits, scale) = value.get_type(self.schema)? else { return Ok(()) };
        self.make_exact(default)?;
        if let Expr::Literal(number @ ScalarValue::Decimal128(_, _, finer), _) = self.simplify(default.clone())?
            && is_rounded_by_cast(&number, &data_type)
        {
            let digits = digits.saturating_add_signed(finer - scale).min(DECIMAL128_MAX_PRECISION);
            *value = cast(std::mem::take(value), DataType::Decimal128(digits, finer));
        }
        Ok(())
    }

    fn simplify(&self, expr: Expr) -> Result<Expr> {
        let context = SimplifyContext::builder().with_schema(Arc::new(self.schema.clone())).build();
        ExprSimplifier::new(context).simplify(expr)
    }

    fn rewrite_nested_query(&self, query: &mut Subquery) -> Result<()> {
        super::rewrite_subquery(query, self.literals, Scope::Inside(self.schema, &self.outer))
    }

    /// If some of the values are decimals and others floats, makes the floats exact, or else all of them doubles.
    fn unify_types(&self, mut values: Vec<&mut Expr>, usage: Usage) -> Result<()> {
        let data_types = values.iter().map(|value| value.get_type(self.schema)).collect::<Result<Vec<_>>>()?;
        if !mixes_decimals_and_floats(data_types.iter()) {
            return Ok(());
        }
        let mut exact: Option<Vec<Expr>> = values.iter().map(|value| self.exact(value)).collect::<Result<_>>()?;
        if usage == Usage::Factors {
            exact = exact.filter(|factors| self.scale_of_product(factors) <= MAX_PRODUCT_SCALE);
        }
        let Some(exact) = exact else {
            for (value, data_type) in values.iter_mut().zip(&data_types).filter(|(_, data_type)| has_decimal(data_type))
            {
                **value = cast(std::mem::take(*value), with_doubles(data_type));
            }
            return Ok(());
        };
        for ((value, data_type), exact) in values.into_iter().zip(data_types).zip(exact) {
            *value = match usage {
                Usage::Alternatives if data_type.is_floating() => self.cast_as_alternative(exact)?,
                _ => exact,
            };
        }
        Ok(())
    }

    fn unify_with_subquery(&self, value: &mut Expr, query: &mut Subquery) -> Result<()> {
        let (value_type, columns) = (value.get_type(self.schema)?, Arc::clone(query.subquery.schema()));
        let [column] = &columns.fields()[..] else { return Ok(()) };
        if has_decimal(&value_type) && has_float(column.data_type()) {
            *value = cast(std::mem::take(value), with_doubles(&value_type));
        } else if has_float(&value_type) && has_decimal(column.data_type()) && !self.make_exact(value)? {
            query.subquery = Arc::new(with_doubles_in(query.subquery.as_ref().clone(), &[0])?);
        }
        Ok(())
    }

    /// Casts an exact value to the type that it has as one of several alternatives.
    pub fn cast_as_alternative(&self, exact: Expr) -> Result<Expr> {
        let data_type = alternative_type(&exact.get_type(self.schema)?);
        exact.cast_to(&data_type, self.schema)
    }

    fn scale_of_product(&self, factors: &[Expr]) -> i8 {
        let scale = |factor: &Expr| match factor.get_type(self.schema) {
            Ok(DataType::Decimal128(_, scale)) => scale,
            _ => 0,
        };
        factors.iter().map(scale).fold(0, i8::saturating_add)
    }

    /// Replaces the value with its exact form, if it has one, and returns whether it did.
    fn make_exact(&self, value: &mut Expr) -> Result<bool> {
        let Some(exact) = self.exact(value)? else { return Ok(false) };
        *value = exact;
        Ok(true)
    }

    /// The same value without floats, if it is a double only because of its literals, as `1 + 0.07` or `n * 0.5` is.
    pub fn exact(&self, expr: &Expr) -> Result<Option<Expr>> {
        if !has_float(&expr.get_type(self.schema)?) {
            return Ok(Some(expr.clone()));
        }
        let mut expr = expr.clone();
        let operands: Vec<&mut Expr> = match &mut expr {
            Expr::Literal(ScalarValue::Float64(Some(value)), _) => return Ok(self.literals.exact(*value).map(lit)),
            Expr::Cast(Cast { expr: value, .. }) => {
                let from = value.get_type(self.schema)?;
                if from.is_integer() || from.is_null() {
                    return Ok(Some(std::mem::take(value.as_mut())));
                }
                return Ok(value.as_literal().and_then(Literals::marked).map(lit));
            }
            Expr::Alias(alias) => vec![&mut alias.expr],
            Expr::Negative(value) => vec![value],
            Expr::BinaryExpr(BinaryExpr { left, op, right }) if *op != Operator::Divide => vec![left, right],
            Expr::Case(case) => case_results(case),
            Expr::ScalarFunction(call) if ROUNDING_FUNCTIONS.contains(&call.func.name()) => {
                call.args.iter_mut().take(1).collect()
            }
            Expr::ScalarFunction(call)
                if CHOOSING_FUNCTIONS.contains(&call.func.name()) || call.func.name() == "make_array" =>
            {
                call.args.iter_mut().collect()
            }
            _ => return Ok(None),
        };
        for operand in operands {
            if !self.make_exact(operand)? {
                return Ok(None);
            }
        }
        match &mut expr {
            Expr::BinaryExpr(BinaryExpr { left, op: Operator::Multiply, right })
                if self.scale_of_product(&[*left.clone(), *right.clone()]) > MAX_PRODUCT_SCALE =>
            {
                return Ok(None);
            }
            Expr::ScalarFunction(call) => self.rewrite_call(call)?,
            _ => {}
        }
        // A function such as `floor` may give a double for an integer.
        let exact = self.coerce(expr)?;
        Ok((!has_float(&exact.get_type(self.schema)?)).then_some(exact))
    }
}

fn case_results(case: &mut Case) -> Vec<&mut Expr> {
    let results = case.when_then_expr.iter_mut().map(|(_, result)| result.as_mut());
    results.chain(case.else_expr.as_deref_mut()).collect()
}

fn divides(expr: &Expr) -> bool {
    match expr {
        Expr::BinaryExpr(BinaryExpr { op, .. }) => *op == Operator::Divide,
        Expr::AggregateFunction(call) => DIVIDING_AGGREGATES.contains(&call.func.name()),
        Expr::WindowFunction(call) => DIVIDING_AGGREGATES.contains(&call.fun.name()),
        _ => false,
    }
}

fn chooses(expr: &Expr) -> bool {
    match expr {
        Expr::ScalarFunction(call) => CHOOSING_FUNCTIONS.contains(&call.func.name()),
        other => matches!(other, Expr::Case(_)),
    }
}
