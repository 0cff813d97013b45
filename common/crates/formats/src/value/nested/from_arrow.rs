//! Converts Arrow's lists, structs and maps to a column's type, a whole array at a time.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, MapArray, StructArray, UInt32Array, new_null_array};
use arrow::buffer::{NullBuffer, OffsetBuffer};
use arrow::compute::{cast, is_null, nullif, take};
use arrow::datatypes::{DataType, Field};
use thresher_base::{OrInternal, Result};
use thresher_job::{Column, ColumnType, folded};

use super::{list_values, struct_values};
use crate::value::convert::convert_array;
use crate::value::{ColumnBuilder, Values};

/// `None` if the array has another shape than the builder's column.
pub fn convert(builder: &mut ColumnBuilder, array: &ArrayRef) -> Result<Option<Values>> {
    use DataType::*;
    let (column, field) = (&builder.column().clone(), builder.field());
    let children = builder.children();
    let values = match (column.kind, array.data_type()) {
        (ColumnType::List, List(_)) => {
            let lists = array.as_list::<i32>();
            convert_lists(column, field, &mut children[0], (lists.offsets(), lists.nulls()), lists.values())?
        }
        (ColumnType::List, LargeList(item) | FixedSizeList(item, _) | ListView(item) | LargeListView(item)) => {
            return convert(builder, &cast(array, &List(item.clone())).or_internal()?);
        }
        (ColumnType::List, Map(..)) => {
            let maps = array.as_map();
            let named = [("key", maps.keys()), ("value", maps.values())];
            let named =
                named.map(|(name, array)| (Arc::new(Field::new(name, array.data_type().clone(), true)), array.clone()));
            let entries: ArrayRef = Arc::new(StructArray::from(named.to_vec()));
            convert_lists(column, field, &mut children[0], (maps.offsets(), maps.nulls()), &entries)?
        }
        (ColumnType::Struct, Struct(_) | Map(..)) => {
            let spellings = Vec::from_iter(column.columns.iter().flat_map(|field| &field.from));
            let mut fields = Vec::new();
            for (declared, child) in column.columns.iter().zip(children) {
                let mut found = declared.from.iter().filter_map(|name| find(array, name, &spellings).transpose());
                let found = found.next().transpose()?;
                if array.null_count() < array.len() {
                    child.note_found(found.is_some());
                }
                let found = found.unwrap_or_else(|| new_null_array(&Null, array.len()));
                fields.push((child.field(), convert_array(child, &found)?));
            }
            let is_declared = |name: &&str| {
                spellings
                    .iter()
                    .flat_map(|from| from.split('.').take(1).chain([from.as_str()]))
                    .any(|from| folded(from) == folded(name))
            };
            let names = array.as_struct_opt().map(StructArray::column_names).unwrap_or_default();
            builder.note_undeclared(names.into_iter().filter(|name| !is_declared(name)).map(str::to_owned));
            struct_values(column, array.nulls().cloned(), fields)?
        }
        _ => return Ok(None),
    };
    Ok(Some(values))
}

fn convert_lists(
    column: &Column,
    field: usize,
    element: &mut ColumnBuilder,
    (offsets, nulls): (&OffsetBuffer<i32>, Option<&NullBuffer>),
    elements: &ArrayRef,
) -> Result<Values> {
    let (first, last) = (offsets[0], offsets[offsets.len() - 1]);
    let elements = convert_array(element, &elements.slice(first as usize, (last - first) as usize))?;
    let offsets = OffsetBuffer::new(offsets.iter().map(|offset| offset - first).collect());
    list_values(&column.columns[0], field, offsets, nulls.cloned(), elements)
}

/// The field of a struct, or the value of a map, that has this name or dotted path. It is null wherever `parent` is.
/// A name among `spellings` is not taken for another.
pub fn find(parent: &ArrayRef, name: &str, spellings: &[&String]) -> Result<Option<ArrayRef>> {
    let wanted = folded(name);
    let is_alike = |own: &str| folded(own) == wanted && !spellings.iter().any(|spelled| *spelled == own);
    let found = if let Some(maps) = parent.as_map_opt() {
        look_up(maps, name, is_alike)?
    } else if let Some(fields) = parent.as_struct_opt() {
        let alike = || Some(fields.column(fields.fields().iter().position(|field| is_alike(field.name()))?));
        fields.column_by_name(name).or_else(alike).cloned()
    } else {
        return Ok(None);
    };
    match (found, name.split_once('.')) {
        (Some(found), _) if parent.null_count() == 0 || found.data_type().is_null() => Ok(Some(found)),
        (Some(found), _) => nullif(&found, &is_null(parent).or_internal()?).map(Some).or_internal(),
        (None, Some((outer, inner))) => find(parent, outer, &[])?.map_or(Ok(None), |outer| find(&outer, inner, &[])),
        (None, None) => Ok(None),
    }
}

/// `None` if no map has the key.
fn look_up(maps: &MapArray, name: &str, is_alike: impl Fn(&str) -> bool) -> Result<Option<ArrayRef>> {
    let Ok(keys) = cast(maps.keys(), &DataType::Utf8View) else { return Ok(None) };
    let keys = keys.as_string_view();
    let entry = |ends: &[i32]| {
        let entries = (ends[0] as u32..ends[1] as u32).rev();
        let exact = entries.clone().find(|&entry| keys.value(entry as usize) == name);
        exact.or_else(|| entries.clone().find(|&entry| is_alike(keys.value(entry as usize))))
    };
    let entries: UInt32Array = maps.offsets().windows(2).map(entry).collect();
    (entries.null_count() < entries.len()).then(|| take(maps.values(), &entries, None).or_internal()).transpose()
}
