//! All of a job's SQL, validated, with the tables in the order in which they can be built.

use std::collections::HashMap;
use std::sync::OnceLock;

use datafusion::sql::parser::Statement;
use datafusion::sql::resolve::resolve_table_references;
use datafusion::sql::sqlparser::ast;
use futures::executor::block_on;
use thresher_base::digest::Digest;
use thresher_base::parallel::try_map_deep;
use thresher_base::resources::default_threads;
use thresher_base::{Error, Result};
use thresher_job::{Job, JobFile, Params, dependency_order};

use super::catalog::refers_to;
use super::checks::{CheckDependencies, Checks};
use super::column_use::ColumnUse;
use super::input::Input;
use super::query::{Optimize, Query};
use super::spelling::Spellings;
use super::sql_error::SqlError;
use super::subject::Subject;
use super::syntax::Tokens;

#[derive(Debug)]
pub struct Program {
    /// Each query comes after those whose tables it reads.
    pub queries: Vec<Query>,
    /// The sources and then the tables, each in the order of the run.
    pub subjects: Vec<Subject>,
    checks: HashMap<String, CheckDependencies>,
    file: JobFile,
    /// Those of all tables together, by source or table.
    column_uses: OnceLock<Result<HashMap<String, ColumnUse>>>,
}

impl Program {
    pub fn compile(job: &Job) -> Result<Self> {
        Self::compile_with(job, Optimize::Now)
    }

    pub fn compile_with(job: &Job, when: Optimize) -> Result<Self> {
        let mut checks = HashMap::new();
        let mut inputs = HashMap::new();
        for source in &job.sources {
            let schema = source.schema();
            let dependencies = Checks::validate((&source.name, &schema), &source.checks, &job.params, &job.file)?;
            checks.insert(source.name.clone(), dependencies);
            let sensitive = source.columns.iter().map(|column| column.sensitive).collect();
            let input = Input { schema, partition_columns: source.partition_columns.clone(), sensitive };
            inputs.insert(source.name.as_str(), input);
        }

        let sources = job.sources.iter().map(|source| source.name.as_str());
        let names: Vec<&str> = sources.chain(job.tables.iter().map(|table| table.name.as_str())).collect();
        let reads = try_map_deep(default_threads(), &job.tables, |table| {
            names_read(&table.sql.text, &job.params, &names).map_err(|error| error.in_file(&job.file, &table.sql))
        })?;
        let position = |name: &&str| job.tables.iter().position(|table| table.name == *name);
        let dependencies: Vec<Vec<usize>> =
            reads.iter().map(|names| names.iter().filter_map(position).collect()).collect();

        let order = dependency_order(&dependencies).map_err(|cycle| cycle_error(job, &cycle))?;
        let (mut queries, mut rest) = (Vec::new(), &order[..]);
        while !rest.is_empty() {
            let is_ready = |index: &&usize| reads[**index].iter().all(|name| inputs.contains_key(name));
            let ready;
            (ready, rest) = rest.split_at(rest.iter().take_while(is_ready).count());
            let compile = |&index: &usize| {
                let table = &job.tables[index];
                let read = reads[index].iter().map(|&name| (name.to_owned(), inputs[name].clone())).collect();
                let others: Vec<&str> = names.iter().copied().filter(|name| *name != table.name).collect();
                Query::compile(job, table, read, &others, when)
            };
            for (&index, query) in ready.iter().zip(try_map_deep(default_threads(), ready, compile)?) {
                let input = Input {
                    schema: query.schema.clone(),
                    partition_columns: query.partition_columns.clone(),
                    sensitive: query.sensitivity.columns.clone(),
                };
                inputs.insert(&job.tables[index].name, input);
                queries.push(query);
            }
        }

        let in_order =
            job.sources.iter().map(|source| &source.name).chain(queries.iter().map(|query| &query.table.name));
        let all: Vec<_> = in_order.map(|name| (name.clone(), inputs[name.as_str()].clone())).collect();
        let mut subjects = Vec::new();
        for subject in &all {
            subjects.push(block_on(Subject::compile(job, subject, &all))?);
        }
        Ok(Self { queries, subjects, checks, file: job.file.clone(), column_uses: OnceLock::new() })
    }

    pub fn subject(&self, name: &str) -> Option<&Subject> {
        self.subjects.iter().find(|subject| subject.name == name)
    }

    /// How all tables together use the columns of a source or a table. It optimizes those that have waited.
    pub fn column_use(&self, input: &str) -> Result<ColumnUse> {
        let of_all = || {
            let optimized =
                try_map_deep(default_threads(), &self.queries, |query| query.optimized(&self.file).cloned())?;
            let mut uses: HashMap<String, ColumnUse> = HashMap::new();
            for (query, optimized) in self.queries.iter().zip(optimized) {
                query
                    .reads
                    .iter()
                    .zip(optimized.column_uses)
                    .for_each(|(read, own)| uses.entry(read.clone()).or_default().add(own));
            }
            Ok(uses)
        };
        Ok(self.column_uses.get_or_init(of_all).as_ref().map_err(Clone::clone)?.get(input).cloned().unwrap_or_default())
    }

    /// Whether any SQL of the job uses `$date`.
    pub fn reads_execution_day(&self, params: &Params) -> bool {
        let is_in_checks = |subject: &Subject| {
            subject.row_checks.iter().any(|check| check.reads_execution_day)
                || subject.checks.iter().any(|check| check.reads_execution_day)
                || self.checks_read_execution_day(&subject.name, params)
        };
        self.queries.iter().any(|query| query.reads_execution_day) || self.subjects.iter().any(is_in_checks)
    }

    /// Whether a check of the source uses `$date`.
    pub fn checks_read_execution_day(&self, source: &str, params: &Params) -> bool {
        self.checks.get(source).is_some_and(|checks| params.has_execution_day(&checks.params))
    }

    /// A digest of the values of the parameters that a source's checks use.
    pub fn check_params(&self, source: &str) -> Digest {
        Digest::of(&self.checks.get(source).map(|checks| &checks.params))
    }

    /// Whether a check of the source calls a function such as `now()` or `random()`.
    pub fn checks_are_volatile(&self, source: &str) -> bool {
        self.checks.get(source).is_some_and(|checks| checks.volatile)
    }
}

/// Which of `names` some SQL reads. An unknown name is left for planning to report.
pub(super) fn names_read<'a>(sql: &str, params: &Params, names: &[&'a str]) -> Result<Vec<&'a str>, SqlError> {
    let tokens = Tokens::new(sql)?;
    let spellings = Spellings::default().with_fallback(tokens.quoted_names());
    let query = tokens.query(&spellings, params)?.tree;
    let statement = Statement::Statement(Box::new(ast::Statement::Query(Box::new(query))));
    let (references, _) =
        resolve_table_references(&statement, false).map_err(|error| SqlError::planning(&error, &tokens, names))?;
    Ok(names.iter().copied().filter(|name| references.iter().any(|reference| refers_to(reference, name))).collect())
}

fn cycle_error(job: &Job, cycle: &[usize]) -> Error {
    let names: Vec<&str> = cycle.iter().map(|&index| job.tables[index].name.as_str()).collect();
    let sql = &job.tables[cycle[0]].sql;
    let at = Tokens::new(&sql.text).ok().and_then(|tokens| tokens.find_table(names[1]));
    let cause = format!("the tables form a cycle: {}", names.join(" -> "));
    SqlError::new(at, cause, "a table cannot read itself, directly or through others").in_file(&job.file, sql)
}
