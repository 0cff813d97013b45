//! What a run does with one partition of a source, and why. `Display` gives the reason as `explain` prints it.

use std::collections::BTreeMap;
use std::fmt;

use thresher_base::wording::counted;

use crate::manifest::InputFile;
use crate::plan::listing::SourceFile;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Decision {
    /// It is judged, and replaces what is stored.
    Process(ProcessReason),
    /// What is stored stays. Its rows are read only if a table or a reference needs them.
    Keep(KeepReason),
    /// What is stored stays, and its rows cannot be read again: they are not stored, and input is gone.
    Frozen(FrozenReason, Unapplied),
    /// It is not stored, and this run does not read it.
    Skip(SkipReason),
    /// This run takes it out of the output.
    Remove(RemoveReason),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum RemoveReason {
    Pruned,
    Dropped,
    /// Its files are gone, and it follows them.
    Deleted,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ProcessReason {
    New,
    /// It is new, and must be judged without the frozen partitions that it references.
    NewWithFrozenReference,
    FullRefresh,
    Changed(Changes),
    /// It is unchanged, but was judged under another epoch.
    Upgrade,
    /// It is unchanged, but `--partition` names it.
    Selected,
    /// It is unchanged, but its rows are to be stored and are not yet.
    StoreRows,
    /// It is unchanged, but its stored rows have sensitive values that the job no longer asks to keep.
    RemoveStoredRows,
    /// A command that takes in no new input changes what it references. Files that arrived since it was stored stay unread.
    ReferenceChanged {
        leaves_new_files: bool,
    },
    /// `verify --repair` makes its stored files again, in the same way.
    Repair {
        leaves_new_files: bool,
    },
}

/// How a partition differs from what is stored. If nothing here does, then what it references has changed.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Changes {
    pub new_files: usize,
    pub changed_files: usize,
    pub removed_files: usize,
    pub rules: bool,
    /// Its rejected, warned or stored rows are gone or altered.
    pub damaged: bool,
    pub epoch: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum KeepReason {
    Unchanged,
    /// It has changed, but waits for its day.
    AfterExecutionDay,
    /// It has changed, but the run is limited to other partitions.
    NotSelected,
    /// It was judged under another epoch, but the run is limited to other partitions.
    UpgradeNotSelected,
    /// It is being rewritten, and the file that `ready` names is not there yet.
    NotReady,
    /// It has lost files and gained others, and the gate on that is ignored.
    Rewritten,
    /// It has changed, but what it references is frozen.
    ReferenceFrozen,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum FrozenReason {
    InputGone,
    InputPartlyExpired,
    ReferenceFrozen,
    /// Files of it are gone, and this run does not take that in.
    Held(KeepReason),
}

/// What a run would have applied to a partition, were it not frozen.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Unapplied {
    /// Its own rules, or what it references.
    pub rules: bool,
    pub files: bool,
    pub selection: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum SkipReason {
    AfterExecutionDay,
    NotSelected,
    /// Its day was pruned, and does not come back.
    Pruned,
    /// It was dropped, and has no other files than it had then.
    Dropped,
    NotReady,
}

impl Decision {
    pub fn is_processed(&self) -> bool {
        matches!(self, Self::Process(_))
    }

    /// Whether it may have other rows after this run.
    pub fn changes_rows(&self) -> bool {
        self.is_processed()
            && !matches!(self, Self::Process(ProcessReason::StoreRows | ProcessReason::RemoveStoredRows))
    }

    pub fn is_removed(&self) -> bool {
        matches!(self, Self::Remove(_))
    }

    pub fn is_frozen(&self) -> bool {
        matches!(self, Self::Frozen(..))
    }

    /// Whether a plain `submit` after this run would have work to do on the partition.
    pub fn leaves_out_of_date(&self) -> bool {
        matches!(
            self,
            Self::Keep(KeepReason::NotSelected | KeepReason::UpgradeNotSelected)
                | Self::Skip(SkipReason::NotSelected)
                | Self::Frozen(FrozenReason::Held(KeepReason::NotSelected), _)
                | Self::Process(ProcessReason::ReferenceChanged { leaves_new_files: true })
                | Self::Process(ProcessReason::Repair { leaves_new_files: true })
        )
    }
}

impl Changes {
    /// `expired` of the stored files are gone, but keep their rows.
    pub(super) fn of_files(stored: &[InputFile], listed: &[SourceFile], expired: usize) -> Self {
        let stored: BTreeMap<_, _> = stored.iter().map(|input| (&input.path, input)).collect();
        let mut changes = Self::default();
        for SourceFile { input, .. } in listed {
            match stored.get(&input.path) {
                None => changes.new_files += 1,
                // In a Delta table, only a deletion vector changes a file.
                Some(before) if input.rows_version.is_some() => {
                    changes.changed_files += usize::from(before.version != input.version)
                }
                Some(before) if before.identity() != input.identity() => changes.changed_files += 1,
                Some(_) => {}
            }
        }
        changes.removed_files = (stored.len() + changes.new_files).saturating_sub(listed.len() + expired);
        changes
    }
}

const DAMAGED: &str = "its stored files are gone or altered";
const OTHER_EPOCH: &str = "another release judged it";

impl fmt::Display for Decision {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Self::Process(ProcessReason::New | ProcessReason::NewWithFrozenReference) => "new",
            Self::Process(ProcessReason::FullRefresh) => "--full-refresh",
            Self::Process(ProcessReason::Changed(changes)) => return changes.fmt(out),
            Self::Process(ProcessReason::Upgrade) => OTHER_EPOCH,
            Self::Process(ProcessReason::Selected) => "named by --partition",
            Self::Process(ProcessReason::StoreRows) => "its rows are not stored yet",
            Self::Process(ProcessReason::RemoveStoredRows) => "its sensitive rows are not to be stored any more",
            Self::Process(ProcessReason::ReferenceChanged { .. }) => "what it references changed",
            Self::Process(ProcessReason::Repair { .. }) => DAMAGED,
            Self::Keep(KeepReason::Unchanged) => "unchanged",
            Self::Keep(KeepReason::AfterExecutionDay) => "changed, but dated after --date",
            Self::Keep(KeepReason::NotSelected) => "changed, but not named by --partition",
            Self::Keep(KeepReason::UpgradeNotSelected) => "judged by another release, but not named by --partition",
            Self::Keep(KeepReason::NotReady) => "changed, but waits for the file that `ready` names",
            Self::Keep(KeepReason::Rewritten) => "has lost files and gained others",
            Self::Keep(KeepReason::ReferenceFrozen) => "changed, but what it references is frozen",
            Self::Frozen(FrozenReason::Held(reason), _) => return Self::Keep(*reason).fmt(out),
            Self::Frozen(FrozenReason::InputGone, _) => "frozen: input is gone, so what is stored stays",
            Self::Frozen(FrozenReason::InputPartlyExpired, _) => "frozen: some input is gone, so what is stored stays",
            Self::Frozen(FrozenReason::ReferenceFrozen, _) => {
                "frozen: the input of what it references is gone, so what is stored stays"
            }
            Self::Skip(SkipReason::AfterExecutionDay) => "new, but dated after --date",
            Self::Skip(SkipReason::NotSelected) => "new, but not named by --partition",
            Self::Skip(SkipReason::NotReady) => "new, but waits for the file that `ready` names",
            Self::Skip(SkipReason::Pruned) | Self::Remove(RemoveReason::Pruned) => "pruned",
            Self::Skip(SkipReason::Dropped) | Self::Remove(RemoveReason::Dropped) => "dropped",
            Self::Remove(RemoveReason::Deleted) => "removed, since its files are gone",
        })
    }
}

impl fmt::Display for Changes {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut reasons = Vec::new();
        for (count, what) in [(self.new_files, "new"), (self.changed_files, "changed"), (self.removed_files, "gone")] {
            if count > 0 {
                reasons.push(format!("{} {what}", counted(count, "file")));
            }
        }
        let others = [(self.rules, "its rules changed"), (self.damaged, DAMAGED), (self.epoch, OTHER_EPOCH)];
        reasons.extend(others.into_iter().filter(|(applies, _)| *applies).map(|(_, reason)| reason.to_owned()));
        if reasons.is_empty() {
            out.write_str("what it references changed")
        } else {
            out.write_str(&reasons.join(", "))
        }
    }
}
