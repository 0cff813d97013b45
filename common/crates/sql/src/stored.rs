//! The types in which a table is stored: those that Parquet holds and that Spark, DuckDB and Polars all read.

use std::sync::Arc;

use arrow::datatypes::{DECIMAL128_MAX_PRECISION, DataType, Field, FieldRef, Schema, SchemaRef, TimeUnit};
use datafusion::common::DFSchemaRef;
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, LogicalPlan, Projection, cast, lit};

/// The stored form of a column's type, or the remedy where it has none.
pub fn stored_type(data_type: &DataType) -> Result<DataType, &'static str> {
    match data_type {
        // The difference of two timestamps, as seconds like the job file's `duration`.
        DataType::Duration(_) => Ok(DataType::Float64),
        other => storable_type(other),
    }
}

fn storable_type(data_type: &DataType) -> Result<DataType, &'static str> {
    use DataType::*;
    let inner = |field: &FieldRef, name: &str| Ok(Field::new(name, storable_type(field.data_type())?, true));
    Ok(match data_type {
        Null | Utf8 | LargeUtf8 | Utf8View | Time32(_) | Time64(_) => Utf8View,
        Boolean | Int8 | Int16 | Int32 | Int64 | Float32 | Float64 => data_type.clone(),
        UInt8 | UInt16 | UInt32 | UInt64 => Int64,
        Float16 => Float32,
        Date32 | Date64 => Date32,
        Timestamp(_, zone) => Timestamp(TimeUnit::Microsecond, zone.clone()),
        Binary | LargeBinary | BinaryView | FixedSizeBinary(_) => Binary,
        Decimal32(digits, scale) | Decimal64(digits, scale) | Decimal128(digits, scale) | Decimal256(digits, scale) => {
            if *digits > DECIMAL128_MAX_PRECISION || *scale < 0 {
                return Err("CAST it to DOUBLE, or to a DECIMAL of at most 38 digits");
            }
            Decimal128(*digits, *scale)
        }
        Dictionary(_, values) => storable_type(values)?,
        RunEndEncoded(_, values) => storable_type(values.data_type())?,
        List(item) | LargeList(item) | ListView(item) | LargeListView(item) | FixedSizeList(item, _) => {
            List(Arc::new(inner(item, Field::LIST_FIELD_DEFAULT_NAME)?))
        }
        Struct(fields) if !fields.is_empty() => {
            Struct(fields.iter().map(|field| inner(field, field.name())).collect::<Result<_, &str>>()?)
        }
        Map(entries, sorted) => {
            let Struct(pair) = entries.data_type() else { return Err("select its keys and values as lists") };
            // A key is never null.
            let pair =
                pair.iter().enumerate().map(|(index, field)| Ok(inner(field, field.name())?.with_nullable(index > 0)));
            Map(Arc::new(Field::new(entries.name(), Struct(pair.collect::<Result<_, &str>>()?), false)), *sorted)
        }
        Duration(_) | Interval(_) => {
            return Err("store it as seconds, with `date_part('epoch', ...)`, or CAST it to TEXT");
        }
        Union(..) => return Err("for a part of a `json` value, use `->>` or json_get_json, or CAST it"),
        Struct(_) => return Err("select its parts as columns"),
    })
}

/// Gives each decimal column the type that it has by DataFusion's own rules, unless that has fewer decimals.
///
/// Stored partitions have that type, and readers rely on it: `round(price, 1)` is stored with the scale of `price`.
pub fn with_datafusion_scales(schema: SchemaRef, datafusion_types: impl FnOnce() -> Option<DFSchemaRef>) -> SchemaRef {
    let has_decimals = schema.fields().iter().any(|field| field.data_type().is_decimal());
    if !has_decimals {
        return schema;
    }
    let Some(theirs) = datafusion_types() else { return schema };
    let widen = |(ours, theirs): (&FieldRef, &FieldRef)| match (ours.data_type(), theirs.data_type()) {
        (DataType::Decimal128(_, scale), wider @ DataType::Decimal128(_, their_scale)) if their_scale >= scale => {
            ours.as_ref().clone().with_data_type(wider.clone())
        }
        _ => ours.as_ref().clone(),
    };
    Arc::new(Schema::new(schema.fields().iter().zip(theirs.fields()).map(widen).collect::<Vec<_>>()))
}

/// Gives the plan's columns the names and types of `schema`.
pub fn cast_to_schema(plan: LogicalPlan, schema: &Schema) -> Result<LogicalPlan> {
    let columns = plan.schema().iter().zip(schema.fields()).map(|((table, field), stored)| {
        let column = Expr::from((table, field));
        let value = match field.data_type() {
            same if same == stored.data_type() => column,
            DataType::Duration(unit) => cast(cast(column, DataType::Int64), DataType::Float64) / lit(per_second(unit)),
            _ => cast(column, stored.data_type().clone()),
        };
        value.alias(stored.name())
    });
    Projection::try_new(columns.collect(), Arc::new(plan)).map(LogicalPlan::Projection)
}

fn per_second(unit: &TimeUnit) -> f64 {
    match unit {
        TimeUnit::Second => 1.0,
        TimeUnit::Millisecond => 1e3,
        TimeUnit::Microsecond => 1e6,
        TimeUnit::Nanosecond => 1e9,
    }
}
