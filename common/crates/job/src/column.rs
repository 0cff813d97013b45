//! `[sources.S.columns]`: a column's type and how its values are cleaned.

use std::collections::HashSet;

use arrow_schema::{DataType, Field};
use chrono::format::{Item, StrftimeItems};
use serde::{Deserialize, Serialize};
use thresher_base::Result;
use thresher_base::limits::MAX_COLUMNS;
use thresher_base::parse::epoch::Epoch;
use thresher_base::parse::zone::Zone;

use super::entry::{Entry, Fields};
use super::{ColumnType, keys};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Case {
    Lower,
    Upper,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Column {
    pub name: String,
    pub kind: ColumnType,
    pub optional: bool,
    /// The names to look for in the input, the preferred one first. Never empty.
    pub from: Vec<String>,
    pub case: Option<Case>,
    pub digits: Option<u8>,
    pub format: Option<String>,
    pub warn_on_invalid: bool,
    /// This and all below it are left out unless they are set, so that the digests of rules stay as they were stored.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub sensitive: bool,
    /// A struct's fields, or the one column that describes a list's elements.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub columns: Vec<Column>,
    /// The zone of the values that name none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub zone: Option<String>,
    /// If set, numbers may have one of these, and the negative forms of accounting.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub symbols: Option<Vec<String>>,
    /// Texts that mean null, besides those of the source.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub missing: Vec<String>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub keeps_spaces: bool,
}

/// The name in `from` that stands for the path of a row's file.
pub const FILE_NAME: &str = "_file";
/// The most lists and structs around a value.
const MAX_NESTING: usize = 16;

/// The columns that rejected and warned rows gain.
const RESERVED_NAMES: [&str; 4] = ["_errors", "_file", "_row", "_raw"];

/// Normalises a name in the input for matching: lower case, and without spaces, `_` and `-`.
pub fn folded(name: &str) -> String {
    let is_significant = |c: &char| !c.is_whitespace() && !matches!(c, '_' | '-' | '\u{feff}');
    name.chars().filter(is_significant).flat_map(char::to_lowercase).collect()
}

impl Column {
    /// Whether every text is a valid value of this column.
    #[inline]
    pub fn takes_any_text(&self) -> bool {
        self.kind == ColumnType::Text && self.digits.is_none()
    }

    /// A required column with no options.
    pub fn plain(name: &str, kind: ColumnType) -> Self {
        Self {
            name: name.to_owned(),
            kind,
            optional: false,
            from: vec![name.to_owned()],
            case: None,
            digits: None,
            format: None,
            warn_on_invalid: false,
            sensitive: false,
            columns: Vec::new(),
            zone: None,
            symbols: None,
            missing: Vec::new(),
            keeps_spaces: false,
        }
    }

    /// A list of this column's values, under its name.
    pub fn into_list(self) -> Self {
        let Self { optional, warn_on_invalid, sensitive, .. } = self;
        let list = Self {
            optional,
            from: self.from.clone(),
            warn_on_invalid,
            sensitive,
            ..Self::plain(&self.name, ColumnType::List)
        };
        // An element that is null has none of its fields.
        let optional = self.kind != ColumnType::Struct || self.columns.iter().all(|field| field.optional);
        Self { columns: vec![Self { optional, ..self }], ..list }
    }

    /// What describes its innermost elements, or itself if it is no list.
    pub fn element(&self) -> &Self {
        if self.kind == ColumnType::List { self.columns[0].element() } else { self }
    }

    /// Its type as a job file has it.
    pub fn type_name(&self) -> String {
        match self.columns.first().filter(|_| self.kind == ColumnType::List) {
            Some(element) if element.kind != ColumnType::Struct => format!("list<{}>", element.type_name()),
            _ => self.kind.to_string(),
        }
    }

    pub fn is_file_name(&self) -> bool {
        self.from == [FILE_NAME]
    }

    pub fn data_type(&self) -> DataType {
        match self.kind {
            ColumnType::List => DataType::new_list(self.columns[0].data_type(), true),
            ColumnType::Struct => DataType::Struct(self.columns.iter().map(Self::field).collect()),
            kind => kind.data_type(),
        }
    }

    pub fn field(&self) -> Field {
        Field::new(&self.name, self.data_type(), true)
    }

    /// Whether both read one field of the input, or one reads a part of the other's.
    fn shares_field_with(&self, other: &Self) -> bool {
        let overlap = |one: &str, other: &str| {
            folded(one).split('.').zip(folded(other).split('.')).all(|(one, other)| one == other)
        };
        self.from.iter().any(|name| other.from.iter().any(|theirs| overlap(name, theirs)))
    }

    pub(super) fn check_name(entry: &Entry, name: &str) -> Result<()> {
        if name.trim().is_empty() || RESERVED_NAMES.contains(&name.to_lowercase().as_str()) {
            let remedy = format!("choose another name, and read it with `from = [\"{name}\"]`");
            return Err(entry.key_error(format!("a column cannot be named `{name}`"), remedy));
        }
        Ok(())
    }

    /// Parses the `columns` of a source. What has a sensitive part is sensitive as a whole.
    pub(super) fn parse_all(declared: &Entry) -> Result<Vec<Self>> {
        let mut columns = parse_columns(declared, 0)?;
        columns.iter_mut().filter(|column| column.has_sensitive_part()).for_each(Self::make_sensitive);
        for sensitive in columns.iter().filter(|column| column.sensitive) {
            let is_copy = |column: &Self| !column.sensitive && column.shares_field_with(sensitive);
            if let Some((entry, _)) = declared.entries()?.iter().zip(&columns).find(|(_, column)| is_copy(column)) {
                let cause = format!("`{}` reads the same field as `{}`, which is sensitive", entry.key, sensitive.name);
                return Err(entry.key_error(cause, "give it `sensitive = true` too"));
            }
        }
        Ok(columns)
    }

    fn has_sensitive_part(&self) -> bool {
        self.sensitive || self.columns.iter().any(Self::has_sensitive_part)
    }

    fn make_sensitive(&mut self) {
        self.sensitive = true;
        self.columns.iter_mut().for_each(Self::make_sensitive);
    }

    /// `depth` is the number of lists and structs around it.
    fn parse(entry: &Entry, depth: usize) -> Result<Self> {
        if depth == 0 || entry.key.trim().is_empty() {
            Self::check_name(entry, entry.key)?;
        }
        let fields = match entry.value() {
            value if value.is_str() => None,
            value if value.is_table() => Some(entry.table(keys::COLUMN)?),
            _ => return Err(entry.expected("a type, or a table with `type`", "\"text\"")),
        };
        let type_entry = fields.as_ref().map_or(Ok(entry), |fields| fields.require("type", "type = \"text\""))?;
        let (kind, lists) = ColumnType::parse(type_entry)?;
        if depth + lists > MAX_NESTING {
            let cause = format!("`{}` is nested over the limit of {MAX_NESTING} deep", entry.key);
            return Err(entry.key_error(cause, "declare an outer part of it as json"));
        }
        let mut column = Self::plain(entry.key, kind);
        if let Some(fields) = &fields {
            column.read_options(fields, depth + lists)?;
        }
        if kind == ColumnType::Struct && column.columns.is_empty() {
            let remedy = "add them, as in `{ type = \"list\", columns = { sku = \"text\" } }`; \
                          a list of plain values is `list<text>`, and any value fits `json`";
            return Err(entry.key_error(format!("`{}` has no `columns`", entry.key), remedy));
        }
        Ok((0..lists).fold(column, |element, _| element.into_list()))
    }

    fn read_options(&mut self, fields: &Fields, depth: usize) -> Result<()> {
        let kind = self.kind;
        for (option, applies, types) in [
            ("case", kind == ColumnType::Text, "text"),
            ("digits", kind == ColumnType::Text, "text"),
            ("trim", kind == ColumnType::Text && fields.get("digits").is_none(), "text without `digits`"),
            ("format", kind.is_time(), "date or timestamp"),
            ("zone", kind == ColumnType::TimestampTz, "timestamptz"),
            ("symbols", kind.is_number(), "int, double or decimal"),
            ("columns", kind == ColumnType::Struct, "list or struct"),
        ] {
            if let Some(entry) = fields.get(option).filter(|_| !applies) {
                let cause = format!("`{option}` does not apply to a column of type {kind}");
                return Err(entry.key_error(cause, format!("remove it, or declare the column as {types}")));
            }
        }
        self.optional = fields.read("optional", Entry::boolean)?.unwrap_or(false);
        self.from = fields.read("from", parse_input_names)?.unwrap_or_else(|| vec![self.name.clone()]);
        self.case = fields.read("case", |case| case.choice(keys::CASES))?;
        self.digits = fields.read("digits", parse_digits)?;
        self.format = fields.read("format", parse_date_format)?;
        self.warn_on_invalid = fields.read("on_invalid", |action| action.choice(keys::ON_INVALID))?.unwrap_or(false);
        self.sensitive = fields.read("sensitive", Entry::boolean)?.unwrap_or(false);
        self.columns = fields.read("columns", |columns| parse_columns(columns, depth + 1))?.unwrap_or_default();
        self.zone = fields.read("zone", parse_zone)?;
        self.symbols = fields.read("symbols", parse_symbols)?;
        self.missing = fields.read("missing", parse_null_markers)?.unwrap_or_default();
        self.keeps_spaces = fields.read("trim", Entry::boolean)? == Some(false);
        Ok(())
    }
}

fn parse_columns(declared: &Entry, depth: usize) -> Result<Vec<Column>> {
    let entries = declared.entries()?;
    let owner = if depth == 0 { "the source" } else { "the struct" };
    if entries.is_empty() {
        return Err(declared.key_error(format!("{owner} has no column"), "declare one, such as `id = \"int\"`"));
    }
    if let Some(entry) = entries.get(MAX_COLUMNS) {
        let cause = format!("{owner} is over the limit of 10,000 columns");
        return Err(entry.key_error(cause, "declare only those that you use"));
    }
    let mut seen = HashSet::new();
    if let Some(entry) = entries.iter().find(|entry| !seen.insert(entry.key.to_lowercase())) {
        let cause = format!("`{}` differs from another column only in letter case", entry.key);
        return Err(entry.key_error(cause, "rename one; Spark and DuckDB could not tell them apart"));
    }
    thresher_base::Error::gather(entries.iter().map(|entry| Column::parse(entry, depth)))
}

pub(super) fn parse_null_markers(entry: &Entry) -> Result<Vec<String>> {
    Ok(entry.texts()?.iter().map(|text| text.trim().to_owned()).collect())
}

fn parse_zone(entry: &Entry) -> Result<String> {
    let name = entry.text()?;
    let remedy =
        "give its name in the IANA database, such as \"Europe/Paris\" or \"UTC\", or an offset such as \"+05:30\"";
    Zone::parse(name).map(|_| name.to_owned()).ok_or_else(|| entry.error(format!("unknown time zone `{name}`"), remedy))
}

fn parse_symbols(entry: &Entry) -> Result<Vec<String>> {
    let symbol = |item: &Entry| match item.non_empty_text()?.trim() {
        text if text.contains(|c: char| c.is_ascii_digit()) || text.chars().all(|c| "+-−.,()".contains(c)) => {
            Err(item.error(
                format!("`{text}` is part of a number"),
                "list signs and units, such as [\"$\", \"EUR\", \"%\"]",
            ))
        }
        text => Ok(text.to_owned()),
    };
    entry.items()?.iter().map(symbol).collect()
}

fn parse_input_names(entry: &Entry) -> Result<Vec<String>> {
    match entry.names()?.len() {
        0 => Err(entry.expected("a list of at least one name", "[\"input_name\"]")),
        _ => entry.texts(),
    }
}

fn parse_digits(entry: &Entry) -> Result<u8> {
    let digits = entry.integer().filter(|digits| (1..=38).contains(digits));
    digits.map(|digits| digits as u8).ok_or_else(|| entry.expected("a whole number from 1 to 38", "5"))
}

fn parse_date_format(entry: &Entry) -> Result<String> {
    let format = entry.non_empty_text()?;
    let is_strftime = format.contains('%') && StrftimeItems::new(format).all(|item| item != Item::Error);
    if !is_strftime && Epoch::of_format(format).is_none() {
        return Err(entry.error(
            format!("`{format}` is not a date format"),
            "use strftime codes, such as \"%d/%m/%Y\" or \"%m/%d/%Y %H:%M\"; or epoch_s, epoch_ms, epoch_us or excel",
        ));
    }
    Ok(format.to_owned())
}
