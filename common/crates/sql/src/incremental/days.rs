//! Finds how many days apart a window's frame or a join's condition lets two rows be.

use std::ops::{Add, Neg};

use arrow::datatypes::DataType;
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::logical_expr::expr::WindowFunction;
use datafusion::logical_expr::utils::{merge_schema, split_conjunction};
use datafusion::logical_expr::{
    BinaryExpr, Expr, ExprSchemable, Join, Operator, WindowFrameBound, WindowFrameUnits, WindowFunctionDefinition,
};

use super::rows::is_of;

const NANOS_PER_DAY: i128 = 86_400_000_000_000;
/// A time lies somewhere in its day, and two times may be shown in different zones.
const TIME_OF_DAY: Days = Days { least: -2, most: 2 };

/// A number of days that lies within bounds.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Days {
    pub least: i64,
    pub most: i64,
}

impl Add for Days {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { least: self.least.saturating_add(other.least), most: self.most.saturating_add(other.most) }
    }
}

impl Neg for Days {
    type Output = Self;

    fn neg(self) -> Self {
        Self { least: self.most.saturating_neg(), most: self.least.saturating_neg() }
    }
}

impl Days {
    fn of_literal(literal: &ScalarValue) -> Option<Self> {
        let (months, days, nanos): (i64, i64, i128) = match literal {
            ScalarValue::IntervalMonthDayNano(Some(interval)) => {
                (interval.months.into(), interval.days.into(), interval.nanoseconds.into())
            }
            ScalarValue::DurationSecond(Some(seconds)) => (0, 0, i128::from(*seconds) * 1_000_000_000),
            ScalarValue::DurationNanosecond(Some(nanos)) => (0, 0, (*nanos).into()),
            ScalarValue::Int64(Some(days)) => (0, *days, 0),
            ScalarValue::Int32(Some(days)) => (0, (*days).into(), 0),
            _ => return None,
        };
        let rest =
            Self { least: nanos.div_euclid(NANOS_PER_DAY) as i64, most: -(-nanos).div_euclid(NANOS_PER_DAY) as i64 };
        Some(
            Self { least: (28 * months).min(31 * months), most: (28 * months).max(31 * months) }
                + Self { least: days, most: days }
                + rest,
        )
    }
}

pub(super) fn is_time(data_type: &DataType) -> bool {
    matches!(data_type, DataType::Date32 | DataType::Timestamp(..))
}

/// A sum of the days of dates or times, each added or subtracted, and of a number of days.
#[derive(Default)]
struct Sum {
    /// Each with whether it is added.
    terms: Vec<(Expr, bool)>,
    days: Days,
}

impl Sum {
    fn add(&mut self, expr: &Expr, is_added: bool, schema: &DFSchema) -> Option<()> {
        let data_type = expr.get_type(schema).ok()?;
        let counts_days = |data_type: &DataType| *data_type == DataType::Date32 || data_type.is_integer();
        let keeps_days = |inner: &Expr| {
            inner
                .get_type(schema)
                .is_ok_and(|own| is_time(&own) && is_time(&data_type) || counts_days(&own) && counts_days(&data_type))
        };
        match expr {
            Expr::Alias(alias) => self.add(&alias.expr, is_added, schema)?,
            Expr::Cast(cast) if keeps_days(&cast.expr) => self.add(&cast.expr, is_added, schema)?,
            Expr::BinaryExpr(BinaryExpr { left, op: op @ (Operator::Plus | Operator::Minus), right }) => {
                self.add(left, is_added, schema)?;
                self.add(right, is_added == (*op == Operator::Plus), schema)?
            }
            Expr::Literal(literal, _) => {
                let days = Days::of_literal(literal)?;
                self.days = self.days + if is_added { days } else { -days };
            }
            _ if is_time(&data_type) => {
                self.terms.push((expr.clone(), is_added));
                self.days = self.days + if data_type == DataType::Date32 { Days::default() } else { TIME_OF_DAY };
            }
            _ => return None,
        }
        Some(())
    }
}

/// A time of a window's rows, and how many days after that of a row the rows of its frame can lie.
pub(super) fn of_frame(call: &WindowFunction, schema: &DFSchema) -> Option<(Expr, Days)> {
    let (frame, is_temporal) =
        (&call.params.window_frame, |key: &&Expr| key.get_type(schema).is_ok_and(|own| is_time(&own)));
    if let Some(key) = call.params.partition_by.iter().find(is_temporal) {
        return Some((key.clone(), Days::default()));
    }
    // Functions such as `rank` and `lag` look past their frame.
    let keeps_to_frame = matches!(call.fun, WindowFunctionDefinition::AggregateUDF(_));
    let [order] = &call.params.order_by[..] else { return None };
    (keeps_to_frame && frame.units == WindowFrameUnits::Range && is_temporal(&&order.expr)).then_some(())?;
    let offset = |bound: &WindowFrameBound| match bound {
        WindowFrameBound::CurrentRow => Some(Days::default()),
        WindowFrameBound::Preceding(distance) | WindowFrameBound::Following(distance)
            if distance.data_type().is_integer() =>
        {
            None
        }
        WindowFrameBound::Preceding(distance) => Days::of_literal(distance).map(Neg::neg),
        WindowFrameBound::Following(distance) => Days::of_literal(distance),
    };
    let within = Days { least: offset(&frame.start_bound)?.least, most: offset(&frame.end_bound)?.most };
    let slack = if order.expr.get_type(schema).ok()? == DataType::Date32 { Days::default() } else { TIME_OF_DAY };
    Some((order.expr.clone(), if order.asc { within } else { -within } + slack))
}

/// A time on each side of a join, that on `side` first, and how many days after it the other can lie.
pub(super) fn of_join(join: &Join, side: usize) -> Option<(Expr, Expr, Days)> {
    let sides = [&*join.left, &*join.right];
    let schema = merge_schema(&sides);
    let mut comparisons = Vec::from_iter(join.on.iter().map(|(left, right)| (left, Operator::Eq, right)));
    for condition in join.filter.iter().flat_map(split_conjunction) {
        if let Expr::BinaryExpr(BinaryExpr { left, op, right }) = condition {
            comparisons.push((left, *op, right));
        }
    }
    let bounds = |&(left, op, right): &(&Expr, Operator, &Expr)| {
        let mut sum = Sum::default();
        sum.add(left, true, &schema).and_then(|()| sum.add(right, false, &schema))?;
        sum.terms.sort_by_key(|(term, _)| !is_of(term, sides[side]));
        let [(own, own_is_added), (other, is_added)] = <[_; 2]>::try_from(sum.terms).ok()?;
        (own_is_added != is_added && is_of(&own, sides[side]) && is_of(&other, sides[1 - side])).then_some(())?;
        // The comparison is now that of `other - own` with `limit`.
        let (op, limit) = if is_added { (op, -sum.days) } else { (op.swap()?, sum.days) };
        let least = matches!(op, Operator::Eq | Operator::Gt | Operator::GtEq).then_some(limit.least);
        let most = matches!(op, Operator::Eq | Operator::Lt | Operator::LtEq).then_some(limit.most);
        Some(((own, other), least, most))
    };
    let all = Vec::from_iter(comparisons.iter().filter_map(bounds));
    all.iter().find_map(|(times, ..)| {
        let same = || all.iter().filter(|(other, ..)| other == times);
        let (least, most) =
            (same().filter_map(|(_, least, _)| *least).max()?, same().filter_map(|(.., most)| *most).min()?);
        Some((times.0.clone(), times.1.clone(), Days { least, most }))
    })
}
