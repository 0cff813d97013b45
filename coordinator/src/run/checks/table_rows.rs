//! A table's key and row checks. They drop no row: those that fail are copied to `warned/TABLE`, with their reasons.

use std::collections::{BTreeMap, BTreeSet};

use datafusion::catalog::TableProvider;
use thresher_base::digest::Digest;
use thresher_base::wording::sql_text;
use thresher_base::{Error, Result};
use thresher_common::plan::{InputProvider, Step, StepExec};
use thresher_common::step::message::parse_json_messages;
use thresher_common::table::{FailingRows, WriteTable, WrittenFile, failing_rows_schema};
use thresher_formats::output::{PartitionKey, Preview};
use thresher_sql::{Compiled, RowRule, Statement, Subject, quoted};

use super::Judging;
use super::inputs::{Part, SAMPLE_ROWS, canonical_float, samples};
use super::measurements::has_key_within_partitions;
use super::source_rows::RowCheck;
use crate::check_result::{CheckResult, CheckStatus};
use crate::manifest::{Judgement, Measured, StoredCheck};
use crate::pages::columns_mentioned_in;
use crate::run::build::{locate, staged_file};

/// One check on its way to a verdict.
struct Pending<'a> {
    check: &'a Compiled<RowRule>,
    /// Each partition's value is its number of failing rows, and unknown until they are counted.
    entry: StoredCheck,
    due: BTreeSet<PartitionKey>,
    /// Why it cannot be judged, if it cannot.
    obstacle: Option<String>,
}

impl Pending<'_> {
    fn failing_rows(&self, key: &PartitionKey) -> Option<u64> {
        self.entry.partitions.get(key)?.value.number().map(|rows| rows as u64)
    }

    fn may_fail_in(&self, key: &PartitionKey) -> bool {
        self.obstacle.is_none() && self.failing_rows(key) != Some(0)
    }
}

impl<'a> Judging<'_, 'a> {
    pub(super) fn judge_table_rows(&mut self) -> Result<()> {
        let parts = self.parts(&self.subject.name);
        let mut checks: Vec<Pending> =
            self.subject.row_checks.iter().map(|check| self.pending_row_check(check, &parts)).collect();
        if checks.is_empty() {
            return Ok(());
        }
        let of_rows = self.subject.row_checks.iter().map(|check| (&check.name, &check.digest));
        let in_job =
            Vec::from_iter(of_rows.chain(self.subject.checks.iter().map(|check| (&check.name, &check.digest))));
        // Stored rows may have it among their reasons.
        let has_lost_check = self.old.checks.iter().any(|(name, old)| !in_job.contains(&(name, &old.computes)));
        let mut suspect = Vec::new();
        for key in parts.keys().filter(|key| checks.iter().any(|pending| pending.may_fail_in(key))) {
            let is_due = has_lost_check || checks.iter().any(|pending| pending.due.contains(key));
            match self.old.warned.get(key) {
                Some(files) if !is_due && files.iter().all(|file| !self.baseline.missing.contains(&file.path)) => {
                    self.stored.warned.insert(key.clone(), files.clone());
                }
                _ => suspect.push(key),
            }
        }
        if !suspect.is_empty() {
            let mut open: Vec<_> =
                checks.iter_mut().filter(|pending| suspect.iter().any(|key| pending.may_fail_in(key))).collect();
            self.write_failing_rows(&Vec::from_iter(open.iter().map(|pending| pending.check)), &suspect)?;
            let counts = self.count_failing_rows(&suspect)?;
            for Pending { check, entry, .. } in &mut open {
                for &key in &suspect {
                    let rows = counts.get(&(key.clone(), check.name.clone())).copied().unwrap_or(0.0);
                    entry.partitions.entry(key.clone()).or_default().value = Measured::Value(Some(rows));
                }
            }
        }
        for pending in checks {
            self.report_row_check(&pending)?;
            self.stored.checks.insert(pending.check.name.clone(), pending.entry);
        }
        Ok(())
    }

    fn pending_row_check(&self, check: &'a Compiled<RowRule>, parts: &BTreeMap<PartitionKey, Part>) -> Pending<'a> {
        let name = &self.subject.name;
        // Besides a row's own partition, this decides whether it fails.
        let other = match &check.rule {
            RowRule::Key if !has_key_within_partitions(self.subject) => Some(name),
            RowRule::References(reference) => Some(&reference.target),
            RowRule::Key | RowRule::Expect(_) => None,
        };
        let (other_version, obstacle) = (other.map(|other| self.version_of(other)), self.obstacle(&check.name, other));
        let (mut entry, mut due) = (Self::blank_entry(check, ()), BTreeSet::new());
        for (key, part) in parts {
            let version = Digest::of(&(&part.version, &other_version));
            let standing = self.standing(check, &entry, key, &version);
            let standing = standing.filter(|judgement| !judgement.value.is_unknown() || obstacle.is_some()).cloned();
            let judgement = standing.unwrap_or_else(|| {
                due.insert(key.clone());
                let passes = self.rows_in(key) == 0
                    || match &check.rule {
                        RowRule::Key => self.measurements.is_unique(name, key),
                        RowRule::Expect(metric) => self.measurements.value(name, key, metric) == Some(Some(0.0)),
                        RowRule::References(_) => false,
                    };
                Judgement {
                    version,
                    value: if passes { Measured::Value(Some(0.0)) } else { Measured::Unknown },
                    ..Judgement::default()
                }
            });
            entry.partitions.insert(key.clone(), judgement);
        }
        Pending { check, entry, due, obstacle }
    }

    fn rows_in(&self, key: &PartitionKey) -> u64 {
        let partition = self.new.tables.get(&self.subject.name).and_then(|table| table.partitions.get(key));
        partition.into_iter().flat_map(|partition| &partition.files).map(|file| file.rows).sum()
    }

    /// Stages the rows of these partitions that fail any of these checks.
    fn write_failing_rows(&mut self, checks: &[&Compiled<RowRule>], keys: &[&PartitionKey]) -> Result<()> {
        let (context, subject) = (self.context, self.subject);
        let mut inputs = vec![("checked".to_owned(), self.rows_of(&subject.name, keys.iter().copied())?)];
        let (mut flags, mut joins, mut joined) = (String::new(), String::new(), Vec::new());
        let mut reads_sensitive = subject.sensitive.contains(&true);
        for (index, check) in checks.iter().enumerate() {
            let other = format!("other {index}");
            let (rows, Join { flag, join }) = match &check.rule {
                RowRule::Expect(_) => continue,
                RowRule::Key => {
                    let rows = match has_key_within_partitions(subject) {
                        true => self.rows_of(&subject.name, keys.iter().copied())?,
                        false => self.all_rows_of(&subject.name)?,
                    };
                    (rows, Join::of_key(&other, subject))
                }
                RowRule::References(reference) => {
                    let target = self.subject_named(&reference.target)?;
                    reads_sensitive |= target.sensitive.contains(&true);
                    (
                        self.all_rows_of(&reference.target)?,
                        Join::of_reference(&other, (subject, &reference.on), (target, reference.target_columns())),
                    )
                }
            };
            flags += &format!(", {flag} AS \"_errors {index}\"");
            joins += &join;
            joined.push(check.name.clone());
            inputs.push((other, rows));
        }
        let schemas = inputs.iter().map(|(name, rows)| (name.clone(), rows.schema()));
        let query = Statement::generated(&format!("SELECT checked.*{flags} FROM checked{joins}"), schemas)?;
        let table =
            context.job.tables.iter().filter(|table| table.name == subject.name).flat_map(|table| &table.checks);
        let step = FailingRows {
            table: subject.name.clone(),
            schema: subject.schema.clone(),
            sensitive: subject.sensitive.clone(),
            checks: table.filter(|own| checks.iter().any(|check| check.name == own.name)).cloned().collect(),
            joined,
            params: context.job.params.clone(),
            now: context.now,
        };
        let (inputs, stage, folder) = (self.begin(inputs), self.stage(), format!("warned/{}", subject.name));
        let written = context.with_session(|session| {
            let rows = futures::executor::block_on(query.plan(&stage, session, &inputs, context.now))?;
            let failing = StepExec::plan(format!("check {}", subject.name), Step::FailingRows(step.clone()), rows);
            let write = WriteTable::new(&folder, &context.staged, &subject.partition_columns);
            let write = Step::WriteTable(WriteTable { delta: context.delta_files(&folder), ..write });
            let plan = StepExec::plan(format!("write {folder}"), write, failing);
            parse_json_messages::<WrittenFile>(&context.execute_sql(&stage, plan, reads_sensitive)?)
        })?;
        for file in written {
            if !keys.contains(&&file.partition) {
                return Err(Error::internal(format!("checking {} gave rows of {}", subject.name, file.partition)));
            }
            self.stored.warned.entry(file.partition.clone()).or_default().push(staged_file(&folder, &file));
        }
        Ok(())
    }

    /// Runs SQL over `failing`, which has the failing rows of these partitions.
    fn query_failing_rows(&self, sql: &str, keys: &[&PartitionKey], limit: usize) -> Result<Vec<Vec<Option<String>>>> {
        let stored = keys.iter().filter_map(|key| self.stored.warned.get_key_value(key));
        let files = stored.flat_map(|(key, files)| {
            files.iter().map(|file| file.readable_at(locate(self.context, file), key.clone()))
        });
        let files: Vec<_> = files.collect();
        if files.is_empty() {
            return Ok(Vec::new());
        }
        let schema = failing_rows_schema(&self.subject.schema);
        let rows = InputProvider::table(&self.subject.name, &schema, &files, &self.context.parallelism())?;
        let query = Statement::generated(sql, [("failing".into(), schema)])?;
        Ok(self.collect(&query, &self.begin([("failing", rows)]), limit, false)?.rows)
    }

    /// By partition and check.
    fn count_failing_rows(&self, keys: &[&PartitionKey]) -> Result<BTreeMap<(PartitionKey, String), f64>> {
        let columns = self.subject.column_names(&self.subject.partition_columns);
        let columns: String = columns.iter().map(|name| format!("{}, ", quoted(name))).collect();
        let sql = format!(
            "SELECT {columns}_reason, count(*) AS _rows FROM (SELECT {columns}unnest(_errors) AS _reason FROM failing) \
             GROUP BY {columns}_reason"
        );
        let entry = |row: &Vec<Option<String>>| {
            let [.., Some(reason), Some(rows)] = &row[..] else { return None };
            Some(((self.key_of(row), reason.clone()), rows.parse().ok()?))
        };
        let rows = self.query_failing_rows(&sql, keys, usize::MAX)?;
        rows.iter().map(entry).collect::<Option<_>>().ok_or_else(|| Error::internal("failing rows were not counted"))
    }

    fn report_row_check(&mut self, pending: &Pending) -> Result<()> {
        let (check, subject) = (pending.check, &self.subject.name);
        let is_open = |key: &PartitionKey| pending.failing_rows(key).is_none();
        if let Some(obstacle) = pending.obstacle.clone().filter(|_| pending.due.iter().any(is_open)) {
            self.report.checks.push(CheckResult::passed(subject, &check.name, None).failing(check.on_fail, obstacle));
        }
        let rule = RowCheck { name: &check.name, on_fail: check.on_fail, max_percent: check.max_percent };
        let judge =
            |key| Some((key, rule.result(subject, self.label(key), pending.failing_rows(key)?, self.rows_in(key))));
        let mut results: Vec<_> = pending.due.iter().filter_map(judge).collect();
        results.sort_by_cached_key(|(_, result)| result.partition.as_deref().map(crate::pages::natural_sort_key));
        let worst =
            results.iter().map(|(_, result)| result.status).max().filter(|status| *status != CheckStatus::Passed);
        if let Some((key, result)) = results.iter_mut().find(|(_, result)| Some(result.status) == worst) {
            // The other row with the same key may lie in any partition.
            let spans_partitions = matches!(check.rule, RowRule::Key) && !has_key_within_partitions(self.subject);
            let keys = if spans_partitions { self.stored.warned.keys().collect() } else { vec![*key] };
            result.samples = Some(self.samples_of(check, &keys)?);
        }
        self.report.checks.extend(results.into_iter().map(|(_, result)| result));
        Ok(())
    }

    /// The columns that the check is about come first.
    fn samples_of(&self, check: &Compiled<RowRule>, keys: &[&PartitionKey]) -> Result<Preview> {
        let subject = self.subject;
        let names = subject.column_names(&Vec::from_iter(0..subject.sensitive.len()));
        let mut columns = match &check.rule {
            RowRule::Key => subject.key.clone(),
            RowRule::Expect(metric) => columns_mentioned_in(&metric.spec.sql, &names),
            RowRule::References(reference) => {
                reference.on.iter().filter_map(|name| subject.schema.index_of(name).ok()).collect()
            }
        };
        columns.extend(subject.key.iter().copied().chain(0..names.len()));
        let mut seen = BTreeSet::new();
        columns.retain(|column| seen.insert(*column));
        let (names, sensitive) =
            (subject.column_names(&columns), Vec::from_iter(columns.iter().map(|&column| subject.sensitive[column])));
        let selected = Vec::from_iter(names.iter().map(|name| quoted(name))).join(", ");
        let sql = format!("SELECT {selected} FROM failing WHERE array_has(_errors, {})", sql_text(&check.name));
        Ok(samples(names, self.query_failing_rows(&sql, keys, SAMPLE_ROWS)?, &sensitive))
    }
}

/// The SQL that holds the rows of `checked` against other rows.
struct Join {
    /// True for a row that fails.
    flag: String,
    join: String,
}

/// Some columns of a source or a table.
type Columns<'a> = (&'a Subject, &'a [String]);

impl Join {
    /// Nulls are equal here, as in a source's key.
    fn of_key(other: &str, table: &Subject) -> Self {
        let key = (table, &table.column_names(&table.key)[..]);
        let join = Self::join(other, key, key, "IS NOT DISTINCT FROM", " HAVING count(*) > 1");
        Self { flag: format!("({}.n IS NOT NULL)", quoted(other)), join }
    }

    /// A row with a null in `on` passes, as in a source.
    fn of_reference(other: &str, on: Columns, theirs: Columns) -> Self {
        let present: String = on.1.iter().map(|name| format!(" AND checked.{} IS NOT NULL", quoted(name))).collect();
        Self { flag: format!("({}.n IS NULL{present})", quoted(other)), join: Self::join(other, on, theirs, "=", "") }
    }

    /// Each row matches at most one group, so no row is repeated.
    fn join(other: &str, ours: Columns, theirs: Columns, operator: &str, having: &str) -> String {
        let values = |alias: &str, (subject, names): Columns| {
            let value = |name: &String| {
                let column = format!("{alias}.{}", quoted(name));
                let is_float = subject.schema.field_with_name(name).is_ok_and(|field| field.data_type().is_floating());
                if is_float { canonical_float(&column) } else { column }
            };
            Vec::from_iter(names.iter().map(value))
        };
        let (other, ours, theirs) = (quoted(other), values("checked", ours), values("t", theirs));
        let selected = Vec::from_iter(theirs.iter().enumerate().map(|(index, value)| format!("{value} AS k{index}")));
        let keys = Vec::from_iter((0..theirs.len()).map(|index| format!("k{index}"))).join(", ");
        let condition = |(index, value): (usize, &String)| format!("({value} {operator} {other}.k{index})");
        format!(
            " LEFT JOIN (SELECT {keys}, count(*) AS n FROM (SELECT {} FROM {other} t) GROUP BY {keys}{having}) {other} ON {}",
            selected.join(", "),
            Vec::from_iter(ours.iter().enumerate().map(condition)).join(" AND "),
        )
    }
}
