//! What a reason stands for in its source's part of the job file.

use maud::{Markup, html};
use thresher_base::wording::some_of;
use thresher_common::table::Sampled;
use thresher_job::{Check, Column, Keep, OnFail, Rule, Source};

use super::text::{name, shown};

const SAMPLED_COLUMNS: usize = 6;
const RULE_CHARS: usize = 600;

pub enum Cause<'a> {
    Malformed,
    Missing(&'a Column),
    Invalid(&'a Column),
    Check(&'a Check),
    Duplicate,
}

impl<'a> Cause<'a> {
    pub fn of(source: &'a Source, reason: &str) -> Option<Self> {
        let column = |suffix| {
            let name = reason.strip_suffix(suffix)?;
            source.columns.iter().find(|column| column.name == name)
        };
        match reason {
            "malformed" => Some(Self::Malformed),
            "duplicate_key" => Some(Self::Duplicate),
            _ => (source.checks.iter().find(|check| check.name == reason).map(Self::Check))
                .or_else(|| column(".missing").map(Self::Missing))
                .or_else(|| column(".invalid").map(Self::Invalid)),
        }
    }

    pub fn on_fail(&self) -> OnFail {
        match self {
            Self::Check(check) => check.on_fail,
            Self::Invalid(column) if column.warn_on_invalid => OnFail::Warn,
            _ => OnFail::Reject,
        }
    }

    /// What the samples of this reason should hold.
    pub fn sampled(&self, source: &Source, reason: &str) -> Sampled {
        let mut columns = match self {
            Self::Malformed => Vec::new(),
            Self::Missing(column) | Self::Invalid(column) => source.column_indices(std::slice::from_ref(&column.name)),
            Self::Check(Check { rule: Rule::References { on, .. }, .. }) => source.column_indices(on),
            Self::Check(Check { rule: Rule::Expect(sql), .. }) => named_in(&sql.text, source),
            Self::Duplicate => source.key.clone(),
        };
        columns.truncate(SAMPLED_COLUMNS);
        let input_names = if let Self::Invalid(column) = self { column.from.clone() } else { Vec::new() };
        Sampled { reason: reason.to_owned(), columns, input_names }
    }

    /// The rule that the rows broke.
    pub fn rule(&self, source: &Source) -> Markup {
        html! {
            @match self {
                Self::Malformed => { "A record must be readable." }
                Self::Missing(column) => { code { (name(&column.name)) } " must have a value." }
                Self::Invalid(column) => {
                    code { (name(&column.name)) } " must be a valid " (column.kind)
                    @if let Some(digits) = column.digits { " of up to " (digits) " digits" }
                    @if let Some(format) = &column.format { " in the format " code { (name(format)) } }
                    "."
                }
                Self::Check(check) => {
                    @match &check.rule {
                        Rule::Expect(sql) => { code { (shown(sql.text.trim(), RULE_CHARS)) } }
                        Rule::References { source, on } => {
                            code { (name(source)) } " must have an accepted row with the same "
                            code { (shown(&some_of(on), RULE_CHARS)) } "."
                        }
                    }
                }
                Self::Duplicate => {
                    @let key = some_of(source.key.iter().map(|&column| &source.columns[column].name));
                    code { (shown(&key, RULE_CHARS)) } " must be unique; "
                    @match source.keep {
                        Keep::First => { "the first row stays." }
                        Keep::Last => { "the last row stays." }
                        Keep::None => { "no such row stays." }
                    }
                }
            }
        }
    }
}

/// The columns whose names stand in some SQL, in that order. One too many does no harm, so the SQL is not parsed.
fn named_in(sql: &str, source: &Source) -> Vec<usize> {
    let sql = sql.to_lowercase();
    let joins = |c: char| c.is_alphanumeric() || matches!(c, '_' | '$' | '\'');
    let place = |column: &Column| {
        let name = column.name.to_lowercase();
        let mut places = sql.match_indices(&name).map(|(place, _)| place);
        places.find(|&place| !sql[..place].ends_with(joins) && !sql[place + name.len()..].starts_with(joins))
    };
    let mut named: Vec<_> =
        source.columns.iter().enumerate().filter_map(|(index, column)| Some((place(column)?, index))).collect();
    named.sort_unstable();
    named.into_iter().map(|(_, index)| index).collect()
}
