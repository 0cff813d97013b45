//! Lists a source that is a Delta table.
//!
//! Each partition has a version of its rows, which stays as long as the log shows only compactions of it.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use chrono::NaiveDate;
use thresher_base::digest::Digest;
use thresher_base::{Error, Result};
use thresher_formats::input::{TableField, folded};
use thresher_formats::output::PartitionKey;
use thresher_job::{Partitioning, Source};

use super::Lister;
use crate::delta::{DataFile, Log, PartitionValues, Snapshot};
use crate::manifest::{DeltaSource, InputFile, StoredSource};
use crate::plan::folders;
use crate::plan::listing::{InDelta, Place, SourceFile, SourceListing};

impl Lister<'_> {
    pub(super) fn list_delta(
        &self,
        source: &Source,
        stored: &StoredSource,
        pruned_before: Option<NaiveDate>,
    ) -> Result<SourceListing> {
        let snapshot = self.snapshot(source)?;
        let mut partitions: BTreeMap<PartitionKey, Vec<SourceFile>> = BTreeMap::new();
        for (index, file) in snapshot.files.iter().enumerate() {
            let file = self.source_file(source, file, InDelta { snapshot: snapshot.clone(), index })?;
            partitions.entry(key_of(source, &file.place)).or_default().push(file);
        }
        let table = Digest::of(&(snapshot.table_id(), &snapshot.layout.partition_by, read_fields(source, &snapshot)));
        let before = stored.delta.as_ref().filter(|before| before.table == table && before.version <= snapshot.version);
        let mut found = DeltaSource { table, version: snapshot.version, partitions: BTreeMap::new() };
        let (mut listing, mut changed) = (SourceListing::default(), None);
        for (key, files) in partitions {
            let identities = Vec::from_iter(files.iter().map(|file| file.input.identity()));
            let of_files = Digest::of(&(&found.table, identities));
            let rows_version = match before.and_then(|before| Some((before.version, before.partitions.get(&key)?))) {
                Some((_, (files_then, rows_version))) if *files_then == of_files => rows_version.clone(),
                Some((since, (_, rows_version))) if since < snapshot.version => {
                    let changed = match &mut changed {
                        Some(changed) => changed,
                        unknown => unknown.insert(changed_partitions(source, &snapshot, since)?),
                    };
                    let is_compacted = !changed.contains(&None) && !changed.contains(&Some(key.clone()));
                    (if is_compacted { rows_version } else { &of_files }).clone()
                }
                _ => of_files.clone(),
            };
            for mut file in files {
                file.input.rows_version = Some(rows_version.clone());
                match file.day() {
                    Some(day) if Some(day) < pruned_before => listing.pruned.push(file.input),
                    _ => listing.files.push(file),
                }
            }
            found.partitions.insert(key, (of_files, rows_version));
        }
        listing.files.sort_by(|one, other| one.input.path.cmp(&other.input.path));
        Ok(SourceListing { delta: Some(found), ..listing })
    }

    /// Sources that name the same table get the same version of it.
    fn snapshot(&self, source: &Source) -> Result<Arc<Snapshot>> {
        let (table, mut snapshots) = (source.location.canonical(), self.snapshots.lock());
        if let Some(snapshot) = snapshots.get(&table) {
            return Ok(snapshot.clone());
        }
        let snapshot = Snapshot::of(Log::open(&source.location)?.ok_or_else(|| Error::changed(&source.location))?)?;
        Ok(snapshots.entry(table).or_insert(Arc::new(snapshot)).clone())
    }

    fn source_file(&self, source: &Source, listed: &DataFile, in_delta: InDelta) -> Result<SourceFile> {
        let file = in_delta.snapshot.locate(listed);
        self.allowed.check(&file.location)?;
        let (path_values, place) = place_of(source, &in_delta.snapshot, &listed.partition)?;
        let input = InputFile {
            path: self.relative_path(&source.location.join(&listed.path)).to_owned(),
            size: listed.size,
            version: listed.deletion_vector.as_ref().map(|vector| Digest::of(vector).to_string()).unwrap_or_default(),
            content: None,
            rows_version: None,
        };
        Ok(SourceFile { file, input, path_values, place, ranges: None, in_delta: Some(in_delta) })
    }
}

/// The table's columns that the source may read. A change of any other redoes nothing.
fn read_fields<'a>(source: &Source, snapshot: &'a Snapshot) -> Vec<(&'a TableField, Option<&'a serde_json::Value>)> {
    let names = source.columns.iter().flat_map(|column| column.from.iter().chain([&column.name]));
    let by_position = names.clone().any(|name| name.starts_with('#'));
    let read = HashSet::<_>::from_iter(names.flat_map(|name| name.split('.').take(1).chain([&**name])).map(folded));
    let mut fields =
        Vec::from_iter(snapshot.fields.iter().filter(|field| by_position || read.contains(&folded(&field.name))));
    // A writer that adds a column may reorder the others.
    fields.sort_by_key(|field| &field.name);
    fields.into_iter().map(|field| (field, snapshot.layout.type_of(&field.name))).collect()
}

/// The columns that a partition of the table gives, and where that puts its files. Their folders say nothing.
fn place_of(source: &Source, snapshot: &Snapshot, values: &PartitionValues) -> Result<(Vec<(usize, String)>, Place)> {
    let key = snapshot.layout.key_of(values);
    let folders = Vec::from_iter(key.as_str().split('/'));
    let mut path_values = folders::named_values(source, &folders);
    if source.partitioning == Partitioning::Columns {
        let place = folders::partition_of(source, &path_values)?.map_or(Place::Nowhere, Place::Partition);
        return Ok((path_values, place));
    }
    let day = folders::date_in(&folders, &source.partition_names()).ok().flatten().ok_or_else(|| {
        let cause = match key.is_whole() {
            true => "this Delta table has no partitions, and so no days".to_owned(),
            false => format!("the partition {key} of this Delta table is no day"),
        };
        Error::input(
            &source.location,
            cause,
            format!("give `{}` `partition_by` in place of `partition_by_date`", source.name),
        )
    })?;
    path_values.extend(folders::day_values(source, day));
    Ok((path_values, Place::Day(day)))
}

fn key_of(source: &Source, place: &Place) -> PartitionKey {
    match place {
        Place::Partition(key) => key.clone(),
        Place::Day(day) => folders::day_key(source, *day),
        Place::Nowhere => PartitionKey::default(),
    }
}

/// The source's partitions whose rows have changed after this version. `None` among them stands for any.
fn changed_partitions(source: &Source, snapshot: &Snapshot, since: u64) -> Result<HashSet<Option<PartitionKey>>> {
    let changes = snapshot.log.changes(since + 1..=snapshot.version)?;
    let values = HashSet::<_>::from_iter(
        changes.iter().flat_map(|change| &change.partitions).map(|logged| snapshot.partition_of(logged.as_ref()?)),
    );
    let key = |values: Option<PartitionValues>| Some(key_of(source, &place_of(source, snapshot, &values?).ok()?.1));
    Ok(values.into_iter().map(key).collect())
}
