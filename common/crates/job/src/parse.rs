//! From a job's files to a [`Job`]. An error in one source, table or test does not hide those in the others.

use std::collections::BTreeMap;
use std::sync::Arc;

use thresher_base::wording::did_you_mean;
use thresher_base::{Error, Location, Result};

use super::entry::{self, Entry, Fields};
use super::{
    Alert, Check, Job, JobFile, Overrides, Params, Source, Table, TableFormat, UnitTest, dependency_order, keys, table,
};

#[derive(Default)]
struct Errors {
    all: Vec<Error>,
    /// The sources and tables that have one.
    broken: Vec<String>,
}

impl Errors {
    fn keep<T>(&mut self, result: Result<T>) -> Option<T> {
        result.map_err(|error| self.all.push(error)).ok()
    }

    /// The sources or tables that are valid. There is a result for each entry.
    fn valid<T>(&mut self, entries: &[Entry], results: Vec<Result<T>>) -> Vec<T> {
        let broken = entries.iter().zip(&results).filter(|(_, result)| result.is_err());
        self.broken.extend(broken.map(|(entry, _)| entry.key.to_owned()));
        results.into_iter().filter_map(|result| self.keep(result)).collect()
    }
}

pub(super) fn parse(file: JobFile, overrides: &Overrides) -> Result<(Job, Vec<Error>)> {
    let mut errors = Errors::default();
    match parse_job(&file, overrides, &mut errors) {
        Ok(job) => Ok((job, errors.all)),
        Err(error) => Err(Error::all([errors.all, vec![error.clone()]].concat()).err().unwrap_or(error)),
    }
}

fn parse_job(file: &JobFile, overrides: &Overrides, errors: &mut Errors) -> Result<Job> {
    let parts = Vec::from_iter(file.parts().filter(|part| part.attached.is_none_or(|file| !file.is_sql)));
    let documents = Error::gather(parts.iter().map(|part| entry::parse(file, *part)))?;
    let roots = Vec::from_iter(parts.iter().zip(&documents).map(|(part, document)| Entry::root(file, *part, document)));
    let known = |index| if index == 0 { keys::JOB } else { keys::INCLUDED };
    let files = Error::gather(roots.iter().enumerate().map(|(index, root)| root.table(known(index))))?;
    let root = &files[0];
    let dialect = root.read("dialect", |dialect| dialect.choice(keys::DIALECTS))?.unwrap_or_default();
    let entries_of = |key| {
        let entries = Error::gather(files.iter().map(|fields| fields.entries_of(key)))?;
        Ok::<_, Error>(Vec::from_iter(entries.into_iter().flatten().map(|entry| entry.in_dialect(dialect))))
    };
    for include in files.iter().filter_map(|fields| fields.get("include")) {
        errors.keep(include.names());
    }

    let name = errors.keep(root.require("name", "name = \"my-job\"").and_then(Entry::non_empty_text));
    let declared_params = Params::parse(root.get("params"))?;
    let environment = chosen_environment(root, &declared_params, overrides, errors)?;
    let in_environment = |key| environment.as_ref().and_then(|fields| fields.get(key));
    let mut location = |key, overridden: &Option<Location>| {
        let location = match (overridden, in_environment(key).or(root.get(key))) {
            (Some(location), declared) => declared.map(Entry::non_empty_text).transpose().map(|_| location.clone()),
            (None, Some(declared)) => declared.location(file.folder()),
            (None, None) => {
                let remedy = format!("add `{key} = \"folder\"` at the top, or pass --{key}");
                Err(file.error(&(0..0), format!("`{key}` is missing"), remedy))
            }
        };
        errors.keep(location).unwrap_or_else(Location::root)
    };
    let (input, output) = (location("input", &overrides.input), location("output", &overrides.output));
    let params = declared_params.replaced_by(in_environment("params"))?.with_settings(&overrides.set)?;

    let (source_entries, table_entries) = (entries_of("sources")?, entries_of("tables")?);
    if source_entries.is_empty() {
        let declared = root.require("sources", "[sources.NAME.columns]")?;
        return Err(declared.error("the job has no source", "add `[sources.NAME.columns]`"));
    }
    check_names(source_entries.iter().chain(&table_entries))?;
    let mut dataset_checks = Vec::new();
    let sources = source_entries.iter().map(|entry| Source::parse(entry, &input, &mut dataset_checks)).collect();
    let sources = errors.valid(&source_entries, sources);
    let ordered = errors.keep(order_sources(file, &sources, &errors.broken.clone()));
    let sources = ordered.unwrap_or_else(|| sources.into_iter().map(Arc::new).collect());
    let format = errors.keep(TableFormat::default().overridden_by(root)).unwrap_or_default();
    let tables = errors.valid(&table_entries, table::parse_all(&table_entries, format, &mut dataset_checks));
    let (views, mut tables): (Vec<_>, Vec<_>) = tables.into_iter().partition(|table| table.is_view);
    check_inputs_of_changes(file, &sources, &mut tables, &views, errors);

    let (source_names, table_names) = (names(&source_entries), names(&table_entries));
    let test_entries = entries_of("tests")?;
    let mut tests = Vec::new();
    for (index, entry) in test_entries.iter().enumerate() {
        tests.extend(errors.keep(match test_entries[..index].iter().any(|other| other.key == entry.key) {
            true => Err(entry.key_error(format!("the name `{}` is taken", entry.key), "give each test its own name")),
            false => UnitTest::parse(entry, &params, &source_names, &table_names),
        }));
    }
    Ok(Job {
        file: file.clone(),
        name: name.unwrap_or_default().to_owned(),
        input,
        output,
        params,
        sources,
        tables,
        views,
        tests,
        descriptions: descriptions(source_entries.iter().chain(&table_entries)),
        dialect,
        dataset_checks,
        alert: errors.keep(root.read("alert", Alert::parse)).flatten(),
        keep_commits: errors.keep(root.read("keep_commits", parse_keep_commits)).flatten().unwrap_or(2),
        format,
        broken: errors.broken.clone(),
        other_sources: Vec::new(),
    })
}

fn names<'a>(entries: &[Entry<'a>]) -> Vec<&'a str> {
    entries.iter().map(|entry| entry.key).collect()
}

/// Checks all environments, so that a mistake in one is not first found where it is used.
fn chosen_environment<'a>(
    root: &Fields<'a>,
    params: &Params,
    overrides: &Overrides,
    errors: &mut Errors,
) -> Result<Option<Fields<'a>>> {
    let environments = root.entries_of("env")?;
    for fields in environments.iter().map(|environment| environment.table(keys::ENVIRONMENT)) {
        errors.keep(fields.and_then(|fields| {
            fields.read("input", Entry::non_empty_text).and(fields.read("output", Entry::non_empty_text))?;
            params.clone().replaced_by(fields.get("params"))
        }));
    }
    let Some(name) = &overrides.env else { return Ok(None) };
    let chosen = environments.iter().find(|environment| environment.key == name).ok_or_else(|| {
        Error::usage(format!("--env {name}: the job has no such environment"), did_you_mean(name, names(&environments)))
    })?;
    chosen.table(keys::ENVIRONMENT).map(Some)
}

fn check_inputs_of_changes(
    file: &JobFile,
    sources: &[Arc<Source>],
    tables: &mut Vec<Table>,
    views: &[Table],
    errors: &mut Errors,
) {
    for (table, changes) in tables.iter().filter_map(|table| Some((table, table.changes.as_ref()?))) {
        let checked = match &changes.input {
            input if errors.broken.contains(input) => Ok(()),
            input if views.iter().any(|view| view.name == *input) => {
                let cause = format!("`{input}` is a view, and changes are folded from what is stored");
                Err(file.error(&changes.input_span, cause, "remove its `view`"))
            }
            _ => changes.check_input(sources, tables, file),
        };
        if errors.keep(checked).is_none() {
            errors.broken.push(table.name.clone());
        }
    }
    tables.retain(|table| !errors.broken.contains(&table.name));
}

fn descriptions<'a>(entries: impl Iterator<Item = &'a Entry<'a>>) -> BTreeMap<String, String> {
    let mut all = BTreeMap::new();
    for entry in entries {
        all.extend(entry.description().map(|text| (entry.key.to_owned(), text)));
        let columns = entry.entries().unwrap_or_default().into_iter().filter(|field| field.key == "columns");
        for column in columns.flat_map(|columns| columns.entries().unwrap_or_default()) {
            all.extend(column.description().map(|text| (format!("{}.{}", entry.key, column.key), text)));
        }
    }
    all
}

fn parse_keep_commits(entry: &Entry) -> Result<usize> {
    let count = entry.integer().filter(|count| (1..=100).contains(count));
    count.map(|count| count as usize).ok_or_else(|| entry.expected("a whole number from 1 to 100", "2"))
}

/// Sources and tables share one namespace in SQL, and name folders on disks that may ignore case.
fn check_names<'a>(entries: impl Iterator<Item = &'a Entry<'a>>) -> Result<()> {
    let mut seen = Vec::new();
    for entry in entries {
        let name = entry.key;
        let is_plain = name.chars().all(|c| c.is_alphanumeric() || matches!(c, '_' | '-' | ' '));
        if !is_plain || !name.starts_with(char::is_alphanumeric) || name.len() > 200 {
            return Err(entry.key_error(
                format!("`{name}` cannot name a source or a table, because it also names a folder"),
                "use letters, digits and `_`, and start with a letter",
            ));
        }
        if seen.contains(&name.to_lowercase()) {
            return Err(
                entry.key_error(format!("the name `{name}` is taken"), "give each source and table its own name")
            );
        }
        seen.push(name.to_lowercase());
    }
    Ok(())
}

fn order_sources(file: &JobFile, sources: &[Source], broken: &[String]) -> Result<Vec<Arc<Source>>> {
    let mut dependencies = vec![Vec::new(); sources.len()];
    for (source, source_dependencies) in sources.iter().zip(&mut dependencies) {
        for (check, reference) in source.references() {
            let referenced = &reference.target;
            if broken.contains(referenced) {
                continue;
            }
            let Some(index) = sources.iter().position(|other| other.name == *referenced) else {
                let known = sources.iter().map(|other| other.name.as_str());
                return Err(file.error(
                    &check.span,
                    format!("unknown source `{referenced}`"),
                    did_you_mean(referenced, known),
                ));
            };
            for names in reference.pairs() {
                check_reference_column(file, check, source, &sources[index], names)?;
            }
            source_dependencies.push(index);
        }
    }
    let order = dependency_order(&dependencies).map_err(|cycle| {
        let names: Vec<&str> = cycle.iter().map(|&index| sources[index].name.as_str()).collect();
        let first_reference = sources[cycle[0]].references().find(|(_, reference)| reference.target == names[1]);
        file.error(
            &first_reference.map(|(check, ..)| check.span.clone()).unwrap_or_default(),
            format!("the references form a cycle: {}", names.join(" -> ")),
            "remove one of them; a referenced source is judged first",
        )
    })?;
    Ok(order.into_iter().map(|index| Arc::new(sources[index].clone())).collect())
}

fn check_reference_column(
    file: &JobFile,
    check: &Check,
    source: &Source,
    referenced: &Source,
    (name, their_name): (&String, &String),
) -> Result<()> {
    let column = |of: &Source, name: &str| {
        of.column_index(name).map(|index| of.columns[index].kind).ok_or_else(|| {
            let known = of.columns.iter().map(|column| column.name.as_str());
            file.error(
                &check.span,
                format!("unknown column `{name}` in source `{}`", of.name),
                did_you_mean(name, known),
            )
        })
    };
    let (ours, theirs) = (column(source, name)?, column(referenced, their_name)?);
    if ours.is_nested() {
        let remedy = "unnest it in a table, and give that table the `references`";
        return Err(file.error(&check.span, format!("`{name}` is a {ours}, which cannot be in `on`"), remedy));
    }
    if ours == theirs {
        return Ok(());
    }
    let other = if name == their_name { String::new() } else { format!("`{their_name}` is ") };
    let cause = format!("`{name}` is {ours} in `{}` but {other}{theirs} in `{}`", source.name, referenced.name);
    Err(file.error(&check.span, cause, "declare it with the same type in both sources"))
}
