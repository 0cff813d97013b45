//! Reads some of a source's rows as text, with the readers that a run uses.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch};
use arrow::compute::cast;
use arrow::datatypes::DataType;
use indexmap::IndexMap;
use thresher_base::parallel::try_map;
use thresher_base::{OrInternal, Result};
use thresher_formats::input::{
    Discovered, Need, Probe, RangeReader, StoredType, discover, folded, probe, probe_in_table, rows_as_json,
};
use thresher_job::{Column, ColumnType, ReadOptions, Source};

use super::layout::{DataFile, FileGroup, FolderScheme};
use super::nested::with_each_part;
use super::{evenly_spaced, unique_snake_case};

const MAX_FILES: usize = 32;
/// The file ranges that the sample is read from, over all files.
const MAX_RANGES: usize = 32;
const MAX_ROWS: usize = 50_000;
const MAX_VALUES: usize = 2_000_000;
const MAX_JSON_RECORDS: usize = 10_000;
/// A longer value is always text and never part of a key, so the sample truncates it just past this length.
pub const MAX_VALUE_BYTES: usize = 300;

pub struct Sample {
    /// The fields from `name=value` folders come first.
    pub fields: Vec<SampledField>,
    /// For each row, a number that stands for its partition.
    pub partitions: Vec<usize>,
    pub malformed: usize,
    pub has_semicolons: bool,
}

pub struct SampledField {
    pub name: String,
    pub input_name: String,
    /// Whether another field has a name that differs only in its spelling.
    pub has_twin: bool,
    pub stored: StoredType,
    /// One for each row. That of a nested field is JSON.
    pub values: Vec<Option<String>>,
    /// Where the values of each file end.
    pub file_ends: Vec<usize>,
    /// Whether the spaces around a text were meant.
    pub has_exact_text: bool,
    /// The number of rows in which its value is invalid as its file types it, as NaN is.
    pub unreadable: usize,
    /// The number of files without it, among those that have a header or a schema.
    pub missing_from_files: usize,
    pub is_from_folders: bool,
}

/// The rows of one file, by field.
#[derive(Default)]
struct FileSample {
    values: Vec<Vec<Option<String>>>,
    unreadable: Vec<usize>,
    count: usize,
    malformed: usize,
}

pub fn read(group: &FileGroup) -> Result<Sample> {
    let opened: Vec<&DataFile> = group.files.iter().filter(|file| file.discovered.is_some()).collect();
    let opened = if opened.is_empty() { vec![&group.files[0]] } else { opened };
    let files: Vec<&DataFile> = evenly_spaced(&opened, MAX_FILES).into_iter().copied().collect();
    let max_ranges = MAX_RANGES / files.len();
    // Records of JSON may differ in their fields, so more of them are searched than the layout needed.
    let rediscovered = try_map(&files, |file| match &file.discovered {
        Some(discovered) if !discovered.is_open => Ok(None),
        _ => {
            let max_ranges = max_ranges.min(1 + (file.file.size >> 20) as usize);
            let found = discover(&file.file, max_ranges as u64, (MAX_JSON_RECORDS / files.len() / max_ranges) as u64)?;
            let ReadOptions { records, sheet, .. } = &group.options;
            Ok(found
                .into_iter()
                .flatten()
                .find(|found| found.options.records == *records && (sheet.is_none() || found.options.sheet == *sheet)))
        }
    })?;
    let discovered: Vec<&Discovered> =
        opened.iter().flat_map(|file| &file.discovered).chain(rediscovered.iter().flatten()).collect();
    let mut fields = merge_fields(group, &discovered);
    let location = group.files[0].file.location.clone();
    let columns = fields.iter().map(SampledField::column).collect();
    let source = Arc::new(Source { reading: group.options.clone(), ..Source::plain(&group.name, location, columns) });

    let max_rows = MAX_ROWS.min(MAX_VALUES / fields.len().max(1)) / files.len();
    let samples = try_map(&files, |file| sample_file(&source, file, max_ranges, max_rows))?;

    let (mut partitions, mut partition_numbers, mut malformed) = (Vec::new(), HashMap::new(), 0);
    for (file, rows) in files.iter().zip(samples) {
        let path_values: Vec<_> = group.folders.named().iter().map(|name| file.value(name).flatten()).collect();
        let day = file.day().filter(|_| matches!(group.folders, FolderScheme::Dates));
        let next = partition_numbers.len();
        partitions.extend(std::iter::repeat_n(
            *partition_numbers.entry((path_values.clone(), day)).or_insert(next),
            rows.count,
        ));
        malformed += rows.malformed;
        for (index, (field, values)) in fields.iter_mut().zip(rows.values).enumerate() {
            field.values.extend(path_values.get(index).map_or(values, |value| vec![value.clone(); rows.count]));
            field.unreadable += rows.unreadable[index];
            field.file_ends.push(field.values.len());
        }
    }
    // A folder that was not sampled may be the one for null.
    for (field, name) in fields.iter_mut().zip(group.folders.named()) {
        field.missing_from_files = group.files.iter().filter(|file| file.value(name).flatten().is_none()).count();
    }
    let has_semicolons = discovered.iter().any(|discovered| discovered.delimiter == Some(b';'));
    Ok(Sample { fields, partitions, malformed, has_semicolons })
}

impl SampledField {
    pub fn new(name: String, input_name: &str, stored: StoredType) -> Self {
        Self {
            name,
            input_name: input_name.to_owned(),
            has_twin: false,
            stored,
            values: Vec::new(),
            file_ends: Vec::new(),
            has_exact_text: false,
            unreadable: 0,
            missing_from_files: 0,
            is_from_folders: false,
        }
    }

    /// A column that takes its values with no change.
    fn column(&self) -> Column {
        let column = match &self.stored {
            StoredType::Text => Column { keeps_spaces: true, ..Column::plain("", ColumnType::Text) },
            StoredType::As(kind) => Column::plain("", *kind),
            StoredType::Nested => Column::plain("", ColumnType::Json),
            StoredType::Declared(column) => {
                with_each_part(Column::clone(column), &|part| part.keeps_spaces = part.kind == ColumnType::Text)
            }
        };
        Column { name: self.name.clone(), from: vec![self.input_name.clone()], optional: true, ..column }
    }
}

/// The fields of all files. Names that a run treats as equal, such as `dueDate` and `Due Date`, are one field,
/// unless a header or a record has both.
fn merge_fields(group: &FileGroup, discovered: &[&Discovered]) -> Vec<SampledField> {
    let mut twins: HashSet<String> = discovered.iter().flat_map(|found| &found.twins).cloned().collect();
    for found in discovered.iter().filter(|found| !found.is_open) {
        let mut seen = HashSet::new();
        twins.extend(found.fields.keys().map(|name| folded(name)).filter(|name| !seen.insert(name.clone())));
    }
    let mut taken = Vec::new();
    let mut field = |shown_name: &str, input_name: &str, stored| SampledField {
        missing_from_files: discovered.iter().filter(|discovered| !discovered.is_open).count(),
        has_twin: twins.contains(&folded(input_name)),
        ..SampledField::new(unique_snake_case(shown_name, "column", &mut taken), input_name, stored)
    };
    let mut fields: IndexMap<String, SampledField> = IndexMap::new();
    for name in group.folders.named() {
        fields.insert(folded(name), SampledField { is_from_folders: true, ..field(name, name, StoredType::Text) });
    }
    for discovered in discovered {
        for (input_name, stored) in &discovered.fields {
            let identity =
                if twins.contains(&folded(input_name)) { format!("={input_name}") } else { folded(input_name) };
            let shown_name = discovered.repeated.get(input_name).unwrap_or(input_name);
            let known = fields.entry(identity).or_insert_with(|| field(shown_name, input_name, stored.clone()));
            known.missing_from_files = known.missing_from_files.saturating_sub(usize::from(!discovered.is_open));
            if !known.is_from_folders {
                (known.stored, known.has_exact_text) = (known.stored.merged(stored), discovered.has_exact_text);
            }
        }
    }
    fields.into_values().collect()
}

fn sample_file(source: &Arc<Source>, file: &DataFile, max_ranges: usize, max_rows: usize) -> Result<FileSample> {
    let width = source.columns.len();
    if width == 0 {
        return Ok(FileSample::default());
    }
    let mut rows = FileSample { values: vec![Vec::new(); width], unreadable: vec![0; width], ..FileSample::default() };
    let range_bytes = file.file.size.div_ceil(max_ranges as u64).max(1 << 20);
    let probed = match &file.in_delta {
        Some(in_delta) => Probe::Ranges(probe_in_table(source, &file.file, &in_delta.in_table()?, &[], range_bytes)?),
        None => probe(source, &file.file, &[], range_bytes)?,
    };
    let Probe::Ranges(file_ranges) = probed else { return Ok(rows) };
    let file_ranges = evenly_spaced(&file_ranges, max_ranges);
    for (number, file_range) in file_ranges.iter().enumerate() {
        let row_limit = max_rows * (number + 1) / file_ranges.len();
        let mut reader = RangeReader::open(source, file_range, &vec![Need::Values; width], None)?;
        while rows.count + rows.malformed < row_limit
            && let Some(batch) = reader.next_batch()?
        {
            let taken = batch.rows.min(row_limit - rows.count - rows.malformed);
            let well_formed: Vec<usize> =
                (0..taken).filter(|&row| batch.malformed.binary_search(&(row as u32)).is_err()).collect();
            rows.count += well_formed.len();
            rows.malformed += taken - well_formed.len();
            for (index, column) in batch.columns.iter().enumerate() {
                let Some(column) = column else { continue };
                let texts = as_texts(&source.columns[index], &column.array)?;
                rows.values[index].extend(well_formed.iter().map(|&row| texts[row].clone()));
                rows.unreadable[index] += column.nested.iter().filter(|failure| (failure.row as usize) < taken).count();
                rows.unreadable[index] += column.invalid.iter().filter(|&&row| (row as usize) < taken).count();
            }
        }
    }
    Ok(rows)
}

fn as_texts(column: &Column, array: &ArrayRef) -> Result<Vec<Option<String>>> {
    if column.kind.is_nested() {
        let objects = rows_as_json(&RecordBatch::try_from_iter([("", array.clone())]).or_internal()?);
        return Ok(objects.into_iter().enumerate().map(|(row, json)| array.is_valid(row).then_some(json)).collect());
    }
    let limit = if column.kind == ColumnType::Json { usize::MAX } else { MAX_VALUE_BYTES + 4 };
    let shortened = |text: &str| match text.len() > limit {
        // Its last character tells whether it ends in a space.
        true => text[..text.floor_char_boundary(limit)].chars().chain(text.chars().next_back()).collect(),
        false => text.to_owned(),
    };
    Ok(cast(array, &DataType::Utf8View)
        .or_internal()?
        .as_string_view()
        .iter()
        .map(|text| text.map(shortened))
        .collect())
}
