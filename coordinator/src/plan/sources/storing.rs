//! Which sources have their rows stored.
//!
//! Under `history = "auto"` a source's rows are stored unless the tables make that needless: each partition goes only
//! into the same partition of tables, one of which holds its rows, and nothing but its own input can change it. A day
//! whose input has expired is then never read again.

use std::collections::BTreeSet;

use thresher_job::{History, Job, OnRewrite, Partitioning, Reference, Source};
use thresher_sql::{Program, Query, Subject};

/// `whole` has the sources that are one partition.
pub fn sources_to_store<'a>(job: &'a Job, program: &Program, whole: &BTreeSet<&str>) -> BTreeSet<&'a str> {
    let mut rules = Rules { job, program, whole, stored: BTreeSet::new() };
    // A source that is stored can change after its input is gone, and so needs those that it is read with.
    while let Some(source) =
        job.sources.iter().find(|source| !rules.stored.contains(&*source.name) && rules.stores(source))
    {
        rules.stored.insert(&source.name);
    }
    rules.stored
}

/// Whether the output must keep no copy of the source's rows, because they have sensitive values and its job file has
/// not asked for one.
pub fn withholds_copies(source: &Source) -> bool {
    source.has_sensitive_column()
        && source.history.mode == History::Auto
        && source.history.on_rewrite != Some(OnRewrite::Add)
}

pub fn withheld_warning(source: &Source) -> String {
    format!(
        "{}: the rows of its files are not stored, because a column is sensitive, so runs will stop once those expire. \
         Set `history = \"keep\"` to store them with their sensitive values, or \"mirror\" if rows are to go with their files",
        source.name
    )
}

struct Rules<'a, 'b> {
    job: &'a Job,
    program: &'b Program,
    whole: &'b BTreeSet<&'b str>,
    stored: BTreeSet<&'a str>,
}

impl Rules<'_, '_> {
    fn stores(&self, source: &Source) -> bool {
        let options = &source.history;
        match options.mode {
            History::Keep => true,
            History::Mirror => false,
            History::Auto if options.on_rewrite == Some(OnRewrite::Add) => true,
            // Its files are its rows. Without any it is a gate, unless that is allowed.
            History::Auto if self.whole.contains(&*source.name) => options.allow_empty,
            History::Auto => self.is_read_again(source),
        }
    }

    fn is_read_again(&self, source: &Source) -> bool {
        let readers: Vec<&Query> =
            self.program.queries.iter().filter(|query| query.reads.contains(&source.name)).collect();
        let referrers = self.job.sources.iter().flat_map(|other| {
            let references = other.references().filter(|(_, reference)| reference.target == source.name);
            references.map(move |(_, reference)| (other, reference))
        });
        let referenced =
            source.references().filter_map(|(_, reference)| Some((self.job.source(&reference.target)?, reference)));
        let is_in_step = |(other, reference): (&std::sync::Arc<Source>, &Reference)| {
            let names = source.partition_names();
            self.changes_only_with_its_input(&other.name)
                && other.partition_names() == names
                && names.iter().all(|name| reference.pairs().any(|pair| pair == (name, name)))
        };
        // With `--select`, what is left out comes to these rows later, when a daily file may have been replaced.
        let is_left_for_later = source.partitioning == Partitioning::Date
            && readers.iter().any(|query| !self.job.has(&query.table.name))
            || self
                .job
                .other_sources
                .iter()
                .flat_map(|other| other.references())
                .any(|(_, own)| own.target == source.name);
        is_left_for_later
            || self.program.checks_are_volatile(&source.name)
            || source.has_key_across_partitions() && !self.whole.contains(&*source.name)
            || self.program.checks_read_execution_day(&source.name, &self.job.params)
            || self.program.subjects.iter().flat_map(Subject::read_again).any(|name| *name == source.name)
            || !referrers.chain(referenced).all(is_in_step)
            || !readers.iter().all(|query| self.maps_partition_to_partition(query))
            || !readers.is_empty() && !readers.iter().any(|query| self.holds_rows(query))
    }

    fn changes_only_with_its_input(&self, source: &str) -> bool {
        !self.whole.contains(source) && !self.stored.contains(source)
    }

    fn maps_partition_to_partition(&self, query: &Query) -> bool {
        let Ok(alignment) = &query.alignment else { return false };
        let is_in_step = |name: &String| match (self.job.source(name), alignment.get(name)) {
            (Some(source), Some(positions)) => {
                positions.len() == source.partition_columns.len() && self.changes_only_with_its_input(name)
            }
            _ => false,
        };
        !query.volatile && !query.reads_execution_day && query.reads.iter().all(is_in_step)
    }

    /// Whether the table has the rows of one of its sources with all their columns, perhaps joined to the others.
    fn holds_rows(&self, query: &Query) -> bool {
        let has_columns =
            |source: &Source| source.columns.iter().all(|column| query.schema.index_of(&column.name).is_ok());
        query.only_joins
            && query.reads.iter().filter_map(|name| self.job.source(name)).any(|source| has_columns(source))
    }
}
