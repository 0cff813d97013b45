//! A source's key across partitions.
//!
//! The state has the hashes of each partition's keys, from the rows that pass all else. A key is *displaced* in a
//! partition if another has it too, and `keep` prefers that one. Its rows there are then judged to be duplicates.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;
use std::sync::Arc;

use arrow::datatypes::{Field, Schema};
use chrono::Datelike;
use thresher_base::{Error, Result};
use thresher_common::plan::{InputProvider, Step, StepExec};
use thresher_common::quality::{HASH_TYPE, KEY_HASH};
use thresher_common::table::HashRows;
use thresher_formats::output::PartitionKey;
use thresher_job::{Keep, Source};
use thresher_sql::quoted;

use super::Refined;
use crate::manifest::{State, StatePart, States, StoredFile};
use crate::plan::checks::series;
use crate::plan::day_of;
use crate::plan::gates::{Cause, Gate};
use crate::plan::sources::{DISPLACED, KEYS, SourcePlan};
use crate::run::build::locate;
use crate::run::judge::Verdicts;
use crate::run::keeper::{Keeper, NUMBER};

/// The displaced keys of about this many are found at once.
const CHUNK_KEYS: u64 = 2_000_000;

/// The files of each partition's keys, by its place in the order of the partitions.
type Places<'f> = BTreeMap<i64, &'f [StoredFile]>;

fn hash_field() -> Field {
    Field::new(KEY_HASH, HASH_TYPE, true)
}

/// Returns whether any partition has other displaced keys than it was planned with.
pub(super) fn compare(keeper: &mut Keeper, plans: &[SourcePlan], index: usize, refined: &mut Refined) -> Result<bool> {
    let (plan, rules) = (&plans[index], State::rules_of(&()));
    let (old, mut displaced) = (keeper.old(KEYS, &rules), keeper.old(DISPLACED, &rules));
    let mut keys = old.clone();
    keys.parts.retain(|key, part| {
        let is_same =
            plan.partitions.get(key).is_some_and(|own| own.version == part.version && !own.decision.changes_rows());
        is_same && part.files.is_some() && displaced.parts.get(key).is_none_or(|part| part.files.is_some())
    });
    let (unknown, unreadable): (Vec<_>, Vec<_>) = plan
        .partitions
        .keys()
        .filter(|key| !keys.parts.contains_key(key))
        .partition(|key| !plan.partitions[*key].decision.is_frozen() && !plan.partitions[*key].reads_stored);
    if !unknown.is_empty() {
        let partitions = unreadable
            .iter()
            .map(|key| (PartitionKey::clone(key), plan.stored.partitions[*key].counts.accepted))
            .collect();
        refined.uncompared.push(Gate { source: plan.source.name.clone(), cause: Cause::UncomparedKeys, partitions });
    }
    let replaced = Vec::from_iter(old.parts.keys().filter(|key| !keys.parts.contains_key(key)));
    keys.parts.append(&mut list_keys(keeper, plans, index, &unknown, refined)?);
    displaced.parts.retain(|key, _| keys.parts.contains_key(key));

    let comparison = Comparison::new(keeper, &plan.source, &keys, &old);
    let mut due = comparison.reached_by(&unknown, &replaced, &old)?;
    due.extend(&unknown);
    let refinement = refined.refinements.0.entry(plan.source.name.clone()).or_default();
    let mut is_changed = false;
    for (key, part) in comparison.displaced(&due)? {
        let version = part.as_ref().map(|part| &part.version);
        is_changed |= refinement.displaced.get(key) != version;
        if !unknown.contains(&key) {
            if displaced.parts.get(key).map(|part| &part.version) == version {
                continue;
            }
            refinement.moved.insert(key.clone());
        }
        (_, _) = (displaced.parts.remove(key), refinement.displaced.remove(key));
        refinement.displaced.extend(version.map(|version| (key.clone(), version.clone())));
        displaced.parts.extend(part.map(|part| (key.clone(), part)));
    }
    for (key, part) in &displaced.parts {
        let files = part
            .files
            .iter()
            .flatten()
            .map(|file| file.readable_at(locate(keeper.context, file), PartitionKey::default()));
        refined.judged.displaced.insert((index, key.clone()), files.collect());
    }
    // What was judged for its keys stands only if none is displaced, and each kept a row as it should.
    refined.judged.judged.retain(|(source, key), _| {
        *source != index || plan.source.keep != Keep::None && !displaced.parts.contains_key(key)
    });
    for key in unknown.into_iter().filter(|key| !displaced.parts.contains_key(key)) {
        refinement.displaced.remove(key);
    }
    keeper.new.extend([(KEYS.to_owned(), keys), (DISPLACED.to_owned(), displaced)]);
    Ok(is_changed)
}

/// A partition's keys are those of the version that it has in the final plan.
pub(super) fn note_versions(states: &mut States, plan: &SourcePlan) {
    for (key, part) in states.get_mut(KEYS).into_iter().flat_map(|keys| &mut keys.parts) {
        part.version = plan.partitions.get(key).map(|partition| partition.version.clone()).unwrap_or_default();
    }
}

/// Judges these partitions each by itself, and stages their keys.
fn list_keys(
    keeper: &Keeper,
    plans: &[SourcePlan],
    index: usize,
    partitions: &[&PartitionKey],
    refined: &mut Refined,
) -> Result<BTreeMap<PartitionKey, StatePart>> {
    if partitions.is_empty() {
        return Ok(BTreeMap::new());
    }
    let (source, mut verdicts) =
        (&plans[index].source, Verdicts::resume(keeper.context, plans, std::mem::take(&mut refined.judged)));
    verdicts.keeping_one = (source.keep == Keep::None).then_some(index);
    let columns = Vec::from_iter(BTreeSet::from_iter(
        source.partition_columns.iter().chain(&source.key).chain(&source.order_by).copied(),
    ));
    let rows = verdicts.accepted(index, partitions.iter().copied())?.read(columns.clone())?;
    refined.judged = verdicts.suspend();

    let positions =
        |wanted: &[usize]| Vec::from_iter(wanted.iter().filter_map(|column| columns.binary_search(column).ok()));
    let kept = [&source.partition_columns[..], &source.order_by].concat();
    let hash = HashRows::new(&rows.schema(), positions(&kept), &[(KEY_HASH, &positions(&source.key))]);
    let hashes = StepExec::plan(format!("track {}", source.name), Step::HashRows(hash), rows);
    let files = keeper.stored_by_partition(
        KEYS,
        partitions.iter().copied(),
        keeper.write_rows(hashes, source.partition_columns.len())?,
    )?;
    Ok(files
        .into_iter()
        .map(|(key, files)| (key.clone(), StatePart { files: Some(files), ..StatePart::default() }))
        .collect())
}

struct Comparison<'c> {
    keeper: &'c Keeper<'c>,
    /// A day's number, or else a partition's rank. It also has the partitions that are gone.
    places: BTreeMap<&'c PartitionKey, i64>,
    keys: Places<'c>,
    /// How far from its own place the partitions lie that can take a key from one.
    rivals: RangeInclusive<i64>,
    source: Arc<Source>,
}

impl<'c> Comparison<'c> {
    fn new(keeper: &'c Keeper<'c>, source: &Arc<Source>, keys: &'c State, old: &'c State) -> Self {
        let all = BTreeSet::from_iter(keys.parts.keys().chain(old.parts.keys()));
        let ranked = series(None, all.iter().copied(), None, |_| true).concat();
        let day = |key: &PartitionKey| source.key_within.and(day_of(key)).map(|day| day.num_days_from_ce().into());
        let places = BTreeMap::from_iter(
            (0..).zip(&ranked).filter_map(|(rank, slot)| Some((*all.get(&slot.key)?, day(&slot.key).unwrap_or(rank)))),
        );
        let within = i64::from(source.key_within.unwrap_or(u32::MAX));
        let rivals = match source.keep {
            Keep::First if source.order_by.is_empty() => -within..=-1,
            Keep::Last if source.order_by.is_empty() => 1..=within,
            _ => -within..=within,
        };
        let keys =
            keys.parts.iter().map(|(key, part)| (places[key], part.files.as_deref().unwrap_or_default())).collect();
        Self { keeper, places, keys, rivals, source: source.clone() }
    }

    fn read(&self, places: impl IntoIterator<Item = (i64, &'c [StoredFile])>) -> Result<InputProvider> {
        let ranking = self.source.order_by.iter().map(|&column| self.source.columns[column].field());
        self.keeper.numbered(
            &Schema::new(Vec::from_iter(ranking.chain([hash_field()]))),
            places.into_iter().flat_map(|(place, files)| files.iter().map(move |file| (place, file))),
        )
    }

    /// The rows of `own` whose key a rival among `others` has.
    fn sql(&self, columns: &str) -> String {
        let (distance, (least, most)) = (format!("others.{NUMBER} - own.{NUMBER}"), self.rivals.clone().into_inner());
        let before = match self.source.keep {
            Keep::First => "<",
            Keep::Last => ">",
            Keep::None => "<>",
        };
        let wins = self.source.order_by.iter().rev().fold(format!("{distance} {before} 0"), |on_tie, &column| {
            let [own, other] =
                ["own", "others"].map(|side| format!("{side}.{}", quoted(&self.source.columns[column].name)));
            format!(
                "({other} {before} {own} OR {other} IS NOT NULL AND {own} IS NULL \
                 OR ({other} = {own} OR {other} IS NULL AND {own} IS NULL) AND {on_tie})"
            )
        });
        format!(
            "SELECT {columns} FROM own LEFT SEMI JOIN others ON own.{KEY_HASH} = others.{KEY_HASH} \
             AND {distance} BETWEEN {least} AND {most} AND {distance} <> 0 AND {wins}"
        )
    }

    /// The other partitions that have a key which one of the `new` ones has, or one of the `replaced` ones had.
    fn reached_by(
        &self,
        new: &[&PartitionKey],
        replaced: &[&PartitionKey],
        old: &'c State,
    ) -> Result<BTreeSet<&'c PartitionKey>> {
        let had = Vec::from_iter(replaced.iter().map(|key| (self.places[key], old.parts[*key].files.as_deref())));
        let changed = BTreeSet::from_iter(new.iter().chain(replaced).map(|key| self.places[key]));
        let has_rival =
            |place: &i64| changed.range(place + self.rivals.start()..=place + self.rivals.end()).next().is_some();
        let mut reached =
            BTreeSet::from_iter(self.keys.keys().copied().filter(|place| !changed.contains(place) && has_rival(place)));
        if !reached.is_empty() && had.iter().all(|(_, files)| files.is_some()) {
            let has = new.iter().map(|key| (self.places[key], self.keys[&self.places[key]]));
            let others = self.read(has.chain(had.iter().filter_map(|(place, files)| Some((*place, (*files)?)))))?;
            let own = self.read(reached.iter().map(|place| (*place, self.keys[place])))?;
            let query =
                Keeper::generated(&self.sql(&format!("DISTINCT own.{NUMBER}")), [("own", own), ("others", others)])?;
            reached = self.keeper.collect_numbers(&query)?.into_iter().collect();
        }
        Ok(self.places.iter().filter(|(_, place)| reached.contains(place)).map(|(key, _)| *key).collect())
    }

    /// The displaced keys of each of these partitions, if it has any. The version of a part is a digest of them.
    fn displaced<'k>(
        &self,
        partitions: &BTreeSet<&'k PartitionKey>,
    ) -> Result<Vec<(&'k PartitionKey, Option<StatePart>)>> {
        let mut files: BTreeMap<i64, (&PartitionKey, Vec<StoredFile>)> =
            partitions.iter().map(|key| (self.places[key], (*key, Vec::new()))).collect();
        let (places, mut rows) = (Vec::from_iter(files.keys().copied()), 0);
        let is_in_same_chunk = |place: &i64, _: &i64| {
            let before = rows;
            rows += self.keys[place].iter().map(|file| file.rows).sum::<u64>();
            before / CHUNK_KEYS == rows / CHUNK_KEYS
        };
        for chunk in places.chunk_by(is_in_same_chunk) {
            let rivals =
                chunk.iter().flat_map(|place| self.keys.range(place + self.rivals.start()..=place + self.rivals.end()));
            let others = self.read(Places::from_iter(rivals.map(|(place, files)| (*place, *files))))?;
            if others.rows() == 0 {
                continue;
            }
            let own = self.read(chunk.iter().map(|place| (*place, self.keys[place])))?;
            let (query, inputs) = Keeper::generated(
                &self.sql(&format!("own.{NUMBER}, own.{KEY_HASH}")),
                [("own", own), ("others", others)],
            )?;
            for file in self.keeper.write(&query, &inputs, 1)? {
                let place =
                    file.partition.texts().pop().flatten().and_then(|place| files.get_mut(&place.parse().ok()?));
                let (key, files) = place.ok_or_else(|| Error::internal("keys of no partition were displaced"))?;
                files.extend(self.keeper.stored(DISPLACED, Some(key), vec![file]));
            }
        }
        let contents = self
            .keeper
            .contents(&Schema::new(vec![hash_field()]), &Vec::from_iter(files.values().map(|(_, files)| &files[..])))?;
        let part = |files: Vec<_>, version| {
            (!files.is_empty()).then(|| StatePart { version, files: Some(files), values: Vec::new() })
        };
        Ok(files.into_values().zip(contents).map(|((key, files), version)| (key, part(files, version))).collect())
    }
}
