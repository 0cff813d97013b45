//! `[tests.NAME]`: rows that are given, and those that are expected of them.

use chrono::NaiveDate;
use serde_json::Value;
use thresher_base::wording::did_you_mean;
use thresher_base::{Error, Result};
use toml::de::DeValue;

use super::entry::Entry;
use super::{Params, Span, keys};

#[derive(Debug, Clone)]
pub struct UnitTest {
    pub name: String,
    /// Of sources, tables and views.
    pub given: Vec<TestRows>,
    /// Of tables, views, `rejected.SOURCE` and `warned.SOURCE`.
    pub expected: Vec<TestRows>,
    pub params: Params,
    pub date: Option<NaiveDate>,
}

#[derive(Debug, Clone)]
pub struct TestRows {
    pub name: String,
    pub rows: Vec<Vec<TestCell>>,
}

#[derive(Debug, Clone)]
pub struct TestCell {
    pub column: String,
    pub column_span: Span,
    /// A date or a time is text in ISO 8601.
    pub value: Value,
    pub span: Span,
    /// Whether it is written as one of TOML's dates or times.
    pub is_time: bool,
}

impl UnitTest {
    /// `tables` has the views too.
    pub(super) fn parse(entry: &Entry, params: &Params, sources: &[&str], tables: &[&str]) -> Result<Self> {
        let fields = entry.table(keys::TEST)?;
        let all = [sources, tables].concat();
        let given = fields.entries_of("given")?;
        let given = Error::gather(given.iter().map(|rows| TestRows::parse(rows, "", "source or table", &all)));
        let mut expected = Vec::new();
        let expect = fields.require("expect", "expect.TABLE = [{ column = 1 }]")?;
        for rows in expect.entries()? {
            if ["rejected", "warned"].contains(&rows.key) {
                let prefix = format!("{}.", rows.key);
                expected.extend(rows.entries()?.iter().map(|rows| TestRows::parse(rows, &prefix, "source", sources)));
            } else if fields.entries_of("given")?.iter().any(|given| given.key == rows.key) {
                let cause = format!("`{}` is given, so nothing of it would be tested", rows.key);
                expected.push(Err(rows.key_error(cause, "expect the rows of a table that reads it")));
            } else {
                expected.push(TestRows::parse(&rows, "", "table", tables));
            }
        }
        if expected.is_empty() {
            return Err(expect.error("the test expects nothing", "add `expect.TABLE = [{ column = 1 }]`"));
        }
        let expected = Error::gather(expected);
        Error::all([&given, &expected].into_iter().filter_map(|rows| rows.as_ref().err().cloned()).collect())?;
        Ok(Self {
            name: entry.key.to_owned(),
            given: given?,
            expected: expected?,
            params: params.clone().replaced_by(fields.get("params"))?,
            date: fields.read("date", parse_date)?,
        })
    }
}

fn parse_date(entry: &Entry) -> Result<NaiveDate> {
    let text = entry.value().as_datetime().map(ToString::to_string).or(entry.value().as_str().map(str::to_owned));
    text.and_then(|text| text.parse().ok()).ok_or_else(|| entry.expected("a day", "2024-01-31"))
}

impl TestRows {
    fn parse(entry: &Entry, prefix: &str, kind: &str, known: &[&str]) -> Result<Self> {
        if !known.contains(&entry.key) {
            let remedy = did_you_mean(entry.key, known.iter().copied());
            return Err(entry.key_error(format!("unknown {kind} `{}`", entry.key), remedy));
        }
        let rows = entry.elements().filter(|rows| rows.iter().all(|row| row.value().is_table()));
        let rows = rows.ok_or_else(|| entry.expected("a list of rows", "[{ id = 1 }, { id = 2 }]"))?;
        let cell = |cell: &Entry| {
            Ok(TestCell {
                column: cell.key.to_owned(),
                column_span: cell.key_span(),
                value: as_json(cell)?,
                span: cell.span(),
                is_time: cell.value().is_datetime(),
            })
        };
        let rows = rows.iter().map(|row| row.entries()?.iter().map(cell).collect()).collect::<Result<_>>()?;
        Ok(Self { name: format!("{prefix}{}", entry.key), rows })
    }
}

fn as_json(entry: &Entry) -> Result<Value> {
    Ok(match entry.value() {
        DeValue::String(text) => text.as_ref().into(),
        DeValue::Integer(_) => entry.integer().ok_or_else(|| entry.expected("a number of 64 bits", "1"))?.into(),
        DeValue::Float(number) => entry.number().map_or_else(|| number.as_str().into(), Value::from),
        DeValue::Boolean(flag) => (*flag).into(),
        DeValue::Datetime(moment) => moment.to_string().into(),
        DeValue::Array(_) => entry.elements().iter().flatten().map(as_json).collect::<Result<_>>()?,
        DeValue::Table(_) => {
            entry.entries()?.iter().map(|field| Ok((field.key, as_json(field)?))).collect::<Result<_>>()?
        }
    })
}
