//! `coordinator prune`: a run that removes old days and reads no new input.

use std::collections::BTreeSet;

use chrono::Utc;
use serde_json::json;
use thresher_base::Result;
use thresher_base::wording::counted;
use thresher_common::quality::Counts;
use thresher_job::Job;

use super::args::Prune;
use super::{print, submit};
use crate::allow::Allowed;
use crate::output;
use crate::plan::day_of;
use crate::request::{Request, Scope};
use crate::run::prepare;

pub fn prune(args: Prune) -> Result<u8> {
    let date = Utc::now().date_naive();
    let request = args.job.read().map(|(file, overrides)| Request {
        file,
        overrides,
        date,
        scope: Scope::Prune(args.before),
        ignore_gates: args.run.ignore_gates,
        tuning: args.run.tuning.clone(),
        traceparent: thresher_common::trace::caller(),
    });
    if args.dry_run { dry_run(&request?, &args) } else { Ok(submit::run_and_print(request, date, &args.run)) }
}

fn dry_run(request: &Request, args: &Prune) -> Result<u8> {
    let job = Job::parse(request.file.clone(), &request.overrides)?;
    let program = prepare(&job, request, &Allowed::default())?;
    let manifest = output::inspect(&job)?;
    let mut text = String::new();
    let mut sources = serde_json::Map::new();
    let mut reached = BTreeSet::new();
    for (name, source) in manifest.sources.iter().filter(|(_, source)| source.dated) {
        let days = source.partitions.iter().filter_map(|(key, partition)| Some((day_of(key)?, &partition.counts)));
        let (mut days, counts): (Vec<_>, Vec<_>) = days.filter(|(day, _)| *day < args.before).unzip();
        days.sort();
        let (Some(first), Some(last)) = (days.first(), days.last()) else { continue };
        let Counts { accepted, rejected, .. } = Counts::sum(counts);
        text += &format!(
            "{name}: would remove {}, {first} to {last}, with {} and {}\n",
            counted(days.len(), "day"),
            counted(accepted, "accepted row"),
            counted(rejected, "rejected row")
        );
        sources.insert(name.clone(), json!({ "days": days, "accepted": accepted, "rejected": rejected }));
        reached.insert(name);
    }
    let mut tables = Vec::new();
    for query in &program.queries {
        if query.reads.iter().any(|name| reached.contains(name)) {
            reached.insert(&query.table.name);
            tables.push(query.table.name.as_str());
        }
    }
    if sources.is_empty() {
        text = format!("no stored day is before {}\n", args.before);
    } else if !tables.is_empty() {
        text += &format!("these tables would change: {}\n", tables.join(", "));
    }
    print(&if args.run.json { super::json(&json!({ "sources": sources, "tables": tables })) } else { text });
    Ok(0)
}
