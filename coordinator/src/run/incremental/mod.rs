//! Builds a table from only what has changed, by the method that its SQL is proved to allow.

mod changes;
mod dimensions;
mod lineage;
mod merge;
mod sameness;

use std::collections::BTreeSet;

use thresher_base::digest::Digest;
use thresher_base::{Error, Result};
use thresher_common::plan::InputProvider;
use thresher_common::scan::Sharing;
use thresher_formats::output::PartitionKey;
use thresher_sql::{Method, Query};

use super::build::stored_rows;
use super::checks::Measurements;
use super::judge::Verdicts;
use super::keeper::{Keeper, Providers};
use crate::manifest::{Manifest, States};
use crate::plan::tables::{Findings, TablePlanner};

/// One table, while it is planned and built.
pub struct Work<'r, 'a> {
    pub query: &'a Query,
    pub keeper: Keeper<'a>,
    pub planner: &'r TablePlanner<'a>,
    pub verdicts: &'r mut Verdicts<'a>,
    pub measurements: &'r mut Measurements,
    /// It has the tables that this one reads.
    pub new: &'r Manifest,
}

impl Work<'_, '_> {
    /// Reads what the planner must know.
    pub fn examine(&mut self) -> Result<Findings> {
        let (reach, dimensions) = match &self.query.method {
            Method::Aligned(dimensions) => (None, Some(dimensions)),
            Method::Traced(reads, dimensions) => {
                let reach = self.trace(reads)?;
                let dimensions = reach.as_ref().map(|_| dimensions);
                (reach, dimensions)
            }
            Method::Whole(_) | Method::Merged(..) | Method::Changes(_) => (None, None),
        };
        let dimensions = dimensions.map(|dimensions| self.compare_dimensions("", dimensions)).transpose()?;
        Ok(Findings { reach, dimensions: dimensions.unwrap_or_default() })
    }

    /// The states that the manifest will have. A table that was not built keeps its own, unless rows in them are gone.
    pub fn into_states(self, was_built: bool) -> States {
        let (rules, old) = (self.rules(), self.keeper.old_states());
        let Some(old) =
            old.filter(|_| !was_built && matches!(self.query.method, Method::Merged(..) | Method::Changes(_)))
        else {
            return self.keeper.new;
        };
        let is_left =
            |key: &PartitionKey| self.query.reads.iter().any(|input| self.planner.partitions(input).contains_key(key));
        let is_valid = old.values().all(|state| state.rules == rules && state.parts.keys().all(is_left));
        old.iter()
            .filter(|_| is_valid)
            .map(|(name, state)| (name.clone(), state.clone().without(&self.keeper.baseline.missing)))
            .collect()
    }

    fn rules(&self) -> Digest {
        self.planner.state_rules(self.query)
    }

    /// The rows of these partitions of a source or a table.
    pub fn rows<'k>(
        &mut self,
        input: &str,
        keys: impl Iterator<Item = &'k PartitionKey> + Clone,
    ) -> Result<InputProvider> {
        let context = self.keeper.context;
        let mut rows = match (self.verdicts.index_of(input), context.program.subject(input)) {
            (Some(source), _) => self.measurements.measuring(context, input, self.verdicts.accepted(source, keys)?),
            (None, Some(table)) => {
                let partitions = keys.map(|key| (key, &self.new.tables[input].partitions[key]));
                stored_rows(context, input, &table.schema, partitions)?.with_statistics(&table.key, &[])
            }
            (None, None) => return Err(Error::internal(format!("the table {input} was not planned"))),
        };
        let columns = context.program.column_use(input)?.shared();
        rows.sharing = (!columns.is_empty()).then(|| Sharing { run: context.attempt.run.clone(), columns });
        Ok(rows)
    }

    pub fn all_rows<'n>(
        &mut self,
        inputs: impl IntoIterator<Item = &'n String>,
    ) -> Result<Vec<(String, InputProvider)>> {
        let planner = self.planner;
        inputs
            .into_iter()
            .map(|input| Ok((input.clone(), self.rows(input, planner.partitions(input).keys())?)))
            .collect()
    }

    fn is_readable(&self, inputs: &BTreeSet<String>) -> bool {
        inputs.iter().all(|input| self.planner.partitions(input).values().all(|partition| !partition.is_frozen))
    }

    /// The providers for a subplan that reads these partitions of one input, and all of the `others`.
    fn providers(&mut self, input: &str, keys: &[&PartitionKey], others: &BTreeSet<String>) -> Result<Providers> {
        let mut inputs = self.all_rows(others)?;
        inputs.push((input.to_owned(), self.rows(input, keys.iter().copied())?));
        self.keeper.context.host.meter.expect(inputs.iter().map(|(_, rows)| rows.bytes()).sum());
        Ok(super::keeper::providers(inputs))
    }
}
