//! What the planner has decided for one source.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use thresher_base::digest::Digest;
use thresher_base::wording::abbreviated_list;
use thresher_common::quality::Counts;
use thresher_formats::output::PartitionKey;
use thresher_job::{History, Partitioning, Reference, Source};

use super::captured::Superseded;
use super::decision::{Decision, KeepReason, ProcessReason, RemoveReason};
use crate::manifest::{EPOCH, InputFile, SourcePartition, StoredSource};
use crate::plan::gates::{Gate, Loss};
use crate::plan::listing::{SourceFile, folders_above};
use crate::plan::partition_label;

#[derive(Debug)]
pub struct SourcePlan {
    pub source: Arc<Source>,
    /// The partitions that the output has after this run.
    pub partitions: BTreeMap<PartitionKey, Partition>,
    /// Those that it does not have, because they are skipped or removed.
    pub(super) absent: BTreeMap<PartitionKey, Decision>,
    /// What the manifest will say. For the partitions that are processed, it has what was stored before.
    pub stored: StoredSource,
    /// Whether the rows of every processed partition are stored.
    pub stores_rows: bool,
    /// Whether it had files and has none, so that nothing may be made from it.
    pub(super) has_lost_all_files: bool,
    /// The dropped partitions that come back only because `--partition` names them.
    pub(super) revived: Vec<PartitionKey>,
    /// The captured files for which others now stand.
    pub superseded: Vec<Superseded>,
    pub gates: Vec<Gate>,
    pub losses: Vec<Loss>,
    pub warnings: Vec<String>,
}

#[derive(Debug)]
pub struct Partition {
    pub decision: Decision,
    /// The version of what reading it now gives. If it is frozen, that of what is stored.
    pub version: Digest,
    /// The stored version, if reading it now gives another although its change waits for a later execution day.
    pub version_until_due: Option<Digest>,
    /// Whether its stored rows are read as they were judged. Otherwise it is judged, from `files` and `expired`.
    pub reads_stored: bool,
    pub files: Vec<SourceFile>,
    /// The indices of the stored inputs for which their stored rows stand.
    pub expired: Vec<usize>,
    /// Why those rows would not get the values that their files would give.
    pub obstacle: Option<String>,
    /// Whether changes of its files are left for a later run, which must still see them as changes.
    pub(super) is_deferred: bool,
    pub(super) markers: BTreeMap<String, String>,
}

/// One of the inputs from which a partition is judged.
#[derive(Clone, Copy)]
pub enum PartitionInput<'a> {
    Listed(&'a SourceFile),
    /// The stored input at this index.
    Expired(usize, &'a InputFile),
}

impl<'a> PartitionInput<'a> {
    pub fn file(self) -> &'a InputFile {
        match self {
            Self::Listed(file) => &file.input,
            Self::Expired(_, input) => input,
        }
    }
}

impl Partition {
    pub(super) fn of_files(decision: Decision, version: Digest, files: Vec<SourceFile>) -> Self {
        Self {
            decision,
            version,
            version_until_due: None,
            reads_stored: false,
            files,
            expired: Vec::new(),
            obstacle: None,
            is_deferred: false,
            markers: BTreeMap::new(),
        }
    }
}

impl SourcePlan {
    pub(super) fn new(source: &Arc<Source>, rules: Digest, stores_rows: bool) -> Self {
        let stored = StoredSource {
            rules,
            partition_by: source.partition_names(),
            dated: source.partitioning == Partitioning::Date,
            mirror: source.history.mode == History::Mirror,
            ..StoredSource::default()
        };
        let (partitions, absent, gates, losses, warnings) = Default::default();
        Self {
            source: source.clone(),
            partitions,
            absent,
            stored,
            stores_rows,
            has_lost_all_files: false,
            revived: Vec::new(),
            superseded: Vec::new(),
            gates,
            losses,
            warnings,
        }
    }

    /// For reading files once, as one partition of a source that the output does not have.
    pub fn of_files(source: &Arc<Source>, files: Vec<SourceFile>) -> Self {
        let partition = Partition::of_files(Decision::Process(ProcessReason::New), Digest::default(), files);
        Self {
            partitions: [(PartitionKey::default(), partition)].into(),
            ..Self::new(source, Digest::default(), false)
        }
    }

    /// Whether the source is one partition, whose key is empty.
    pub fn is_whole(&self) -> bool {
        self.partitions.keys().any(PartitionKey::is_whole)
    }

    /// The version of all its partitions together.
    pub fn version(&self) -> Digest {
        Digest::of(&Vec::from_iter(self.partitions.iter().map(|(key, partition)| (key, &partition.version))))
    }

    pub fn decisions(&self) -> impl Iterator<Item = (&PartitionKey, Decision)> {
        let present = self.partitions.iter().map(|(key, partition)| (key, partition.decision));
        present.chain(self.absent.iter().map(|(key, decision)| (key, *decision)))
    }

    fn keys_where(&self, test: fn(&Decision) -> bool) -> impl Iterator<Item = &PartitionKey> {
        self.decisions().filter(move |(_, decision)| test(decision)).map(|(key, _)| key)
    }

    pub fn processed(&self) -> impl Iterator<Item = &PartitionKey> {
        self.keys_where(Decision::is_processed)
    }

    pub fn frozen(&self) -> impl Iterator<Item = &PartitionKey> {
        self.keys_where(Decision::is_frozen)
    }

    pub fn removed(&self) -> impl Iterator<Item = &PartitionKey> {
        self.keys_where(Decision::is_removed)
    }

    /// The partitions that the output lacks by the user's choice, or until a later run.
    pub fn left_out(&self) -> impl Iterator<Item = &PartitionKey> {
        let absent = self.absent.iter();
        absent.filter(|(_, decision)| **decision != Decision::Remove(RemoveReason::Deleted)).map(|(key, _)| key)
    }

    pub fn out_of_date(&self) -> impl Iterator<Item = &PartitionKey> {
        self.keys_where(Decision::leaves_out_of_date)
    }

    pub(super) fn is_removed(&self, key: &PartitionKey) -> bool {
        self.absent.get(key).is_some_and(Decision::is_removed)
    }

    /// The one partition here that `referrer`, a partition of another source, references. `None` if it references all.
    pub fn referenced_partition(&self, referrer: &PartitionKey, reference: &Reference) -> Option<PartitionKey> {
        let values = referrer.values();
        let value = |name: &'_ String| {
            let mut own_names = reference.pairs().filter(|(_, target)| *target == name).map(|(own, _)| own);
            own_names.find_map(|own| values.iter().find(|(folder, _)| folder == own)).map(|(_, value)| value.as_deref())
        };
        let values = self.stored.partition_by.iter().map(|name| Some((name.as_str(), value(name)?)));
        let values = values.collect::<Option<Vec<_>>>()?;
        (!self.is_whole()).then(|| PartitionKey::new(values))
    }

    /// What a partition is judged from, in the order of its rows.
    pub fn inputs(&self, key: &PartitionKey) -> Vec<PartitionInput<'_>> {
        let partition = &self.partitions[key];
        let expired = |&index: &usize| PartitionInput::Expired(index, &self.stored.partitions[key].inputs[index]);
        let mut inputs: Vec<_> =
            partition.files.iter().map(PartitionInput::Listed).chain(partition.expired.iter().map(expired)).collect();
        if !partition.expired.is_empty() {
            inputs.sort_by_key(|input| &input.file().path);
        }
        inputs
    }

    /// Whether a processed partition's rows are stored. Those that have no other place always are.
    pub fn stores_rows_of(&self, key: &PartitionKey) -> bool {
        self.stores_rows || !self.partitions[key].expired.is_empty()
    }

    /// The manifest's entry for a partition that was processed, without its files.
    pub fn manifest_entry(&self, key: &PartitionKey, counts: Counts) -> SourcePartition {
        let (partition, inputs) = (&self.partitions[key], self.inputs(key));
        let (expired, markers) = match self.stored.partitions.get(key).filter(|_| partition.is_deferred) {
            Some(before) => (before.expired.clone(), before.markers.clone()),
            None => {
                let expired = inputs.iter().filter(|input| matches!(input, PartitionInput::Expired(..)));
                (expired.map(|input| input.file().path.clone()).collect(), partition.markers.clone())
            }
        };
        SourcePartition {
            rules: self.stored.rules.clone(),
            version: partition.version.clone(),
            epoch: EPOCH,
            inputs: inputs.iter().map(|input| input.file().clone()).collect(),
            counts,
            expired,
            markers,
            ..SourcePartition::default()
        }
    }

    pub(super) fn warn_of_waiting(&mut self, waiting: &[SourceFile]) {
        let folders: BTreeSet<_> = waiting.iter().filter_map(|file| folders_above(&file.input.path).next()).collect();
        if let Some(ready) = self.source.history.ready.as_ref().filter(|_| !folders.is_empty()) {
            let folders =
                abbreviated_list(folders.into_iter().map(|folder| if folder.is_empty() { "." } else { folder }));
            self.warnings.push(format!("{}: these folders wait until they hold {ready}: {folders}", self.source.name));
        }
    }

    /// One warning for each kind of change that is kept from partitions, unless a gate names them.
    pub(super) fn warn_of_unapplied(&mut self) {
        const FROZEN: &str = "frozen, because input is gone";
        const REBUILD: &str = "--partition rebuilds a partition from what is there now";
        let mut warnings = Vec::new();
        let mut warn = |test: fn(&Decision) -> bool, cause: &str, remedy: &str| {
            let is_gated = |key: &&PartitionKey| self.gates.iter().any(|gate| gate.partitions.contains_key(key));
            let labels: Vec<_> = self
                .keys_where(test)
                .filter(|key| !is_gated(key))
                .map(|key| partition_label(&self.source, key))
                .collect();
            if !labels.is_empty() {
                warnings.push(format!(
                    "{}: {cause}: {}. To fix this, {remedy}",
                    self.source.name,
                    abbreviated_list(labels)
                ));
            }
        };
        warn(
            |decision| matches!(decision, Decision::Frozen(_, unapplied) if unapplied.rules),
            &format!("the changed rules cannot reach what is {FROZEN}"),
            &format!("restore the input to apply them; {REBUILD}"),
        );
        warn(
            |decision| matches!(decision, Decision::Frozen(_, unapplied) if unapplied.files),
            &format!("new or changed files were not read in what is {FROZEN}"),
            &format!("restore the input; {REBUILD}"),
        );
        warn(
            |decision| matches!(decision, Decision::Frozen(_, unapplied) if unapplied.selection),
            &format!("--partition cannot rebuild what is {FROZEN}"),
            "restore its input, and that of what it references",
        );
        warn(
            |decision| *decision == Decision::Keep(KeepReason::ReferenceFrozen),
            &format!("changes were not applied to what references partitions that are {FROZEN}"),
            "restore the referenced input",
        );
        self.warnings.append(&mut warnings);
    }
}
