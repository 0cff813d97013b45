//! Java's regular expressions, as far as the `regex` crate can be given the same meaning.

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;

use regex::{Captures, Regex};

use super::{Definition, Fault, Outcome, Row, invalid, ok};
use crate::spark::{Refusal, refuse};

const CACHED_PATTERNS: usize = 256;
const LINE_ENDS: [char; 5] = ['\n', '\r', '\u{85}', '\u{2028}', '\u{2029}'];

pub(super) const ALL: &[Definition] = &[
    ("rlike", "tt>b", |row| ok(Pattern::of(row)?.regex.is_match(row.text(0)))),
    ("regexp_extract", "tti>t", |row| {
        ok(Pattern::of(row)?.regex.captures(row.text(0)).map_or(Ok(""), |found| group(&found, row.int(2)))?)
    }),
    ("regexp_extract_all", "tti>l", |row| {
        let pattern = Pattern::of(row)?;
        let groups = pattern.matches(row.text(0)).map(|found| group(&found, row.int(2)).map(str::to_owned));
        ok(groups.collect::<Outcome<Vec<_>>>()?)
    }),
    ("regexp_replace", "ttt>t", replace),
    ("split", "tti>l", split),
];

struct Pattern {
    regex: Regex,
    /// Java's `$` also matches before a line break that ends the text.
    has_end: bool,
}

pub fn check(pattern: &str) -> Result<(), Refusal> {
    Pattern::new(pattern).map(drop)
}

impl Pattern {
    /// That of a row whose first values are a text and a pattern.
    fn of(row: &Row) -> Outcome<Rc<Self>> {
        thread_local! {
            static COMPILED: RefCell<HashMap<String, Rc<Pattern>>> = RefCell::default();
        }
        let pattern = COMPILED.with_borrow_mut(|compiled| {
            if let Some(known) = compiled.get(row.text(1)) {
                return Ok(known.clone());
            }
            if compiled.len() >= CACHED_PATTERNS {
                compiled.clear();
            }
            let new = Rc::new(Self::new(row.text(1)).map_err(|refusal| Fault::Unsupported(refusal.cause))?);
            compiled.insert(row.text(1).to_owned(), new.clone());
            Ok(new)
        })?;
        if pattern.has_end && row.text(0).ends_with(LINE_ENDS) {
            return Err(Fault::Unsupported(
                "a text ends in a line break, before which Java's `$` matches too; write `\\z`".into(),
            ));
        }
        Ok(pattern)
    }

    fn new(java: &str) -> Result<Self, Refusal> {
        let unsupported = |what: &str| {
            let remedy =
                "write it without look-around, back-references or possessive repeats, and with flags only at its start";
            refuse(format!("the regular expression '{java}' has {what}"), remedy)
        };
        let flags =
            ["(?i)", "(?s)", "(?is)", "(?si)"].into_iter().find(|flags| java.starts_with(flags)).unwrap_or_default();
        if flags.contains('i') && !java.is_ascii() {
            return unsupported("(?i) beside letters whose case Java does not ignore");
        }
        let (mut own, mut letters) = (flags.to_owned(), java[flags.len()..].chars().peekable());
        let (mut in_class, mut has_end, mut after_repeat) = (false, false, false);
        while let Some(letter) = letters.next() {
            let follows_repeat = std::mem::replace(&mut after_repeat, !in_class && "*+?}".contains(letter));
            match letter {
                '\\' => match letters.next().unwrap_or('?') {
                    'd' => own += "[0-9]",
                    'D' => own += "[^0-9]",
                    'w' => own += "[0-9A-Za-z_]",
                    'W' => own += "[^0-9A-Za-z_]",
                    's' => own += r"[ \t-\r]",
                    'S' => own += r"[^ \t-\r]",
                    'Q' => {
                        let rest = String::from_iter(letters.clone());
                        let quoted = rest.split("\\E").next().unwrap_or_default();
                        letters.nth(quoted.chars().count() + 1);
                        own += &regex::escape(quoted);
                    }
                    class @ ('p' | 'P') => {
                        match String::from_iter(letters.by_ref().take_while(|letter| *letter != '}')) {
                            name if name.len() <= 3 && name.starts_with('{') => own += &format!("\\{class}{name}}}"),
                            name => match posix_class(&name) {
                                Some(name) => own += &format!("[[:{}{name}:]]", if class == 'P' { "^" } else { "" }),
                                None => return unsupported("a class that is not supported"),
                            },
                        }
                    }
                    same @ ('t' | 'n' | 'r' | 'f' | 'x' | 'u' | 'b' | 'B' | 'A' | 'z') => own.extend(['\\', same]),
                    other if other.is_ascii_alphanumeric() => return unsupported(&format!("`\\{other}`")),
                    other => own += &regex::escape(&other.to_string()),
                },
                '[' if in_class => return unsupported("a class inside a class"),
                '[' => {
                    in_class = true;
                    own.extend(['['].into_iter().chain(letters.next_if_eq(&'^')).chain(letters.next_if_eq(&']')));
                }
                '&' | '-' | '~' if in_class && letters.peek() == Some(&letter) => {
                    return unsupported(&format!("`{letter}{letter}`"));
                }
                _ if in_class => {
                    in_class = letter != ']';
                    own.push(letter);
                }
                '+' | '*' | '{' if follows_repeat => return unsupported("a possessive repeat"),
                '(' if letters.peek() == Some(&'?') && !is_plain_group(letters.clone().skip(1)) => {
                    return unsupported("look-around or a flag");
                }
                '.' if !flags.contains('s') => own += &format!("[^{}]", String::from_iter(LINE_ENDS)),
                _ => {
                    has_end |= letter == '$';
                    own.push(letter);
                }
            }
        }
        match Regex::new(&own) {
            Ok(regex) => Ok(Self { regex, has_end }),
            Err(error) => unsupported(&format!("an {}", error.to_string().lines().last().unwrap_or_default())),
        }
    }

    /// Unlike the crate, Java finds an empty match right after another match.
    fn matches<'t>(&self, text: &'t str) -> impl Iterator<Item = Captures<'t>> {
        let mut from = Some(0);
        std::iter::from_fn(move || {
            let found = self.regex.captures_at(text, from?)?;
            let whole = found.get_match();
            let skipped =
                if whole.is_empty() { text[whole.end()..].chars().next().map(char::len_utf8) } else { Some(0) };
            from = skipped.map(|skipped| whole.end() + skipped);
            Some(found)
        })
    }
}

/// Takes what follows `(?`.
fn is_plain_group(mut letters: impl Iterator<Item = char>) -> bool {
    matches!((letters.next(), letters.next()), (Some(':'), _) | (Some('<'), Some('a'..='z' | 'A'..='Z')))
}

/// `name` has its opening brace.
fn posix_class(name: &str) -> Option<String> {
    let known = ["{Alpha", "{Digit", "{Alnum", "{Punct", "{Space", "{Upper", "{Lower", "{XDigit"];
    known.contains(&name).then(|| name[1..].to_lowercase())
}

fn group<'t>(found: &Captures<'t>, index: i64) -> Outcome<&'t str> {
    match usize::try_from(index) {
        Ok(index) if index < found.len() => Ok(found.get(index).map_or("", |group| group.as_str())),
        _ => invalid(format!("the regular expression has no group {index}")),
    }
}

fn replace(row: &Row) -> Outcome {
    let (text, mut replaced, mut end) = (row.text(0), String::new(), 0);
    for found in Pattern::of(row)?.matches(text) {
        replaced += &text[end..found.get_match().start()];
        end = found.get_match().end();
        let mut letters = row.text(2).chars().peekable();
        while let Some(letter) = letters.next() {
            match (letter, if "\\$".contains(letter) { letters.next() } else { None }) {
                ('\\', Some(escaped)) => replaced.push(escaped),
                ('$', Some(digit @ '0'..='9')) => {
                    let mut index = digit as usize - '0' as usize;
                    let longer =
                        |index: usize, digit: &char| digit.to_digit(10).map(|digit| index * 10 + digit as usize);
                    while let Some(own) =
                        letters.peek().and_then(|digit| longer(index, digit)).filter(|own| *own < found.len())
                    {
                        index = own;
                        letters.next();
                    }
                    replaced += group(&found, index as i64)?;
                }
                ('\\' | '$', _) => {
                    return invalid("in a replacement, `$` needs a group's number, and `\\` a character");
                }
                _ => replaced.push(letter),
            }
        }
    }
    ok(replaced + &text[end..])
}

fn split(row: &Row) -> Outcome {
    let (text, mut parts, mut end) = (row.text(0), Vec::new(), 0);
    let most = usize::try_from(row.int(2)).ok().filter(|most| *most > 0).unwrap_or(usize::MAX);
    let pattern = Pattern::of(row)?;
    let separators = pattern.matches(text).map(|found| found.get_match());
    let is_between_letters = |start: usize| !row.text(1).is_empty() || start < text.len();
    for separator in separators.filter(|found| found.end() > 0 && is_between_letters(found.start())).take(most - 1) {
        parts.push(text[end..separator.start()].to_owned());
        end = separator.end();
    }
    parts.push(text[end..].to_owned());
    ok(parts)
}
