//! Reads a range of stored rows as a source's columns.

use std::collections::BTreeMap;
use std::ops::Range;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, RecordBatch, StringViewArray, new_null_array};
use arrow::compute::kernels::zip::zip;
use arrow::compute::{cast, nullif};
use arrow::datatypes::{DataType, Int64Type};
use thresher_base::{Error, OrInternal, Result};
use thresher_job::Source;

use super::raw::RawParser;
use super::schema::ColumnOrigin;
use super::{ERRORS, FILE, Outcome, RAW, ROW, RowState, StoredFileReader, StoredFormat, StoredMode};
use crate::input::{Batch, ColumnSink, FileRange, Findings, Origin, Positions};
use crate::json::write::rows_as_json;
use crate::value::{Converter, NestedFailure, Style, Values};

/// The rows of a batch whose state is not the default.
type States = BTreeMap<usize, RowState>;

pub struct StoredRowsReader {
    file: StoredFileReader,
    width: usize,
    columns: Vec<ColumnReader>,
    /// Parses the columns that are not read as they were stored.
    raw: Option<RawParser>,
    /// If origins are wanted, it finds the texts of invalid values, which only `_raw` has.
    invalid_texts: Option<RawParser>,
    as_judged: bool,
    with_positions: bool,
    /// If origins are wanted: each stored column, with its name in the input.
    input_names: Option<Vec<(String, String)>>,
    rows: u64,
}

struct ColumnReader {
    /// Its index in the source.
    column: usize,
    data_type: DataType,
    /// The name of the stored column that has its field.
    stored_name: Option<String>,
    /// The index of that column as [`RowState::invalid`] has it, if invalid values matter.
    stored_index: Option<usize>,
    /// If it is nested and read as it was stored: the number that each of its fields had, and the one that it has.
    field_numbers: Vec<(usize, usize)>,
    converter: Converter,
}

impl StoredRowsReader {
    pub(in crate::input) fn open(
        source: &Source,
        file_range @ FileRange { file, range, path_columns, .. }: &FileRange,
        format: &StoredFormat,
        sinks: Vec<ColumnSink>,
        selection: Option<Vec<u64>>,
        with_positions: bool,
    ) -> Result<Self> {
        let (columns, raw) = column_readers(source, &format.mode, sinks, &|field| file_range.style(field));
        let invalid_texts = match &format.mode {
            StoredMode::AsInput { layout, .. } if selection.is_some() => {
                let fields = source.fields();
                Some(RawParser::new(source, layout, columns.iter().map(|column| column.column), &|field| {
                    layout.style(&fields[field].name)
                }))
            }
            _ => None,
        };
        let input_names = selection.as_ref().map(|_| match &format.mode {
            StoredMode::AsInput { schema, layout } => {
                let is_from_path =
                    |name: &String| path_columns.iter().any(|&column| source.columns[column].name == *name);
                schema.input_names(layout).into_iter().filter(|(stored, _)| !is_from_path(stored)).collect()
            }
            StoredMode::AsJudged => Vec::new(),
        });
        let with_positions = with_positions || selection.is_some();

        let mut names: Vec<&str> = columns.iter().filter_map(|column| column.stored_name.as_deref()).collect();
        names.extend(input_names.iter().flatten().map(|(stored, _)| stored.as_str()));
        names.push(ERRORS);
        names.extend([FILE, ROW].into_iter().filter(|_| with_positions));
        names.extend((selection.is_some() || raw.is_some()).then_some(RAW));
        let file =
            StoredFileReader::open_rows(file, &format.fingerprint, &names, &row_ranges(range.clone(), selection))?;
        let as_judged = format.mode == StoredMode::AsJudged;
        Ok(Self {
            file,
            width: source.columns.len(),
            columns,
            raw,
            invalid_texts,
            as_judged,
            with_positions,
            input_names,
            rows: 0,
        })
    }

    pub fn next_batch(&mut self) -> Result<Option<Batch>> {
        let Some(stored) = self.file.next_batch()? else { return Ok(None) };
        let mut batch = Batch::new(stored.num_rows(), vec![None; self.width]);
        self.rows += batch.rows as u64;
        let states = states(texts(&stored, ERRORS)?)?;
        let is_left_out = |state: &RowState| match state.outcome {
            Outcome::Accepted => false,
            Outcome::Rejected => self.as_judged,
            Outcome::Malformed => true,
        };
        batch.malformed = states.iter().filter(|(_, state)| is_left_out(state)).map(|(row, _)| *row as u32).collect();

        let mut parsed = match &mut self.raw {
            Some(parser) => parse_raw(parser, texts(&stored, RAW)?, &states)?,
            None => BTreeMap::new(),
        };
        for column in &mut self.columns {
            batch.columns[column.column] = Some(match parsed.remove(&column.column) {
                Some(from_raw) => column.read_again(&stored, &states, from_raw)?,
                None => column.read_as_stored(&stored, &states)?,
            });
        }
        let has_invalid = batch.columns.iter().flatten().any(|values| !values.invalid.is_empty());
        if let Some(parser) = self.invalid_texts.as_mut().filter(|_| has_invalid) {
            for (column, parsed) in parse_raw(parser, texts(&stored, RAW)?, &states)? {
                let Some(values) = &mut batch.columns[column] else { continue };
                let texts = parsed.invalid_texts.into_iter();
                values.invalid_texts.extend(texts.filter(|(row, _)| values.invalid.binary_search(row).is_ok()));
            }
        }
        if self.with_positions {
            let lines = column(&stored, ROW)?.as_primitive_opt::<Int64Type>().ok_or_else(wrong_columns)?;
            let lines: Vec<u64> = lines.values().iter().map(|line| *line as u64).collect();
            if let Some(input_names) = &self.input_names {
                batch.origins = origins(&stored, &states, &lines, input_names)?;
            }
            batch.positions = Some(Positions { lines, files: Some(column(&stored, FILE)?.clone()) });
        }
        Ok(Some(batch))
    }

    pub fn finish(mut self) -> Findings {
        let converted = self.columns.iter_mut().flat_map(|column| column.converter.take_all_evidence());
        let sinks = self.raw.iter_mut().flat_map(RawParser::sinks);
        Findings::new(self.rows, converted.chain(sinks.flat_map(|sink| sink.builder.take_all_evidence())), None)
    }
}

fn column_readers(
    source: &Source,
    mode: &StoredMode,
    sinks: Vec<ColumnSink>,
    reviewed_style: &dyn Fn(usize) -> Style,
) -> (Vec<ColumnReader>, Option<RawParser>) {
    let (mut readers, mut from_raw) = (Vec::new(), BTreeMap::new());
    for ColumnSink { column: index, mut builder, .. } in sinks {
        let column = &source.columns[index];
        let (mut stored_name, mut stored_index, mut field_numbers) = (Some(column.name.clone()), None, Vec::new());
        if let StoredMode::AsInput { schema, layout } = mode {
            let origin = schema.origin(source, column, layout);
            stored_index = origin.index();
            stored_name = stored_index.map(|index| schema.columns[index].name.clone());
            if let ColumnOrigin::Same(stored) = origin {
                field_numbers =
                    if column.kind.is_nested() { schema.field_numbers(stored, source, index) } else { Vec::new() };
            } else if column.is_file_name() {
                (stored_name, stored_index) = (Some(FILE.to_owned()), None);
            } else {
                // A style that the whole file showed holds. Without one, the review of these rows may find one.
                let known =
                    stored_name.as_ref().map(|name| layout.style(name)).filter(|style| *style != Style::Default);
                let style = known.unwrap_or(builder.style());
                builder = builder.with_style(style);
                from_raw.insert(index, style);
            }
        }
        let (data_type, converter) = (column.data_type(), Converter::new(builder));
        readers.push(ColumnReader { column: index, data_type, stored_name, stored_index, field_numbers, converter });
    }
    let parser = match mode {
        StoredMode::AsInput { layout, .. } if !from_raw.is_empty() => {
            let style = |field| from_raw.get(&field).copied().unwrap_or_else(|| reviewed_style(field));
            Some(RawParser::new(source, layout, from_raw.keys().copied(), &style))
        }
        _ => None,
    };
    (readers, parser)
}

impl ColumnReader {
    fn stored_array(&self, batch: &RecordBatch) -> ArrayRef {
        let stored = self.stored_name.as_ref().and_then(|name| batch.column_by_name(name));
        stored.cloned().unwrap_or_else(|| new_null_array(&self.data_type, batch.num_rows()))
    }

    fn was_invalid(&self, state: &RowState) -> bool {
        self.stored_index.is_some_and(|index| state.invalid.contains(&index))
    }

    fn read_as_stored(&mut self, batch: &RecordBatch, states: &States) -> Result<Values> {
        let array = self.stored_array(batch);
        // The type differs only where a change of it was kept from these rows.
        let array = match array.data_type() {
            same if *same == self.data_type && self.stored_name.as_deref() != Some(FILE) => array,
            _ if !self.field_numbers.is_empty() || is_retyped_only(array.data_type(), &self.data_type) => {
                cast(&array, &self.data_type).or_internal()?
            }
            _ if self.stored_name.as_deref() == Some(FILE) => return self.converter.convert(&array),
            _ => self.converter.convert(&array)?.array,
        };
        if !self.field_numbers.is_empty() {
            return Ok(self.with_nested_failures(array, states));
        }
        let invalid = states.iter().filter(|(_, state)| self.was_invalid(state)).map(|(row, _)| *row as u32);
        Ok(Values::new(array, invalid.collect()))
    }

    fn with_nested_failures(&self, array: ArrayRef, states: &States) -> Values {
        let mut values = Values::from(array);
        for (&row, state) in states {
            for (then, field) in self.field_numbers.iter().copied() {
                let failure = |is_missing| NestedFailure { row: row as u32, field, is_missing, text: None };
                match state.invalid.contains(&then) {
                    true if field == self.column && values.array.is_null(row) => values.invalid.push(row as u32),
                    is_invalid => values.nested.extend(is_invalid.then(|| failure(false))),
                }
                values.nested.extend(state.missing.contains(&then).then(|| failure(true)));
            }
        }
        values
    }

    /// Takes each value from `_raw` where that says more than the stored value, and converts the stored one elsewhere.
    fn read_again(&mut self, batch: &RecordBatch, states: &States, from_raw: Values) -> Result<Values> {
        let raw = texts(batch, RAW)?;
        let prefers_raw = |row: usize| {
            raw.is_valid(row) && states.get(&row).is_none_or(|state| !state.is_raw_derived || self.was_invalid(state))
        };
        let mask = BooleanArray::from_iter((0..batch.num_rows()).map(|row| Some(prefers_raw(row))));
        let converted = self.converter.convert(&nullif(&self.stored_array(batch), &mask).or_internal()?)?;
        let mut invalid = converted.invalid;
        invalid.extend(from_raw.invalid.into_iter().filter(|row| mask.value(*row as usize)));
        invalid.sort_unstable();
        let array = zip(&mask, &from_raw.array, &converted.array).or_internal()?;
        let nested = converted
            .nested
            .into_iter()
            .chain(from_raw.nested.into_iter().filter(|failure| mask.value(failure.row as usize)));
        Ok(Values { array, invalid, invalid_texts: converted.invalid_texts, nested: nested.collect() })
    }
}

/// Whether two nested types have the same fields, and differ at most in how Parquet gives their text and their zones.
fn is_retyped_only(stored: &DataType, wanted: &DataType) -> bool {
    use DataType::*;
    let is_same = |stored: &DataType, wanted: &DataType| match (stored, wanted) {
        (Utf8, Utf8View) | (Timestamp(_, Some(_)), Timestamp(_, Some(_))) => true,
        _ => stored == wanted || is_retyped_only(stored, wanted),
    };
    match (stored, wanted) {
        (List(stored), List(wanted)) => is_same(stored.data_type(), wanted.data_type()),
        (Struct(stored), Struct(wanted)) if stored.len() == wanted.len() => stored
            .iter()
            .zip(wanted)
            .all(|(stored, wanted)| stored.name() == wanted.name() && is_same(stored.data_type(), wanted.data_type())),
        _ => false,
    }
}

fn parse_raw(parser: &mut RawParser, raw: &StringViewArray, states: &States) -> Result<BTreeMap<usize, Values>> {
    let default = RowState::default();
    for (row, record) in raw.iter().enumerate() {
        let state = states.get(&row).unwrap_or(&default);
        parser.push(record.filter(|_| state.outcome != Outcome::Malformed), state.is_raw_derived)?;
    }
    Ok(parser.finish())
}

fn origins(
    batch: &RecordBatch,
    states: &States,
    lines: &[u64],
    input_names: &[(String, String)],
) -> Result<Vec<Origin>> {
    let raw = texts(batch, RAW)?;
    let values: Vec<_> =
        input_names.iter().filter_map(|(stored, name)| Some((name, batch.column_by_name(stored)?.clone()))).collect();
    let derived = match raw.null_count() == 0 || values.is_empty() {
        true => Vec::new(),
        false => rows_as_json(&RecordBatch::try_from_iter(values).or_internal()?),
    };
    let origin = |(row, (line, raw)): (usize, (&u64, Option<&str>))| Origin {
        line: *line,
        raw: raw.or(derived.get(row).map(String::as_str)).unwrap_or("{}").to_owned(),
        is_derived: raw.is_none() || states.get(&row).is_some_and(|state| state.is_raw_derived),
    };
    Ok(lines.iter().zip(raw).enumerate().map(origin).collect())
}

fn states(texts: &StringViewArray) -> Result<States> {
    if texts.null_count() == texts.len() {
        return Ok(States::new());
    }
    let with_state = texts.iter().enumerate().filter_map(|(row, text)| Some((row, text?)));
    with_state.map(|(row, text)| Ok((row, RowState::parse(text).ok_or_else(wrong_columns)?))).collect()
}

fn row_ranges(range: Range<u64>, selection: Option<Vec<u64>>) -> Vec<Range<usize>> {
    let start = range.start as usize;
    match selection {
        None => std::iter::once(start..range.end as usize).collect(),
        Some(rows) => {
            let runs = rows.chunk_by(|row, next| row + 1 == *next);
            runs.map(|run| start + run[0] as usize..start + run[0] as usize + run.len()).collect()
        }
    }
}

fn column<'a>(batch: &'a RecordBatch, name: &str) -> Result<&'a ArrayRef> {
    batch.column_by_name(name).ok_or_else(wrong_columns)
}

fn texts<'a>(batch: &'a RecordBatch, name: &str) -> Result<&'a StringViewArray> {
    column(batch, name)?.as_string_view_opt().ok_or_else(wrong_columns)
}

/// The file has passed its checksum, so it is as we wrote it.
fn wrong_columns() -> Error {
    Error::internal("a file of stored rows does not have the form in which they are written")
}
