//! A duration is valid only in ISO 8601's grammar, and is then the sum of its parts.

use thresher_base::parse::duration::parse;

pub fn check(bytes: &[u8]) {
    let Ok(text) = std::str::from_utf8(bytes) else { return };
    let read = parse(text);
    assert_eq!(parse(&text.to_ascii_lowercase()), read);
    assert_eq!(read.ok(), expected(&text.to_ascii_uppercase()));
    if let Ok(Some(seconds)) = read {
        assert!(seconds.is_finite() && seconds >= 0.0);
        assert_eq!(parse(&format!("PT{seconds}S")), read);
    }
}

/// A second parser, which reads one unit after another.
fn expected(text: &str) -> Option<Option<f64>> {
    let text = text.strip_prefix('P')?;
    let (date, time) = text.split_once('T').unwrap_or((text, ""));
    let date_units = [('Y', None), ('M', None), ('W', Some(604_800.0)), ('D', Some(86_400.0))];
    let time_units = [('H', Some(3600.0)), ('M', Some(60.0)), ('S', Some(1.0))];
    let mut sum = None;
    for (mut rest, units) in [(date, &date_units[..]), (time, &time_units[..])] {
        for (unit, length) in units {
            let Some((amount, after)) = rest.split_once(*unit) else { continue };
            let digits = |part: &str| !part.is_empty() && part.bytes().all(|byte| byte.is_ascii_digit());
            let amount: f64 = amount.split(['.', ',']).all(digits).then(|| amount.replace(',', "."))?.parse().ok()?;
            *sum.get_or_insert(0.0) += length.map(|length| amount * length).or((amount == 0.0).then_some(0.0))?;
            rest = after;
        }
        rest.is_empty().then_some(())?;
    }
    sum.is_none_or(f64::is_finite).then_some(sum)
}
