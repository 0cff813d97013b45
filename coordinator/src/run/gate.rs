//! The gates on history, which stop a run that would lose rows or leave them wrong. `checks` has those on quality.

use thresher_base::wording::grouped;
use thresher_base::{Error, Result};
use thresher_job::{OnFail, built_in};

use super::judge::{Reach, Verdicts};
use super::planning::Baseline;
use super::remedy::{self, Commands};
use super::{Context, capture, prediction};
use crate::check_result::CheckResult;
use crate::plan::gates::{Cause, Gate};
use crate::plan::sources::SourcePlan;
use crate::report::Report;
use crate::store::Store;

const MAX_GATES_SHOWN: usize = 20;

/// Checks what the sources' plans would lose, before any row is read.
pub fn check_plans(context: &Context, baseline: &Baseline, plans: &[SourcePlan], report: &mut Report) -> Result<()> {
    check_history(context, baseline, plans, plans.iter().flat_map(|plan| &plan.gates).cloned().collect(), report)
}

/// Stops the run at these gates. It then also names those that its tables would reach later.
pub fn check_history(
    context: &Context,
    baseline: &Baseline,
    plans: &[SourcePlan],
    mut gates: Vec<Gate>,
    report: &mut Report,
) -> Result<()> {
    if gates.iter().any(|gate| !is_ignored(context, &gate.source)) {
        // An error in planning a table shows once these gates are passed.
        let _ = prediction::plan_tables(&context.planning(), baseline, plans, |_, plan, _| {
            plan.gates.drain(..).for_each(|gate| gate.add_to(&mut gates));
        });
    }
    stop_on(context, &gates, report)
}

/// Checks for what only judging shows: files that are cut short, and stored rows that were read in a way they cannot be.
pub fn check_cut_files(
    context: &Context,
    store: &Store,
    verdicts: &Verdicts,
    reach: Reach,
    report: &mut Report,
) -> Result<()> {
    let mut gates = Vec::new();
    for (index, plan) in verdicts.plans.iter().enumerate() {
        let (source, mut paths) = (&plan.source.name, Vec::new());
        for (key, judged) in verdicts.changed(index, reach) {
            if let Some(why) = plan.partitions[key].obstacle.as_ref().filter(|_| reach == Reach::ReadLater) {
                let partitions = [(key.clone(), plan.stored.partitions[key].counts.accepted)].into();
                Gate { source: source.clone(), cause: Cause::Unconvertible(why.clone()), partitions }
                    .add_to(&mut gates);
            }
            for (file, records) in &judged.cut_short {
                let cause = Cause::CutShort { file: file.clone(), records: *records };
                gates.push(Gate {
                    source: source.clone(),
                    cause,
                    partitions: [(key.clone(), judged.counts.accepted)].into(),
                });
                paths.push((key, file));
            }
        }
        if !is_ignored(context, source) {
            capture::release_cut_short(store, plan, &paths)?;
        }
    }
    stop_on(context, &gates, report)
}

pub fn is_ignored(context: &Context, source: &str) -> bool {
    context.request.ignores(source, built_in::HISTORY)
}

fn stop_on(context: &Context, gates: &[Gate], report: &mut Report) -> Result<()> {
    let mut stopping = Vec::new();
    for (gate, source) in gates.iter().filter_map(|gate| Some((gate, context.job.source(&gate.source)?))) {
        let (finding, ignored) = (remedy::finding(gate, source), is_ignored(context, &source.name));
        match ignored {
            true => report.warnings.push(format!("a gate was ignored: {finding}")),
            false => stopping.push(remedy::describe(gate, source, &Commands::new(context.request))),
        }
        let result = CheckResult::passed(&source.name, built_in::HISTORY, None).failing(OnFail::Fail, finding);
        report.checks.push(CheckResult { value: Some(gate.partitions.len() as f64), ignored, ..result });
    }
    if stopping.is_empty() {
        return Ok(());
    }
    if stopping.len() > MAX_GATES_SHOWN {
        let more = stopping.split_off(MAX_GATES_SHOWN).len();
        stopping.push(format!("and {} more", grouped(more as u64)));
    }
    report.tables.clear();
    Err(Error::HistoryGated { gates: stopping })
}
