//! Reads files as a run does, and checks what must hold for every file: range boundaries change nothing, and reading a
//! selection of records gives the same rows as reading all of them.

mod csv;
mod errors;
mod files;
mod json;
pub mod parquet;
mod properties;

use std::sync::Arc;

use arrow::util::display::array_value_to_string;
use tempfile::TempDir;
use thresher_base::Location;
use thresher_job::{Job, JobFile, Overrides};

use super::*;

/// The columns of most cases.
pub const ID_NAME: &str = "id = 'int'\nname = { type = 'text', optional = true }";

pub fn source(options: &str, columns: &str) -> Arc<Source> {
    let text =
        format!("name = 'j'\ninput = 'in'\noutput = 'out'\n[sources.s]\n{options}\n[sources.s.columns]\n{columns}");
    let file = JobFile::new("job.toml".into(), Location::from_path("/".as_ref()).unwrap(), text);
    Job::parse(file, &Overrides::default()).unwrap().sources[0].clone()
}

pub struct TestFile {
    pub file: FileRef,
    _folder: TempDir,
}

/// Everything that a run learns from a file.
#[derive(Debug, Clone, PartialEq)]
struct Outcome {
    /// Values joined with `|`, where `!` is invalid; or `malformed`.
    rows: Vec<String>,
    lines: Vec<u64>,
    raws: Vec<String>,
    detected: Detected,
    undeclared: Vec<String>,
    warnings: Vec<String>,
}

impl TestFile {
    pub fn new(name: &str, bytes: impl AsRef<[u8]>) -> Self {
        let folder = TempDir::new().unwrap();
        let location = Location::from_path(&folder.path().join(name)).unwrap();
        std::fs::write(location.path(), &bytes).unwrap();
        Self { file: FileRef { location, size: bytes.as_ref().len() as u64, version: None }, _folder: folder }
    }

    fn file_ranges(&self, source: &Source, target_weight: u64) -> Result<Vec<FileRange>, String> {
        match probe(source, &self.file, &[], target_weight).map_err(|error| error.to_string())? {
            Probe::Skipped { reason } => Err(format!("skipped: {reason}")),
            Probe::Ranges(file_ranges) => Ok(file_ranges),
        }
    }

    /// The outcome or the error message, which must be the same for several sizes of range.
    fn read(&self, source: &Arc<Source>) -> Result<Outcome, String> {
        let whole = self.read_at(source, u64::MAX);
        for target_weight in [1 + self.file.size / 200, 1 + self.file.size / 7, 1 + self.file.size / 2] {
            assert_eq!(self.read_at(source, target_weight), whole, "at a target weight of {target_weight}");
        }
        whole
    }

    fn read_at(&self, source: &Arc<Source>, target_weight: u64) -> Result<Outcome, String> {
        let mut file_ranges = self.file_ranges(source, target_weight)?;
        for _ in 0..8 {
            let read: Result<Vec<_>> =
                file_ranges.iter().map(|file_range| read_range(source, file_range, None)).collect();
            let read = read.map_err(|error| error.to_string())?;
            let findings: Vec<Findings> = read.iter().map(|(.., findings)| round_trip(findings)).collect();
            match review(source, &file_ranges, &findings).map_err(|error| error.to_string())? {
                Review::Reread(corrected) => file_ranges = round_trip(&corrected),
                Review::Confirmed(confirmed) => {
                    let Confirmed { first_lines, detected, undeclared, mut warnings, is_cut_short, .. } = *confirmed;
                    warnings.extend(is_cut_short.then(|| CUT_SHORT.to_owned()));
                    let mut outcome =
                        Outcome { rows: vec![], lines: vec![], raws: vec![], detected, undeclared, warnings };
                    for ((file_range, (rows, _, findings)), first) in file_ranges.iter().zip(read).zip(first_lines) {
                        assert_eq!(findings.rows, rows.len() as u64);
                        for origin in origins(source, file_range, &rows).map_err(|error| error.to_string())? {
                            outcome.lines.push(first + origin.line);
                            outcome.raws.push(origin.raw);
                        }
                        outcome.rows.extend(rows);
                    }
                    return Ok(outcome);
                }
            }
        }
        panic!("the review never confirmed the file");
    }
}

/// Stands for [`Confirmed::is_cut_short`] among the warnings of an outcome.
const CUT_SHORT: &str = "cut short";

fn read(name: &str, bytes: impl AsRef<[u8]>, options: &str, columns: &str) -> Result<Outcome, String> {
    TestFile::new(name, bytes).read(&source(options, columns))
}

/// Serialises and deserialises a value, as sending it to a worker does.
fn round_trip<T: Serialize + serde::de::DeserializeOwned>(value: &T) -> T {
    serde_json::from_str(&serde_json::to_string(value).unwrap()).unwrap()
}

/// Asks for the even records and then for the odd ones.
fn origins(source: &Arc<Source>, file_range: &FileRange, rows: &[String]) -> Result<Vec<Origin>> {
    let mut all = Vec::new();
    for first in [0, 1] {
        let selection: Vec<u64> = (first..rows.len() as u64).step_by(2).collect();
        let (some, origins, _) = read_range(source, file_range, Some(selection.clone()))?;
        assert_eq!(some, selection.iter().map(|row| rows[*row as usize].clone()).collect::<Vec<_>>());
        assert_eq!(origins.len(), selection.len());
        all.extend(selection.into_iter().zip(origins));
    }
    all.sort_by_key(|(row, _)| *row);
    Ok(all.into_iter().map(|(_, origin)| origin).collect())
}

fn read_range(
    source: &Arc<Source>,
    file_range: &FileRange,
    selection: Option<Vec<u64>>,
) -> Result<(Vec<String>, Vec<Origin>, Findings)> {
    let mut reader = RangeReader::open(source, file_range, &vec![Need::Values; source.columns.len()], selection)?;
    let (mut rows, mut origins) = (Vec::new(), Vec::new());
    while let Some(batch) = reader.next_batch()? {
        assert!((1..=BATCH_ROWS).contains(&batch.rows));
        for (values, column) in batch.columns.iter().flatten().zip(&source.columns) {
            assert_eq!((values.array.len(), values.array.data_type()), (batch.rows, &column.data_type()));
        }
        rows.extend((0..batch.rows).map(|row| format_row(&batch, row)));
        origins.extend(batch.origins);
    }
    Ok((rows, origins, reader.finish()?))
}

fn format_row(batch: &Batch, row: usize) -> String {
    let show = |values: &Values| {
        let invalid = values.invalid.binary_search(&(row as u32)).is_ok();
        assert!(!invalid || values.array.is_null(row));
        if invalid { "!".to_owned() } else { array_value_to_string(&values.array, row).unwrap_or_default() }
    };
    let values: Vec<String> = batch.columns.iter().flatten().map(show).collect();
    if batch.malformed.binary_search(&(row as u32)).is_err() {
        return values.join("|");
    }
    assert_eq!(values.concat(), "");
    "malformed".into()
}

#[track_caller]
fn assert_fails(result: Result<Outcome, String>, parts: &[&str]) {
    let message = result.unwrap_err();
    assert!(parts.iter().all(|part| message.contains(part)), "{message}");
}
