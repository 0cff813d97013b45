//! A column of any type and options has the values that the general parsers give, whichever path builds it.
//!
//! The input is seven bytes of options, and then one value a line. The builder's fast paths are for doubles, dates,
//! durations and text. The expected values come from the parsers of `thresher-base` and the standard library.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, DictionaryArray, Int32Array, StringViewArray};
use arrow::datatypes::{Date32Type, Decimal128Type, Float64Type, Int64Type, TimestampMicrosecondType};
use thresher_base::parse::date::{self, Moment, ParsedDate};
use thresher_base::parse::duration;
use thresher_base::parse::number::{self, DecimalMark};
use thresher_formats::value::{ColumnBuilder, Converter, DateOrder, Evidence, Style, Values};
use thresher_job::{Case, Column, ColumnType, Source};

use crate::choices::Choices;
use crate::files;

#[derive(Debug, Clone, PartialEq)]
enum Value {
    Null,
    Invalid,
    Text(String),
    /// Any other type. A double is its bits.
    Bits(i128),
}

pub fn check(bytes: &[u8]) {
    let mut choices = Choices(bytes);
    let (source, style) = options(&mut choices);
    let Ok(text) = std::str::from_utf8(choices.rest()) else { return };
    let texts: Vec<&str> = text.split('\n').collect();
    let kind = source.columns[0].kind;
    let new_builder = |source: &Source| ColumnBuilder::new(source, 0).with_style(style);
    let expected: Vec<Value> = texts.iter().map(|text| expected(&source, style, text)).collect();

    // The second batch finds its values in the builder's cache.
    let mut builder = new_builder(&source);
    for _ in 0..2 {
        texts.iter().for_each(|text| builder.push_text(text));
        assert_eq!(values(&builder.finish(), kind), expected);
    }

    // An integer column has no fast path for fractions, and counts the same votes for the decimal mark.
    if kind.is_number() {
        let mut general = new_builder(&Source { columns: vec![Column::plain("c", ColumnType::Int)], ..source.clone() });
        texts.iter().chain(&texts).for_each(|text| general.push_text(text));
        let votes = |builder: &mut ColumnBuilder| Evidence { hints: Default::default(), ..builder.take_evidence() };
        assert_eq!(votes(&mut builder), votes(&mut general));
    }

    // Parquet gives whole arrays, which may pass through unchanged.
    let array: ArrayRef = Arc::new(StringViewArray::from_iter_values(&texts));
    let keys = Int32Array::from_iter_values(0..texts.len() as i32);
    let dictionary: ArrayRef = Arc::new(DictionaryArray::new(keys, array.clone()));
    let mut converter = Converter::new(new_builder(&source));
    for array in [array, dictionary] {
        assert_eq!(values(&converter.convert(&array).unwrap(), kind), expected);
    }

    // JSON gives numbers as they are written. No decimal mark applies to them.
    let numbers: Vec<&str> = texts.into_iter().filter(|text| is_json_number(text)).collect();
    numbers.iter().for_each(|number| builder.push_number(number));
    let read = values(&builder.finish(), kind);
    assert_eq!(read.len(), numbers.len());
    if kind.is_number() && source.missing.is_empty() {
        let expected = numbers.iter().map(|plain| plain_number(kind, plain).unwrap_or(Value::Invalid));
        assert_eq!(read, expected.collect::<Vec<_>>());
    }
}

fn is_json_number(text: &str) -> bool {
    text.trim() == text && serde_json::from_str::<serde_json::Number>(text).is_ok()
}

fn options(choices: &mut Choices) -> (Source, Style) {
    use ColumnType::*;
    let (kind, first, second) = (choices.below(8), choices.byte(), choices.byte());
    let precision = first % 38 + 1;
    let decimal = Decimal { precision, scale: second % (precision + 1) };
    let mut column = Column::plain("c", [Text, Int, Double, decimal, Bool, Date, Timestamp, Duration][kind]);
    let format = choices.one_of(&[None, Some("%Y-%d-%m"), Some("%d/%m/%Y %H:%M")]);
    match column.kind {
        Text => {
            column.case = [None, Some(Case::Lower), Some(Case::Upper)][usize::from(first % 3)];
            column.digits = (second % 2 == 1).then_some(second / 2 % 38 + 1);
        }
        Date | Timestamp => column.format = format.map(Into::into),
        _ => {}
    }
    let mut source = Source::plain("s", files::location("s"), vec![column]);
    source.decimal = choices.one_of(&[None, Some(DecimalMark::Point), Some(DecimalMark::Comma)]);
    if choices.flag() {
        source.missing = vec!["-1".into(), "(D)".into()];
    }
    let (day_first, month_first) = (Style::Dates(DateOrder::DayFirst), Style::Dates(DateOrder::MonthFirst));
    let style = choices.one_of(&[Style::Default, Style::DecimalComma, Style::Ambiguous, day_first, month_first]);
    (source, style)
}

fn values(values: &Values, kind: ColumnType) -> Vec<Value> {
    let array = &values.array;
    array.to_data().validate_full().unwrap();
    assert_eq!(array.data_type(), &kind.data_type());
    assert!(values.invalid.is_sorted() && values.invalid.iter().all(|row| array.is_null(*row as usize)));
    let value = |row: usize| match kind {
        _ if values.invalid.binary_search(&(row as u32)).is_ok() => Value::Invalid,
        _ if array.is_null(row) => Value::Null,
        ColumnType::Text => Value::Text(array.as_string_view().value(row).into()),
        ColumnType::Int => Value::Bits(array.as_primitive::<Int64Type>().value(row).into()),
        ColumnType::Double | ColumnType::Duration => double(array.as_primitive::<Float64Type>().value(row)),
        ColumnType::Decimal { .. } => Value::Bits(array.as_primitive::<Decimal128Type>().value(row)),
        ColumnType::Bool => Value::Bits(array.as_boolean().value(row).into()),
        ColumnType::Date => Value::Bits(array.as_primitive::<Date32Type>().value(row).into()),
        ColumnType::Timestamp => Value::Bits(array.as_primitive::<TimestampMicrosecondType>().value(row).into()),
        other => unreachable!("{other} is not among the choices"),
    };
    (0..array.len()).map(value).collect()
}

fn double(number: f64) -> Value {
    Value::Bits(number.to_bits().into())
}

fn expected(source: &Source, style: Style, text: &str) -> Value {
    let (column, text) = (&source.columns[0], text.trim());
    if text.is_empty() || source.missing.iter().any(|marker| marker == text) {
        return Value::Null;
    }
    let value = match column.kind {
        ColumnType::Text => cleaned_text(column, text).map(Value::Text),
        ColumnType::Int | ColumnType::Double | ColumnType::Decimal { .. } => {
            decimal_mark(source, style, text).and_then(|mark| plain_number(column.kind, &number::plain(text, mark)?))
        }
        ColumnType::Bool => match &*text.to_ascii_lowercase() {
            "true" | "t" | "yes" | "y" | "1" | "1.0" => Some(Value::Bits(1)),
            "false" | "f" | "no" | "n" | "0" | "0.0" => Some(Value::Bits(0)),
            _ => None,
        },
        ColumnType::Date => moment(column, style, text).map(|moment| Value::Bits(moment.date.to_epoch_days().into())),
        ColumnType::Timestamp => {
            let utc = moment(column, style, text).and_then(Moment::utc);
            let micros = utc.map(|utc| utc.and_utc().timestamp_micros()).filter(|micros| date::MICROS.contains(micros));
            micros.map(|micros| Value::Bits(micros.into()))
        }
        ColumnType::Duration => duration::parse(text).ok().map(|seconds| seconds.map_or(Value::Null, double)),
        other => unreachable!("{other} is not among the choices"),
    };
    let means_null = ["na", "n/a", "#n/a", "null", "none", "\\n"].contains(&&*text.to_ascii_lowercase());
    value.unwrap_or(if means_null { Value::Null } else { Value::Invalid })
}

fn cleaned_text(column: &Column, text: &str) -> Option<String> {
    let Some(width) = column.digits.map(usize::from) else {
        return Some(match column.case {
            None => text.into(),
            Some(Case::Lower) => text.to_lowercase(),
            Some(Case::Upper) => text.to_uppercase(),
        });
    };
    let rest = text.trim_start_matches(|c: char| c.is_ascii_digit());
    let digits = &text[..text.len() - rest.len()];
    // Three zeros may be a group of thousands.
    let is_whole = matches!(rest.trim_end_matches('0'), "" | "." | ",") && rest.len() != 4;
    (is_whole && (1..=width).contains(&digits.len())).then(|| "0".repeat(width - digits.len()) + digits)
}

/// `None` if nothing says which it is, and the text is a different number with each.
fn decimal_mark(source: &Source, style: Style, text: &str) -> Option<DecimalMark> {
    let reads_with = |mark| number::plain(text, mark).is_some();
    let is_ambiguous = text.contains(['.', ',']) && reads_with(DecimalMark::Point) && reads_with(DecimalMark::Comma);
    source.decimal.or(match style {
        Style::DecimalComma => Some(DecimalMark::Comma),
        Style::Ambiguous if is_ambiguous => None,
        _ => Some(DecimalMark::Point),
    })
}

fn plain_number(kind: ColumnType, plain: &str) -> Option<Value> {
    match kind {
        ColumnType::Double => plain.parse().ok().filter(|number: &f64| number.is_finite()).map(double),
        ColumnType::Decimal { precision, scale } => number::decimal(plain, precision, scale).map(Value::Bits),
        _ => plain.parse().ok().or_else(|| number::int(plain)).map(|number| Value::Bits(number.into())),
    }
}

fn moment(column: &Column, style: Style, text: &str) -> Option<Moment> {
    if let Some(format) = &column.format {
        return date::parse_as(text, format);
    }
    match (date::parse(text)?, style) {
        (ParsedDate::Unambiguous(moment), _) => Some(moment),
        (ParsedDate::Numeric { day_first, .. }, Style::Dates(DateOrder::DayFirst)) => day_first,
        (ParsedDate::Numeric { month_first, .. }, Style::Dates(DateOrder::MonthFirst)) => month_first,
        (ParsedDate::Numeric { day_first, month_first, .. }, _) => day_first.xor(month_first),
    }
}
