//! Numbers, and their texts. Spark rounds a double as the decimal that it prints as.

use std::sync::LazyLock;

use regex::Regex;

use super::{Definition, Fault, Outcome, Row, invalid, ok, or_not_cast};

const MAX_EXPONENT: i64 = 400;

pub(super) const ALL: &[Definition] = &[
    ("divide", "ff>f", |row| ok(row.double(0) / divisor(row)?)),
    ("remainder", "ff>f", |row| ok(row.double(0) % divisor(row)?)),
    ("floor_divide", "ii>i", |row| ok(row.int(0).div_euclid(row.int(1)))),
    ("sqrt", "f>f", |row| ok(row.double(0).sqrt())),
    ("power", "ff>f", |row| ok(row.double(0).powf(row.double(1)))),
    ("ln", "f>f", |row| ok(above(row, 0.0).map(f64::ln))),
    ("log10", "f>f", |row| ok(above(row, 0.0).map(f64::log10))),
    ("log1p", "f>f", |row| ok(above(row, -1.0).map(f64::ln_1p))),
    ("hex", "i>t", |row| ok(format!("{:X}", row.int(0)))),
    ("bin", "i>t", |row| ok(format!("{:b}", row.int(0)))),
    ("double_text", "f>t", |row| ok(double_text(row.double(0)))),
    ("round_text", "tib>t", |row| ok(round(row.text(0), row.int(1), row.boolean(2)))),
    ("round_double", "fib>f", |row| match row.double(0) {
        number if number.is_finite() => ok(round(&number.to_string(), row.int(1), row.boolean(2))
            .parse()
            .map_or(number, |rounded: f64| rounded + 0.0)),
        other => ok(other),
    }),
    ("fixed", "fi>t", |row| match row.double(0) {
        number if number.is_finite() => ok(round(&number.to_string(), row.int(1), false)),
        other => ok(double_text(other)),
    }),
    ("group_digits", "ti>t", |row| ok(grouped(&round(row.text(0), row.int(1), true)))),
    ("group_double", "fi>t", |row| match (row.double(0), row.int(1) as usize) {
        (number, _) if !number.is_finite() => {
            Err(Fault::Unsupported(format!("`format_number` does not take {number}")))
        }
        // A tie in the shortest text is decided by the exact value.
        (number, places) if number.to_string().split('.').nth(1).is_some_and(|fraction| fraction.len() > places) => {
            ok(grouped(&format!("{number:.places$}")))
        }
        (number, _) => ok(grouped(&round(&number.to_string(), row.int(1), true))),
    }),
    ("to_int", "t>i", |row| or_not_cast(row.trimmed(0).parse::<i64>().ok(), row.text(0), "a whole number")),
    ("to_double", "t>f", to_double),
    ("to_decimal", "ti>t", |row| {
        or_not_cast(plain(row.trimmed(0)).map(|plain| round(&plain, row.int(1), false)), row.text(0), "a decimal")
    }),
    ("to_boolean", "t>b", |row| match &*row.trimmed(0).to_lowercase() {
        "t" | "true" | "y" | "yes" | "1" => ok(true),
        "f" | "false" | "n" | "no" | "0" => ok(false),
        _ => or_not_cast(None::<bool>, row.text(0), "a boolean"),
    }),
];

fn divisor(row: &Row) -> Outcome<f64> {
    if row.double(1) == 0.0 { invalid("division by zero; `try_divide` gives null") } else { Ok(row.double(1)) }
}

fn above(row: &Row, bound: f64) -> Option<f64> {
    Some(row.double(0)).filter(|number| *number > bound || number.is_nan())
}

/// As Java writes it.
pub(super) fn double_text(number: f64) -> String {
    let with_point = |digits: &str| if digits.contains('.') { digits.to_owned() } else { format!("{digits}.0") };
    match number.abs() {
        f64::INFINITY => if number < 0.0 { "-Infinity" } else { "Infinity" }.into(),
        0.0 | 1e-3..1e7 => with_point(&number.to_string()),
        _ => format!("{number:e}")
            .split_once('e')
            .map_or("NaN".into(), |(digits, power)| format!("{}E{power}", with_point(digits))),
    }
}

fn to_double(row: &Row) -> Outcome {
    let text = row.trimmed(0);
    if text.trim_start_matches(['+', '-']).to_lowercase().starts_with("0x") && text.contains(['p', 'P']) {
        return Err(Fault::Unsupported(format!("cannot cast '{text}', a hexadecimal number, to a double")));
    }
    // Java allows the suffix of a literal.
    let without_suffix = text.strip_suffix(['d', 'D', 'f', 'F']).filter(|rest| plain(rest).is_some());
    or_not_cast(without_suffix.unwrap_or(text).parse::<f64>().ok(), row.text(0), "a double")
}

/// The number without an exponent, if it is one.
fn plain(text: &str) -> Option<String> {
    static NUMBER: LazyLock<Regex> = LazyLock::new(|| {
        Regex::new(r"^(?:\+|(-))?([0-9]*)\.?([0-9]*)(?:[eE]([+-]?[0-9]{1,9}))?$").expect("the pattern is fixed")
    });
    let parts = NUMBER.captures(text)?;
    let [sign, whole, fraction, exponent] = [1, 2, 3, 4].map(|group| parts.get(group).map_or("", |part| part.as_str()));
    let point = whole.len() as i64 + exponent.parse().unwrap_or(0).clamp(-MAX_EXPONENT, MAX_EXPONENT);
    let digits = Some([whole, fraction].concat()).filter(|digits| !digits.is_empty())?;
    let digits = format!("{}{digits:0<width$}", "0".repeat((-point).max(0) as usize), width = point.max(0) as usize);
    let (whole, fraction) = digits.split_at(point.max(0) as usize);
    Some(format!("{sign}0{whole}.{fraction}"))
}

/// Rounds a number without an exponent, and gives it exactly that many decimals. A tie goes away from zero, or to the
/// even digit.
fn round(number: &str, places: i64, to_even: bool) -> String {
    let (sign, number) = number.split_at(usize::from(number.starts_with('-')));
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let (decimals, zeros) = (places.max(0) as usize, (-places).max(0) as usize);
    let mut digits = format!("{}{whole}{fraction:0<decimals$}", "0".repeat(zeros + 1)).into_bytes();
    let dropped = digits.split_off(1 + whole.len() + decimals);
    let is_tie = dropped.first() == Some(&b'5') && dropped[1..].iter().all(|digit| *digit == b'0');
    if dropped.first() >= Some(&b'5') && !(to_even && is_tie && digits.last().is_some_and(|digit| digit % 2 == 0)) {
        let nines = digits.iter().rev().take_while(|digit| **digit == b'9').count();
        let raised = digits.len() - nines - 1;
        digits[raised] += 1;
        digits[raised + 1..].fill(b'0');
    }
    let digits = String::from_utf8_lossy(&digits).into_owned() + &"0".repeat(zeros);
    let (whole, fraction) = digits.split_at(digits.len() - decimals);
    format!("{sign}{:0>1}{}{fraction}", whole.trim_start_matches('0'), if decimals > 0 { "." } else { "" })
}

fn grouped(number: &str) -> String {
    let (start, end) = (usize::from(number.starts_with('-')), number.find('.').unwrap_or(number.len()));
    let mut text = number.to_owned();
    (start + 1..end).rev().filter(|at| (end - at) % 3 == 0).for_each(|at| text.insert(at, ','));
    text
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng, rngs::StdRng};

    use super::*;

    #[test]
    fn rounding_text_agrees_with_whole_numbers() {
        let mut random = StdRng::seed_from_u64(1);
        for _ in 0..5000 {
            let (thousandths, places) = (random.random_range(-20_000_i64..20_000) * 5, random.random_range(-3..=3));
            let unit = 10_i64.pow((3 - places) as u32);
            let away = (thousandths.abs() + unit / 2) / unit * unit * thousandths.signum();
            let written = plain(&format!("{thousandths}e-3")).unwrap();
            assert_eq!(
                round(&written, places, false).parse::<f64>().unwrap(),
                away as f64 / 1000.0,
                "{written} {places}"
            );
        }
    }
}
