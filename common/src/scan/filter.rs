//! The conditions that a scan applies itself: those of the filter above it, and the keys of the joins above that.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, RecordBatch, RecordBatchOptions};
use arrow::buffer::BooleanBuffer;
use arrow::datatypes::{Schema, SchemaRef};
use datafusion::common::cast::as_boolean_array;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::expressions::{BinaryExpr, Column, InListExpr, Literal};
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_expr::{PhysicalExpr, split_conjunction};
use datafusion::physical_expr_common::physical_expr::is_volatile;
use parking_lot::Mutex;

use super::bounds::{Bound, Known};
use super::key_filter::KeyFilter;

/// Where a join leaves its keys. It does so before it starts the scans of its probe side.
#[derive(Debug, Default)]
pub struct KeySlot(Mutex<Option<Arc<KeyFilter>>>);

impl KeySlot {
    pub fn set(&self, keys: KeyFilter) {
        *self.0.lock() = Some(Arc::new(keys));
    }

    pub(super) fn get(&self) -> Option<Arc<KeyFilter>> {
        self.0.lock().clone()
    }
}

/// Columns are given by their position among those that the scan reads.
#[derive(Debug, Default)]
pub struct ScanFilter {
    /// In the order of the SQL. Each sees only the rows that those before it have kept.
    pub(super) conditions: Vec<Condition>,
    pub(super) keys: Vec<(usize, Arc<KeySlot>)>,
    /// The columns that the scan gives, unless it gives all.
    pub(super) projection: Option<Vec<usize>>,
}

#[derive(Debug)]
pub(super) struct Condition {
    pub columns: Vec<usize>,
    /// These two have only `columns`.
    schema: SchemaRef,
    expr: Arc<dyn PhysicalExpr>,
}

impl ScanFilter {
    pub fn of_keys(keys: Vec<(usize, Arc<KeySlot>)>) -> Self {
        Self { keys, ..Self::default() }
    }

    pub fn with_predicate(
        self,
        predicate: &Arc<dyn PhysicalExpr>,
        schema: &Schema,
        projection: Option<Vec<usize>>,
    ) -> Result<Self> {
        let conditions = split_conjunction(predicate).into_iter().map(|expr| Condition::new(expr, schema));
        Ok(Self { conditions: conditions.collect::<Result<_>>()?, projection, ..self })
    }

    /// `false` if no row with such values can pass.
    pub fn may_match(&self, known: &dyn Fn(usize) -> Known) -> bool {
        let may_have_key = |(column, slot): &(usize, Arc<KeySlot>)| match slot.get().map(|keys| (keys, known(*column)))
        {
            Some((keys, _)) if keys.is_empty() => false,
            Some((keys, Known::Range(least, most))) => keys.may_overlap(&least, &most),
            Some((keys, Known::Constant(value))) => keys.test(&value).map_or(true, |found| found.value(0)),
            Some((_, Known::Nothing)) | None => true,
        };
        self.keys.iter().all(may_have_key) && self.conditions.iter().all(|condition| condition.may_hold(known))
    }
}

impl Condition {
    fn new(expr: &Arc<dyn PhysicalExpr>, schema: &Schema) -> Result<Self> {
        let mut columns = Vec::from_iter(collect_columns(expr).iter().map(Column::index));
        columns.sort_unstable();
        columns.dedup();
        let renumbered = expr.clone().transform_up(|expr| {
            let Some(column) = expr.downcast_ref::<Column>() else { return Ok(Transformed::no(expr)) };
            let index = columns.partition_point(|&other| other < column.index());
            Ok(Transformed::yes(Arc::new(Column::new(column.name(), index)) as _))
        });
        Ok(Self { expr: renumbered.data()?, schema: Arc::new(schema.project(&columns)?), columns })
    }

    /// The rows for which it is true.
    pub fn test(&self, arrays: Vec<ArrayRef>, rows: usize) -> Result<BooleanBuffer> {
        let options = RecordBatchOptions::new().with_row_count(Some(rows));
        let batch = RecordBatch::try_new_with_options(self.schema.clone(), arrays, &options)?;
        let result = self.expr.evaluate(&batch)?.into_array(rows)?;
        let result = as_boolean_array(&result)?;
        Ok(result.nulls().map_or_else(|| result.values().clone(), |nulls| result.values() & nulls.inner()))
    }

    fn may_hold(&self, known: &dyn Fn(usize) -> Known) -> bool {
        let known = Vec::from_iter(self.columns.iter().map(|&column| known(column)));
        let constant = |known: &Known| if let Known::Constant(value) = known { Some(value.clone()) } else { None };
        match known.iter().map(constant).collect::<Option<Vec<_>>>() {
            Some(values) if !is_volatile(&self.expr) => self.test(values, 1).map_or(true, |holds| holds.value(0)),
            _ => self.may_be_true(&self.expr, &known),
        }
    }

    fn may_be_true(&self, expr: &Arc<dyn PhysicalExpr>, known: &[Known]) -> bool {
        if let Some((column, operator, value)) = comparison(expr) {
            return self.may_compare(&known[column], column, operator, value);
        }
        if let Some(list) = expr.downcast_ref::<InListExpr>().filter(|list| !list.negated())
            && let Some(column) = list.expr().downcast_ref::<Column>().map(Column::index)
        {
            let may_equal = |item: &Literal| self.may_compare(&known[column], column, Operator::Eq, item.value());
            return list.list().iter().any(|item| item.downcast_ref::<Literal>().is_none_or(may_equal));
        }
        let Some(binary) = expr.downcast_ref::<BinaryExpr>() else { return true };
        match binary.op() {
            Operator::And => self.may_be_true(binary.left(), known) && self.may_be_true(binary.right(), known),
            Operator::Or => self.may_be_true(binary.left(), known) || self.may_be_true(binary.right(), known),
            _ => true,
        }
    }

    fn may_compare(&self, known: &Known, column: usize, operator: Operator, value: &ScalarValue) -> bool {
        let Some((least, most)) = known.range() else { return true };
        let has_same_type = value.data_type() == *self.schema.field(column).data_type();
        let Some(value) = Bound::of_scalar(value).filter(|_| has_same_type) else { return true };
        match operator {
            Operator::Eq => least <= value && value <= most,
            Operator::Lt => least < value,
            Operator::LtEq => least <= value,
            Operator::Gt => most > value,
            Operator::GtEq => most >= value,
            _ => true,
        }
    }
}

/// Reads `column < literal`, `literal >= column` and the like as a column's index, an operator and a value.
pub fn comparison(expr: &Arc<dyn PhysicalExpr>) -> Option<(usize, Operator, &ScalarValue)> {
    use Operator::{Eq, Gt, GtEq, Lt, LtEq, NotEq};
    let binary = expr.downcast_ref::<BinaryExpr>()?;
    let (column, operator, literal) = match *binary.op() {
        operator @ (Eq | NotEq | Lt | LtEq | Gt | GtEq) if binary.left().is::<Column>() => {
            (binary.left(), operator, binary.right())
        }
        operator @ (Eq | NotEq | Lt | LtEq | Gt | GtEq) => (binary.right(), operator.swap()?, binary.left()),
        _ => return None,
    };
    Some((column.downcast_ref::<Column>()?.index(), operator, literal.downcast_ref::<Literal>()?.value()))
}
