//! `like_previous`: what the earlier partitions of one sequence make usual.
//!
//! An unusual value that a run has let through may be a new level, or a day of its own. The next partition tells: if it
//! is at that level too, the earlier values are scaled to the new level, and the old one is unusual from then on. If it
//! is back at the old level, nothing changes. So all follows from the values and from which of them were accepted, and
//! not from the runs that took them in.

use chrono::{Datelike, NaiveDate, Weekday};
use thresher_job::LikePrevious;

/// The share by which a double may pass a bound. The last digits of a sum depend on the order of its rows.
const NOISE: f64 = 1e-12;

/// The values that pass, both ends included.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Band {
    pub min: Option<f64>,
    pub max: Option<f64>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Assessment {
    /// There are only this many earlier partitions.
    TooFew(usize),
    Judged {
        median: f64,
        compared: usize,
        band: Band,
        is_new_level: bool,
    },
}

pub struct Baseline {
    rule: LikePrevious,
    earlier: Vec<(Option<Weekday>, f64)>,
    accepted: Option<Level>,
}

/// An accepted value that no later partition has confirmed or refuted.
#[derive(Clone, Copy)]
struct Level {
    value: f64,
    /// The median that it was unlike.
    before: f64,
}

impl Band {
    pub fn around(middle: f64, percent: f64) -> Self {
        let margin = middle.abs() * percent / 100.0;
        Self { min: Some(middle - margin), max: Some(middle + margin) }
    }

    /// NaN and the infinities are in no band.
    pub fn contains(self, value: f64) -> bool {
        self.contains_with(value, NOISE)
    }

    /// For a value that was not computed with doubles.
    pub fn contains_exactly(self, value: f64) -> bool {
        self.contains_with(value, 0.0)
    }

    fn contains_with(self, value: f64, noise: f64) -> bool {
        // Whole numbers are exact.
        let slack = |bound: f64| if bound.fract() == 0.0 && value.fract() == 0.0 { 0.0 } else { bound.abs() * noise };
        value.is_finite()
            && self.min.is_none_or(|min| value >= min - slack(min))
            && self.max.is_none_or(|max| value <= max + slack(max))
    }

    pub fn intersection(self, other: Self) -> Self {
        let both = |one: Option<f64>, other: Option<f64>, pick| one.into_iter().chain(other).reduce(pick);
        Self {
            min: both(self.min, other.min, f64::max as fn(f64, f64) -> f64),
            max: both(self.max, other.max, f64::min),
        }
    }
}

impl Level {
    /// A value from before the change, as it would be after it.
    fn scale(self, value: f64) -> f64 {
        if self.before == 0.0 { value + self.value } else { value / self.before * self.value }
    }
}

impl Baseline {
    pub fn new(rule: LikePrevious) -> Self {
        Self { rule, earlier: Vec::new(), accepted: None }
    }

    /// The band for the next partition, which has this day and value.
    pub fn assess(&self, day: Option<NaiveDate>, value: f64) -> Assessment {
        let LikePrevious { partitions, tolerance_percent, same_weekday, min_history } = self.rule;
        let weekday = day.map(|day| day.weekday());
        let alike = self.earlier.iter().rev().filter(|(own, _)| !same_weekday || *own == weekday);
        let mut values: Vec<f64> = alike.take(partitions.max(min_history)).map(|(_, value)| *value).collect();
        if values.len() < min_history {
            return Assessment::TooFew(values.len());
        }
        values.truncate(partitions);
        values.sort_by(f64::total_cmp);
        let usual = values[(values.len() - 1) / 2].midpoint(values[values.len() / 2]);
        let fits = |median: &f64| Band::around(*median, tolerance_percent).contains(value);
        let changed = self.accepted.map(|level| level.scale(usual)).filter(|changed| !fits(&usual) && fits(changed));
        let median = changed.unwrap_or(usual);
        let band = Band::around(median, tolerance_percent);
        Assessment::Judged { median, compared: values.len(), band, is_new_level: changed.is_some() }
    }

    /// Adds the next partition. `is_accepted` says that it was let through.
    pub fn push(&mut self, day: Option<NaiveDate>, value: f64, has_rows: bool, is_accepted: bool) {
        if !value.is_finite() {
            return;
        }
        match self.assess(day, value) {
            Assessment::Judged { band, is_new_level, .. } if band.contains(value) => {
                if let Some(level) = self.accepted.take().filter(|_| is_new_level) {
                    let is_of_old_level = |value: f64| {
                        // What follows the accepted value, or led up to it, is at the new level already.
                        value != level.value
                            && (self.rule.same_weekday || (value - level.before).abs() < (value - level.value).abs())
                    };
                    let old = self.earlier.iter_mut().filter(|(_, value)| is_of_old_level(*value));
                    old.for_each(|(_, value)| *value = level.scale(*value));
                }
            }
            // However long an outage lasts, it does not become usual.
            Assessment::Judged { .. } if !has_rows => return,
            Assessment::Judged { median, .. } if is_accepted => {
                self.accepted = Some(Level { value, before: median });
            }
            _ => {}
        }
        self.earlier.push((day.map(|day| day.weekday()), value));
    }
}

#[cfg(test)]
mod tests {
    use chrono::Days;

    use super::*;

    /// `values` are those of consecutive days, and one with `!` is let through. `-` is a day without rows. Gives `?`, `.` or `X` for each.
    fn verdicts(partitions: usize, tolerance_percent: f64, same_weekday: bool, values: &str) -> String {
        let min_history = if same_weekday { 1 } else { 4 };
        let mut baseline = Baseline::new(LikePrevious { partitions, tolerance_percent, same_weekday, min_history });
        let judge = |(index, text): (usize, &str)| {
            let (day, number) = (NaiveDate::default() + Days::new(index as u64), text.trim_end_matches('!'));
            let value = if number == "-" { 0.0 } else { number.parse().unwrap() };
            let assessment = baseline.assess(Some(day), value);
            baseline.push(Some(day), value, number != "-", text.ends_with('!'));
            match assessment {
                Assessment::TooFew(_) => '?',
                Assessment::Judged { band, .. } if band.contains(value) => '.',
                Assessment::Judged { .. } => 'X',
            }
        };
        values.split(' ').enumerate().map(judge).collect()
    }

    #[test]
    fn a_value_is_compared_with_the_median_of_those_before_it() {
        for (partitions, tolerance, values, expected) in [
            (28, 30.0, "100 100 100 100 130 70 131 69", "????..XX"),
            (28, 0.0, "5 5 5 5 5 6", "????.X"),
            (28, 0.0, "0.3 0.3 0.3 0.3 0.30000000000000004", "????."),
            (28, 30.0, "0 0 0 0 0 1", "????.X"),
            (28, 30.0, "-100 -100 -100 -100 -120 100", "????.X"),
            (28, 30.0, "100 9000 100 100 100 NaN inf 100", "????.XX."),
            (2, 10.0, "1 1 100 100 100", "????."),
        ] {
            assert_eq!(verdicts(partitions, tolerance, false, values), expected, "{values}");
        }
    }

    #[test]
    fn a_change_of_level_is_accepted_once() {
        for (values, expected) in [
            ("100 100 100 100 900 900", "????XX"),
            ("100 100 100 100 900! 950 880 900 100", "????X...X"),
            ("100 100 100 100 900! 100 900", "????X.X"),
            ("100 100 100 100 900! 0 900 900", "????XX.."),
            ("100 100 100 100 100 900 900 900! 900 900 900 900", "????.XXX...."),
            ("100 100 100 100 -! - 100", "????XX."),
            ("100 100 100 100 -! -! -! -! -! -! 100", "????XXXXXX."),
            ("100 100 100 100 0! 0 100", "????X.X"),
            ("0 0 0 0 50! 50 50 0", "????X..X"),
        ] {
            assert_eq!(verdicts(28, 30.0, false, values), expected, "{values}");
        }
    }

    #[test]
    fn weekdays_keep_their_proportions_at_a_new_level() {
        let values = "100 100 100 100 100 10 0 100 900! 900 900 900 90 0 900 900 100";
        assert_eq!(verdicts(4, 30.0, true, values), "???????.X.......X");
    }
}
