//! `[sources.S.columns]`: a column's type and how its values are cleaned.

use std::fmt;

use arrow_schema::{DataType, Field, TimeUnit};
use chrono::format::{Item, StrftimeItems};
use serde::{Deserialize, Serialize};
use thresher_base::Result;
use thresher_base::wording::did_you_mean;

use super::entry::Entry;
use super::keys::{self, PLAIN_TYPES};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ColumnType {
    Text,
    Int,
    Double,
    Decimal { precision: u8, scale: u8 },
    Bool,
    Date,
    Timestamp,
    Duration,
}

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
    /// Left out if false, so that the digests of rules stay as they were stored.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub sensitive: bool,
}

/// The columns that rejected and warned rows gain.
const RESERVED_NAMES: [&str; 4] = ["_errors", "_file", "_row", "_raw"];

/// Normalises a name in the input for matching: lower case, and without spaces, `_` and `-`.
pub fn folded(name: &str) -> String {
    let is_significant = |c: &char| !c.is_whitespace() && !matches!(c, '_' | '-' | '\u{feff}');
    name.chars().filter(is_significant).flat_map(char::to_lowercase).collect()
}

impl ColumnType {
    #[inline]
    pub fn data_type(self) -> DataType {
        match self {
            Self::Text => DataType::Utf8View,
            Self::Int => DataType::Int64,
            Self::Double | Self::Duration => DataType::Float64,
            Self::Decimal { precision, scale } => DataType::Decimal128(precision, scale as i8),
            Self::Bool => DataType::Boolean,
            Self::Date => DataType::Date32,
            Self::Timestamp => DataType::Timestamp(TimeUnit::Microsecond, None),
        }
    }

    #[inline]
    pub fn is_number(self) -> bool {
        matches!(self, Self::Int | Self::Double | Self::Decimal { .. })
    }

    fn parse(entry: &Entry) -> Result<Self> {
        let text = entry.text()?;
        if let Some((_, kind)) = PLAIN_TYPES.iter().find(|(name, _)| *name == text) {
            return Ok(*kind);
        }
        if let Some(rest) = text.strip_prefix("decimal") {
            return Self::parse_decimal(rest).ok_or_else(|| {
                entry.error(
                    format!("`{text}` is not a valid decimal type"),
                    "write `decimal(12,2)`: 1 to 38 digits in all, then how many of them follow the mark",
                )
            });
        }
        let suggestion = match text.to_lowercase().as_str() {
            "string" | "str" | "varchar" | "char" | "utf8" => "text",
            "float" | "real" | "number" | "float64" => "double",
            "long" | "bigint" | "smallint" => "int",
            "datetime" => "timestamp",
            "numeric" => "decimal",
            "interval" => "duration",
            _ => text,
        };
        let known = PLAIN_TYPES.iter().map(|(name, _)| *name).chain(["decimal(p,s)"]);
        Err(entry.error(format!("unknown type `{text}`"), did_you_mean(suggestion, known)))
    }

    fn parse_decimal(arguments: &str) -> Option<Self> {
        let (precision, scale) = arguments.trim().strip_prefix('(')?.strip_suffix(')')?.split_once(',')?;
        let (precision, scale) = (precision.trim().parse().ok()?, scale.trim().parse().ok()?);
        ((1..=38).contains(&precision) && scale <= precision).then_some(Self::Decimal { precision, scale })
    }
}

impl fmt::Display for ColumnType {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Decimal { precision, scale } => write!(out, "decimal({precision},{scale})"),
            _ => out.write_str(PLAIN_TYPES.iter().find(|(_, kind)| kind == self).map_or("", |(name, _)| name)),
        }
    }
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
        }
    }

    pub fn field(&self) -> Field {
        Field::new(&self.name, self.kind.data_type(), true)
    }

    /// Whether both read one field of the input, or one reads a part of the other's.
    pub(super) fn shares_field_with(&self, other: &Self) -> bool {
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

    pub(super) fn parse(entry: &Entry) -> Result<Self> {
        Self::check_name(entry, entry.key)?;
        if entry.value().is_str() {
            return Ok(Self::plain(entry.key, ColumnType::parse(entry)?));
        }
        if !entry.value().is_table() {
            return Err(entry.expected("a type, or a table with `type`", "\"text\""));
        }
        let fields = entry.table(keys::COLUMN)?;
        let kind = ColumnType::parse(fields.require("type", "type = \"text\"")?)?;
        for (option, applies, types) in [
            ("case", kind == ColumnType::Text, "text"),
            ("digits", kind == ColumnType::Text, "text"),
            ("format", matches!(kind, ColumnType::Date | ColumnType::Timestamp), "date or timestamp"),
        ] {
            if let Some(entry) = fields.get(option).filter(|_| !applies) {
                let cause = format!("`{option}` does not apply to a column of type {kind}");
                return Err(entry.key_error(cause, format!("remove it, or declare the column as {types}")));
            }
        }
        Ok(Self {
            name: entry.key.to_owned(),
            kind,
            optional: fields.read("optional", Entry::boolean)?.unwrap_or(false),
            from: fields.read("from", parse_input_names)?.unwrap_or_else(|| vec![entry.key.to_owned()]),
            case: fields.read("case", |case| case.choice(keys::CASES))?,
            digits: fields.read("digits", parse_digits)?,
            format: fields.read("format", parse_date_format)?,
            warn_on_invalid: fields.read("on_invalid", |action| action.choice(keys::ON_INVALID))?.unwrap_or(false),
            sensitive: fields.read("sensitive", Entry::boolean)?.unwrap_or(false),
        })
    }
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
    if !format.contains('%') || StrftimeItems::new(format).any(|item| item == Item::Error) {
        return Err(entry.error(
            format!("`{format}` is not a date format"),
            "use strftime codes, such as \"%d/%m/%Y\" or \"%m/%d/%Y %H:%M\"",
        ));
    }
    Ok(format.to_owned())
}
