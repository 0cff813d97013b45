//! Finds the inputs that a plan only looks rows up in, so that a change in them matters only where its key occurs.

use std::collections::BTreeSet;

use datafusion::common::NullEquality;
use datafusion::logical_expr::{Expr, ExprSchemable, Join, LogicalPlan};

use super::Catalog;
use super::rows::{Carrying, driving_sides, has_subquery, keys_from, lower};
use super::subplan::{Subplan, columns_of, numbered, project};

#[derive(Debug, Clone, Default)]
pub struct Dimensions {
    pub joined: Vec<Dimension>,
    /// The inputs that the plan reads nowhere else.
    pub inputs: BTreeSet<String>,
}

/// The side of a join that is read whole.
#[derive(Debug, Clone)]
pub struct Dimension {
    pub reads: BTreeSet<String>,
    /// Its rows, as far as the plan uses them. The first columns are its key.
    pub rows: Subplan,
    pub key_columns: usize,
    /// The input whose rows look it up.
    pub facts: String,
    /// The values of each partition of `facts`, with each key that its rows look up.
    pub keys: Subplan,
}

impl Dimensions {
    /// `restricted` are the inputs of which only some partitions are read at a time.
    pub(super) fn find(plan: &LogicalPlan, restricted: &BTreeSet<&String>, catalog: Catalog) -> Self {
        let (mut joined, mut looked_up, mut nodes) = (Vec::new(), Vec::new(), vec![plan]);
        while let Some(node) = nodes.pop() {
            let found = match node {
                LogicalPlan::Join(join) => driving_sides(join)
                    .iter()
                    .find_map(|&side| Some((side, Dimension::of(join, side, restricted, catalog)?))),
                _ => None,
            };
            match found {
                Some((side, dimension)) => {
                    joined.push(dimension);
                    looked_up.extend(catalog.scans(node.inputs()[1 - side]));
                    nodes.push(node.inputs()[side]);
                }
                None => nodes.extend(node.inputs()),
            }
        }
        let (all, count) =
            (catalog.scans(plan), |scans: &[&String], name| scans.iter().filter(|own| **own == name).count());
        let inputs = BTreeSet::from_iter(
            looked_up
                .iter()
                .filter(|name| count(&looked_up, **name) == count(&all, **name))
                .map(|name| name.to_string()),
        );
        joined.retain(|dimension| !dimension.reads.is_disjoint(&inputs));
        Self { joined, inputs }
    }
}

impl Dimension {
    /// `side` is that of the facts.
    fn of(join: &Join, side: usize, restricted: &BTreeSet<&String>, catalog: Catalog) -> Option<Self> {
        let (facts, dimension) = if side == 0 { (&*join.left, &*join.right) } else { (&*join.right, &*join.left) };
        let reads = catalog.scans(dimension);
        (join.null_equality == NullEquality::NullEqualsNothing && !reads.iter().any(|name| restricted.contains(name)))
            .then_some(())?;
        let is_exact =
            |key: &Expr| key.get_type(facts.schema()).is_ok_and(|own| !own.is_floating() && !own.is_nested());
        let pairs = Vec::from_iter(keys_from(join, side).filter(|(key, _)| is_exact(key)));
        // Rows that match on all keys match on any of them.
        pairs.chunks(pairs.len().max(1)).chain(pairs.chunks(1)).find_map(|pairs| {
            let (own, other): (Vec<Expr>, Vec<Expr>) =
                pairs.iter().map(|(own, other)| ((*own).clone(), (*other).clone())).unzip();
            let (carrying, own) =
                origin(facts, own, catalog).filter(|(carrying, _)| restricted.contains(carrying.input))?;
            let rows =
                Subplan(project(dimension.clone(), numbered(other.into_iter().chain(columns_of(dimension)))).ok()?);
            let (facts, keys) = (carrying.input.clone(), carrying.distinct(&own)?);
            let is_flat = rows.schema().fields().iter().all(|field| !field.data_type().is_nested());
            (is_flat && rows.can_be_stored() && keys.can_be_stored()).then(|| Self {
                reads: reads.iter().map(|name| name.to_string()).collect(),
                rows,
                key_columns: pairs.len(),
                facts,
                keys,
            })
        })
    }
}

/// The rows of one input that have all the values which the plan's rows can have.
fn origin<'a>(plan: &LogicalPlan, values: Vec<Expr>, catalog: Catalog<'a>) -> Option<(Carrying<'a>, Vec<Expr>)> {
    if let Some(carrying) = catalog.carry(plan, false, &|_| true) {
        return Some((carrying, values));
    }
    let sides: &[usize] = match plan {
        _ if has_subquery(plan) => &[],
        LogicalPlan::Join(join) => driving_sides(join),
        LogicalPlan::Union(_) => &[],
        _ => &[0],
    };
    sides.iter().find_map(|&side| origin(plan.inputs().get(side)?, lower(&values, plan, side)?, catalog))
}
