//! Writes a Parquet row's values as JSON, for `_raw`.

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch};
use arrow::buffer::NullBuffer;
use arrow::datatypes::{DataType, FieldRef, Float32Type, Float64Type};
use arrow::json::writer::{EncoderOptions, NullableEncoder, make_encoder};
use arrow::util::display::array_value_to_string;

use crate::input::text::as_text;

pub fn rows_as_json(batch: &RecordBatch) -> Vec<String> {
    let options = EncoderOptions::default().with_explicit_nulls(true);
    let member = |(index, (field, array))| JsonMember::new(index, field, array, &options);
    let mut members: Vec<JsonMember> =
        batch.schema_ref().fields().iter().zip(batch.columns()).enumerate().map(member).collect();
    let mut json = Vec::new();
    let object = |row| {
        json.clear();
        json.push(b'{');
        members.iter_mut().for_each(|member| member.write(row, &mut json));
        json.push(b'}');
        as_text(&json).map_or_else(|| String::from_utf8_lossy(&json).into_owned(), |(text, _)| text.to_owned())
    };
    (0..batch.num_rows()).map(object).collect()
}

struct JsonMember<'a> {
    /// All that comes before the value: a comma if one is needed, the quoted name and a colon.
    key: String,
    array: &'a dyn Array,
    nulls: Option<NullBuffer>,
    encoder: Option<NullableEncoder<'a>>,
}

impl<'a> JsonMember<'a> {
    fn new(index: usize, field: &'a FieldRef, array: &'a ArrayRef, options: &'a EncoderOptions) -> Self {
        Self {
            key: format!("{}{}:", if index == 0 { "" } else { "," }, quoted(field.name())),
            array,
            nulls: array.logical_nulls(),
            encoder: make_encoder(field, array, options).ok(),
        }
    }

    fn write(&mut self, row: usize, json: &mut Vec<u8>) {
        json.extend(self.key.as_bytes());
        match &mut self.encoder {
            _ if self.nulls.as_ref().is_some_and(|nulls| nulls.is_null(row)) => json.extend(b"null"),
            Some(encoder) if is_finite(self.array, row) => encoder.encode(row, json),
            // Arrow would write NaN as null, which hides why the row was rejected.
            _ => json.extend(quoted(&array_value_to_string(self.array, row).unwrap_or_default()).as_bytes()),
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
