//! `[sources.S]`: where a source's files lie, its columns, its key and its checks.

use std::sync::Arc;

use arrow_schema::{Schema, SchemaRef};
use encoding_rs::Encoding;
use serde::{Deserialize, Serialize};
use thresher_base::parse::number::DecimalMark;
use thresher_base::wording::did_you_mean;
use thresher_base::{Error, Location, Result};

use super::check::{self, SubjectKind};
use super::column::parse_null_markers;
use super::entry::{Entry, Fields};
use super::history::Period;
use super::{
    Check, Column, ColumnType, DatasetCheck, History, HistoryOptions, Kafka, OnFail, PathPattern, ReadOptions,
    Reference, Rule, keys,
};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Source {
    pub name: String,
    pub location: Location,
    /// Which of the files under `location` it has, if not all.
    pub pattern: Option<PathPattern>,
    pub kafka: Option<Kafka>,
    pub columns: Vec<Column>,
    pub partitioning: Partitioning,
    /// Indices into `columns`.
    pub partition_columns: Vec<usize>,
    /// Indices into `columns`.
    pub key: Vec<usize>,
    /// How many days apart two rows may be for their keys to be compared, if not any.
    pub key_within: Option<u32>,
    pub keep: Keep,
    /// Whether the job file has `keep`.
    pub has_keep: bool,
    /// The columns that order the rows of one key, as indices into `columns`.
    pub order_by: Vec<usize>,
    /// Whether `location` is a Delta table. Only a run finds that out, and then calls [`Self::as_delta_table`].
    pub is_delta: bool,
    pub max_rejected_percent: Option<f64>,
    /// Further texts that mean null.
    pub missing: Vec<String>,
    pub format: Option<FileFormat>,
    /// A canonical WHATWG name.
    pub encoding: Option<String>,
    pub delimiter: Option<u8>,
    pub decimal: Option<DecimalMark>,
    pub reading: ReadOptions,
    /// Its row checks. The job has the others.
    pub checks: Vec<Check>,
    pub history: HistoryOptions,
    pub raw: Raw,
    /// `None` ignores it, as for `on_new_column`. Never [`OnFail::Reject`].
    pub on_missing_column: Option<OnFail>,
    pub on_new_column: Option<OnFail>,
}

/// What `_raw` holds.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Raw {
    /// The record as the input had it.
    #[default]
    All,
    /// The values of the declared columns that are not sensitive.
    Declared,
    None,
}

impl Raw {
    pub fn is_all(&self) -> bool {
        *self == Self::All
    }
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
    Xlsx,
    Ods,
    Avro,
}

impl Source {
    /// A source with no partitions, key or checks.
    pub fn plain(name: &str, location: Location, columns: Vec<Column>) -> Self {
        Self {
            name: name.to_owned(),
            location,
            pattern: None,
            kafka: None,
            columns,
            partitioning: Partitioning::Columns,
            partition_columns: Vec::new(),
            key: Vec::new(),
            key_within: None,
            keep: Keep::First,
            has_keep: false,
            order_by: Vec::new(),
            is_delta: false,
            max_rejected_percent: None,
            missing: Vec::new(),
            format: None,
            encoding: None,
            delimiter: None,
            decimal: None,
            reading: ReadOptions::default(),
            checks: Vec::new(),
            history: HistoryOptions::default(),
            raw: Raw::All,
            on_missing_column: None,
            on_new_column: None,
        }
    }

    pub(super) fn parse(entry: &Entry, input: &Location, dataset_checks: &mut Vec<DatasetCheck>) -> Result<Self> {
        let fields = entry.table(keys::SOURCE)?;
        let mut columns = Column::parse_all(fields.require("columns", &format!("[sources.{}.columns]", entry.key))?)?;
        let (partitioning, partition_columns) = parse_partitioning(&fields, &mut columns)?;
        let key = fields.read("key", |key| column_indices(key, &columns))?.unwrap_or_default();
        if let Some(keep) = fields.get("keep").filter(|_| key.is_empty()) {
            return Err(
                keep.key_error("`keep` has no effect without a key", "add `key = [\"column\"]`, or remove `keep`")
            );
        }
        if let Some(column) = partition_columns.iter().map(|&index| &columns[index]).find(|column| column.sensitive) {
            let cause =
                format!("`{}` is sensitive, so it cannot name folders, which logs and reports show", column.name);
            return Err(entry.key_error(cause, "partition by another column, or remove `sensitive`"));
        }
        let default_raw = if columns.iter().any(|column| column.sensitive) { Raw::Declared } else { Raw::All };
        let on_column = |key| {
            let action = fields.read(key, |action| action.choice(keys::ON_COLUMN_CHANGE));
            action.map(|action| action.unwrap_or(Some(OnFail::Warn)))
        };
        let (location, pattern) = fields
            .read("path", |path| PathPattern::parse(path, input))?
            .unwrap_or_else(|| (input.join(entry.key), None));
        if let Some(path) = fields.get("path").filter(|_| pattern.is_some() && fields.get("kafka").is_some()) {
            return Err(
                path.error("a topic lands in one folder, so its `path` cannot be a pattern", "name that folder")
            );
        }
        let delimiter = fields.read("delimiter", parse_delimiter)?;
        let source = Self {
            name: entry.key.to_owned(),
            location,
            pattern,
            kafka: fields.read("kafka", Kafka::parse)?,
            key_within: fields.read("key_within", parse_days)?,
            keep: fields.read("keep", |keep| keep.choice(keys::KEEP_POLICIES))?.unwrap_or(Keep::First),
            has_keep: fields.get("keep").is_some(),
            order_by: fields.read("order_by", |list| column_indices(list, &columns))?.unwrap_or_default(),
            is_delta: false,
            max_rejected_percent: fields.read("max_rejected_percent", Entry::percent)?,
            missing: fields.read("missing", parse_null_markers)?.unwrap_or_default(),
            format: fields.read("format", |format| format.choice(keys::FORMATS))?,
            encoding: fields.read("encoding", parse_encoding)?,
            delimiter,
            reading: ReadOptions::parse(&fields, delimiter)?,
            decimal: fields.read("decimal", |mark| mark.choice(keys::DECIMAL_MARKS))?,
            checks: check::parse_all((entry.key, SubjectKind::Source), &fields, dataset_checks)?,
            raw: fields.read("raw", |raw| raw.choice(keys::RAW))?.unwrap_or(default_raw),
            on_missing_column: on_column("on_missing_column")?,
            on_new_column: on_column("on_new_column")?,
            history: HistoryOptions::parse(&fields, partitioning)?,
            columns,
            partitioning,
            partition_columns,
            key,
        };
        if let Some(within) = fields
            .get("key_within")
            .filter(|_| partitioning != Partitioning::Date || !source.has_key_across_partitions())
        {
            let remedy = "remove it; or give the source `partition_by_date`, and a `key` without those columns";
            return Err(
                within.key_error("`key_within` limits a key that holds across days, and this source has none", remedy)
            );
        }
        fields.read("order_by", |order_by| source.check_order_by(order_by))?;
        source.check_names_of_fields(entry)?;
        source.checks.iter().try_for_each(|check| check.check_each(&source, entry.file()))?;
        Ok(source)
    }

    fn check_order_by(&self, entry: &Entry) -> Result<()> {
        if self.key.is_empty() || self.keep == Keep::None {
            let remedy = "give the source a `key`, with `keep = \"first\"` or \"last\"; or remove `order_by`";
            return Err(entry.key_error("`order_by` decides which row of a key stays, and here none does", remedy));
        }
        if let Some(&column) = self.order_by.iter().find(|column| self.partition_columns.contains(column)) {
            let cause = format!(
                "`{}` is a partition column, and partitions break ties by themselves",
                self.columns[column].name
            );
            return Err(entry.error(cause, "leave it out"));
        }
        let sensitive = self.order_by.iter().map(|&column| &self.columns[column]).find(|column| column.sensitive);
        sensitive.map_or(Ok(()), |column| {
            let cause = format!("`{}` is sensitive, and a run may keep the values of `order_by`", column.name);
            Err(entry.error(cause, "order by another column"))
        })
    }

    /// The same source, once its folder has proved to be a Delta table.
    pub fn as_delta_table(&self) -> Result<Self> {
        let HistoryOptions { mode, on_rewrite, ready, .. } = &self.history;
        let refuse =
            |cause: &str, remedy| Err(Error::usage(format!("`{}` is a Delta table, {cause}", self.name), remedy));
        if *mode == History::Keep || on_rewrite.is_some() || ready.is_some() || self.pattern.is_some() {
            return refuse(
                "whose log alone says which rows it has",
                "remove `history`, `on_rewrite` and `ready` from the source, and let its `path` name the table's folder",
            );
        }
        if self.has_keep && self.keep != Keep::None && self.order_by.is_empty() {
            return refuse(
                "whose files have no order by which `keep` could choose",
                "add `order_by = [\"column\"]` to the source, with the columns that tell which row is first",
            );
        }
        let history = HistoryOptions { mode: History::Mirror, allow_empty: true, ..self.history.clone() };
        Ok(Self { is_delta: true, history, ..self.clone() })
    }

    /// The columns whose values decide which row of a key stays. There are none if only the files' order does.
    pub fn deciding_columns(&self) -> Vec<usize> {
        match self.is_delta {
            _ if self.key.is_empty() || self.keep == Keep::None => Vec::new(),
            // A compaction changes the order of the rows, and the names of their files.
            true => (0..self.columns.len())
                .filter(|&column| !self.columns[column].is_file_name() || self.key.contains(&column))
                .collect(),
            false if self.order_by.is_empty() => Vec::new(),
            false => [&self.key[..], &self.order_by].concat(),
        }
    }

    /// Reasons are named after them.
    fn check_names_of_fields(&self, entry: &Entry) -> Result<()> {
        let mut seen = std::collections::HashSet::new();
        match self.fields().into_iter().find(|field| !seen.insert(field.name.clone())) {
            Some(field) => {
                let cause = format!("`{}` names both a column and a nested field", field.name);
                Err(entry.key_error(cause, "rename one, and give its name in the input with `from`"))
            }
            None => Ok(()),
        }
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

    pub fn references(&self) -> impl Iterator<Item = (&Check, &Reference)> {
        self.checks.iter().filter_map(|check| match &check.rule {
            Rule::References(reference) => Some((check, reference)),
            Rule::Expect(_) => None,
        })
    }

    /// Whether rows of different partitions can have the same key.
    pub fn has_key_across_partitions(&self) -> bool {
        !self.key.is_empty() && self.partition_columns.iter().any(|column| !self.key.contains(column))
    }

    pub fn has_sensitive_column(&self) -> bool {
        self.columns.iter().any(|column| column.sensitive)
    }

    /// Whether a message may quote the input's text without knowing which column it belongs to.
    pub fn may_quote_records(&self) -> bool {
        self.raw.is_all() && !self.has_sensitive_column()
    }
}

fn column_indices(list: &Entry, columns: &[Column]) -> Result<Vec<usize>> {
    let index = |item: &Entry| {
        let name = item.text()?;
        let index = columns.iter().position(|column| column.name == name).ok_or_else(|| {
            let known = columns.iter().map(|column| column.name.as_str());
            item.error(format!("unknown column `{name}` in `{}`", list.key), did_you_mean(name, known))
        })?;
        if columns[index].kind.is_nested() {
            let cause = format!("`{name}` is a {}, which cannot be in `{}`", columns[index].kind, list.key);
            return Err(item
                .error(cause, format!("declare the part that you mean as a column, with `from = \"{name}.field\"`")));
        }
        Ok(index)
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

fn parse_days(entry: &Entry) -> Result<u32> {
    let days = Period::parse(entry.text()?).and_then(Period::fixed_days);
    days.ok_or_else(|| entry.expected("a number of days or weeks in ISO 8601", "\"P7D\""))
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
