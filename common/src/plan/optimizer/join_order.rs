//! Reorders inner joins. Of all pairs that a condition connects, the one that gives the fewest rows is joined first.
//!
//! A join whose condition could fail, by a division for example, keeps its place, since in another order the condition
//! would see other rows.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::datatypes::{DataType, FieldRef, Schema};
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{JoinSide, JoinType, NullEquality, Result, internal_datafusion_err};
use datafusion::config::ConfigOptions;
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::expressions::{
    BinaryExpr, CastExpr, Column, InListExpr, IsNotNullExpr, IsNullExpr, LikeExpr, Literal, NotExpr,
};
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_expr::{PhysicalExprRef, ScalarFunctionExpr, conjunction_opt, split_conjunction};
use datafusion::physical_plan::joins::utils::{ColumnIndex, JoinFilter};
use datafusion::physical_plan::joins::{CrossJoinExec, HashJoinExecBuilder, NestedLoopJoinExec, SortMergeJoinExec};
use datafusion::physical_plan::projection::ProjectionExec;

use super::estimate::{Estimate, matching_pairs};
use super::selectivity::selectivity;
use crate::plan::joins::JoinParts;
use crate::plan::{Plan, with_children};

pub fn reorder(plan: Plan, config: &ConfigOptions) -> Result<Plan> {
    if count_inputs(&plan) < 3 {
        let children = plan.children().into_iter().map(|child| reorder(child.clone(), config));
        let children = children.collect::<Result<_>>()?;
        return with_children(plan, children);
    }
    let mut graph = JoinGraph::default();
    graph.output = graph.add(&plan, config)?;
    while graph.trees.len() > 1 {
        let (left, right, rows) = graph.best_pair();
        let (right, left) = (graph.trees.remove(right), graph.trees.remove(left));
        let joined = graph.join(left, right, rows, config)?;
        graph.trees.push(joined);
    }
    let (tree, schema) = (graph.trees.remove(0), plan.schema());
    let columns = graph.output.iter().zip(schema.fields());
    let columns = columns.map(|(&id, field)| Ok((tree.column(id)?, field.name().clone())));
    Ok(Arc::new(ProjectionExec::try_new(columns.collect::<Result<Vec<_>>>()?, tree.plan.clone())?))
}

/// How many inputs the joins at the top of the plan could join in any order.
fn count_inputs(plan: &Plan) -> usize {
    match plan.children()[..] {
        [input] if picked_columns(plan).is_some() => count_inputs(input),
        [left, right] if movable_join(plan).is_some() => count_inputs(left) + count_inputs(right),
        _ => 1,
    }
}

/// For a projection that computes nothing, the columns that it gives.
fn picked_columns(plan: &Plan) -> Option<Vec<usize>> {
    let outputs = plan.downcast_ref::<ProjectionExec>()?.expr().iter();
    outputs.map(|output| index_of(&output.expr)).collect()
}

fn index_of(expr: &PhysicalExprRef) -> Option<usize> {
    expr.downcast_ref::<Column>().map(Column::index)
}

fn movable_join(plan: &Plan) -> Option<JoinParts<'_>> {
    JoinParts::of(plan).filter(|join| {
        (join.kind, join.nulls, plan.fetch()) == (JoinType::Inner, NullEquality::NullEqualsNothing, None)
            && join.on.iter().all(|(left, right)| left.is::<Column>() && right.is::<Column>())
            && join.filter.is_none_or(|filter| cannot_fail(filter.expression(), filter.schema()))
    })
}

fn cannot_fail(expr: &PhysicalExprRef, schema: &Schema) -> bool {
    use Operator::*;
    let is_safe = if let Some(binary) = expr.downcast_ref::<BinaryExpr>() {
        matches!(binary.op(), And | Or | Eq | NotEq | Lt | LtEq | Gt | GtEq | IsDistinctFrom | IsNotDistinctFrom)
    } else if let Some(cast) = expr.downcast_ref::<CastExpr>() {
        cast.expr().data_type(schema).is_ok_and(|from| is_widening(&from, cast.cast_type()))
    } else if let Some(like) = expr.downcast_ref::<LikeExpr>() {
        like.pattern().is::<Literal>()
    } else if let Some(call) = expr.downcast_ref::<ScalarFunctionExpr>() {
        call.name() == thresher_sql::OPAQUE
    } else {
        let tests =
            [expr.is::<InListExpr>(), expr.is::<IsNullExpr>(), expr.is::<IsNotNullExpr>(), expr.is::<NotExpr>()];
        expr.is::<Column>() || expr.is::<Literal>() || tests.contains(&true)
    };
    is_safe && expr.children().into_iter().all(|child| cannot_fail(child, schema))
}

fn is_widening(from: &DataType, to: &DataType) -> bool {
    match (from, to) {
        (DataType::Decimal128(digits, scale), DataType::Decimal128(new_digits, new_scale)) => {
            new_scale >= scale
                && i16::from(*new_digits) - i16::from(*digits) >= i16::from(*new_scale) - i16::from(*scale)
        }
        (from, DataType::Float64) => from.is_numeric(),
        (from, to) => CastExpr::check_bigger_cast(to, from),
    }
}

/// A column of any input of a [`JoinGraph`], by its index in the graph's `fields`.
type ColumnId = usize;

#[derive(Default)]
struct JoinGraph {
    /// What is still to be joined.
    trees: Vec<Tree>,
    fields: Vec<FieldRef>,
    /// Its columns are those of `fields`.
    estimate: Estimate,
    /// The conditions that no join has applied yet. The index of a column in `filters` is its id.
    equalities: Vec<(ColumnId, ColumnId)>,
    filters: Vec<(PhysicalExprRef, BTreeSet<ColumnId>)>,
    output: Vec<ColumnId>,
}

struct Tree {
    plan: Plan,
    columns: Vec<ColumnId>,
    rows: f64,
}

impl Tree {
    fn position(&self, id: ColumnId) -> Option<usize> {
        self.columns.iter().position(|own| *own == id)
    }

    fn column(&self, id: ColumnId) -> Result<PhysicalExprRef> {
        let position = self.position(id).ok_or_else(|| internal_datafusion_err!("a join has lost a column"))?;
        Ok(Arc::new(Column::new(self.plan.schema().field(position).name(), position)))
    }
}

impl JoinGraph {
    /// Adds a plan's inputs and conditions, and returns the ids of its columns.
    fn add(&mut self, plan: &Plan, config: &ConfigOptions) -> Result<Vec<ColumnId>> {
        let pick = |ids: &[ColumnId], columns: &[usize]| Vec::from_iter(columns.iter().map(|&column| ids[column]));
        if let Some(columns) = picked_columns(plan).filter(|_| count_inputs(plan) > 1) {
            return Ok(pick(&self.add(plan.children()[0], config)?, &columns));
        }
        let Some(join) = movable_join(plan) else { return Ok(self.add_input(reorder(plan.clone(), config)?)) };
        let (left, right) = (self.add(plan.children()[0], config)?, self.add(plan.children()[1], config)?);
        let keys = join.on.iter().filter_map(|(own, other)| Some((left[index_of(own)?], right[index_of(other)?])));
        self.equalities.extend(keys);
        let both = [&left[..], &right].concat();
        if let Some(filter) = join.filter {
            let ids = pick(&both, &JoinParts::filter_columns(filter, left.len()));
            for condition in split_conjunction(filter.expression()) {
                let condition = renumber(condition, |index| (ids[index], self.fields[ids[index]].name()))?;
                let read = collect_columns(&condition).iter().map(Column::index).collect();
                self.filters.push((condition, read));
            }
        }
        Ok(join.projection.map_or(both.clone(), |columns| pick(&both, columns)))
    }

    fn add_input(&mut self, plan: Plan) -> Vec<ColumnId> {
        let (estimate, first) = (Estimate::of(&plan), self.fields.len());
        self.fields.extend(plan.schema().fields().iter().cloned());
        self.estimate.columns.extend(estimate.columns);
        let columns = Vec::from_iter(first..self.fields.len());
        self.trees.push(Tree { plan, columns: columns.clone(), rows: estimate.rows });
        columns
    }

    /// Each as a column of `left` and one of `right`.
    fn keys_between(&self, left: &Tree, right: &Tree) -> Vec<(ColumnId, ColumnId)> {
        let either_way = self.equalities.iter().flat_map(|&(one, other)| [(one, other), (other, one)]);
        either_way.filter(|(one, other)| left.columns.contains(one) && right.columns.contains(other)).collect()
    }

    fn has_all(left: &Tree, right: &Tree, columns: &BTreeSet<ColumnId>) -> bool {
        columns.iter().all(|id| left.columns.contains(id) || right.columns.contains(id))
    }

    /// Two indices into `trees`, the lower first, and the rows of their join. Only if no keys connect any two are others
    /// considered.
    fn best_pair(&self) -> (usize, usize, f64) {
        let pairs = (0..self.trees.len()).flat_map(|right| (0..right).map(move |left| (left, right)));
        let cost = |(first, second): (usize, usize)| {
            let (left, right, columns) = (&self.trees[first], &self.trees[second], &self.estimate.columns);
            let keys =
                Vec::from_iter(self.keys_between(left, right).iter().map(|key| (columns[key.0], columns[key.1])));
            let filters = self.filters.iter().filter(|(_, read)| Self::has_all(left, right, read));
            let kept: f64 = filters.map(|(filter, _)| selectivity(filter, &mut self.estimate.clone())).product();
            ((keys.is_empty(), (matching_pairs(left.rows, right.rows, &keys) * kept).max(1.0)), first, second)
        };
        let best = pairs.map(cost).min_by(|(one, ..), (other, ..)| one.0.cmp(&other.0).then(one.1.total_cmp(&other.1)));
        best.map_or((0, 1, 1.0), |((_, rows), left, right)| (left, right, rows))
    }

    fn join(&mut self, left: Tree, right: Tree, rows: f64, config: &ConfigOptions) -> Result<Tree> {
        let keys = self.keys_between(&left, &right);
        self.equalities.retain(|&(one, other)| !keys.contains(&(one, other)) && !keys.contains(&(other, one)));
        let on = keys.iter().map(|&(own, other)| Ok((left.column(own)?, right.column(other)?)));
        let (on, filter) = (on.collect::<Result<Vec<_>>>()?, self.take_filter(&left, &right)?);
        let (columns, left, right) = ([left.columns, right.columns].concat(), left.plan, right.plan);
        let plan: Plan = match (on.is_empty(), filter) {
            (true, None) => Arc::new(CrossJoinExec::new(left, right)),
            (true, filter) => Arc::new(NestedLoopJoinExec::try_new(left, right, filter, &JoinType::Inner, None)?),
            (false, filter) if config.optimizer.prefer_hash_join => {
                HashJoinExecBuilder::new(left, right, on, JoinType::Inner).with_filter(filter).build_exec()?
            }
            (false, filter) => {
                let (order, nulls) = (vec![Default::default(); on.len()], NullEquality::NullEqualsNothing);
                Arc::new(SortMergeJoinExec::try_new(left, right, on, filter, JoinType::Inner, order, nulls)?)
            }
        };
        self.without_unneeded_columns(Tree { plan, columns, rows })
    }

    /// Removes the filters that a join of these two can apply, and makes them one.
    fn take_filter(&mut self, left: &Tree, right: &Tree) -> Result<Option<JoinFilter>> {
        let ready = self.filters.extract_if(.., |(_, read)| Self::has_all(left, right, read));
        let (conditions, read): (Vec<_>, Vec<_>) = ready.unzip();
        let Some(condition) = conjunction_opt(conditions) else { return Ok(None) };
        // DataFusion expects the columns of the left side first.
        let is_read = |id: &ColumnId| read.iter().any(|read| read.contains(id));
        let (mut ids, mut indices) = (Vec::new(), Vec::new());
        for (tree, side) in [(left, JoinSide::Left), (right, JoinSide::Right)] {
            for (index, &id) in tree.columns.iter().enumerate().filter(|(_, id)| is_read(id)) {
                ids.push(id);
                indices.push(ColumnIndex { index, side });
            }
        }
        let position = |id| ids.iter().position(|own| *own == id).unwrap_or_default();
        let condition = renumber(&condition, |id| (position(id), self.fields[id].name()))?;
        let schema = Schema::new(Vec::from_iter(ids.iter().map(|&id| self.fields[id].clone())));
        Ok(Some(JoinFilter::new(condition, indices, Arc::new(schema))))
    }

    fn without_unneeded_columns(&self, tree: Tree) -> Result<Tree> {
        let is_needed = |id: &ColumnId| {
            self.output.contains(id)
                || self.equalities.iter().any(|(one, other)| one == id || other == id)
                || self.filters.iter().any(|(_, read)| read.contains(id))
        };
        let columns = Vec::from_iter(tree.columns.iter().copied().filter(is_needed));
        let outputs = columns.iter().map(|&id| Ok((tree.column(id)?, self.fields[id].name().clone())));
        let plan = Arc::new(ProjectionExec::try_new(outputs.collect::<Result<Vec<_>>>()?, tree.plan.clone())?);
        Ok(Tree { plan, columns, rows: tree.rows })
    }
}

/// `column` gives the new index and name for a column's index.
fn renumber<'a>(expr: &PhysicalExprRef, column: impl Fn(usize) -> (usize, &'a String)) -> Result<PhysicalExprRef> {
    let renumbered = expr.clone().transform_up(|expr| {
        Ok(match index_of(&expr).map(&column) {
            Some((index, name)) => Transformed::yes(Arc::new(Column::new(name, index)) as _),
            None => Transformed::no(expr),
        })
    });
    renumbered.data()
}
