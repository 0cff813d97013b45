//! `--dry-run`: how each table that the run has built differs from the one that is published.

use std::collections::HashSet;

use arrow::datatypes::{Schema, SchemaRef};
use thresher_base::wording::{counted, truncate_chars};
use thresher_base::{Error, Result};
use thresher_common::plan::InputProvider;
use thresher_formats::output::{PartitionKey, Preview, withhold};
use thresher_sql::{Method, Query, quoted};

use super::Context;
use super::keeper::Keeper;
use super::planning::Baseline;
use crate::manifest::{Manifest, StoredFile, StoredTable};
use crate::report::{Report, TableDiff};

const SAMPLE_ROWS: usize = 10;
const SAMPLE_COLUMNS: usize = 12;
/// Without a key, each column takes a query of its own.
const MAX_COLUMNS_WITHOUT_KEY: usize = 64;

/// Gives each table in the report its `diff`.
pub(super) fn compare(
    context: &Context,
    baseline: &Baseline,
    old: &Manifest,
    new: &Manifest,
    report: &mut Report,
) -> Result<()> {
    context.begin_stage("comparing", 0);
    let nothing = StoredTable::default();
    for query in context.queries() {
        let name = &query.table.name;
        let [old, new] = [old, new].map(|manifest| manifest.tables.get(name).unwrap_or(&nothing));
        let mut old = old.clone();
        for partition in old.partitions.values_mut() {
            partition.files.retain(|file| !baseline.missing.contains(&file.path));
        }
        let reads_sensitive = context.job.sources.iter().any(|source| source.has_sensitive_column());
        let diff =
            Comparison::new(Keeper::new(context, baseline, name, reads_sensitive), query, &old).diff(&old, new)?;
        report.tables.entry(name.clone()).or_default().diff = Some(diff);
    }
    let retired = old.tables.keys().filter(|name| context.request.select.is_empty() && !context.job.has(name));
    report.warnings.extend(retired.map(|name| {
        let rows = counted(old.tables[name].files().map(|file| file.rows).sum::<u64>(), "row");
        format!("{name} is no longer in the job, and a run would remove its {rows} unless they are history")
    }));
    Ok(())
}

struct Comparison<'a> {
    keeper: Keeper<'a>,
    query: &'a Query,
    old_schema: SchemaRef,
    /// The columns that both sides have, as indices into the query's. In SQL they are `c0`, `c1` and so on.
    columns: Vec<usize>,
    /// Those of them that are the key.
    key: Option<Vec<usize>>,
}

fn files_not_in<'t>(table: &'t StoredTable, other: &StoredTable) -> Vec<(PartitionKey, &'t StoredFile)> {
    let others: HashSet<&String> = other.files().map(|file| &file.path).collect();
    let files =
        table.partitions.iter().flat_map(|(key, partition)| partition.files.iter().map(move |file| (key, file)));
    files.filter(|(_, file)| !others.contains(&file.path)).map(|(key, file)| (key.clone(), file)).collect()
}

fn list(columns: &[usize], item: impl Fn(usize) -> String, separator: &str) -> String {
    Vec::from_iter(columns.iter().map(|&column| item(column))).join(separator)
}

fn plain(column: usize) -> String {
    format!("c{column}")
}

impl<'a> Comparison<'a> {
    fn new(keeper: Keeper<'a>, query: &'a Query, old: &StoredTable) -> Self {
        let old_schema = old.widest_schema().unwrap_or_else(|| query.schema.clone());
        let is_shared = |column: &usize| old_schema.index_of(query.schema.field(*column).name()).is_ok();
        let key = match &query.method {
            Method::Changes(table) if table.has_all_versions() => [&table.key[..], &[table.columns.len()]].concat(),
            Method::Changes(table) => table.key.clone(),
            _ => Vec::from_iter(query.table.key.iter().filter_map(|(name, _)| query.schema.index_of(name).ok())),
        };
        let key = Some(key).filter(|key| !key.is_empty() && key.iter().all(is_shared));
        let columns = (0..query.schema.fields().len()).filter(is_shared).collect();
        Self { keeper, query, old_schema, columns, key }
    }

    fn name(&self, column: usize) -> &String {
        self.query.schema.field(column).name()
    }

    fn is_retyped(&self, column: usize) -> bool {
        let new = self.query.schema.field(column);
        self.old_schema.field_with_name(new.name()).is_ok_and(|old| old.data_type() != new.data_type())
    }

    fn diff(&self, old: &StoredTable, new: &StoredTable) -> Result<TableDiff> {
        let only_in = |one: &Schema, other: &Schema| {
            Vec::from_iter(
                one.fields().iter().map(|field| field.name().clone()).filter(|name| other.index_of(name).is_err()),
            )
        };
        let (before, after) = (files_not_in(old, new), files_not_in(new, old));
        let rows = |files: &[(PartitionKey, &StoredFile)]| files.iter().map(|(_, file)| file.rows).sum();
        let mut diff = TableDiff {
            added: rows(&after),
            removed: rows(&before),
            changed: self.key.as_ref().map(|_| 0),
            ..TableDiff::default()
        };
        if diff.added + diff.removed == 0 {
            return Ok(diff);
        }
        diff.columns_added = only_in(&self.query.schema, &self.old_schema);
        diff.columns_removed = only_in(&self.old_schema, &self.query.schema);
        diff.columns_retyped = self
            .columns
            .iter()
            .filter(|&&column| self.is_retyped(column))
            .map(|&column| self.name(column).clone())
            .collect();
        if self.columns.is_empty() {
            return Ok(diff);
        }
        let (schema, files) = self.stage_differences(before, after)?;
        let collect = |sql: &str, limit| {
            let (query, inputs) = Keeper::generated(sql, [("differences", self.keeper.read(&schema, &files)?)])?;
            Ok(self.keeper.collect(&query, &inputs, limit)?.rows)
        };
        let numbers = |sql: &str| {
            let row = collect(sql, 1)?.pop().ok_or_else(|| Error::internal("differences were not counted"))?;
            Ok::<_, Error>(Vec::from_iter(
                row.iter().map(|cell| cell.as_ref().and_then(|cell| cell.parse().ok()).unwrap_or(0)),
            ))
        };
        let by_key = self.key.as_ref().map(|key| format!(" GROUP BY {}", list(key, plain, ", "))).unwrap_or_default();
        let counts: Vec<u64> = numbers(&format!(
            "SELECT sum(added), sum(removed), sum(least(added, removed)) \
             FROM (SELECT sum(greatest(n, 0)) AS added, sum(greatest(-n, 0)) AS removed FROM differences{by_key})"
        ))?;
        diff.changed = diff.changed.map(|_| counts[2]);
        (diff.added, diff.removed) = (counts[0] - diff.changed.unwrap_or(0), counts[1] - diff.changed.unwrap_or(0));

        let differing = match &self.key {
            Some(key) if counts[2] > 0 => numbers(&format!(
                "SELECT {} FROM (SELECT * FROM differences WHERE n > 0) AS a JOIN (SELECT * FROM differences WHERE n < 0) AS b ON {}",
                list(&self.columns, |at| format!("count(*) FILTER (WHERE a.c{at} IS DISTINCT FROM b.c{at})"), ", "),
                list(key, |at| format!("(a.c{at} IS NOT DISTINCT FROM b.c{at})"), " AND "),
            ))?,
            // As many rows come as go, so a column whose values are the same as before has no part in it.
            None if counts[0] > 0 && counts[0] == counts[1] && self.columns.len() <= MAX_COLUMNS_WITHOUT_KEY => {
                let of_column = |at| {
                    numbers(&format!(
                        "SELECT sum(n) FROM (SELECT sum(n) AS n FROM differences GROUP BY c{at}) WHERE n > 0"
                    ))
                };
                self.columns.iter().map(of_column).collect::<Result<Vec<_>>>()?.concat()
            }
            _ => Vec::new(),
        };
        let differing = Vec::from_iter(self.columns.iter().copied().zip(differing).filter(|(_, rows)| *rows > 0));
        diff.columns = differing.iter().map(|&(column, rows)| (self.name(column).clone(), rows)).collect();
        if counts[0] + counts[1] > 0 {
            diff.samples = Some(self.samples(&Vec::from_iter(differing.iter().map(|(column, _)| *column)), collect)?);
        }
        Ok(diff)
    }

    /// Stages each row that one side has more often, with `n` for how many more the new side has.
    fn stage_differences(
        &self,
        before: Vec<(PartitionKey, &StoredFile)>,
        after: Vec<(PartitionKey, &StoredFile)>,
    ) -> Result<(SchemaRef, Vec<StoredFile>)> {
        let value = |column: usize| {
            let (name, own) = (quoted(self.name(column)), self.query.schema.field(column).data_type());
            let old = self.old_schema.field_with_name(self.name(column)).map_or(own, |field| field.data_type());
            match self.is_retyped(column) && !(own.is_numeric() && old.is_numeric()) && !own.is_nested() {
                true => format!("CAST({name} AS TEXT) AS c{column}"),
                false => format!("{name} AS c{column}"),
            }
        };
        let (values, all) = (list(&self.columns, value, ", "), list(&self.columns, plain, ", "));
        let sql = format!(
            "SELECT {all}, sum(side) AS n FROM (SELECT {values}, -1 AS side FROM old UNION ALL SELECT {values}, 1 AS side FROM new) \
             GROUP BY {all} HAVING sum(side) <> 0"
        );
        let read = |schema, files| -> Result<InputProvider> { self.keeper.read_partitioned(schema, files) };
        let (query, inputs) = Keeper::generated(
            &sql,
            [("old", read(&self.old_schema, before)?), ("new", read(&self.query.schema, after)?)],
        )?;
        Ok((query.schema(), self.keeper.stored("differences", None, self.keeper.write(&query, &inputs, 0)?)))
    }

    /// A changed row's old form comes just before its new one.
    fn samples(
        &self,
        differing: &[usize],
        collect: impl Fn(&str, usize) -> Result<Vec<Vec<Option<String>>>>,
    ) -> Result<Preview> {
        let is_key = |column: &usize| self.key.iter().flatten().any(|own| own == column);
        let mut shown = self.columns.clone();
        shown.sort_by_key(|column| (!is_key(column), !differing.contains(column)));
        shown.truncate(SAMPLE_COLUMNS);
        shown.sort_unstable();
        let identifies = |column: &usize| match self.key {
            Some(_) => is_key(column),
            None => !differing.contains(column) && !self.query.schema.field(*column).data_type().is_nested(),
        };
        let order = list(&Vec::from_iter(shown.iter().copied().filter(identifies)), |at| format!("c{at}, "), "");
        // Rows are collected in the order of their texts, so each starts with its place.
        let sql = format!(
            "SELECT 100 + row_number() OVER (ORDER BY {order}n), CASE WHEN n > 0 THEN '+' ELSE '-' END, {} \
             FROM (SELECT * FROM differences ORDER BY {order}n LIMIT {SAMPLE_ROWS})",
            list(&shown, plain, ", ")
        );
        let mut rows = Vec::from_iter(collect(&sql, SAMPLE_ROWS)?.into_iter().map(|mut row| row.split_off(1)));
        rows.iter_mut().flatten().flatten().for_each(|cell| *cell = truncate_chars(cell, Preview::CELL_CHARS));
        withhold(
            &mut rows,
            &Vec::from_iter(
                [false].into_iter().chain(shown.iter().map(|&column| self.query.sensitivity.columns[column])),
            ),
        );
        Ok(Preview {
            columns: [String::new()].into_iter().chain(shown.iter().map(|&column| self.name(column).clone())).collect(),
            rows,
        })
    }
}
