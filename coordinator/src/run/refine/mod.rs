//! Reads what the planning of sources depends on: which keys one partition takes from another, and which referenced
//! keys have come or gone. Each finding changes the plans, so the sources are examined in turn.

mod keys;
mod references;

use std::collections::BTreeMap;

use thresher_base::Result;

use super::Context;
use super::gate::is_ignored;
use super::judge::{Suspended, Verdicts};
use super::keeper::Keeper;
use super::planning::Baseline;
use crate::manifest::{Manifest, States};
use crate::plan::gates::{Cause, Gate};
use crate::plan::listing::SourceListing;
use crate::plan::sources::{Refinements, SourcePlan};

pub struct Refined {
    pub refinements: Refinements,
    /// What was judged on the way.
    judged: Suspended,
    /// By source.
    states: BTreeMap<String, States>,
    /// The partitions whose keys are not known.
    uncompared: Vec<Gate>,
}

pub fn refine(context: &Context, baseline: &Baseline, listings: &[Result<SourceListing>]) -> Result<Refined> {
    let (job, refinements) = (context.job, Refinements::stored(context.job, &baseline.manifest, &baseline.missing));
    let mut refined =
        Refined { refinements, judged: Suspended::default(), states: BTreeMap::new(), uncompared: Vec::new() };
    let plan = |refinements: &Refinements| {
        let listings = listings.iter().cloned().collect::<Result<_>>()?;
        context.planning().source_planner(baseline, refinements).plan_all(
            job,
            context.program,
            listings,
            &baseline.manifest,
        )
    };
    if job.sources.iter().all(|source| !source.has_key_across_partitions() && !references::may_be_followed(job, source))
    {
        return Ok(refined);
    }
    // A run that fails or stops while it plans does so before it reads a row.
    let will_stop = |gate: &Gate| !is_ignored(context, &gate.source);
    let Some(mut plans) =
        plan(&refined.refinements).ok().filter(|plans| !plans.iter().flat_map(|plan| &plan.gates).any(will_stop))
    else {
        return Ok(refined);
    };
    for (index, source) in job.sources.iter().enumerate() {
        let mut keeper = Keeper::new(context, baseline, &source.name, source.has_sensitive_column());
        let mut verdicts = Verdicts::resume(context, &plans, std::mem::take(&mut refined.judged));
        let changes = references::compare(&mut keeper, &mut verdicts, index)?;
        refined.judged = verdicts.suspend();
        if !changes.is_empty() {
            refined.refinements.0.entry(source.name.clone()).or_default().references = changes;
            plans = plan(&refined.refinements)?;
        }
        if source.has_key_across_partitions() && !plans[index].is_whole() {
            if keys::compare(&mut keeper, &plans, index, &mut refined)? {
                plans = plan(&refined.refinements)?;
            }
            keys::note_versions(&mut keeper.new, &plans[index]);
        }
        refined.states.extend((!keeper.new.is_empty()).then(|| (source.name.clone(), keeper.new)));
    }
    Ok(refined)
}

impl Refined {
    /// Adds its gates to the final plans, and its states to the manifest.
    pub fn finish(mut self, plans: &mut [SourcePlan], new: &mut Manifest) -> Suspended {
        for plan in plans {
            let name = &plan.source.name;
            let moved = self.refinements.0.get(name).into_iter().flat_map(|refinement| &refinement.moved);
            let unjudged = moved
                .filter(|key| plan.partitions.get(key).is_some_and(|partition| !partition.decision.is_processed()));
            let partitions = unjudged
                .filter_map(|key| Some((key.clone(), plan.stored.partitions.get(key)?.counts.accepted)))
                .collect();
            let gates = self.uncompared.extract_if(.., |gate| gate.source == *name).chain([Gate {
                source: name.clone(),
                cause: Cause::UncomparedKeys,
                partitions,
            }]);
            gates.filter(|gate| !gate.partitions.is_empty()).for_each(|gate| gate.add_to(&mut plan.gates));
        }
        new.states = self.states;
        self.judged
    }
}
