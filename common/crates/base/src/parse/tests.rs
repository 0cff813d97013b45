//! The parsers of durations, numbers and dates, by example and by property.

use chrono::{NaiveDate, NaiveDateTime, TimeDelta};
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;

use super::date::{self, ParsedDate};
use super::duration::{self, DurationError};
use super::number;
use super::number::DecimalMark::{Comma, Point};
use crate::wording::grouped;

#[test]
fn durations() {
    let valid = [
        ("PT4200S", 4200.0),
        ("PT0H21M00S", 1260.0),
        ("P0DT0H30M", 1800.0),
        ("P0D", 0.0),
        ("PT24H", 86_400.0),
        ("P1W", 604_800.0),
        ("pt1.5h", 5400.0),
        ("PT0,5M", 30.0),
        ("P0Y0M0DT0H35M0.000S", 2100.0),
    ];
    for (text, seconds) in valid {
        assert_eq!(duration::parse(text), Ok(Some(seconds)), "{text}");
    }
    for text in
        ["PTH30M", "PTundefinedM", "P2H10M", "PT-475323H41M52S", "25 minutes", "PT5", "PT5M1H", "PT1M1M", "-PT1M"]
    {
        assert_eq!(duration::parse(text), Err(DurationError::Malformed), "{text}");
    }
    assert_eq!(["P30M", "P1Y"].map(duration::parse), [Err(DurationError::Calendar); 2]);
    assert_eq!(["P", "PT"].map(duration::parse), [Ok(None); 2]);
}

#[test]
fn numbers_under_each_mark() {
    let cases = [
        ("1,234.5", Some(1234.5), None),
        ("1.234,5", None, Some(1234.5)),
        ("1 234,5", None, Some(1234.5)),
        ("1'234.5", Some(1234.5), None),
        ("12,34,567", Some(1_234_567.0), None),
        ("1,234", Some(1234.0), Some(1.234)),
        ("0,123", None, Some(0.123)),
        ("−5", Some(-5.0), Some(-5.0)),
        ("+1e3", Some(1000.0), Some(1000.0)),
        (".5", Some(0.5), None),
        ("1,23,4", None, None),
        ("1e", None, None),
        ("1e999", None, None),
        ("inf", None, None),
        ("-", None, None),
    ];
    for (text, point, comma) in cases {
        let read = |mark| number::plain(text, mark).and_then(|plain| number::double(&plain));
        assert_eq!((read(Point), read(Comma)), (point, comma), "{text}");
    }
}

#[test]
fn ints_are_exact_and_decimals_are_rounded() {
    let ints = ["2023.0", "2.023e3", "9007199254740993.0", "2023.5", "9223372036854775808", "1e-400"];
    assert_eq!(ints.map(number::int), [Some(2023), Some(2023), Some(9_007_199_254_740_993), None, None, None]);
    let decimals = ["1.005", "-1.005", "1.004", "99.995", "5e-3"].map(|text| number::decimal(text, 4, 2));
    assert_eq!(decimals, [Some(101), Some(-101), Some(100), None, Some(1)]);
    let extreme_exponents =
        ["0e+47750847759223333", "1e-9999999999", "1e9999999999"].map(|text| number::decimal(text, 4, 2));
    assert_eq!(extreme_exponents, [Some(0), Some(0), None]);
}

#[test]
fn dates() {
    let cases = [
        ("2019/11/29", "2019-11-29 00:00:00"),
        ("20191129", "2019-11-29 00:00:00"),
        ("Nov 29, 2019", "2019-11-29 00:00:00"),
        ("29th November 2019", "2019-11-29 00:00:00"),
        ("Fri, 29 Nov 2019 12:05:00 GMT", "2019-11-29 12:05:00"),
        ("2019-11-29 12:05 am", "2019-11-29 00:05:00"),
        ("2019-11-29T23:30:00.123456789-01:00", "2019-11-30 00:30:00.123456"),
    ];
    for (text, utc) in cases {
        assert_eq!(date::iso_timestamp(text).map(|moment| moment.to_string()).as_deref(), Some(utc));
    }
    for text in ["2019-02-29", "13/13/2019", "11/29/19", "2019-11", "2019-11-29T25:00", "2019-11-29 soon", "0000-01-01"]
    {
        assert_eq!(date::parse(text), None, "{text}");
    }
    assert_eq!(date::parse_as("11/19", "%m/%y").map(|moment| moment.date), NaiveDate::from_ymd_opt(2019, 11, 1));
}

fn moments() -> impl Strategy<Value = NaiveDateTime> {
    (-30_000_000_000i64..200_000_000_000).prop_map(|seconds| NaiveDateTime::default() + TimeDelta::seconds(seconds))
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn a_duration_is_the_sum_of_its_parts(parts in any::<[Option<u16>; 5]>(), lower in any::<bool>()) {
        let units = [("W", 604_800.0), ("D", 86_400.0), ("H", 3600.0), ("M", 60.0), ("S", 1.0)];
        let (mut text, mut seconds) = ("P".to_owned(), None);
        for (part, (unit, length)) in parts.into_iter().zip(units) {
            text += if unit == "H" { "T" } else { "" };
            if let Some(amount) = part {
                text += &format!("{amount}{unit}");
                *seconds.get_or_insert(0.0) += f64::from(amount) * length;
            }
        }
        prop_assert_eq!(duration::parse(&if lower { text.to_lowercase() } else { text }), Ok(seconds));
    }

    #[test]
    fn no_text_is_a_negative_or_infinite_duration(text in "[Pp]?[0-9TYMWDHS.,e+é-]{0,12}") {
        let seconds = duration::parse(&text).ok().flatten().unwrap_or(0.0);
        prop_assert!(seconds.is_finite() && seconds >= 0.0);
    }

    #[test]
    fn a_number_round_trips_with_thousands_separators(
        cents in any::<i64>(),
        (group, mark) in select(&[(",", Point), (" ", Point), ("", Point), (".", Comma), ("\u{a0}", Comma), ("", Comma)][..]),
    ) {
        let (sign, size) = (if cents < 0 { "-" } else { "" }, cents.unsigned_abs());
        let whole = grouped(size / 100).replace(',', group);
        let text = format!("{sign}{whole}{}{:02}", if mark == Point { '.' } else { ',' }, size % 100);
        let plain = number::plain(&text, mark).unwrap();
        prop_assert_eq!(number::decimal(&plain, 38, 2), Some(cents.into()));
        prop_assert_eq!(number::int(&plain), (cents % 100 == 0).then_some(cents / 100));
    }

    #[test]
    fn plain_numbers_read_as_the_standard_library_reads_them(text in "[+−-]?[0-9., 'e-]{0,8}", mark in select(&[Point, Comma][..])) {
        if let Some(plain) = number::plain(&text, mark) {
            let double = plain.parse::<f64>().unwrap();
            prop_assert_eq!(number::double(&plain), Some(double).filter(|double| double.is_finite()));
            prop_assert!(number::int(&plain).is_none_or(|int| int as f64 == double));
        }
    }

    #[test]
    fn a_moment_round_trips_through_every_unambiguous_format(
        moment in moments(),
        format in select(&["%Y-%m-%dT%TZ", "%Y/%-m/%-d %T", "%b %-d, %Y %I:%M:%S %p", "%A, %d %B %Y %T +0000", "%Y%m%dT%H%M%S"][..]),
    ) {
        prop_assert_eq!(date::iso_timestamp(&moment.format(format).to_string()), Some(moment));
    }

    #[test]
    fn day_and_month_are_never_guessed(moment in moments()) {
        let (day, month) = (moment.format("%d").to_string(), moment.format("%m").to_string());
        match date::parse(&moment.format("%d/%m/%Y").to_string()).unwrap() {
            ParsedDate::Unambiguous(read) => prop_assert!(day == month && read.date == moment.date()),
            ParsedDate::Numeric { day_first, month_first, .. } => {
                prop_assert_eq!(day_first.map(|read| read.date), Some(moment.date()));
                prop_assert_eq!(month_first.is_some(), day.as_str() <= "12");
            }
        }
    }

    #[test]
    fn a_date_needs_its_year_in_full(text in "(2019-11-29|Nov|29|[0-9]{1,9}|[-+/.,:TZ é]|pm){0,10}") {
        let has_year = text.as_bytes().windows(4).any(|part| part.iter().all(u8::is_ascii_digit));
        prop_assert!(date::parse(&text).is_none() || has_year);
    }
}
