//! Cleans text: trims it, and applies `missing`, `case` and `digits`.

use std::borrow::Cow;

use arrow::array::{Array, StringViewArray};
use thresher_base::parse::number;
use thresher_job::{Case, Column};

use crate::value::MAX_INLINE_BYTES;

#[inline]
pub fn trim(text: &str) -> &str {
    match text.as_bytes() {
        [first, .., last] if first.is_ascii_graphic() && last.is_ascii_graphic() => text,
        _ => text.trim(),
    }
}

/// Applies `case` or `digits` to a trimmed text. Returns `None` if it is not a code of at most `digits` digits.
#[inline]
pub fn normalise<'a>(column: &Column, text: &'a str) -> Option<Cow<'a, str>> {
    if let Some(digits) = column.digits {
        return zero_padded_code(text, digits.into());
    }
    Some(match column.case {
        Some(Case::Lower) if text.bytes().any(|byte| byte.is_ascii_uppercase() || !byte.is_ascii()) => {
            Cow::Owned(text.to_lowercase())
        }
        Some(Case::Upper) if text.bytes().any(|byte| byte.is_ascii_lowercase() || !byte.is_ascii()) => {
            Cow::Owned(text.to_uppercase())
        }
        _ => Cow::Borrowed(text),
    })
}

/// Pads a whole number with zeros to `width` digits.
fn zero_padded_code(text: &str, width: usize) -> Option<Cow<'_, str>> {
    let (whole, fraction) = text.split_once(['.', ',']).unwrap_or((text, ""));
    // Three zeros may be a group of thousands.
    let zero_fraction = fraction.len() != 3 && fraction.bytes().all(|byte| byte == b'0');
    if whole.is_empty() || whole.len() > width || !zero_fraction || !whole.bytes().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    Some(if whole.len() == width { Cow::Borrowed(whole) } else { Cow::Owned(format!("{whole:0>width$}")) })
}

/// The digits of a stored number that is whole: `1001.0` and `1.001e3` both give `1001`.
pub fn number_as_code(only_trims: &str) -> Option<String> {
    number::scaled(only_trims, 0).filter(|(_, exact)| *exact).map(|(number, _)| number.to_string())
}

/// Whether cleaning would leave every value as it is. This is the usual case, and spares a copy.
pub fn is_clean(column: &Column, missing: &[String], array: &StringViewArray) -> bool {
    let only_trims = column.case.is_none() && column.digits.is_none() && missing.is_empty();
    let is_value_clean = |text: &str| {
        !text.is_empty()
            && trim(text).len() == text.len()
            && (only_trims
                || !missing.iter().any(|marker| marker == text)
                    && normalise(column, text).is_some_and(|normal| normal == text))
    };
    if only_trims
        && array.data_buffers().is_empty()
        && array.views().iter().fold(true, |all, view| all & is_trimmed(*view))
    {
        return true;
    }
    let mut last_clean = None;
    array.views().iter().enumerate().all(|(row, &view)| {
        if last_clean == Some(view) || array.is_null(row) {
            return true;
        }
        if view as u32 as usize <= MAX_INLINE_BYTES {
            last_clean = Some(view);
        }
        is_value_clean(array.value(row))
    })
}

/// Whether an inline view's text begins and ends with a visible ASCII character.
#[inline]
fn is_trimmed(view: u128) -> bool {
    let bytes = view.to_le_bytes();
    bytes[4].is_ascii_graphic() & bytes[(usize::from(bytes[0]) + 3) % bytes.len()].is_ascii_graphic()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_view_is_trimmed_if_both_ends_of_its_text_are_visible() {
        let ends = ["", " ", "\t", "\u{a0}", "é", "a", "~"];
        for (first, last) in ends.iter().flat_map(|first| ends.map(|last| (first, last))) {
            for text in (0..=MAX_INLINE_BYTES).map(|inner| format!("{first}{}{last}", "x".repeat(inner))) {
                let is_visible = |end: Option<char>| end.is_some_and(|end| end.is_ascii_graphic());
                let expected = is_visible(text.chars().next()) && is_visible(text.chars().next_back());
                let view = StringViewArray::from(vec![text.as_str()]).views()[0];
                assert!(text.len() > MAX_INLINE_BYTES || is_trimmed(view) == expected, "{text:?}");
            }
        }
    }
}
