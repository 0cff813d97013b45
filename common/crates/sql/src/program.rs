//! All of a job's SQL, validated, with the tables in the order in which they can be built.

use std::collections::HashMap;
use std::sync::OnceLock;

use datafusion::sql::parser::Statement;
use datafusion::sql::resolve::resolve_table_references;
use datafusion::sql::sqlparser::ast;
use thresher_base::digest::Digest;
use thresher_base::parallel::try_map_deep;
use thresher_base::resources::default_threads;
use thresher_base::{Error, Result};
use thresher_job::{Job, JobFile, Params, Table, dependency_order};

use super::blocking::block_on;
use super::catalog::refers_to;
use super::checks::{CheckDependencies, Checks};
use super::column_use::ColumnUse;
use super::input::Input;
use super::query::{Optimize, Query, Reads};
use super::spelling::Spellings;
use super::sql_error::SqlError;
use super::subject::Subject;
use super::syntax::Tokens;

const MAX_VIEW_DEPTH: usize = 32;

#[derive(Debug)]
pub struct Program {
    /// Each query comes after those whose tables it reads.
    pub queries: Vec<Query>,
    /// Likewise. A query that reads one has its SQL in it.
    pub views: Vec<Query>,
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

    /// Fails with the errors of all SQL, except that which reads a table with an error.
    pub fn compile_with(job: &Job, when: Optimize) -> Result<Self> {
        let (mut checks, mut inputs, mut errors) = (HashMap::new(), HashMap::new(), Vec::new());
        for source in &job.sources {
            let schema = source.schema();
            match Checks::validate((&source.name, &schema), &source.checks, &job.params, &job.file) {
                Ok(dependencies) => drop(checks.insert(source.name.clone(), dependencies)),
                Err(error) => errors.push(error),
            }
            let sensitive = source.columns.iter().map(|column| column.sensitive).collect();
            let input = Input { schema, partition_columns: source.partition_columns.clone(), sensitive };
            inputs.insert(source.name.as_str(), input);
        }
        let (queries, views) = compile_tables(job, when, &mut inputs, &mut errors)?;

        let in_order =
            job.sources.iter().map(|source| &source.name).chain(queries.iter().map(|query| &query.table.name));
        let all: Vec<_> = in_order.map(|name| (name.clone(), inputs[name.as_str()].clone())).collect();
        let tables = job.tables.iter().chain(&job.views).map(|table| &table.name);
        let failed = Vec::from_iter(tables.filter(|name| !inputs.contains_key(name.as_str())).chain(&job.broken));
        let follows_from_another = |error: &Error| {
            let names =
                |cause: &str, name: &String| cause.to_lowercase().contains(&format!("table `{}`", name.to_lowercase()));
            matches!(error, Error::Job { cause, .. } if failed.iter().any(|name| names(cause, name)))
        };
        let mut subjects = Vec::new();
        for subject in &all {
            match block_on(Subject::compile(job, subject, &all, &views)) {
                Ok(subject) => subjects.push(subject),
                Err(error) => errors.extend(Some(error).filter(|error| !follows_from_another(error))),
            }
        }
        Error::all(errors)?;
        Ok(Self { queries, views, subjects, checks, file: job.file.clone(), column_uses: OnceLock::new() })
    }

    /// That of a table or a view.
    pub fn query(&self, name: &str) -> Option<&Query> {
        self.queries.iter().chain(&self.views).find(|query| query.table.name == name)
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

/// Gives the stored tables and the views, and adds both to `inputs`.
fn compile_tables<'a>(
    job: &'a Job,
    when: Optimize,
    inputs: &mut HashMap<&'a str, Input>,
    errors: &mut Vec<Error>,
) -> Result<(Vec<Query>, Vec<Query>)> {
    let tables = Vec::from_iter(job.tables.iter().chain(&job.views));
    let names = job.sources.iter().map(|source| &source.name).chain(tables.iter().map(|table| &table.name));
    let names = Vec::from_iter(names.chain(&job.broken).map(String::as_str));
    let named = try_map_deep(default_threads(), &tables, |table| {
        let named = Tokens::of(&table.sql).and_then(|tokens| names_read(&tokens, &job.params, &names));
        Ok(named.map_err(|error| error.in_file(&job.file, &table.sql)))
    })?;
    errors.extend(named.iter().filter_map(|named| named.clone().err()));
    let position = |name: &&str| tables.iter().position(|table| table.name == *name);
    let dependencies = Vec::from_iter(named.iter().map(|named| named.iter().flatten().filter_map(position).collect()));
    let order = dependency_order(&dependencies).unwrap_or_else(|cycle| {
        errors.push(cycle_error(job, &Vec::from_iter(cycle.iter().map(|&index| tables[index]))));
        Vec::new()
    });

    let waiting = Vec::from_iter(order.iter().filter_map(|&index| Some((tables[index], named[index].as_ref().ok()?))));
    let (mut queries, mut views, mut rest) = (Vec::new(), Vec::new(), &waiting[..]);
    while !rest.is_empty() {
        let count = rest.iter().take_while(|(_, named)| named.iter().all(|name| inputs.contains_key(name))).count();
        // The first that is not ready reads a table with an error.
        let ready = &rest[..count];
        rest = &rest[count.max(1)..];
        let compile = |&(table, named): &(&Table, &Vec<&str>)| {
            let (views, reads) = through_views(named, &views, &names);
            if views.iter().any(|view| view.view_depth >= MAX_VIEW_DEPTH) {
                let cause = format!("this reads views that are over the limit of {MAX_VIEW_DEPTH} deep");
                return Ok(Err(job.file.error(&table.sql.span, cause, "remove `view` from one of them")));
            }
            let inputs = reads.into_iter().map(|name| (name.to_owned(), inputs[name].clone())).collect();
            let others: Vec<&str> = names.iter().copied().filter(|name| *name != table.name).collect();
            Ok(Query::compile(job, table, Reads { names: named, views, inputs }, &others, when))
        };
        for ((table, _), query) in ready.iter().zip(try_map_deep(default_threads(), ready, compile)?) {
            let Ok(query) = query.map_err(|error| errors.push(error)) else { continue };
            let input = Input {
                schema: query.schema.clone(),
                partition_columns: query.partition_columns.clone(),
                sensitive: query.sensitivity.columns.clone(),
            };
            inputs.insert(&table.name, input);
            if table.is_view { views.push(query) } else { queries.push(query) }
        }
    }
    Ok((queries, views))
}

/// The views among what some SQL has `named`; and those of `all` names that it reads, itself or through these.
pub(super) fn through_views<'v, 'n>(
    named: &[&str],
    views: &'v [Query],
    all: &[&'n str],
) -> (Vec<&'v Query>, Vec<&'n str>) {
    let views = Vec::from_iter(views.iter().filter(|view| named.contains(&view.table.name.as_str())));
    let is_read = |name: &&str| {
        named.contains(name) && views.iter().all(|view| view.table.name != *name)
            || views.iter().flat_map(|view| &view.reads).any(|read| read == name)
    };
    let reads = all.iter().copied().filter(is_read).collect();
    (views, reads)
}

/// Which of `names` some SQL reads. An unknown name is left for planning to report.
pub(super) fn names_read<'a>(tokens: &Tokens, params: &Params, names: &[&'a str]) -> Result<Vec<&'a str>, SqlError> {
    let spellings = Spellings::default().with_fallback(tokens.quoted_names());
    let query = tokens.query(&spellings, params)?.tree;
    let statement = Statement::Statement(Box::new(ast::Statement::Query(Box::new(query))));
    let (references, _) =
        resolve_table_references(&statement, false).map_err(|error| SqlError::planning(&error, tokens, names))?;
    Ok(names.iter().copied().filter(|name| references.iter().any(|reference| refers_to(reference, name))).collect())
}

fn cycle_error(job: &Job, cycle: &[&Table]) -> Error {
    let (names, sql) = (Vec::from_iter(cycle.iter().map(|table| table.name.as_str())), &cycle[0].sql);
    let at = Tokens::of(sql).ok().and_then(|tokens| tokens.find_table(names[1]));
    let cause = format!("the tables form a cycle: {}", names.join(" -> "));
    SqlError::new(at, cause, "a table cannot read itself, directly or through others").in_file(&job.file, sql)
}
