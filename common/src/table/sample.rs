//! A few failing rows for each reason, taken while rejected and warned rows are written.
//!
//! Nothing is read back, so the rarest reason among millions of rows costs no more to find than the commonest.

use arrow::array::{AsArray, RecordBatch};
use arrow::datatypes::Int64Type;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use thresher_base::wording::truncate_chars;
use thresher_base::{Error, Result};
use thresher_formats::input::folded;
use thresher_formats::output::value_text;

const SAMPLE_ROWS: usize = 5;
const VALUE_CHARS: usize = 80;
const RAW_CHARS: usize = 400;
/// A longer record is not parsed again for its invalid value.
const MAX_PARSED_BYTES: usize = 1 << 20;

/// A reason for which rows are to be sampled.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct SampleSpec {
    pub reason: String,
    /// The columns that its rule is about.
    pub columns: Vec<usize>,
    /// The names under which an invalid value may be found in the raw record, since its column holds null.
    pub input_names: Vec<String>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Sample {
    pub file: String,
    pub row: i64,
    /// The value of each of [`SampleSpec::columns`].
    pub values: Vec<Option<String>>,
    pub raw: String,
}

/// The first rows by file and line, so that the samples do not depend on how the input was split.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Samples(Vec<Sample>);

impl Samples {
    pub fn rows(&self) -> &[Sample] {
        &self.0
    }

    pub fn merge(&mut self, other: Self) {
        other.0.into_iter().for_each(|sample| self.add(sample));
    }

    fn would_keep(&self, file: &str, row: i64) -> bool {
        self.0.get(SAMPLE_ROWS - 1).is_none_or(|last| (file, row) < (last.file.as_str(), last.row))
    }

    fn add(&mut self, sample: Sample) {
        let index = self.0.partition_point(|other| (&other.file, other.row) < (&sample.file, sample.row));
        self.0.insert(index, sample);
        self.0.truncate(SAMPLE_ROWS);
    }
}

/// Offers a batch of rejected or warned rows to `samples`, which has an entry for each of `wanted`.
pub(super) fn sample_batch(wanted: &[SampleSpec], batch: &RecordBatch, samples: &mut [Samples]) -> Result<()> {
    if wanted.is_empty() {
        return Ok(());
    }
    let [.., errors, files, lines, raws] = batch.columns() else {
        return Err(Error::internal("rows without reasons were sampled"));
    };
    let (errors, lines) = (errors.as_list::<i32>(), lines.as_primitive::<Int64Type>());
    let (reasons, files, raws) = (errors.values().as_string::<i32>(), files.as_string_view(), raws.as_string_view());
    for (index, offsets) in errors.value_offsets().windows(2).enumerate() {
        let (file, row) = (files.value(index), lines.value(index));
        for reason in (offsets[0]..offsets[1]).map(|offset| reasons.value(offset as usize)) {
            let found = wanted.iter().zip(&mut *samples).find(|(wanted, _)| wanted.reason == reason);
            let Some((wanted, samples)) = found.filter(|(_, samples)| samples.would_keep(file, row)) else { continue };
            let raw = raws.value(index);
            let value = |&column: &usize| {
                let value = value_text(batch.column(column), index)?.or_else(|| raw_value(raw, &wanted.input_names));
                Ok(value.map(|value| truncate_chars(&value, VALUE_CHARS)))
            };
            let values = wanted.columns.iter().map(value).collect::<Result<_>>()?;
            samples.add(Sample { file: file.to_owned(), row, values, raw: truncate_chars(raw, RAW_CHARS) });
        }
    }
    Ok(())
}

/// The value under the first of these names or dotted paths, if the record is JSON.
fn raw_value(raw: &str, names: &[String]) -> Option<String> {
    fn field<'a>(record: &'a Value, name: &str) -> Option<&'a Value> {
        let (fields, wanted) = (record.as_object()?, folded(name));
        fields.get(name).or_else(|| fields.iter().find(|(key, _)| folded(key) == wanted).map(|(_, value)| value))
    }
    if names.is_empty() || raw.len() > MAX_PARSED_BYTES {
        return None;
    }
    let record: Value = serde_json::from_str(raw).ok()?;
    let mut values =
        names.iter().filter_map(|name| field(&record, name).or_else(|| name.split('.').try_fold(&record, field)));
    values.find(|value| !value.is_null()).map(|value| value.as_str().map_or_else(|| value.to_string(), str::to_owned))
}
