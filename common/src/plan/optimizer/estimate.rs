//! Estimates the rows that an operator gives, and their values.

use arrow::datatypes::{DataType, Schema};
use datafusion::common::JoinType;
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateMode};
use datafusion::physical_plan::displayable;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::statistics::{StatisticsArgs, StatisticsContext};
use datafusion::physical_plan::union::{InterleaveExec, UnionExec};

use super::selectivity::selectivity;
use crate::plan::joins::JoinParts;
use crate::plan::{Plan, StepExec};
use crate::scan::ColumnSketch;

const UNKNOWN_ROWS: f64 = 1000.0;
/// The assumed size of a text or a nested value, with its view or offsets.
const VARIABLE_BYTES: usize = 32;
/// What a hash table takes for a row.
const INDEX_BYTES: usize = 8;
/// An anti join is taken to keep at least this part of its rows.
const MIN_UNMATCHED: f64 = 0.2;

#[derive(Debug, Clone, Default)]
pub struct Estimate {
    pub rows: f64,
    pub columns: Vec<ColumnEstimate>,
}

#[derive(Debug, Clone, Copy, Default)]
pub struct ColumnEstimate {
    /// This and `origin_rows` are of the source or the aggregate that the column comes from, before any filter.
    pub distinct: Option<f64>,
    pub origin_rows: f64,
    /// If it is part of its origin's unique key, the number of columns that this has. Otherwise zero.
    pub key_columns: usize,
    pub range: Option<(f64, f64)>,
    pub null_fraction: Option<f64>,
}

impl Estimate {
    /// Of a source or a table that has these columns as its unique key.
    pub fn of_input(rows: u64, columns: usize, key: &[usize], sketches: &[(usize, ColumnSketch)]) -> Self {
        let mut estimate = Self::unknown(rows as f64, columns);
        for (column, sketch) in sketches {
            let column = &mut estimate.columns[*column];
            column.range = sketch.range.map(|(least, most)| (least as f64, most as f64));
            let possible = column.range.map_or(f64::MAX, |(least, most)| most - least + 1.0).min(rows as f64);
            column.distinct = Some(sketch.distinct_values().min(possible).max(1.0));
            column.null_fraction = Some((sketch.nulls as f64 / rows.max(1) as f64).min(1.0));
        }
        key.iter().for_each(|&column| estimate.columns[column].key_columns = key.len());
        if let [only] = key {
            estimate.columns[*only].distinct = Some(estimate.rows);
        }
        estimate
    }

    fn unknown(rows: f64, columns: usize) -> Self {
        let rows = rows.max(1.0);
        Self { rows, columns: vec![ColumnEstimate { origin_rows: rows, ..ColumnEstimate::default() }; columns] }
    }

    pub fn of(plan: &Plan) -> Self {
        Self::from_inputs(plan, plan.children().into_iter().map(Self::of).collect())
    }

    /// `inputs` are those of the plan's children.
    pub fn from_inputs(plan: &Plan, mut inputs: Vec<Self>) -> Self {
        let width = plan.schema().fields().len();
        let mut estimate = if let Some(own) = plan.downcast_ref::<StepExec>().and_then(StepExec::estimate) {
            own.clone()
        } else if let (Some(join), [left, right]) = (JoinParts::of(plan), &inputs[..]) {
            Self::of_join(&join, left, right)
        } else if plan.is::<UnionExec>() || plan.is::<InterleaveExec>() {
            Self::of_union(&inputs, width)
        } else if let Some(input) = inputs.pop() {
            input.through(plan)
        } else {
            let statistics = StatisticsContext::new().compute(plan.as_ref(), &StatisticsArgs::new()).ok();
            let rows = statistics.and_then(|statistics| statistics.num_rows.get_value().copied());
            Self::unknown(rows.map_or(UNKNOWN_ROWS, |rows| rows as f64), width)
        };
        estimate.rows = estimate.rows.min(plan.fetch().map_or(f64::MAX, |rows| rows as f64)).max(1.0);
        // A window adds columns.
        estimate.columns.resize(width, ColumnEstimate { origin_rows: estimate.rows, ..ColumnEstimate::default() });
        estimate
    }

    /// What a join's build side would hold.
    pub fn bytes(&self, schema: &Schema) -> f64 {
        let width = |data_type: &DataType| data_type.primitive_width().unwrap_or(VARIABLE_BYTES);
        self.rows * (INDEX_BYTES + schema.fields().iter().map(|field| width(field.data_type())).sum::<usize>()) as f64
    }

    /// The most distinct values that one of these columns has, among those that come unchanged from a source.
    pub fn sketched_values(&self, columns: &[usize]) -> Option<f64> {
        let sketched =
            columns.iter().map(|&column| self.columns[column]).filter(|column| column.null_fraction.is_some());
        sketched.filter_map(|column| column.distinct).reduce(f64::max).map(|values| values.min(self.rows))
    }

    pub fn project(&self, columns: &[usize]) -> Self {
        Self { rows: self.rows, columns: columns.iter().map(|&column| self.columns[column]).collect() }
    }

    /// An expression of one column has no more distinct values than that.
    pub fn column(&self, expr: &PhysicalExprRef) -> ColumnEstimate {
        let unknown = ColumnEstimate { origin_rows: self.rows, ..ColumnEstimate::default() };
        let of_column = |column: &Column| self.columns.get(column.index()).copied().unwrap_or(unknown);
        match Vec::from_iter(collect_columns(expr)).as_slice() {
            [column] if expr.is::<Column>() => of_column(column),
            [column] => ColumnEstimate { range: None, key_columns: 0, null_fraction: None, ..of_column(column) },
            [] => ColumnEstimate { distinct: Some(1.0), ..unknown },
            _ => unknown,
        }
    }

    fn through(mut self, plan: &Plan) -> Self {
        if let Some(filter) = plan.downcast_ref::<FilterExec>() {
            self.rows *= selectivity(filter.predicate(), &mut self);
            filter.projection().as_ref().map_or(self.clone(), |columns| self.project(columns))
        } else if let Some(projection) = plan.downcast_ref::<ProjectionExec>() {
            Self {
                rows: self.rows,
                columns: projection.expr().iter().map(|output| self.column(&output.expr)).collect(),
            }
        } else if let Some(aggregate) = plan.downcast_ref::<AggregateExec>() {
            self.aggregated(aggregate)
        } else {
            self
        }
    }

    fn aggregated(self, aggregate: &AggregateExec) -> Self {
        let groups = aggregate.group_expr();
        if matches!(aggregate.mode(), AggregateMode::Final | AggregateMode::FinalPartitioned) {
            return self;
        }
        let mut keys = Vec::from_iter(groups.expr().iter().map(|(expr, _)| self.column(expr)));
        let combinations: f64 = keys.iter().map(|key| key.distinct.unwrap_or(key.origin_rows)).product();
        let rows = combinations.min(self.rows) * groups.groups().len().max(1) as f64;
        let key_columns = keys.len();
        keys.iter_mut().for_each(|key| *key = ColumnEstimate { key_columns, origin_rows: rows, ..*key });
        Self { rows, columns: keys }
    }

    fn of_union(inputs: &[Self], width: usize) -> Self {
        let mut union = Self::unknown(inputs.iter().map(|input| input.rows).sum(), width);
        for (index, column) in union.columns.iter_mut().enumerate() {
            let counts: Option<Vec<f64>> = inputs.iter().map(|input| input.columns[index].distinct).collect();
            column.distinct = counts.and_then(|counts| counts.into_iter().reduce(f64::max));
        }
        union
    }

    fn of_join(join: &JoinParts, left: &Self, right: &Self) -> Self {
        let keys = Vec::from_iter(join.on.iter().map(|(own, other)| (left.column(own), right.column(other))));
        let mut pairs = matching_pairs(left.rows, right.rows, &keys);
        let mut both = Self { rows: pairs, columns: [&left.columns[..], &right.columns].concat() };
        if let Some(filter) = join.filter {
            let columns = JoinParts::filter_columns(filter, left.columns.len());
            pairs *= selectivity(filter.expression(), &mut both.project(&columns));
        }
        let unmatched = |side: &Self| (side.rows - pairs).max(side.rows * MIN_UNMATCHED);
        let with_rows = |side: &Self, rows| Self { rows, columns: side.columns.clone() };
        let mut joined = match join.kind {
            JoinType::LeftSemi => with_rows(left, pairs.min(left.rows)),
            JoinType::RightSemi => with_rows(right, pairs.min(right.rows)),
            JoinType::LeftAnti => with_rows(left, unmatched(left)),
            JoinType::RightAnti => with_rows(right, unmatched(right)),
            JoinType::LeftMark => left.clone(),
            JoinType::RightMark => right.clone(),
            kind => {
                let kept = |side: &Self, own| if kind == own || kind == JoinType::Full { side.rows } else { 0.0 };
                both.rows = pairs.max(kept(left, JoinType::Left)).max(kept(right, JoinType::Right));
                both
            }
        };
        // A mark join adds a column.
        joined.columns.push(ColumnEstimate { distinct: Some(2.0), ..ColumnEstimate::default() });
        join.projection.map_or(joined.clone(), |columns| joined.project(columns))
    }
}

/// How many pairs of rows have equal `keys`. Each key's values on one side are taken to be among those on the other.
pub fn matching_pairs(left_rows: f64, right_rows: f64, keys: &[(ColumnEstimate, ColumnEstimate)]) -> f64 {
    let (left, right): (Vec<_>, Vec<_>) = keys.iter().copied().unzip();
    let values = match (keys, key_values(&left), key_values(&right)) {
        ([], ..) => 1.0,
        ([(left, right)], ..) => match (left.distinct, right.distinct) {
            // A filter on a calendar of two centuries leaves days that the facts of five years mostly have.
            (Some(own), Some(other)) => own.min(other).max(own.min(left_rows)).max(other.min(right_rows)),
            (own, other) => own.or(other).unwrap_or(left.origin_rows.min(right.origin_rows)),
        },
        (_, None, None) => combinations(&left).min(combinations(&right)),
        (_, left, right) => left.unwrap_or(0.0).max(right.unwrap_or(0.0)),
    };
    (left_rows * right_rows / values.max(1.0)).max(1.0)
}

/// If these columns include a unique key, the number of its values.
fn key_values(columns: &[ColumnEstimate]) -> Option<f64> {
    let is_whole = |part: &&ColumnEstimate| {
        let is_sibling =
            |other: &&ColumnEstimate| (other.key_columns, other.origin_rows) == (part.key_columns, part.origin_rows);
        part.key_columns > 0 && columns.iter().filter(is_sibling).count() >= part.key_columns
    };
    columns.iter().filter(is_whole).map(|part| part.origin_rows).reduce(f64::max)
}

fn combinations(columns: &[ColumnEstimate]) -> f64 {
    let possible: f64 = columns.iter().map(|column| column.distinct.unwrap_or(column.origin_rows)).product();
    possible.min(columns.iter().map(|column| column.origin_rows).fold(1.0, f64::max))
}

/// One operator a line, each indented under the one that reads it, and with the rows that it is estimated to give.
pub fn describe_plan(plan: &Plan) -> Vec<String> {
    fn describe(plan: &Plan, depth: usize, lines: &mut Vec<String>) -> Estimate {
        let line = lines.len();
        lines.push(String::new());
        let is_scan = plan.downcast_ref::<StepExec>().is_some_and(StepExec::is_scan);
        let children = plan.children().into_iter().filter(|_| !is_scan);
        let estimate = Estimate::from_inputs(plan, children.map(|child| describe(child, depth + 1, lines)).collect());
        let operator = displayable(plan.as_ref()).one_line().to_string();
        lines[line] = format!("{}{} [rows: {:.0}]", "  ".repeat(depth), operator.trim_end(), estimate.rows);
        estimate
    }
    let mut lines = Vec::new();
    describe(plan, 0, &mut lines);
    lines
}
