//! Writes Arrow values as JSON, for `_raw`, for `json` columns and for whole tables.
//!
//! Arrow's own writer would make a null of NaN, fail on a map whose keys are not text, and put an error's text in
//! place of a time that is out of range.

use std::sync::{Arc, LazyLock};

use arrow::array::{Array, ArrayRef, AsArray, OffsetSizeTrait, RecordBatch};
use arrow::compute::cast;
use arrow::datatypes::{DataType, FieldRef, Fields, Float32Type, Float64Type, Int64Type};
use arrow::error::ArrowError;
use arrow::json::writer::{Encoder, EncoderFactory, EncoderOptions, NullableEncoder, WriterBuilder, make_encoder};
use arrow::util::display::{ArrayFormatter, FormatOptions, array_value_to_string};

use crate::block::as_text;

/// Appends the value of a row.
pub type Writer<'a> = Box<dyn FnMut(usize, &mut Vec<u8>) + 'a>;

pub fn rows_as_json(batch: &RecordBatch) -> Vec<String> {
    let (mut write, mut json) = (object_writer(batch.schema_ref().fields(), batch.columns()), Vec::new());
    let object = |row| {
        json.clear();
        write(row, &mut json);
        as_text(&json).map_or_else(|| String::from_utf8_lossy(&json).into_owned(), |(text, _)| text.to_owned())
    };
    (0..batch.num_rows()).map(object).collect()
}

/// Arrow's writer of rows, with our way of writing doubles and times.
pub fn rows_writer() -> WriterBuilder {
    WriterBuilder::new().with_explicit_nulls(true).with_encoder_factory(Arc::new(LosslessScalars))
}

#[derive(Debug)]
struct LosslessScalars;

impl EncoderFactory for LosslessScalars {
    fn make_default_encoder<'a>(
        &self,
        field: &'a FieldRef,
        array: &'a dyn Array,
        _: &'a EncoderOptions,
    ) -> Result<Option<NullableEncoder<'a>>, ArrowError> {
        let encoder = || Box::new(WriterAsEncoder(scalar_writer(field, array)));
        let is_ours = array.data_type().is_floating() || array.data_type().is_temporal();
        Ok(is_ours.then(|| NullableEncoder::new(encoder(), array.nulls().cloned())))
    }
}

struct WriterAsEncoder<'a>(Writer<'a>);

impl Encoder for WriterAsEncoder<'_> {
    fn encode(&mut self, row: usize, json: &mut Vec<u8>) {
        self.0(row, json)
    }
}

pub fn push_quoted(json: &mut Vec<u8>, text: &str) {
    serde_json::to_writer(json, text).expect("text can be written to memory");
}

pub fn writer<'a>(field: &'a FieldRef, array: &'a ArrayRef) -> Writer<'a> {
    let mut write = match array.data_type() {
        DataType::Struct(fields) => object_writer(fields, array.as_struct().columns()),
        DataType::List(item) => list_writer::<i32>(item, array),
        DataType::LargeList(item) => list_writer::<i64>(item, array),
        DataType::Map(..) => map_writer(array),
        _ => scalar_writer(field, array),
    };
    let nulls = array.logical_nulls();
    Box::new(move |row, json| match &nulls {
        Some(nulls) if nulls.is_null(row) => json.extend(b"null"),
        _ => write(row, json),
    })
}

fn push_joined(
    json: &mut Vec<u8>,
    brackets: &[u8; 2],
    items: std::ops::Range<usize>,
    mut item: impl FnMut(usize, &mut Vec<u8>),
) {
    json.push(brackets[0]);
    for index in items.clone() {
        json.extend((index > items.start).then_some(b','));
        item(index, json);
    }
    json.push(brackets[1]);
}

fn object_writer<'a>(fields: &'a Fields, arrays: &'a [ArrayRef]) -> Writer<'a> {
    let mut members = Vec::from_iter(fields.iter().zip(arrays).map(|(field, array)| writer(field, array)));
    let keys =
        Vec::from_iter(fields.iter().map(|field| format!("{}:", serde_json::Value::from(field.name().as_str()))));
    Box::new(move |row, json| {
        push_joined(json, b"{}", 0..keys.len(), |index, json| {
            json.extend(keys[index].as_bytes());
            members[index](row, json);
        })
    })
}

fn list_writer<'a, O: OffsetSizeTrait>(item: &'a FieldRef, array: &'a ArrayRef) -> Writer<'a> {
    let (offsets, mut item) = (array.as_list::<O>().offsets(), writer(item, array.as_list::<O>().values()));
    Box::new(move |row, json| push_joined(json, b"[]", offsets[row].as_usize()..offsets[row + 1].as_usize(), &mut item))
}

fn map_writer(array: &ArrayRef) -> Writer<'_> {
    let (offsets, entries) = (array.as_map().offsets(), array.as_map().entries());
    let [mut key, mut value] = [0, 1].map(|index| writer(&entries.fields()[index], entries.column(index)));
    Box::new(move |row, json| {
        push_joined(json, b"{}", offsets[row] as usize..offsets[row + 1] as usize, |entry, json| {
            let start = json.len();
            key(entry, json);
            if json[start] != b'"' {
                let unquoted = json.split_off(start);
                push_quoted(json, &String::from_utf8_lossy(&unquoted));
            }
            json.push(b':');
            value(entry, json);
        })
    })
}

fn scalar_writer<'a>(field: &'a FieldRef, array: &'a dyn Array) -> Writer<'a> {
    static OPTIONS: LazyLock<EncoderOptions> = LazyLock::new(|| EncoderOptions::default().with_explicit_nulls(true));
    if array.data_type().is_temporal()
        && let Ok(formatter) = ArrayFormatter::try_new(array, &FormatOptions::new().with_display_error(false))
    {
        return Box::new(move |row, json| match formatter.value(row).try_to_string() {
            Ok(text) => push_quoted(json, &text),
            Err(_) => {
                let ticks = cast(&array.slice(row, 1), &DataType::Int64).ok();
                json.extend(
                    ticks.map_or("null".into(), |ticks| ticks.as_primitive::<Int64Type>().value(0).to_string()).bytes(),
                );
            }
        });
    }
    let mut encoder = make_encoder(field, array, &OPTIONS).ok();
    Box::new(move |row, json| match &mut encoder {
        Some(encoder) if is_finite(array, row) => encoder.encode(row, json),
        _ => push_quoted(json, &array_value_to_string(array, row).unwrap_or_default()),
    })
}

fn is_finite(array: &dyn Array, row: usize) -> bool {
    match array.data_type() {
        DataType::Float64 => array.as_primitive::<Float64Type>().value(row).is_finite(),
        DataType::Float32 => array.as_primitive::<Float32Type>().value(row).is_finite(),
        _ => true,
    }
}
