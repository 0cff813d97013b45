//! A few failing rows for each reason, taken while rejected and warned rows are written.
//!
//! Nothing is read back, so the rarest reason among millions of rows costs no more to find than the commonest.

use arrow::array::{Array, AsArray, RecordBatch};
use arrow::datatypes::Int64Type;
use serde::{Deserialize, Serialize};
use thresher_base::wording::truncate_chars;
use thresher_base::{Error, Result};
use thresher_formats::output::{PartitionKey, value_text};

use crate::quality::InvalidTexts;

const SAMPLE_ROWS: usize = 5;
const VALUE_CHARS: usize = 80;
const RAW_CHARS: usize = 400;

/// A reason for which rows are to be sampled.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct SampleSpec {
    pub reason: String,
    /// The only partition to take them from, if any.
    pub partition: Option<PartitionKey>,
    /// The columns that its rule is about.
    pub columns: Vec<usize>,
    /// The number of the nested field that it is about, whose invalid value stands for its whole column.
    pub field: Option<usize>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Sample {
    pub file: String,
    pub row: i64,
    /// The value of each of [`SampleSpec::columns`]. An invalid one is as the input had it.
    pub values: Vec<Option<String>>,
    pub raw: Option<String>,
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

/// Offers rejected or warned rows of one partition to `samples`, which has an entry for each of `wanted`.
pub(super) fn sample_batch(
    wanted: &[SampleSpec],
    partition: &PartitionKey,
    batch: &RecordBatch,
    samples: &mut [Samples],
) -> Result<()> {
    let [.., errors, files, lines, raws, invalid] = batch.columns() else {
        return Err(Error::internal("rows without reasons were sampled"));
    };
    let mut wanted: Vec<_> = wanted.iter().zip(samples).collect();
    wanted.retain(|(wanted, _)| wanted.partition.as_ref().is_none_or(|only| only == partition));
    let (errors, lines) = (errors.as_list::<i32>(), lines.as_primitive::<Int64Type>());
    let (reasons, files, raws) = (errors.values().as_string::<i32>(), files.as_string_view(), raws.as_string_view());
    for (index, offsets) in errors.value_offsets().windows(2).enumerate() {
        let (file, row) = (files.value(index), lines.value(index));
        let has_reason = |wanted: &str| (offsets[0]..offsets[1]).any(|offset| reasons.value(offset as usize) == wanted);
        for (wanted, samples) in wanted.iter_mut().filter(|(wanted, _)| has_reason(&wanted.reason)) {
            if !samples.would_keep(file, row) {
                continue;
            }
            let invalid = InvalidTexts::at(invalid, index);
            let value = |&column: &usize| {
                let value = invalid.get(wanted.field.unwrap_or(column)).or(value_text(batch.column(column), index)?);
                Ok(value.map(|value| truncate_chars(&value, VALUE_CHARS)))
            };
            let values = wanted.columns.iter().map(value).collect::<Result<_>>()?;
            let raw = raws.is_valid(index).then(|| truncate_chars(raws.value(index), RAW_CHARS));
            samples.add(Sample { file: file.to_owned(), row, values, raw });
        }
    }
    Ok(())
}
