//! One partition on its way to a verdict: the ranges that are judged, and what they show together.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use thresher_base::digest::Digest;
use thresher_base::{Error, Location, Result};
use thresher_common::quality::{Counts, JudgedSplit, PartitionedFile, Split, SplitOutcome};
use thresher_common::scan::ColumnSketch;
use thresher_formats::input::stored::FileLayout;
use thresher_formats::input::{Confirmed, Detected, FileRange, Findings, Review, SkippedLines, review};
use thresher_formats::output::PartitionKey;
use thresher_job::Source;

use crate::manifest::SourcePartition;
use crate::plan::sources::{PartitionInput, SourcePlan};
use crate::plan::stored_rows::{self, ExpiredInputs};

pub(super) struct Pending<'a> {
    pub key: &'a PartitionKey,
    /// In the order of their rows.
    pub files: Vec<PendingFile>,
    stores_rows: bool,
}

/// A listed file, or the stored rows of expired ones.
pub(super) struct PendingFile {
    /// The path of the file, and its name in `_file`. They differ for a part of an archive or a workbook.
    path: String,
    name: String,
    path_values: Vec<(usize, String)>,
    pub ranges: Vec<FileRange>,
}

#[derive(Default)]
pub struct Judged {
    pub splits: Vec<JudgedSplit>,
    pub counts: Counts,
    /// Stored rows have none.
    pub(super) sketches: Vec<(usize, ColumnSketch)>,
    /// Whether its splits are stored rows whose verdicts stand.
    pub is_stored: bool,
    pub(super) detected: Vec<(Detected, String)>,
    pub(super) undeclared: BTreeSet<String>,
    /// For each declared column that files lack, the first of them and their number.
    pub(super) missing: BTreeMap<usize, (String, u64)>,
    pub(super) skipped: SkippedLines,
    pub(super) warnings: Vec<String>,
    /// The listed files that end inside their JSON array, each with its number of records.
    pub cut_short: Vec<(String, u64)>,
    /// If its rows are to be stored: each listed file's number of rows and a key of `layouts`, by its path.
    pub inputs: HashMap<String, (u64, Digest)>,
    pub layouts: BTreeMap<Digest, FileLayout>,
}

/// Both are of the same columns, unless one is empty.
pub(super) fn merge_sketches(total: &mut Vec<(usize, ColumnSketch)>, more: &[(usize, ColumnSketch)]) {
    match total.is_empty() {
        true => total.extend_from_slice(more),
        false => total.iter_mut().zip(more).for_each(|((_, own), (_, other))| own.merge(other)),
    }
}

impl<'a> Pending<'a> {
    /// `listed_ranges` has those of each of the partition's listed files next.
    pub fn new(
        output: &Location,
        plan: &SourcePlan,
        key: &'a PartitionKey,
        listed_ranges: &mut impl Iterator<Item = Vec<FileRange>>,
    ) -> Result<Self> {
        let paths = plan.partitions[key].files.iter().map(|file| &file.input.path);
        let mut listed_ranges: HashMap<&String, Vec<FileRange>> = paths.zip(listed_ranges).collect();
        let expired_index = |input: &PartitionInput| match input {
            PartitionInput::Expired(index, _) => Some(*index),
            PartitionInput::Listed(_) => None,
        };
        let mut files = Vec::new();
        for inputs in plan.inputs(key).chunk_by(|one, next| expired_index(one).and(expired_index(next)).is_some()) {
            if let [PartitionInput::Listed(file)] = inputs {
                let ranges =
                    listed_ranges.remove(&file.input.path).ok_or_else(|| Error::internal("a file was listed twice"))?;
                files.extend(ranges.chunk_by(|one, next| one.suffix() == next.suffix()).map(|ranges| PendingFile {
                    path: file.input.path.clone(),
                    name: file.name_of(&ranges[0]),
                    path_values: file.path_values.clone(),
                    ranges: ranges.to_vec(),
                }));
                continue;
            }
            let indices: Vec<usize> = inputs.iter().filter_map(expired_index).collect();
            for ExpiredInputs { name, path_values, ranges } in stored_rows::as_input(output, plan, key, &indices)? {
                files.push(PendingFile { path: name.clone(), name, path_values, ranges });
            }
        }
        Ok(Self { key, files, stores_rows: plan.stores_rows_of(key) })
    }

    pub fn weight(&self) -> u64 {
        self.files.iter().flat_map(|file| &file.ranges).map(|range| range.weight).sum()
    }

    pub fn partitioned_files(&self) -> impl Iterator<Item = PartitionedFile> {
        self.files.iter().flat_map(|file| {
            file.ranges.iter().map(|range| PartitionedFile {
                file_range: range.clone(),
                name: file.name.clone(),
                path_values: file.path_values.clone(),
                rows: 0,
                first_line: 0,
            })
        })
    }

    /// Reviews each file. `None` if any must be read again; it then has new ranges.
    pub fn review(
        &mut self,
        source: &Source,
        outcomes: impl Iterator<Item = (Split, SplitOutcome)>,
    ) -> Result<Option<Judged>> {
        let (mut judged, mut splits, mut findings) = (Judged::default(), Vec::new(), Vec::<Findings>::new());
        for (split, outcome) in outcomes {
            findings.extend(outcome.findings);
            judged.counts.add(&outcome.counts);
            merge_sketches(&mut judged.sketches, &outcome.sketches);
            let ranges =
                outcome.sketches.iter().filter_map(|(column, sketch)| Some((*column, sketch.range?))).collect();
            let split = Split { id: split.id, files: split.files, ..Split::default() };
            splits.push(JudgedSplit { ranges, ..JudgedSplit::new(split, outcome.verdict, outcome.counts) });
        }
        let mut in_splits = splits.iter_mut().flat_map(|judged| &mut judged.split.files);
        let (mut rest, mut is_confirmed) = (&findings[..], true);
        for file in &mut self.files {
            let (own, later) = rest
                .split_at_checked(file.ranges.len())
                .ok_or_else(|| Error::internal("a file range was not judged"))?;
            rest = later;
            let in_splits: Vec<&mut PartitionedFile> = in_splits.by_ref().take(own.len()).collect();
            match review(source, &file.ranges, own)? {
                Review::Reread(corrected) => (file.ranges, is_confirmed) = (corrected, false),
                Review::Confirmed(confirmed) => {
                    for ((partitioned, findings), first_line) in
                        in_splits.into_iter().zip(own).zip(&confirmed.first_lines)
                    {
                        (partitioned.rows, partitioned.first_line) = (findings.rows, *first_line);
                    }
                    judged.add_file(file, own.iter().map(|findings| findings.rows).sum(), *confirmed, self.stores_rows);
                }
            }
        }
        drop(in_splits);
        Ok(is_confirmed.then_some(Judged { splits, ..judged }))
    }
}

impl Judged {
    /// A partition whose stored rows are read as they were judged.
    pub(super) fn of_stored(output: &Location, stored: &SourcePartition) -> Self {
        let files = stored.rows.iter().flat_map(|rows| &rows.files);
        let splits = files.map(|file| stored_rows::as_judged(file, file.in_output(output))).collect();
        Self { splits, counts: stored.counts.clone(), is_stored: true, ..Self::default() }
    }

    /// Those that may have any.
    pub(super) fn splits_with_accepted_rows(&self) -> impl Iterator<Item = &JudgedSplit> {
        self.splits
            .iter()
            .filter(|split| if self.is_stored { self.counts.accepted > 0 } else { split.counts.accepted > 0 })
    }

    fn add_file(
        &mut self,
        PendingFile { path, name, .. }: &PendingFile,
        rows: u64,
        confirmed: Confirmed,
        stores_rows: bool,
    ) {
        self.warnings.extend(confirmed.warnings.iter().map(|warning| format!("{name}: {warning}")));
        // Stored rows have none.
        let Some(mut layout) = confirmed.layout else { return };
        confirmed.skipped.iter().for_each(|(why, lines)| *self.skipped.entry(*why).or_default() += lines);
        self.detected.push((confirmed.detected, name.to_owned()));
        self.undeclared.extend(confirmed.undeclared);
        for column in confirmed.missing {
            self.missing.entry(column).or_insert_with(|| (name.to_owned(), 0)).1 += 1;
        }
        self.cut_short.extend(confirmed.is_cut_short.then(|| (path.clone(), rows)));
        if stores_rows {
            let mut rows = rows;
            if let Some((earlier_rows, earlier)) = self.inputs.get(path) {
                (rows, layout) = (rows + earlier_rows, layout.merged(self.layouts[earlier].clone()));
            }
            let digest = Digest::of(&layout);
            self.inputs.insert(path.clone(), (rows, digest.clone()));
            self.layouts.insert(digest, layout);
        }
    }
}
