//! Spark's arithmetic, and the types of its results.

use arrow::datatypes::DataType;
use datafusion::common::ScalarValue;

use super::types::{Argument, MAX_DIGITS, Type};
use super::{Refusal, refuse};

/// A result that has too many digits keeps at least this many decimals.
const MIN_SCALE: i32 = 6;

type Sql = Result<String, Refusal>;

/// `operator` is one of `+ - * / % div pmod`.
pub(super) fn binary(operator: &str, left: &Argument, right: &Argument) -> Sql {
    let is_time = |value: &Argument| matches!(value.kind, Type::Date | Type::Timestamp);
    match operator {
        "+" | "-" if is_time(left) => return moved_time(operator, left, right),
        "+" if is_time(right) => return moved_time(operator, right, left),
        _ => {}
    }
    let common = match left.kind.common(&right.kind) {
        Some(Type::Null) => Type::Double,
        Some(number) if number.is_number() => number,
        _ => {
            let cause = format!("`{operator}` does not take {} and {}", left.kind.name(), right.kind.name());
            return refuse(cause, "CAST them to numbers; to join texts, write ||");
        }
    };
    let both = |kind: &Type| Ok::<_, Refusal>((left.to(kind)?, right.to(kind)?));
    Ok(match (operator, &common) {
        ("div", Type::Int(_)) => both(&Type::Int(64)).map(|(a, b)| format!("({a} / {b})"))?,
        ("div", _) => return refuse("`div` takes whole numbers", "write CAST(a / b AS BIGINT)"),
        ("pmod", _) => {
            let rest = Argument::computed(binary("%", left, right)?, common.clone());
            let raised = binary("%", &Argument::computed(binary("+", &rest, right)?, common.clone()), right)?;
            format!("CASE WHEN {0} < 0 THEN {raised} ELSE {0} END", rest.sql)
        }
        (_, Type::Decimal(..)) => of_decimals(operator, left, right)?,
        ("/", _) => both(&Type::Double).map(|(a, b)| format!("_divide({a}, {b})"))?,
        ("%", Type::Double) => both(&common).map(|(a, b)| format!("_remainder({a}, {b})"))?,
        _ => both(&common).map(|(a, b)| format!("({a} {operator} {b})"))?,
    })
}

/// Null where the divisor is zero.
pub(super) fn guarded(operator: &str, left: &Argument, right: &Argument) -> Sql {
    Ok(format!(
        "CASE WHEN {} <> 0e0 THEN {} END",
        format_args!("{} + 0e0", right.to(&Type::Double)?),
        binary(operator, left, right)?
    ))
}

fn moved_time(operator: &str, time: &Argument, by: &Argument) -> Sql {
    let has_no_hours = matches!(by.literal, Some(ScalarValue::IntervalMonthDayNano(Some(by))) if by.nanoseconds == 0);
    Ok(match (&time.kind, &by.kind) {
        (Type::Date, Type::Int(_) | Type::Null) => {
            format!("CAST(CAST({} AS INT) {operator} {} AS DATE)", time.sql, by.to(&Type::Int(32))?)
        }
        (Type::Date, _) if has_no_hours => format!("({} {operator} {})", time.sql, by.sql),
        (_, Type::Other(DataType::Interval(_))) if by.literal.is_some() || time.kind == Type::Timestamp => {
            format!("({} {operator} {})", time.to(&Type::Timestamp)?, by.sql)
        }
        (_, other) => {
            return refuse(
                format!("{} {operator} {} is not supported with dialect = \"spark\"", time.kind.name(), other.name()),
                "write datediff(a, b), timestampdiff(SECOND, b, a) or timestampadd(DAY, n, a)",
            );
        }
    })
}

/// A whole literal has only the digits that it is written with.
fn size_of(value: &Argument, other: &Argument) -> (i32, i32) {
    match value.integer() {
        Some(number) => (number.unsigned_abs().to_string().len() as i32, 0),
        None => value.kind.as_decimal().or(other.kind.as_decimal()).unwrap_or((MAX_DIGITS, 0)),
    }
}

fn of_decimals(operator: &str, left: &Argument, right: &Argument) -> Sql {
    let ((p1, s1), (p2, s2)) = (size_of(left, right), size_of(right, left));
    let (whole, scale) = match operator {
        "*" => (p1 - s1 + p2 - s2 + 1, s1 + s2),
        "/" => (p1 - s1 + s2, MIN_SCALE.max(s1 + p2 + 1)),
        "%" => ((p1 - s1).min(p2 - s2), s1.max(s2)),
        _ => ((p1 - s1).max(p2 - s2) + 1, s1.max(s2)),
    };
    let (a, b) = (left.to(&Type::Decimal(p1, s1))?, right.to(&Type::Decimal(p2, s2))?);
    let digits = (whole + scale).min(MAX_DIGITS);
    Ok(match whole + scale <= MAX_DIGITS {
        true if !matches!(operator, "/" | "%") => format!("CAST({a} {operator} {b} AS DECIMAL({digits},{scale}))"),
        true => rounded(operator, &a, &b, (digits, scale)),
        false => rounded(operator, &a, &b, (digits, (MAX_DIGITS - whole).max(scale.min(MIN_SCALE)))),
    })
}

fn rounded(operator: &str, a: &str, b: &str, (digits, scale): (i32, i32)) -> String {
    format!("_decimal('{operator}', {a}, {b}, CAST(0 AS DECIMAL({digits},{scale})))")
}

pub(super) fn mean(sum: &Argument, count: &Argument) -> Sql {
    let Type::Decimal(digits, scale) = sum.kind else { return binary("/", sum, count) };
    // A sum has ten digits more than its terms, and a mean four.
    let digits = if digits == MAX_DIGITS { digits } else { digits - 6 };
    Ok(rounded("/", &sum.sql, &count.to(&Type::Decimal(20, 0))?, (digits, (scale + 4).min(MAX_DIGITS))))
}

/// The value as a number of its own type. Text is taken for a double.
pub(super) fn number<'a>(value: &Argument) -> Result<Argument<'a>, Refusal> {
    let kind = match &value.kind {
        Type::Text | Type::Null => Type::Double,
        number if number.is_number() => number.clone(),
        other => return refuse(format!("a number is needed here, and not {}", other.name()), "CAST it to one"),
    };
    Ok(Argument::computed(value.to(&kind)?, kind))
}

/// `name` is `round` or `bround`.
pub(super) fn round(name: &str, value: &Argument, places: Option<&Argument>) -> Sql {
    let Some(places) = places.map_or(Some(0), Argument::integer).filter(|places| places.abs() <= 38) else {
        return refuse(format!("the places of `{name}` must be a literal from -38 to 38"), "write one, such as 2");
    };
    let (Argument { sql, kind, .. }, places, to_even) = (number(value)?, places as i32, name == "bround");
    let result = match kind {
        Type::Double => return Ok(format!("_round_double({sql}, {places}, {to_even})")),
        Type::Decimal(digits, scale) if places < 0 => {
            Type::Decimal((digits - scale + 1).max(1 - places).min(MAX_DIGITS), 0)
        }
        Type::Decimal(digits, scale) => {
            Type::Decimal((digits - scale + 1 + scale.min(places)).min(MAX_DIGITS), scale.min(places))
        }
        whole => whole,
    };
    let value =
        if to_even || places < 0 { format!("_round_text(CAST({sql} AS STRING), {places}, {to_even})") } else { sql };
    Ok(format!("CAST({value} AS {})", result.name()))
}

/// `name` is `ceil` or `floor`.
pub(super) fn to_whole(name: &str, value: &Argument) -> Sql {
    let Argument { sql, kind, .. } = number(value)?;
    Ok(match kind {
        Type::Decimal(_, 0) => sql,
        Type::Decimal(digits, scale) => {
            rounded(name, &sql, "CAST(1 AS DECIMAL(1,0))", ((digits - scale + 1).min(MAX_DIGITS), 0))
        }
        Type::Double => format!("CAST({name}({sql}) AS BIGINT)"),
        _ => format!("CAST({sql} AS BIGINT)"),
    })
}
