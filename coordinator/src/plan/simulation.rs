//! Runs both planners on input that exists only in memory, and commits what they decide. For their tests.

use std::collections::{BTreeMap, HashSet};

use chrono::NaiveDate;
use thresher_base::digest::Digest;
use thresher_base::{Location, Result};
use thresher_common::quality::Counts;
use thresher_formats::output::PartitionKey;
use thresher_job::{Job, JobFile, Overrides, Partitioning, Source};
use thresher_sql::{Program, Query};
use thresher_storage::{FileRef, unique_name};

use super::gates::{Gate, Loss};
use super::listing::{Marker, Place, SourceFile, SourceListing};
use super::sources::{SourcePlan, SourcePlanner};
use super::tables::{Retired, TablePlan, TablePlanner};
use super::undated::Today;
use crate::manifest::{
    BuiltWith, InputFile, Manifest, StoredFile, StoredRows, StoredSource, StoredTable, TablePartition,
};
use crate::request::Scope;

/// A job, its input and its output, and the flags of its next run. All days are in January 2024, and the clock shows the 20th.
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
    /// The simulation commits as if they were ignored.
    pub gates: Vec<Gate>,
    pub losses: Vec<Loss>,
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

    /// Makes the partitions with files under `prefix` such as a job that stored no rows leaves them.
    pub fn without_stored_rows(&mut self, prefix: &str) -> &mut Self {
        let partitions = self.manifest.sources.values_mut().flat_map(|source| source.partitions.values_mut());
        for partition in partitions.filter(|partition| partition.inputs[0].path.starts_with(prefix)) {
            partition.rows = None;
        }
        self
    }

    pub fn freeze(&mut self, prefix: &str) -> &mut Self {
        self.without_stored_rows(prefix).remove(prefix)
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

    pub fn prune_before(&mut self, of_month: u32) -> &mut Self {
        self.with_scope(Scope::Prune { before: day(of_month), sources: Vec::new() })
    }

    pub fn drop_day(&mut self, source: &str, of_month: u32) -> &mut Self {
        self.with_scope(Scope::Drop {
            source: source.into(),
            partitions: vec![("date".into(), day(of_month).to_string())],
        })
    }

    pub fn rename(&mut self, from: &str, to: &str) -> &mut Self {
        let content = self.files.remove(from).unwrap();
        self.files.insert(to.into(), content);
        self
    }

    /// Makes all that is stored the work of release 0.1.
    pub fn of_earlier_epoch(&mut self) -> &mut Self {
        self.manifest.epoch = 0;
        for source in self.manifest.sources.values_mut() {
            source
                .partitions
                .values_mut()
                .for_each(|partition| (partition.epoch, partition.legacy, partition.rows) = (0, true, None));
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
        let program = Program::compile(&job).unwrap();
        let (run, mut new, mut warnings) = (unique_name(), Manifest::empty("test"), Vec::new());
        let mut old = self.manifest.clone();
        match &self.scope {
            Scope::FullRefresh => (old.tables, old.epoch) = (BTreeMap::new(), new.epoch),
            Scope::Prune { before, sources } if sources.is_empty() => new.pruned_before = Some(*before),
            _ => new.pruned_before = old.pruned_before,
        }

        let (scope, missing, today) =
            (&self.scope, &self.missing, Today { execution: day(self.today), clock: day(20) });
        let planner = SourcePlanner {
            run: &run,
            today,
            scope,
            pruned_before: new.pruned_before,
            missing,
            refinements: &Default::default(),
        };
        let listings = job.sources.iter().map(|source| self.list(source)).collect();
        let (mut sources, mut gates) = (planner.plan_all(&job, &program, listings, &old)?, Vec::new());
        for plan in &mut sources {
            warnings.append(&mut plan.warnings);
            gates.append(&mut plan.gates);
            new.sources.insert(plan.source.name.clone(), judged(plan));
        }

        let (mut planner, mut tables) = (TablePlanner::new(&run, scope, missing, &sources), BTreeMap::new());
        for query in &program.queries {
            let (name, stored) = (&query.table.name, old.tables.get(&query.table.name));
            let mut plan = planner.plan(query, stored, &Default::default())?;
            warnings.append(&mut plan.warnings);
            gates.append(&mut plan.gates);
            let table = built(query, &plan, stored);
            planner.record(query, &plan, &table, stored);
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
        let losses = sources.iter().flat_map(|plan| &plan.losses).cloned().collect();
        Ok(Planned { sources, tables, gates, losses, warnings, out_of_date_targets })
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
            let input = InputFile {
                path: path.clone(),
                size: 1,
                version: content.clone(),
                content: digest,
                rows_version: None,
            };
            let file = FileRef { location: Location::root().join(path), size: 1, version: Some(content.clone()) };
            Some(SourceFile { file, input, path_values: Vec::new(), place, ranges: None, in_delta: None })
        };
        let files = self.files.iter().filter_map(file);
        let (markers, files): (Vec<_>, Vec<_>) = files.partition(|file| file.input.path.ends_with("/_SUCCESS"));
        let marker = |file: SourceFile| {
            let marker = Marker { stamp: file.input.version, is_in_partition: file.place != Place::Nowhere };
            (file.input.path.trim_end_matches("/_SUCCESS").to_owned(), marker)
        };
        SourceListing {
            files,
            versions_are_times: true,
            markers: markers.into_iter().map(marker).collect(),
            ..SourceListing::default()
        }
    }
}

fn new_file(folder: &str, key: &PartitionKey) -> StoredFile {
    let path = format!("{folder}/{}/{}", short(key), unique_name());
    StoredFile { path, rows: 1, size: 1, ..StoredFile::default() }
}

fn judged(plan: &SourcePlan) -> StoredSource {
    let mut stored = plan.stored.clone();
    for key in plan.processed() {
        // Each file has one row.
        let rows = plan.inputs(key).len() as u64;
        let mut partition = plan.manifest_entry(key, Counts { read: rows, accepted: rows, ..Counts::default() });
        partition.files.push(new_file(&format!("rejected/{}", plan.source.name), key));
        partition.rows = plan.stores_rows_of(key).then(|| StoredRows {
            files: vec![new_file(&format!("rows/{}", plan.source.name), key)],
            inputs: vec![(1, Digest::default()); partition.inputs.len()],
            ..StoredRows::default()
        });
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
