//! A file's statistics as a Delta log has them, from those of its row groups.
//!
//! Readers skip files by these, so a wrong bound loses rows in silence. One that is in any doubt is left out.

use std::cmp::Ordering;

use chrono::{DateTime, Datelike, NaiveDate};
use parquet::basic::{ConvertedType, LogicalType, TimeUnit};
use parquet::file::metadata::RowGroupMetaData;
use parquet::file::statistics::{Statistics, ValueStatistics};
use parquet::schema::types::ColumnDescriptor;
use serde_json::{Map, Value, json};

/// As many as Delta's own writers index by default.
const MAX_COLUMNS: usize = 32;
/// Some readers parse a decimal as a double, which keeps this many digits.
const MAX_DECIMAL_DIGITS: i32 = 15;

pub fn delta_statistics(groups: &[RowGroupMetaData]) -> String {
    let (mut least, mut most, mut nulls) = (Map::new(), Map::new(), Map::new());
    let leaves = groups.first().map_or(&[][..], |group| group.schema_descr().columns()).iter().enumerate();
    for (leaf, column) in leaves.filter(|(_, column)| column.path().parts().len() == 1).take(MAX_COLUMNS) {
        let counted = groups.iter().map(|group| {
            let statistics = group.column(leaf).statistics()?;
            Some((statistics, statistics.null_count_opt()?, group.num_rows() as u64))
        });
        let Some(counted) = counted.collect::<Option<Vec<_>>>() else { continue };
        nulls.insert(column.name().into(), counted.iter().map(|(_, nulls, _)| nulls).sum::<u64>().into());
        let with_values = counted.iter().filter(|(_, nulls, rows)| nulls < rows).map(|(statistics, ..)| *statistics);
        if let Some((min, max)) = range(column, with_values.collect()) {
            least.insert(column.name().into(), min);
            most.insert(column.name().into(), max);
        }
    }
    let rows: i64 = groups.iter().map(RowGroupMetaData::num_rows).sum();
    json!({"numRecords": rows, "minValues": least, "maxValues": most, "nullCount": nulls}).to_string()
}

/// A bound, in the order that its type has.
#[derive(Clone, PartialEq, PartialOrd)]
enum Bound {
    Integer(i64),
    Double(f64),
    Text(String),
}

fn range(column: &ColumnDescriptor, chunks: Vec<&Statistics>) -> Option<(Value, Value)> {
    fn bounds<T>(values: &ValueStatistics<T>, bound: impl Fn(&T) -> Option<Bound>) -> Option<(Bound, Bound)> {
        (values.min_is_exact() && values.max_is_exact()).then_some(())?;
        Some((bound(values.min_opt()?)?, bound(values.max_opt()?)?))
    }
    let of_chunk = |chunk: &Statistics| match chunk {
        Statistics::Int32(values) => bounds(values, |value| Some(Bound::Integer((*value).into()))),
        Statistics::Int64(values) => bounds(values, |value| Some(Bound::Integer(*value))),
        // Our encoder gives a chunk that has a NaN no range. That of floats leaves NaN out of it.
        Statistics::Double(values) => bounds(values, |value| value.is_finite().then_some(Bound::Double(*value))),
        Statistics::ByteArray(values) if column.converted_type() == ConvertedType::UTF8 => {
            bounds(values, |value| Some(Bound::Text(value.as_utf8().ok()?.to_owned())))
        }
        _ => None,
    };
    let (least, most): (Vec<_>, Vec<_>) = chunks.into_iter().map(of_chunk).collect::<Option<_>>()?;
    let order = |one: &Bound, other: &Bound| one.partial_cmp(other).unwrap_or(Ordering::Equal);
    Some((as_json(column, least.into_iter().min_by(order)?)?, as_json(column, most.into_iter().max_by(order)?)?))
}

fn as_json(column: &ColumnDescriptor, bound: Bound) -> Option<Value> {
    let has_plain_year = |year: i32| (1..=9999).contains(&year).then_some(());
    Some(match (bound, column.logical_type_ref()) {
        (Bound::Text(text), _) => text.into(),
        (Bound::Double(number), _) => number.into(),
        (Bound::Integer(days), Some(LogicalType::Date)) => {
            let day = NaiveDate::from_epoch_days(days.try_into().ok()?)?;
            has_plain_year(day.year())?;
            day.to_string().into()
        }
        (Bound::Integer(micros), Some(LogicalType::Timestamp(kind))) if kind.unit == TimeUnit::MICROS => {
            let time = DateTime::from_timestamp_micros(micros)?;
            has_plain_year(time.year())?;
            format!("{}{}", time.format("%Y-%m-%dT%H:%M:%S%.6f"), if kind.is_adjusted_to_u_t_c { "Z" } else { "" })
                .into()
        }
        (Bound::Integer(digits), _) if column.converted_type() == ConvertedType::DECIMAL => {
            (column.type_precision() <= MAX_DECIMAL_DIGITS).then_some(())?;
            format!("{digits}e-{}", column.type_scale()).parse::<f64>().ok()?.into()
        }
        (Bound::Integer(number), None | Some(LogicalType::Integer(_))) => number.into(),
        (Bound::Integer(_), _) => return None,
    })
}
