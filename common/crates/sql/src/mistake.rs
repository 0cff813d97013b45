//! What is wrong with a piece of SQL, where in it, and the remedy.

use std::fmt::Display;
use std::ops::Range;

use datafusion::common::{Column, SchemaError};
use datafusion::error::DataFusionError;
use thresher_base::Error;
use thresher_base::wording::{closest, did_you_mean};
use thresher_job::{JobFile, Sql};

use super::message::plain_message;
use super::subquery::correlated;
use super::syntax::Tokens;
use super::{catalog, using};

const SEE_REFERENCE: &str = "see the SQL section of docs/job-file.md";

#[derive(Debug)]
pub struct Mistake {
    /// Bytes of the SQL text. Without them, the SQL is wrong as a whole.
    at: Option<Range<usize>>,
    pub cause: String,
    remedy: String,
}

/// A mistake that is found in a plan, on its way out through DataFusion's error type.
#[derive(Debug, thiserror::Error)]
#[error("{cause}")]
pub struct Refusal {
    /// The name or text to point at.
    word: String,
    cause: String,
    remedy: String,
}

impl Refusal {
    pub fn at(word: &str, cause: impl Display, remedy: impl Display) -> DataFusionError {
        let refusal = Self { word: word.to_owned(), cause: cause.to_string(), remedy: remedy.to_string() };
        DataFusionError::External(Box::new(refusal))
    }
}

impl Mistake {
    pub fn new(at: Option<Range<usize>>, cause: impl Display, remedy: impl Display) -> Self {
        Self { at, cause: cause.to_string(), remedy: remedy.to_string() }
    }

    pub fn no_column() -> Self {
        Self::new(None, "the query gives no column", "name at least one after SELECT")
    }

    pub fn in_file(self, file: &JobFile, sql: &Sql) -> Error {
        let whole = sql.text.len() - sql.text.trim_start().len()..sql.text.trim_end().len();
        file.error(&sql.place(file, self.at.unwrap_or(whole)), self.cause, self.remedy)
    }

    /// In SQL that is the whole of `text`.
    pub fn in_text(self, text: &JobFile) -> Error {
        text.error(&self.at.unwrap_or(0..text.text().len()), self.cause, self.remedy)
    }

    /// A planning error, in SQL that could have read `tables`.
    pub fn planning(error: &DataFusionError, tokens: &Tokens, tables: &[&str]) -> Self {
        let error = error.iter().next().unwrap_or(error);
        if let DataFusionError::External(inner) = error.find_root()
            && let Some(Refusal { word, cause, remedy }) = inner.downcast_ref()
        {
            return Self::new(tokens.find(word), cause, remedy);
        }
        let marked = error.diagnostic().and_then(|diagnostic| diagnostic.span).map(|span| {
            tokens.offset(span.start.line, span.start.column)..tokens.offset(span.end.line, span.end.column)
        });
        let cause = plain_message(error);
        if let DataFusionError::SchemaError(fault, _) = error.find_root() {
            let (name, remedy) = match fault.as_ref() {
                SchemaError::FieldNotFound { field, valid_fields } => {
                    (&field.name, column_remedy(field, valid_fields, tokens))
                }
                SchemaError::AmbiguousReference { field } => {
                    (&field.name, format!("say which you mean, as in `TABLE.{}`, or rename one with AS", field.name))
                }
                SchemaError::DuplicateQualifiedField { name, .. } | SchemaError::DuplicateUnqualifiedField { name } => {
                    (name, "rename one of the columns, or one of their tables, with AS".into())
                }
            };
            return Self::new(marked.or_else(|| tokens.find(name)), cause, remedy);
        }

        let message = error.find_root().message();
        if let Some(name) = message.strip_prefix(catalog::UNKNOWN_TABLE) {
            let at = tokens.find_table(name).or(marked);
            let remedy = match name.contains(['/', '.']) && closest(name, tables.iter().copied()).is_none() {
                true => "SQL reads only sources and tables; declare a file under [sources]".into(),
                false => did_you_mean(name, tables.iter().copied()),
            };
            return Self::new(at, format!("unknown source or table `{name}`"), remedy);
        }
        if let Some(name) = message.strip_prefix(catalog::UNKNOWN_TABLE_FUNCTION) {
            let remedy = "FROM takes sources, tables, `range` and `generate_series`; declare a file under [sources]";
            return Self::new(tokens.find(name), format!("unknown table function `{name}`"), remedy);
        }
        if let Some((name, rest)) = message.strip_prefix("Invalid function '").and_then(|rest| rest.split_once('\'')) {
            let known = catalog::function_names();
            let nearest = rest.split('\'').nth(1).unwrap_or_default();
            let remedy = match closest(name, known.iter().map(String::as_str)) {
                Some(likely) => format!("did you mean `{likely}`?"),
                None => format!("did you mean `{nearest}`? The functions are DataFusion's, and `has_word`"),
            };
            return Self::new(marked.or_else(|| tokens.find(name)), format!("unknown function `{name}`"), remedy);
        }

        // Most other messages quote the function or value that they are about.
        let at = marked.or_else(|| cause.split(['`', '\'']).skip(1).step_by(2).find_map(|name| tokens.find(name)));
        let mentions = |words: &[&str]| words.iter().any(|word| cause.contains(word));
        let remedy = if mentions(&["same name"]) {
            "rename one with AS"
        } else if mentions(&[using::REFUSED]) {
            "write the column without its table, or join with ON"
        } else if mentions(&[correlated::REFUSED, "orrelated"]) {
            "compute it for all keys in WITH, and JOIN that"
        } else if mentions(&["must be true or false"]) {
            "compare it with something, as in `amount >= 0`"
        } else if mentions(&["GROUP BY"]) {
            "add the column to GROUP BY, or put it inside an aggregate such as max()"
        } else if mentions(&["does not take", "coerc", "cast", "type"]) {
            "check the values' types, and convert one with CAST(value AS type)"
        } else {
            SEE_REFERENCE
        };
        Self::new(at, cause, remedy)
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
