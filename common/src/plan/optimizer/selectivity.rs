//! Estimates the part of its rows that a condition keeps. Values are taken to be spread evenly, and independent.

use datafusion::common::ScalarValue;
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_expr::expressions::{BinaryExpr, InListExpr, IsNotNullExpr, IsNullExpr, LikeExpr, NotExpr};

use super::estimate::{ColumnEstimate, Estimate};
use crate::scan::{Bound, comparison};

/// For what picks out few rows, such as a pattern, or a value of a column that nothing is known about.
const FEW: f64 = 0.1;
const UNKNOWN: f64 = 1.0 / 3.0;

/// It also narrows the ranges of `input`, so that the two ends of a BETWEEN are not taken for independent.
pub fn selectivity(condition: &PhysicalExprRef, input: &mut Estimate) -> f64 {
    if let Some((column, operator, value)) = comparison(condition)
        && let Some(part) = input.columns.get_mut(column).and_then(|column| narrow(column, operator, value))
    {
        return part;
    }
    let one_value = |expr| input.column(expr).distinct.map_or(FEW, f64::recip);
    let nulls = |expr| input.column(expr).null_fraction.unwrap_or(FEW);
    if let Some(binary) = condition.downcast_ref::<BinaryExpr>() {
        let (left, right) = (binary.left(), binary.right());
        let equal = || {
            let counts = [left, right].map(|side| input.column(side).distinct);
            counts[0].zip(counts[1]).map_or(FEW, |(own, other)| own.max(other).recip())
        };
        match binary.op() {
            Operator::And => selectivity(left, input) * selectivity(right, input),
            Operator::Or => {
                let [left, right] = [left, right].map(|side| selectivity(side, &mut input.clone()));
                left + right - left * right
            }
            Operator::Eq | Operator::IsNotDistinctFrom => equal(),
            Operator::NotEq | Operator::IsDistinctFrom => 1.0 - equal(),
            _ => UNKNOWN,
        }
    } else if let Some(list) = condition.downcast_ref::<InListExpr>() {
        negated_if(list.negated(), (list.len() as f64 * one_value(list.expr())).min(1.0))
    } else if let Some(like) = condition.downcast_ref::<LikeExpr>() {
        negated_if(like.negated(), FEW)
    } else if let Some(test) = condition.downcast_ref::<IsNullExpr>() {
        nulls(test.arg())
    } else if let Some(test) = condition.downcast_ref::<IsNotNullExpr>() {
        1.0 - nulls(test.arg())
    } else if let Some(not) = condition.downcast_ref::<NotExpr>() {
        1.0 - selectivity(not.arg(), &mut input.clone())
    } else {
        UNKNOWN
    }
}

fn negated_if(is_negated: bool, part: f64) -> f64 {
    if is_negated { 1.0 - part } else { part }
}

/// The part of a column's range that an inequality leaves.
fn narrow(column: &mut ColumnEstimate, operator: Operator, value: &ScalarValue) -> Option<f64> {
    let ((least, most), value) = (column.range?, Bound::of_scalar(value)?.as_number()? as f64);
    let (from, to) = match operator {
        Operator::Lt => (least, most.min(value - 1.0)),
        Operator::LtEq => (least, most.min(value)),
        Operator::Gt => (least.max(value + 1.0), most),
        Operator::GtEq => (least.max(value), most),
        _ => return None,
    };
    column.range = Some((from, to.max(from)));
    Some((to - from + 1.0).max(0.0) / (most - least + 1.0))
}
