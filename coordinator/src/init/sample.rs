//! Reads some of a source's rows as text, with the readers that a run uses.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::AsArray;
use indexmap::IndexMap;
use thresher_base::parallel::try_map;
use thresher_base::{OrInternal, Result};
use thresher_formats::input::{Discovered, Need, Probe, RangeReader, Stored, discover, folded, probe};
use thresher_job::{Column, ColumnType, Source};

use super::layout::{File, Folders, Group};
use super::{plain_name, spread};

const FILES: usize = 32;
/// The places at which the sample is read, in all.
const PLACES: usize = 32;
const ROWS: usize = 50_000;
const VALUES: usize = 2_000_000;
const JSON_RECORDS: usize = 10_000;
/// A longer value is text whatever follows, and no key.
pub const LONGEST: usize = 300;

pub struct Sample {
    /// Those that folders give come first.
    pub fields: Vec<Field>,
    pub nested: Vec<String>,
    /// For each row, a number that stands for its partition.
    pub partitions: Vec<usize>,
    pub malformed: usize,
    pub has_semicolons: bool,
}

pub struct Field {
    pub name: String,
    /// Its name in the input.
    pub written: String,
    pub stored: Stored,
    /// One for each row.
    pub values: Vec<Option<String>>,
    /// The rows in which it holds an object or such.
    pub unreadable: usize,
    /// The files without it, of those that name their columns.
    pub lacked_by: usize,
    pub is_from_folders: bool,
}

/// The rows of one file, by field.
#[derive(Default)]
struct Rows {
    values: Vec<Vec<Option<String>>>,
    unreadable: Vec<usize>,
    count: usize,
    malformed: usize,
}

pub fn read(group: &Group) -> Result<Sample> {
    let known: Vec<&File> = group.files.iter().filter(|file| file.found.is_some()).collect();
    let known = if known.is_empty() { vec![&group.files[0]] } else { known };
    let files: Vec<&File> = spread(&known, FILES).into_iter().copied().collect();
    let places = PLACES / files.len();
    let closer = try_map(&files, |file| match &file.found {
        Some(found) if !found.is_open => Ok(None),
        _ => {
            let places = places.min(1 + (file.file.size >> 20) as usize);
            Ok(discover(&file.file, places as u64, (JSON_RECORDS / files.len() / places) as u64)?.ok())
        }
    })?;
    let found: Vec<&Discovered> = known.iter().flat_map(|file| &file.found).chain(closer.iter().flatten()).collect();
    let (nested, mut fields): (Vec<_>, Vec<_>) =
        merged(group, &found).into_iter().partition(|field| field.stored == Stored::Nested);

    let column = |field: &Field| Column {
        optional: true,
        from: vec![field.written.clone()],
        ..Column::plain(&field.name, ColumnType::Text)
    };
    let location = group.files[0].file.location.clone();
    let source = Arc::new(Source::plain(&group.name, location, fields.iter().map(column).collect()));
    let quota = ROWS.min(VALUES / fields.len().max(1)) / files.len();
    let read =
        try_map(
            &files,
            |file| if fields.is_empty() { Ok(Rows::default()) } else { rows(&source, file, places, quota) },
        )?;

    let (mut partitions, mut numbers, mut malformed) = (Vec::new(), HashMap::new(), 0);
    for (file, rows) in files.iter().zip(read) {
        let given: Vec<_> = group.folders.named().iter().map(|name| file.value(name).flatten()).collect();
        let day = file.day().filter(|_| matches!(group.folders, Folders::Dates));
        let next = numbers.len();
        partitions.extend(std::iter::repeat_n(*numbers.entry((given.clone(), day)).or_insert(next), rows.count));
        malformed += rows.malformed;
        for (index, (field, values)) in fields.iter_mut().zip(rows.values).enumerate() {
            field.values.extend(given.get(index).map_or(values, |value| vec![value.clone(); rows.count]));
            field.unreadable += rows.unreadable[index];
        }
    }
    // A folder that was not sampled may be the one for null.
    for (field, name) in fields.iter_mut().zip(group.folders.named()) {
        field.lacked_by = group.files.iter().filter(|file| file.value(name).flatten().is_none()).count();
    }
    let has_semicolons = found.iter().any(|found| found.delimiter == Some(b';'));
    Ok(Sample {
        fields,
        nested: nested.into_iter().map(|field| field.written).collect(),
        partitions,
        malformed,
        has_semicolons,
    })
}

/// The fields of all files. Names that differ only as a run ignores are one, unless a file has both.
fn merged(group: &Group, found: &[&Discovered]) -> Vec<Field> {
    let mut taken = Vec::new();
    let mut field = |written: &str, stored, is_from_folders| Field {
        name: plain_name(written, "column", &mut taken),
        written: written.to_owned(),
        stored,
        values: Vec::new(),
        unreadable: 0,
        lacked_by: found.iter().filter(|found| !found.is_open).count(),
        is_from_folders,
    };
    let mut fields: IndexMap<(String, usize), Field> = IndexMap::new();
    fields.extend(group.folders.named().iter().map(|name| ((folded(name), 0), field(name, Stored::Text, true))));
    for found in found {
        let mut seen: HashMap<String, usize> = HashMap::new();
        for (written, &stored) in &found.fields {
            // In JSON they are more likely one field that records spell in two ways.
            let earlier = seen.entry(folded(written)).and_modify(|count| *count += usize::from(!found.is_open));
            let known = fields.entry((folded(written), *earlier.or_default()));
            let known = known.or_insert_with(|| field(written, stored, false));
            known.lacked_by = known.lacked_by.saturating_sub(usize::from(!found.is_open));
            if known.stored != stored && !known.is_from_folders {
                let is_list = |stored| stored == Stored::As(ColumnType::Text);
                known.stored =
                    if is_list(known.stored) || is_list(stored) { Stored::As(ColumnType::Text) } else { Stored::Text };
            }
        }
    }
    fields.into_values().collect()
}

fn rows(source: &Arc<Source>, file: &File, places: usize, quota: usize) -> Result<Rows> {
    let width = source.columns.len();
    let mut rows = Rows { values: vec![Vec::new(); width], unreadable: vec![0; width], ..Rows::default() };
    let target = file.file.size.div_ceil(places as u64).max(1 << 20);
    let Probe::Ranges(file_ranges) = probe(source, &file.file, &[], target)? else { return Ok(rows) };
    let file_ranges = spread(&file_ranges, places);
    for (number, file_range) in file_ranges.iter().enumerate() {
        let until = quota * (number + 1) / file_ranges.len();
        let mut reader = RangeReader::open(source, file_range, &vec![Need::Values; width], None)?;
        while rows.count + rows.malformed < until
            && let Some(batch) = reader.next_batch()?
        {
            let taken = batch.rows.min(until - rows.count - rows.malformed);
            let sound: Vec<usize> =
                (0..taken).filter(|&row| batch.malformed.binary_search(&(row as u32)).is_err()).collect();
            (rows.count, rows.malformed) = (rows.count + sound.len(), rows.malformed + taken - sound.len());
            for (index, column) in batch.columns.iter().enumerate() {
                let Some(column) = column else { continue };
                let array = arrow::compute::cast(&column.array, &arrow::datatypes::DataType::Utf8View).or_internal()?;
                let texts = array.as_string_view();
                let value = |&row: &usize| {
                    let text = arrow::array::Array::is_valid(texts, row).then(|| texts.value(row))?;
                    Some(text[..text.floor_char_boundary(LONGEST + 4)].to_owned())
                };
                rows.values[index].extend(sound.iter().map(value));
                rows.unreadable[index] += column.invalid.iter().filter(|&&row| (row as usize) < taken).count();
            }
        }
    }
    Ok(rows)
}
