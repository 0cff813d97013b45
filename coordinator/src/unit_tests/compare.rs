//! Compares the rows that a test expects with those that its run gave.

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch, new_null_array};
use arrow::datatypes::{DataType, Float64Type};
use thresher_base::wording::counted;
use thresher_base::{OrInternal, Result};
use thresher_formats::output::value_text;
use thresher_job::{JobFile, TestCell, TestRows};

use super::values::typed;

const SHOWN_ROWS: usize = 20;
/// A sum of doubles depends on the order of its terms.
const RELATIVE_TOLERANCE: f64 = 1e-9;

/// One array of one value for each column that is compared.
type Row = Vec<ArrayRef>;

/// `None` if there are none. `found` has at least one batch.
pub(super) fn differences(file: &JobFile, expected: &TestRows, found: &[RecordBatch]) -> Result<Option<String>> {
    let schema = found[0].schema();
    let is_named = |name: &String| expected.rows.iter().flatten().any(|cell| cell.column == *name);
    let columns = Vec::from_iter(
        (0..schema.fields().len()).filter(|&index| expected.rows.is_empty() || is_named(schema.field(index).name())),
    );
    let row_of = |cells: &Vec<TestCell>| {
        let value = |field: &arrow::datatypes::Field| match cells.iter().find(|cell| cell.column == *field.name()) {
            Some(cell) => typed(file, cell, field.data_type()),
            None => Ok(new_null_array(field.data_type(), 1)),
        };
        columns.iter().map(|&index| value(schema.field(index))).collect::<Result<Row>>()
    };
    let mut unexpected = Vec::from_iter(found.iter().flat_map(|batch| {
        (0..batch.num_rows()).map(|row| Row::from_iter(columns.iter().map(|&index| batch.column(index).slice(row, 1))))
    }));
    let mut missing = Vec::new();
    for row in expected.rows.iter().map(row_of) {
        let row = row?;
        match unexpected.iter().position(|other| row.iter().zip(other).all(|(one, other)| are_same(one, other))) {
            Some(index) => drop(unexpected.remove(index)),
            None => missing.push(row),
        }
    }
    let mut text = String::new();
    for (rows, sign, what) in [(&missing, '-', "expected and not found"), (&unexpected, '+', "found and not expected")]
    {
        text.extend((!rows.is_empty()).then(|| format!("{}: {} {what}\n", expected.name, counted(rows.len(), "row"))));
        for row in rows.iter().take(SHOWN_ROWS) {
            let cells = columns
                .iter()
                .zip(row)
                .map(|(&index, value)| Ok(format!("{} = {}", schema.field(index).name(), written(value)?)));
            text += &format!("{sign} {{ {} }}\n", cells.collect::<Result<Vec<_>>>()?.join(", "));
        }
    }
    Ok(Some(text).filter(|text| !text.is_empty()))
}

/// For two arrays of one type.
fn are_same(one: &ArrayRef, other: &ArrayRef) -> bool {
    let at = |index| match (one.is_null(index), other.is_null(index), one.data_type()) {
        (false, false, DataType::Float64) => {
            let [a, b] = [one, other].map(|array| array.as_primitive::<Float64Type>().value(index));
            a == b
                || a.is_nan() && b.is_nan()
                || (a - b).abs() <= RELATIVE_TOLERANCE * a.abs().min(b.abs()) && (a - b).is_finite()
        }
        (false, false, DataType::List(_)) => {
            are_same(&one.as_list::<i32>().value(index), &other.as_list::<i32>().value(index))
        }
        (false, false, DataType::Struct(_)) => {
            let mut fields = one.as_struct().columns().iter().zip(other.as_struct().columns());
            fields.all(|(one, other)| are_same(&one.slice(index, 1), &other.slice(index, 1)))
        }
        (false, false, _) => one.slice(index, 1) == other.slice(index, 1),
        (is_null, other_is_null, _) => is_null == other_is_null,
    };
    one.len() == other.len() && (0..one.len()).all(at)
}

fn written(value: &ArrayRef) -> Result<String> {
    match value_text(value, 0)? {
        Some(text) if value.data_type().is_string() => serde_json::to_string(&text).or_internal(),
        text => Ok(text.unwrap_or_else(|| "null".into())),
    }
}
