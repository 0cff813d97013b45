//! A Parquet file of a Delta table. The table's log says what its columns are named, and which of its rows are deleted.

use std::ops::Range;
use std::sync::Arc;

use parquet::arrow::arrow_reader::ArrowReaderMetadata;
use parquet::errors::ParquetError;
use parquet::schema::types::{SchemaDescriptor, Type, TypePtr};
use serde::{Deserialize, Serialize};
use thresher_base::Result;

use super::{ParquetFile, unreadable_footer};

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct InTable {
    pub fields: Arc<Vec<TableField>>,
    /// Row numbers, ascending.
    pub deleted: Vec<Range<u64>>,
}

/// A column of the table, or a field of a struct in one.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct TableField {
    pub name: String,
    pub in_files: FieldIdentity,
    pub shape: Shape,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum FieldIdentity {
    Name(String),
    Id(i32),
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Shape {
    Scalar,
    Struct(Vec<TableField>),
    List(Box<Shape>),
    /// Its keys and its values.
    Map(Box<[Shape; 2]>),
}

impl InTable {
    /// The file's metadata, with the table's names. A field that the table no longer has gets the empty name.
    pub(super) fn footer(&self, file: &ParquetFile) -> Result<ArrowReaderMetadata> {
        let footer = file.footer(None)?;
        let root = footer.parquet_schema().root_schema_ptr();
        let fields = renamed_fields(root.get_fields(), &self.fields);
        let fields = fields.map_err(|_| unreadable_footer(file.reader().location()))?;
        if fields == root.get_fields() {
            return Ok(footer);
        }
        let root = Type::GroupType { basic_info: root.get_basic_info().clone(), fields };
        file.footer(Some(SchemaDescriptor::new(Arc::new(root))))
    }

    /// The same, for these rows of the file.
    pub(in crate::input) fn within(&self, rows: &Range<u64>) -> Self {
        let clipped = self.deleted.iter().map(|deleted| deleted.start.max(rows.start)..deleted.end.min(rows.end));
        Self { fields: self.fields.clone(), deleted: clipped.filter(|deleted| !deleted.is_empty()).collect() }
    }

    /// The `rows` that are not deleted, counted from their start. With a `selection`, only those of them that it lists.
    pub(super) fn live_rows(&self, rows: &Range<u64>, selection: Option<&[u64]>) -> Vec<u64> {
        let starts = [rows.start].into_iter().chain(self.deleted.iter().map(|deleted| deleted.end));
        let ends = self.deleted.iter().map(|deleted| deleted.start).chain([rows.end]);
        let live = Vec::from_iter(starts.zip(ends).flat_map(|(start, end)| start - rows.start..end - rows.start));
        match selection {
            Some(selection) => selection.iter().filter_map(|&row| live.get(row as usize).copied()).collect(),
            None => live,
        }
    }
}

fn renamed_fields(nodes: &[TypePtr], fields: &[TableField]) -> Result<Vec<TypePtr>, ParquetError> {
    let rename = |node: &TypePtr| {
        let info = node.get_basic_info();
        let field = fields.iter().find(|field| match &field.in_files {
            FieldIdentity::Name(name) => name.eq_ignore_ascii_case(info.name()),
            FieldIdentity::Id(id) => info.has_id() && info.id() == *id,
        });
        field.map_or_else(|| renamed(node, "", &Shape::Scalar), |field| renamed(node, &field.name, &field.shape))
    };
    nodes.iter().map(rename).collect()
}

fn renamed(node: &TypePtr, name: &str, shape: &Shape) -> Result<TypePtr, ParquetError> {
    let info = node.get_basic_info();
    let (id, logical) = (info.has_id().then(|| info.id()), info.logical_type_ref().cloned());
    Ok(Arc::new(match &**node {
        Type::PrimitiveType { .. } if name == info.name() => return Ok(node.clone()),
        Type::PrimitiveType { physical_type, type_length, scale, precision, .. } => {
            let sized = Type::primitive_type_builder(name, *physical_type).with_length(*type_length);
            let typed = sized.with_scale(*scale).with_precision(*precision).with_logical_type(logical);
            typed.with_converted_type(info.converted_type()).with_repetition(info.repetition()).with_id(id).build()?
        }
        Type::GroupType { fields, .. } => {
            let group = Type::group_type_builder(name).with_fields(renamed_children(fields, shape)?);
            let typed = group.with_logical_type(logical).with_converted_type(info.converted_type());
            typed.with_repetition(info.repetition()).with_id(id).build()?
        }
    }))
}

fn renamed_children(nodes: &[TypePtr], shape: &Shape) -> Result<Vec<TypePtr>, ParquetError> {
    let parts = match shape {
        Shape::Scalar => return Ok(nodes.to_vec()),
        Shape::Struct(fields) => return renamed_fields(nodes, fields),
        Shape::List(item) => std::slice::from_ref(&**item),
        Shape::Map(entry) => &entry[..],
    };
    let [repeated] = nodes else { return Ok(nodes.to_vec()) };
    let is_legacy_item = repeated.name() == "array" || repeated.name().ends_with("_tuple");
    Ok(vec![match &**repeated {
        Type::GroupType { basic_info, fields } if fields.len() == parts.len() && !is_legacy_item => {
            let fields = fields.iter().zip(parts).map(|(node, shape)| renamed(node, node.name(), shape));
            Arc::new(Type::GroupType { basic_info: basic_info.clone(), fields: fields.collect::<Result<_, _>>()? })
        }
        _ => renamed(repeated, repeated.name(), &parts[0])?,
    }])
}
