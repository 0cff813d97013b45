//! `[sources.S.checks]` and `[tables.T.checks]`, and those of them that judge single rows.

use serde::{Deserialize, Serialize};
use thresher_base::Result;
use thresher_base::wording::did_you_mean;

use super::dataset_check::{self, DatasetCheck};
use super::entry::{Entry, Fields};
use super::{ColumnType, JobFile, Source, Span, Sql, keys};

/// A check that each row passes or fails. A source's rules are a digest of this, so its form is a stored format.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Check {
    pub name: String,
    pub on_fail: OnFail,
    pub rule: Rule,
    /// The path of a list, if each of its elements must meet the condition.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub each: Vec<String>,
    /// The share of a partition's rows past which it is a gate. That changes no row's verdict.
    #[serde(skip)]
    pub max_percent: Option<f64>,
    #[serde(skip)]
    pub span: Span,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Rule {
    Expect(Sql),
    References(Reference),
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Reference {
    /// The source that is referenced, or for a table's check also a table.
    #[serde(rename = "source")]
    pub target: String,
    pub on: Vec<String>,
    /// The target's name for each of `on`. Empty if they are all the same.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    renamed: Vec<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum OnFail {
    Reject,
    Warn,
    Fail,
}

/// The names that Thresher gives to checks and gates of its own.
pub mod built_in {
    pub const DUPLICATE_KEY: &str = "duplicate_key";
    pub const MAX_REJECTED_PERCENT: &str = "max_rejected_percent";
    pub const ALLOW_EMPTY: &str = "allow_empty";
    pub const ON_MISSING_COLUMN: &str = "on_missing_column";
    pub const ON_NEW_COLUMN: &str = "on_new_column";
    pub const MISSING_KEY: &str = "missing_key";
    pub const MAX_DELETED_PERCENT: &str = "max_deleted_percent";
    pub const HISTORY: &str = "history";
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum SubjectKind {
    Source,
    Table,
}

/// Each kind of check, with the further keys that it takes besides `on_fail`.
const KINDS: [(&str, &[&str]); 6] = [
    ("expect", &["each", "max_percent"]),
    ("references", &["on", "max_percent"]),
    ("metric", &["min", "max", "like_previous", "tolerance_percent", "same_weekday", "min_history"]),
    ("newest", &["within"]),
    ("no_rows", &[]),
    ("equals", &["tolerance"]),
];

impl Check {
    /// Fails unless `each` leads to a list.
    pub(super) fn check_each(&self, source: &Source, file: &JobFile) -> Result<()> {
        let mut columns = &source.columns;
        for (depth, name) in (1..).zip(&self.each) {
            let Some(column) = columns.iter().find(|column| column.name == *name) else {
                let remedy = did_you_mean(name, columns.iter().map(|column| column.name.as_str()));
                return Err(file.error(&self.span, format!("unknown column `{name}` in `each`"), remedy));
            };
            if depth == self.each.len() && column.kind != ColumnType::List {
                let cause = format!("`each` needs a list, but `{name}` is {}", column.kind);
                return Err(file.error(&self.span, cause, "remove `each`; write a struct's field as `column.field`"));
            }
            columns = &column.element().columns;
        }
        Ok(())
    }
}

impl Reference {
    /// The target's columns, in the order of `on`.
    pub fn target_columns(&self) -> &[String] {
        if self.renamed.is_empty() { &self.on } else { &self.renamed }
    }

    /// Each column with the target's name for it.
    pub fn pairs(&self) -> impl Iterator<Item = (&String, &String)> {
        self.on.iter().zip(self.target_columns())
    }

    fn parse(target: &Entry, fields: &Fields) -> Result<Self> {
        let entry = fields.require("on", "on = [\"column\"]")?;
        let (on, mut renamed): (Vec<String>, Vec<String>) = if entry.value().is_table() {
            let pair = |pair: &Entry| Ok((pair.key.to_owned(), pair.non_empty_text()?.to_owned()));
            entry.entries()?.iter().map(pair).collect::<Result<_>>()?
        } else {
            entry.names()?;
            (entry.texts()?, Vec::new())
        };
        if on.is_empty() {
            return Err(entry.expected("a list of at least one column", "[\"id\"]"));
        }
        if renamed == on {
            renamed.clear();
        }
        Ok(Self { target: target.text()?.to_owned(), on, renamed })
    }
}

/// Returns the row checks among a source's or table's `fields`, and adds the others to `dataset_checks`.
pub(super) fn parse_all(
    (subject, kind): (&str, SubjectKind),
    fields: &Fields,
    dataset_checks: &mut Vec<DatasetCheck>,
) -> Result<Vec<Check>> {
    let mut checks = Vec::new();
    let for_rows = if kind == SubjectKind::Source { OnFail::Reject } else { OnFail::Fail };
    for entry in fields.entries_of("checks")? {
        let (name, span) = (parse_name(&entry)?, entry.span());
        if entry.value().is_str() {
            let rule = Rule::Expect(entry.sql()?);
            checks.push(Check { name, on_fail: for_rows, rule, each: Vec::new(), max_percent: None, span });
            continue;
        }
        if !entry.value().is_table() {
            return Err(entry.expected("a SQL condition in quotes, or a table", "\"amount >= 0\""));
        }
        let fields = entry.table(keys::CHECK)?;
        let main = main_entry(&entry, &fields)?;
        let rule = match main.key {
            "expect" => Rule::Expect(main.sql()?),
            "references" => Rule::References(Reference::parse(main, &fields)?),
            _ => {
                let (on_fail, rule) =
                    (parse_on_fail(&fields, OnFail::Fail)?, dataset_check::parse_rule(main, &fields)?);
                dataset_checks.push(DatasetCheck { subject: subject.to_owned(), name, on_fail, rule, span });
                continue;
            }
        };
        let max_percent = fields.read("max_percent", Entry::percent)?;
        if let Some(each) = fields.get("each").filter(|_| kind == SubjectKind::Table) {
            let remedy = "write a `no_rows` whose query unnests the list";
            return Err(each.key_error("only a source's check can have `each`", remedy));
        }
        let each = fields.read("each", Entry::non_empty_text)?.into_iter().flat_map(|path| path.split('.'));
        let each = each.map(str::to_owned).collect();
        checks.push(Check { name, on_fail: parse_on_fail(&fields, for_rows)?, rule, each, max_percent, span });
    }
    Ok(checks)
}

fn parse_name(entry: &Entry) -> Result<String> {
    let name = entry.key;
    if ["", "malformed", built_in::DUPLICATE_KEY].contains(&name)
        || name.ends_with(".missing")
        || name.ends_with(".invalid")
    {
        return Err(entry.key_error(format!("`{name}` is a reason that Thresher gives itself"), "rename the check"));
    }
    Ok(name.to_owned())
}

/// The entry that says which kind of check this is. Fails at a key that belongs to another kind.
fn main_entry<'f, 'a>(check: &Entry<'a>, fields: &'f Fields<'a>) -> Result<&'f Entry<'a>> {
    let found: Vec<_> = KINDS.iter().filter_map(|(kind, options)| Some((fields.get(kind)?, options))).collect();
    let [(main, options)] = found[..] else {
        return Err(check.error(
            "a check has one of `expect`, `references`, `metric`, `newest`, `no_rows` and `equals`",
            "write `{ expect = \"SQL\" }` or `{ references = \"source\", on = [\"column\"] }`, and give each check a name of its own",
        ));
    };
    for entry in check.entries()? {
        if let Some((kind, _)) = KINDS.iter().find(|(_, own)| own.contains(&entry.key) && !options.contains(&entry.key))
        {
            let cause = format!("`{}` belongs to a check with `{kind}`, and this one has `{}`", entry.key, main.key);
            let remedy = match entry.key {
                "each" => "remove it, and put the check on a table that unnests the list",
                _ => "remove it",
            };
            return Err(entry.key_error(cause, remedy));
        }
    }
    Ok(main)
}

/// Only a check that rejects by default may reject.
fn parse_on_fail(fields: &Fields, default: OnFail) -> Result<OnFail> {
    let Some(entry) = fields.get("on_fail") else { return Ok(default) };
    match entry.choice(keys::ON_FAIL)? {
        OnFail::Reject if default != OnFail::Reject => Err(entry.error(
            "only `expect` and `references` on a source can reject a row",
            "write \"fail\" to stop the run, or \"warn\"; a table leaves rows out with WHERE",
        )),
        on_fail => Ok(on_fail),
    }
}
