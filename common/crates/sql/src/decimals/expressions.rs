//! Settles, in one expression, each place where a decimal meets a literal or a double.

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
use super::types::{as_alternative, has_decimal, has_float, with_doubles};
use super::{Scope, with_doubles_in};
use crate::plain_call;
use crate::shield::opaque;
use crate::windows::arguments::{changes_in, settle_decimal_offsets};

/// A product with more decimals would overflow on ordinary amounts, so it is computed in doubles.
const MAX_PRODUCT_SCALE: i8 = 26;
/// Functions whose result is one of their arguments.
const CHOICES: [&str; 6] = ["coalesce", "nvl", "nvl2", "nullif", "greatest", "least"];
/// Functions that are exact on an exact first argument.
const ROUNDINGS: [&str; 5] = ["abs", "round", "trunc", "floor", "ceil"];
/// Aggregates that divide, and cut a decimal short in doing so.
const MEANS: [&str; 2] = ["avg", "median"];

/// What the values that meet are for.
#[derive(Clone, Copy, PartialEq)]
enum Role {
    Operands,
    Factors,
    Alternatives,
}

pub struct Expressions<'a> {
    pub literals: &'a Literals,
    /// The columns that expressions read, and the same with the types that DataFusion's planner gave them.
    pub schema: &'a DFSchema,
    pub planned: &'a DFSchema,
    pub outer: Scope<'a>,
}

impl Expressions<'_> {
    /// Gives the expression with all its casts explicit.
    pub fn rewrite(&self, expr: Expr) -> Result<Expr> {
        let (divides, chooses) = (divides(&expr), chooses(&expr));
        let child = |child: Expr| {
            let was_double = (divides || chooses) && child.get_type(self.planned).is_ok_and(|kind| kind.is_floating());
            let child = self.rewrite(child)?;
            Ok(Transformed::yes(match was_double.then(|| child.get_type(self.schema)).transpose()? {
                // A quotient of decimals is cut short, so one of `price * 1.0` stays a double.
                Some(kind) if kind.is_decimal() && divides => cast(child, DataType::Float64),
                Some(kind) if kind.is_decimal() => cast(child, as_alternative(&kind)),
                _ => child,
            }))
        };
        let expr = expr.map_children(child).data()?;
        self.coerce(self.settle(expr)?)
    }

    fn coerce(&self, expr: Expr) -> Result<Expr> {
        TypeCoercionRewriter::new(self.schema).f_up(expr).data()
    }

    /// For an expression whose children are done.
    fn settle(&self, mut expr: Expr) -> Result<Expr> {
        match &mut expr {
            Expr::OuterReferenceColumn(field, column) => {
                if let Some(kind) = self.outer.type_of(column) {
                    *field = Arc::new(field.as_ref().clone().with_data_type(kind));
                }
            }
            Expr::BinaryExpr(BinaryExpr { left, op, right }) => match op {
                Operator::And | Operator::Or | Operator::StringConcat | Operator::Divide => {}
                Operator::Multiply => self.meet(vec![left, right], Role::Factors)?,
                _ => self.meet(vec![left, right], Role::Operands)?,
            },
            Expr::Between(Between { expr, low, high, .. }) => self.meet(vec![expr, low, high], Role::Operands)?,
            Expr::InList(test) => {
                self.meet([test.expr.as_mut()].into_iter().chain(&mut test.list).collect(), Role::Operands)?;
            }
            Expr::Case(case) => {
                if let Some(operand) = case.expr.as_deref_mut() {
                    let tests = case.when_then_expr.iter_mut().map(|(test, _)| test.as_mut());
                    self.meet([operand].into_iter().chain(tests).collect(), Role::Operands)?;
                }
                self.meet(results(case), Role::Alternatives)?;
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
            Expr::ScalarFunction(call) => self.settle_call(call)?,
            Expr::WindowFunction(call) => {
                settle_decimal_offsets(call, self.schema)?;
                if let ("lag" | "lead", [value, _, default]) = (call.fun.name(), call.params.args.as_mut_slice()) {
                    self.settle_default(value, default)?;
                }
            }
            Expr::ScalarSubquery(subquery) | Expr::Exists(Exists { subquery, .. }) => self.enter(subquery)?,
            Expr::InSubquery(InSubquery { expr: value, subquery, .. })
            | Expr::SetComparison(SetComparison { expr: value, subquery, .. }) => {
                self.enter(subquery)?;
                self.meet_subquery(value, subquery)?;
            }
            _ => {}
        }
        Ok(expr)
    }

    fn settle_call(&self, call: &mut ScalarFunction) -> Result<()> {
        self.settle_rounding(call)?;
        let field = |argument: &Expr| Ok(Arc::new(Field::new("", argument.get_type(self.schema)?, true)));
        let given = call.args.iter().map(field).collect::<Result<Vec<_>>>()?;
        let Ok(wanted) = fields_with_udf(&given, call.func.as_ref()) else {
            // A list of doubles and a decimal have no common type. Coercion reports whatever else does not fit.
            return self.meet(call.args.iter_mut().collect(), Role::Operands);
        };
        let becomes_decimal = call.args.iter_mut().zip(&wanted).filter(|(_, field)| has_decimal(field.data_type()));
        let role = if CHOICES.contains(&call.func.name()) { Role::Alternatives } else { Role::Operands };
        self.meet(becomes_decimal.map(|(argument, _)| argument).collect(), role)
    }

    fn settle_rounding(&self, call: &mut ScalarFunction) -> Result<()> {
        let Some(DataType::Decimal128(precision, scale)) =
            call.args.first().and_then(|it| it.get_type(self.schema).ok())
        else {
            return Ok(());
        };
        match (call.func.name(), call.args.as_mut_slice()) {
            // Their result has the type of their argument, though it may have a digit more.
            ("floor" | "ceil", [value]) if precision < DECIMAL128_MAX_PRECISION => {
                *value = cast(std::mem::take(value), DataType::Decimal128(precision + 1, scale));
            }
            // Its scale depends on whether its digits are a literal. They must not become one after other types were
            // derived from that scale, as they do when DataFusion casts them and later folds the cast.
            ("round", [_, digits]) if digits.get_type(self.schema).is_ok_and(|it| it.is_integer() || it.is_null()) => {
                match self.simplify(cast(digits.clone(), DataType::Int32))? {
                    literal @ Expr::Literal(..) => *digits = literal,
                    _ => call.func = plain_call::of(&call.func),
                }
            }
            _ => {}
        }
        Ok(())
    }

    /// The default of `lag` or `lead` is cast to the type of its value, which must then have room for it.
    fn settle_default(&self, value: &mut Expr, default: &mut Expr) -> Result<()> {
        let kind @ DataType::Decimal128(digits, scale) = value.get_type(self.schema)? else { return Ok(()) };
        self.make_exact(default)?;
        if let Expr::Literal(number @ ScalarValue::Decimal128(_, _, finer), _) = self.simplify(default.clone())?
            && changes_in(&number, &kind)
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

    fn enter(&self, query: &mut Subquery) -> Result<()> {
        super::rewrite_subquery(query, self.literals, Scope::Inside(self.schema, &self.outer))
    }

    /// If some of the values are decimals and others floats, makes the floats exact, or else all of them doubles.
    fn meet(&self, mut values: Vec<&mut Expr>, role: Role) -> Result<()> {
        let kinds = values.iter().map(|value| value.get_type(self.schema)).collect::<Result<Vec<_>>>()?;
        if !(kinds.iter().any(has_decimal) && kinds.iter().any(|kind| has_float(kind) && !has_decimal(kind))) {
            return Ok(());
        }
        let mut exact: Option<Vec<Expr>> = values.iter().map(|value| self.exact(value)).collect::<Result<_>>()?;
        if role == Role::Factors {
            exact = exact.filter(|factors| self.scale_of_product(factors) <= MAX_PRODUCT_SCALE);
        }
        let Some(exact) = exact else {
            for (value, kind) in values.iter_mut().zip(&kinds).filter(|(_, kind)| has_decimal(kind)) {
                **value = cast(std::mem::take(*value), with_doubles(kind));
            }
            return Ok(());
        };
        for ((value, kind), exact) in values.into_iter().zip(kinds).zip(exact) {
            *value = match role {
                Role::Alternatives if kind.is_floating() => self.alternative(exact)?,
                _ => exact,
            };
        }
        Ok(())
    }

    fn meet_subquery(&self, value: &mut Expr, query: &mut Subquery) -> Result<()> {
        let (own, columns) = (value.get_type(self.schema)?, Arc::clone(query.subquery.schema()));
        let [column] = &columns.fields()[..] else { return Ok(()) };
        if has_decimal(&own) && has_float(column.data_type()) {
            *value = cast(std::mem::take(value), with_doubles(&own));
        } else if has_float(&own) && has_decimal(column.data_type()) && !self.make_exact(value)? {
            query.subquery = Arc::new(with_doubles_in(query.subquery.as_ref().clone(), &[0])?);
        }
        Ok(())
    }

    pub fn alternative(&self, exact: Expr) -> Result<Expr> {
        let kind = as_alternative(&exact.get_type(self.schema)?);
        exact.cast_to(&kind, self.schema)
    }

    fn scale_of_product(&self, factors: &[Expr]) -> i8 {
        let scale = |factor: &Expr| match factor.get_type(self.schema) {
            Ok(DataType::Decimal128(_, scale)) => scale,
            _ => 0,
        };
        factors.iter().map(scale).fold(0, i8::saturating_add)
    }

    /// Says whether the value is exact now.
    fn make_exact(&self, value: &mut Expr) -> Result<bool> {
        Ok(self.exact(value)?.map(|exact| *value = exact).is_some())
    }

    /// The same value without floats, if it is a double only because of its literals, as `1 + 0.07` or `n * 0.5` is.
    pub fn exact(&self, expr: &Expr) -> Result<Option<Expr>> {
        if !has_float(&expr.get_type(self.schema)?) {
            return Ok(Some(expr.clone()));
        }
        let mut expr = expr.clone();
        let parts: Vec<&mut Expr> = match &mut expr {
            Expr::Literal(ScalarValue::Float64(Some(value)), _) => return Ok(self.literals.exact(*value).map(lit)),
            Expr::Cast(Cast { expr: value, .. }) => {
                let (from, marked) = (value.get_type(self.schema)?, value.as_literal().and_then(Literals::marked));
                let whole = (from.is_integer() || from.is_null()).then(|| std::mem::take(value.as_mut()));
                return Ok(whole.or(marked.map(lit)));
            }
            Expr::Alias(alias) => vec![&mut alias.expr],
            Expr::Negative(value) => vec![value],
            Expr::BinaryExpr(BinaryExpr { left, op, right }) if *op != Operator::Divide => vec![left, right],
            Expr::Case(case) => results(case),
            Expr::ScalarFunction(call) if ROUNDINGS.contains(&call.func.name()) => {
                call.args.iter_mut().take(1).collect()
            }
            Expr::ScalarFunction(call) if CHOICES.contains(&call.func.name()) || call.func.name() == "make_array" => {
                call.args.iter_mut().collect()
            }
            _ => return Ok(None),
        };
        for part in parts {
            if !self.make_exact(part)? {
                return Ok(None);
            }
        }
        match &mut expr {
            Expr::BinaryExpr(BinaryExpr { left, op: Operator::Multiply, right })
                if self.scale_of_product(&[*left.clone(), *right.clone()]) > MAX_PRODUCT_SCALE =>
            {
                return Ok(None);
            }
            Expr::ScalarFunction(call) => self.settle_call(call)?,
            _ => {}
        }
        // A function such as `floor` may give a double for a whole number.
        let exact = self.coerce(expr)?;
        Ok((!has_float(&exact.get_type(self.schema)?)).then_some(exact))
    }
}

fn results(case: &mut Case) -> Vec<&mut Expr> {
    let results = case.when_then_expr.iter_mut().map(|(_, result)| result.as_mut());
    results.chain(case.else_expr.as_deref_mut()).collect()
}

fn divides(expr: &Expr) -> bool {
    match expr {
        Expr::BinaryExpr(BinaryExpr { op, .. }) => *op == Operator::Divide,
        Expr::AggregateFunction(call) => MEANS.contains(&call.func.name()),
        Expr::WindowFunction(call) => MEANS.contains(&call.fun.name()),
        _ => false,
    }
}

fn chooses(expr: &Expr) -> bool {
    match expr {
        Expr::ScalarFunction(call) => CHOICES.contains(&call.func.name()),
        other => matches!(other, Expr::Case(_)),
    }
}
