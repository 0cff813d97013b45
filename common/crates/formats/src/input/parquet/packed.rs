//! Writes out as text the values that Parquet packs into a few bytes: intervals and UUIDs.
//!
//! The crate drops an interval's months, which would make one month a duration of zero. So it is told that
//! such a column holds plain bytes.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch, StringArray, StructArray};
use parquet::basic::{ConvertedType, LogicalType, Repetition};
use parquet::schema::types::{SchemaDescriptor, Type, TypePtr};

/// Gives the text that some bytes stand for.
type Spelling = fn(&[u8]) -> Option<String>;

/// A file's packed columns outside lists, by their paths.
pub struct Packed(HashMap<Vec<String>, Spelling>);

impl Packed {
    pub fn new(schema: &SchemaDescriptor) -> Self {
        let single = schema.columns().iter().filter(|column| column.max_rep_level() == 0);
        let packed = single.filter_map(|column| {
            let spelling: Spelling = match (column.converted_type(), column.logical_type_ref()) {
                (ConvertedType::INTERVAL, _) => interval,
                (_, Some(LogicalType::Uuid)) => uuid,
                _ => return None,
            };
            Some((column.path().parts().to_vec(), spelling))
        });
        Self(packed.collect())
    }

    pub fn unpack(&self, batch: RecordBatch) -> Option<RecordBatch> {
        if self.0.is_empty() {
            return Some(batch);
        }
        self.unpack_fields(&batch.into(), &[]).map(RecordBatch::from)
    }

    fn unpack_fields(&self, parent: &StructArray, path: &[String]) -> Option<StructArray> {
        let (mut fields, mut arrays) = (Vec::new(), Vec::new());
        for (field, array) in parent.fields().iter().zip(parent.columns()) {
            let path = [path, std::slice::from_ref(field.name())].concat();
            let array: ArrayRef = match (array.as_struct_opt(), array.as_fixed_size_binary_opt(), self.0.get(&path)) {
                (Some(inner), ..) => Arc::new(self.unpack_fields(inner, &path)?),
                (_, Some(values), Some(spell)) => {
                    Arc::new(values.iter().map(|bytes| spell(bytes?)).collect::<StringArray>())
                }
                _ => array.clone(),
            };
            fields.push(field.as_ref().clone().with_data_type(array.data_type().clone()));
            arrays.push(array);
        }
        StructArray::try_new(fields.into(), arrays, parent.nulls().cloned()).ok()
    }
}

/// The schema with plain bytes for the intervals outside lists, if it has any intervals.
pub fn without_intervals(schema: &SchemaDescriptor) -> Option<SchemaDescriptor> {
    let has_any = schema.columns().iter().any(|column| column.converted_type() == ConvertedType::INTERVAL);
    has_any.then(|| plain(&schema.root_schema_ptr(), true)).flatten().map(SchemaDescriptor::new)
}

fn plain(node: &TypePtr, is_root: bool) -> Option<TypePtr> {
    let info = node.get_basic_info();
    let repetition = if info.has_repetition() && !is_root { info.repetition() } else { Repetition::REQUIRED };
    Some(Arc::new(match &**node {
        _ if repetition == Repetition::REPEATED => return Some(node.clone()),
        Type::GroupType { fields, .. } => Type::GroupType {
            basic_info: info.clone(),
            fields: fields.iter().map(|field| plain(field, false)).collect::<Option<_>>()?,
        },
        Type::PrimitiveType { physical_type, type_length, .. } if info.converted_type() == ConvertedType::INTERVAL => {
            let bytes = Type::primitive_type_builder(info.name(), *physical_type).with_length(*type_length);
            bytes.with_repetition(repetition).build().ok()?
        }
        Type::PrimitiveType { .. } => return Some(node.clone()),
    }))
}

/// In ISO 8601. The format has no negative months or days, but Arrow writes them.
fn interval(bytes: &[u8]) -> Option<String> {
    let ([months, days, millis], []) = bytes.as_chunks::<4>() else { return None };
    let (months, days, millis) = (i32::from_le_bytes(*months), i32::from_le_bytes(*days), u32::from_le_bytes(*millis));
    let months = if months == 0 { String::new() } else { format!("{months}M") };
    Some(format!("P{months}{days}DT{}S", f64::from(millis) / 1000.0))
}

fn uuid(bytes: &[u8]) -> Option<String> {
    let hex = format!("{:032x}", u128::from_be_bytes(bytes.try_into().ok()?));
    Some([&hex[..8], &hex[8..12], &hex[12..16], &hex[16..20], &hex[20..]].join("-"))
}
