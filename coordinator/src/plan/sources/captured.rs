//! What becomes of the copy of an undated file that no run has published, when other files arrive for its day.

use std::collections::HashMap;

use chrono::NaiveDate;
use thresher_job::OnRewrite;

use super::SourcePlan;
use crate::manifest::InputFile;
use crate::plan::day_key;
use crate::plan::gates::{Cause, Gate};
use crate::plan::listing::SourceFile;

/// A copy that is no longer input.
#[derive(Debug)]
pub struct Superseded {
    pub day: NaiveDate,
    pub input: InputFile,
    /// Whether the input has the same file elsewhere, so that no row is lost.
    pub is_moved: bool,
}

pub(super) struct Successors<'a> {
    /// The files that their partition does not have yet, the copies and those that wait included.
    pub arrived: &'a [SourceFile],
    /// As [`SourceListing::siblings`](crate::plan::listing::SourceListing::siblings).
    pub siblings: &'a HashMap<(NaiveDate, String), Vec<String>>,
    pub versions_are_times: bool,
}

impl Successors<'_> {
    /// Whether `copy` stays input. `is_forced` says that `--partition` names its day.
    pub fn decide(&self, plan: &mut SourcePlan, copy: &SourceFile, day: NaiveDate, is_forced: bool) -> bool {
        let is_moved = self.arrived.iter().any(|file| {
            file.input.content.is_none()
                && (file.input.size, &file.input.version) == (copy.input.size, &copy.input.version)
                && (self.versions_are_times || file.day() == Some(day))
        });
        let siblings = self.siblings.get(&(day, copy.input.path.clone()));
        let new: Vec<String> = (self.arrived.iter().filter(|file| file.day() == Some(day)))
            .map(|file| file.input.path.clone())
            .filter(|path| *path != copy.input.path && siblings.is_none_or(|siblings| !siblings.contains(path)))
            .collect();
        let on_rewrite = plan.source.history.on_rewrite;
        let may_be_replaced = !new.is_empty() && on_rewrite != Some(OnRewrite::Add);
        if is_moved || may_be_replaced && (is_forced || on_rewrite == Some(OnRewrite::Replace)) {
            plan.superseded.push(Superseded { day, input: copy.input.clone(), is_moved });
            return false;
        }
        if may_be_replaced {
            plan.gates.push(Gate {
                source: plan.source.name.clone(),
                cause: Cause::CopyRewritten { copy: copy.input.path.clone(), new },
                partitions: [(day_key(&plan.source, day), 0)].into(),
            });
        }
        true
    }
}
