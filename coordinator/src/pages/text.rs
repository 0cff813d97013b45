//! Users' text and numbers, as the pages write them.

use chrono::{DateTime, Utc};
use maud::{Markup, html};
use thresher_base::wording::{grouped, truncate_chars};

/// Truncates text, and replaces control characters and those that override the direction of the text around them.
pub fn sanitize(text: &str, max_chars: usize) -> String {
    let is_misleading = |c: char| {
        (c.is_control() && !c.is_ascii_whitespace()) || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
    };
    truncate_chars(text, max_chars)
        .chars()
        .map(|c| if is_misleading(c) { char::REPLACEMENT_CHARACTER } else { c })
        .collect()
}

/// Sanitizes a name or a short value.
pub fn name(text: &str) -> String {
    sanitize(text, 120)
}

/// Sanitizes a path. It is truncated at the front, since the file's name matters most.
pub fn path(text: &str) -> String {
    const MAX_CHARS: usize = 240;
    match text.char_indices().nth_back(MAX_CHARS) {
        Some((start, _)) => sanitize(&format!("…{}", &text[start..]), 2 * MAX_CHARS),
        None => sanitize(text, MAX_CHARS),
    }
}

pub fn value(value: Option<&str>) -> Markup {
    html! { @if let Some(value) = value { (name(value)) } @else { span.null { "null" } } }
}

/// `part` of `whole`, in percent.
pub fn percentage(part: u64, whole: u64) -> f64 {
    if whole == 0 { 0.0 } else { part as f64 * 100.0 / whole as f64 }
}

/// Never rounds to 0% or to 100%.
pub fn format_percent(percent: f64) -> String {
    match percent {
        0.0 | 100.0 => format!("{percent}%"),
        ..0.01 => "<0.01%".into(),
        ..1.0 => format!("{percent:.2}%"),
        ..99.9 => format!("{percent:.1}%"),
        ..99.99 => format!("{percent:.2}%"),
        _ => ">99.99%".into(),
    }
}

pub fn format_duration(millis: u64) -> String {
    let seconds = millis / 1000;
    match millis {
        ..1000 => format!("{millis} ms"),
        1000..60_000 => format!("{} s", (millis / 100) as f64 / 10.0),
        60_000..3_600_000 => format!("{} min {} s", seconds / 60, seconds % 60),
        _ => format!("{} h {} min", seconds / 3600, seconds / 60 % 60),
    }
}

pub fn format_time(time: DateTime<Utc>) -> String {
    time.format("%Y-%m-%d %H:%M:%S UTC").to_string()
}

/// Adds thousands separators to a number that is already text.
pub fn with_commas(number: &str) -> String {
    let (sign, digits) = number.split_at(usize::from(number.starts_with('-')));
    let (whole, fraction) = digits.split_at(digits.find('.').unwrap_or(digits.len()));
    whole.parse().map_or_else(|_| number.to_owned(), |whole| format!("{sign}{}{fraction}", grouped(whole)))
}

/// A short form for an axis, such as `25k`.
pub fn compact(number: f64) -> String {
    let (unit, suffix) = match number.abs() {
        0.0 => return "0".into(),
        ..1e-4 | 1e15.. => return format!("{number:.1e}"),
        1e12.. => (1e12, "T"),
        1e9.. => (1e9, "G"),
        1e6.. => (1e6, "M"),
        1e4.. => (1e3, "k"),
        _ => (1.0, ""),
    };
    format!("{}{suffix}", (number / unit * 1e5).round() / 1e5)
}

/// A key by which `day=9` comes before `day=10`.
pub fn natural_sort_key(text: &str) -> Vec<(usize, Vec<u8>)> {
    let runs = text.as_bytes().chunk_by(|one, other| one.is_ascii_digit() == other.is_ascii_digit());
    runs.map(|run| (if run[0].is_ascii_digit() { run.len() } else { usize::MAX }, run.to_vec())).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_percentage_is_never_rounded_to_0_or_100() {
        let percentages =
            [0, 1, 5_000, 250_000, 999_500, 999_999, 1_000_000].map(|part| format_percent(percentage(part, 1_000_000)));
        assert_eq!(percentages, ["0%", "<0.01%", "0.50%", "25.0%", "99.95%", ">99.99%", "100%"]);
    }

    #[test]
    fn numbers_are_written_for_people() {
        assert_eq!(["-1234567.50", "12", "NaN"].map(with_commas), ["-1,234,567.50", "12", "NaN"]);
        assert_eq!([0.1 + 0.2, 2500.0, -25_000.0, 1.5e9].map(compact), ["0.3", "2500", "-25k", "1.5G"]);
        assert_eq!([7, 1250, 61_000, 7_260_000].map(format_duration), ["7 ms", "1.2 s", "1 min 1 s", "2 h 1 min"]);
        assert!(natural_sort_key("month=2/day=9") < natural_sort_key("month=2/day=10"));
    }

    #[test]
    fn text_is_cut_and_cannot_reverse_its_neighbours() {
        assert_eq!(sanitize("é\u{202e}\0\nlong", 4), "é\u{fffd}\u{fffd}\n…");
        assert!(path(&format!("{}/a.csv", "é".repeat(500))).ends_with("é/a.csv"));
    }
}
