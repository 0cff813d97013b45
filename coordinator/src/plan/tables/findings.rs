//! What a run learns from rows before it plans a table. `explain` has only what earlier runs have kept of it.

use std::collections::{BTreeMap, BTreeSet};

use chrono::{Datelike, NaiveDate};
use thresher_base::digest::Digest;
use thresher_formats::output::{PartitionKey, value_text};
use thresher_sql::{Query, Role, TracedRead};

use super::TablePlanner;
use crate::manifest::{State, StatePart, States, Values};

/// For each input that is read by lineage, the partitions of it that each target needs.
pub type Reach = BTreeMap<String, BTreeMap<PartitionKey, BTreeSet<PartitionKey>>>;

#[derive(Debug, Default)]
pub struct Findings {
    /// `None` has a table built whole that could be built by lineage.
    pub reach: Option<Reach>,
    pub dimensions: DimensionChange,
}

/// How far a change in the inputs that are only looked up matters.
#[derive(Debug, Default)]
pub struct DimensionChange {
    /// The version that each of them had before. It is empty if nothing is known.
    pub before: BTreeMap<String, Digest>,
    /// For each input that looks them up, the partitions that may have a changed key.
    pub touched: BTreeMap<String, BTreeSet<PartitionKey>>,
}

/// The values of one traced read, for each partition of its input.
pub struct Lineage<'a> {
    pub read: &'a TracedRead,
    pub name: String,
    pub state: State,
    /// Whether the values follow from the partitions' own, and so need not be kept.
    is_derived: bool,
    /// The partitions whose rows must be read for them.
    pub unknown: BTreeMap<PartitionKey, Digest>,
}

impl DimensionChange {
    pub fn touches(&self, input: &str, partition: &PartitionKey) -> bool {
        self.touched.get(input).is_some_and(|touched| touched.contains(partition))
    }
}

impl<'a> Lineage<'a> {
    /// `None` if the table must be built whole.
    pub fn known(
        planner: &TablePlanner,
        query: &Query,
        reads: &'a [TracedRead],
        states: Option<&States>,
    ) -> Option<Vec<Self>> {
        let rules = planner.state_rules(query);
        // What a table has made of input that is gone stays under the keys that it was built with.
        let was_traced = states.is_some_and(|states| states.values().any(|state| state.rules == rules));
        (was_traced || query.reads.iter().all(|name| !planner.inputs[name].is_incomplete)).then_some(())?;
        let known = |(index, read): (usize, &'a TracedRead)| {
            let (name, partitions) = (format!("lineage-{index}"), planner.partitions(&read.input));
            let mut state = State::find(states, &name, rules.clone(), planner.missing);
            let values = Vec::from_iter(partitions.keys().map(PartitionKey::texts));
            let derived = read.of_partitions(&values);
            state
                .parts
                .retain(|key, part| partitions.get(key).is_some_and(|partition| partition.still_is(&part.version)));
            for (row, key) in partitions.keys().enumerate() {
                if let Some(arrays) = &derived {
                    let values = vec![arrays.iter().map(|array| value_text(array, row).ok()).collect::<Option<_>>()?];
                    state.parts.insert(key.clone(), StatePart { values, ..StatePart::default() });
                }
            }
            let unknown = Vec::from_iter(partitions.iter().filter(|(key, _)| !state.parts.contains_key(key)));
            (!partitions.keys().any(PartitionKey::is_whole)
                && !unknown.iter().any(|(_, partition)| partition.is_frozen))
            .then_some(())?;
            let unknown =
                unknown.into_iter().map(|(key, partition)| (key.clone(), partition.version.clone())).collect();
            Some(Self { read, name, state, is_derived: derived.is_some(), unknown })
        };
        reads.iter().enumerate().map(known).collect()
    }

    /// Its name, and what to keep of it.
    pub fn into_state(self) -> (String, State) {
        (self.name, if self.is_derived { State { parts: BTreeMap::new(), ..self.state } } else { self.state })
    }

    fn rows(&self) -> impl Iterator<Item = (&PartitionKey, &Values)> {
        self.state.parts.iter().flat_map(|(key, part)| part.values.iter().map(move |values| (key, values)))
    }

    /// `None` if a day lies outside the calendar.
    pub fn reach(all: &[Self], query: &Query) -> Option<Reach> {
        let day = |text: &Option<String>| match text {
            Some(text) => text.parse::<NaiveDate>().ok().map(|day| Some(i64::from(day.num_days_from_ce()))),
            None => Some(None),
        };
        let names =
            Vec::from_iter(query.partition_columns.iter().map(|&column| query.schema.field(column).name().as_str()));
        let mut reach = Reach::from_iter(all.iter().map(|lineage| (lineage.read.input.clone(), BTreeMap::new())));
        let mut days: BTreeMap<PartitionKey, BTreeSet<Option<i64>>> = BTreeMap::new();
        for lineage in all.iter().filter(|lineage| lineage.read.role == Role::Reaches) {
            for (partition, values) in lineage.rows() {
                let target = PartitionKey::new(names.iter().copied().zip(values.iter().map(Option::as_deref)));
                days.entry(target.clone())
                    .or_default()
                    .extend(values.iter().skip(names.len()).map(day).collect::<Option<Vec<_>>>()?);
                reach.get_mut(&lineage.read.input)?.entry(target).or_default().insert(partition.clone());
            }
        }
        for lineage in all {
            let Role::Near(within) = lineage.read.role else { continue };
            let mut by_day: BTreeMap<Option<i64>, Vec<&PartitionKey>> = BTreeMap::new();
            for (partition, values) in lineage.rows() {
                by_day.entry(day(values.first()?)?).or_default().push(partition);
            }
            for (target, days) in &days {
                // Rows without a day are each other's peers.
                let ranges = days.iter().map(|day| {
                    day.map(|day| day.saturating_add(within.least))..=day.map(|day| day.saturating_add(within.most))
                });
                let near = ranges
                    .filter(|range| !range.is_empty())
                    .flat_map(|range| by_day.range(range))
                    .flat_map(|(_, partitions)| partitions);
                reach.get_mut(&lineage.read.input)?.entry(target.clone()).or_default().extend(near.copied().cloned());
            }
        }
        Some(reach)
    }
}
