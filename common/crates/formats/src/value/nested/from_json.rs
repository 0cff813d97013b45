//! Builds a list or a struct from JSON that is known to be valid.

use std::collections::BTreeSet;

use arrow::array::NullBufferBuilder;
use arrow::buffer::OffsetBuffer;
use thresher_job::{Column, ColumnType};

use super::{list_values, struct_values};
use crate::json::keys::{KeyMatcher, ValueSpan};
use crate::json::scan::{self, Kind, ScanResult};
use crate::value::{ColumnBuilder, Values};

pub struct Nested {
    /// One for each of the column's `columns`.
    pub children: Vec<ColumnBuilder>,
    shape: Shape,
    nulls: NullBufferBuilder,
    has_had_object: bool,
}

enum Shape {
    /// Where each list ends among the elements, after a first 0.
    List(Vec<i32>),
    Struct(Box<KeyMatcher>),
}

const WAS_VALIDATED: &str = "the record was scanned before";

impl Nested {
    pub fn new(column: &Column, children: Vec<ColumnBuilder>) -> Self {
        let shape = match column.kind {
            ColumnType::List => Shape::List(vec![0]),
            _ => Shape::Struct(Box::new(KeyMatcher::new(
                &column.columns,
                &Vec::from_iter((0..children.len()).map(Some)),
            ))),
        };
        Self { children, shape, nulls: NullBufferBuilder::new(0), has_had_object: false }
    }

    pub fn append_null(&mut self) {
        self.nulls.append_null();
        match &mut self.shape {
            Shape::List(ends) => ends.push(self.children[0].len() as i32),
            Shape::Struct(_) => self.children.iter_mut().for_each(ColumnBuilder::push_null),
        }
    }

    /// Appends the value that starts at `at`, and returns its end. Appends nothing if it has another shape.
    #[inline]
    pub fn append(&mut self, json: &str, at: usize) -> Option<usize> {
        let bytes = json.as_bytes();
        let end = match (&mut self.shape, bytes[at]) {
            (Shape::List(ends), b'[') => {
                let element = &mut self.children[0];
                let end = scan::scan_items(bytes, at, 0, b']', |start| push_element(element, json, start));
                ends.push(element.len() as i32);
                end
            }
            (Shape::Struct(keys), b'{') => keys.scan(bytes, at..bytes.len()).inspect(|_| {
                keys.accept_record();
                self.has_had_object = true;
                for (field, &ValueSpan { start, end, kind, .. }) in self.children.iter_mut().zip(&keys.spans) {
                    field.push_json(json, start..end, kind);
                }
            }),
            (Shape::List(_), b'{') if is_entry(self.children[0].column()) => {
                let (entries, end) = as_entries(json, at).expect(WAS_VALIDATED);
                return self.append(&entries, 0).map(|_| end);
            }
            _ => return None,
        };
        self.nulls.append_non_null();
        Some(end.expect(WAS_VALIDATED))
    }

    /// Moves what the keys have shown to the fields' evidence, and returns the keys that are no field's.
    pub fn note_keys(&mut self) -> BTreeSet<String> {
        let Shape::Struct(keys) = &mut self.shape else { return BTreeSet::new() };
        std::mem::take(&mut keys.twins).into_iter().for_each(|field| self.children[field].note_twin_keys());
        let unseen = keys.unseen_columns();
        for (index, field) in self.children.iter_mut().enumerate().filter(|_| self.has_had_object) {
            field.note_found(!unseen.contains(&index));
        }
        std::mem::take(&mut keys.undeclared)
    }

    pub fn finish(&mut self, column: &Column, field: usize) -> Values {
        let nulls = self.nulls.finish();
        let values = match &mut self.shape {
            Shape::List(ends) => {
                let offsets = OffsetBuffer::new(std::mem::replace(ends, vec![0]).into());
                list_values(&column.columns[0], field, offsets, nulls, self.children[0].finish())
            }
            Shape::Struct(_) => struct_values(
                column,
                nulls,
                self.children.iter_mut().map(|child| (child.field(), child.finish())).collect(),
            ),
        };
        values.expect("each builder has as many values as were counted")
    }
}

#[inline]
fn push_element(element: &mut ColumnBuilder, json: &str, start: usize) -> ScanResult<usize> {
    if let Some(end) = element.push_nested_at(json, start) {
        return Ok(end);
    }
    let (end, kind): (usize, Kind) = scan::value(json.as_bytes(), start, 0)?;
    element.push_json(json, start..end, kind);
    Ok(end)
}

/// Whether a list of these is how a map is declared.
fn is_entry(element: &Column) -> bool {
    element.kind == ColumnType::Struct
        && element.columns.iter().all(|field| field.from == ["key"] || field.from == ["value"])
}

/// Rewrites an object as a list of its entries, and returns its end too.
fn as_entries(json: &str, at: usize) -> ScanResult<(String, usize)> {
    let (bytes, mut entries) = (json.as_bytes(), Vec::new());
    let end = scan::scan_items(bytes, at, 0, b'}', |key| {
        let key_end = scan::string(bytes, key)?.0;
        let value = scan::skip_colon(bytes, key_end)?;
        let end = scan::value(bytes, value, 0)?.0;
        entries.push(format!(r#"{{"key":{},"value":{}}}"#, &json[key..key_end], &json[value..end]));
        Ok(end)
    })?;
    Ok((format!("[{}]", entries.join(",")), end))
}
