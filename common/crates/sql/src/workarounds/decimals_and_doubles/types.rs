//! Where a type holds decimals or floats, also inside lists and structs.

use std::sync::Arc;

use arrow::datatypes::{DECIMAL128_MAX_PRECISION, DataType, FieldRef};

/// The digits before the point, and also the scale, of the type that DataFusion gives a double beside a decimal.
const MIXED_DIGITS: i8 = 15;

pub fn has_decimal(data_type: &DataType) -> bool {
    contains(data_type, DataType::is_decimal)
}

pub fn has_float(data_type: &DataType) -> bool {
    contains(data_type, DataType::is_floating)
}

/// Whether some of the types have decimals, and others have floats and no decimal.
pub fn mixes_decimals_and_floats<'a>(mut data_types: impl Iterator<Item = &'a DataType> + Clone) -> bool {
    data_types.clone().any(has_decimal) && data_types.any(|data_type| has_float(data_type) && !has_decimal(data_type))
}

fn contains(data_type: &DataType, test: fn(&DataType) -> bool) -> bool {
    match data_type {
        DataType::List(item) | DataType::LargeList(item) | DataType::FixedSizeList(item, _) => {
            contains(item.data_type(), test)
        }
        DataType::Struct(fields) => fields.iter().any(|field| contains(field.data_type(), test)),
        other => test(other),
    }
}

/// The type with a double for each of its decimals.
pub fn with_doubles(data_type: &DataType) -> DataType {
    let inner = |field: &FieldRef| Arc::new(field.as_ref().clone().with_data_type(with_doubles(field.data_type())));
    match data_type {
        DataType::List(item) => DataType::List(inner(item)),
        DataType::LargeList(item) => DataType::LargeList(inner(item)),
        DataType::FixedSizeList(item, length) => DataType::FixedSizeList(inner(item), *length),
        DataType::Struct(fields) => DataType::Struct(fields.iter().map(inner).collect()),
        decimal if decimal.is_decimal() => DataType::Float64,
        other => other.clone(),
    }
}

/// The type of a literal among alternatives such as `coalesce(price, 0.0)`: `decimal(30,15)`, or more if it needs more.
/// A quotient has four more decimals than its dividend, so a narrower type would lose digits there.
pub fn alternative_type(data_type: &DataType) -> DataType {
    let DataType::Decimal128(digits, scale) = *data_type else { return data_type.clone() };
    let (whole, wider) = ((digits as i8 - scale).max(MIXED_DIGITS), scale.max(MIXED_DIGITS));
    DataType::Decimal128(((whole + wider) as u8).min(DECIMAL128_MAX_PRECISION), wider)
}
