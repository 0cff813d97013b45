//! What judging made of a stored row.

use std::fmt;

/// As text it is its fields in order, such as `rejected 0 3` or `accepted derived 2 !5`, where `!` marks what is missing. The default is stored as null.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct RowState {
    pub outcome: Outcome,
    /// Whether `_raw` was made from stored values, since the row first failed when its record was gone.
    pub is_raw_derived: bool,
    /// The numbers of the fields in which a value is null because it was not of the field's type.
    pub invalid: Vec<usize>,
    /// The numbers of the nested fields in which a value that is required is null.
    pub missing: Vec<usize>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Outcome {
    #[default]
    Accepted,
    Rejected,
    /// It is rejected under any rules, because its record could not be parsed.
    Malformed,
}

const OUTCOMES: [(&str, Outcome); 3] =
    [("accepted", Outcome::Accepted), ("rejected", Outcome::Rejected), ("malformed", Outcome::Malformed)];

impl RowState {
    pub(super) fn parse(text: &str) -> Option<Self> {
        let mut words = text.split(' ').peekable();
        let first = words.next()?;
        let (_, outcome) = OUTCOMES.into_iter().find(|(name, _)| *name == first)?;
        let is_raw_derived = words.next_if_eq(&"derived").is_some();
        let (missing, invalid): (Vec<_>, Vec<_>) = words.partition(|word| word.starts_with('!'));
        let numbers = |words: Vec<&str>| {
            words.iter().map(|word| word.trim_start_matches('!').parse().ok()).collect::<Option<_>>()
        };
        Some(Self { outcome, is_raw_derived, invalid: numbers(invalid)?, missing: numbers(missing)? })
    }
}

impl fmt::Display for RowState {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(OUTCOMES.iter().find(|(_, outcome)| *outcome == self.outcome).map_or("", |(name, _)| name))?;
        out.write_str(if self.is_raw_derived { " derived" } else { "" })?;
        self.invalid.iter().try_for_each(|column| write!(out, " {column}"))?;
        self.missing.iter().try_for_each(|field| write!(out, " !{field}"))
    }
}
