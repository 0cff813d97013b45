//! A column's `type`.

use std::fmt;

use arrow_schema::{DataType, TimeUnit};
use serde::{Deserialize, Serialize};
use thresher_base::Result;
use thresher_base::wording::did_you_mean;

use super::entry::Entry;
use super::keys::PLAIN_TYPES;

/// The zone in the Arrow type of a `timestamptz`. It tells such an instant from what `AT TIME ZONE 'UTC'` makes of a
/// plain `timestamp`, on which a second `AT TIME ZONE` has another meaning.
pub const INSTANT_ZONE: &str = "Etc/UTC";

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ColumnType {
    Text,
    Int,
    Double,
    Decimal {
        precision: u8,
        scale: u8,
    },
    Bool,
    Date,
    Timestamp,
    Duration,
    TimestampTz,
    /// Any JSON value, as its text.
    Json,
    List,
    Struct,
}

impl ColumnType {
    /// A list and a struct have the type of their [`super::Column`], and here that of their JSON text.
    #[inline]
    pub fn data_type(self) -> DataType {
        match self {
            Self::Text | Self::Json | Self::List | Self::Struct => DataType::Utf8View,
            Self::Int => DataType::Int64,
            Self::Double | Self::Duration => DataType::Float64,
            Self::Decimal { precision, scale } => DataType::Decimal128(precision, scale as i8),
            Self::Bool => DataType::Boolean,
            Self::Date => DataType::Date32,
            Self::Timestamp => DataType::Timestamp(TimeUnit::Microsecond, None),
            Self::TimestampTz => DataType::Timestamp(TimeUnit::Microsecond, Some(INSTANT_ZONE.into())),
        }
    }

    #[inline]
    pub fn is_number(self) -> bool {
        matches!(self, Self::Int | Self::Double | Self::Decimal { .. })
    }

    #[inline]
    pub fn is_time(self) -> bool {
        matches!(self, Self::Date | Self::Timestamp | Self::TimestampTz)
    }

    #[inline]
    pub fn is_nested(self) -> bool {
        matches!(self, Self::List | Self::Struct)
    }

    /// Returns the type of the innermost values, and the number of lists around them. A plain `list` is one of structs.
    pub(super) fn parse(entry: &Entry) -> Result<(Self, usize)> {
        let (mut text, mut lists) = (entry.text()?, 0);
        while let Some(inner) = text.strip_prefix("list<").and_then(|rest| rest.strip_suffix('>')) {
            (text, lists) = (inner.trim(), lists + 1);
        }
        Ok(match Self::parse_name(entry, text)? {
            Self::List => (Self::Struct, lists + 1),
            kind => (kind, lists),
        })
    }

    fn parse_name(entry: &Entry, text: &str) -> Result<Self> {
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
            "object" | "record" => "struct",
            "map" | "jsonb" | "variant" => "json",
            array if array.starts_with("array") || array.ends_with("[]") => "list<T>",
            _ => text,
        };
        let known = PLAIN_TYPES.iter().map(|(name, _)| *name).chain(["decimal(p,s)", "list<T>"]);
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
