//! Formats as text the logical types that Parquet stores in fixed-length byte arrays: intervals and UUIDs.
//!
//! The crate drops an interval's months, which would make one month a duration of zero. So it is told that
//! such a column holds plain bytes.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch, StringArray, StructArray};
use arrow::error::ArrowError;
use parquet::basic::{ConvertedType, LogicalType, Repetition};
use parquet::schema::types::{SchemaDescriptor, Type, TypePtr};

/// Gives the text that some bytes stand for.
type Formatter = fn(&[u8]) -> Option<String>;

/// The formatters of a file's interval and UUID columns outside lists, by the columns' paths.
pub struct TextFormatters(HashMap<Vec<String>, Formatter>);

impl TextFormatters {
    pub fn new(schema: &SchemaDescriptor) -> Self {
        let not_repeated = schema.columns().iter().filter(|column| column.max_rep_level() == 0);
        let formatters = not_repeated.filter_map(|column| {
            let formatter: Formatter = match (column.converted_type(), column.logical_type_ref()) {
                (ConvertedType::INTERVAL, _) => format_interval,
                (_, Some(LogicalType::Uuid)) => format_uuid,
                _ => return None,
            };
            Some((column.path().parts().to_vec(), formatter))
        });
        Self(formatters.collect())
    }

    pub fn apply(&self, batch: RecordBatch) -> Result<RecordBatch, ArrowError> {
        if self.0.is_empty() {
            return Ok(batch);
        }
        self.apply_to_fields(&batch.into(), &[]).map(RecordBatch::from)
    }

    fn apply_to_fields(&self, parent: &StructArray, path: &[String]) -> Result<StructArray, ArrowError> {
        let (mut fields, mut arrays) = (Vec::new(), Vec::new());
        for (field, array) in parent.fields().iter().zip(parent.columns()) {
            let path = [path, std::slice::from_ref(field.name())].concat();
            let array: ArrayRef = match (array.as_struct_opt(), array.as_fixed_size_binary_opt(), self.0.get(&path)) {
                (Some(inner), ..) => Arc::new(self.apply_to_fields(inner, &path)?),
                (_, Some(values), Some(format)) => {
                    Arc::new(values.iter().map(|bytes| format(bytes?)).collect::<StringArray>())
                }
                _ => array.clone(),
            };
            fields.push(field.as_ref().clone().with_data_type(array.data_type().clone()));
            arrays.push(array);
        }
        StructArray::try_new(fields.into(), arrays, parent.nulls().cloned())
    }
}

/// The schema with plain bytes for the intervals outside lists, if it has any intervals.
pub fn without_intervals(schema: &SchemaDescriptor) -> Option<SchemaDescriptor> {
    let has_any = schema.columns().iter().any(|column| column.converted_type() == ConvertedType::INTERVAL);
    has_any.then(|| intervals_as_bytes(&schema.root_schema_ptr(), true)).flatten().map(SchemaDescriptor::new)
}

fn intervals_as_bytes(node: &TypePtr, is_root: bool) -> Option<TypePtr> {
    let info = node.get_basic_info();
    let repetition = if info.has_repetition() && !is_root { info.repetition() } else { Repetition::REQUIRED };
    Some(Arc::new(match &**node {
        _ if repetition == Repetition::REPEATED => return Some(node.clone()),
        Type::GroupType { fields, .. } => Type::GroupType {
            basic_info: info.clone(),
            fields: fields.iter().map(|field| intervals_as_bytes(field, false)).collect::<Option<_>>()?,
        },
        Type::PrimitiveType { physical_type, type_length, .. } if info.converted_type() == ConvertedType::INTERVAL => {
            let bytes = Type::primitive_type_builder(info.name(), *physical_type).with_length(*type_length);
            bytes.with_repetition(repetition).build().ok()?
        }
        Type::PrimitiveType { .. } => return Some(node.clone()),
    }))
}

/// In ISO 8601. The format has no negative months or days, but Arrow writes them.
pub fn format_interval(bytes: &[u8]) -> Option<String> {
    let ([months, days, millis], []) = bytes.as_chunks::<4>() else { return None };
    let (months, days, millis) = (i32::from_le_bytes(*months), i32::from_le_bytes(*days), u32::from_le_bytes(*millis));
    let months = if months == 0 { String::new() } else { format!("{months}M") };
    Some(format!("P{months}{days}DT{}S", f64::from(millis) / 1000.0))
}

pub fn format_uuid(bytes: &[u8]) -> Option<String> {
    let hex = format!("{:032x}", u128::from_be_bytes(bytes.try_into().ok()?));
    Some([&hex[..8], &hex[8..12], &hex[12..16], &hex[16..20], &hex[20..]].join("-"))
}
