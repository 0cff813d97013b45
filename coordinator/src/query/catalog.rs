//! `SHOW TABLES` and `DESCRIBE`, which the job file answers.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, StringViewArray};
use thresher_base::wording::did_you_mean;
use thresher_base::{Error, OrInternal, Result};
use thresher_common::quality::failed_rows_schema;
use thresher_common::table::failing_rows_schema;
use thresher_job::Job;
use thresher_sql::{Program, type_name};

/// `None` for other SQL.
pub(super) fn answer(job: &Job, sql: &str) -> Result<Option<RecordBatch>> {
    let sql = sql.trim().trim_end_matches(';').to_lowercase();
    Ok(Some(match &Vec::from_iter(sql.split_whitespace())[..] {
        ["show", "tables"] => {
            let row = |(name, kind): (&String, &str)| {
                [Some(name.clone()), Some(kind.into()), job.descriptions.get(name).cloned()]
            };
            rows(["name", "kind", "description"], subjects(job).map(row).collect())?
        }
        ["describe" | "desc", "table", name @ ..] if !name.is_empty() => describe(job, &name.join(" "))?,
        ["describe" | "desc", name @ ..] => describe(job, &name.join(" "))?,
        _ => return Ok(None),
    }))
}

fn subjects(job: &Job) -> impl Iterator<Item = (&String, &'static str)> {
    let tables =
        job.tables.iter().chain(&job.views).map(|table| (&table.name, if table.is_view { "view" } else { "table" }));
    job.sources.iter().map(|source| (&source.name, "source")).chain(tables)
}

fn describe(job: &Job, written: &str) -> Result<RecordBatch> {
    let written = written.replace(['"', '`'], "");
    let (kind, own) = written.split_once('.').unwrap_or(("", &written));
    let unknown = || {
        let remedy = did_you_mean(own, subjects(job).map(|(name, _)| name.as_str()));
        Error::usage(format!("DESCRIBE: unknown source or table `{written}`"), remedy)
    };
    let (name, _) = subjects(job).find(|(name, _)| name.to_lowercase() == own).ok_or_else(unknown)?;
    let source = job.source(name);
    let of_table = || Program::compile(job)?.query(name).map(|query| query.schema.clone()).ok_or_else(unknown);
    let schema = match (kind, source) {
        ("" | "stored", Some(source)) => source.schema(),
        ("rejected" | "warned", Some(source)) => failed_rows_schema(source),
        ("", None) => of_table()?,
        ("warned", None) => failing_rows_schema(&*of_table()?),
        _ => return Err(unknown()),
    };
    let row = |field: &arrow::datatypes::FieldRef| {
        let declared = source.and_then(|source| Some(source.columns[source.column_index(field.name())?].type_name()));
        let description = job.descriptions.get(&format!("{name}.{}", field.name())).cloned();
        [Some(field.name().clone()), declared.or_else(|| Some(type_name(field.data_type()))), description]
    };
    rows(["column_name", "data_type", "description"], schema.fields().iter().map(row).collect())
}

fn rows(names: [&str; 3], rows: Vec<[Option<String>; 3]>) -> Result<RecordBatch> {
    let column =
        |index: usize| Arc::new(StringViewArray::from_iter(rows.iter().map(|row| row[index].as_deref()))) as ArrayRef;
    RecordBatch::try_from_iter(names.into_iter().enumerate().map(|(index, name)| (name, column(index)))).or_internal()
}
