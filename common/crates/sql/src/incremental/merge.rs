//! Splits an aggregate into a state for each partition of its input, and a merge of such states.
//!
//! A state is a table of plain values, such as a sum and a count, and so does not depend on DataFusion's accumulators.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::tree_node::TreeNode;
use datafusion::error::Result;
use datafusion::functions_aggregate::count::count_udaf;
use datafusion::functions_aggregate::sum::sum_udaf;
use datafusion::logical_expr::expr::{AggregateFunction, WindowFunction};
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{
    Aggregate, BinaryExpr, Expr, ExprSchemable, Filter, LogicalPlan, Operator, Window, cast, lit, when,
};

use super::rows::{Carrying, has_subquery, lower, with_input};
use super::subplan::{Subplan, column, columns_of, in_place_of, numbered, project, scan};
use super::{Catalog, Dimensions};
use crate::Calendar;
use crate::input::Input;

const PICKS_ROW: &str = "thresher_greatest";
/// Each of these, over its own results, gives what it gives over all rows.
const SELF_MERGING: [&str; 9] = ["sum", "min", "max", "bool_and", "bool_or", "bit_and", "bit_or", "bit_xor", PICKS_ROW];

#[derive(Debug, Clone)]
pub struct Merge {
    /// The input whose partitions have states.
    pub input: String,
    /// The other inputs that the states are made from.
    pub others: BTreeSet<String>,
    pub dimensions: Dimensions,
    /// It gives each partition's values, followed by its state.
    pub by_partition: Subplan,
    /// It gives one state for all that it reads.
    pub at_once: Subplan,
    /// It makes one state of those in [`Self::STATES`].
    pub merge: Subplan,
    /// The name by which the rest of the table's plan scans the merged state.
    pub name: String,
    /// Whether a state has a row for each key, so that the states of all partitions may be as large as the input.
    pub picks_rows: bool,
}

impl Merge {
    pub const STATES: &str = "_states";
}

/// A node that reduces the rows of its input to few, in a way that can be repeated.
trait Reduction {
    fn input(&self) -> &LogicalPlan;

    /// The state of `rows` for each combination of `partition`, whose columns come first.
    fn state(&self, rows: LogicalPlan, partition: &[Expr]) -> Result<LogicalPlan>;

    fn merge(&self, states: LogicalPlan) -> Result<LogicalPlan>;

    /// The rows of the node, from the merged state.
    fn finish(&self, state: LogicalPlan) -> Result<LogicalPlan>;

    fn picks_rows(&self) -> bool;
}

/// Returns the merges and the rest of the plan. The error names an aggregate that cannot be merged, if there is one.
pub(super) fn split(plan: &LogicalPlan, catalog: Catalog) -> Result<(Vec<Merge>, Subplan), Option<String>> {
    let mut splitter = Splitter { catalog, merges: Vec::new(), obstacle: None };
    match splitter.split(plan) {
        Ok(rest) if !splitter.merges.is_empty() => Ok((splitter.merges, Subplan(rest))),
        _ => Err(splitter.obstacle),
    }
}

struct Splitter<'a> {
    catalog: Catalog<'a>,
    merges: Vec<Merge>,
    obstacle: Option<String>,
}

impl Splitter<'_> {
    fn split(&mut self, plan: &LogicalPlan) -> Result<LogicalPlan> {
        let replaced = match plan {
            // Its inner plan reads a table that only the recursion has.
            LogicalPlan::RecursiveQuery(_) => return Ok(plan.clone()),
            _ if has_subquery(plan) => None,
            LogicalPlan::Aggregate(aggregate) => match Totals::of(plan, aggregate) {
                Ok(totals) => self.add(&totals, "an aggregate"),
                Err(obstacle) => {
                    self.obstacle = Some(obstacle);
                    None
                }
            },
            LogicalPlan::Filter(filter) => FirstRows::of(filter).and_then(|(first_rows, between)| {
                let above = |input, node: &&LogicalPlan| with_input(node, 0, input).ok();
                between.iter().rev().chain([&plan]).try_fold(self.add(&first_rows, "`row_number`")?, above)
            }),
            LogicalPlan::Window(_) => {
                self.obstacle
                    .get_or_insert_with(|| "it has a window function other than a `row_number` that must be 1".into());
                None
            }
            _ => None,
        };
        let split_input = |plan: LogicalPlan, (side, input)| with_input(&plan, side, self.split(input)?);
        replaced.map_or_else(|| plan.inputs().into_iter().enumerate().try_fold(plan.clone(), split_input), Ok)
    }

    /// Returns what stands in the place of the node.
    fn add(&mut self, reduction: &dyn Reduction, name: &str) -> Option<LogicalPlan> {
        let replacement = self.replace(reduction);
        let is_partitioned = |name: &String| {
            self.catalog.inputs.iter().any(|(own, input)| own == name && !input.partition_columns.is_empty())
        };
        if replacement.is_none() && self.catalog.scans(reduction.input()).into_iter().any(is_partitioned) {
            let cause = "a self-join, a UNION, an outer join, a window or another aggregate mixes the partitions below";
            self.obstacle.get_or_insert_with(|| format!("{cause} {name}"));
        }
        replacement
    }

    fn replace(&mut self, reduction: &dyn Reduction) -> Option<LogicalPlan> {
        let (catalog, rows) = (self.catalog, reduction.input());
        let has_days = |input: &Input| Calendar::of(catalog.job, &input.schema, &input.partition_columns).is_some();
        let Carrying { input, plan, partition } =
            catalog.carry(rows, true, &has_days).or_else(|| catalog.carry(rows, true, &|_| true))?;
        let at_once = Subplan(reduction.state(rows.clone(), &[]).ok()?);
        let name = format!("_state {}", self.merges.len());
        let merge = Merge {
            input: input.clone(),
            others: catalog.scans(rows).into_iter().filter(|other| *other != input).cloned().collect(),
            dimensions: Dimensions::find(rows, &[input].into(), catalog),
            by_partition: Subplan(reduction.state(plan, &partition).ok()?),
            merge: Subplan(reduction.merge(scan(Merge::STATES, at_once.schema()).ok()?).ok()?),
            picks_rows: reduction.picks_rows(),
            at_once,
            name,
        };
        let finished = reduction.finish(scan(&merge.name, merge.at_once.schema()).ok()?).ok()?;
        merge.at_once.can_be_stored().then(|| self.merges.push(merge))?;
        Some(finished)
    }
}

/// GROUP BY.
struct Totals<'a> {
    node: &'a LogicalPlan,
    aggregate: &'a Aggregate,
    /// The aggregates of the state. An average has two.
    calls: Vec<AggregateFunction>,
    /// For each of the node's own aggregates, whether it is an average.
    averages: Vec<bool>,
}

impl<'a> Totals<'a> {
    fn of(node: &'a LogicalPlan, aggregate: &'a Aggregate) -> Result<Self, String> {
        if aggregate.group_expr.iter().any(|key| matches!(key, Expr::GroupingSet(_))) {
            return Err("ROLLUP, CUBE and GROUPING SETS cannot be merged".into());
        }
        let mut totals = Self { node, aggregate, calls: Vec::new(), averages: Vec::new() };
        for expr in &aggregate.aggr_expr {
            let Expr::AggregateFunction(call) = expr.clone().unalias_nested().data else {
                return Err("an aggregate cannot be merged".into());
            };
            let name = call.func.name().to_owned();
            let is_exact = |value: &Expr| {
                matches!(value.get_type(aggregate.input.schema()), Ok(DataType::Float64 | DataType::Decimal128(..)))
            };
            match name.as_str() {
                _ if call.params.distinct => {
                    return Err(format!("`{name}` with DISTINCT cannot be merged beside other aggregates"));
                }
                "avg" if call.params.args.iter().all(is_exact) => {
                    totals.calls.extend(
                        [sum_udaf(), count_udaf()].map(|func| AggregateFunction { func, params: call.params.clone() }),
                    );
                }
                _ if name == "count" || SELF_MERGING.contains(&name.as_str()) => totals.calls.push(call),
                _ => return Err(format!("the aggregate `{name}` cannot be merged")),
            }
            totals.averages.push(name == "avg");
        }
        Ok(totals)
    }
}

impl Reduction for Totals<'_> {
    fn input(&self) -> &LogicalPlan {
        &self.aggregate.input
    }

    fn state(&self, rows: LogicalPlan, partition: &[Expr]) -> Result<LogicalPlan> {
        let calls = self
            .calls
            .iter()
            .enumerate()
            .map(|(index, call)| Expr::AggregateFunction(call.clone()).alias(format!("_total {index}")));
        let keys = [partition, &self.aggregate.group_expr].concat();
        let totals = LogicalPlan::Aggregate(Aggregate::try_new(Arc::new(rows), keys, calls.collect())?);
        let state = columns_of(&totals).split_off(partition.len());
        project(totals, partition.iter().cloned().chain(numbered(state)))
    }

    fn merge(&self, states: LogicalPlan) -> Result<LogicalPlan> {
        let (mut keys, schema) = (columns_of(&states), Arc::clone(states.schema()));
        let merged =
            keys.split_off(self.aggregate.group_expr.len()).into_iter().zip(&self.calls).map(|(state, call)| {
                if call.func.name() == "count" { sum_udaf() } else { Arc::clone(&call.func) }.call(vec![state])
            });
        let totals = LogicalPlan::Aggregate(Aggregate::try_new(Arc::new(states), keys, merged.collect())?);
        // A sum of decimal sums has more digits.
        let values = columns_of(&totals)
            .into_iter()
            .zip(schema.fields())
            .map(|(value, field)| value.cast_to(field.data_type(), totals.schema()));
        let values = values.collect::<Result<Vec<_>>>()?;
        project(totals, numbered(values))
    }

    fn finish(&self, state: LogicalPlan) -> Result<LogicalPlan> {
        let mut values = columns_of(&state);
        let mut totals = values.split_off(self.aggregate.group_expr.len()).into_iter().zip(&self.calls);
        for &is_average in &self.averages {
            let Some((total, call)) = totals.next() else { break };
            let data_type = self.node.schema().field(values.len()).data_type();
            values.push(match totals.by_ref().take(is_average.into()).next() {
                // A division of decimals cuts off the same digits as `avg` does.
                Some((count, _)) if data_type.is_decimal() => {
                    cast(total / cast(count, DataType::Decimal128(20, 0)), data_type.clone())
                }
                Some((count, _)) => total / cast(count, DataType::Float64),
                // Without any partition, nothing was counted.
                None if call.func.name() == "count" => when(total.clone().is_null(), lit(0_i64)).otherwise(total)?,
                None => total,
            });
        }
        in_place_of(self.node, state, values)
    }

    fn picks_rows(&self) -> bool {
        self.calls.iter().any(|call| call.func.name() == PICKS_ROW)
    }
}

/// `row_number() OVER (...) = 1`. Ties are already broken by all the other columns.
struct FirstRows<'a> {
    node: &'a LogicalPlan,
    window: &'a Window,
    call: WindowFunction,
}

impl<'a> FirstRows<'a> {
    /// Also returns the nodes between the filter and the window.
    fn of(filter: &'a Filter) -> Option<(Self, Vec<&'a LogicalPlan>)> {
        split_conjunction(&filter.predicate).into_iter().find_map(|condition| {
            let Expr::BinaryExpr(BinaryExpr { left, op, right }) = condition else { return None };
            let limit = right.as_literal().filter(|limit| limit.data_type().is_integer())?.to_string();
            matches!((op, limit.as_str()), (Operator::Eq | Operator::LtEq, "1") | (Operator::Lt, "2")).then_some(())?;
            let (mut number, mut node, mut between) = (Expr::clone(left), &*filter.input, Vec::new());
            while matches!(node, LogicalPlan::Projection(_) | LogicalPlan::SubqueryAlias(_)) {
                number = lower(&[number], node, 0)?.pop()?;
                between.push(node);
                node = node.inputs()[0];
            }
            while let Expr::Cast(cast) = &number
                && cast.field.data_type().is_integer()
            {
                number = Expr::clone(&cast.expr);
            }
            let LogicalPlan::Window(window) = node else { return None };
            let [function] = &window.window_expr[..] else { return None };
            let Expr::WindowFunction(call) = function.clone().unalias_nested().data else { return None };
            let is_number =
                node.schema().maybe_index_of_column(number.try_as_col()?) == Some(window.input.schema().fields().len());
            (is_number && call.fun.name() == "row_number" && !node.exists(|node| Ok(has_subquery(node))).ok()?)
                .then_some((Self { node, window, call: *call }, between))
        })
    }
}

impl Reduction for FirstRows<'_> {
    fn input(&self) -> &LogicalPlan {
        &self.window.input
    }

    fn state(&self, rows: LogicalPlan, partition: &[Expr]) -> Result<LogicalPlan> {
        let mut call = self.call.clone();
        call.params.partition_by.extend_from_slice(partition);
        let numbered_rows =
            LogicalPlan::Window(Window::try_new(vec![Expr::from(call).alias("_number")], Arc::new(rows))?);
        let first = LogicalPlan::Filter(Filter::try_new(column("_number").eq(lit(1_u64)), Arc::new(numbered_rows))?);
        project(first, partition.iter().cloned().chain(numbered(columns_of(self.input()))))
    }

    fn merge(&self, states: LogicalPlan) -> Result<LogicalPlan> {
        let values = columns_of(&states);
        self.state(in_place_of(self.input(), states, values)?, &[])
    }

    fn finish(&self, state: LogicalPlan) -> Result<LogicalPlan> {
        let values = columns_of(&state).into_iter().chain([lit(1_u64)]).collect();
        in_place_of(self.node, state, values)
    }

    fn picks_rows(&self) -> bool {
        true
    }
}
