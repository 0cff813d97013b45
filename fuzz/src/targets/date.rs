//! A date is made of its text's own numbers, survives being written out, and agrees with `chrono`.

use chrono::{DateTime, Datelike, NaiveDate, SubsecRound, Timelike};
use thresher_base::parse::date::{Moment, ParsedDate, iso_days, iso_timestamp, parse, parse_as, parse_with_zone_name};
use thresher_base::parse::epoch::Epoch;

pub fn check(bytes: &[u8]) {
    let Ok(text) = std::str::from_utf8(bytes) else { return };
    if let Some(days) = iso_days(text) {
        assert!(matches!(parse(text), Some(ParsedDate::Unambiguous(moment)) if moment.days() == days));
    }
    match parse(text) {
        None => {}
        Some(ParsedDate::Unambiguous(moment)) => check_moment(text, moment),
        Some(ParsedDate::Numeric { day_first, month_first, .. }) => {
            let swapped =
                |moment: Moment| NaiveDate::from_ymd_opt(moment.date.year(), moment.date.day(), moment.date.month());
            assert!(day_first != month_first);
            for (one, other) in [(day_first, month_first), (month_first, day_first)] {
                let Some(one) = one else { continue };
                assert_eq!(swapped(one), other.map(|other| other.date));
                check_moment(text, one);
            }
        }
    }
    assert!(parse_with_zone_name(text).is_none() || text.contains([' ', '[']));
    for time in Epoch::FORMATS.iter().filter_map(|(_, epoch)| epoch.parse(text)) {
        assert!((1..=9999).contains(&time.year()));
    }
    // The standard also allows the year 0, leap seconds and zones that no place has.
    if let Ok(known) = DateTime::parse_from_rfc3339(text)
        && text.is_ascii()
        && known.year() > 0
        && known.nanosecond() < 1_000_000_000
        && known.offset().local_minus_utc().abs() <= 18 * 3600
    {
        assert_eq!(iso_timestamp(text), Some(known.naive_utc().trunc_subsecs(6)));
    }
    if let Some(moment) = parse_as(text, "%d/%m/%Y") {
        assert_eq!(Ok(moment.date), NaiveDate::parse_from_str(text, "%d/%m/%Y"));
    }
}

fn check_moment(text: &str, moment: Moment) {
    assert!(text.contains(&format!("{:04}", moment.date.year())) && text.contains(&moment.date.day().to_string()));
    assert_eq!(NaiveDate::from_epoch_days(moment.days()), Some(moment.date));
    let offset = moment.offset.unwrap_or(0);
    let (sign, minutes) = (if offset < 0 { '-' } else { '+' }, offset.abs() / 60);
    let written = format!("{}T{}{sign}{:02}:{:02}", moment.date, moment.time, minutes / 60, minutes % 60);
    assert_eq!(parse(&written), Some(ParsedDate::Unambiguous(Moment { offset: Some(offset), ..moment })));
    assert_eq!(moment.utc(), Some(DateTime::parse_from_rfc3339(&written).unwrap().naive_utc()));
}
