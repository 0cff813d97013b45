//! `metric`: each partition's value must keep to `min` and `max`, and be like those before it.

use std::collections::BTreeSet;

use chrono::{Days, NaiveDate};
use thresher_base::Result;
use thresher_base::digest::Digest;
use thresher_base::wording::{SENSITIVE, counted};
use thresher_job::Bounds;
use thresher_sql::Subject;

use super::{Parts, Pending};
use crate::check_result::{CheckResult, CheckStatus, number_text};
use crate::manifest::{Judgement, Measured};
use crate::plan::checks::{Assessment, Band, Baseline, Slot, day_in, series};
use crate::run::checks::Judging;

/// The days that a subject lacks for a reason, and that are therefore not missing.
struct Excused {
    pruned_before: Option<NaiveDate>,
    /// They were dropped, or wait for a later run.
    days: BTreeSet<NaiveDate>,
}

/// One partition's value, and what it is held against.
struct Comparison<'p> {
    pending: &'p Pending<'p>,
    bounds: &'p Bounds,
    value: Measured,
    assessment: Option<Assessment>,
    is_missing: bool,
}

impl Judging<'_, '_> {
    pub(super) fn judge_bounds(&mut self, pending: &mut Pending, bounds: &Bounds, parts: &Parts) -> Result<()> {
        let (check, calendar, excused) = (pending.check, self.subject.calendar, self.excused_days());
        // The values of pruned days stay for as long as a baseline may reach back to them.
        let reach = bounds.like_previous.map_or(0, |rule| 7 * rule.partitions.max(rule.min_history) as u64);
        let is_remembered = |day: NaiveDate| {
            Some(day) < excused.pruned_before && day.checked_add_days(Days::new(reach)) >= excused.pruned_before
        };
        let old = self
            .old
            .checks
            .get(&check.name)
            .filter(|old| old.computes == check.digest)
            .into_iter()
            .flat_map(|old| &old.partitions);
        let pruned =
            old.filter(|(key, _)| !parts.contains_key(key) && day_in(calendar, key).is_some_and(is_remembered));
        pending.entry.partitions = pruned.map(|(key, judgement)| (key.clone(), judgement.clone())).collect();

        let is_excused = |day| Some(day) < excused.pruned_before || excused.days.contains(&day);
        let has_same_bounds = self.old.checks.get(&check.name).is_some_and(|old| old.bounds == pending.entry.bounds);
        let (mut of_no_rows, last_day) = (None, self.newest_day_read(self.subject));
        for slots in series(calendar, parts.keys().chain(pending.entry.partitions.keys()), last_day, is_excused) {
            let (mut baseline, mut results) = (bounds.like_previous.map(Baseline::new), Vec::new());
            // For how many more partitions the baseline needs a sensitive value whose rows are gone.
            let mut lacking: usize = 0;
            for Slot { key, day } in slots {
                let is_missing = !parts.contains_key(&key) && !pending.entry.partitions.contains_key(&key);
                let (version, value, is_due) = match (parts.get(&key), pending.entry.partitions.get(&key)) {
                    (Some(part), _) => (part.version.clone(), pending.value(&key), pending.due.contains(&key)),
                    (None, Some(pruned)) => (pruned.version.clone(), pruned.value, false),
                    (None, None) => match self.standing(check, &pending.entry, &key, &Digest::default()) {
                        Some(judgement) => (Digest::default(), judgement.value, false),
                        None => {
                            let value = of_no_rows.map_or_else(|| self.value_of_no_rows(pending.metric), Ok)?;
                            (Digest::default(), Measured::Value(*of_no_rows.insert(value)), true)
                        }
                    },
                };
                let pruned = pending.entry.partitions.get(&key);
                let has_rows = parts.get(&key).map_or(pruned.is_some_and(|pruned| !pruned.empty), |part| part.has_rows);
                let assessment =
                    baseline.as_ref().zip(value.number()).map(|(baseline, number)| baseline.assess(day, number));
                let comparison = Comparison { pending, bounds, value, assessment, is_missing };
                let mut result =
                    comparison.result(CheckResult::passed(&self.subject.name, &check.name, self.label(&key)));

                let is_incomplete = lacking > 0 && value.number().is_some();
                if let Some(obstacle) =
                    is_incomplete.then(|| self.obstacle(&check.name, [&self.subject.name])).flatten()
                {
                    result = result.failing(check.on_fail, obstacle);
                }
                lacking = match bounds.like_previous.filter(|_| value == Measured::Withheld && parts.contains_key(&key))
                {
                    Some(rule) => rule.partitions * if rule.same_weekday { 7 } else { 1 },
                    None => lacking.saturating_sub(1),
                };

                if let Some(message) = pending.errors.get(&key) {
                    result = result.failing(check.on_fail, message.clone());
                }

                let before = self.judgement(check, &key);
                let is_unchanged = before.is_some_and(|judgement| judgement.version == version);
                // All later input goes into a subject's only partition, and a new `min` or `max` is a new demand.
                let is_within_fixed =
                    value.number().is_some_and(|number| comparison.keeps_to(comparison.fixed_band(), number));
                let still_holds = (is_unchanged || !key.is_whole()) && (has_same_bounds || is_within_fixed);
                let mut accepted =
                    before.filter(|_| still_holds).map_or(Measured::Unknown, |judgement| judgement.accepted);
                let has_failed = result.status >= CheckStatus::Warned;
                result.ignored = has_failed && comparison.was_accepted(accepted, is_unchanged);
                if is_due && !result.ignored {
                    // `--ignore-gates` says nothing about a check that is no gate.
                    let is_let_through = match result.status {
                        CheckStatus::Failed => self.context.request.ignores(&self.subject.name, &check.name),
                        _ => has_failed && self.context.request.ignores_by_name(&self.subject.name, &check.name),
                    };
                    accepted = if is_let_through { pending.storable(value) } else { Measured::Unknown };
                }
                if let Some((baseline, number)) = baseline.as_mut().zip(value.number()) {
                    baseline.push(day, number, has_rows, !accepted.is_unknown());
                }
                let judgement = Judgement { version, value: pending.storable(value), accepted, empty: !has_rows };
                pending.entry.partitions.insert(key, judgement);
                results.push((result, is_due));
            }
            self.report.checks.extend(results.iter().filter(|(_, is_due)| *is_due).map(|(result, _)| result.clone()));
            self.details.add_series(results);
        }
        let unreadable = pending
            .due
            .iter()
            .filter(|key| pending.value(key).number().is_none() && !pending.errors.contains_key(key))
            .count();
        if unreadable > 0 {
            let (subject, partitions) = (&self.subject.name, counted(unreadable, "partition"));
            self.report
                .warnings
                .push(format!("{subject}: `{}` was not judged for {partitions} whose input is gone", check.name));
        }
        Ok(())
    }

    /// The newest day of the inputs whose days are this table's. One that is built whole has no partition for a day that
    /// gave it no rows.
    fn newest_day_read(&self, table: &Subject) -> Option<NaiveDate> {
        let program = &self.context.program;
        let query = program.queries.iter().find(|query| query.table.name == table.name)?;
        let newest = |input: &Subject| {
            let own = self.parts(&input.name).into_keys().filter_map(|key| day_in(input.calendar, &key)).max();
            own.max(self.newest_day_read(input))
        };
        query.days_from.iter().filter_map(|name| newest(program.subject(name)?)).max()
    }

    /// A table may lack the days that any source lacks for a reason.
    fn excused_days(&self) -> Excused {
        let own = self.verdicts.index_of(&self.subject.name);
        let mut excused = Excused { pruned_before: self.new.pruned_before, days: BTreeSet::new() };
        for (_, plan) in self.verdicts.plans.iter().enumerate().filter(|(index, _)| own.is_none_or(|own| own == *index))
        {
            let calendar = self.context.program.subject(&plan.source.name).and_then(|source| source.calendar);
            let keys =
                plan.left_out().chain(plan.stored.dropped.keys().filter(|key| !plan.partitions.contains_key(key)));
            excused.days.extend(keys.filter_map(|key| day_in(calendar, key)));
            excused.pruned_before = excused.pruned_before.max(plan.stored.pruned_before);
        }
        excused
    }
}

impl Comparison<'_> {
    fn fixed_band(&self) -> Band {
        Band { min: self.bounds.min, max: self.bounds.max }
    }

    fn keeps_to(&self, fixed: Band, number: f64) -> bool {
        if self.pending.metric.is_exact { fixed.contains_exactly(number) } else { fixed.contains(number) }
    }

    fn usual_band(&self) -> Band {
        if let Some(Assessment::Judged { band, .. }) = self.assessment { band } else { Band::default() }
    }

    /// Whether an earlier run has let this value through, or for `like_previous` one like it.
    fn was_accepted(&self, accepted: Measured, is_unchanged: bool) -> bool {
        let Some((accepted, value)) = accepted.number().zip(self.value.number()) else {
            return accepted == Measured::Withheld && is_unchanged;
        };
        let like_previous = self.bounds.like_previous.filter(|_| self.keeps_to(self.fixed_band(), value));
        Band::around(accepted, like_previous.map_or(0.0, |rule| rule.tolerance_percent)).contains(value)
    }

    fn result(&self, passed: CheckResult) -> CheckResult {
        let (name, is_shown) = (&self.pending.check.name, !self.pending.metric.is_sensitive());
        let Measured::Value(value) = self.value else {
            return passed.not_judged(format!("`{name}` was not judged, because the input is gone"));
        };
        let Band { min, max } =
            if is_shown { self.fixed_band().intersection(self.usual_band()) } else { self.fixed_band() };
        let result = CheckResult { value: value.filter(|value| is_shown && value.is_finite()), min, max, ..passed };
        let number = value.unwrap_or(0.0);
        let shown = |number: f64| if is_shown { number_text(number) } else { SENSITIVE.into() };
        let bound = match (self.bounds, self.assessment) {
            _ if !number.is_finite() => "which is no finite number".into(),
            (Bounds { min: Some(min), .. }, _) if !self.keeps_to(Band { min: Some(*min), max: None }, number) => {
                format!("under min = {}", number_text(*min))
            }
            (Bounds { max: Some(max), .. }, _) if !self.keeps_to(self.fixed_band(), number) => {
                format!("over max = {}", number_text(*max))
            }
            (Bounds { like_previous: Some(rule), .. }, Some(Assessment::TooFew(count))) => {
                let found = counted(count, "earlier partition");
                return result.not_judged(format!("`{name}` has {found}, and min_history = {}", rule.min_history));
            }
            (Bounds { like_previous: Some(rule), .. }, Some(Assessment::Judged { median, compared, band, .. }))
                if !band.contains(number) =>
            {
                format!(
                    "outside {} to {}, which is within {}% of {}, the median of {}{}",
                    shown(band.min.unwrap_or(median)),
                    shown(band.max.unwrap_or(median)),
                    rule.tolerance_percent,
                    shown(median),
                    counted(compared, "earlier partition"),
                    if rule.same_weekday { " of that weekday" } else { "" },
                )
            }
            _ => return result,
        };
        let found = value.map_or_else(|| "null, which counts as 0".into(), shown);
        let missing = if self.is_missing { "the day is missing, so " } else { "" };
        let sql = self.pending.metric.spec.sql.split_whitespace().collect::<Vec<_>>().join(" ");
        result.failing(self.pending.check.on_fail, format!("`{name}` failed: {missing}{sql} is {found}, {bound}"))
    }
}
