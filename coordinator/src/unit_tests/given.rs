//! Puts a test's rows in the place of a job's input, and of the tables that it is given.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::datatypes::{DataType, Schema};
use chrono::NaiveDate;
use serde_json::{Map, Value};
use thresher_base::wording::sql_text;
use thresher_base::{Error, Result};
use thresher_job::{
    Column, FileFormat, HistoryOptions, Job, Partitioning, ReadOptions, Source, Sql, TestCell, TestRows, UnitTest,
};
use thresher_sql::{Program, quoted};

fn rows_of<'t>(test: &'t UnitTest, name: &str) -> Option<&'t TestRows> {
    test.given.iter().find(|rows| rows.name == name)
}

fn value_of<'r>(row: &'r [TestCell], column: &str) -> &'r Value {
    row.iter().find(|cell| cell.column == column).map_or(&Value::Null, |cell| &cell.value)
}

/// The day in the partition columns of a row of a source with `partition_by_date`.
fn day_of(source: &Source, row: &[TestCell]) -> Option<NaiveDate> {
    let part = |position: usize| {
        value_of(row, &source.columns[*source.partition_columns.get(position)?].name).as_u64()?.try_into().ok()
    };
    NaiveDate::from_ymd_opt(part(0).filter(|year| *year <= 9999)? as i32, part(1)?, part(2)?)
        .filter(|_| source.partitioning == Partitioning::Date)
}

pub(super) fn latest_day(job: &Job, test: &UnitTest) -> Option<NaiveDate> {
    let days =
        |source: &Arc<Source>| rows_of(test, &source.name)?.rows.iter().filter_map(|row| day_of(source, row)).max();
    job.sources.iter().filter_map(days).max()
}

pub(super) fn substitute(job: &mut Job, program: &Program, test: &UnitTest) -> Result<()> {
    let as_given =
        |source: &Arc<Source>| write_source(job, source, rows_of(test, &source.name).map_or(&[], |rows| &rows.rows));
    job.sources = job.sources.iter().map(as_given).collect::<Result<_>>()?;
    for table in job.tables.iter_mut().chain(&mut job.views) {
        if let Some((rows, query)) = rows_of(test, &table.name).zip(program.query(&table.name)) {
            (table.sql, table.changes) =
                (Sql::generated(select(&query.schema, &rows.rows), table.sql.span.clone()), None);
        }
    }
    Ok(())
}

/// Writes the rows as JSON Lines, and gives the source that reads those.
fn write_source(job: &Job, source: &Source, rows: &[Vec<TestCell>]) -> Result<Arc<Source>> {
    let mut own = Source {
        location: job.input.join(&source.name),
        pattern: None,
        kafka: None,
        format: Some(FileFormat::Jsonl),
        encoding: None,
        delimiter: None,
        reading: ReadOptions::default(),
        history: HistoryOptions { allow_empty: true, ..HistoryOptions::default() },
        ..source.clone()
    };
    for column in &mut own.columns {
        read_by_own_name(column);
        column.format.take_if(|_| rows.iter().flatten().any(|cell| cell.column == column.name && cell.is_time));
    }
    let is_in_folder =
        |index: &usize| source.partitioning == Partitioning::Date && source.partition_columns.contains(index);
    let (in_folder, in_file): (Vec<_>, Vec<_>) = (0..source.columns.len()).partition(is_in_folder);
    let mut files: BTreeMap<String, String> = BTreeMap::new();
    for row in rows {
        let named_part =
            row.iter().find(|cell| in_folder.iter().any(|&index| source.columns[index].name == cell.column));
        let folder = match (day_of(source, row), named_part) {
            _ if in_folder.is_empty() => String::new(),
            (Some(day), _) => day.to_string(),
            (None, None) => job.params.execution_day.to_string(),
            (None, Some(cell)) => {
                let remedy = "give its year, month and day; or none of them, for the test's `date`";
                return Err(job.file.error(&cell.span, "this row has no day of the calendar", remedy));
            }
        };
        let names = in_file.iter().map(|&index| &source.columns[index].name);
        let record = Map::from_iter(names.map(|name| (name.clone(), value_of(row, name).clone())));
        *files.entry(folder).or_default() += &format!("{}\n", Value::Object(record));
    }
    let failed = |error| Error::io("write", &own.location, error);
    std::fs::create_dir_all(own.location.path()).map_err(failed)?;
    for (folder, lines) in files {
        let folder = own.location.path().join(folder);
        std::fs::create_dir_all(&folder)
            .and_then(|()| std::fs::write(folder.join("given.jsonl"), lines))
            .map_err(failed)?;
    }
    Ok(Arc::new(own))
}

fn read_by_own_name(column: &mut Column) {
    column.from = vec![column.name.clone()];
    column.columns.iter_mut().for_each(read_by_own_name);
}

/// A query that gives these rows.
fn select(schema: &Schema, rows: &[Vec<TestCell>]) -> String {
    let values = |row: &[TestCell]| {
        let values = schema.fields().iter().map(|field| literal(value_of(row, field.name()), field.data_type()));
        format!("({})", Vec::from_iter(values).join(", "))
    };
    let names = Vec::from_iter(schema.fields().iter().map(|field| quoted(field.name()))).join(", ");
    match rows {
        [] => format!("SELECT * FROM (VALUES {}) AS given({names}) LIMIT 0", values(&[])),
        _ => format!(
            "SELECT * FROM (VALUES {}) AS given({names})",
            Vec::from_iter(rows.iter().map(|row| values(row))).join(", ")
        ),
    }
}

fn literal(value: &Value, data_type: &DataType) -> String {
    let untyped = match (value, data_type) {
        (Value::Null, _) => "NULL".into(),
        (Value::Array(items), DataType::List(item)) => {
            format!(
                "make_array({})",
                Vec::from_iter(items.iter().map(|value| literal(value, item.data_type()))).join(", ")
            )
        }
        (Value::Object(_), DataType::Struct(fields)) => {
            let fields = fields.iter().map(|field| {
                format!("{}, {}", sql_text(field.name()), literal(&value[field.name()], field.data_type()))
            });
            format!("named_struct({})", Vec::from_iter(fields).join(", "))
        }
        (Value::String(own), _) => sql_text(own),
        (other, _) => sql_text(other.to_string().trim_end_matches(".0")),
    };
    format!("arrow_cast({untyped}, {})", sql_text(&data_type.to_string()))
}
