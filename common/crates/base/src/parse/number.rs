//! Numbers as people write them: `1,234.5`, `1.234,5`, `1 234,5`, `1e3`, `+5`.
//!
//! [`plain`] normalises a text for a given decimal mark. The other functions parse that plain form.

use std::borrow::Cow;
use std::num::IntErrorKind::{NegOverflow, PosOverflow};

use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum DecimalMark {
    #[serde(rename = ".")]
    Point,
    #[serde(rename = ",")]
    Comma,
}

/// Separators that only ever group thousands.
const THOUSANDS_SEPARATORS: [char; 6] = [' ', '\u{a0}', '\u{202f}', '\u{2009}', '\'', '’'];

/// The text with a decimal point and no thousands separators, if it is a number with the decimal mark `mark`.
#[inline]
pub fn plain(text: &str, mark: DecimalMark) -> Option<Cow<'_, str>> {
    let (mark, other_mark) = match mark {
        DecimalMark::Point => ('.', ','),
        DecimalMark::Comma => (',', '.'),
    };
    let unsigned = text.strip_prefix(['+', '-', '−']).unwrap_or(text);
    let (mantissa, exponent) = unsigned.split_at(unsigned.find(['e', 'E']).unwrap_or(unsigned.len()));
    let (whole, fraction) = mantissa.split_once(mark).unwrap_or((mantissa, ""));
    let power = exponent.get(1..).map(|power| power.strip_prefix(['+', '-']).unwrap_or(power));
    if !all_digits(fraction)
        || whole.len() + fraction.len() == 0
        || power.is_some_and(|p| p.is_empty() || !all_digits(p))
    {
        return None;
    }
    if all_digits(whole) {
        if mark == '.' && !text.starts_with('−') {
            return Some(Cow::Borrowed(text));
        }
    } else if !is_grouped(whole, other_mark) {
        return None;
    }
    let sign = if text.starts_with(['-', '−']) { "-" } else { "" };
    let whole: String = whole.chars().filter(char::is_ascii_digit).collect();
    Some(Cow::Owned(format!("{sign}{whole}.{fraction}{exponent}")))
}

/// Removes one of `symbols` from each end, and makes a minus of the parentheses or the last `-` of accounting.
pub fn without_symbols(text: &str, symbols: &[impl AsRef<str>]) -> Option<String> {
    let (mut rest, mut minuses, mut has_parentheses) = (text, 0, false);
    let (mut before, mut after) = (symbols, symbols);
    loop {
        let start = before.iter().filter_map(|symbol| rest.strip_prefix(symbol.as_ref())).min_by_key(|rest| rest.len());
        let end = after.iter().filter_map(|symbol| rest.strip_suffix(symbol.as_ref())).min_by_key(|rest| rest.len());
        let inside = rest.strip_prefix('(').and_then(|rest| rest.strip_suffix(')')).filter(|_| !has_parentheses);
        let unsigned = rest.strip_prefix(['-', '−']).or(rest.strip_suffix(['-', '−']));
        // In `5,-` and `5.--` the dash stands for no cents.
        let whole =
            rest.strip_suffix(['-', '−', '–']).and_then(|rest| rest.trim_end_matches('-').strip_suffix([',', '.']));
        rest = match (start, end, inside, unsigned) {
            _ if let Some(whole) = whole => whole,
            (Some(rest), ..) => {
                before = &[];
                rest
            }
            (_, Some(rest), ..) => {
                after = &[];
                rest
            }
            (_, _, Some(rest), _) => {
                (minuses, has_parentheses) = (minuses + 1, true);
                rest
            }
            (.., Some(rest)) if minuses < 2 => {
                minuses += 1;
                rest
            }
            _ => break,
        }
        .trim();
    }
    match minuses {
        0 => Some(without_symbols_after_plus(rest, before)),
        1 => Some(format!("-{rest}")),
        _ => None,
    }
}

fn without_symbols_after_plus(text: &str, symbols: &[impl AsRef<str>]) -> String {
    let after = symbols.iter().find_map(|symbol| text.strip_prefix('+')?.strip_prefix(symbol.as_ref()));
    after.map_or(text, str::trim_start).to_owned()
}

#[inline]
fn all_digits(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_digit())
}

/// Whether the digits are grouped like `1,234,567`, or like `12,34,567` as in India.
#[inline]
fn is_grouped(whole: &str, other_mark: char) -> bool {
    let Some(separator) = whole.chars().find(|c| *c == other_mark || THOUSANDS_SEPARATORS.contains(c)) else {
        return false;
    };
    let groups: Vec<&str> = whole.split(separator).collect();
    let [first, middle @ .., last] = groups.as_slice() else { return false };
    let has_group_width = |width: usize| first.len() <= width && middle.iter().all(|group| group.len() == width);
    groups.iter().all(|group| !group.is_empty() && all_digits(group))
        && !first.starts_with('0')
        && last.len() == 3
        && (has_group_width(3) || (separator == ',' && has_group_width(2)))
}

/// A finite double. NaN and the infinities are not values.
#[inline]
pub fn double(plain: &str) -> Option<f64> {
    fast_float2::parse::<f64, _>(plain).ok().filter(|number| number.is_finite())
}

/// A whole number, exactly: `2023`, `2023.0` or `2.023e3`, but not `2023.5`.
#[inline]
pub fn int(plain: &str) -> Option<i64> {
    plain.parse().ok().or_else(|| match scaled(plain, 0)? {
        (number, true) => number.try_into().ok(),
        (_, false) => None,
    })
}

/// The number in units of `10^-scale`, rounded half away from zero as SQL's cast does.
#[inline]
pub fn decimal(plain: &str, precision: u8, scale: u8) -> Option<i128> {
    let (number, _) = scaled(plain, scale)?;
    (number.unsigned_abs() < 10u128.pow(precision.into())).then_some(number)
}

/// The number times `10^scale`, rounded, and whether nothing was rounded off.
#[inline]
pub fn scaled(plain: &str, scale: u8) -> Option<(i128, bool)> {
    let unsigned = plain.strip_prefix(['+', '-']).unwrap_or(plain);
    let (mantissa, power) = match unsigned.split_once(['e', 'E']) {
        Some((mantissa, power)) => (mantissa, parse_exponent(power)?),
        None => (unsigned, 0),
    };
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    if whole.len() + fraction.len() == 0 || !all_digits(whole) || !all_digits(fraction) {
        return None;
    }
    let kept_digits = whole.len() as i64 + power + i64::from(scale);
    let (mut number, mut exact, mut round_up) = (0i128, true, false);
    for (index, digit) in (0i64..).zip(whole.bytes().chain(fraction.bytes()).map(|byte| byte - b'0')) {
        if index < kept_digits {
            number = number.checked_mul(10)?.checked_add(digit.into())?;
        } else {
            round_up |= index == kept_digits && digit >= 5;
            exact &= digit == 0;
        }
    }
    let padding = kept_digits - (whole.len() + fraction.len()) as i64;
    if padding > 0 && number != 0 {
        number = number.checked_mul(10i128.checked_pow(padding.try_into().ok()?)?)?;
    }
    number = number.checked_add(round_up.into())?;
    Some((if plain.starts_with('-') { -number } else { number }, exact))
}

/// Saturates on overflow, so that `1e-9999999999` rounds to zero.
#[inline]
fn parse_exponent(power: &str) -> Option<i64> {
    match power.parse::<i32>().map_err(|error| *error.kind()) {
        Ok(power) => Some(power.into()),
        Err(PosOverflow) => Some(i32::MAX.into()),
        Err(NegOverflow) => Some(i32::MIN.into()),
        Err(_) => None,
    }
}
