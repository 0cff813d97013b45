//! DataFusion refuses its own plan if it sorts by a function whose range it cannot work out, and misreads the keys of
//! an aggregate or a window that follow a repeated one.
//!
//! `rank() OVER (ORDER BY ln(x + 1))` fails because `x + 1` might be negative: that error makes the planner forget that
//! it has just sorted by this key. We compute each key that calls a function as a column first, and leave out repeats.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::error::Result;
use datafusion::logical_expr::{Aggregate, Expr, LogicalPlan, Projection, Sort, Window, ident};

use crate::rewrite::{INTERNAL_PREFIX, named_like};

/// Takes an optimized plan. The optimizer would merge the new projections away.
pub fn compute_first(plan: LogicalPlan) -> Result<LogicalPlan> {
    let rewritten = plan.transform_up_with_subqueries(|mut node| {
        match &mut node {
            LogicalPlan::Window(window) => window.window_expr.iter_mut().for_each(remove_repeated_keys),
            LogicalPlan::Aggregate(aggregate) => aggregate.aggr_expr.iter_mut().for_each(remove_repeated_keys),
            _ => {}
        }
        let mut keys = Keys::default();
        let with_columns = match &node {
            LogicalPlan::Sort(sort) => {
                let mut expr = sort.expr.clone();
                expr.iter_mut().for_each(|key| keys.replace(&mut key.expr));
                keys.below(&sort.input)?.map(|input| Ok(LogicalPlan::Sort(Sort { expr, input, fetch: sort.fetch })))
            }
            LogicalPlan::Window(window) => {
                let calls = keys.replace_in_calls(&window.window_expr);
                keys.below(&window.input)?.map(|input| Window::try_new(calls, input).map(LogicalPlan::Window))
            }
            LogicalPlan::Aggregate(aggregate) => {
                let (calls, groups) = (keys.replace_in_calls(&aggregate.aggr_expr), &aggregate.group_expr);
                let rebuild = |input| Aggregate::try_new(input, groups.clone(), calls).map(LogicalPlan::Aggregate);
                keys.below(&aggregate.input)?.map(rebuild)
            }
            _ => None,
        };
        let Some(with_columns) = with_columns.transpose()? else { return Ok(Transformed::yes(node)) };
        let original_columns = node.schema().iter().map(Expr::from).collect();
        Ok(Transformed::yes(LogicalPlan::Projection(Projection::try_new(original_columns, Arc::new(with_columns))?)))
    });
    rewritten.data()
}

fn remove_repeated_keys(original: &mut Expr) {
    let mut seen = HashSet::new();
    let mut is_new = |key: &Expr| seen.insert(key.clone());
    let unchanged = original.clone().unalias_nested().data;
    let mut call = unchanged.clone();
    match &mut call {
        Expr::WindowFunction(call) => call.params.partition_by.retain(is_new),
        Expr::AggregateFunction(call) => call.params.order_by.retain(|key| is_new(&key.expr)),
        _ => {}
    }
    if call != unchanged {
        *original = named_like(original, call);
    }
}

/// The keys of one node that have become columns.
#[derive(Default)]
struct Keys(Vec<Expr>);

impl Keys {
    fn name(index: usize) -> String {
        format!("{INTERNAL_PREFIX}key {index}")
    }

    fn replace(&mut self, key: &mut Expr) {
        if key.exists(|part| Ok(matches!(part, Expr::ScalarFunction(_)))).unwrap_or(false) && !self.0.contains(key) {
            self.0.push(key.clone());
        }
        self.replace_if_known(key);
    }

    fn replace_if_known(&self, value: &mut Expr) {
        if let Some(index) = self.0.iter().position(|key| key == value) {
            *value = ident(Self::name(index));
        }
    }

    fn replace_in_calls(&mut self, calls: &[Expr]) -> Vec<Expr> {
        let replace = |original: &Expr| {
            let mut call = original.clone().unalias_nested().data;
            match &mut call {
                Expr::WindowFunction(call) => {
                    let order = call.params.order_by.iter_mut().map(|key| &mut key.expr);
                    call.params.partition_by.iter_mut().chain(order).for_each(|key| self.replace(key));
                }
                Expr::AggregateFunction(call) if !call.params.order_by.is_empty() => {
                    call.params.order_by.iter_mut().for_each(|key| self.replace(&mut key.expr));
                    // The order of a DISTINCT aggregate must be its very argument.
                    call.params.args.iter_mut().for_each(|argument| self.replace_if_known(argument));
                }
                _ => {}
            }
            named_like(original, call)
        };
        calls.iter().map(replace).collect()
    }

    /// The input with a column for each key, if there is any.
    fn below(self, input: &Arc<LogicalPlan>) -> Result<Option<Arc<LogicalPlan>>> {
        if self.0.is_empty() {
            return Ok(None);
        }
        let keys = self.0.into_iter().enumerate().map(|(index, key)| key.alias(Self::name(index)));
        let columns = input.schema().iter().map(Expr::from).chain(keys).collect();
        Ok(Some(Arc::new(LogicalPlan::Projection(Projection::try_new(columns, Arc::clone(input))?))))
    }
}
