//! Infers the type and the `format` of dates and times.

use thresher_base::parse::date::{self, Moment, ParsedDate};
use thresher_job::{Column, ColumnType};

use super::types::{Candidate, is_worth_offering};

const TIMES: [&str; 8] =
    ["", " %H:%M", " %H:%M:%S", " %H:%M:%S%.f", " %I:%M %p", " %I:%M:%S %p", "T%H:%M:%S", " %H:%M:%S %z"];

pub fn candidate(name: &str, values: &[&str]) -> Option<Candidate> {
    let parse = |text| date::parse(text).or_else(|| date::parse_with_zone_name(text));
    let parsed: Vec<(&str, ParsedDate)> = values.iter().filter_map(|text| Some((*text, parse(text)?))).collect();
    if parsed.is_empty() {
        return with_short_year(name, values);
    }
    let moments = Vec::from_iter(parsed.iter().filter_map(|(_, parsed)| any_moment(*parsed)));
    let has_time = parsed.iter().any(|(text, _)| text.contains(':'))
        || moments.iter().any(|moment| moment.time != Default::default());
    let zoned = moments.iter().filter(|moment| moment.offset.is_some()).count();
    let kind = match (has_time, zoned) {
        (false, _) => ColumnType::Date,
        (true, 0) => ColumnType::Timestamp,
        (true, _) => ColumnType::TimestampTz,
    };
    let has_nanos = |text: &str| {
        let fraction = text.rsplit_once(['.', ',']).map_or("", |(_, fraction)| fraction);
        fraction.bytes().take_while(u8::is_ascii_digit).skip(6).any(|digit| digit != b'0')
    };
    let (format, mut doubt) = order(&parsed);
    if has_time && (1..moments.len()).contains(&zoned) {
        doubt = Some("only some of its values name a zone; give the others' as `zone`".into());
    } else if parsed.iter().any(|(text, _)| has_nanos(text)) {
        doubt = Some("that keeps only microseconds".into());
    }
    Some(Candidate { column: Column { format, ..Column::plain(name, kind) }, doubt })
}

fn any_moment(parsed: ParsedDate) -> Option<Moment> {
    match parsed {
        ParsedDate::Unambiguous(moment) => Some(moment),
        ParsedDate::Numeric { day_first, month_first, .. } => day_first.or(month_first),
    }
}

/// The first format with this order of day and month that nearly all values have.
fn find_format(values: &[&str], [first, second, year]: [&str; 3]) -> Option<String> {
    let separator = values.first()?.chars().find(|c| "/.-".contains(*c))?;
    let formats = TIMES.iter().map(|time| format!("{first}{separator}{second}{separator}{year}{time}"));
    let fitting =
        formats.map(|format| (values.iter().filter(|text| date::parse_as(text, &format).is_some()).count(), format));
    fitting
        .rev()
        .max_by_key(|(count, _)| *count)
        .filter(|(count, _)| is_worth_offering(*count, values.len()))
        .map(|(_, format)| format)
}

/// A file in which every date is ambiguous would fail a run, so the job declares the order. Returns that `format`, and
/// why it is only a guess.
fn order(parsed: &[(&str, ParsedDate)]) -> (Option<String>, Option<String>) {
    let (mut day_first, mut month_first, mut ambiguous) = (false, false, None);
    for (text, candidate) in parsed {
        if let ParsedDate::Numeric { day_first: day, month_first: month, dotted } = candidate {
            day_first |= month.is_none();
            month_first |= day.is_none();
            ambiguous = ambiguous.or(day.and(*month).map(|_| (*text, *dotted)));
        }
    }
    let Some((example, dotted)) = ambiguous else { return (None, None) };
    let values = Vec::from_iter([example].into_iter().chain(parsed.iter().map(|(text, _)| *text)));
    let (days, months) = (find_format(&values, ["%d", "%m", "%Y"]), find_format(&values, ["%m", "%d", "%Y"]));
    match (day_first, month_first, days, months) {
        (true, false, Some(format), _) | (false, true, _, Some(format)) => (Some(format), None),
        (false, false, Some(format), _) if dotted => (Some(format), None),
        (false, false, Some(days), Some(months)) => {
            (Some(days), Some(format!("{example} is ambiguous, and the format may be \"{months}\"")))
        }
        _ => (None, Some(format!("{example} is ambiguous, and the dates are not all written alike"))),
    }
}

fn with_short_year(name: &str, values: &[&str]) -> Option<Candidate> {
    let format = find_format(values, ["%d", "%m", "%y"]).or_else(|| find_format(values, ["%m", "%d", "%y"]))?;
    let kind = if format.contains(':') { ColumnType::Timestamp } else { ColumnType::Date };
    let doubt = Some("two digits prove neither the century nor which number is the year".into());
    Some(Candidate { column: Column { format: Some(format), ..Column::plain(name, kind) }, doubt })
}
