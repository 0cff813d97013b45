//! Lists and structs, whose elements and fields are typed and judged like columns.

mod from_arrow;
mod from_json;

use std::sync::Arc;

use arrow::array::{Array, ListArray, StructArray};
use arrow::buffer::{NullBuffer, OffsetBuffer};
use arrow::datatypes::Field;
use thresher_base::{OrInternal, Result};
use thresher_job::Column;

pub use self::from_arrow::{convert, find as find_field};
pub use self::from_json::Nested;
use super::{NestedFailure, Values};

/// The failures of a struct's field or a list's element. A null is one unless the column is optional.
fn failures(column: &Column, field: usize, null_is_missing: bool, values: Values) -> Vec<NestedFailure> {
    let Values { array, invalid, mut invalid_texts, mut nested } = values;
    if let Some(nulls) = array.nulls().filter(|nulls| !column.optional && nulls.null_count() > 0) {
        let absent = !nulls.inner();
        let rows = absent.set_indices_u32().filter(|row| invalid.binary_search(row).is_err());
        nested.extend(rows.map(|row| NestedFailure { row, field, is_missing: null_is_missing, text: None }));
    }
    let failure = |row| NestedFailure { row, field, is_missing: false, text: invalid_texts.remove(&row) };
    nested.extend(invalid.into_iter().map(failure));
    nested
}

/// Leaves out those that lie in a null, and all but the first of each kind in a row.
fn of_present_rows(mut failures: Vec<NestedFailure>, nulls: Option<&NullBuffer>) -> Vec<NestedFailure> {
    failures.retain(|failure| nulls.is_none_or(|nulls| nulls.is_valid(failure.row as usize)));
    failures.sort_by_key(|failure| (failure.row, failure.field, failure.is_missing));
    failures.dedup_by_key(|failure| (failure.row, failure.field, failure.is_missing));
    failures
}

/// `field` is the list's number, and `offsets` start at 0.
fn list_values(
    element: &Column,
    field: usize,
    offsets: OffsetBuffer<i32>,
    nulls: Option<NullBuffer>,
    elements: Values,
) -> Result<Values> {
    let array = elements.array.clone();
    let mut failed = failures(element, field, false, elements);
    for failure in &mut failed {
        failure.row = offsets.partition_point(|offset| *offset as u32 <= failure.row) as u32 - 1;
    }
    let nested = of_present_rows(failed, nulls.as_ref());
    let item = Arc::new(Field::new_list_field(array.data_type().clone(), true));
    let array = Arc::new(ListArray::try_new(item, offsets, array, nulls).or_internal()?);
    Ok(Values { nested, ..Values::new(array, Vec::new()) })
}

/// `fields` has the number and the values of each of the struct's columns.
fn struct_values(column: &Column, nulls: Option<NullBuffer>, fields: Vec<(usize, Values)>) -> Result<Values> {
    let arrays = fields.iter().map(|(_, values)| values.array.clone()).collect();
    let failed =
        column.columns.iter().zip(fields).flat_map(|(own, (field, values))| failures(own, field, true, values));
    let nested = of_present_rows(failed.collect(), nulls.as_ref());
    let array =
        StructArray::try_new(column.columns.iter().map(Column::field).collect(), arrays, nulls).or_internal()?;
    Ok(Values { nested, ..Values::new(Arc::new(array), Vec::new()) })
}
