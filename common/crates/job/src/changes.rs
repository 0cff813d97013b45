//! The keys of a table that is made of change events or of snapshots, and not of a query.

use serde::Serialize;
use thresher_base::Result;
use thresher_base::wording::did_you_mean;

use super::entry::{Entry, Fields};
use super::{JobFile, Partitioning, Source, Span, Sql, Table, keys};

const DEFAULT_MAX_DELETED_PERCENT: f64 = 50.0;
const OWN_KEYS: [&str; 5] = ["order_by", "delete_when", "versions", "track", "max_deleted_percent"];

/// Names, each with its span.
pub type Names = Vec<(String, Span)>;

#[derive(Debug, Clone)]
pub struct Changes {
    pub input: String,
    pub input_span: Span,
    /// Whether each day of the input has all rows. Otherwise its rows are events.
    pub of_snapshots: bool,
    pub key: Names,
    /// Empty for snapshots.
    pub order_by: Names,
    pub delete_when: Option<Sql>,
    pub versions: Versions,
    /// `None` tracks all other columns.
    pub track: Option<Names>,
    pub max_deleted_percent: Option<f64>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
pub enum Versions {
    Latest,
    All,
}

impl Changes {
    /// `None` for a table with `sql`.
    pub(super) fn parse(fields: &Fields) -> Result<Option<Self>> {
        let mut kinds = ["sql", "sql_file", "changes", "snapshots"].into_iter().filter_map(|key| fields.get(key));
        let (input, second) = (kinds.next().filter(|entry| !entry.key.starts_with("sql")), kinds.next());
        if let Some(second) = second {
            return Err(second.key_error(
                "a table has only one of `sql`, `sql_file`, `changes` and `snapshots`",
                "remove the other",
            ));
        }
        let refuse = |keys: &[&str], why: &str, remedy: &str| match keys.iter().find_map(|key| fields.get(key)) {
            Some(entry) => Err(entry.key_error(format!("`{}` {why}", entry.key), remedy)),
            None => Ok(()),
        };
        let Some(input) = input else {
            return refuse(&OWN_KEYS, "belongs to a table with `changes` or `snapshots`", "remove it").map(|()| None);
        };
        refuse(
            &["file"],
            "does not apply to a table of changes",
            "give it to another table, whose `sql` reads this one",
        )?;
        let of_snapshots = input.key == "snapshots";
        if of_snapshots {
            let why = "does not apply to snapshots: their days order them, and a key that is absent is deleted";
            refuse(&["order_by", "delete_when"], why, "remove it, or write `changes` if the rows are events")?;
        }
        let versions = fields.read("versions", |versions| versions.choice(keys::VERSIONS))?.unwrap_or(Versions::Latest);
        let required = |key, example| {
            let list = fields.require(key, example)?;
            Some(names(list)?)
                .filter(|names| !names.is_empty())
                .ok_or_else(|| list.expected("at least one column", "[\"id\"]"))
        };
        let max_deleted_percent = fields.read("max_deleted_percent", Entry::percent)?;
        Ok(Some(Self {
            input: input.non_empty_text()?.to_owned(),
            input_span: input.span(),
            of_snapshots,
            key: required("key", "key = [\"id\"]")?,
            order_by: if of_snapshots { Vec::new() } else { required("order_by", "order_by = [\"changed_at\"]")? },
            delete_when: fields.read("delete_when", Entry::sql)?,
            versions,
            track: fields.read("track", names)?,
            max_deleted_percent: max_deleted_percent.or(of_snapshots.then_some(DEFAULT_MAX_DELETED_PERCENT)),
        }))
    }

    /// A query that reads what the table reads.
    pub(super) fn as_sql(&self) -> Sql {
        Sql::generated(format!("SELECT * FROM \"{}\"", self.input.replace('"', "\"\"")), self.input_span.clone())
    }

    pub(super) fn check_input(&self, sources: &[impl AsRef<Source>], tables: &[Table], file: &JobFile) -> Result<()> {
        let source = sources.iter().map(AsRef::as_ref).find(|source| source.name == self.input);
        let names =
            || sources.iter().map(|source| &*source.as_ref().name).chain(tables.iter().map(|table| &*table.name));
        if !names().any(|name| name == self.input) {
            let cause = format!("unknown source or table `{}`", self.input);
            return Err(file.error(&self.input_span, cause, did_you_mean(&self.input, names())));
        }
        if self.of_snapshots && source.is_none_or(|source| source.partitioning != Partitioning::Date) {
            let cause = format!("`snapshots` names `{}`, which is no source with `partition_by_date`", self.input);
            return Err(file.error(&self.input_span, cause, "name a source that has one full dump for each day"));
        }
        // Rejected rows have no sensitive values, so none could be told from a deleted row.
        let is_sensitive = |(name, _): &&(String, Span)| {
            source.is_some_and(|source| source.columns.iter().any(|column| column.name == *name && column.sensitive))
        };
        if let Some((name, span)) = self.key.iter().find(is_sensitive).filter(|_| self.of_snapshots) {
            let cause = format!("`{name}` is sensitive, so a rejected row would not show which key it has");
            return Err(file.error(span, cause, "use a key that is not sensitive"));
        }
        // Every change of a row would be rejected as a duplicate of that row.
        let rejects_changes = |source: &&Source| match self.of_snapshots {
            true => source.has_key_across_partitions(),
            false => {
                let is_in_key = |&column: &usize| self.key.iter().any(|(name, _)| *name == source.columns[column].name);
                !source.key.is_empty() && source.key.iter().all(is_in_key)
            }
        };
        if let Some(source) = source.filter(rejects_changes) {
            let cause = format!("the `key` of `{}` allows only one version of each row of this table", self.input);
            let missing = match self.of_snapshots {
                true => source.partition_names(),
                false => self.order_by.iter().map(|(name, _)| name.clone()).collect(),
            };
            let remedy = format!("add `{}` to the source's `key`", missing.join("`, `"));
            return Err(file.error(&self.input_span, cause, remedy));
        }
        Ok(())
    }
}

pub(super) fn names(list: &Entry) -> Result<Names> {
    list.names()?.iter().map(|name| Ok((name.text()?.to_owned(), name.span()))).collect()
}
