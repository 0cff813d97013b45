//! Builds one column from single values.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{
    ArrayRef, BooleanBuilder, Date32Builder, Decimal128Builder, Float64Builder, Int64Builder,
    TimestampMicrosecondBuilder,
};
use serde::de::IgnoredAny;
use thresher_base::parse::date::{self, Moment};
use thresher_base::parse::number::DecimalMark;
use thresher_base::parse::{duration, number};
use thresher_job::{Column, ColumnType, Source, SourceField};

use super::cache::ValueCache;
use super::nested::Nested;
use super::time::{self, TimeFormat};
use super::views::{InlineView, ViewBuilder};
use super::{Evidence, Hint, Style, Values, digits, text};
use crate::json::escapes::Unescaper;
use crate::json::scan::{self, Kind, ScanError};

/// What tools write for null. In a text column these are ordinary words.
const NULL_MARKERS: [&str; 6] = ["NA", "N/A", "#N/A", "null", "None", "\\N"];

/// What stands for such a cell in [`ColumnBuilder::push_typed`].
pub const FORMULA_WITHOUT_VALUE: &str = "#FORMULA";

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
    Json(ViewBuilder),
    Nested(Box<Nested>),
}

pub struct ColumnBuilder {
    column: Column,
    /// Its index in [`Source::fields`].
    field: usize,
    /// Whether a text is not just trimmed and parsed.
    takes_text_as_is: bool,
    time: TimeFormat,
    unescaper: Option<Box<Unescaper>>,
    /// The null markers of the source and of the column.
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
        let fields = if source.columns[column].kind.is_nested() { source.fields() } else { Vec::new() };
        Self::of_field(source, &fields, &source.columns[column], column)
    }

    fn of_field(source: &Source, fields: &[SourceField], column: &Column, field: usize) -> Self {
        let typed = match column.kind {
            ColumnType::List | ColumnType::Struct => {
                let first = if column.kind == ColumnType::List { field } else { fields[field].first_child };
                let children =
                    column.columns.iter().zip(first..).map(|(own, field)| Self::of_field(source, fields, own, field));
                TypedBuilder::Nested(Box::new(Nested::new(column, children.collect())))
            }
            ColumnType::Json => TypedBuilder::Json(ViewBuilder::new()),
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
            ColumnType::Timestamp | ColumnType::TimestampTz => {
                TypedBuilder::Timestamp(TimestampMicrosecondBuilder::new().with_data_type(column.data_type()))
            }
            ColumnType::Duration => TypedBuilder::Duration(Float64Builder::new(), ValueCache::default()),
        };
        Self {
            column: column.clone(),
            field,
            takes_text_as_is: column.keeps_spaces || column.kind.is_nested() || column.kind == ColumnType::Json,
            time: TimeFormat::of(column),
            unescaper: None,
            missing: [&source.missing[..], &column.element().missing].concat(),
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

    /// Gives it and each nested field the style for its number.
    pub fn with_styles(mut self, style_of: &dyn Fn(usize) -> Style) -> Self {
        self.visit(&mut |builder| builder.style = style_of(builder.field));
        self
    }

    /// Whether to fill [`Values::invalid_texts`].
    pub fn keeping_invalid_texts(mut self, keeps: bool) -> Self {
        self.visit(&mut |builder| builder.invalid_texts = keeps.then(BTreeMap::new));
        self
    }

    fn visit(&mut self, visit: &mut dyn FnMut(&mut Self)) {
        if let TypedBuilder::Nested(nested) = &mut self.typed {
            self.evidence.undeclared.append(&mut nested.note_keys());
        }
        visit(self);
        self.children().iter_mut().for_each(|child| child.visit(visit));
    }

    /// The builders of its `columns`.
    pub(super) fn children(&mut self) -> &mut [Self] {
        if let TypedBuilder::Nested(nested) = &mut self.typed { &mut nested.children } else { &mut [] }
    }

    pub fn field(&self) -> usize {
        self.field
    }

    pub(super) fn len(&self) -> u32 {
        self.rows
    }

    pub(super) fn time(&mut self) -> (&TimeFormat, &mut Evidence) {
        (&self.time, &mut self.evidence)
    }

    pub(super) fn hint(&mut self, hint: Hint) {
        self.evidence.hint(hint, "");
    }

    pub fn note_twin_keys(&mut self) {
        self.hint(Hint::TwinKeys);
    }

    /// Notes whether an object that should have this field had its key.
    pub(super) fn note_found(&mut self, is_found: bool) {
        self.evidence.is_found = self.evidence.is_found.max(Some(is_found));
    }

    pub(super) fn note_undeclared(&mut self, keys: impl IntoIterator<Item = String>) {
        self.evidence.undeclared.extend(keys);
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

    /// Its own evidence and that of its nested fields, each with the field's number.
    pub fn take_all_evidence(&mut self) -> Vec<(usize, Evidence)> {
        let mut all = Vec::new();
        self.visit(&mut |builder| all.push((builder.field, builder.take_evidence())));
        all
    }

    pub fn finish(&mut self) -> Values {
        let mut failures = Vec::new();
        let array: ArrayRef = match &mut self.typed {
            TypedBuilder::Nested(nested) => {
                let values = nested.finish(&self.column, self.field);
                failures = values.nested;
                values.array
            }
            TypedBuilder::Text(builder) | TypedBuilder::CleanedText(builder, _) | TypedBuilder::Json(builder) => {
                Arc::new(builder.finish())
            }
            TypedBuilder::Int(builder) => Arc::new(builder.finish()),
            TypedBuilder::Double(builder) | TypedBuilder::Duration(builder, _) => Arc::new(builder.finish()),
            TypedBuilder::Decimal(builder, ..) => Arc::new(builder.finish()),
            TypedBuilder::Bool(builder) => Arc::new(builder.finish()),
            TypedBuilder::Date(builder) => Arc::new(builder.finish()),
            TypedBuilder::Timestamp(builder) => Arc::new(builder.finish()),
        };
        self.rows = 0;
        let invalid_texts = self.invalid_texts.as_mut().map(std::mem::take).unwrap_or_default();
        Values { array, invalid: std::mem::take(&mut self.invalid), invalid_texts, nested: failures }
    }

    pub fn push_null(&mut self) {
        self.rows += 1;
        match &mut self.typed {
            TypedBuilder::Text(builder) | TypedBuilder::CleanedText(builder, _) | TypedBuilder::Json(builder) => {
                builder.append_null()
            }
            TypedBuilder::Nested(nested) => nested.append_null(),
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
        let hint = match self.column.kind {
            kind if kind.is_time() => self.time.hint_for(text),
            kind if kind.is_number() => has_symbols(text).then_some(Hint::Symbols),
            _ => None,
        };
        hint.into_iter().for_each(|hint| self.evidence.hint(hint, text));
        if let Some(texts) = &mut self.invalid_texts {
            texts.insert(self.rows, text.to_owned());
        }
        self.push_invalid();
    }

    /// Appends a value that the file holds as text.
    #[inline(always)]
    pub fn push_text(&mut self, text: &str) {
        if self.takes_text_as_is {
            return self.push_text_as_is(text);
        }
        let text = text::trim(text);
        if text.is_empty() || self.is_null_marker(text) {
            return self.push_null();
        }
        match self.try_append_fast(text) {
            Some(()) => self.rows += 1,
            None => self.push_general(text),
        }
    }

    /// Text that is to keep its spaces, or that holds JSON.
    #[inline(never)]
    fn push_text_as_is(&mut self, text: &str) {
        let trimmed = text::trim(text);
        if text.is_empty() || self.is_null_marker(trimmed) && !trimmed.is_empty() {
            return self.push_null();
        } else if self.column.keeps_spaces {
            return self.push_general(text);
        }
        match scan::value(trimmed.as_bytes(), 0, 0) {
            Ok((end, Kind::Text | Kind::EscapedText)) if self.column.kind.is_nested() && end == trimmed.len() => {
                self.push_invalid_text(trimmed)
            }
            Ok((end, kind)) if end == trimmed.len() => self.push_json(trimmed, 0..end, kind),
            _ if trimmed.is_empty() || is_usual_null_marker(trimmed) => self.push_null(),
            _ => self.push_invalid_text(trimmed),
        }
    }

    /// Appends the value at `span` in valid JSON.
    #[inline(always)]
    pub(crate) fn push_json(&mut self, json: &str, span: Range<usize>, kind: Kind) {
        match kind {
            Kind::Text if !self.takes_text_as_is => self.push_text(&json[span.start + 1..span.end - 1]),
            Kind::Number if self.missing.is_empty() && self.try_append_short_number(&json[span.clone()]).is_some() => {
                self.rows += 1
            }
            _ => self.push_other_json(json, span, kind),
        }
    }

    /// The fast path of [`Self::push_number`].
    #[inline(always)]
    fn try_append_short_number(&mut self, plain: &str) -> Option<()> {
        match &mut self.typed {
            TypedBuilder::Int(builder) => builder.append_value(plain.parse().ok()?),
            TypedBuilder::Double(builder) => builder.append_value(digits::parse_short_double(plain)?.0),
            TypedBuilder::Decimal(builder, precision, scale) => {
                builder.append_value(digits::parse_short_decimal(plain, *precision, *scale)?.0)
            }
            _ => return None,
        }
        Some(())
    }

    #[inline(never)]
    fn push_other_json(&mut self, json: &str, span: Range<usize>, kind: Kind) {
        let raw = &json[span.clone()];
        match kind {
            Kind::Null => self.push_null(),
            _ if self.column.kind == ColumnType::Json => {
                if ["\"{\\\"", "\"[{", "\"[\\\""].iter().any(|start| raw.starts_with(start)) {
                    self.hint(Hint::JsonInString);
                }
                self.push_json_text(raw)
            }
            Kind::Number => self.push_number(raw),
            Kind::Bool if !self.column.kind.is_nested() => self.push_text(raw),
            Kind::Text | Kind::EscapedText => {
                let mut unescaper = self.unescaper.take().unwrap_or_default();
                self.push_text(unescaper.unescape(json, span));
                self.unescaper = Some(unescaper);
            }
            Kind::Bool | Kind::NotFinite => self.push_invalid(),
            Kind::Array | Kind::Object if self.push_nested_at(json, span.start).is_some() => {}
            Kind::Array
                if self.column.kind == ColumnType::Text
                    && let Some(joined) = join_items(raw) =>
            {
                self.push_text(&joined)
            }
            Kind::Array | Kind::Object => {
                if !self.column.kind.is_nested() {
                    self.hint(Hint::Nested);
                }
                self.push_invalid();
            }
        }
    }

    /// Appends the list or the struct that starts at `at`, if that is the column's type, and returns its end.
    #[inline]
    pub(super) fn push_nested_at(&mut self, json: &str, at: usize) -> Option<usize> {
        let TypedBuilder::Nested(nested) = &mut self.typed else { return None };
        nested.append(json, at).inspect(|_| self.rows += 1)
    }

    /// Appends a `json` value. The scanner allows `NaN` and `Infinity`, which no reader of the column would.
    pub(super) fn push_json_text(&mut self, json: &str) {
        let is_strict =
            !(json.contains("NaN") || json.contains("Infinity")) || serde_json::from_str::<IgnoredAny>(json).is_ok();
        let appended = if let (TypedBuilder::Json(builder), true) = (&mut self.typed, is_strict) {
            builder.append(json)
        } else {
            None
        };
        match appended {
            Some(()) => self.rows += 1,
            None => self.push_invalid_text(json),
        }
    }

    /// Appends a cell of a workbook that is no text: a number, a date or a time in ISO 8601, or a boolean.
    pub fn push_typed(&mut self, text: &str) {
        match time::parse_typed(text).filter(|_| self.column.kind.is_time()) {
            Some(moment) if self.append_moment(moment).is_some() => self.rows += 1,
            None if text.parse::<f64>().is_ok() => self.push_number(text),
            None if text == FORMULA_WITHOUT_VALUE => {
                self.hint(Hint::Formula);
                self.push_invalid_text(text);
            }
            // A cell's error, such as `#REF!`. Other types than text take it for invalid or for null by themselves.
            None if text.starts_with('#')
                && self.column.kind == ColumnType::Text
                && !self.missing.iter().any(|null| null == text) =>
            {
                self.push_invalid_text(text)
            }
            None if self.column.kind == ColumnType::Duration
                && let [hours, minutes, seconds] = text.split(':').collect::<Vec<_>>()[..] =>
            {
                self.push_text(&format!("PT{hours}H{minutes}M{seconds}S"))
            }
            _ => self.push_text(text),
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
            TypedBuilder::Int(builder) => builder.append_value(text.parse().ok()?),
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
            TypedBuilder::Decimal(builder, precision, scale) => {
                let (number, decimals) = digits::parse_short_decimal(text, *precision, *scale)?;
                if decimals > 0 {
                    if !is_decimal_point(decimals, self.style, self.decimal_mark) {
                        return None;
                    }
                    self.evidence.point_or_day_first += u64::from(self.decimal_mark.is_none());
                }
                builder.append_value(number);
            }
            TypedBuilder::Timestamp(builder) if self.column.format.is_none() => {
                builder.append_value(date::iso_micros(text, self.column.kind == ColumnType::TimestampTz)?)
            }
            _ => return None,
        }
        Some(())
    }

    /// The general path, for any text that is trimmed and is not a null marker.
    pub(super) fn push_general(&mut self, text: &str) {
        let appended = match self.column.kind {
            kind if kind.is_number() => match &self.column.symbols {
                Some(symbols) => {
                    number::without_symbols(text, symbols).and_then(|bare| self.append_formatted_number(&bare))
                }
                None => self.append_formatted_number(text),
            },
            ColumnType::Duration => match duration::parse(text) {
                Ok(None) => return self.push_null(),
                Ok(Some(seconds)) => self.append_seconds(seconds),
                Err(duration::DurationError::Calendar) => {
                    self.evidence.hint(Hint::CalendarDuration, text);
                    None
                }
                Err(duration::DurationError::Malformed) => None,
            },
            _ => self.append(text),
        };
        match appended {
            Some(()) => self.rows += 1,
            None if !self.column.takes_any_text() && is_usual_null_marker(text) => self.push_null(),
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
            ColumnType::Bool | ColumnType::Date | ColumnType::Timestamp | ColumnType::TimestampTz => {
                self.append(whole())
            }
            ColumnType::Json => return self.push_text(plain),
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
            TypedBuilder::Date(_) | TypedBuilder::Timestamp(_) => {
                let moment = self.time.parse(self.style, &mut self.evidence, text)?;
                self.append_moment(moment)?
            }
            TypedBuilder::Duration(..) | TypedBuilder::Json(_) | TypedBuilder::Nested(_) => return None,
        }
        Some(())
    }

    #[inline]
    fn append_moment(&mut self, moment: Moment) -> Option<()> {
        match &mut self.typed {
            TypedBuilder::Date(builder) => builder.append_value(moment.days()),
            TypedBuilder::Timestamp(builder) => builder.append_value(self.time.micros(&mut self.evidence, moment)?),
            _ => return None,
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

fn is_usual_null_marker(text: &str) -> bool {
    NULL_MARKERS.iter().any(|marker| marker.eq_ignore_ascii_case(text))
}

/// Whether a text is a number with the signs of money or of a percentage.
fn has_symbols(text: &str) -> bool {
    let bare = number::without_symbols(text, &["$", "€", "£", "¥", "₹", "%", "USD", "EUR", "GBP", "CHF"]);
    bare.is_some_and(|bare| {
        bare != text
            && [DecimalMark::Point, DecimalMark::Comma].iter().any(|mark| number::plain(&bare, *mark).is_some())
    })
}

/// A JSON array's items, one to a line. `None` if an item cannot be represented as text.
fn join_items(array: &str) -> Option<String> {
    let (mut joined, mut unescaper) = (String::with_capacity(array.len()), Unescaper::default());
    let scanned = scan::scan_items(array.as_bytes(), 0, 0, b']', |start| {
        let (end, kind) = scan::value(array.as_bytes(), start, 1)?;
        match kind {
            Kind::Null => return Ok(end),
            Kind::Text => joined.push_str(&array[start + 1..end - 1]),
            Kind::EscapedText => joined.push_str(unescaper.unescape(array, start..end)),
            Kind::Number | Kind::Bool => joined.push_str(&array[start..end]),
            Kind::Array | Kind::Object | Kind::NotFinite => return Err(ScanError { at: start, too_deep: false }),
        }
        joined.push('\n');
        Ok(end)
    });
    scanned.ok().map(|_| joined)
}

fn parse_bool(text: &str) -> Option<bool> {
    let is_one_of = |words: [&str; 6]| words.iter().any(|word| word.eq_ignore_ascii_case(text));
    if is_one_of(["true", "t", "yes", "y", "1", "1.0"]) {
        Some(true)
    } else {
        is_one_of(["false", "f", "no", "n", "0", "0.0"]).then_some(false)
    }
}
