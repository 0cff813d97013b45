//! Runs both planners on input that exists only in memory, and commits what they decide. For their tests.

use std::collections::{BTreeMap, HashSet};

use chrono::NaiveDate;
use thresher_base::digest::Digest;
use thresher_base::{Location, Result};
use thresher_formats::output::PartitionKey;
use thresher_job::{Job, JobFile, Overrides, Partitioning, Source};
use thresher_sql::{Program, Query};
use thresher_storage::{FileRef, unique_name};

use super::listing::{Place, SourceFile, SourceListing};
use super::sources::{SourcePlan, SourcePlanner, rules_digest};
use super::tables::{Retired, TablePlan, TablePlanner};
use crate::manifest::{BuiltWith, InputFile, Manifest, StoredFile, StoredSource, StoredTable, TablePartition};
use crate::request::Scope;

/// A job, its input and its output, and the flags of its next run. All days are in January 2024.
pub struct World {
    pub job: String,
    /// `SOURCE/FOLDER/NAME` or `SOURCE/NAME`, with a text that stands for the content. The folder is a day of the month,
    /// or the value of the one partition column.
    pub files: BTreeMap<String, String>,
    pub today: u32,
    pub scope: Scope,
    pub missing: HashSet<String>,
    pub manifest: Manifest,
}

pub struct Planned {
    pub sources: Vec<SourcePlan>,
    pub tables: BTreeMap<String, TablePlan>,
    pub warnings: Vec<String>,
    pub out_of_date_targets: usize,
}

pub fn day(of_month: u32) -> NaiveDate {
    NaiveDate::from_ymd_opt(2024, 1, of_month).unwrap()
}

/// The last value in a key: a day of the month, or a column's value. `all` for the empty key.
pub fn short(key: &PartitionKey) -> String {
    key.values().pop().and_then(|(_, value)| value).unwrap_or_else(|| "all".into())
}

impl World {
    /// The state after a first run on day 10.
    pub fn after_first_run(job: &str, files: &[&str]) -> Self {
        let (manifest, missing) = (Manifest::empty("test"), HashSet::new());
        let mut world =
            Self { job: job.into(), files: BTreeMap::new(), today: 10, scope: Scope::Changed, missing, manifest };
        for path in files {
            world.write(path);
        }
        world.run().unwrap();
        world
    }

    /// Adds a file, or gives it new content.
    pub fn write(&mut self, path: &str) -> &mut Self {
        self.files.insert(path.into(), unique_name());
        self
    }

    pub fn remove(&mut self, prefix: &str) -> &mut Self {
        self.files.retain(|path, _| !path.starts_with(prefix));
        self
    }

    pub fn edit_job(&mut self, from: &str, to: &str) -> &mut Self {
        assert!(self.job.contains(from), "the job has no `{from}`");
        self.job = self.job.replace(from, to);
        self
    }

    pub fn on_day(&mut self, today: u32) -> &mut Self {
        self.today = today;
        self
    }

    pub fn with_scope(&mut self, scope: Scope) -> &mut Self {
        self.scope = scope;
        self
    }

    pub fn select_day(&mut self, of_month: u32) -> &mut Self {
        self.with_scope(Scope::Partitions(vec![("date".into(), day(of_month).to_string())]))
    }

    /// Makes all that is stored the work of epoch 0.
    pub fn of_earlier_epoch(&mut self) -> &mut Self {
        self.manifest.epoch = 0;
        for source in self.manifest.sources.values_mut() {
            source.partitions.values_mut().for_each(|partition| partition.epoch = 0);
        }
        for table in self.manifest.tables.values_mut() {
            table.built_with.epoch = 0;
            table.partitions.values_mut().for_each(|partition| partition.built_with.epoch = 0);
        }
        self
    }

    /// Marks the files whose path starts with `prefix` as gone.
    pub fn damage(&mut self, prefix: &str) -> &mut Self {
        self.missing =
            self.manifest.files().map(|file| file.path.clone()).filter(|path| path.starts_with(prefix)).collect();
        assert!(!self.missing.is_empty(), "nothing is stored at {prefix}");
        self
    }

    /// Runs as a step of a test's history. The next run is a plain `submit` again.
    pub fn then(&mut self) -> &mut Self {
        self.run().unwrap();
        self.missing.clear();
        self.with_scope(Scope::Changed)
    }

    pub fn run(&mut self) -> Result<Planned> {
        let text = format!("name = 'test'\ninput = '/in'\noutput = '/out'\n{}", self.job);
        let job = Job::parse(JobFile::new("job.toml".into(), Location::root(), text), &Overrides::default()).unwrap();
        let program = futures::executor::block_on(Program::compile(&job)).unwrap();
        let (run, mut new, mut warnings) = (unique_name(), Manifest::empty("test"), Vec::new());
        let old = if self.scope == Scope::FullRefresh { new.clone() } else { self.manifest.clone() };
        new.pruned_before = if let Scope::Prune(before) = self.scope { Some(before) } else { old.pruned_before };

        let (scope, missing, mut sources) = (&self.scope, &self.missing, Vec::new());
        for source in &job.sources {
            let (today, pruned_before) = (day(self.today), new.pruned_before);
            let planner = SourcePlanner { today, scope, pruned_before, missing, planned: &sources };
            let stored = old.sources.get(&source.name).cloned().unwrap_or_default();
            let mut plan = planner.plan(source, rules_digest(source, &program, &run), self.list(source), &stored)?;
            warnings.append(&mut plan.warnings);
            new.sources.insert(source.name.clone(), judged(&plan));
            sources.push(plan);
        }

        let (mut planner, mut tables) = (TablePlanner::new(&run, scope, missing, &sources), BTreeMap::new());
        for query in &program.queries {
            let (name, stored) = (&query.table.name, old.tables.get(&query.table.name));
            let mut plan = planner.plan(query, stored)?;
            warnings.append(&mut plan.warnings);
            let table = built(query, &plan, stored);
            planner.record(name, &plan, &table, stored);
            new.tables.insert(name.clone(), table);
            tables.insert(name.clone(), plan);
        }
        for (name, retired) in planner.retired(&job, &old, &new) {
            if let Retired::Keep { table, .. } = retired {
                new.tables.insert(name.clone(), *table);
            }
        }
        warnings.extend(planner.upgrade_warning(&old));
        if !scope.takes_all_changes() {
            new.epoch = old.epoch;
        }
        let out_of_date_targets = planner.out_of_date();
        self.manifest = new;
        Ok(Planned { sources, tables, warnings, out_of_date_targets })
    }

    fn list(&self, source: &Source) -> SourceListing {
        let dated = source.partitioning == Partitioning::Date;
        let file = |(path, content): (&String, &String)| {
            let place = match path.strip_prefix(&format!("{}/", source.name))?.split_once('/') {
                Some((folder, _)) if dated => Place::Day(day(folder.parse().unwrap())),
                Some((folder, _)) if !source.partition_columns.is_empty() => {
                    Place::Partition(PartitionKey::new([(source.partition_names()[0].as_str(), Some(folder))]))
                }
                _ => Place::Nowhere,
            };
            let digest = (dated && place == Place::Nowhere).then(|| Digest::of(content));
            let input = InputFile { path: path.clone(), size: 1, version: content.clone(), content: digest };
            let file = FileRef { location: Location::root().join(path), size: 1, version: None };
            Some(SourceFile { file, input, path_values: Vec::new(), place, ranges: None })
        };
        SourceListing { files: self.files.iter().filter_map(file).collect(), ..SourceListing::default() }
    }
}

fn new_file(folder: &str, key: &PartitionKey) -> StoredFile {
    let path = format!("{folder}/{}/{}", short(key), unique_name());
    StoredFile { path, rows: 1, size: 1, checksum: None, staged: None }
}

fn judged(plan: &SourcePlan) -> StoredSource {
    let mut stored = plan.stored.clone();
    for key in plan.processed() {
        let mut partition = plan.manifest_entry(key, Default::default());
        partition.files.push(new_file(&format!("rejected/{}", plan.source.name), key));
        stored.partitions.insert(key.clone(), partition);
    }
    stored
}

/// Each target gets one file, except a partition whose input is frozen.
fn built(query: &Query, plan: &TablePlan, old: Option<&StoredTable>) -> StoredTable {
    let (mut table, built_with) = (plan.kept_table(query, old), BuiltWith::now(&query.table));
    for (key, version) in &plan.build {
        if plan.strategy.is_whole() {
            (table.whole, table.built_with) = (Some(version.clone()), built_with);
        }
        let has_rows = key.is_whole() || !table.lacks.contains_key(key);
        let files = if has_rows { vec![new_file(&query.table.name, key)] } else { Vec::new() };
        let partition = TablePartition { version: version.clone(), built_with, files, ..TablePartition::default() };
        table.partitions.insert(key.clone(), partition);
    }
    table
}
