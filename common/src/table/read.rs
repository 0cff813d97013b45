//! The step that reads a table's files, staged or published, for the tables built from it.

use std::collections::VecDeque;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions, StringArray, UInt32Array, new_null_array};
use arrow::compute::{CastOptions, cast_with_options, take};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use arrow::error::ArrowError;
use serde::{Deserialize, Serialize};
use thresher_base::limits::BATCH_ROWS;
use thresher_base::wording::truncate_chars;
use thresher_base::{Error, Location, OrInternal, Result};
use thresher_formats::input::StoredFileReader;
use thresher_formats::output::{Preview, TableFile, value_text};

use crate::scan::{Bound, Known, ScanOptions, Scanner, Sharing};
use crate::step::message::parse_json_messages;
use crate::step::{Pull, ReadProgress, StepTask, TaskMetrics, schema_form};

const SPLIT_BYTES: u64 = 16 << 20;
const STRICT: CastOptions = CastOptions { safe: false, format_options: arrow::util::display::FormatOptions::new() };

/// A file's row groups are divided into `count` equal splits. This is the one at `index`.
#[derive(Debug, Serialize, Deserialize)]
pub struct TableSplit {
    #[serde(rename = "of")]
    table_file: TableFile,
    index: u64,
    count: u64,
}

impl TableSplit {
    pub(crate) fn for_file(file: &TableFile) -> impl Iterator<Item = Self> {
        let count = file.file.size.div_ceil(SPLIT_BYTES);
        (0..count).map(move |index| Self { table_file: file.clone(), index, count })
    }

    pub(crate) fn weight(&self) -> u64 {
        self.table_file.file.size / self.count
    }
}

/// Gives the columns of `schema` by name. A file from before a column was added gives nulls for it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ReadTable {
    #[serde(with = "schema_form")]
    schema: SchemaRef,
    /// The index of each among the table's columns.
    columns: Vec<usize>,
    sharing: Option<Sharing>,
}

impl ReadTable {
    pub fn new(table: &Schema, columns: Vec<usize>, sharing: Option<Sharing>) -> Result<Self> {
        Ok(Self { schema: Arc::new(table.project(&columns).or_internal()?), columns, sharing })
    }

    pub(crate) fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    pub(crate) fn start(&self, options: ScanOptions) -> Result<impl StepTask + use<>> {
        let scanner = Scanner::new(&self.schema, self.columns.clone(), self.sharing.as_ref(), options)?;
        Ok(ReadTableTask { step: self.clone(), scanner, queued: VecDeque::new(), current: None, weight: 0 })
    }

    fn field(&self, column: usize) -> Option<&Field> {
        self.columns.iter().position(|own| *own == column).map(|position| self.schema.field(position))
    }
}

struct ReadTableTask {
    step: ReadTable,
    scanner: Scanner,
    queued: VecDeque<TableSplit>,
    current: Option<Reading>,
    weight: u64,
}

enum Reading {
    /// With the columns that are decoded.
    File(Box<OpenTableSplit>, SchemaRef),
    Cache,
}

impl ReadTableTask {
    /// `None` if the split has no row that is wanted.
    fn begin(&mut self, split: TableSplit) -> Result<Option<Reading>> {
        let (step, values) = (&self.step, split.table_file.partition.values());
        let in_path =
            |column| step.field(column).and_then(|field| path_value(&values, field)?.ok()).map(Known::Constant);
        if !self.scanner.may_match(|column| in_path(column).unwrap_or_default()) {
            return Ok(None);
        }
        let id = format!("{} {}", split.table_file.file.location, split.index);
        let Some(columns) = self.scanner.begin(Some(&id), false) else { return Ok(Some(Reading::Cache)) };
        let schema = match columns == step.columns {
            true => step.schema(),
            false => Arc::new(Schema::new(Vec::from_iter(columns.iter().filter_map(|&own| step.field(own).cloned())))),
        };
        let mut open = OpenTableSplit::open(split, &schema)?;
        // A cached column has the rows of all groups.
        if self.scanner.has_conditions() && !self.scanner.uses_cache() {
            open.reader.retain_groups(|range_of| {
                let in_group = |column| {
                    let ends = range_of(step.field(column)?)?;
                    Some(Known::Range(Bound::of(&ends[0], 0)?, Bound::of(&ends[1], 0)?))
                };
                self.scanner.may_match(|column| in_path(column).or_else(|| in_group(column)).unwrap_or_default())
            });
        }
        Ok(Some(Reading::File(Box::new(open), schema)))
    }
}

/// The one value of a column, if the file's path has it.
fn path_value(values: &[(String, Option<String>)], field: &Field) -> Option<Result<ArrayRef, ArrowError>> {
    let (_, value) = values.iter().find(|(name, _)| name == field.name())?;
    Some(cast_with_options(&StringArray::from(vec![value.as_deref()]), field.data_type(), &STRICT))
}

struct OpenTableSplit {
    reader: StoredFileReader,
    /// For each column that is in the path, its value repeated for a whole batch.
    constants: Vec<Option<ArrayRef>>,
}

fn schema_mismatch(file: &Location, cause: ArrowError) -> Error {
    Error::output(
        file,
        format!("this stored file cannot be read as the table now is: {cause}"),
        "if a column's type has changed, give it the old type again or a new name; otherwise restore the file from a backup",
    )
}

/// Casts a column that was stored with another type. A decimal must keep its digits: its scale may have changed with no
/// more than a literal in the table's SQL.
fn cast_to_field(column: &ArrayRef, field: &Field) -> Result<ArrayRef, ArrowError> {
    let cast = cast_with_options(column, field.data_type(), &STRICT)?;
    if let (DataType::Decimal128(_, stored_scale), DataType::Decimal128(_, scale)) =
        (column.data_type(), field.data_type())
        && scale < stored_scale
        && cast_with_options(&cast, column.data_type(), &STRICT)? != Arc::clone(column)
    {
        let name = field.name();
        return Err(ArrowError::CastError(format!(
            "`{name}` has {stored_scale} decimals, and would be rounded to {scale}"
        )));
    }
    Ok(cast)
}

impl OpenTableSplit {
    fn open(split: TableSplit, schema: &Schema) -> Result<Self> {
        let TableSplit { table_file, .. } = &split;
        let reader =
            StoredFileReader::open(&table_file.file, &table_file.fingerprint(), schema, split.index, split.count)?;
        let (values, rows) = (split.table_file.partition.values(), split.table_file.rows);
        let constant = |field: &Arc<Field>| {
            let value = path_value(&values, field)?;
            Some(value.and_then(|value| take(&value, &UInt32Array::from_value(0, BATCH_ROWS.min(rows as usize)), None)))
        };
        let constants: Result<_, _> = schema.fields().iter().map(|field| constant(field).transpose()).collect();
        let constants = constants.map_err(|error| schema_mismatch(reader.location(), error))?;
        Ok(Self { reader, constants })
    }

    fn next(&mut self, schema: &SchemaRef) -> Result<Option<RecordBatch>> {
        let Some(batch) = self.reader.next_batch()? else { return Ok(None) };
        let mismatch = |error| schema_mismatch(self.reader.location(), error);
        let column = |(field, constant): (&Arc<Field>, &Option<ArrayRef>)| match (
            constant,
            batch.column_by_name(field.name()),
        ) {
            (Some(constant), _) => Ok(constant.slice(0, batch.num_rows().min(constant.len()))),
            (None, Some(column)) => cast_to_field(column, field),
            (None, None) => Ok(new_null_array(field.data_type(), batch.num_rows())),
        };
        let columns =
            schema.fields().iter().zip(&self.constants).map(column).collect::<Result<_, _>>().map_err(mismatch)?;
        let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
        RecordBatch::try_new_with_options(schema.clone(), columns, &options).map(Some).map_err(mismatch)
    }
}

/// All rows of a small table, as a [`Preview`] has them. They are read directly, without a plan.
pub fn read_as_text(schema: &SchemaRef, files: &[TableFile]) -> Result<Vec<Vec<Option<String>>>> {
    let read = |file: &TableFile| {
        let mut split = OpenTableSplit::open(TableSplit { table_file: file.clone(), index: 0, count: 1 }, schema)?;
        let mut rows = Vec::new();
        while let Some(batch) = split.next(schema)? {
            for row in 0..batch.num_rows() {
                let cell = |column| Ok(value_text(column, row)?.map(|text| truncate_chars(&text, Preview::CELL_CHARS)));
                rows.push(batch.columns().iter().map(cell).collect::<Result<_>>()?);
            }
        }
        Ok(rows)
    };
    Ok(thresher_base::parallel::try_map(files, read)?.concat())
}

impl StepTask for ReadTableTask {
    fn push(&mut self, batch: RecordBatch) -> Result<()> {
        self.queued.extend(parse_json_messages::<TableSplit>(&[batch])?);
        Ok(())
    }

    fn pull(&mut self, _: bool) -> Result<Pull> {
        if let Some(batch) = self.scanner.pop() {
            return Ok(Pull::Batch(batch));
        }
        let has_more = match &mut self.current {
            Some(Reading::File(split, schema)) => split
                .next(schema)?
                .map(|batch| self.scanner.push(batch.columns(), batch.num_rows()))
                .transpose()?
                .is_some(),
            Some(Reading::Cache) => self.scanner.push_cached()?,
            None => {
                let Some(split) = self.queued.pop_front() else { return Ok(Pull::Idle) };
                self.weight += split.weight();
                self.current = self.begin(split)?;
                return Ok(Pull::Busy);
            }
        };
        if !has_more {
            self.current = None;
            self.scanner.end()?;
        }
        Ok(Pull::Busy)
    }

    fn metrics(&self) -> TaskMetrics {
        TaskMetrics::rows(self.scanner.rows())
    }

    fn read_progress(&self) -> ReadProgress {
        ReadProgress { rows: self.scanner.rows(), started_weight: self.weight }
    }
}
