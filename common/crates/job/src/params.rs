//! `[params]`: typed values that SQL names as `$name`, and that `--set` replaces; and `$date`.

use std::collections::BTreeMap;
use std::mem::discriminant;

use chrono::{NaiveDate, NaiveDateTime, Utc};
use indexmap::IndexMap;
use serde::{Deserialize, Serialize};
use thresher_base::parse::date;
use thresher_base::wording::did_you_mean;
use thresher_base::{Error, Result};
use toml::de::DeValue;

use super::entry::Entry;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Param {
    Text(String),
    Int(i64),
    Double(f64),
    Bool(bool),
    Date(NaiveDate),
    Timestamp(NaiveDateTime),
}

const DATE: &str = "date";

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Params {
    declared: IndexMap<String, Param>,
    /// What `$date` gives, unless the job declares a parameter of that name.
    pub execution_day: NaiveDate,
}

impl Default for Params {
    fn default() -> Self {
        Self { declared: IndexMap::new(), execution_day: Utc::now().date_naive() }
    }
}

impl Params {
    pub(super) fn parse(declared: Option<&Entry>) -> Result<Self> {
        let mut params = Self::default();
        for entry in declared.map(Entry::entries).transpose()?.unwrap_or_default() {
            if entry.key.is_empty() || !entry.key.chars().all(|c| c.is_alphanumeric() || c == '_') {
                return Err(entry.key_error(format!("SQL cannot name `${}`", entry.key), "use letters, digits and `_`"));
            }
            params.declared.insert(entry.key.to_owned(), Param::parse(&entry)?);
        }
        Ok(params)
    }

    /// With the values of an environment or a test.
    pub(super) fn replaced_by(mut self, values: Option<&Entry>) -> Result<Self> {
        for entry in values.map(Entry::entries).transpose()?.unwrap_or_default() {
            let Some(declared) = self.declared.get(entry.key) else {
                let cause = format!("[params] has no parameter `{}`", entry.key);
                return Err(entry.key_error(cause, did_you_mean(entry.key, self.names())));
            };
            let value = match (declared, Param::parse(&entry)?) {
                (Param::Double(_), Param::Int(number)) => Some(Param::Double(number as f64)),
                (_, Param::Text(text)) => declared.parse_as_same_type(&text),
                (_, value) => Some(value).filter(|value| discriminant(value) == discriminant(declared)),
            };
            let (kind, example) = declared.type_name_and_example();
            let value = value.ok_or_else(|| entry.expected(&format!("{kind}, as in [params]"), example))?;
            self.declared.insert(entry.key.to_owned(), value);
        }
        Ok(self)
    }

    /// With the values of `--set`.
    pub(super) fn with_settings(mut self, set: &[(String, String)]) -> Result<Self> {
        for (name, text) in set {
            let Some(param) = self.declared.get(name) else {
                let cause = format!("--set {name}: the job has no parameter `{name}`");
                let remedy = if name == DATE { "--date sets `$date`".into() } else { did_you_mean(name, self.names()) };
                return Err(Error::usage(cause, remedy));
            };
            let value = param.parse_as_same_type(text).ok_or_else(|| {
                let (kind, example) = param.type_name_and_example();
                Error::usage(
                    format!("--set {name}={text}: the job file declares `{name}` as {kind}"),
                    format!("give a value such as {example}, or change its type in [params]"),
                )
            })?;
            self.declared.insert(name.clone(), value);
        }
        Ok(self)
    }

    pub fn get(&self, name: &str) -> Option<Param> {
        self.declared.get(name).cloned().or((name == DATE).then_some(Param::Date(self.execution_day)))
    }

    /// Those that the job declares.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.declared.keys().map(String::as_str)
    }

    /// Whether SQL that uses these parameters depends on the execution day.
    pub fn has_execution_day(&self, used: &BTreeMap<String, Param>) -> bool {
        used.contains_key(DATE) && !self.declared.contains_key(DATE)
    }
}

impl Param {
    fn parse(entry: &Entry) -> Result<Self> {
        let param = match entry.value() {
            DeValue::String(text) => Some(Self::Text(text.to_string())),
            DeValue::Integer(_) => entry.integer().map(Self::Int),
            DeValue::Float(_) => entry.number().map(Self::Double),
            DeValue::Boolean(flag) => Some(Self::Bool(*flag)),
            DeValue::Datetime(moment) if moment.time.is_none() => moment.to_string().parse().ok().map(Self::Date),
            DeValue::Datetime(moment) => date::iso_timestamp(&moment.to_string()).map(Self::Timestamp),
            DeValue::Array(_) | DeValue::Table(_) => None,
        };
        param.ok_or_else(|| entry.expected("text, a finite number, true or false, a date or a timestamp", "30.0"))
    }

    fn parse_as_same_type(&self, text: &str) -> Option<Self> {
        let trimmed = text.trim();
        match self {
            Self::Text(_) => Some(Self::Text(text.to_owned())),
            Self::Int(_) => trimmed.parse().ok().map(Self::Int),
            Self::Double(_) => trimmed.parse().ok().filter(|number: &f64| number.is_finite()).map(Self::Double),
            Self::Bool(_) => trimmed.to_lowercase().parse().ok().map(Self::Bool),
            Self::Date(_) => trimmed.parse().ok().map(Self::Date),
            Self::Timestamp(_) => date::iso_timestamp(trimmed).map(Self::Timestamp),
        }
    }

    fn type_name_and_example(&self) -> (&'static str, &'static str) {
        match self {
            Self::Text(_) => ("text", "abc"),
            Self::Int(_) => ("a whole number", "30"),
            Self::Double(_) => ("a number", "30.5"),
            Self::Bool(_) => ("true or false", "true"),
            Self::Date(_) => ("a date", "2024-01-31"),
            Self::Timestamp(_) => ("a timestamp", "2024-01-31T12:00:00Z"),
        }
    }
}
