//! How stored rows were typed, and whether a column of today's source can be had from them.

use serde::{Deserialize, Serialize};
use thresher_base::parse::number::DecimalMark;
use thresher_job::{Column, ColumnType, Raw, ReadOptions, Source};

use super::FileLayout;

/// All that decided the values of a source's columns when its rows were stored.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct RowSchema {
    pub(super) columns: Vec<Column>,
    missing: Vec<String>,
    decimal: Option<DecimalMark>,
    /// These decided what a record is, and so cannot change.
    encoding: Option<String>,
    delimiter: Option<u8>,
    #[serde(default, skip_serializing_if = "Raw::is_all")]
    raw: Raw,
    #[serde(default, skip_serializing_if = "ReadOptions::is_default")]
    reading: ReadOptions,
}

/// Where the values of one of today's columns come from.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum ColumnOrigin {
    /// The stored column at this index was read in the same way.
    Same(usize),
    /// The stored column at this index has the same field, read in another way. `_raw` wins over it.
    Converted(usize),
    /// No stored column has the field. Only `_raw` may.
    Absent,
}

impl ColumnOrigin {
    pub fn index(self) -> Option<usize> {
        match self {
            Self::Same(index) | Self::Converted(index) => Some(index),
            Self::Absent => None,
        }
    }
}

impl RowSchema {
    pub fn of(source: &Source) -> Self {
        let Source { columns, missing, decimal, encoding, delimiter, raw, reading, .. } = source.clone();
        Self { columns, missing, decimal, encoding, delimiter, raw, reading }
    }

    /// Each column that a file with this layout may have had, with its name there.
    pub(super) fn input_names(&self, layout: &FileLayout) -> Vec<(String, String)> {
        let in_file = |column: &Column| {
            let name = column
                .from
                .iter()
                .filter(|_| !column.is_file_name())
                .find(|name| layout.may_have(std::slice::from_ref(name)))?;
            Some((column.name.clone(), name.clone()))
        };
        self.columns.iter().filter_map(in_file).collect()
    }

    pub(super) fn origin(&self, source: &Source, column: &Column, layout: &FileLayout) -> ColumnOrigin {
        // A name that the file did not have makes no difference.
        let names = |column: &Column| -> Vec<String> {
            column.from.iter().filter(|name| layout.may_have(std::slice::from_ref(name))).cloned().collect()
        };
        let wanted = names(column);
        let has_field = |stored: &&Column| !wanted.is_empty() && names(stored) == wanted;
        let is_same = |stored: &&Column| {
            reads_alike(stored, column)
                && self.missing == source.missing
                && (self.decimal == source.decimal || !column.kind.is_number() && !column.kind.is_nested())
        };
        let candidates = || self.columns.iter().enumerate().filter(|(_, stored)| has_field(stored));
        match (candidates().find(|(_, stored)| is_same(stored)), candidates().next()) {
            (Some((index, _)), _) => ColumnOrigin::Same(index),
            (None, Some((index, _))) => ColumnOrigin::Converted(index),
            (None, None) => ColumnOrigin::Absent,
        }
    }

    /// Why the rows of a file with this layout would not get the values that reading the file again would give them.
    /// `path_columns` come from the file's path. `all_raw` says that every row has its `_raw`.
    pub fn obstacle(
        &self,
        source: &Source,
        layout: &FileLayout,
        path_columns: &[usize],
        all_raw: bool,
    ) -> Option<String> {
        if self.encoding != source.encoding && source.encoding.is_some() {
            return Some("`encoding` has changed, and the rows were stored as decoded text".into());
        }
        if self.delimiter != source.delimiter && source.delimiter.is_some() {
            return Some("`delimiter` has changed, and the rows were stored as they were split".into());
        }
        if let Some(key) = self.reading.first_difference(&source.reading) {
            return Some(format!("`{key}` has changed, and the rows were stored as they were found"));
        }
        let mut in_file = source.columns.iter().enumerate().filter(|(index, _)| !path_columns.contains(index));
        in_file.find_map(|(_, column)| {
            let name = &column.name;
            match self.origin(source, column, layout) {
                ColumnOrigin::Absent if !layout.may_have(&column.from) => {
                    (!column.optional).then(|| format!("the new column `{name}` is required, but was not in the files"))
                }
                ColumnOrigin::Absent if column.is_file_name() => None,
                _ if all_raw && !layout.is_mixed() => None,
                ColumnOrigin::Same(_) => None,
                ColumnOrigin::Converted(index) => {
                    // A value that was invalid may be valid now, and only a whole record is sure to have it.
                    let is_exact = self.raw.is_all()
                        && !layout.is_mixed()
                        && self.converts_exactly(&self.columns[index], source, column, layout);
                    (!is_exact).then(|| {
                        format!("`{name}` is now read in another way, which needs the text that it was read from")
                    })
                }
                ColumnOrigin::Absent => {
                    Some(format!("`{name}` was in the files, but not among the columns that were stored"))
                }
            }
        })
    }

    /// Whether a valid value of `stored` tells the value that the same input has for `column`.
    fn converts_exactly(&self, stored: &Column, source: &Source, column: &Column, layout: &FileLayout) -> bool {
        use ColumnType::{
            Bool, Date, Decimal, Double, Duration, Int, Json, List, Struct, Text, Timestamp, TimestampTz,
        };
        if (&stored.missing, &stored.symbols, stored.keeps_spaces)
            != (&column.missing, &column.symbols, column.keeps_spaces)
            && !only_adds_leniency(stored, column)
        {
            return false;
        }
        // A null does not tell which marker it was, and a typed value does not tell how it was spelled.
        let is_plain_text = stored.takes_any_text() && stored.case.is_none();
        let is_word = |marker: &String| !marker.bytes().any(|byte| byte.is_ascii_digit());
        let mut added = source.missing.iter().filter(|marker| !self.missing.contains(marker));
        let markers_fit = self.missing.iter().all(|marker| source.missing.contains(marker))
            && added.all(|marker| match stored.kind {
                Text => is_plain_text || stored.digits.is_some() && is_word(marker),
                Bool => false,
                _ => is_word(marker),
            });
        if !markers_fit {
            return false;
        }
        if is_plain_text {
            // In JSON and Parquet the text may have been a number or a list, which is read by other rules. And a file's
            // decimal mark and order of dates follow from all its columns together.
            let was_text = layout.delimiter().is_some();
            return match column.kind {
                Text => true,
                Bool | Duration => was_text,
                Int | Double | Decimal { .. } => was_text && source.decimal.is_some(),
                Date | Timestamp | TimestampTz => was_text && column.format.is_some(),
                Json | List | Struct => false,
            };
        }
        if self.decimal != source.decimal && column.kind.is_number() {
            return false;
        }
        match (stored.kind, column.kind) {
            (Int, Double | Decimal { .. }) => true,
            // Further decimals were rounded off.
            (Decimal { scale: from, .. }, Decimal { scale: to, .. }) => from == to,
            (List | Struct, _) => false,
            (from, to) => {
                from == to
                    && (stored.case, stored.digits, &stored.format, &stored.zone)
                        == (column.case, column.digits, &column.format, &column.zone)
            }
        }
    }

    /// The numbers that the fields of the stored column at this index had, each with that of the same field of `column`.
    pub(super) fn field_numbers(&self, stored: usize, source: &Source, column: usize) -> Vec<(usize, usize)> {
        let numbers = |source: &Source, root: usize| {
            Vec::from_iter(
                source.fields().iter().enumerate().filter(|(_, field)| field.root == root).map(|(number, _)| number),
            )
        };
        let then = Source::plain("", source.location.clone(), self.columns.clone());
        numbers(&then, stored).into_iter().zip(numbers(source, column)).collect()
    }
}

/// Whether two columns make the same values of the same input. What fails in a nested field is stored with the row, so
/// there it counts too whether a value is required.
fn reads_alike(one: &Column, other: &Column) -> bool {
    let is_same_field = |(one, other): (&Column, &Column)| {
        (&one.name, &one.from, one.optional) == (&other.name, &other.from, other.optional)
    };
    (one.kind, one.case, one.digits, &one.format, &one.zone)
        == (other.kind, other.case, other.digits, &other.format, &other.zone)
        && (&one.symbols, &one.missing, one.keeps_spaces) == (&other.symbols, &other.missing, other.keeps_spaces)
        && one.columns.len() == other.columns.len()
        && one
            .columns
            .iter()
            .zip(&other.columns)
            .all(|pair| reads_alike(pair.0, pair.1) && (one.kind == ColumnType::List || is_same_field(pair)))
}

/// Whether all that differs are symbols and words for null that only make invalid values of a number or a time valid.
fn only_adds_leniency(stored: &Column, column: &Column) -> bool {
    let has_all = |own: &[String], earlier: &[String]| earlier.iter().all(|text| own.contains(text));
    (stored.kind.is_number() || stored.kind.is_time())
        && has_all(&column.missing, &stored.missing)
        && column
            .missing
            .iter()
            .all(|marker| !marker.contains(|c: char| c.is_ascii_digit()) || stored.missing.contains(marker))
        && stored
            .symbols
            .as_ref()
            .is_none_or(|earlier| column.symbols.as_ref().is_some_and(|own| has_all(own, earlier)))
}
