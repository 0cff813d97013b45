//! Spark's types, its casts, and the type in which two values meet.

use arrow::datatypes::DataType;
use datafusion::common::ScalarValue;

use super::{Refusal, refuse};
use crate::message::type_name;

pub(super) const MAX_DIGITS: i32 = 38;
/// A decimal of this many digits is an exact double before it is scaled.
const DOUBLE_DIGITS: i32 = 15;

#[derive(Debug, Clone, PartialEq)]
pub enum Type {
    Null,
    Boolean,
    /// Of this many bits.
    Int(u8),
    Double,
    /// Its digits, and how many of them follow the point.
    Decimal(i32, i32),
    Text,
    Date,
    Timestamp,
    List(Box<Type>),
    Other(DataType),
}

/// A value, as the SQL that gives it.
#[derive(Debug, Clone)]
pub struct Argument<'a> {
    pub sql: String,
    pub kind: Type,
    pub literal: Option<&'a ScalarValue>,
}

impl Type {
    pub fn of(data_type: &DataType) -> Self {
        match data_type {
            DataType::Null => Self::Null,
            DataType::Boolean => Self::Boolean,
            DataType::Int8 => Self::Int(8),
            DataType::Int16 => Self::Int(16),
            DataType::Int64 => Self::Int(64),
            // Ranks and lengths, which are unsigned here, are INT in Spark.
            other if other.is_integer() => Self::Int(32),
            other if other.is_floating() => Self::Double,
            DataType::Decimal128(digits, scale) => Self::Decimal((*digits).into(), (*scale).into()),
            other if other.is_string() => Self::Text,
            DataType::Date32 => Self::Date,
            DataType::Timestamp(..) => Self::Timestamp,
            DataType::List(item) => Self::List(Box::new(Self::of(item.data_type()))),
            other => Self::Other(other.clone()),
        }
    }

    /// As CAST names it.
    pub fn sql(&self) -> Option<String> {
        Some(match self {
            Self::Boolean => "BOOLEAN".into(),
            Self::Int(8) => "TINYINT".into(),
            Self::Int(16) => "SMALLINT".into(),
            Self::Int(32) => "INT".into(),
            Self::Int(_) => "BIGINT".into(),
            Self::Double => "DOUBLE".into(),
            Self::Decimal(digits, scale) => format!("DECIMAL({digits},{scale})"),
            Self::Text => "STRING".into(),
            Self::Date => "DATE".into(),
            Self::Timestamp => "TIMESTAMP(6)".into(),
            Self::List(item) => format!("ARRAY<{}>", item.sql()?),
            Self::Null | Self::Other(_) => return None,
        })
    }

    pub fn name(&self) -> String {
        match self {
            Self::Other(other) => type_name(other),
            Self::Timestamp => "TIMESTAMP".into(),
            Self::List(item) => format!("ARRAY<{}>", item.name()),
            other => other.sql().unwrap_or_else(|| "NULL".into()),
        }
    }

    pub fn is_number(&self) -> bool {
        matches!(self, Self::Int(_) | Self::Double | Self::Decimal(..))
    }

    /// The digits and the scale of the decimal that holds all its values.
    pub fn as_decimal(&self) -> Option<(i32, i32)> {
        match self {
            Self::Int(bits) => Some(([3, 5, 10, 20][bits.ilog2() as usize - 3], 0)),
            Self::Decimal(digits, scale) => Some((*digits, *scale)),
            _ => None,
        }
    }

    pub fn common(&self, other: &Self) -> Option<Self> {
        use Type::*;
        Some(match (self, other) {
            (same, _) if same == other => same.clone(),
            (Null, known) | (known, Null) => known.clone(),
            (Int(one), Int(other)) => Int(*one.max(other)),
            (Text, Int(_)) | (Int(_), Text) => Int(64),
            (Text | Double, number) | (number, Text | Double) if number.is_number() => Double,
            (Text, known @ (Boolean | Date | Timestamp)) | (known @ (Boolean | Date | Timestamp), Text) => {
                known.clone()
            }
            (Date, Timestamp) | (Timestamp, Date) => Timestamp,
            (List(one), List(other)) => List(Box::new(one.common(other)?)),
            _ => {
                let ((digits, scale), (other_digits, other_scale)) = (self.as_decimal()?, other.as_decimal()?);
                let whole = (digits - scale).max(other_digits - other_scale);
                let scale = scale.max(other_scale).min(MAX_DIGITS - whole);
                Decimal(whole + scale, scale)
            }
        })
    }
}

impl<'a> Argument<'a> {
    pub fn new(sql: String, data_type: &DataType, literal: Option<&'a ScalarValue>) -> Self {
        let kind = match literal {
            Some(ScalarValue::Int64(Some(number))) if i32::try_from(*number).is_ok() => Type::Int(32),
            _ => Type::of(data_type),
        };
        Self { sql, kind, literal }
    }

    pub fn computed(sql: String, kind: Type) -> Self {
        Self { sql, kind, literal: None }
    }

    pub fn text(&self) -> Option<&'a str> {
        self.literal?.try_as_str().flatten()
    }

    pub fn integer(&self) -> Option<i64> {
        if let ScalarValue::Int64(number) = self.literal? { *number } else { None }
    }

    pub fn to(&self, target: &Type) -> Result<String, Refusal> {
        self.cast(target, false)
    }

    /// With `or_null`, a value that does not fit gives null and no error.
    pub fn cast(&self, target: &Type, or_null: bool) -> Result<String, Refusal> {
        use Type::*;
        let (x, cast, native) =
            (&self.sql, if or_null { "TRY_CAST" } else { "CAST" }, if or_null { "_try" } else { "" });
        let micros = || format!("CAST(CAST({x} AS TIMESTAMP(6)) AS BIGINT)");
        let value = match (&self.kind, target) {
            (same, _) if same == target => x.clone(),
            (Null, _) | (Date, Timestamp) => x.clone(),
            (Timestamp, Date) => format!("CAST({x} AS TIMESTAMP(6))"),
            (Boolean | Int(_) | Decimal(..) | Date, Text) => x.clone(),
            (Other(DataType::Binary | DataType::BinaryView), Text) => x.clone(),
            (Double, Text) => format!("_double_text({x})"),
            (Timestamp, Text) => format!("_timestamp_text(CAST({x} AS TIMESTAMP(6)))"),
            (Text, Boolean) => format!("{native}_to_boolean({x})"),
            (Text, Int(_)) => format!("{native}_to_int({x})"),
            (Text, Double) => format!("{native}_to_double({x})"),
            (Text, Decimal(_, scale)) => format!("{native}_to_decimal({x}, {scale})"),
            (Text, Date) => format!("{native}_to_date({x})"),
            (Text, Timestamp) => format!("{native}_to_timestamp({x})"),
            (Double, Decimal(_, scale)) => format!("_try_to_decimal(_double_text({x}), {scale})"),
            (Decimal(digits, _), Double) if *digits > DOUBLE_DIGITS => format!("CAST({x} AS STRING)"),
            (from, to) if from.is_number() && to.is_number() => x.clone(),
            (from, Boolean) if from.is_number() => format!("CAST({x} AS DOUBLE) + 0e0 <> 0e0"),
            (Boolean, to) if to.is_number() => format!("CAST({x} AS INT)"),
            (Timestamp, Int(_)) => format!("_floor_divide({}, 1000000)", micros()),
            (Timestamp, Double) => format!("CAST({} AS DOUBLE) / 1e6", micros()),
            (Int(_), Timestamp) => format!("CAST({x} AS BIGINT) * 1000000"),
            (Double, Timestamp) => format!("{cast}({x} * 1e6 AS BIGINT)"),
            (List(from), List(to)) if **from == Null || matches!(**from, Int(_)) && to.is_number() => x.clone(),
            (from, to) => {
                let remedy = match from {
                    List(_) => "convert its elements with transform, or join them with array_join",
                    _ => "convert it with a function, such as unix_date or to_json",
                };
                return refuse(format!("{} cannot be cast to {}", from.name(), to.name()), remedy);
            }
        };
        Ok(target.sql().map_or_else(|| value.clone(), |target| format!("{cast}({value} AS {target})")))
    }
}

/// The type in which all these values meet, and each of them in that type.
pub(super) fn unify<'a>(
    values: impl IntoIterator<Item = &'a Argument<'a>> + Clone,
) -> Result<(Type, Vec<String>), Refusal> {
    let mut common = Type::Null;
    for value in values.clone() {
        let Some(wider) = common.common(&value.kind) else {
            let cause = format!("{} and {} have no type in common", common.name(), value.kind.name());
            return refuse(cause, "CAST one to the type of the other");
        };
        common = wider;
    }
    let converted = values.into_iter().map(|value| value.to(&common)).collect::<Result<_, _>>()?;
    Ok((common, converted))
}
