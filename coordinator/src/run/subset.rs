//! `--select`: a run of a part of a job. What the manifest has of the rest is set aside, and put back unchanged.

use std::collections::BTreeSet;

use thresher_base::wording::{abbreviated_list, did_you_mean};
use thresher_base::{Error, Result};
use thresher_job::Job;
use thresher_sql::{Program, Subject};

use super::Context;
use crate::manifest::Manifest;
use crate::report::Report;
use crate::request::{Request, Scope};

/// These names, and all that they read or are checked against. Nothing is needed for one that `is_given`.
pub fn needed<'a>(
    job: &Job,
    program: Option<&Program>,
    names: impl IntoIterator<Item = &'a str>,
    is_given: impl Fn(&str) -> bool,
) -> BTreeSet<String> {
    let (mut needed, mut open) = (BTreeSet::new(), Vec::from_iter(names.into_iter().map(str::to_owned)));
    while let Some(name) = open.pop() {
        if needed.insert(name.clone()) && !is_given(&name) {
            let references = job.source(&name).into_iter().flat_map(|source| source.references());
            open.extend(references.map(|(_, reference)| reference.target.clone()));
            open.extend(
                program.and_then(|program| program.query(&name)).into_iter().flat_map(|query| query.names.clone()),
            );
            open.extend(
                program.and_then(|program| program.subject(&name)).into_iter().flat_map(Subject::read_again).cloned(),
            );
        }
    }
    needed
}

/// The tables and views that read any of these, however indirectly.
fn dependents(program: &Program, mut names: BTreeSet<String>) -> BTreeSet<String> {
    let queries = || program.queries.iter().chain(&program.views);
    while let Some(reader) = queries()
        .find(|query| !names.contains(&query.table.name) && query.names.iter().any(|name| names.contains(name)))
    {
        names.insert(reader.table.name.clone());
    }
    names
}

/// The names of all that the request is for, unless that is the whole job.
pub(super) fn selected(job: &Job, program: &Program, request: &Request) -> Result<Option<BTreeSet<String>>> {
    if request.select.is_empty() {
        return Ok(None);
    }
    if !matches!(request.scope, Scope::Changed | Scope::Partitions(_)) {
        let cause = "--full-refresh drops all that is stored, so it cannot be limited by --select";
        return Err(Error::usage(cause, "--select alone rebuilds what has changed"));
    }
    let tables = job.tables.iter().chain(&job.views).map(|table| table.name.as_str());
    let (known, mut names) =
        (Vec::from_iter(tables.chain(job.sources.iter().map(|source| &*source.name))), BTreeSet::new());
    for written in &request.select {
        // What a table needs is always selected, so dbt's `+T` is the same as `T`.
        let name = written.trim_matches('+');
        if !known.contains(&name) {
            let cause = format!("--select {written}: the job has no such table");
            return Err(Error::usage(cause, did_you_mean(name, known)));
        }
        let own = BTreeSet::from([name.to_owned()]);
        names.extend(if written.ends_with('+') { dependents(program, own) } else { own });
    }
    Ok(Some(needed(job, Some(program), names.iter().map(String::as_str), |_| false)))
}

/// Leaves only what belongs to the narrowed `job`.
pub(super) fn set_aside(job: &Job, manifest: &mut Manifest) {
    manifest.sources.retain(|name, _| job.has(name));
    manifest.tables.retain(|name, _| job.has(name));
    manifest.checks.retain(|name, _| job.has(name));
    manifest.states.retain(|name, _| job.has(name));
}

pub(super) fn put_back(context: &Context, old: &Manifest, new: &mut Manifest, report: &mut Report) -> Result<()> {
    let job = context.job;
    for (name, table) in old.tables.iter().filter(|(name, _)| !job.has(name)) {
        let paths = [Some(name), table.export.as_ref().map(|file| &file.path)];
        let overlaps = |one: &str, other: &str| one.split('/').zip(other.split('/')).all(|(one, other)| one == other);
        let own =
            job.tables.iter().flat_map(|table| [Some(&table.name), table.export.as_ref().map(|export| &export.path)]);
        if let Some(taken) = own.flatten().find(|own| paths.iter().flatten().any(|path| overlaps(own, path))) {
            let cause = format!("`{taken}` in the output still belongs to the table `{name}`, which is not selected");
            return Err(Error::usage(cause, "`submit` without --select"));
        }
    }
    let mut rest = old.clone();
    new.sources.extend(rest.sources.extract_if(.., |name, _| !job.has(name)));
    new.tables.extend(rest.tables.extract_if(.., |name, _| !job.has(name)));
    new.checks.extend(rest.checks.extract_if(.., |name, _| !job.has(name)));
    new.states.extend(rest.states.extract_if(.., |name, _| !job.has(name)));
    new.epoch = old.epoch;

    let sources =
        new.sources.iter().filter(|(name, source)| old.sources.get(*name) != Some(source)).map(|(name, _)| name);
    let tables = new.tables.iter().filter(|(name, table)| old.tables.get(*name) != Some(table)).map(|(name, _)| name);
    let mut behind = dependents(context.program, sources.chain(tables).cloned().collect());
    behind.retain(|name| !job.has(name) && old.tables.contains_key(name));
    report.warnings.extend((!behind.is_empty()).then(|| {
        format!(
            "these tables were not selected, and stay as they are although what they read has changed: {}",
            abbreviated_list(behind)
        )
    }));
    Ok(())
}
