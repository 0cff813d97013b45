//! Reads some of a source's rows as text, with the readers that a run uses.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::AsArray;
use indexmap::IndexMap;
use thresher_base::parallel::try_map;
use thresher_base::{OrInternal, Result};
use thresher_formats::input::{Discovered, Need, Probe, RangeReader, StoredType, discover, folded, probe};
use thresher_job::{Column, ColumnType, Source};

use super::layout::{DataFile, FileGroup, FolderScheme};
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
    /// The fields that no column type can hold.
    pub nested: Vec<String>,
    /// For each row, a number that stands for its partition.
    pub partitions: Vec<usize>,
    pub malformed: usize,
    pub has_semicolons: bool,
}

pub struct SampledField {
    pub name: String,
    pub input_name: String,
    pub stored: StoredType,
    /// One for each row.
    pub values: Vec<Option<String>>,
    /// The number of rows in which it has no scalar value, but an object, for example.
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
            Ok(discover(&file.file, max_ranges as u64, (MAX_JSON_RECORDS / files.len() / max_ranges) as u64)?.ok())
        }
    })?;
    let discovered: Vec<&Discovered> =
        opened.iter().flat_map(|file| &file.discovered).chain(rediscovered.iter().flatten()).collect();
    let (nested, mut fields): (Vec<_>, Vec<_>) =
        merge_fields(group, &discovered).into_iter().partition(|field| field.stored == StoredType::Nested);

    let column = |field: &SampledField| Column {
        optional: true,
        from: vec![field.input_name.clone()],
        ..Column::plain(&field.name, ColumnType::Text)
    };
    let location = group.files[0].file.location.clone();
    let source = Arc::new(Source::plain(&group.name, location, fields.iter().map(column).collect()));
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
        }
    }
    // A folder that was not sampled may be the one for null.
    for (field, name) in fields.iter_mut().zip(group.folders.named()) {
        field.missing_from_files = group.files.iter().filter(|file| file.value(name).flatten().is_none()).count();
    }
    let has_semicolons = discovered.iter().any(|discovered| discovered.delimiter == Some(b';'));
    Ok(Sample {
        fields,
        nested: nested.into_iter().map(|field| field.input_name).collect(),
        partitions,
        malformed,
        has_semicolons,
    })
}

/// The fields of all files. Names that a run treats as equal, such as `dueDate` and `Due Date`, are one field,
/// unless a file has both.
fn merge_fields(group: &FileGroup, discovered: &[&Discovered]) -> Vec<SampledField> {
    let mut taken = Vec::new();
    let mut field = |input_name: &str, stored, is_from_folders| SampledField {
        name: unique_snake_case(input_name, "column", &mut taken),
        input_name: input_name.to_owned(),
        stored,
        values: Vec::new(),
        unreadable: 0,
        missing_from_files: discovered.iter().filter(|discovered| !discovered.is_open).count(),
        is_from_folders,
    };
    let mut fields: IndexMap<(String, usize), SampledField> = IndexMap::new();
    fields.extend(group.folders.named().iter().map(|name| ((folded(name), 0), field(name, StoredType::Text, true))));
    for discovered in discovered {
        let mut seen: HashMap<String, usize> = HashMap::new();
        for (input_name, &stored) in &discovered.fields {
            // In JSON, two such names are more likely one field that records spell in two ways.
            let occurrence =
                seen.entry(folded(input_name)).and_modify(|count| *count += usize::from(!discovered.is_open));
            let known = fields.entry((folded(input_name), *occurrence.or_default()));
            let known = known.or_insert_with(|| field(input_name, stored, false));
            known.missing_from_files = known.missing_from_files.saturating_sub(usize::from(!discovered.is_open));
            if known.stored != stored && !known.is_from_folders {
                let is_list = |stored| stored == StoredType::As(ColumnType::Text);
                known.stored = if is_list(known.stored) || is_list(stored) {
                    StoredType::As(ColumnType::Text)
                } else {
                    StoredType::Text
                };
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
    let Probe::Ranges(file_ranges) = probe(source, &file.file, &[], range_bytes)? else { return Ok(rows) };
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
                let array = arrow::compute::cast(&column.array, &arrow::datatypes::DataType::Utf8View).or_internal()?;
                let texts = array.as_string_view();
                let value = |&row: &usize| {
                    let text = arrow::array::Array::is_valid(texts, row).then(|| texts.value(row))?;
                    Some(text[..text.floor_char_boundary(MAX_VALUE_BYTES + 4)].to_owned())
                };
                rows.values[index].extend(well_formed.iter().map(value));
                rows.unreadable[index] += column.invalid.iter().filter(|&&row| (row as usize) < taken).count();
            }
        }
    }
    Ok(rows)
}
