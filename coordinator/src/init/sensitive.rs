//! Finds the columns that are likely to hold e-mail addresses, phone numbers or card numbers.

use std::ops::RangeInclusive;

/// What a column seems to hold, from its values. Digits alone are a phone number only if the column's name says so.
pub fn kind_of<'a>(name: &str, values: impl Iterator<Item = &'a str> + Clone) -> Option<&'static str> {
    let all = values.clone().count();
    let most = |test: &dyn Fn(&str) -> bool| 2 * values.clone().filter(|text| test(text)).count() > all;
    let is_named = |words: &[&str]| name.split('_').any(|word| words.contains(&word));
    if most(&is_address) {
        Some("e-mail addresses")
    } else if most(&|text| is_card(text, is_named(&["card", "cc", "pan", "creditcard"]))) {
        Some("card numbers")
    } else if most(&|text| is_phone(text, is_named(&["phone", "telephone", "tel", "mobile", "cell", "fax"]))) {
        Some("phone numbers")
    } else {
        None
    }
}

pub fn is_address(text: &str) -> bool {
    let is_host = |host: &str| host.contains('.') && !host.contains(['@', '/']);
    !text.contains(char::is_whitespace)
        && text.split_once('@').is_some_and(|(user, host)| !user.is_empty() && is_host(host))
}

/// The digits of a text that has only those and `separators`, if their number is in `count`.
fn digits(text: &str, separators: &str, count: RangeInclusive<usize>) -> Option<Vec<u32>> {
    let digits: Vec<u32> =
        text.chars().filter(|c| !separators.contains(*c)).map(|c| c.to_digit(10)).collect::<Option<_>>()?;
    count.contains(&digits.len()).then_some(digits)
}

/// One number in ten has the right check digit by chance, and an id column seldom has it in most rows.
fn is_card(text: &str, is_named_so: bool) -> bool {
    let weighted = |(index, digit): (usize, &u32)| if index % 2 == 0 { *digit } else { digit * 2 % 10 + digit / 5 };
    digits(text, " -", 13..=19)
        .is_some_and(|digits| is_named_so || digits.iter().rev().enumerate().map(weighted).sum::<u32>() % 10 == 0)
}

fn is_phone(text: &str, is_named_so: bool) -> bool {
    let is_grouped = text.split(['-', ' ', '.']).map(str::len).eq([3, 3, 4]);
    let is_written_so =
        text.starts_with('+') && !text.contains('.') || text.starts_with('(') && !text.ends_with(')') || is_grouped;
    (is_named_so || is_written_so) && digits(text, "+()-. /", 7..=15).is_some()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_tell_the_kind_and_a_name_helps_with_digits() {
        for (name, values, expected) in [
            ("contact", "a@b.example;c.d@e.example;none", Some("e-mail addresses")),
            ("x", "4111 1111 1111 1111;5500-0000-0000-0004;378282246310005", Some("card numbers")),
            ("card_number", "1234567812345678", Some("card numbers")),
            ("x", "+44 20 7946 0000;(555) 010-0199;555-010-0199", Some("phone numbers")),
            ("home_phone", "5550100199", Some("phone numbers")),
            ("id", "1234567812345678;1234567812345679", None),
            ("id", "5550100199", None),
            ("day", "2024-01-31;31.01.2024", None),
            ("change", "+1234567.5;(1234567)", None),
            ("note", "write to a@b.example;https://a@b.example/c", None),
        ] {
            assert_eq!(kind_of(name, values.split(';')), expected, "{values}");
        }
    }
}
