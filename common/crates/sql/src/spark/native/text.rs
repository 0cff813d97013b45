//! Text. Positions and lengths count characters.

use super::{Definition, Fault, Outcome, Row, invalid, ok};

const MAX_PADDED_CHARS: i64 = 1 << 24;
const BASE64_LINE: usize = 76;

pub(super) const ALL: &[Definition] = &[
    ("substring", "tii>t", |row| ok(substring(row.text(0), row.int(1), row.int(2)))),
    ("substring_index", "tti>t", substring_index),
    ("split_part", "tti>t", split_part),
    ("overlay", "ttii>t", overlay),
    ("locate", "tti>i", locate),
    ("find_in_set", "tt>i", |row| {
        ok(row.text(1).split(',').position(|item| item == row.text(0)).map_or(0, |at| at as i64 + 1))
    }),
    ("pad", "titb>t", pad),
    ("widen", "tit>t", widen),
    ("replace", "ttt>t", |row| match row.text(1) {
        "" => ok(row.text(0)),
        part => ok(row.text(0).replace(part, row.text(2))),
    }),
    ("translate", "ttt>t", |row| {
        let translated = |letter| {
            row.text(1).chars().position(|own| own == letter).map_or(Some(letter), |at| row.text(2).chars().nth(at))
        };
        ok(String::from_iter(row.text(0).chars().filter_map(translated)))
    }),
    ("initcap", "t>t", initcap),
    ("chr", "i>t", |row| ok(String::from_iter((row.int(0) >= 0).then(|| char::from(row.int(0) as u8))))),
    ("base64_lines", "t>t", |row| {
        let padded = Vec::from_iter(row.text(0).chars().chain(['='; 3]).take(row.text(0).len().next_multiple_of(4)));
        ok(Vec::from_iter(padded.chunks(BASE64_LINE).map(String::from_iter)).join("\r\n"))
    }),
];

/// A start of 0 is the first character too, and a negative one counts from the end.
fn substring(text: &str, start: i64, length: i64) -> &str {
    let from = if start < 0 { text.chars().count() as i64 + start } else { (start - 1).max(0) };
    let (from, to) = (from.max(0), from.saturating_add(length));
    let offset =
        |text: &str, chars: i64| text.char_indices().nth(chars.max(0) as usize).map_or(text.len(), |(at, _)| at);
    let rest = &text[offset(text, from)..];
    &rest[..offset(rest, to.saturating_sub(from))]
}

fn substring_index(row: &Row) -> Outcome {
    let (text, delimiter, count) = (row.text(0), row.text(1), row.int(2));
    // Matches may overlap.
    let mut found = text.char_indices().map(|(at, _)| at).filter(|&at| text[at..].starts_with(delimiter));
    ok(match count {
        _ if count == 0 || delimiter.is_empty() => "",
        1.. => found.nth(count as usize - 1).map_or(text, |at| &text[..at]),
        _ => found.nth_back(count.unsigned_abs() as usize - 1).map_or(text, |at| &text[at + delimiter.len()..]),
    })
}

fn split_part(row: &Row) -> Outcome {
    let parts = if row.text(1).is_empty() { vec![row.text(0)] } else { row.text(0).split(row.text(1)).collect() };
    let index = match row.int(2) {
        0 => return invalid("the parts of `split_part` are counted from 1"),
        part @ 1.. => part - 1,
        part => parts.len() as i64 + part,
    };
    ok(usize::try_from(index).ok().and_then(|index| parts.get(index)).copied().unwrap_or_default())
}

fn overlay(row: &Row) -> Outcome {
    let (text, part, start) = (row.text(0), row.text(1), row.int(2));
    let length = if row.int(3) < 0 { part.chars().count() as i64 } else { row.int(3) };
    let (before, after) =
        (substring(text, 1, start.saturating_sub(1)), substring(text, start.saturating_add(length), i32::MAX.into()));
    ok([before, part, after].concat())
}

fn locate(row: &Row) -> Outcome {
    let (part, start) = (row.text(0), row.int(2));
    let rest = substring(row.text(1), start, i32::MAX.into());
    ok(match start {
        ..1 => 0,
        _ if part.is_empty() => 1,
        _ => rest.find(part).map_or(0, |at| start + rest[..at].chars().count() as i64),
    })
}

fn pad(row: &Row) -> Outcome {
    if row.int(1) > MAX_PADDED_CHARS {
        return Err(Fault::Unsupported(format!("a padded text would have {} characters", row.int(1))));
    }
    let text = substring(row.text(0), 1, row.int(1));
    let padding =
        String::from_iter(row.text(2).chars().cycle().take(row.int(1).max(0) as usize - text.chars().count()));
    ok(if row.boolean(3) { padding + text } else { text.to_owned() + &padding })
}

/// As Java's formatter does, with the flag `-` or `0`.
fn widen(row: &Row) -> Outcome {
    let text = row.text(0);
    let missing = (row.int(1) as usize).saturating_sub(text.encode_utf16().count());
    let (sign, digits) = text.split_at(usize::from(text.starts_with('-')));
    ok(match row.text(2) {
        "-" => [text, &" ".repeat(missing)].concat(),
        "0" if digits.starts_with(|digit: char| digit.is_ascii_digit()) => {
            [sign, &"0".repeat(missing), digits].concat()
        }
        _ => " ".repeat(missing) + text,
    })
}

/// Only a space starts a word.
fn initcap(row: &Row) -> Outcome {
    let capitalized = |word: &str| {
        let mut letters = word.chars();
        // Of a capital that is several letters, as that of ß is, only the first stays one.
        let mut first = letters.next().into_iter().flat_map(char::to_uppercase);
        String::from_iter(first.next().into_iter().chain(first.flat_map(char::to_lowercase)).chain(letters))
    };
    ok(Vec::from_iter(row.text(0).to_lowercase().split(' ').map(capitalized)).join(" "))
}
