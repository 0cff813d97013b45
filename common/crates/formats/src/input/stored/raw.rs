//! Parses the `_raw` of stored rows, whose file is gone.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use thresher_base::{Error, Result};
use thresher_job::{FILE_NAME, Source};

use crate::input::csv::{CsvParser, Dialect};
use crate::input::json::{JsonParser, Layout};
use crate::input::names::position_of;
use crate::input::text::Parser;
use crate::input::{ColumnSink, folded};
use crate::json::keys::MAX_UNDECLARED;
use crate::value::{ColumnBuilder, Style, Values};
use thresher_base::wording::truncate_name;

/// What must be remembered of an input file to read its records without it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct FileLayout {
    syntax: RecordSyntax,
    /// Every top-level name that the file may have had, normalised. `None` if it had too many to list.
    names: Option<BTreeSet<String>>,
    /// The columns whose style was not the default, by name.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    styles: Vec<(String, Style)>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum RecordSyntax {
    /// Also that of a Parquet file, whose `_raw` is JSON.
    Json,
    Csv {
        delimiter: u8,
        header: Vec<String>,
    },
    Sheet {
        header: Vec<String>,
    },
    /// That of an archive or a workbook whose parts differ, so that its records cannot be parsed again.
    Mixed,
}

/// The top-level names under which a column's value may lie.
fn top_level_names(from: &[String]) -> impl Iterator<Item = String> {
    let names = from.iter().flat_map(|name| name.split('.').take(1).chain([name.as_str()]));
    names.map(|name| folded(truncate_name(name)))
}

impl FileLayout {
    pub(in crate::input) fn new(
        source: &Source,
        syntax: RecordSyntax,
        undeclared: &[String],
        styles: &[(usize, Style)],
    ) -> Self {
        let names = match &syntax {
            RecordSyntax::Csv { header, .. } | RecordSyntax::Sheet { header } => {
                Some(header.iter().map(|name| folded(truncate_name(name))).collect())
            }
            RecordSyntax::Mixed => None,
            RecordSyntax::Json if undeclared.len() >= MAX_UNDECLARED => None,
            RecordSyntax::Json => {
                let declared = source.columns.iter().flat_map(|column| top_level_names(&column.from));
                Some(declared.chain(undeclared.iter().map(|name| folded(name))).collect())
            }
        };
        let fields = if styles.is_empty() { Vec::new() } else { source.fields() };
        let styles = styles.iter().map(|(field, style)| (fields[*field].name.clone(), *style)).collect();
        Self { syntax, names, styles }
    }

    /// The layout of a file that has a part of this layout, and one of that.
    pub fn merged(self, other: Self) -> Self {
        let names = self.names.clone().zip(other.names.clone()).map(|(own, other)| &own | &other);
        match (&self.syntax, &self.styles) == (&other.syntax, &other.styles) {
            true => Self { names, ..self },
            false => Self { syntax: RecordSyntax::Mixed, names, styles: Vec::new() },
        }
    }

    pub(super) fn is_mixed(&self) -> bool {
        self.syntax == RecordSyntax::Mixed
    }

    /// Whether the file may have had a value under one of these names.
    pub(super) fn may_have(&self, from: &[String]) -> bool {
        self.names.as_ref().is_none_or(|names| top_level_names(from).any(|name| names.contains(&name)))
            || from.iter().any(|name| name == FILE_NAME || position_of(name).is_some())
    }

    pub(super) fn delimiter(&self) -> Option<u8> {
        match self.syntax {
            RecordSyntax::Csv { delimiter, .. } => Some(delimiter),
            RecordSyntax::Json | RecordSyntax::Sheet { .. } | RecordSyntax::Mixed => None,
        }
    }

    pub(super) fn style(&self, column: &str) -> Style {
        self.styles.iter().find(|(name, _)| name == column).map(|(_, style)| *style).unwrap_or_default()
    }
}

/// Reads some of a source's columns from single records.
pub(super) struct RawParser {
    /// For records as the file had them.
    original: Option<Box<dyn Parser>>,
    /// For records that were made from stored values.
    derived: JsonParser,
    sinks: Vec<ColumnSink>,
}

impl RawParser {
    /// `style` gives that of a field by its number.
    pub fn new(
        source: &Source,
        layout: &FileLayout,
        columns: impl Iterator<Item = usize>,
        style: &dyn Fn(usize) -> Style,
    ) -> Self {
        let sink = |column| ColumnSink {
            column,
            from_path: false,
            ignores_text: false,
            only_presence: false,
            builder: ColumnBuilder::new(source, column).with_styles(style).keeping_invalid_texts(true),
        };
        let sinks: Vec<_> = columns.map(sink).collect();
        let csv = |dialect: Dialect| Some(Box::new(CsvParser::new(source, &dialect, b'\n', &sinks)) as Box<dyn Parser>);
        let original = match &layout.syntax {
            RecordSyntax::Json => Some(Box::new(JsonParser::new(source, Layout::Lines, &sinks)) as Box<dyn Parser>),
            RecordSyntax::Csv { delimiter, header } => {
                csv(Dialect::of_names(source, *delimiter, source.reading.quote_char(), false, header))
            }
            RecordSyntax::Sheet { header } => csv(Dialect::of_names(source, b',', Some(b'"'), true, header)),
            RecordSyntax::Mixed => None,
        };
        Self { original, derived: JsonParser::new(source, Layout::Lines, &sinks), sinks }
    }

    /// Adds a record that was well-formed in its file, or a row of nulls.
    pub fn push(&mut self, record: Option<&str>, is_derived: bool) -> Result<()> {
        let parser: Option<&mut dyn Parser> =
            if is_derived { Some(&mut self.derived) } else { self.original.as_mut().map(|parser| &mut **parser as _) };
        match record.zip(parser) {
            Some((record, parser)) => match parser.locate_values(record) {
                true => parser.push(record, &mut self.sinks),
                false => return Err(Error::internal("the `_raw` of a stored row cannot be parsed again")),
            },
            None => self.sinks.iter_mut().for_each(|sink| sink.builder.push_null()),
        }
        Ok(())
    }

    /// Each column's values since the last call, by its index.
    pub fn finish(&mut self) -> BTreeMap<usize, Values> {
        self.sinks.iter_mut().map(|sink| (sink.column, sink.builder.finish())).collect()
    }

    pub fn sinks(&mut self) -> &mut [ColumnSink] {
        &mut self.sinks
    }
}
