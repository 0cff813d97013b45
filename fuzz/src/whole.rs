//! Reads a whole file as a run does.

use std::sync::Arc;

use arrow::array::RecordBatch;
use thresher_formats::input::{FileRange, Findings, Need, RangeReader, Review, review, rows_as_json};
use thresher_job::{Job, JobFile, Overrides, Source};
use thresher_storage::FileRef;

use crate::files;
use crate::records::{file_ranges, unless_refused};

/// `keys` are those of a source in a job file.
pub fn source(keys: &str) -> Arc<Source> {
    let text = format!("name = 'j'\ninput = 'in'\noutput = 'out'\n[sources.s]\n{keys}");
    Job::parse(JobFile::new("job.toml".into(), files::location(""), text), &Overrides::default()).unwrap().sources[0]
        .clone()
}

/// Each row as JSON, or `None` if it is malformed; and whether the file is cut short. `None` if it is skipped or refused.
pub fn read(source: &Arc<Source>, file: &FileRef, target_weight: u64) -> Option<(Vec<Option<String>>, bool)> {
    let (mut rows, mut is_cut_short) = (Vec::new(), false);
    for part in file_ranges(source, file, target_weight)?.chunk_by(|one, next| one.suffix() == next.suffix()) {
        let (mut ranges, start) = (part.to_vec(), rows.len());
        is_cut_short |= loop {
            rows.truncate(start);
            let findings =
                ranges.iter().map(|range| read_range(source, range, &mut rows)).collect::<Option<Vec<_>>>()?;
            match unless_refused(review(source, &ranges, &findings))? {
                Review::Reread(corrected) => ranges = corrected,
                Review::Confirmed(confirmed) => break confirmed.is_cut_short,
            }
        };
    }
    Some((rows, is_cut_short))
}

fn read_range(source: &Arc<Source>, range: &FileRange, rows: &mut Vec<Option<String>>) -> Option<Findings> {
    let mut reader = unless_refused(RangeReader::open(source, range, &vec![Need::Values; source.columns.len()], None))?;
    while let Some(batch) = unless_refused(reader.next_batch())? {
        let values = RecordBatch::try_new(
            source.schema(),
            batch.columns.iter().flatten().map(|values| values.array.clone()).collect(),
        )
        .unwrap();
        values.columns().iter().for_each(|array| array.to_data().validate_full().unwrap());
        assert!(
            batch
                .columns
                .iter()
                .flatten()
                .flat_map(|values| &values.nested)
                .all(|failure| (failure.row as usize) < batch.rows)
        );
        rows.extend(
            (0..).zip(rows_as_json(&values)).map(|(row, json)| (!batch.malformed.contains(&row)).then_some(json)),
        );
    }
    unless_refused(reader.finish())
}
