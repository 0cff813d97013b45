//! Builds one column from single values.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::{
    ArrayRef, BooleanBuilder, Date32Builder, Decimal128Builder, Float64Builder, Int64Builder,
    TimestampMicrosecondBuilder,
};
use thresher_base::parse::date::{self, Moment, ParsedDate};
use thresher_base::parse::number::DecimalMark;
use thresher_base::parse::{duration, number};
use thresher_job::{Column, ColumnType, Source};

use super::cache::ValueCache;
use super::views::{InlineView, ViewBuilder};
use super::{DateOrder, Evidence, Style, Values, digits, text};

/// What tools write for null. In a text column these are ordinary words.
const NULL_MARKERS: [&str; 6] = ["NA", "N/A", "#N/A", "null", "None", "\\N"];

/// The Arrow builder for a column's type.
enum TypedBuilder {
    Text(ViewBuilder),
    /// A text column with `case` or `digits`.
    CleanedText(ViewBuilder, ValueCache<InlineView>),
    Int(Int64Builder),
    Double(Float64Builder),
    Decimal(Decimal128Builder, u8, u8),
    Bool(BooleanBuilder),
    Date(Date32Builder),
    Timestamp(TimestampMicrosecondBuilder),
    Duration(Float64Builder, ValueCache<f64>),
}

pub struct ColumnBuilder {
    column: Column,
    /// The source's own null markers.
    missing: Vec<String>,
    /// The decimal mark, if the job file sets it.
    decimal_mark: Option<DecimalMark>,
    style: Style,
    evidence: Evidence,
    typed: TypedBuilder,
    rows: u32,
    invalid: Vec<u32>,
    /// Set if they are wanted.
    invalid_texts: Option<BTreeMap<u32, String>>,
}

impl ColumnBuilder {
    pub fn new(source: &Source, column: usize) -> Self {
        let column = source.columns[column].clone();
        let typed = match column.kind {
            ColumnType::Text if column.case.is_some() || column.digits.is_some() => {
                TypedBuilder::CleanedText(ViewBuilder::new(), ValueCache::default())
            }
            ColumnType::Text => TypedBuilder::Text(ViewBuilder::new()),
            ColumnType::Int => TypedBuilder::Int(Int64Builder::new()),
            ColumnType::Double => TypedBuilder::Double(Float64Builder::new()),
            ColumnType::Decimal { precision, scale } => TypedBuilder::Decimal(
                Decimal128Builder::new().with_data_type(column.kind.data_type()),
                precision,
                scale,
            ),
            ColumnType::Bool => TypedBuilder::Bool(BooleanBuilder::new()),
            ColumnType::Date => TypedBuilder::Date(Date32Builder::new()),
            ColumnType::Timestamp => TypedBuilder::Timestamp(TimestampMicrosecondBuilder::new()),
            ColumnType::Duration => TypedBuilder::Duration(Float64Builder::new(), ValueCache::default()),
        };
        Self {
            column,
            missing: source.missing.clone(),
            decimal_mark: source.decimal,
            style: Style::Default,
            evidence: Evidence::default(),
            typed,
            rows: 0,
            invalid: Vec::new(),
            invalid_texts: None,
        }
    }

    pub fn with_style(self, style: Style) -> Self {
        Self { style, ..self }
    }

    /// Whether to fill [`Values::invalid_texts`].
    pub fn keeping_invalid_texts(self, keeps: bool) -> Self {
        Self { invalid_texts: keeps.then(BTreeMap::new), ..self }
    }

    pub fn keeps_invalid_texts(&self) -> bool {
        self.invalid_texts.is_some()
    }

    pub fn style(&self) -> Style {
        self.style
    }

    pub fn column(&self) -> &Column {
        &self.column
    }

    pub fn missing(&self) -> &[String] {
        &self.missing
    }

    pub fn take_evidence(&mut self) -> Evidence {
        std::mem::take(&mut self.evidence)
    }

    pub fn finish(&mut self) -> Values {
        let array: ArrayRef = match &mut self.typed {
            TypedBuilder::Text(builder) | TypedBuilder::CleanedText(builder, _) => Arc::new(builder.finish()),
            TypedBuilder::Int(builder) => Arc::new(builder.finish()),
            TypedBuilder::Double(builder) | TypedBuilder::Duration(builder, _) => Arc::new(builder.finish()),
            TypedBuilder::Decimal(builder, ..) => Arc::new(builder.finish()),
            TypedBuilder::Bool(builder) => Arc::new(builder.finish()),
            TypedBuilder::Date(builder) => Arc::new(builder.finish()),
            TypedBuilder::Timestamp(builder) => Arc::new(builder.finish()),
        };
        self.rows = 0;
        let invalid_texts = self.invalid_texts.as_mut().map(std::mem::take).unwrap_or_default();
        Values { array, invalid: std::mem::take(&mut self.invalid), invalid_texts }
    }

    pub fn push_null(&mut self) {
        self.rows += 1;
        match &mut self.typed {
            TypedBuilder::Text(builder) | TypedBuilder::CleanedText(builder, _) => builder.append_null(),
            TypedBuilder::Int(builder) => builder.append_null(),
            TypedBuilder::Double(builder) | TypedBuilder::Duration(builder, _) => builder.append_null(),
            TypedBuilder::Decimal(builder, ..) => builder.append_null(),
            TypedBuilder::Bool(builder) => builder.append_null(),
            TypedBuilder::Date(builder) => builder.append_null(),
            TypedBuilder::Timestamp(builder) => builder.append_null(),
        }
    }

    pub fn push_invalid(&mut self) {
        self.invalid.push(self.rows);
        self.push_null();
    }

    #[cold]
    fn push_invalid_text(&mut self, text: &str) {
        if let Some(texts) = &mut self.invalid_texts {
            texts.insert(self.rows, text.to_owned());
        }
        self.push_invalid();
    }

    /// Appends a value that the file holds as text.
    #[inline(always)]
    pub fn push_text(&mut self, text: &str) {
        let text = text::trim(text);
        if text.is_empty() || self.is_null_marker(text) {
            return self.push_null();
        }
        match self.try_append_fast(text) {
            Some(()) => self.rows += 1,
            None => self.push_general(text),
        }
    }

    /// The fast path for common values. On `None` it has appended nothing. `push_general` would give the same result.
    #[inline(always)]
    fn try_append_fast(&mut self, text: &str) -> Option<()> {
        match &mut self.typed {
            TypedBuilder::Text(builder) => builder.append(text)?,
            TypedBuilder::CleanedText(builder, cache) => {
                builder.append_inline(cache.get(text, || InlineView::of(&text::normalise(&self.column, text)?))?);
            }
            TypedBuilder::Duration(builder, cache) => {
                builder.append_value(cache.get(text, || duration::parse(text).ok()?)?)
            }
            TypedBuilder::Date(builder) if self.column.format.is_none() => builder.append_value(date::iso_days(text)?),
            TypedBuilder::Double(builder) => {
                let (number, decimals) = digits::parse_short_double(text)?;
                if decimals > 0 {
                    if !is_decimal_point(decimals, self.style, self.decimal_mark) {
                        return None;
                    }
                    self.evidence.point_or_day_first += u64::from(self.decimal_mark.is_none());
                }
                builder.append_value(number);
            }
            _ => return None,
        }
        Some(())
    }

    /// The general path, for any text that is trimmed and is not a null marker.
    pub(super) fn push_general(&mut self, text: &str) {
        let appended = match self.column.kind {
            kind if kind.is_number() => self.append_formatted_number(text),
            ColumnType::Duration => match duration::parse(text) {
                Ok(None) => return self.push_null(),
                Ok(Some(seconds)) => self.append_seconds(seconds),
                Err(duration::DurationError::Calendar) => {
                    self.evidence.calendar_duration.get_or_insert_with(|| text.to_owned());
                    None
                }
                Err(duration::DurationError::Malformed) => None,
            },
            _ => self.append(text),
        };
        match appended {
            Some(()) => self.rows += 1,
            None if !self.column.takes_any_text()
                && NULL_MARKERS.iter().any(|marker| marker.eq_ignore_ascii_case(text)) =>
            {
                self.push_null()
            }
            None => self.push_invalid_text(text),
        }
    }

    /// Appends a value that the file holds as a number, in plain notation. No decimal mark applies to it.
    pub fn push_number(&mut self, plain: &str) {
        let whole = || plain.strip_suffix(".0").unwrap_or(plain);
        if !self.missing.is_empty() && (self.is_null_marker(plain) || self.is_null_marker(whole())) {
            return self.push_null();
        }
        let appended = match self.column.kind {
            _ if !plain.ends_with(|c: char| c.is_ascii_digit()) => None,
            ColumnType::Text if self.column.digits.is_some() => {
                text::number_as_code(plain).and_then(|code| self.append(&code))
            }
            ColumnType::Bool | ColumnType::Date | ColumnType::Timestamp => self.append(whole()),
            _ => self.append(plain),
        };
        match appended {
            Some(()) => self.rows += 1,
            None => self.push_invalid_text(plain),
        }
    }

    #[inline]
    fn is_null_marker(&self, text: &str) -> bool {
        self.missing.iter().any(|marker| marker == text)
    }

    fn append_seconds(&mut self, seconds: f64) -> Option<()> {
        let TypedBuilder::Duration(builder, _) = &mut self.typed else { return None };
        builder.append_value(seconds);
        Some(())
    }

    /// Appends a trimmed text, in which a number is in plain notation.
    #[inline]
    fn append(&mut self, text: &str) -> Option<()> {
        let mut moment = || parse_moment(&self.column, self.style, &mut self.evidence, text);
        match &mut self.typed {
            TypedBuilder::Text(builder) | TypedBuilder::CleanedText(builder, _) => {
                builder.append(&text::normalise(&self.column, text)?)?
            }
            TypedBuilder::Int(builder) => builder.append_value(number::int(text)?),
            TypedBuilder::Double(builder) => builder.append_value(number::double(text)?),
            TypedBuilder::Decimal(builder, precision, scale) => {
                builder.append_value(number::decimal(text, *precision, *scale)?)
            }
            TypedBuilder::Bool(builder) => builder.append_value(parse_bool(text)?),
            TypedBuilder::Date(builder) => builder.append_value(moment()?.days()),
            TypedBuilder::Timestamp(builder) => builder.append_value(moment()?.utc()?.and_utc().timestamp_micros()),
            TypedBuilder::Duration(..) => return None,
        }
        Some(())
    }

    /// Appends a number that may have thousands separators or a decimal comma, and records the evidence on its mark.
    #[inline]
    fn append_formatted_number(&mut self, text: &str) -> Option<()> {
        let bytes = text.strip_prefix('-').unwrap_or(text).as_bytes();
        let whole = bytes.iter().take_while(|byte| byte.is_ascii_digit()).count();
        if whole == bytes.len() {
            return self.append(text);
        }
        // A number such as `12.5` is valid only with a decimal point.
        let fraction = &bytes[whole + 1..];
        if bytes[whole] == b'.'
            && is_decimal_point(fraction.len(), self.style, self.decimal_mark)
            && fraction.iter().all(u8::is_ascii_digit)
        {
            self.evidence.point_or_day_first += u64::from(self.decimal_mark.is_none());
            return self.append(text);
        }
        if let Some(decimal_mark) = self.decimal_mark {
            return self.append(&number::plain(text, decimal_mark)?);
        }
        let (point, comma) = (number::plain(text, DecimalMark::Point), number::plain(text, DecimalMark::Comma));
        let ambiguous = point.is_some() && comma.is_some() && text.contains(['.', ',']);
        if ambiguous {
            let example = if text.contains('.') {
                &mut self.evidence.ambiguous_dotted
            } else {
                &mut self.evidence.ambiguous_other
            };
            example.get_or_insert_with(|| text.to_owned());
        }
        self.evidence.point_or_day_first += u64::from(point.is_some() && comma.is_none());
        self.evidence.comma_or_month_first += u64::from(point.is_none() && comma.is_some());
        match self.style {
            Style::DecimalComma => self.append(&comma?),
            Style::Ambiguous if ambiguous => None,
            _ => self.append(&point?),
        }
    }
}

/// Whether a lone point before this many digits is surely the decimal mark. Three may be a group of thousands.
#[inline(always)]
fn is_decimal_point(decimals: usize, style: Style, decimal_mark: Option<DecimalMark>) -> bool {
    !matches!(decimals, 0 | 3) && style == Style::Default && decimal_mark != Some(DecimalMark::Comma)
}

/// Parses a date or a timestamp, and records the evidence on the order of day and month.
fn parse_moment(column: &Column, style: Style, evidence: &mut Evidence, text: &str) -> Option<Moment> {
    if let Some(format) = &column.format {
        return date::parse_as(text, format);
    }
    let (day_first, month_first, dotted) = match date::parse(text)? {
        ParsedDate::Unambiguous(moment) => return Some(moment),
        ParsedDate::Numeric { day_first, month_first, dotted } => (day_first, month_first, dotted),
    };
    evidence.point_or_day_first += u64::from(month_first.is_none());
    evidence.comma_or_month_first += u64::from(day_first.is_none());
    if day_first.is_some() && month_first.is_some() {
        let example = if dotted { &mut evidence.ambiguous_dotted } else { &mut evidence.ambiguous_other };
        example.get_or_insert_with(|| text.to_owned());
    }
    match style {
        Style::Dates(DateOrder::DayFirst) => day_first,
        Style::Dates(DateOrder::MonthFirst) => month_first,
        _ => day_first.xor(month_first),
    }
}

fn parse_bool(text: &str) -> Option<bool> {
    let is_one_of = |words: [&str; 6]| words.iter().any(|word| word.eq_ignore_ascii_case(text));
    if is_one_of(["true", "t", "yes", "y", "1", "1.0"]) {
        Some(true)
    } else {
        is_one_of(["false", "f", "no", "n", "0", "0.0"]).then_some(false)
    }
}
