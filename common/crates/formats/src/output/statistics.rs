//! A file's statistics as a Delta log has them, from those of its row groups.
//!
//! Readers skip files by these, so a wrong bound loses rows in silence. So does a missing one: `deltalake` with pyarrow
//! skips a file that has ranges, but none for the column of a filter. A file therefore has all its ranges, or none.

use std::cmp::Ordering;

use chrono::{DateTime, Datelike, NaiveDate};
use parquet::basic::{ConvertedType, LogicalType, TimeUnit, Type};
use parquet::file::metadata::RowGroupMetaData;
use parquet::file::statistics::{Statistics, ValueStatistics};
use parquet::schema::types::ColumnDescriptor;
use serde_json::{Map, Value, json};

/// Readers use the first 32. More are kept, since a column moves up when another is removed.
const MAX_COLUMNS: usize = 100;
/// Some readers parse a decimal as a double, which keeps 15 digits.
const DECIMAL_LIMIT: i128 = 1_000_000_000_000_000;
/// The bounds of texts that are too long for a row group to have theirs. Delta allows those of a text to be loose.
const ANY_TEXT: (&str, &str) = ("", "\u{10FFFF}\u{10FFFF}\u{10FFFF}\u{10FFFF}");

pub fn delta_statistics(groups: &[RowGroupMetaData]) -> String {
    let (mut least, mut most, mut nulls, mut has_all_ranges) = (Map::new(), Map::new(), Map::new(), true);
    let leaves = groups.first().map_or(&[][..], |group| group.schema_descr().columns()).iter().enumerate();
    for (leaf, column) in leaves.filter(|(_, column)| column.path().parts().len() == 1).take(MAX_COLUMNS) {
        let counted = groups.iter().map(|group| {
            let statistics = group.column(leaf).statistics()?;
            Some((statistics, statistics.null_count_opt()?, group.num_rows() as u64))
        });
        let Some(counted) = counted.collect::<Option<Vec<_>>>() else {
            has_all_ranges = false;
            continue;
        };
        nulls.insert(column.name().into(), counted.iter().map(|(_, nulls, _)| nulls).sum::<u64>().into());
        let chunks = Vec::from_iter(counted.iter().filter(|(_, nulls, rows)| nulls < rows).map(|(chunk, ..)| *chunk));
        let is_bytes = column.physical_type() == Type::BYTE_ARRAY && column.converted_type() != ConvertedType::UTF8;
        if chunks.is_empty() || is_bytes {
            continue;
        }
        let (min, max) = range(column, &chunks).unzip();
        has_all_ranges &= min.is_some();
        least.extend(min.map(|min| (column.name().into(), min)));
        most.extend(max.map(|max| (column.name().into(), max)));
    }
    let rows: i64 = groups.iter().map(RowGroupMetaData::num_rows).sum();
    let mut statistics = json!({"numRecords": rows, "nullCount": nulls});
    if has_all_ranges {
        (statistics["minValues"], statistics["maxValues"]) = (least.into(), most.into());
    }
    statistics.to_string()
}

/// A bound, in the order that its type has.
#[derive(PartialEq, PartialOrd)]
enum Bound {
    Boolean(bool),
    Integer(i128),
    Double(f64),
    Text(String),
}

fn bounds<T>(values: &ValueStatistics<T>, bound: impl Fn(&T) -> Option<Bound>) -> Option<(Bound, Bound)> {
    (values.min_is_exact() && values.max_is_exact()).then_some(())?;
    Some((bound(values.min_opt()?)?, bound(values.max_opt()?)?))
}

fn range(column: &ColumnDescriptor, chunks: &[&Statistics]) -> Option<(Value, Value)> {
    let of_chunk = |chunk: &&Statistics| match chunk {
        Statistics::Boolean(values) => bounds(values, |value| Some(Bound::Boolean(*value))),
        Statistics::Int32(values) => bounds(values, |value| Some(Bound::Integer((*value).into()))),
        Statistics::Int64(values) => bounds(values, |value| Some(Bound::Integer((*value).into()))),
        Statistics::FixedLenByteArray(values) => bounds(values, |value| {
            let (sign, rest) = value.data().split_first().filter(|(_, rest)| rest.len() < 16)?;
            Some(Bound::Integer(
                rest.iter().fold(i128::from(*sign as i8), |number, byte| number << 8 | i128::from(*byte)),
            ))
        }),
        // Our encoder gives a chunk that has a NaN no range.
        Statistics::Double(values) => bounds(values, |value| value.is_finite().then_some(Bound::Double(*value))),
        Statistics::ByteArray(values) => bounds(values, |value| Some(Bound::Text(value.as_utf8().ok()?.to_owned())))
            .or_else(|| Some((Bound::Text(ANY_TEXT.0.into()), Bound::Text(ANY_TEXT.1.into())))),
        // The range of floats does not show whether one is NaN.
        Statistics::Float(_) | Statistics::Int96(_) => None,
    };
    let (least, most): (Vec<_>, Vec<_>) = chunks.iter().map(of_chunk).collect::<Option<_>>()?;
    let order = |one: &Bound, other: &Bound| one.partial_cmp(other).unwrap_or(Ordering::Equal);
    Some((as_json(column, least.into_iter().min_by(order)?)?, as_json(column, most.into_iter().max_by(order)?)?))
}

fn as_json(column: &ColumnDescriptor, bound: Bound) -> Option<Value> {
    let has_plain_year = |year: i32| (1..=9999).contains(&year).then_some(());
    Some(match (bound, column.logical_type_ref()) {
        (Bound::Boolean(value), _) => value.into(),
        (Bound::Text(text), _) => text.into(),
        (Bound::Double(number), _) => number.into(),
        (Bound::Integer(days), Some(LogicalType::Date)) => {
            let day = NaiveDate::from_epoch_days(days.try_into().ok()?)?;
            has_plain_year(day.year())?;
            day.to_string().into()
        }
        (Bound::Integer(micros), Some(LogicalType::Timestamp(kind))) if kind.unit == TimeUnit::MICROS => {
            let time = DateTime::from_timestamp_micros(micros.try_into().ok()?)?;
            has_plain_year(time.year())?;
            let zone = if kind.is_adjusted_to_u_t_c { "Z" } else { "" };
            format!("{}{zone}", time.format("%Y-%m-%dT%H:%M:%S%.6f")).into()
        }
        (Bound::Integer(digits), _) if column.converted_type() == ConvertedType::DECIMAL => {
            (-DECIMAL_LIMIT < digits && digits < DECIMAL_LIMIT).then_some(())?;
            format!("{digits}e-{}", column.type_scale()).parse::<f64>().ok()?.into()
        }
        (Bound::Integer(number), None | Some(LogicalType::Integer(_))) => i64::try_from(number).ok()?.into(),
        (Bound::Integer(_), _) => return None,
    })
}
