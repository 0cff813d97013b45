//! Finds a source's columns in a Parquet schema, and chooses the Arrow types to decode them as.

use std::collections::HashSet;
use std::ops::Range;
use std::sync::Arc;

use arrow::datatypes::{DataType, FieldRef, Fields, Schema, TimeUnit};
use parquet::basic::{Encoding, Type};
use parquet::file::metadata::{ColumnChunkMetaData, RowGroupMetaData};
use thresher_job::Column;

use crate::input::names::Names;

/// Where a source's column is stored in a file.
#[derive(Debug, Clone)]
pub struct StoredColumn {
    /// The index of its top-level field.
    pub root: usize,
    /// The names of the top-level field and of the structs' fields below it, and last perhaps a map's key.
    pub path: Vec<String>,
    /// The leaf columns that hold it.
    pub leaves: Range<usize>,
    pub is_text: bool,
}

/// Finds names among the fields of a file, or of a struct in it.
pub struct FieldIndex<'a> {
    fields: &'a Fields,
    pub names: Names<'a>,
    /// The index of each field's first leaf column, and then the end of the last field's.
    first_leaves: Vec<usize>,
}

impl<'a> FieldIndex<'a> {
    pub fn new(fields: &'a Fields, first_leaf: usize) -> Self {
        let mut first_leaves = vec![first_leaf];
        for field in fields {
            first_leaves.push(first_leaves[first_leaves.len() - 1] + leaf_count(field.data_type()));
        }
        Self { fields, names: Names::new(fields.iter().map(|field| field.name().as_str())), first_leaves }
    }

    pub fn for_columns(self, columns: &[Column]) -> Self {
        Self { names: self.names.for_columns(columns), ..self }
    }

    /// The index of the field that a leaf column belongs to.
    pub fn field_of(&self, leaf: usize) -> usize {
        self.first_leaves.partition_point(|first| *first <= leaf) - 1
    }

    pub fn locate(&self, column: &Column) -> Option<StoredColumn> {
        column.from.iter().find_map(|name| self.find(name))
    }

    fn find(&self, name: &str) -> Option<StoredColumn> {
        if let Some(index) = self.names.find(name) {
            let field = &self.fields[index];
            let leaves = self.first_leaves[index]..self.first_leaves[index + 1];
            let path = vec![field.name().clone()];
            return Some(StoredColumn { root: index, path, leaves, is_text: is_text(field.data_type()) });
        }
        let (outer, inner) = name.split_once('.')?;
        let index = self.names.find(outer)?;
        if matches!(self.fields[index].data_type(), DataType::Map(..)) {
            let mut whole = self.find(outer)?;
            whole.path.push(inner.to_owned());
            return Some(whole);
        }
        let DataType::Struct(fields) = self.fields[index].data_type() else { return None };
        let mut stored = FieldIndex::new(fields, self.first_leaves[index]).find(inner)?;
        stored.path.insert(0, self.fields[index].name().clone());
        Some(StoredColumn { root: index, ..stored })
    }
}

fn leaf_count(data_type: &DataType) -> usize {
    use DataType::*;
    match data_type {
        Struct(fields) => fields.iter().map(|field| leaf_count(field.data_type())).sum(),
        List(item) | LargeList(item) | ListView(item) | LargeListView(item) | FixedSizeList(item, _) | Map(item, _) => {
            leaf_count(item.data_type())
        }
        _ => 1,
    }
}

fn is_text(data_type: &DataType) -> bool {
    match data_type {
        DataType::Dictionary(_, value) => is_text(value),
        other => other.is_string(),
    }
}

/// The schema to decode a row group with. The `number_leaves` never become dictionaries.
pub fn for_row_group(schema: &Schema, group: &RowGroupMetaData, number_leaves: &HashSet<usize>) -> Schema {
    Schema::new(retyped(schema.fields(), group, number_leaves, 0))
}

fn retyped(fields: &Fields, group: &RowGroupMetaData, number_leaves: &HashSet<usize>, mut leaf: usize) -> Fields {
    let retype = |field: &Arc<arrow::datatypes::Field>| {
        let data_type = match (field.data_type(), group.columns().get(leaf)) {
            (DataType::Struct(fields), _) => DataType::Struct(retyped(fields, group, number_leaves, leaf)),
            (DataType::List(item), _) => DataType::List(retyped_item(item, group, leaf)),
            (DataType::Map(entries, sorted), _) => DataType::Map(retyped_item(entries, group, leaf), *sorted),
            (text, Some(chunk)) if is_text(text) && is_all_dictionary(chunk) && !number_leaves.contains(&leaf) => {
                DataType::Dictionary(Box::new(DataType::Int32), Box::new(DataType::Utf8))
            }
            (text, _) if is_text(text) => DataType::Utf8View,
            (DataType::Dictionary(_, value), _) => (**value).clone(),
            // As nanoseconds, Spark's dates before 1677 and after 2262 would overflow.
            (DataType::Timestamp(..), Some(chunk)) if chunk.column_type() == Type::INT96 => {
                DataType::Timestamp(TimeUnit::Microsecond, None)
            }
            (other, _) => other.clone(),
        };
        leaf += leaf_count(field.data_type());
        field.as_ref().clone().with_data_type(data_type)
    };
    fields.iter().map(retype).collect()
}

/// What lies in a list is never read as a dictionary.
fn retyped_item(item: &FieldRef, group: &RowGroupMetaData, leaf: usize) -> FieldRef {
    let leaves = (leaf..leaf + leaf_count(item.data_type())).collect();
    retyped(&Fields::from(vec![item.clone()]), group, &leaves, leaf)[0].clone()
}

fn is_all_dictionary(chunk: &ColumnChunkMetaData) -> bool {
    let pages = chunk.page_encoding_stats_mask();
    pages.is_some_and(|pages| pages.is_only(Encoding::RLE_DICTIONARY) || pages.is_only(Encoding::PLAIN_DICTIONARY))
}
