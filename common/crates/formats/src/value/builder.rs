//! Builds one column from single values.

use std::sync::Arc;

use arrow::array::{
    ArrayRef, BooleanBuilder, Date32Builder, Decimal128Builder, Float64Builder, Int64Builder,
    TimestampMicrosecondBuilder,
};
use thresher_base::parse::date::{self, Moment, Reading};
use thresher_base::parse::number::DecimalMark;
use thresher_base::parse::{duration, number};
use thresher_job::{Column, ColumnType, Source};

use super::recent::Recent;
use super::views::{Short, Views};
use super::{DateOrder, Evidence, Style, Values, digits, text};

/// What tools write for no value. In a text column these are ordinary words.
const NO_VALUE: [&str; 6] = ["NA", "N/A", "#N/A", "null", "None", "\\N"];

enum Sink {
    Text(Views),
    /// With `case` or `digits`.
    CleanedText(Views, Recent<Short>),
    Int(Int64Builder),
    Double(Float64Builder),
    Decimal(Decimal128Builder, u8, u8),
    Bool(BooleanBuilder),
    Date(Date32Builder),
    Timestamp(TimestampMicrosecondBuilder),
    Duration(Float64Builder, Recent<f64>),
}

pub struct ColumnBuilder {
    column: Column,
    missing: Vec<String>,
    /// Set where the job file or the file's evidence has settled it.
    mark: Option<DecimalMark>,
    style: Style,
    evidence: Evidence,
    sink: Sink,
    rows: u32,
    invalid: Vec<u32>,
}

impl ColumnBuilder {
    pub fn new(source: &Source, column: usize) -> Self {
        let column = source.columns[column].clone();
        let sink = match column.kind {
            ColumnType::Text if column.case.is_some() || column.digits.is_some() => {
                Sink::CleanedText(Views::new(), Recent::default())
            }
            ColumnType::Text => Sink::Text(Views::new()),
            ColumnType::Int => Sink::Int(Int64Builder::new()),
            ColumnType::Double => Sink::Double(Float64Builder::new()),
            ColumnType::Decimal { precision, scale } => {
                Sink::Decimal(Decimal128Builder::new().with_data_type(column.kind.data_type()), precision, scale)
            }
            ColumnType::Bool => Sink::Bool(BooleanBuilder::new()),
            ColumnType::Date => Sink::Date(Date32Builder::new()),
            ColumnType::Timestamp => Sink::Timestamp(TimestampMicrosecondBuilder::new()),
            ColumnType::Duration => Sink::Duration(Float64Builder::new(), Recent::default()),
        };
        Self {
            column,
            missing: source.missing.clone(),
            mark: source.decimal,
            style: Style::Usual,
            evidence: Evidence::default(),
            sink,
            rows: 0,
            invalid: Vec::new(),
        }
    }

    pub fn with_style(self, style: Style) -> Self {
        Self { style, ..self }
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
        let array: ArrayRef = match &mut self.sink {
            Sink::Text(sink) | Sink::CleanedText(sink, _) => Arc::new(sink.finish()),
            Sink::Int(sink) => Arc::new(sink.finish()),
            Sink::Double(sink) | Sink::Duration(sink, _) => Arc::new(sink.finish()),
            Sink::Decimal(sink, ..) => Arc::new(sink.finish()),
            Sink::Bool(sink) => Arc::new(sink.finish()),
            Sink::Date(sink) => Arc::new(sink.finish()),
            Sink::Timestamp(sink) => Arc::new(sink.finish()),
        };
        self.rows = 0;
        Values { array, invalid: std::mem::take(&mut self.invalid) }
    }

    pub fn push_null(&mut self) {
        self.rows += 1;
        match &mut self.sink {
            Sink::Text(sink) | Sink::CleanedText(sink, _) => sink.append_null(),
            Sink::Int(sink) => sink.append_null(),
            Sink::Double(sink) | Sink::Duration(sink, _) => sink.append_null(),
            Sink::Decimal(sink, ..) => sink.append_null(),
            Sink::Bool(sink) => sink.append_null(),
            Sink::Date(sink) => sink.append_null(),
            Sink::Timestamp(sink) => sink.append_null(),
        }
    }

    pub fn push_invalid(&mut self) {
        self.invalid.push(self.rows);
        self.push_null();
    }

    /// A value that the file holds as text.
    #[inline(always)]
    pub fn push_text(&mut self, text: &str) {
        let text = text::trim(text);
        if text.is_empty() || self.is_marker(text) {
            return self.push_null();
        }
        match self.append_ordinary(text) {
            Some(()) => self.rows += 1,
            None => self.push_other(text),
        }
    }

    /// The values of which most files consist, in few instructions. `push_other` would treat them the same.
    #[inline(always)]
    fn append_ordinary(&mut self, text: &str) -> Option<()> {
        match &mut self.sink {
            Sink::Text(sink) => sink.append(text)?,
            Sink::CleanedText(sink, recent) => {
                sink.append_short(recent.get(text, || Short::of(&text::normalise(&self.column, text)?))?);
            }
            Sink::Duration(sink, recent) => sink.append_value(recent.get(text, || duration::parse(text).ok()?)?),
            Sink::Date(sink) if self.column.format.is_none() => sink.append_value(date::iso_days(text)?),
            Sink::Double(sink) => {
                let (number, decimals) = digits::short_double(text)?;
                if decimals > 0 {
                    if !is_decimal_point(decimals, self.style, self.mark) {
                        return None;
                    }
                    self.evidence.first += u64::from(self.mark.is_none());
                }
                sink.append_value(number);
            }
            _ => return None,
        }
        Some(())
    }

    /// A text that is trimmed, and no marker.
    pub(super) fn push_other(&mut self, text: &str) {
        let appended = match self.column.kind {
            kind if kind.is_number() => self.append_written_number(text),
            ColumnType::Duration => match duration::parse(text) {
                Ok(None) => return self.push_null(),
                Ok(Some(seconds)) => self.append_seconds(seconds),
                Err(duration::Fault::Calendar) => {
                    self.evidence.calendar.get_or_insert_with(|| text.to_owned());
                    None
                }
                Err(duration::Fault::Malformed) => None,
            },
            _ => self.append(text),
        };
        match appended {
            Some(()) => self.rows += 1,
            None if !self.column.takes_any_text()
                && NO_VALUE.iter().any(|marker| marker.eq_ignore_ascii_case(text)) =>
            {
                self.push_null()
            }
            None => self.push_invalid(),
        }
    }

    /// A value that the file holds as a number, in plain notation. No decimal mark applies to it.
    pub fn push_number(&mut self, plain: &str) {
        let whole = || plain.strip_suffix(".0").unwrap_or(plain);
        if !self.missing.is_empty() && (self.is_marker(plain) || self.is_marker(whole())) {
            return self.push_null();
        }
        let appended = match self.column.kind {
            _ if !plain.ends_with(|c: char| c.is_ascii_digit()) => None,
            ColumnType::Text if self.column.digits.is_some() => {
                text::code_of_number(plain).and_then(|code| self.append(&code))
            }
            ColumnType::Bool | ColumnType::Date | ColumnType::Timestamp => self.append(whole()),
            _ => self.append(plain),
        };
        match appended {
            Some(()) => self.rows += 1,
            None => self.push_invalid(),
        }
    }

    #[inline]
    fn is_marker(&self, text: &str) -> bool {
        self.missing.iter().any(|marker| marker == text)
    }

    fn append_seconds(&mut self, seconds: f64) -> Option<()> {
        let Sink::Duration(sink, _) = &mut self.sink else { return None };
        sink.append_value(seconds);
        Some(())
    }

    /// Appends a trimmed text, in which a number is in plain notation.
    #[inline]
    fn append(&mut self, text: &str) -> Option<()> {
        let mut moment = || read_moment(&self.column, self.style, &mut self.evidence, text);
        match &mut self.sink {
            Sink::Text(sink) | Sink::CleanedText(sink, _) => sink.append(&text::normalise(&self.column, text)?)?,
            Sink::Int(sink) => sink.append_value(number::int(text)?),
            Sink::Double(sink) => sink.append_value(number::double(text)?),
            Sink::Decimal(sink, precision, scale) => sink.append_value(number::decimal(text, *precision, *scale)?),
            Sink::Bool(sink) => sink.append_value(boolean(text)?),
            Sink::Date(sink) => sink.append_value(moment()?.days()),
            Sink::Timestamp(sink) => sink.append_value(moment()?.utc()?.and_utc().timestamp_micros()),
            Sink::Duration(..) => return None,
        }
        Some(())
    }

    #[inline]
    fn append_written_number(&mut self, text: &str) -> Option<()> {
        let bytes = text.strip_prefix('-').unwrap_or(text).as_bytes();
        let whole = bytes.iter().take_while(|byte| byte.is_ascii_digit()).count();
        if whole == bytes.len() {
            return self.append(text);
        }
        // `12.5` and the like, which can only be read with a point.
        let fraction = &bytes[whole + 1..];
        if bytes[whole] == b'.'
            && is_decimal_point(fraction.len(), self.style, self.mark)
            && fraction.iter().all(u8::is_ascii_digit)
        {
            self.evidence.first += u64::from(self.mark.is_none());
            return self.append(text);
        }
        if let Some(mark) = self.mark {
            return self.append(&number::plain(text, mark)?);
        }
        let (point, comma) = (number::plain(text, DecimalMark::Point), number::plain(text, DecimalMark::Comma));
        let ambiguous = point.is_some() && comma.is_some() && text.contains(['.', ',']);
        if ambiguous {
            let example = if text.contains('.') { &mut self.evidence.dotted } else { &mut self.evidence.open };
            example.get_or_insert_with(|| text.to_owned());
        }
        self.evidence.first += u64::from(point.is_some() && comma.is_none());
        self.evidence.second += u64::from(point.is_none() && comma.is_some());
        match self.style {
            Style::DecimalComma => self.append(&comma?),
            Style::Unsettled if ambiguous => None,
            _ => self.append(&point?),
        }
    }
}

/// Whether a lone point before this many digits is surely the decimal mark. Three may be a group of thousands.
#[inline(always)]
fn is_decimal_point(decimals: usize, style: Style, mark: Option<DecimalMark>) -> bool {
    !matches!(decimals, 0 | 3) && style == Style::Usual && mark != Some(DecimalMark::Comma)
}

fn read_moment(column: &Column, style: Style, evidence: &mut Evidence, text: &str) -> Option<Moment> {
    if let Some(format) = &column.format {
        return date::parse_as(text, format);
    }
    let (day_first, month_first, dotted) = match date::parse(text)? {
        Reading::Certain(moment) => return Some(moment),
        Reading::Numeric { day_first, month_first, dotted } => (day_first, month_first, dotted),
    };
    evidence.first += u64::from(month_first.is_none());
    evidence.second += u64::from(day_first.is_none());
    if day_first.is_some() && month_first.is_some() {
        let example = if dotted { &mut evidence.dotted } else { &mut evidence.open };
        example.get_or_insert_with(|| text.to_owned());
    }
    match style {
        Style::Dates(DateOrder::DayFirst) => day_first,
        Style::Dates(DateOrder::MonthFirst) => month_first,
        _ => day_first.xor(month_first),
    }
}

fn boolean(text: &str) -> Option<bool> {
    let is_one_of = |words: [&str; 6]| words.iter().any(|word| word.eq_ignore_ascii_case(text));
    if is_one_of(["true", "t", "yes", "y", "1", "1.0"]) {
        Some(true)
    } else {
        is_one_of(["false", "f", "no", "n", "0", "0.0"]).then_some(false)
    }
}
