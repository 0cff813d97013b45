//! What a check with `each` sees: a row for each element of a list.
//!
//! That row has the element under the list's name, the element's fields under their own, and the columns of the row
//! around it unless a field has their name.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, RecordBatch, RecordBatchOptions, UInt32Array};
use arrow::compute::take;
use arrow::datatypes::{Field, Schema, SchemaRef};
use thresher_base::{Error, OrInternal, Result};

#[derive(Debug)]
pub struct Elements {
    /// The names of the lists and structs that lead to the list.
    pub path: Vec<String>,
    /// The names that are wanted, if not all are.
    pub names: Option<BTreeSet<String>>,
}

impl Elements {
    pub fn schema(&self, rows: &SchemaRef) -> Result<SchemaRef> {
        Ok(self.flatten(&RecordBatch::new_empty(rows.clone()))?.0.schema())
    }

    /// Returns the elements, and the index of each one's row.
    pub fn flatten(&self, batch: &RecordBatch) -> Result<(RecordBatch, Vec<u32>)> {
        let is_wanted =
            |name: &String| self.path.contains(name) || self.names.as_ref().is_none_or(|names| names.contains(name));
        let named =
            batch.schema_ref().fields().iter().map(|field| field.name().clone()).zip(batch.columns().iter().cloned());
        let mut columns: Vec<(String, ArrayRef)> = named.filter(|(name, _)| is_wanted(name)).collect();
        let mut rows = Vec::from_iter(0..batch.num_rows() as u32);
        for name in &self.path {
            let index = columns
                .iter()
                .position(|(own, _)| own == name)
                .ok_or_else(|| Error::internal("`each` names no column"))?;
            let (_, mut array) = columns.remove(index);
            while let Some(lists) = array.as_list_opt::<i32>() {
                let lengths = (0..).zip(lists.offsets().lengths());
                let parents =
                    UInt32Array::from_iter_values(lengths.flat_map(|(row, length)| std::iter::repeat_n(row, length)));
                for (_, outer) in &mut columns {
                    *outer = take(outer, &parents, None).or_internal()?;
                }
                rows = parents.values().iter().map(|&parent| rows[parent as usize]).collect();
                array = lists.values().slice(lists.offsets()[0] as usize, parents.len());
            }
            columns.push((name.clone(), array.clone()));
            let fields =
                array.as_struct_opt().into_iter().flat_map(|fields| fields.fields().iter().zip(fields.columns()));
            for (field, values) in fields.filter(|(field, _)| is_wanted(field.name())) {
                columns.retain(|(outer, _)| outer != field.name());
                columns.push((field.name().clone(), values.clone()));
            }
        }
        let fields =
            Vec::from_iter(columns.iter().map(|(name, array)| Field::new(name, array.data_type().clone(), true)));
        let (arrays, options) = (
            columns.into_iter().map(|(_, array)| array).collect(),
            RecordBatchOptions::new().with_row_count(Some(rows.len())),
        );
        Ok((RecordBatch::try_new_with_options(Arc::new(Schema::new(fields)), arrays, &options).or_internal()?, rows))
    }
}
