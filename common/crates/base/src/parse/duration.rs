//! ISO 8601 durations, as seconds.

/// Why a text is not a duration.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum DurationError {
    /// Months and years have no fixed length.
    Calendar,
    Malformed,
}

/// Each unit's letter and its seconds. Years and months have 0, since their length is not fixed.
const DATE_UNITS: &[(u8, f64)] = &[(b'Y', 0.0), (b'M', 0.0), (b'W', 604_800.0), (b'D', 86_400.0)];
const TIME_UNITS: &[(u8, f64)] = &[(b'H', 3_600.0), (b'M', 60.0), (b'S', 1.0)];

/// Parses a trimmed text as seconds. `P` and `PT` have no components, and give `None`.
#[inline]
pub fn parse(text: &str) -> Result<Option<f64>, DurationError> {
    let [b'P' | b'p', rest @ ..] = text.as_bytes() else { return Err(DurationError::Malformed) };
    let (date, time) = match rest.iter().position(|byte| matches!(byte, b'T' | b't')) {
        Some(at) => (&rest[..at], &rest[at + 1..]),
        None => (rest, &[][..]),
    };
    if date.is_empty() && time.is_empty() {
        return Ok(None);
    }
    let seconds = add_components(add_components(0.0, date, DATE_UNITS)?, time, TIME_UNITS)?;
    if seconds.is_finite() { Ok(Some(seconds)) } else { Err(DurationError::Malformed) }
}

/// Adds components such as `1H30M` to `seconds`. Each unit may appear once, in the order of `units`.
#[inline]
fn add_components(mut seconds: f64, mut text: &[u8], mut units: &[(u8, f64)]) -> Result<f64, DurationError> {
    let mut has_calendar_unit = false;
    while !text.is_empty() {
        let length = text.iter().position(u8::is_ascii_alphabetic).ok_or(DurationError::Malformed)?;
        let amount = parse_amount(&text[..length]).ok_or(DurationError::Malformed)?;
        let letter = text[length].to_ascii_uppercase();
        let index = units.iter().position(|(unit, _)| *unit == letter).ok_or(DurationError::Malformed)?;
        has_calendar_unit |= units[index].1 == 0.0 && amount != 0.0;
        seconds += amount * units[index].1;
        (text, units) = (&text[length + 1..], &units[index + 1..]);
    }
    if has_calendar_unit { Err(DurationError::Calendar) } else { Ok(seconds) }
}

#[inline]
fn parse_amount(text: &[u8]) -> Option<f64> {
    let is_digits = |part: &[u8]| !part.is_empty() && part.iter().all(u8::is_ascii_digit);
    match text.iter().position(|byte| matches!(byte, b'.' | b',')) {
        None if is_digits(text) => fast_float2::parse(text).ok(),
        Some(at) if is_digits(&text[..at]) && is_digits(&text[at + 1..]) => {
            fast_float2::parse([&text[..at], b".", &text[at + 1..]].concat()).ok()
        }
        _ => None,
    }
}
