//! Converts whole Arrow arrays, as Parquet files give them, to a column's type.
//!
//! An array that already is of that type passes through, and a dictionary is converted once for
//! all the rows that use it. Anything else goes value by value through the [`ColumnBuilder`], so
//! a value means the same in every file format.

use std::fmt::Write;
use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, BooleanArray, Date32Array, Float64Array, Int32Array, Int64Array, StringViewArray,
    new_null_array,
};
use arrow::buffer::{BooleanBuffer, NullBuffer};
use arrow::compute::{cast, take};
use arrow::datatypes::{
    DataType, Date32Type, Field, Float64Type, Int32Type, Int64Type, TimeUnit, TimestampMicrosecondType,
};
use arrow::util::display::{ArrayFormatter, FormatOptions};
use chrono::DateTime;
use thresher_base::parse::date::DAYS;
use thresher_base::parse::zone::Zone;
use thresher_base::{OrInternal, Result};
use thresher_job::ColumnType;

use super::{ColumnBuilder, Evidence, Hint, Values, nested, text, time};
use crate::json::write::writer;

pub struct Converter {
    builder: ColumnBuilder,
    dictionary: Option<Dictionary>,
}

/// A converter's parts, while it converts one array.
struct Conversion<'a> {
    builder: &'a mut ColumnBuilder,
    dictionary: &'a mut Option<Dictionary>,
}

/// The dictionary that the last batch used, converted.
struct Dictionary {
    raw: ArrayRef,
    values: ArrayRef,
    /// Which entries are invalid, if any are.
    invalid: Option<BooleanArray>,
}

impl Converter {
    pub fn new(builder: ColumnBuilder) -> Self {
        Self { builder, dictionary: None }
    }

    pub fn take_all_evidence(&mut self) -> Vec<(usize, Evidence)> {
        self.builder.take_all_evidence()
    }

    pub fn convert(&mut self, array: &ArrayRef) -> Result<Values> {
        Conversion { builder: &mut self.builder, dictionary: &mut self.dictionary }.convert(array)
    }
}

/// Converts one array, and keeps no dictionary for the next.
pub(super) fn convert_array(builder: &mut ColumnBuilder, array: &ArrayRef) -> Result<Values> {
    Conversion { builder, dictionary: &mut None }.convert(array)
}

impl Conversion<'_> {
    fn convert(&mut self, array: &ArrayRef) -> Result<Values> {
        let mut values = self.convert_by_type(array)?;
        if self.builder.keeps_invalid_texts() && !values.invalid.is_empty() && !array.data_type().is_nested() {
            let formatter = ArrayFormatter::try_new(array, &FormatOptions::default()).or_internal()?;
            let text = |&row: &u32| Some((row, formatter.value(row as usize).try_to_string().ok()?));
            values.invalid_texts = values.invalid.iter().filter_map(text).collect();
        }
        Ok(values)
    }

    fn convert_by_type(&mut self, array: &ArrayRef) -> Result<Values> {
        use {ColumnType as C, DataType as D};
        let kind = self.builder.column().kind;
        // A null marker such as `(D)` never equals a stored number, so numbers keep their fast path.
        let no_numeric_markers = self.builder.missing().iter().all(|marker| marker.parse::<f64>().is_err());
        match (array.data_type(), kind) {
            (D::Null, _) => Ok(new_null_array(&self.builder.column().data_type(), array.len()).into()),
            (D::Dictionary(key, _), _) if **key == D::Int32 && !kind.is_nested() => self.convert_dictionary(array),
            (D::Dictionary(_, value), _) => self.convert(&cast(array, value).or_internal()?),
            (D::Utf8View, C::Text)
                if text::is_clean(self.builder.column(), self.builder.missing(), array.as_string_view()) =>
            {
                Ok(array.clone().into())
            }
            (D::Utf8View, _) => Ok(self.convert_texts(array.as_string_view().iter())),
            (D::Utf8 | D::LargeUtf8, _) => self.convert(&cast(array, &D::Utf8View).or_internal()?),
            (D::Binary | D::LargeBinary | D::FixedSizeBinary(_), _) => {
                self.convert(&cast(&cast(array, &D::LargeBinary).or_internal()?, &D::BinaryView).or_internal()?)
            }
            (D::BinaryView, _) => Ok(self.convert_binary(array)),

            (D::Float64, C::Double) if no_numeric_markers => Ok(keep_finite(array.as_primitive())),
            (D::Boolean, C::Bool) => Ok(array.clone().into()),
            (from, C::Int | C::Double) if no_numeric_markers && from.is_integer() => checked_cast(array, kind),
            (from, C::Decimal { .. }) if no_numeric_markers && *from == kind.data_type() => Ok(array.clone().into()),
            (D::Date32, C::Date) if time::are_all_in_range(array.as_primitive::<Date32Type>().values()) => {
                Ok(array.clone().into())
            }
            (D::Date32 | D::Date64 | D::Timestamp(..), _) if kind.is_time() => self.convert_times(array),
            (D::Duration(unit), C::Duration) => duration_seconds(array, *unit),

            (D::List(_) | D::LargeList(_), C::Text) => self.join_lists(array),
            (_, C::Json) => Ok(self.convert_to_json(array)),
            (_, C::List | C::Struct) => {
                Ok(nested::convert(self.builder, array)?.unwrap_or_else(|| self.all_invalid(array)))
            }
            (from, _) if from.is_nested() => Ok(self.all_invalid(array)),
            (D::Timestamp(unit, Some(_)), _) => self.convert_through_text(&without_zone(array, *unit)?),
            _ => self.convert_through_text(array),
        }
    }

    fn convert_dictionary(&mut self, array: &ArrayRef) -> Result<Values> {
        let array = array.as_dictionary::<Int32Type>();
        let cached = self.dictionary.take().filter(|cached| cached.raw.to_data().ptr_eq(&array.values().to_data()));
        let dictionary = match cached {
            Some(cached) => cached,
            None => {
                let Values { array: values, invalid, .. } = self.convert(array.values())?;
                let flags = || (0..values.len() as u32).map(|row| Some(invalid.binary_search(&row).is_ok())).collect();
                Dictionary { raw: array.values().clone(), invalid: (!invalid.is_empty()).then(flags), values }
            }
        };
        let values = dictionary.take_rows(array.keys());
        *self.dictionary = Some(dictionary);
        values
    }

    fn convert_times(&mut self, array: &ArrayRef) -> Result<Values> {
        let micros = time::micros_of(array)?;
        if micros.null_count() > array.null_count() {
            self.builder.hint(Hint::OutOfRange);
        }
        let zone = if let DataType::Timestamp(_, zone) = array.data_type() { zone.as_deref() } else { None };
        let (kind, (format, evidence)) = (self.builder.column().kind, self.builder.time());
        let micros = match kind {
            ColumnType::Date => return Ok(with_lost_rows_invalid(array, Arc::new(local_dates(&micros, zone)))),
            ColumnType::TimestampTz if zone.is_none() => {
                micros.iter().map(|local| format.micros_of_local(evidence, local?)).collect()
            }
            _ => micros,
        };
        let converted = micros.reinterpret_cast::<TimestampMicrosecondType>().with_data_type(kind.data_type());
        Ok(with_lost_rows_invalid(array, Arc::new(converted)))
    }

    fn convert_to_json(&mut self, array: &ArrayRef) -> Values {
        let field = Arc::new(Field::new("value", array.data_type().clone(), true));
        let (mut write, mut json) = (writer(&field, array), Vec::new());
        for row in 0..array.len() {
            json.clear();
            write(row, &mut json);
            match &*String::from_utf8_lossy(&json) {
                "null" => self.builder.push_null(),
                json => self.builder.push_json_text(json),
            }
        }
        self.builder.finish()
    }

    fn convert_texts<'a>(&mut self, texts: impl Iterator<Item = Option<&'a str>>) -> Values {
        for text in texts {
            self.builder.push_text(text.unwrap_or_default());
        }
        self.builder.finish()
    }

    fn convert_binary(&mut self, array: &ArrayRef) -> Values {
        for bytes in array.as_binary_view() {
            match std::str::from_utf8(bytes.unwrap_or_default()) {
                Ok(text) => self.builder.push_text(text),
                Err(_) => self.builder.push_invalid(),
            }
        }
        self.builder.finish()
    }

    /// Converts through text, so that a 32-bit `167.14` becomes the double `167.14` and not `167.13999938964844`.
    fn convert_through_text(&mut self, array: &ArrayRef) -> Result<Values> {
        let formatter = ArrayFormatter::try_new(array, &FormatOptions::default()).or_internal()?;
        let whole_as_text = array.data_type().is_floating() && self.builder.column().kind == ColumnType::Text;
        let mut text = String::new();
        for row in 0..array.len() {
            text.clear();
            if array.is_null(row) {
                self.builder.push_null();
            } else if formatter.value(row).write(&mut text).is_err() {
                self.builder.push_invalid();
            } else if array.data_type().is_numeric() {
                // pandas stores a column of whole numbers as floats once one of them is missing.
                self.builder.push_number(text.strip_suffix(".0").filter(|_| whole_as_text).unwrap_or(&text));
            } else {
                self.builder.push_text(&text);
            }
        }
        Ok(self.builder.finish())
    }

    /// Joins each list's items with newlines, as is done for a JSON array.
    fn join_lists(&mut self, array: &ArrayRef) -> Result<Values> {
        let (DataType::List(item) | DataType::LargeList(item)) = array.data_type() else {
            return Ok(self.all_invalid(array));
        };
        if item.data_type().is_nested() {
            return Ok(self.all_invalid(array));
        }
        let lists = cast(array, &DataType::new_large_list(DataType::Utf8View, true)).or_internal()?;
        let mut joined = String::new();
        for list in lists.as_list::<i64>().iter() {
            joined.clear();
            let items: Option<&StringViewArray> = list.as_ref().map(|list| list.as_string_view());
            for item in items.into_iter().flatten().flatten() {
                let _ = writeln!(joined, "{item}");
            }
            self.builder.push_text(&joined);
        }
        Ok(self.builder.finish())
    }

    fn all_invalid(&mut self, array: &ArrayRef) -> Values {
        if !self.builder.column().kind.is_nested() && array.null_count() < array.len() {
            self.builder.hint(Hint::Nested);
        }
        let nulls = new_null_array(&self.builder.column().data_type(), array.len());
        with_lost_rows_invalid(array, nulls)
    }
}

impl Dictionary {
    fn take_rows(&self, keys: &Int32Array) -> Result<Values> {
        if self.values.is_empty() {
            return Ok(new_null_array(self.values.data_type(), keys.len()).into());
        }
        let mut values = Values::from(take(&self.values, keys, None).or_internal()?);
        if let Some(invalid) = &self.invalid {
            let flags = take(invalid, keys, None).or_internal()?;
            let rows = (0..).zip(flags.as_boolean()).filter(|(_, flag)| *flag == Some(true));
            values.invalid = rows.map(|(row, _)| row).collect();
        }
        Ok(values)
    }
}

/// Marks NaN and the infinities as invalid.
fn keep_finite(array: &Float64Array) -> Values {
    let numbers = array.values();
    // No early exit, so that the loop is vectorised.
    if numbers.iter().fold(true, |all, number| all & number.is_finite()) {
        return Values::from(Arc::new(array.clone()) as ArrayRef);
    }
    let finite = NullBuffer::new(BooleanBuffer::collect_bool(numbers.len(), |row| numbers[row].is_finite()));
    let kept = Float64Array::new(numbers.clone(), NullBuffer::union(array.nulls(), Some(&finite)));
    with_lost_rows_invalid(array, Arc::new(kept))
}

fn checked_cast(array: &ArrayRef, kind: ColumnType) -> Result<Values> {
    let converted = cast(array, &kind.data_type()).or_internal()?;
    Ok(with_lost_rows_invalid(array, converted))
}

/// The dates in the column's own zone, as they would be written in text.
fn local_dates(micros: &Int64Array, zone: Option<&str>) -> Date32Array {
    let zone = zone.filter(|zone| *zone != "UTC").and_then(Zone::parse);
    micros.unary_opt(|mut micros| {
        if let Some(zone) = zone {
            micros += i64::from(zone.offset_at(DateTime::from_timestamp_micros(micros)?.naive_utc())) * 1_000_000;
        }
        Some(micros.div_euclid(time::MICROS_PER_DAY) as i32).filter(|days| DAYS.contains(days))
    })
}

/// The same instants, which Arrow keeps in UTC whatever the zone.
fn without_zone(array: &ArrayRef, unit: TimeUnit) -> Result<ArrayRef> {
    cast(&cast(array, &DataType::Int64).or_internal()?, &DataType::Timestamp(unit, None)).or_internal()
}

fn duration_seconds(array: &ArrayRef, unit: TimeUnit) -> Result<Values> {
    let per_second = time::ticks_per_second(unit) as f64;
    let ticks = cast(array, &DataType::Int64).or_internal()?;
    let seconds =
        ticks.as_primitive::<Int64Type>().unary_opt::<_, Float64Type>(|t| (t >= 0).then(|| t as f64 / per_second));
    Ok(with_lost_rows_invalid(array, Arc::new(seconds)))
}

fn with_lost_rows_invalid(before: &dyn Array, after: ArrayRef) -> Values {
    let invalid = rows_turned_null(before, &after);
    Values::new(after, invalid)
}

/// The rows that had a value before a conversion and have none after it.
fn rows_turned_null(before: &dyn Array, after: &dyn Array) -> Vec<u32> {
    let Some(after) = after.nulls().filter(|nulls| nulls.null_count() > before.null_count()) else { return Vec::new() };
    let turned_null = match before.nulls() {
        Some(before) => before.inner() & &!after.inner(),
        None => !after.inner(),
    };
    turned_null.set_indices_u32().collect()
}
