//! An error in a job's SQL: what is wrong, where in the text, and the remedy.

use std::fmt::Display;
use std::ops::Range;

use datafusion::common::{Column, SchemaError};
use datafusion::error::DataFusionError;
use thresher_base::Error;
use thresher_base::wording::{closest, did_you_mean, is_slip};
use thresher_job::{JobFile, Sql};

use super::catalog::{self, UnknownNameError};
use super::error::RefusalError;
use super::message::{ErrorKind, classify, plain_message};
use super::syntax::Tokens;

const SEE_REFERENCE: &str = "see the SQL section of docs/job-file.md";

#[derive(Debug)]
pub struct SqlError {
    /// A range of bytes in the SQL text. Without one, the SQL is wrong as a whole.
    at: Option<Range<usize>>,
    pub cause: String,
    remedy: String,
}

fn is_window_function(name: &str) -> bool {
    super::session::planning_session().window_functions().contains_key(name)
}

impl SqlError {
    pub fn new(at: Option<Range<usize>>, cause: impl Display, remedy: impl Display) -> Self {
        Self { at, cause: cause.to_string(), remedy: remedy.to_string() }
    }

    pub fn no_column() -> Self {
        Self::new(None, "the query gives no column", "name at least one after SELECT")
    }

    pub fn in_file(self, file: &JobFile, sql: &Sql) -> Error {
        let whole = sql.text.len() - sql.text.trim_start().len()..sql.text.trim_end().len();
        file.error(&sql.span_in_file(file, self.at.unwrap_or(whole)), self.cause, self.remedy)
    }

    /// Converts an error in SQL that is the whole of `text`, and not part of a job file.
    pub fn in_text(self, text: &JobFile) -> Error {
        text.error(&self.at.unwrap_or(0..text.text().len()), self.cause, self.remedy)
    }

    /// Converts a planning error. `tables` are the names that the SQL could have read.
    pub fn planning(error: &DataFusionError, tokens: &Tokens, tables: &[&str]) -> Self {
        let error = error.iter().next().unwrap_or(error);
        let marked = error.diagnostic().and_then(|diagnostic| diagnostic.span).map(|span| {
            tokens.offset(span.start.line, span.start.column)..tokens.offset(span.end.line, span.end.column)
        });
        if let DataFusionError::External(inner) = error.find_root() {
            if let Some(RefusalError { word, cause, remedy }) = inner.downcast_ref() {
                return Self::new(word.as_ref().and_then(|word| tokens.find(word)), cause, remedy);
            }
            if let Some(unknown) = inner.downcast_ref() {
                return Self::unknown_name(unknown, marked, tokens, tables);
            }
        }
        let cause = plain_message(error);
        if let DataFusionError::SchemaError(schema_error, _) = error.find_root() {
            let (name, remedy) = schema_remedy(schema_error, tokens);
            return Self::new(marked.or_else(|| tokens.find(name)), cause, remedy);
        }

        let remedy = match classify(error) {
            ErrorKind::UnknownFunction(name) if is_window_function(&name) => {
                let remedy = format!("say over which rows, as in `{name}(…) OVER (PARTITION BY … ORDER BY …)`");
                return Self::new(marked.or_else(|| tokens.find(&name)), format!("`{name}` needs OVER"), remedy);
            }
            ErrorKind::UnknownFunction(name) => {
                let mut known = catalog::function_names();
                known.extend(super::spark_syntax::function_names().map(str::to_owned));
                let remedy = function_remedy(&name, known.iter().map(String::as_str));
                return Self::new(marked.or_else(|| tokens.find(&name)), format!("unknown function `{name}`"), remedy);
            }
            ErrorKind::UnknownField => "correct the name, or declare the field in its column's `columns`",
            ErrorKind::DuplicateName => "rename one with AS",
            ErrorKind::CorrelatedSubquery => "compute it for all keys in WITH, and JOIN that",
            ErrorKind::NotBoolean => "compare it with something, as in `amount >= 0`",
            ErrorKind::NotGrouped => "add the column to GROUP BY, or put it inside an aggregate such as max()",
            ErrorKind::WrongType => "check the values' types, and convert one with CAST(value AS type)",
            ErrorKind::Other => SEE_REFERENCE,
        };
        // Most messages quote the function or value that they are about.
        let at = marked.or_else(|| cause.split(['`', '\'']).skip(1).step_by(2).find_map(|name| tokens.find(name)));
        Self::new(at, cause, remedy)
    }

    /// `marked` is the place that DataFusion points at.
    fn unknown_name(error: &UnknownNameError, marked: Option<Range<usize>>, tokens: &Tokens, tables: &[&str]) -> Self {
        match error {
            UnknownNameError::Table(name) => {
                let looks_like_a_file = name.contains(['/', '.']) && closest(name, tables.iter().copied()).is_none();
                let remedy = match looks_like_a_file {
                    true => "SQL reads only sources and tables; declare a file under [sources]".into(),
                    false => did_you_mean(name, tables.iter().copied()),
                };
                Self::new(tokens.find_table(name).or(marked), error, remedy)
            }
            UnknownNameError::TableFunction(name) => {
                let remedy =
                    "FROM takes sources, tables, `range` and `generate_series`; declare a file under [sources]";
                Self::new(tokens.find(name), error, remedy)
            }
        }
    }
}

/// The name of the column that the error is about, and the remedy.
fn schema_remedy<'a>(error: &'a SchemaError, tokens: &Tokens) -> (&'a str, String) {
    match error {
        SchemaError::FieldNotFound { field, valid_fields } => (&field.name, column_remedy(field, valid_fields, tokens)),
        SchemaError::AmbiguousReference { field } => {
            (&field.name, format!("say which you mean, as in `TABLE.{}`, or rename one with AS", field.name))
        }
        SchemaError::DuplicateQualifiedField { name, .. } | SchemaError::DuplicateUnqualifiedField { name } => {
            (name, "rename one of the columns, or one of their tables, with AS".into())
        }
    }
}

/// It names another function only if the two differ by a slip of the hand.
pub(crate) fn function_remedy<'a>(name: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let known = known.into_iter().filter(|other| *other != name && is_slip(name, other));
    match (super::spark::hints::rewrite_of(name), closest(name, known)) {
        (Some(rewrite), _) => rewrite.to_owned(),
        (None, Some(likely)) => format!("did you mean `{likely}`?"),
        (None, None) => "the SQL section of docs/job-file.md says which functions there are".into(),
    }
}

fn column_remedy(unknown: &Column, known: &[Column], tokens: &Tokens) -> String {
    let mut names: Vec<String> = Vec::new();
    let same_table = |column: &&Column| unknown.relation.is_none() || column.relation == unknown.relation;
    for column in known.iter().filter(same_table) {
        if !names.contains(&column.name) {
            names.push(column.name.clone());
        }
    }
    let likely = closest(&unknown.name, names.iter().map(String::as_str));
    if let Some(elsewhere) = known.iter().find(|column| column.name == unknown.name) {
        return format!("did you mean `{}`?", elsewhere.flat_name());
    }
    match likely {
        Some(name) if name.to_lowercase() == unknown.name.to_lowercase() || name.contains([' ', '-', '.']) => {
            format!("did you mean `\"{name}\"`, in double quotes?")
        }
        None if tokens.is_quoted(&unknown.name) => {
            format!("did you mean the text `'{}'`? Double quotes name a column", unknown.name)
        }
        None if known.is_empty() => "name its source or table in FROM".into(),
        None if names.is_empty() => {
            let all: Vec<String> = known.iter().map(Column::flat_name).collect();
            did_you_mean(&unknown.flat_name(), all.iter().map(String::as_str))
        }
        _ => did_you_mean(&unknown.name, names.iter().map(String::as_str)),
    }
}
