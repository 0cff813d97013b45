//! Java's patterns for dates, such as `yyyy-MM-dd HH:mm`.

use std::cell::RefCell;
use std::rc::Rc;

use chrono::{Datelike, Month, NaiveDate, NaiveDateTime, Timelike};

use super::{Definition, Fault, Outcome, invalid, ok, time};
use crate::spark::{Refusal, refuse};

pub(super) const ALL: &[Definition] = &[
    ("format_time", "st>t", |row| {
        let time = row.time(0)?;
        ok(String::from_iter(cached(row.text(1), false)?.iter().map(|part| part.format(time))))
    }),
    ("parse_time", "tt>s", |row| match parse(row.text(0), &cached(row.text(1), true)?) {
        Some(time) => ok(time),
        None => invalid(format!("cannot parse '{}' with the pattern '{}'", row.text(0), row.text(1))),
    }),
];

enum Part {
    Literal(char),
    /// A letter, and how often it is repeated.
    Field(char, usize),
}

pub fn check(pattern: &str, is_parsed: bool) -> Result<(), Refusal> {
    parts_of(pattern, is_parsed).map(drop)
}

fn cached(pattern: &str, is_parsed: bool) -> Outcome<Rc<[Part]>> {
    type Entry = (String, bool, Rc<[Part]>);
    thread_local! {
        static LAST: RefCell<Option<Entry>> = const { RefCell::new(None) };
    }
    LAST.with_borrow_mut(|last| match last {
        Some((own, parsed, parts)) if own == pattern && *parsed == is_parsed => Ok(parts.clone()),
        _ => {
            let parts = parts_of(pattern, is_parsed).map_err(|refusal| Fault::Unsupported(refusal.cause))?;
            Ok(last.insert((pattern.to_owned(), is_parsed, parts.into())).2.clone())
        }
    })
}

fn parts_of(pattern: &str, is_parsed: bool) -> Result<Vec<Part>, Refusal> {
    let unknown = |what: &str| {
        let remedy =
            "use y, M, d, D, H, h, a, m, s, S and X as in 'yyyy-MM-dd HH:mm:ss', and put other letters in quotes";
        refuse(format!("the date pattern '{pattern}' has {what}, which is not supported"), remedy)
    };
    let (mut parts, mut letters, mut is_quoted) = (Vec::new(), pattern.chars().peekable(), false);
    while let Some(letter) = letters.next() {
        match letter {
            '\'' if letters.next_if_eq(&'\'').is_some() => parts.push(Part::Literal('\'')),
            '\'' => is_quoted = !is_quoted,
            _ if is_quoted || !letter.is_ascii_alphabetic() && !"[]{}#".contains(letter) => {
                parts.push(Part::Literal(letter))
            }
            _ => {
                let count = 1 + std::iter::from_fn(|| letters.next_if_eq(&letter)).count();
                let is_known = match (letter, count) {
                    ('y', 1 | 2 | 4) | ('M' | 'L', ..=4) | ('d' | 'H' | 'h' | 'm' | 's', ..=2) | ('a', 1) => true,
                    ('D', 1 | 3) | ('S', ..=9) | ('X' | 'Z', ..=3) => true,
                    ('E', ..=4) | ('Q' | 'q' | 'k' | 'K', ..=2) | ('x' | 'z', ..=3) => !is_parsed,
                    _ => false,
                };
                // Java divides the digits of two such fields in its own way.
                let is_number = "ydDHhmsS".contains(letter) || "ML".contains(letter) && count <= 2;
                let follows_open_field =
                    matches!(parts.last(), Some(Part::Field('y' | 'M' | 'L' | 'd' | 'D' | 'H' | 'h' | 'm' | 's', 1)));
                let is_repeated = parts.iter().any(|part| matches!(part, Part::Field(own, _) if *own == letter));
                if !is_known || is_parsed && (is_number && follows_open_field || is_repeated) {
                    return unknown(&format!("`{}` in this place", letter.to_string().repeat(count)));
                }
                parts.push(Part::Field(letter, count));
            }
        }
    }
    if is_quoted { unknown("an open quote") } else { Ok(parts) }
}

impl Part {
    fn format(&self, time: NaiveDateTime) -> String {
        let (letter, count) = match *self {
            Self::Literal(letter) => return letter.to_string(),
            Self::Field(letter, count) => (letter, count),
        };
        let named = |code| time.format(code).to_string();
        let number = match (letter, count) {
            ('y', 4) => return named("%Y"),
            ('y', 2) => return named("%y"),
            ('y', _) => return time.year().to_string(),
            ('M' | 'L', 3) => return named("%b"),
            ('M' | 'L', 4) => return named("%B"),
            ('E', 4) => return named("%A"),
            ('E', _) => return named("%a"),
            ('a', _) => return named("%p"),
            ('S', _) => return named("%9f")[..count].to_owned(),
            ('X', _) => return "Z".into(),
            ('Z', _) => return "+0000".into(),
            ('x', _) => return ["+00", "+0000", "+00:00"][count - 1].into(),
            ('z', _) => return "UTC".into(),
            ('M' | 'L', _) => time.month(),
            ('Q' | 'q', _) => time.month0() / 3 + 1,
            ('d', _) => time.day(),
            ('D', _) => time.ordinal(),
            ('H', _) => time.hour(),
            ('k', _) => (time.hour() + 23) % 24 + 1,
            ('h', _) => time.hour12().1,
            ('K', _) => time.hour() % 12,
            ('m', _) => time.minute(),
            _ => time.second(),
        };
        format!("{number:0count$}")
    }
}

/// Takes `word` from the start of the text, in any letter case.
fn take_word(text: &mut &str, word: &str) -> bool {
    let rest = text.split_at_checked(word.len()).filter(|(start, _)| start.eq_ignore_ascii_case(word));
    rest.map(|(_, rest)| *text = rest).is_some()
}

fn take_digits<'a>(text: &mut &'a str, least: usize, most: usize) -> Option<&'a str> {
    let digits;
    (digits, *text) = text.split_at(text.bytes().take(most).take_while(u8::is_ascii_digit).count());
    Some(digits).filter(|digits| digits.len() >= least)
}

fn take_offset(text: &mut &str, letter: char, count: usize) -> Option<String> {
    if letter == 'X' && take_word(text, "Z") {
        return Some("Z".into());
    }
    let sign = ["+", "-"].into_iter().find(|sign| take_word(text, sign))?;
    let hours = take_digits(text, 2, 2)?;
    let minutes = match (letter, count) {
        ('X', 1) => take_digits(text, 0, 2)?,
        ('X', 3) => take_word(text, ":").then(|| take_digits(text, 2, 2))??,
        _ => take_digits(text, 2, 2)?,
    };
    Some([sign, hours, minutes].concat())
}

fn parse(mut text: &str, parts: &[Part]) -> Option<NaiveDateTime> {
    let (mut numbers, mut zone) = ([None::<u32>; 128], None);
    for part in parts {
        let (letter, count) = match *part {
            Part::Literal(letter) if take_word(&mut text, letter.encode_utf8(&mut [0; 4])) => continue,
            Part::Literal(_) => return None,
            Part::Field(letter, count) => (if letter == 'L' { 'M' } else { letter }, count),
        };
        let name = |month: u32| Month::try_from(month as u8).map_or("", |month| month.name());
        numbers[letter as usize] = Some(match (letter, count) {
            ('X' | 'Z', _) => {
                zone = Some(time::zone(&take_offset(&mut text, letter, count)?).ok()?);
                continue;
            }
            ('M', 3) => (1..=12).find(|&month| take_word(&mut text, &name(month)[..3]))?,
            ('M', 4) => (1..=12).find(|&month| take_word(&mut text, name(month)))?,
            ('a', _) => [("AM", 0), ("PM", 12)].into_iter().find(|(word, _)| take_word(&mut text, word))?.1,
            ('S', _) => format!("{:0<6.6}", take_digits(&mut text, 1, count)?).parse().ok()?,
            ('y', 2) => 2000 + take_digits(&mut text, 2, 2)?.parse::<u32>().ok()?,
            (_, 1) => take_digits(&mut text, 1, 9)?.parse().ok()?,
            _ => take_digits(&mut text, count, count)?.parse().ok()?,
        });
    }
    let field = |letter: char| numbers[letter as usize];
    let year = field('y').unwrap_or(1970) as i32;
    let date = match field('D') {
        Some(ordinal) => NaiveDate::from_yo_opt(year, ordinal),
        None => NaiveDate::from_ymd_opt(year, field('M').unwrap_or(1), field('d').unwrap_or(1)),
    };
    let hour = match (field('H'), field('h'), field('a')) {
        (Some(hour), _, half) => Some(hour).filter(|hour| half.is_none_or(|half| hour / 12 * 12 == half))?,
        (None, Some(0 | 13..), _) => return None,
        (None, hour, half) => hour.unwrap_or(0) % 12 + half.unwrap_or(0),
    };
    let [minute, second, micros] = ['m', 's', 'S'].map(|letter| field(letter).unwrap_or(0));
    let local = date?.and_hms_micro_opt(hour, minute, second, micros).filter(|_| text.is_empty())?;
    zone.map_or(Some(local), |zone| time::to_utc(local, &zone))
}
