//! What a run does with one target of a table, and why. `Display` gives the reason as `explain` prints it.

use std::fmt;

use crate::request::Scope;

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Decision {
    Build(BuildReason),
    Keep(KeepReason),
    /// What is stored stays, because building it again would lose rows whose input is gone.
    Frozen(FrozenReason),
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum BuildReason {
    NewTable,
    FullRefresh,
    /// The table's `partition_by` has changed.
    Repartitioned,
    /// This run changes what the target reads in these inputs.
    InputsChanged(Vec<String>),
    /// These inputs are rebuilt by an upgrade, and nothing else has changed.
    InputsUpgraded(Vec<String>),
    Volatile,
    Damaged,
    Upgrade,
    /// Its version differs, for none of the reasons above.
    DefinitionChanged,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum KeepReason {
    Unchanged,
    /// An input that it looks rows up in has changed, but in no key that it has.
    Untouched,
    /// All that it reads by partition waits for a later execution day.
    AfterExecutionDay,
    /// It is out of date, but the run is limited to other partitions.
    NotSelected,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum FrozenReason {
    /// Its version is current.
    InputGone,
    /// The user has changed something that cannot be applied to it, or its stored files are gone.
    ChangeNotApplied,
    /// Only an upgrade has changed what it reads, and an upgrade must never cost a row.
    UpgradeNotApplied,
    /// It holds the rows of a frozen partition, from a source that the table no longer reads by partition.
    History,
}

impl BuildReason {
    /// Why a table that is not stored is built.
    pub fn of_new_table(scope: &Scope) -> Self {
        if *scope == Scope::FullRefresh { Self::FullRefresh } else { Self::NewTable }
    }

    /// Whether the target would have stayed as it is without an upgrade.
    pub fn is_upgrade(&self) -> bool {
        matches!(self, Self::Upgrade | Self::InputsUpgraded(_))
    }

    /// The reasons of all of a table's targets, with the inputs that they name gathered in one.
    pub fn merge<'a>(reasons: impl IntoIterator<Item = &'a Self>) -> Vec<Self> {
        let (mut inputs, mut merged) = (Vec::new(), Vec::new());
        for reason in reasons {
            match reason {
                Self::InputsChanged(names) | Self::InputsUpgraded(names) => inputs.extend_from_slice(names),
                other => merged.push(other.clone()),
            }
        }
        inputs.sort();
        inputs.dedup();
        if !inputs.is_empty() {
            merged.push(Self::InputsChanged(inputs));
        }
        merged.sort();
        merged.dedup();
        merged
    }
}

impl fmt::Display for BuildReason {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Self::NewTable => "new",
            Self::FullRefresh => "--full-refresh",
            Self::Repartitioned => "its `partition_by` has changed",
            Self::InputsChanged(names) | Self::InputsUpgraded(names) => {
                return write!(out, "{} would change", names.join(" and "));
            }
            Self::Volatile => "it calls a function such as now()",
            Self::Damaged => "its stored files are gone or altered",
            Self::Upgrade => "another release built it, or its `delta_encoding` has changed",
            Self::DefinitionChanged => "its SQL, a parameter or what it reads has changed since it was built",
        })
    }
}

impl fmt::Display for Decision {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Self::Build(reason) => return reason.fmt(out),
            Self::Keep(KeepReason::Unchanged) => "unchanged",
            Self::Keep(KeepReason::Untouched) => "it has no key that has changed",
            Self::Keep(KeepReason::AfterExecutionDay) => "changed, but dated after --date",
            Self::Keep(KeepReason::NotSelected) => "changed, but not reached by --partition",
            Self::Frozen(FrozenReason::InputGone) => "unchanged, and its input is gone",
            Self::Frozen(FrozenReason::ChangeNotApplied) => "changed or damaged, but frozen because input is gone",
            Self::Frozen(FrozenReason::UpgradeNotApplied) => "an upgrade would lose rows whose input is gone",
            Self::Frozen(FrozenReason::History) => "frozen, with rows whose input is gone",
        })
    }
}
