//! `coordinator prune` and `coordinator drop`: runs that remove partitions and read no new input.

use std::collections::BTreeSet;

use chrono::Utc;
use serde_json::json;
use thresher_base::Result;
use thresher_base::wording::{abbreviated_list, counted};
use thresher_common::quality::Counts;
use thresher_formats::output::PartitionKey;
use thresher_job::{Job, Source};
use thresher_sql::Optimize;
use thresher_sql::Program;

use super::args::{DropPartitions, JobArgs, Prune, RemovalArgs};
use super::summary::printable;
use super::{print, submit};
use crate::allow::Allowed;
use crate::manifest::{SourcePartition, StoredSource};
use crate::output;
use crate::plan::gates::LossCause;
use crate::plan::selection::{self, Selection};
use crate::plan::{day_of, partition_label};
use crate::request::{Request, Scope};
use crate::run::{capture, losses, prepare};
use crate::store::CapturedFile;

pub fn prune(args: &Prune) -> Result<u8> {
    remove(&args.job, Scope::Prune { before: args.before, sources: args.source.clone() }, &args.removal)
}

pub fn drop_partitions(args: &DropPartitions) -> Result<u8> {
    remove(&args.job, Scope::Drop { source: args.source.clone(), partitions: args.partition.clone() }, &args.removal)
}

fn remove(job: &JobArgs, scope: Scope, args: &RemovalArgs) -> Result<u8> {
    let request = job.request(scope).map(|request| Request { forget: args.forget.forget, ..request });
    if args.dry_run {
        return dry_run(&request?, args.run.json).map(|()| 0);
    }
    Ok(submit::run_and_print(request, Utc::now().date_naive(), &args.run))
}

/// The stored partitions of a source that a command removes.
fn removed<'a>(
    scope: &Scope,
    source: &Source,
    stored: &'a StoredSource,
) -> Result<Vec<(&'a PartitionKey, &'a SourcePartition)>> {
    let all = stored.partitions.iter();
    Ok(match scope {
        Scope::Prune { before, sources } if stored.dated && (sources.is_empty() || sources.contains(&source.name)) => {
            all.filter(|(key, _)| day_of(key).is_some_and(|day| day < *before)).collect()
        }
        Scope::Drop { source: name, partitions } if *name == source.name => {
            selection::check_droppable(source, stored.partitions.keys())?;
            let selection = Selection::of(source, partitions)?;
            all.filter(|(key, _)| selection.as_ref().is_some_and(|selection| selection.matches(key))).collect()
        }
        _ => Vec::new(),
    })
}

fn dry_run(request: &Request, as_json: bool) -> Result<()> {
    let job = request.job()?;
    let program = prepare(&job, request, &Allowed::default(), Optimize::Now)?;
    let manifest = output::inspect(&job)?;
    let (cause, nothing) = match &request.scope {
        Scope::Prune { before, .. } => (LossCause::Pruned, format!("no stored day is before {before}\n")),
        _ => (LossCause::Dropped, "no stored partition matches\n".to_owned()),
    };
    let (mut text, mut sources, mut lost) = (String::new(), serde_json::Map::new(), Vec::new());
    for (source, stored) in job.sources.iter().filter_map(|source| Some((source, manifest.sources.get(&source.name)?)))
    {
        let removed = removed(&request.scope, source, stored)?;
        let days: BTreeSet<_> = removed.iter().filter_map(|(key, _)| day_of(key).filter(|_| stored.dated)).collect();
        let labels: BTreeSet<_> = removed.iter().map(|(key, _)| partition_label(source, key)).collect();
        let what = match (days.first(), days.last()) {
            _ if removed.is_empty() => continue,
            (Some(first), Some(last)) if cause == LossCause::Pruned => {
                format!("{}, {first} to {last}", counted(days.len(), "day"))
            }
            _ => abbreviated_list(&labels),
        };
        let Counts { accepted, rejected, .. } = Counts::sum(removed.iter().map(|(_, partition)| &partition.counts));
        let rows = format!("{} and {}", counted(accepted, "accepted row"), counted(rejected, "rejected row"));
        text += &format!("{}: would remove {what}, with {rows}\n", source.name);
        sources.insert(
            source.name.clone(),
            json!({ "days": days, "partitions": labels, "accepted": accepted, "rejected": rejected }),
        );
        let own = losses::of_partitions(&job, (&source.name, cause), removed.into_iter(), |_, _| true);
        lost.extend(own.iter().map(|loss| losses::describe(loss, &manifest)));
    }
    let copies = capture::pending(&job, &manifest, &CapturedFile::load(&job.output)?);
    let removed_copies = copies.iter().filter(|copy| capture::is_removed_by(&job, &request.scope, copy));
    let own = losses::of_copies(&job, removed_copies.map(|copy| (copy, cause)));
    lost.extend(own.iter().map(|loss| losses::describe(loss, &manifest)));
    let tables = tables_reached(&job, &program, sources.keys().collect());
    if sources.is_empty() && lost.is_empty() {
        text = nothing;
    } else if !tables.is_empty() {
        text += &format!("these tables would change: {}\n", tables.join(", "));
    }
    text.extend(lost.iter().map(|loss| format!("{}\n", loss.message)));
    print(&if as_json {
        super::json(&json!({ "sources": sources, "tables": tables, "losses": lost }))
    } else {
        printable(&text)
    });
    Ok(())
}

/// The tables that read these sources, or one that references them, directly or not.
fn tables_reached<'a>(job: &'a Job, program: &'a Program, mut reached: BTreeSet<&'a String>) -> Vec<String> {
    for source in &job.sources {
        if source.references().any(|(_, reference)| reached.contains(&reference.target)) {
            reached.insert(&source.name);
        }
    }
    let mut tables = Vec::new();
    for query in &program.queries {
        if query.reads.iter().any(|name| reached.contains(name)) {
            reached.insert(&query.table.name);
            tables.push(query.table.name.clone());
        }
    }
    tables
}
