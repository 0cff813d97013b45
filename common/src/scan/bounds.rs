//! What is known about a column's values before they are read.

use arrow::array::{Array, ArrayRef, AsArray, downcast_integer_array};
use arrow::compute::{max, min};
use arrow::datatypes::{
    ArrowPrimitiveType, DataType, Date32Type, Decimal128Type, Int64Type, TimeUnit, TimestampMicrosecondType,
};
use datafusion::common::ScalarValue;

/// A value, in the order of its type. Only the bounds of one type can be compared.
///
/// Doubles have none, since NaN and -0.0 do not compare as they sort.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Bound {
    /// An integer, a decimal's digits, a date's days or a time's microseconds.
    Number(i128),
    Text(String),
}

#[derive(Debug, Clone, Default)]
pub enum Known {
    #[default]
    Nothing,
    /// Each value is null, or lies between these two, inclusive.
    Range(Bound, Bound),
    /// Each row has the one value of this array, which may be null.
    Constant(ArrayRef),
}

impl Bound {
    /// `None` for a null, and for a type without bounds.
    pub fn of(array: &dyn Array, row: usize) -> Option<Self> {
        if array.is_null(row) {
            return None;
        }
        Some(Self::Number(downcast_integer_array!(
            array => array.value(row).into(),
            DataType::Date32 => array.as_primitive::<Date32Type>().value(row).into(),
            DataType::Timestamp(TimeUnit::Microsecond, _) => {
                array.as_primitive::<TimestampMicrosecondType>().value(row).into()
            }
            DataType::Decimal128(..) => array.as_primitive::<Decimal128Type>().value(row),
            DataType::Utf8View => return Some(Self::Text(array.as_string_view().value(row).to_owned())),
            _ => return None,
        )))
    }

    pub fn of_scalar(value: &ScalarValue) -> Option<Self> {
        Self::of(&value.to_array().ok()?, 0)
    }

    pub fn as_number(&self) -> Option<i128> {
        match self {
            Self::Number(number) => Some(*number),
            Self::Text(_) => None,
        }
    }
}

impl Known {
    pub fn numbers((least, most): (i128, i128)) -> Self {
        Self::Range(Bound::Number(least), Bound::Number(most))
    }

    pub(super) fn range(&self) -> Option<(Bound, Bound)> {
        match self {
            Self::Nothing => None,
            Self::Range(least, most) => Some((least.clone(), most.clone())),
            Self::Constant(value) => Bound::of(value, 0).map(|bound| (bound.clone(), bound)),
        }
    }
}

/// The least and the greatest value, as [`Bound::Number`] has them. `None` if all are null, or are no such numbers.
pub(super) fn number_range(array: &dyn Array) -> Option<(i128, i128)> {
    fn range<T: ArrowPrimitiveType<Native: Into<i128>>>(array: &dyn Array) -> Option<(i128, i128)> {
        let array = array.as_primitive::<T>();
        Some((min(array)?.into(), max(array)?.into()))
    }
    match array.data_type() {
        DataType::Int64 => range::<Int64Type>(array),
        DataType::Date32 => range::<Date32Type>(array),
        DataType::Timestamp(TimeUnit::Microsecond, _) => range::<TimestampMicrosecondType>(array),
        DataType::Decimal128(..) => range::<Decimal128Type>(array),
        _ => None,
    }
}
