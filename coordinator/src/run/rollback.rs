//! Makes the output that of an earlier commit, by a commit of its own.

use std::collections::{HashMap, HashSet};

use thresher_base::parallel::try_map;
use thresher_base::wording::abbreviated_list;
use thresher_base::{Error, Result};
use thresher_common::table::new_part_name;
use thresher_formats::output::PartitionKey;
use thresher_storage::{self as storage};

use super::{Context, losses, publish};
use crate::manifest::{InputFile, Manifest, StoredFile};
use crate::pages::Details;
use crate::plan::gates::{Loss, LossCause};
use crate::report::{Report, Status, TableReport};
use crate::store::{self, Store, commits, history, verify};

/// `run` names the commit, by default the previous one.
pub fn rollback(
    context: &Context,
    store: &mut Store,
    old: &Manifest,
    run: Option<&str>,
    report: &mut Report,
    details: &Details,
) -> Result<()> {
    let output = &context.job.output;
    let commit = choose_commit(context, old, run)?;
    let mut new = if *commit == old.commit { old.clone() } else { commits::load_restorable(output, commit, old)? };
    context.check_files_allowed(&new)?;
    let lost = losses_of(context, old, &new);
    losses::confirm(context, &lost, old, report)?;

    context.begin_stage(&format!("restoring the commit of run {commit}"), 0);
    let missing = check_restorable(context, store, old, &mut new, commit)?;
    stage_retired_files(context, old, &mut new)?;
    // Messages that have landed since are input now, and must not land again.
    new.topics.clone_from(&old.topics);
    store.describe_delta_tables(old, &mut new);
    // The commit may be from before a column was marked, and its tables from other SQL.
    let may_be_sensitive = context.job.sources.iter().any(|source| source.has_sensitive_column());
    for (name, table) in &new.tables {
        let entry = TableReport {
            diff: None,
            rows: table.files().filter(|file| file.staged.is_some()).map(|file| file.rows).sum(),
            stored_rows: table.files().map(|file| file.rows).sum(),
            rebuilt: old.tables.get(name) != Some(table),
            path: table.export.as_ref().map_or(name, |export| &export.path).clone(),
            preview: table.preview.clone().filter(|_| !may_be_sensitive),
        };
        report.tables.insert(name.clone(), entry);
    }
    report.restored = Some(commit.clone());
    losses::announce(&lost, old, report);
    publish::set_lineage(context, old, &mut new, &missing, &HashSet::new(), report);
    publish::publish(context, store, old, &mut new, report, details)
}

/// A run that changed no file stands for the commit that it found.
fn choose_commit<'m>(context: &Context, old: &'m Manifest, run: Option<&str>) -> Result<&'m String> {
    let output = &context.job.output;
    let kept = || [&old.commit].into_iter().chain(&old.earlier);
    let remedy = || match old.earlier.is_empty() {
        true => "this output keeps only its current commit; `keep_commits` in the job file says how many it keeps"
            .to_owned(),
        false => format!("name one of the runs whose commit is kept: {}", abbreviated_list(&old.earlier)),
    };
    let Some(run) = run else {
        return old.earlier.first().ok_or_else(|| Error::usage(format!("{output} has no earlier commit"), remedy()));
    };
    let listed = history::runs(output)?.into_iter().find(|listed| listed == run);
    let report =
        listed.and_then(|run| history::report(output, &run)).filter(|report| report.status == Status::Succeeded);
    let found = report.as_ref().and_then(|report| report.commit.as_ref());
    kept().find(|commit| *commit == run || Some(*commit) == found).ok_or_else(|| {
        let cause = match report.is_some() {
            true => format!("the commit of run {run} is no longer kept"),
            false => format!("no run {run} has published anything in {output}"),
        };
        Error::usage(cause, remedy())
    })
}

/// The rows that only later commits have.
fn losses_of(context: &Context, old: &Manifest, new: &Manifest) -> Vec<Loss> {
    let mut lost = Vec::new();
    for (name, stored) in old.sources.iter().filter(|(_, stored)| !stored.mirror) {
        let is_dropped = |key: &PartitionKey, input: &InputFile| {
            let restored = new.sources.get(name).and_then(|source| source.partitions.get(key));
            restored.is_none_or(|restored| restored.inputs.iter().all(|other| other.identity() != input.identity()))
        };
        lost.extend(losses::of_partitions(
            context.job,
            (name, LossCause::Rollback),
            stored.partitions.iter(),
            is_dropped,
        ));
    }
    lost
}

/// Fails unless every file of `new` is there, or belongs to a state. Returns those of `old` that are not.
fn check_restorable(
    context: &Context,
    store: &Store,
    old: &Manifest,
    new: &mut Manifest,
    commit: &str,
) -> Result<HashSet<String>> {
    let output = &context.job.output;
    let mut missing: HashSet<String> = store::missing_files(output, old)?.into_iter().collect();
    missing.extend(store.lost_files().iter().cloned());
    new.forget_states(&missing.iter().cloned().chain(verify::lost_states(output, new, old)?).collect());
    let replaced = commits::files_not_in(old, new);
    let staying = commits::files_by_name(old).into_iter().filter(|(name, _)| !replaced.contains_key(name));
    let fault = match staying.map(|(_, file)| &file.path).find(|path| missing.contains(*path)) {
        Some(path) => Some(format!("{path} is gone or altered")),
        None => verify::fault_of_retired(output, new, old, &mut HashSet::new())?,
    };
    match fault {
        None => Ok(missing),
        Some(fault) => Err(Error::output(
            output,
            format!("the commit of run {commit} cannot be restored: {fault}"),
            "restore that file from a backup; or `verify --repair` rebuilds the current commit, and gives that one up",
        )),
    }
}

/// Puts the files that only `new` has into staging, as if tasks had written them.
fn stage_retired_files(context: &Context, old: &Manifest, new: &mut Manifest) -> Result<()> {
    let (output, staged) = (&context.job.output, &context.staged);
    // A store cannot refuse a removal that comes late. The run that replaced a file may have stalled before it removed
    // it, so the file must not come back under the same name.
    let takes_new_name = |file: &StoredFile| {
        let is_in_delta_table = old.is_in_delta_table(&file.path) || new.is_in_delta_table(&file.path);
        !storage::capabilities(output).atomic_rename && !is_in_delta_table && new.exports().all(|own| own != file)
    };
    // The commit checks that each is there.
    let restored = try_map(&Vec::from_iter(commits::files_not_in(new, old)), |(name, file)| {
        let kept = commits::retired_file(output, old, name, file)?;
        let (mut name, mut path) = (name.clone(), file.path.clone());
        if takes_new_name(file) {
            name = new_part_name(".parquet");
            path = format!("{}/{name}", file.folder_and_name().0);
        }
        let is_in_place = kept == output.join(&file.path);
        if !is_in_place {
            storage::duplicate(&kept, &staged.join(&name))?;
        }
        Ok((file.path.clone(), (path, Some(name), is_in_place)))
    })?;
    let mut restored = HashMap::<_, _>::from_iter(restored);
    for file in new.all_files_mut() {
        let unchanged = (file.path.clone(), None, false);
        (file.path, file.staged, file.is_in_place) = restored.remove(&file.path).unwrap_or(unchanged);
    }
    Ok(())
}
