//! `[sources.S]`: where a source's files lie, its columns, its key and its checks.

use std::collections::HashSet;
use std::sync::Arc;

use arrow_schema::{Schema, SchemaRef};
use encoding_rs::Encoding;
use serde::{Deserialize, Serialize};
use thresher_base::limits::MAX_COLUMNS;
use thresher_base::parse::number::DecimalMark;
use thresher_base::wording::did_you_mean;
use thresher_base::{Location, Result};

use super::entry::{Entry, Fields};
use super::{Column, ColumnType, HistoryOptions, Kafka, Span, Sql, keys};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Source {
    pub name: String,
    pub location: Location,
    pub kafka: Option<Kafka>,
    pub columns: Vec<Column>,
    pub partitioning: Partitioning,
    /// Indices into `columns`.
    pub partition_columns: Vec<usize>,
    /// Indices into `columns`.
    pub key: Vec<usize>,
    pub keep: Keep,
    pub max_rejected_percent: Option<f64>,
    /// Further texts that mean null.
    pub missing: Vec<String>,
    pub format: Option<FileFormat>,
    /// A canonical WHATWG name.
    pub encoding: Option<String>,
    pub delimiter: Option<u8>,
    pub decimal: Option<DecimalMark>,
    pub checks: Vec<Check>,
    pub history: HistoryOptions,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Partitioning {
    Columns,
    Date,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Keep {
    First,
    Last,
    None,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum FileFormat {
    Parquet,
    Json,
    Jsonl,
    Csv,
    Tsv,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Check {
    pub name: String,
    pub on_fail: OnFail,
    pub rule: Rule,
    #[serde(skip)]
    pub span: Span,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Rule {
    Expect(Sql),
    References { source: String, on: Vec<String> },
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum OnFail {
    Reject,
    Warn,
    Fail,
}

impl Source {
    /// A source with no partitions, key or checks.
    pub fn plain(name: &str, location: Location, columns: Vec<Column>) -> Self {
        Self {
            name: name.to_owned(),
            location,
            kafka: None,
            columns,
            partitioning: Partitioning::Columns,
            partition_columns: Vec::new(),
            key: Vec::new(),
            keep: Keep::First,
            max_rejected_percent: None,
            missing: Vec::new(),
            format: None,
            encoding: None,
            delimiter: None,
            decimal: None,
            checks: Vec::new(),
            history: HistoryOptions::default(),
        }
    }

    pub(super) fn parse(entry: &Entry, input: &Location) -> Result<Self> {
        let fields = entry.table(keys::SOURCE)?;
        let mut columns = parse_columns(fields.require("columns", &format!("[sources.{}.columns]", entry.key))?)?;
        let (partitioning, partition_columns) = parse_partitioning(&fields, &mut columns)?;
        let key = fields.read("key", |key| parse_key(key, &columns, &partition_columns))?.unwrap_or_default();
        if let Some(keep) = fields.get("keep").filter(|_| key.is_empty()) {
            return Err(
                keep.key_error("`keep` has no effect without a key", "add `key = [\"column\"]`, or remove `keep`")
            );
        }
        Ok(Self {
            name: entry.key.to_owned(),
            location: fields.read("path", |path| path.location(input))?.unwrap_or_else(|| input.join(entry.key)),
            kafka: fields.read("kafka", Kafka::parse)?,
            keep: fields.read("keep", |keep| keep.choice(keys::KEEP_POLICIES))?.unwrap_or(Keep::First),
            max_rejected_percent: fields.read("max_rejected_percent", parse_percent)?,
            missing: fields
                .read("missing", Entry::texts)?
                .iter()
                .flatten()
                .map(|text| text.trim().to_owned())
                .collect(),
            format: fields.read("format", |format| format.choice(keys::FORMATS))?,
            encoding: fields.read("encoding", parse_encoding)?,
            delimiter: fields.read("delimiter", parse_delimiter)?,
            decimal: fields.read("decimal", |mark| mark.choice(keys::DECIMAL_MARKS))?,
            checks: fields.entries_of("checks")?.iter().map(parse_check).collect::<Result<_>>()?,
            history: HistoryOptions::parse(&fields, partitioning)?,
            columns,
            partitioning,
            partition_columns,
            key,
        })
    }

    pub fn schema(&self) -> SchemaRef {
        Arc::new(Schema::new(self.columns.iter().map(Column::field).collect::<Vec<_>>()))
    }

    pub fn column_index(&self, name: &str) -> Option<usize> {
        self.columns.iter().position(|column| column.name == name)
    }

    pub fn column_indices(&self, names: &[String]) -> Vec<usize> {
        names.iter().filter_map(|name| self.column_index(name)).collect()
    }

    pub fn partition_names(&self) -> Vec<String> {
        self.partition_columns.iter().map(|&index| self.columns[index].name.clone()).collect()
    }

    /// Each `references` check, with the source that it names and its `on` columns.
    pub fn references(&self) -> impl Iterator<Item = (&Check, &str, &[String])> {
        self.checks.iter().filter_map(|check| match &check.rule {
            Rule::References { source, on } => Some((check, source.as_str(), on.as_slice())),
            Rule::Expect(_) => None,
        })
    }
}

fn parse_columns(declared: &Entry) -> Result<Vec<Column>> {
    let entries = declared.entries()?;
    if entries.is_empty() {
        return Err(declared.key_error("the source has no column", "declare one, such as `id = \"int\"`"));
    }
    if let Some(entry) = entries.get(MAX_COLUMNS) {
        return Err(
            entry.key_error("the source is over the limit of 10,000 columns", "declare only those that you use")
        );
    }
    let mut seen = HashSet::new();
    if let Some(entry) = entries.iter().find(|entry| !seen.insert(entry.key.to_lowercase())) {
        let cause = format!("`{}` differs from another column only in letter case", entry.key);
        return Err(entry.key_error(cause, "rename one; Spark and DuckDB could not tell them apart"));
    }
    entries.iter().map(Column::parse).collect()
}

fn column_indices(list: &Entry, columns: &[Column]) -> Result<Vec<usize>> {
    let index = |item: &Entry| {
        let name = item.text()?;
        columns.iter().position(|column| column.name == name).ok_or_else(|| {
            let known = columns.iter().map(|column| column.name.as_str());
            item.error(format!("unknown column `{name}` in `{}`", list.key), did_you_mean(name, known))
        })
    };
    list.names()?.iter().map(index).collect()
}

fn parse_partitioning(fields: &Fields, columns: &mut Vec<Column>) -> Result<(Partitioning, Vec<usize>)> {
    for list in ["partition_by", "partition_by_date"].iter().filter_map(|key| fields.get(key)) {
        for item in list.names()? {
            if item.text()?.starts_with(['_', '.']) {
                let cause = format!("readers would skip the folders of `{}` as hidden", item.text()?);
                return Err(item.error(cause, "rename the column, and give its name in the input with `from`"));
            }
        }
    }
    let Some(by_date) = fields.get("partition_by_date") else {
        let indices = fields.read("partition_by", |list| column_indices(list, columns))?;
        return Ok((Partitioning::Columns, indices.unwrap_or_default()));
    };
    if fields.get("partition_by").is_some() {
        return Err(
            by_date.key_error("a source has `partition_by` or `partition_by_date`, not both", "remove one of them")
        );
    }
    let items = by_date.names()?;
    if items.len() != 3 {
        return Err(by_date.expected("three names", "[\"year\", \"month\", \"day\"]"));
    }
    for item in &items {
        let name = item.text()?;
        Column::check_name(item, name)?;
        match columns.iter().find(|column| column.name.eq_ignore_ascii_case(name)) {
            None => columns.push(Column::plain(name, ColumnType::Int)),
            Some(column) if column.kind == ColumnType::Int => {}
            Some(column) => {
                let cause = format!("`{name}` comes from date folders, but is declared as {}", column.kind);
                return Err(item.error(cause, "declare it as int, or leave it out of the columns"));
            }
        }
    }
    Ok((Partitioning::Date, column_indices(by_date, columns)?))
}

fn parse_key(list: &Entry, columns: &[Column], partition_columns: &[usize]) -> Result<Vec<usize>> {
    let key = column_indices(list, columns)?;
    match partition_columns.iter().find(|index| !key.is_empty() && !key.contains(index)) {
        Some(&index) => Err(list.error(
            format!("the key must include the partition column `{}`", columns[index].name),
            "add it to `key`; rows of different partitions are never compared",
        )),
        None => Ok(key),
    }
}

fn parse_percent(entry: &Entry) -> Result<f64> {
    let percent = entry.number().filter(|percent| (0.0..=100.0).contains(percent));
    percent.ok_or_else(|| entry.expected("a number from 0 to 100", "5"))
}

fn parse_encoding(entry: &Entry) -> Result<String> {
    let label = entry.text()?.to_lowercase().replace('_', "-");
    let label = match label.as_str() {
        "latin-1" => "latin1",
        "utf16" => "utf-16",
        "utf-16-le" => "utf-16le",
        "utf-16-be" => "utf-16be",
        "utf-8-sig" => "utf-8",
        other => other,
    };
    Encoding::for_label_no_replacement(label.as_bytes()).map(|encoding| encoding.name().to_owned()).ok_or_else(|| {
        let common = ["utf-8", "utf-16le", "utf-16be", "windows-1252", "windows-1250", "windows-1251", "shift-jis"];
        entry.error(format!("unknown encoding `{label}`"), did_you_mean(label, common))
    })
}

fn parse_delimiter(entry: &Entry) -> Result<u8> {
    match entry.text()?.as_bytes() {
        b"\\t" | b"tab" => Ok(b'\t'),
        &[byte] if !matches!(byte, b'"' | b'\n' | b'\r') => Ok(byte),
        _ => Err(entry.expected("one ASCII character, and not a quote or a line break", "\";\"")),
    }
}

fn parse_check(entry: &Entry) -> Result<Check> {
    let name = entry.key.to_owned();
    if ["", "malformed", "duplicate_key"].contains(&entry.key)
        || name.ends_with(".missing")
        || name.ends_with(".invalid")
    {
        return Err(entry.key_error(format!("`{name}` is a reason that Thresher gives itself"), "rename the check"));
    }
    if entry.value().is_str() {
        return Ok(Check { name, on_fail: OnFail::Reject, rule: Rule::Expect(entry.sql()?), span: entry.span() });
    }
    if !entry.value().is_table() {
        return Err(entry.expected("a SQL condition in quotes, or a table", "\"amount >= 0\""));
    }
    let fields = entry.table(keys::CHECK)?;
    let rule = match (fields.get("expect"), fields.get("references")) {
        (Some(expect), None) if fields.get("on").is_none() => Rule::Expect(expect.sql()?),
        (None, Some(source)) => {
            let on = fields.require("on", "on = [\"column\"]")?;
            if on.names()?.is_empty() {
                return Err(on.expected("a list of at least one column", "[\"id\"]"));
            }
            Rule::References { source: source.text()?.to_owned(), on: on.texts()? }
        }
        _ => {
            return Err(entry.error(
                "a check has either `expect`, or `references` with `on`",
                "write `{ expect = \"SQL\" }` or `{ references = \"source\", on = [\"column\"] }`",
            ));
        }
    };
    let on_fail = fields.read("on_fail", |action| action.choice(keys::ON_FAIL))?.unwrap_or(OnFail::Reject);
    Ok(Check { name, on_fail, rule, span: entry.span() })
}
