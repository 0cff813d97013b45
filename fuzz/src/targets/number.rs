//! A number keeps its digits and its sign, and reads as the standard library reads it.

use thresher_base::parse::number::DecimalMark::{Comma, Point};
use thresher_base::parse::number::{decimal, double, int, plain};

pub fn check(bytes: &[u8]) {
    let Ok(text) = std::str::from_utf8(bytes) else { return };
    if let Ok(whole) = text.parse::<i64>() {
        assert_eq!([Point, Comma].map(|mark| int(&plain(text, mark)?)), [Some(whole); 2]);
    }
    if let Some(number) = text.parse::<f64>().ok().filter(|number| number.is_finite()) {
        assert_eq!(plain(text, Point).and_then(|plain| double(&plain)), Some(number));
    }
    let swapped: String = text
        .chars()
        .map(|c| {
            if c == '.' {
                ','
            } else if c == ',' {
                '.'
            } else {
                c
            }
        })
        .collect();
    if let Some(comma) = plain(text, Comma) {
        assert_eq!(double(&plain(&swapped, Point).unwrap()), double(&comma));
    }
    for plain in [Point, Comma].into_iter().filter_map(|mark| plain(text, mark)) {
        let digits = |text: &str| text.chars().filter(char::is_ascii_digit).collect::<String>();
        assert_eq!(digits(&plain), digits(text));
        let number: f64 = plain.parse().unwrap();
        assert_eq!(number.is_sign_negative(), text.starts_with(['-', '−']));
        assert_eq!(double(&plain), Some(number).filter(|number| number.is_finite()));
        if let Some(whole) = int(&plain) {
            assert_eq!((whole as f64, decimal(&plain, 38, 2)), (number, Some(i128::from(whole) * 100)));
        }
        match decimal(&plain, 12, 3) {
            Some(thousandths) => assert!((thousandths as f64 - number * 1000.0).abs() <= 0.501),
            None => assert!(number.abs() > 999_999_999.0),
        }
    }
}
