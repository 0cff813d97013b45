//! The exact values of a query's literals, which DataFusion has read as doubles.

use std::collections::HashMap;
use std::convert::Infallible;
use std::ops::ControlFlow;

use arrow::datatypes::DECIMAL128_MAX_PRECISION;
use datafusion::common::ScalarValue;
use datafusion::sql::sqlparser::ast::{
    CastKind, DataType, ExactNumberInfo, Expr, Query, UnaryOperator, Value, visit_expressions, visit_expressions_mut,
};

/// Starts the text that stands in for a literal. It does not change the double that the text is cast to.
const MARK: &str = "+0";
/// The digits that a parameter has on each side of its point.
const PARAMETER_DIGITS: usize = 9;

/// A parameter as a number with a point or an exponent. It is padded with zeros, so that beside a decimal it is a
/// `decimal(18,9)` whatever its value, and a table's types stay the same from run to run.
pub fn parameter_text(value: f64) -> String {
    let (plain, sign) = (value.abs().to_string(), if value.is_sign_negative() { "-" } else { "" });
    let (whole, fraction) = plain.split_once('.').unwrap_or((&plain, ""));
    match value.is_finite() && whole.len().max(fraction.len()) <= PARAMETER_DIGITS {
        true => format!("{sign}{whole:0>PARAMETER_DIGITS$}.{fraction:0<PARAMETER_DIGITS$}"),
        false => format!("{value:?}"),
    }
}

/// The decimal that was written for each double, by the bits of that double.
pub struct Literals(HashMap<u64, Decimal>);

#[derive(Clone, Copy)]
struct Decimal {
    unscaled: i128,
    digits: u8,
    scale: i8,
    is_parameter: bool,
}

impl Literals {
    /// Collects the literals of a query, and rewrites those that cannot be found by their double.
    ///
    /// Several different literals may be read as the same double. The shortest is kept in the map. Each of the others
    /// is replaced in the query by a cast to DOUBLE: a cast of marked text if the literal is an exact decimal, and a
    /// cast of the number itself if it has an exponent.
    pub fn collect(query: &mut Query) -> Self {
        let mut literals: HashMap<u64, Decimal> = HashMap::new();
        let ControlFlow::Continue(()) = visit_expressions(query, |expr| {
            if let Some((bits, decimal)) = as_double(expr).and_then(|(text, bits)| Some((bits, Decimal::parse(&text)?)))
            {
                let known = literals.entry(bits).or_insert(decimal);
                // Of 1.5 and 1.50, the second has room for both.
                let is_better = match decimal.equals(*known) {
                    true => decimal.scale > known.scale,
                    false => (decimal.is_parameter, decimal.digits) < (known.is_parameter, known.digits),
                };
                if is_better {
                    *known = decimal;
                }
            }
            ControlFlow::<Infallible>::Continue(())
        });
        let ControlFlow::Continue(()) = visit_expressions_mut(query, |expr| {
            if let Some((text, known)) = as_double(expr).and_then(|(text, bits)| Some((text, *literals.get(&bits)?))) {
                let (value, is_negative) = match Decimal::parse(&text) {
                    Some(decimal) if decimal.equals(known) => return ControlFlow::Continue(()),
                    Some(_) => {
                        let marked = format!("{MARK}{}", text.trim_start_matches('-'));
                        (Expr::value(Value::SingleQuotedString(marked)), text.starts_with('-'))
                    }
                    None => (expr.clone(), false),
                };
                let data_type = DataType::Double(ExactNumberInfo::None);
                *expr = Expr::Cast { kind: CastKind::Cast, expr: value.into(), data_type, array: false, format: None };
                if is_negative {
                    *expr = Expr::UnaryOp { op: UnaryOperator::Minus, expr: expr.clone().into() };
                }
            }
            ControlFlow::<Infallible>::Continue(())
        });
        Self(literals)
    }

    /// The decimal that was written for a double, unless it had an exponent or more than 38 digits.
    pub fn exact(&self, value: f64) -> Option<ScalarValue> {
        let decimal = *self.0.get(&value.abs().to_bits())?;
        let unscaled = if value.is_sign_negative() { -decimal.unscaled } else { decimal.unscaled };
        Some(Decimal { unscaled, ..decimal }.into())
    }

    /// The decimal that marked text stands for, if [`Self::collect`] put that text in place of a literal.
    pub fn marked(text: &ScalarValue) -> Option<ScalarValue> {
        Decimal::parse(text.try_as_str()??.strip_prefix(MARK)?).map(Into::into)
    }
}

/// The text of a number that DataFusion may read as a double, and the bits of that double without its sign.
fn as_double(expr: &Expr) -> Option<(String, u64)> {
    let Expr::Value(value) = expr else { return None };
    let Value::Number(text, _) = &value.value else { return None };
    let text = text.replace('_', "");
    let bits = text.parse::<f64>().ok()?.abs().to_bits();
    (text.parse::<i64>().is_err() && text.parse::<u64>().is_err()).then_some((text, bits))
}

impl Decimal {
    /// Parses a number without its sign, which only a parameter can have.
    fn parse(text: &str) -> Option<Self> {
        let text = text.strip_prefix('-').unwrap_or(text);
        let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
        let is_parameter = [whole.len(), fraction.len()] == [PARAMETER_DIGITS; 2];
        let digits = if is_parameter { whole } else { whole.trim_start_matches('0') }.len() + fraction.len();
        let unscaled = format!("{whole}{fraction}").parse().ok()?;
        let (digits, scale) = (u8::try_from(digits.max(1)).ok()?, fraction.len() as i8);
        (digits <= DECIMAL128_MAX_PRECISION).then_some(Self { unscaled, digits, scale, is_parameter })
    }

    /// A parameter equals no literal, so that its value decides nothing about the literal's type.
    fn equals(self, other: Self) -> bool {
        let (coarse, fine) = if self.scale < other.scale { (self, other) } else { (other, self) };
        let rescaled = coarse.unscaled.checked_mul(10i128.pow((fine.scale - coarse.scale) as u32));
        rescaled == Some(fine.unscaled) && self.is_parameter == other.is_parameter
    }
}

impl From<Decimal> for ScalarValue {
    fn from(decimal: Decimal) -> Self {
        Self::Decimal128(Some(decimal.unscaled), decimal.digits, decimal.scale)
    }
}
