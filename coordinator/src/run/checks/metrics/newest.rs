//! `newest`: the greatest of the partitions' greatest times must be recent.

use chrono::{DateTime, NaiveDateTime};
use thresher_job::MaxAge;

use super::{Parts, Pending};
use crate::check_result::CheckResult;
use crate::manifest::{Judgement, Measured};
use crate::run::checks::Judging;

impl Judging<'_, '_> {
    pub(super) fn judge_newest(&mut self, pending: &mut Pending, within: &MaxAge, parts: &Parts) {
        for (key, part) in parts {
            let judgement = Judgement {
                version: part.version.clone(),
                value: pending.storable(pending.value(key)),
                ..Judgement::default()
            };
            pending.entry.partitions.insert(key.clone(), judgement);
        }
        // A command that takes in no input cannot make anything fresher.
        if !self.context.request.scope.reads_new_input() {
            return;
        }
        let times = parts
            .keys()
            .filter_map(|key| if let Measured::Value(seconds) = pending.value(key) { seconds } else { None });
        let newest = times.reduce(f64::max);
        let (day, name, column) =
            (self.context.request.date, &pending.check.name, pending.metric.spec.sql.trim_matches('"'));
        let seconds = |time: NaiveDateTime| time.and_utc().timestamp_micros() as f64 / 1e6;
        let (start, earliest) = (seconds(day.into()), within.earliest(day));
        let mut result = CheckResult {
            value: newest.filter(|_| !pending.metric.is_sensitive()).map(|newest| start - newest),
            max: Some(start - seconds(earliest)),
            ..CheckResult::passed(&self.subject.name, name, None)
        };
        if let Some(message) = pending.errors.values().next() {
            result = result.failing(pending.check.on_fail, message.clone());
        } else if newest.is_none_or(|newest| newest < seconds(earliest)) {
            let time =
                result.value.and(newest).and_then(|newest| DateTime::from_timestamp_micros((newest * 1e6) as i64));
            let found = match (newest, time) {
                (None, _) => format!("no row has a `{column}`"),
                (Some(_), None) => format!("the newest `{column}` is too old"),
                (Some(_), Some(time)) => format!("the newest `{column}` is {}", time.naive_utc()),
            };
            let message =
                format!("`{name}` failed: {found}; within = \"{}\" on {day} needs {earliest} or later", within.text);
            let is_incomplete = parts.keys().any(|key| pending.value(key).number().is_none());
            let obstacle = self.obstacle(name, [&self.subject.name]).filter(|_| is_incomplete);
            result = result.failing(pending.check.on_fail, obstacle.unwrap_or(message));
        }
        self.report.checks.push(result);
    }
}
