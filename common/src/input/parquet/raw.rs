//! Writes a Parquet row's values as JSON, for `_raw`.

use arrow::array::{Array, AsArray, RecordBatch};
use arrow::datatypes::{DataType, FieldRef, Float32Type, Float64Type};
use arrow::json::writer::{EncoderOptions, make_encoder};
use arrow::util::display::array_value_to_string;

pub fn rows_as_json(batch: &RecordBatch) -> Vec<String> {
    let mut rows = vec![b"{".to_vec(); batch.num_rows()];
    for (index, (field, array)) in batch.schema_ref().fields().iter().zip(batch.columns()).enumerate() {
        let key = format!("{}{}:", if index == 0 { "" } else { "," }, quoted(field.name()));
        add_member(&mut rows, &key, field, array);
    }
    rows.iter().map(|row| format!("{}}}", String::from_utf8_lossy(row))).collect()
}

fn add_member(rows: &mut [Vec<u8>], key: &str, field: &FieldRef, array: &dyn Array) {
    let options = EncoderOptions::default().with_explicit_nulls(true);
    let mut encoder = make_encoder(field, array, &options).ok();
    let nulls = array.logical_nulls();
    for (row, json) in rows.iter_mut().enumerate() {
        json.extend(key.as_bytes());
        match &mut encoder {
            _ if nulls.as_ref().is_some_and(|nulls| nulls.is_null(row)) => json.extend(b"null"),
            Some(encoder) if is_finite(array, row) => encoder.encode(row, json),
            // Arrow would write NaN as null, which hides why the row was rejected.
            _ => json.extend(quoted(&array_value_to_string(array, row).unwrap_or_default()).as_bytes()),
        }
    }
}

fn is_finite(array: &dyn Array, row: usize) -> bool {
    match array.data_type() {
        DataType::Float64 => array.as_primitive::<Float64Type>().value(row).is_finite(),
        DataType::Float32 => array.as_primitive::<Float32Type>().value(row).is_finite(),
        _ => true,
    }
}

fn quoted(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}
