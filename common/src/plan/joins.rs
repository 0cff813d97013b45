//! What DataFusion's join operators have in common.

use datafusion::common::{JoinSide, JoinType, NullEquality};
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_plan::joins::utils::JoinFilter;
use datafusion::physical_plan::joins::{CrossJoinExec, HashJoinExec, NestedLoopJoinExec, SortMergeJoinExec};

use super::Plan;

pub(super) struct JoinParts<'a> {
    pub kind: JoinType,
    pub on: &'a [(PhysicalExprRef, PhysicalExprRef)],
    pub nulls: NullEquality,
    pub filter: Option<&'a JoinFilter>,
    pub projection: Option<&'a [usize]>,
}

impl<'a> JoinParts<'a> {
    pub fn of(plan: &'a Plan) -> Option<Self> {
        let nulls = NullEquality::NullEqualsNothing;
        let cross = Self { kind: JoinType::Inner, on: &[], nulls, filter: None, projection: None };
        if let Some(join) = plan.downcast_ref::<HashJoinExec>() {
            let (filter, projection) = (join.filter(), join.projection.as_deref());
            Some(Self { kind: join.join_type, on: join.on(), nulls: join.null_equality, filter, projection })
        } else if let Some(join) = plan.downcast_ref::<SortMergeJoinExec>() {
            let (nulls, filter) = (join.null_equality(), join.filter().as_ref());
            Some(Self { kind: join.join_type(), on: join.on(), nulls, filter, ..cross })
        } else if let Some(join) = plan.downcast_ref::<NestedLoopJoinExec>() {
            Some(Self {
                kind: *join.join_type(),
                filter: join.filter(),
                projection: join.projection().as_deref(),
                ..cross
            })
        } else {
            plan.is::<CrossJoinExec>().then_some(cross)
        }
    }

    /// The columns of a filter, as indices into those of the left side followed by those of the right.
    pub fn filter_columns(filter: &JoinFilter, left_columns: usize) -> Vec<usize> {
        let columns = filter.column_indices().iter();
        columns.map(|column| column.index + if column.side == JoinSide::Right { left_columns } else { 0 }).collect()
    }
}

/// Whether a join decides on each row of its right side alone, and gives no left row by itself. Its right side can
/// then be divided among tasks in any way, if each has all of the left side.
pub fn streams_probe_side(kind: JoinType) -> bool {
    use JoinType::{Inner, Right, RightAnti, RightMark, RightSemi};
    matches!(kind, Inner | Right | RightSemi | RightAnti | RightMark)
}
