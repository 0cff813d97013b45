//! The rule in the job file that a reason or a check stands for.

use std::collections::BTreeMap;

use maud::{Markup, html};
use thresher_base::wording::{abbreviated_list, counted};
use thresher_common::quality::Reasons;
use thresher_common::table::SampleSpec;
use thresher_job::{Check, DatasetRule, Job, Keep, OnFail, Rule, Source, SourceField, built_in};

use super::text::{name, path, sanitize};
use crate::check_result::number_text;

const MAX_SAMPLED_COLUMNS: usize = 6;
const MAX_RULE_CHARS: usize = 600;

pub enum FailedRule<'a> {
    Malformed,
    Missing(SourceField<'a>),
    /// With the field's number.
    Invalid(SourceField<'a>, usize),
    Check(&'a Check),
    Duplicate,
}

impl<'a> FailedRule<'a> {
    /// Looks a reason up by its name, which is all that a report holds of it.
    pub fn of(source: &'a Source, reason: &str) -> Option<Self> {
        let reasons = Reasons::of(source);
        let mut rules = vec![(Reasons::MALFORMED, Self::Malformed), (reasons.duplicate(), Self::Duplicate)];
        for (index, check) in source.checks.iter().enumerate() {
            rules.push((reasons.check(index), Self::Check(check)));
        }
        for (index, field) in source.fields().into_iter().enumerate() {
            rules.push((Reasons::missing(index), Self::Missing(field.clone())));
            rules.push((Reasons::invalid(index), Self::Invalid(field, index)));
        }
        rules.into_iter().find(|(number, _)| reasons.name(*number) == reason).map(|(_, rule)| rule)
    }

    pub fn on_fail(&self) -> OnFail {
        match self {
            Self::Check(check) => check.on_fail,
            Self::Invalid(field, _) if field.column.warn_on_invalid => OnFail::Warn,
            _ => OnFail::Reject,
        }
    }

    /// What the samples of this reason should hold.
    pub fn sampled(&self, source: &Source, reason: &str) -> SampleSpec {
        let mut columns = match self {
            Self::Malformed => Vec::new(),
            Self::Missing(field) | Self::Invalid(field, _) => vec![field.root],
            Self::Check(check) if !check.each.is_empty() => source.column_indices(&check.each[..1]),
            Self::Check(Check { rule: Rule::References(reference), .. }) => source.column_indices(&reference.on),
            Self::Check(Check { rule: Rule::Expect(sql), .. }) => columns_mentioned_in(
                &sql.text,
                &Vec::from_iter(source.columns.iter().map(|column| column.name.clone())),
            ),
            Self::Duplicate => source.key.clone(),
        };
        columns.truncate(MAX_SAMPLED_COLUMNS);
        let field = if let Self::Invalid(_, number) = self { Some(*number) } else { None };
        SampleSpec { reason: reason.to_owned(), partition: None, columns, field }
    }

    /// The rule, in words.
    pub fn description(&self, source: &Source) -> Markup {
        html! {
            @match self {
                Self::Malformed => { "A record must be readable." }
                Self::Missing(field) => { code { (name(&field.name)) } " must have a value." }
                Self::Invalid(field, _) => {
                    @let column = field.column.element();
                    code { (name(&field.name)) } " must be a valid " (field.column.type_name())
                    @if let Some(digits) = column.digits { " of up to " (digits) " digits" }
                    @if let Some(format) = &column.format { " in the format " code { (name(format)) } }
                    "."
                }
                Self::Check(check) => {
                    @if !check.each.is_empty() { "For each of " code { (name(&check.each.join("."))) } ": " }
                    (row_rule(&check.rule))
                }
                Self::Duplicate => {
                    @let key = abbreviated_list(source.key.iter().map(|&column| &source.columns[column].name));
                    code { (sanitize(&key, MAX_RULE_CHARS)) } " must be unique; "
                    @match source.keep {
                        Keep::First => { "the first row is kept." }
                        Keep::Last => { "the last row is kept." }
                        Keep::None => { "no row with a repeated key is kept." }
                    }
                }
            }
        }
    }
}

/// What a check demands, and what its value is.
pub struct CheckRule {
    pub description: Markup,
    pub unit: Unit,
}

#[derive(Clone, Copy)]
pub enum Unit {
    Rows,
    Percent,
    Seconds,
    None,
}

/// By subject and name.
pub fn rules_of(job: &Job) -> BTreeMap<(String, String), CheckRule> {
    let mut rules = BTreeMap::new();
    let mut add = |subject: &str, name: &str, description, unit| {
        rules.insert((subject.to_owned(), name.to_owned()), CheckRule { description, unit });
    };
    let of_sources = job.sources.iter().map(|source| (&source.name, &source.checks));
    for (subject, checks) in of_sources.chain(job.tables.iter().map(|table| (&table.name, &table.checks))) {
        for check in checks {
            add(subject, &check.name, row_rule(&check.rule), check.max_percent.map_or(Unit::Rows, |_| Unit::Percent));
        }
    }
    for (source, limit) in job.sources.iter().filter_map(|source| Some((source, source.max_rejected_percent?))) {
        let description = html! { "At most " (limit) "% of a partition's rows may be rejected." };
        add(&source.name, built_in::MAX_REJECTED_PERCENT, description, Unit::Percent);
    }
    for table in &job.tables {
        let key = abbreviated_list(table.key.iter().map(|(name, _)| name));
        add(&table.name, built_in::DUPLICATE_KEY, html! { (sql_code(&key)) " must be unique." }, Unit::Rows);
    }
    for check in &job.dataset_checks {
        let unit = match check.rule {
            DatasetRule::Metric { .. } => Unit::None,
            DatasetRule::Newest { .. } => Unit::Seconds,
            DatasetRule::NoRows(_) | DatasetRule::Equals { .. } => Unit::Rows,
        };
        add(&check.subject, &check.name, dataset_rule(&check.rule), unit);
    }
    rules
}

fn row_rule(rule: &Rule) -> Markup {
    html! {
        @match rule {
            Rule::Expect(sql) => { (sql_code(&sql.text)) }
            Rule::References(reference) => {
                code { (name(&reference.target)) } " must have an accepted row with the same "
                code { (sanitize(&abbreviated_list(&reference.on), MAX_RULE_CHARS)) }
                @if reference.target_columns() != reference.on {
                    " as its " code { (sanitize(&abbreviated_list(reference.target_columns()), MAX_RULE_CHARS)) }
                }
                "."
            }
        }
    }
}

fn dataset_rule(rule: &DatasetRule) -> Markup {
    html! {
        @match rule {
            DatasetRule::Metric { sql, bounds } => {
                (sql_code(&sql.text))
                @if let Some(min) = bounds.min { ", at least " (number_text(min)) }
                @if let Some(max) = bounds.max { ", at most " (number_text(max)) }
                @if let Some(rule) = bounds.like_previous {
                    ", within " (rule.tolerance_percent) "% of the median of " (counted(rule.partitions, "earlier partition"))
                    @if rule.same_weekday { " of the same weekday" }
                }
            }
            DatasetRule::Newest { sql, within } => {
                "The newest " (sql_code(&sql.text)) " must be within " (name(&within.text)) " of the execution day."
            }
            DatasetRule::NoRows(sql) => { "No rows from " (sql_code(&sql.text)) }
            DatasetRule::Equals { location, .. } => { "The same rows as " code { (path(location.as_str())) } }
        }
    }
}

fn sql_code(sql: &str) -> Markup {
    html! { code { (sanitize(sql.trim(), MAX_RULE_CHARS)) } }
}

/// The columns whose names occur in some SQL, in that order. A false match does no harm, so the SQL is not parsed.
pub fn columns_mentioned_in(sql: &str, columns: &[String]) -> Vec<usize> {
    let sql = sql.to_lowercase();
    let is_word_char = |c: char| c.is_alphanumeric() || matches!(c, '_' | '$' | '\'');
    let position = |column: &String| {
        let name = column.to_lowercase();
        let mut positions = sql.match_indices(&name).map(|(position, _)| position);
        positions.find(|&position| {
            !sql[..position].ends_with(is_word_char) && !sql[position + name.len()..].starts_with(is_word_char)
        })
    };
    let mut named: Vec<_> =
        columns.iter().enumerate().filter_map(|(index, column)| Some((position(column)?, index))).collect();
    named.sort_unstable();
    named.into_iter().map(|(_, index)| index).collect()
}
