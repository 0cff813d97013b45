//! What a source's rejected and warned rows may show of the input: `raw`, and nothing of a sensitive column.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch, StringViewArray, new_null_array};
use serde_json::Value;
use thresher_base::wording::truncate_chars;
use thresher_base::{OrInternal, Result};
use thresher_formats::input::{Batch, rows_as_json};
use thresher_formats::value::Values;
use thresher_job::{Raw, Source};

/// More than a sample shows of a value.
const MAX_INVALID_CHARS: usize = 100;

/// All of the source's columns, in which the sensitive ones are null.
pub(super) fn columns(source: &Source, batch: &Batch) -> Vec<ArrayRef> {
    let arrays = source
        .columns
        .iter()
        .zip(&batch.columns)
        .filter_map(|(column, values)| Some((column, &values.as_ref()?.array)));
    arrays
        .map(
            |(column, array)| {
                if column.sensitive { new_null_array(array.data_type(), array.len()) } else { array.clone() }
            },
        )
        .collect()
}

/// The `_raw` of each row. The batch was read with a selection, and for [`Raw::Declared`] with all columns.
pub(super) fn raw_records(source: &Source, batch: &Batch) -> Result<Vec<Option<String>>> {
    let mut records: Vec<Option<String>> = match source.raw {
        Raw::All => batch.origins.iter().map(|origin| Some(origin.raw.clone())).collect(),
        Raw::Declared => declared_records(source, batch)?.into_iter().map(Some).collect(),
        Raw::None => vec![None; batch.rows],
    };
    if !source.may_quote_records() {
        // Nothing tells which part of it is which.
        batch.malformed.iter().for_each(|&row| records[row as usize] = None);
    }
    Ok(records)
}

fn shown_columns<'a>(source: &'a Source, batch: &'a Batch) -> impl Iterator<Item = (usize, &'a Values)> {
    let read = batch.columns.iter().enumerate().filter_map(|(index, values)| Some((index, values.as_ref()?)));
    read.filter(|(index, _)| !source.columns[*index].sensitive)
}

/// Each row as a JSON object of its values under their names in the input. An invalid one is as the input had it.
fn declared_records(source: &Source, batch: &Batch) -> Result<Vec<String>> {
    let (mut records, mut seen) = (vec![Vec::new(); batch.rows], BTreeSet::new());
    for (index, values) in shown_columns(source, batch) {
        let name = &source.columns[index].from[0];
        if !seen.insert(name) {
            continue;
        }
        let objects = rows_as_json(&RecordBatch::try_from_iter([(name, values.array.clone())]).or_internal()?);
        for ((row, object), members) in (0..).zip(objects).zip(&mut records) {
            members.push(match values.invalid_texts.get(&row) {
                Some(text) => format!("{}:{}", Value::from(name.as_str()), Value::from(text.as_str())),
                None => object[1..object.len() - 1].to_owned(),
            });
        }
    }
    Ok(records.iter().map(|members| format!("{{{}}}", members.join(","))).collect())
}

/// What the input had in a row's invalid fields, by their number. It travels as a column of JSON, to the samples.
#[derive(Default)]
pub struct InvalidTexts(BTreeMap<usize, String>);

impl InvalidTexts {
    pub(super) fn column(source: &Source, batch: &Batch) -> ArrayRef {
        let mut rows: Vec<BTreeMap<usize, String>> = vec![BTreeMap::new(); batch.rows];
        for (index, values) in shown_columns(source, batch).filter(|_| source.raw != Raw::None) {
            let nested =
                values.nested.iter().filter_map(|failure| Some((&failure.row, failure.field, failure.text.as_ref()?)));
            for (row, field, text) in values.invalid_texts.iter().map(|(row, text)| (row, index, text)).chain(nested) {
                rows[*row as usize].insert(field, truncate_chars(text, MAX_INVALID_CHARS));
            }
        }
        let json = |texts: &BTreeMap<_, _>| (!texts.is_empty()).then(|| serde_json::to_string(texts).ok()).flatten();
        Arc::new(StringViewArray::from_iter(rows.iter().map(json)))
    }

    pub fn at(column: &ArrayRef, row: usize) -> Self {
        let json = column.is_valid(row).then(|| column.as_string_view().value(row));
        Self(json.and_then(|json| serde_json::from_str(json).ok()).unwrap_or_default())
    }

    pub fn get(&self, column: usize) -> Option<String> {
        self.0.get(&column).cloned()
    }
}
