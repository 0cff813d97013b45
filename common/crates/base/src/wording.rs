//! Phrases that messages share: counts, lists and "did you mean".

/// What stands in the place of a sensitive column's value.
pub const SENSITIVE: &str = "[sensitive]";

/// Formats `1234567` as `1,234,567`.
pub fn grouped(number: u64) -> String {
    let digits = number.to_string();
    let mut text = String::new();
    for (index, digit) in digits.chars().enumerate() {
        if index > 0 && (digits.len() - index).is_multiple_of(3) {
            text.push(',');
        }
        text.push(digit);
    }
    text
}

/// A count with its noun: `1 row`, `2 rows`.
pub fn counted(count: impl TryInto<u64>, noun: &str) -> String {
    let count = count.try_into().unwrap_or(u64::MAX);
    format!("{} {noun}{}", grouped(count), if count == 1 { "" } else { "s" })
}

/// The first `max_chars` characters, followed by `…` if there are more.
pub fn truncate_chars(text: &str, max_chars: usize) -> String {
    text.char_indices().nth(max_chars).map_or_else(|| text.to_owned(), |(end, _)| format!("{}…", &text[..end]))
}

/// The first few names, and how many more there are.
pub fn abbreviated_list(names: impl IntoIterator<Item = impl AsRef<str>>) -> String {
    list_at_most(16, names)
}

fn list_at_most(max_shown: usize, names: impl IntoIterator<Item = impl AsRef<str>>) -> String {
    let mut names = names.into_iter();
    let shown: Vec<String> = names.by_ref().take(max_shown).map(|name| name.as_ref().to_owned()).collect();
    match names.count() {
        0 => shown.join(", "),
        more => format!("{} and {} more", shown.join(", "), grouped(more as u64)),
    }
}

/// The known name that `unknown` most likely misspells.
pub fn closest<'a>(unknown: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let unknown = unknown.to_lowercase();
    let max_distance = unknown.chars().count().div_ceil(3).max(1);
    known
        .into_iter()
        .filter_map(|name| {
            let lower = name.to_lowercase();
            let distance = strsim::damerau_levenshtein(&unknown, &lower);
            let is_prefix =
                unknown.len().min(lower.len()) >= 3 && (lower.starts_with(&unknown) || unknown.starts_with(&lower));
            (distance <= max_distance || is_prefix).then_some((distance, name))
        })
        .min()
        .map(|(_, name)| name)
}

/// Whether two names differ by one letter, or long ones by two. Among hundreds of names, any looser match misleads.
pub fn is_slip(written: &str, meant: &str) -> bool {
    let is_swap = written.len() == meant.len() && written.chars().all(|letter| meant.contains(letter));
    let allowed = match written.len() {
        ..4 => usize::from(is_swap),
        4..10 => 1,
        _ => 2,
    };
    strsim::damerau_levenshtein(written, meant) <= allowed
}

/// A remedy for an unknown name: the closest known name, or else a list of them all.
pub fn did_you_mean<'a>(unknown: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let known: Vec<&str> = known.into_iter().collect();
    match closest(unknown, known.iter().copied()) {
        Some(name) => format!("did you mean `{name}`?"),
        None if known.is_empty() => "none is declared; declare it first".into(),
        None => format!("did you mean one of {}?", list_at_most(32, known.iter().map(|name| format!("`{name}`")))),
    }
}

/// Truncates a name from the input for a message or a report.
pub fn truncate_name(name: &str) -> &str {
    &name[..name.floor_char_boundary(120)]
}

/// The text as a literal of SQL.
pub fn sql_text(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}
