//! Tells numbers from the codes that look like them, and finds a source's decimal mark.

use std::collections::BTreeSet;

use thresher_base::parse::number::DecimalMark;
use thresher_base::parse::{date, number};
use thresher_formats::input::StoredType;
use thresher_job::{Column, ColumnType};

use super::sample::SampledField;
use super::types::{Candidate, is_nearly_all, is_null_marker, is_worth_offering};

const SYMBOLS: [&str; 6] = ["$", "€", "£", "¥", "₹", "%"];
/// Columns with such a word in their name may have leading zeros in any later file.
const CODE_WORDS: [&str; 12] =
    ["zip", "zipcode", "postcode", "postal", "plz", "phone", "telephone", "tel", "fax", "ssn", "isbn", "iban"];
const MARKS: [DecimalMark; 2] = [DecimalMark::Point, DecimalMark::Comma];

/// Whether the text is a number with a decimal point, and whether it is one with a decimal comma.
fn parses_by_mark(text: &str) -> [bool; 2] {
    MARKS.map(|mark| number::plain(text, mark).is_some())
}

fn is_number(text: &str) -> bool {
    parses_by_mark(text).contains(&true)
}

/// The decimal mark to declare, if a file might leave it ambiguous: a run refuses `1,234` unless another number in
/// its file shows which mark is used.
pub fn decimal_mark(fields: &[SampledField], has_semicolons: bool) -> Option<DecimalMark> {
    let (mut point, mut comma, mut is_ambiguous) = (0, 0, false);
    // Whether some number such as 1.234 could have either mark, and whether one such as 1.234,5 shows both.
    let (mut has_open_point, mut has_both) = (false, false);
    for field in fields.iter().filter(|field| field.stored == StoredType::Text) {
        let values = field
            .values
            .iter()
            .flatten()
            .map(|text| text.trim())
            .filter(|text| !text.is_empty() && !is_null_marker(text));
        let (all, numbers) = (values.clone().count(), Vec::from_iter(values.filter(|text| is_number(text))));
        let is_meant = doubt(field, &numbers).is_none() || has_semicolons && is_list(&numbers);
        for text in numbers.iter().filter(|_| is_nearly_all(numbers.len(), all) && is_meant) {
            match parses_by_mark(text) {
                [true, false] => point += 1,
                [false, true] => comma += 1,
                _ => {}
            }
            has_open_point |= text.contains('.') && parses_by_mark(text) == [true; 2];
            has_both |= text.contains('.') && text.contains(',');
            is_ambiguous |= text.contains(',') || (has_semicolons && text.contains('.'));
        }
    }
    match (point, comma) {
        _ if !is_ambiguous => None,
        (0, 0) => Some(if has_semicolons { DecimalMark::Comma } else { DecimalMark::Point }),
        (_, 0) => Some(DecimalMark::Point),
        // Where commas divide cells, `1,2` in one is as likely a list, and must not turn 1.234 into a thousand.
        _ if !has_semicolons && !has_both && (point > 0 || has_open_point) => Some(DecimalMark::Point),
        (0, _) => Some(DecimalMark::Comma),
        _ => None,
    }
}

pub fn candidate(field: &SampledField, values: &[&str], decimal: Option<DecimalMark>) -> Option<Candidate> {
    let of = |kind| Column::plain(&field.name, kind);
    let numbers = Vec::from_iter(values.iter().copied().filter(|text| is_number(text)));
    let with_symbols = Vec::from_iter(
        values.iter().filter_map(|text| number::without_symbols(text, &SYMBOLS)).filter(|bare| is_number(bare)),
    );
    if with_symbols.len() > numbers.len() && is_worth_offering(with_symbols.len(), values.len()) {
        let symbols = SYMBOLS
            .iter()
            .filter(|symbol| values.iter().any(|text| text.contains(**symbol)))
            .map(|symbol| symbol.to_string());
        let column = Column { symbols: Some(symbols.collect()), ..of(ColumnType::Double) };
        return Some(Candidate { column, doubt: Some("that drops the signs around its numbers".into()) });
    }
    let digits = Vec::from_iter(numbers.iter().copied().filter(|text| text.bytes().all(|byte| byte.is_ascii_digit())));
    let is_time_unit =
        field.is_from_folders && ["month", "week", "day", "hour", "minute"].contains(&field.name.as_str());
    // Leading zeros mark a code, such as a postal code, except in folders such as `month=01`.
    let padded = BTreeSet::from_iter(
        digits.iter().filter(|text| text.len() > 1 && text.starts_with('0')).map(|text| text.len()),
    );
    if let Some(&width) = padded.first().filter(|_| !is_time_unit && digits.len() == numbers.len()) {
        let column = Column {
            digits: Some(u8::try_from(width).ok().filter(|width| *width <= 38 && padded.len() == 1)?),
            ..of(ColumnType::Text)
        };
        let doubt =
            digits.iter().any(|text| text.len() < width).then(|| "that pads its shorter values with zeros".to_owned());
        return Some(Candidate { column, doubt });
    }
    let marks: &[char] = match decimal {
        Some(DecimalMark::Point) => &['.', 'e', 'E'],
        Some(DecimalMark::Comma) => &[',', 'e', 'E'],
        None => &['.', ',', 'e', 'E'],
    };
    let is_packed_date = |text: &&str| text.len() == 8 && date::parse(text).is_some();
    let kind = match numbers.iter().any(|text| text.contains(marks)) {
        _ if numbers.is_empty() => return None,
        false if field.name.contains("date") && values.iter().all(is_packed_date) => ColumnType::Date,
        false => ColumnType::Int,
        true => ColumnType::Double,
    };
    let has_more_digits =
        |text: &&str| MARKS.iter().filter_map(|mark| number::plain(text, *mark)).all(|plain| !fits_double(&plain));
    let is_ambiguous = |text: &&str| text.contains(',') && parses_by_mark(text) == [true; 2];
    let doubt = match doubt(field, &numbers)
        .filter(|_| !is_time_unit && (decimal != Some(DecimalMark::Comma) || !is_list(&numbers)))
    {
        None if kind == ColumnType::Double && numbers.iter().any(has_more_digits) => {
            Some("it has more digits than that holds")
        }
        None if decimal.is_none()
            && numbers.iter().any(is_ambiguous)
            && numbers.iter().all(|text| parses_by_mark(text) == [true; 2]) =>
        {
            Some("nothing tells whether its commas are decimal marks; set the source's `decimal` too")
        }
        doubt => doubt,
    };
    Some(Candidate { column: of(kind), doubt: doubt.map(str::to_owned) })
}

/// Why texts that are valid numbers may be something else.
fn doubt(field: &SampledField, numbers: &[&str]) -> Option<&'static str> {
    let any = |test: &dyn Fn(&str) -> bool| numbers.iter().any(|text| test(text));
    let all_whole =
        |test: &dyn Fn(&str) -> bool| !numbers.is_empty() && !any(&|text| !test(text) || text.contains(['.', ',']));
    let has_word = |words: &[&str]| field.name.split('_').any(|word| words.contains(&word));
    let is_padded = |text: &str| matches!(text.trim_start_matches(['+', '-']).as_bytes(), [b'0', b'0'..=b'9', ..]);
    let is_address =
        |text: &str| text.split('.').count() == 4 && text.split('.').all(|part| part.parse::<u8>().is_ok());
    let is_bare_exponent =
        |text: &str| text.contains(['e', 'E']) && text.bytes().all(|byte| byte.is_ascii_alphanumeric());
    let is_phone = |text: &str| text.starts_with('+') && text.len() > 7 && !text.contains(['.', ',']);
    Some(match () {
        _ if any(&is_padded) => "that drops its leading zeros",
        _ if any(&is_phone) => "it looks like phone numbers",
        _ if has_word(&CODE_WORDS) && !any(&|text| text.contains(['.', ','])) => "its name is that of a code",
        _ if any(&is_address) && numbers.iter().all(|text| is_address(text) || !text.contains('.')) => {
            "it looks like IP addresses"
        }
        _ if any(&is_bare_exponent) && !any(&|text| text.contains(['.', ',', '+', '-'])) => {
            "values such as 1E5 may be codes"
        }
        _ if has_word(&["version", "release"]) && any(&|text| text.contains('.')) => "its name is that of a version",
        _ if has_word(&["id", "ids", "codes", "list"]) && any(&|text| text.contains(',')) => {
            "values such as 101,102 may be lists"
        }
        _ if all_whole(&|text| text.starts_with('+')) => "each starts with +, as dialling codes do",
        _ if all_whole(&|text| text.matches(' ').count() > 1 && text.len() == numbers[0].len()) => {
            "it looks like phone numbers"
        }
        _ if is_list(numbers) => "values such as 1,2 may be lists",
        _ => return None,
    })
}

/// Whether they have commas after which a writer of numbers would not have put a last zero: `1,2` and `2,10`.
fn is_list(numbers: &[&str]) -> bool {
    let fractions = Vec::from_iter(numbers.iter().filter_map(|text| Some(text.split_once(',')?.1)));
    let has_one_length = BTreeSet::from_iter(fractions.iter().map(|fraction| fraction.len())).len() == 1;
    !has_one_length
        && fractions.iter().any(|fraction| fraction.len() == 2 && fraction.ends_with('0'))
        && numbers.iter().all(|text| !text.contains('.'))
}

/// Whether a double gives back the number's digits.
fn fits_double(plain: &str) -> bool {
    let significant = |text: &str| {
        let digits: String =
            text.split(['e', 'E']).next().unwrap_or_default().chars().filter(char::is_ascii_digit).collect();
        digits.trim_matches('0').to_owned()
    };
    let digits = significant(plain);
    let (precision, Some(number)) = (digits.len().saturating_sub(1), number::double(plain)) else { return true };
    [format!("{number:e}"), format!("{number:.precision$e}")].iter().any(|written| significant(written) == digits)
}
