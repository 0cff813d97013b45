//! A table's columns and partition values, as its log writes them.

use std::collections::{HashMap, HashSet};

use arrow::array::{ArrayRef, StringArray};
use arrow::compute::{CastOptions, cast_with_options};
use arrow::datatypes::{DataType, Fields, TimeUnit};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use thresher_formats::input::{FieldIdentity, Shape, TableField};
use thresher_formats::output::{PartitionKey, value_text};

/// One for each partition column, each in the one spelling that we give it.
pub type PartitionValues = Vec<Option<String>>;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Layout {
    /// Each name with its type, as a log has that, but with no metadata in it.
    pub columns: Vec<(String, Value)>,
    pub partition_by: Vec<String>,
}

impl Layout {
    pub fn new(columns: &Fields, partition_by: Vec<String>) -> Self {
        let columns = columns.iter().map(|field| (field.name().clone(), delta_type(field.data_type())));
        Self { columns: columns.collect(), partition_by }
    }

    pub(super) fn of_log(schema: &Value, partition_by: Vec<String>) -> Self {
        let column = |field: &Value| (text(&field["name"]), without_metadata(&field["type"]));
        Self { columns: fields_of(schema).iter().map(column).collect(), partition_by }
    }

    pub(super) fn schema_string(&self) -> String {
        struct_type(self.columns.iter().map(|(name, kind)| (name.as_str(), kind.clone()))).to_string()
    }

    pub fn type_of(&self, column: &str) -> Option<&Value> {
        self.columns.iter().find(|(name, _)| name == column).map(|(_, kind)| kind)
    }

    pub(super) fn has_plain_timestamp(&self) -> bool {
        self.columns.iter().any(|(_, kind)| has_part(kind, &|part| part == "timestamp_ntz"))
    }

    /// A column in which two fields of a struct differ only in their case. No reader would open such a table.
    pub fn column_with_twin_fields(&self) -> Option<&str> {
        let has_twins = |kind: &Value| {
            let names =
                HashSet::<_>::from_iter(fields_of(kind).iter().map(|field| text(&field["name"]).to_lowercase()));
            names.len() < fields_of(kind).len()
        };
        self.columns.iter().find(|(_, kind)| has_part(kind, &has_twins)).map(|(name, _)| name.as_str())
    }

    /// `None` if the key has other columns, or a value of another type.
    pub fn values_of_key(&self, key: &PartitionKey) -> Option<PartitionValues> {
        let values = HashMap::<_, _>::from_iter(key.values());
        (values.len() == self.partition_by.len()).then_some(())?;
        self.values(|name| values.get(name).cloned())
    }

    /// `text_of` gives a column's value in any spelling, or `None` if it has none, not even null.
    pub(super) fn values(&self, text_of: impl Fn(&str) -> Option<Option<String>>) -> Option<PartitionValues> {
        let value = |name: &String| match text_of(name)?.filter(|text| !text.is_empty()) {
            Some(text) => respelled(text, self.type_of(name)?.as_str()?).map(Some),
            None => Some(None),
        };
        self.partition_by.iter().map(value).collect()
    }

    pub fn key_of(&self, values: &PartitionValues) -> PartitionKey {
        PartitionKey::new(self.partition_by.iter().map(String::as_str).zip(values.iter().map(Option::as_deref)))
    }
}

/// Writers differ in how they spell a number or a time.
fn respelled(text: String, kind: &str) -> Option<String> {
    let data_type = match kind {
        "byte" | "short" | "integer" | "long" => DataType::Int64,
        "float" => DataType::Float32,
        "double" => DataType::Float64,
        "boolean" => DataType::Boolean,
        "date" => DataType::Date32,
        // A time that has an offset becomes that in UTC.
        "timestamp" | "timestamp_ntz" => DataType::Timestamp(TimeUnit::Microsecond, None),
        other => match other.strip_prefix("decimal(").and_then(|sizes| sizes.strip_suffix(')')?.split_once(',')) {
            Some((digits, scale)) => DataType::Decimal128(digits.trim().parse().ok()?, scale.trim().parse().ok()?),
            None => return Some(text),
        },
    };
    let strict = CastOptions { safe: false, ..CastOptions::default() };
    let value: ArrayRef = cast_with_options(&StringArray::from(vec![text]), &data_type, &strict).ok()?;
    let text = value_text(&value, 0).ok()??;
    let with_micros = || match text.split_once('.') {
        Some((seconds, fraction)) => format!("{seconds}.{fraction:0<6}"),
        None => format!("{text}.000000"),
    };
    Some(match kind {
        "timestamp" => with_micros().replace(' ', "T") + "Z",
        "timestamp_ntz" => with_micros(),
        "float" | "double" => text.replace("inf", "Infinity"),
        _ => text,
    })
}

fn text(value: &Value) -> String {
    value.as_str().unwrap_or_default().to_owned()
}

fn fields_of(kind: &Value) -> &[Value] {
    kind["fields"].as_array().map_or(&[], Vec::as_slice)
}

/// Whether a type, or any type inside it, is one of these.
fn has_part(kind: &Value, is_one: &dyn Fn(&Value) -> bool) -> bool {
    let parts = fields_of(kind).iter().map(|field| &field["type"]);
    let mut parts = parts.chain(["elementType", "keyType", "valueType"].iter().filter_map(|key| kind.get(key)));
    is_one(kind) || parts.any(|part| has_part(part, is_one))
}

fn struct_type<'a>(fields: impl Iterator<Item = (&'a str, Value)>) -> Value {
    let fields = fields.map(|(name, kind)| json!({"name": name, "type": kind, "nullable": true, "metadata": {}}));
    json!({"type": "struct", "fields": Vec::from_iter(fields)})
}

fn list_type(item: Value) -> Value {
    json!({"type": "array", "elementType": item, "containsNull": true})
}

fn map_type(key: Value, value: Value) -> Value {
    json!({"type": "map", "keyType": key, "valueType": value, "valueContainsNull": true})
}

fn delta_type(data_type: &DataType) -> Value {
    use DataType::*;
    match data_type {
        Boolean => "boolean".into(),
        Int8 => "byte".into(),
        Int16 => "short".into(),
        Int32 => "integer".into(),
        Int64 => "long".into(),
        Float32 => "float".into(),
        Float64 => "double".into(),
        Decimal128(digits, scale) => format!("decimal({digits},{scale})").into(),
        Utf8 | LargeUtf8 | Utf8View => "string".into(),
        Binary | LargeBinary | BinaryView => "binary".into(),
        Date32 => "date".into(),
        Timestamp(_, Some(_)) => "timestamp".into(),
        Timestamp(_, None) => "timestamp_ntz".into(),
        List(item) | LargeList(item) => list_type(delta_type(item.data_type())),
        Struct(fields) => {
            struct_type(fields.iter().map(|field| (field.name().as_str(), delta_type(field.data_type()))))
        }
        Map(entries, _) if let Struct(pair) = entries.data_type() => {
            map_type(delta_type(pair[0].data_type()), delta_type(pair[1].data_type()))
        }
        // No table has such a column, so it only has to differ from the others.
        other => other.to_string().into(),
    }
}

fn without_metadata(kind: &Value) -> Value {
    match kind["type"].as_str() {
        Some("struct") => struct_type(
            fields_of(kind)
                .iter()
                .map(|field| (field["name"].as_str().unwrap_or_default(), without_metadata(&field["type"]))),
        ),
        Some("array") => list_type(without_metadata(&kind["elementType"])),
        Some("map") => map_type(without_metadata(&kind["keyType"]), without_metadata(&kind["valueType"])),
        _ => kind.clone(),
    }
}

/// How a table's files and its log know its columns.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Mapping {
    None,
    Name,
    Id,
}

impl Mapping {
    pub fn physical_name(self, field: &Value) -> String {
        let mapped = field["metadata"].get("delta.columnMapping.physicalName").filter(|_| self != Self::None);
        text(mapped.unwrap_or(&field["name"]))
    }

    /// By the name of each column.
    pub fn physical_names(self, schema: &Value) -> HashMap<String, String> {
        fields_of(schema).iter().map(|field| (text(&field["name"]), self.physical_name(field))).collect()
    }

    pub fn table_fields(self, kind: &Value) -> Vec<TableField> {
        let field = |field: &Value| {
            let id = field["metadata"]["delta.columnMapping.id"].as_i64().filter(|_| self == Self::Id);
            let in_files =
                id.map_or_else(|| FieldIdentity::Name(self.physical_name(field)), |id| FieldIdentity::Id(id as i32));
            TableField { name: text(&field["name"]), in_files, shape: self.shape(&field["type"]) }
        };
        fields_of(kind).iter().map(field).collect()
    }

    fn shape(self, kind: &Value) -> Shape {
        match kind["type"].as_str() {
            Some("struct") => Shape::Struct(self.table_fields(kind)),
            Some("array") => Shape::List(Box::new(self.shape(&kind["elementType"]))),
            Some("map") => Shape::Map(Box::new([self.shape(&kind["keyType"]), self.shape(&kind["valueType"])])),
            _ => Shape::Scalar,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_partition_value_has_one_spelling() {
        for (kind, spellings, expected) in [
            (
                "timestamp",
                &["2024-03-01 10:00:00+01:00", "2024-03-01 09:00:00.000000"][..],
                "2024-03-01T09:00:00.000000Z",
            ),
            ("timestamp_ntz", &["2024-03-01 10:00:00.5", "2024-03-01 10:00:00.500000"], "2024-03-01 10:00:00.500000"),
            ("double", &["1", "1.0", "1.0E0"], "1.0"),
            ("double", &["-inf", "-Infinity"], "-Infinity"),
            ("decimal(5,2)", &["1.5", "1.50"], "1.50"),
            ("string", &[" 01"], " 01"),
        ] {
            for spelling in spellings.iter().chain([&expected]) {
                assert_eq!(respelled(spelling.to_string(), kind).as_deref(), Some(expected), "{spelling}");
            }
        }
        assert_eq!(respelled("x".into(), "long"), None);
    }
}
