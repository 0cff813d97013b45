//! Where a job runs. A scenario is written once, and `scenarios!` says which back ends run it.

use std::ops::Range;

use crate::s3::S3;
use crate::stores::Store;
use crate::{Cluster, Faults};

/// A way to run jobs.
pub enum Backend {
    /// In the process of `coordinator submit`.
    Local,
    Cluster(Box<Cluster>),
    /// One of the others, with input and output in S3. `Project::run` copies them there and back.
    S3(Box<Self>, S3),
}

impl Backend {
    /// S3 with transient faults. With no workers the job runs locally, and otherwise on a cluster of that size.
    pub fn s3(workers: usize) -> Self {
        let s3 = S3::new(Faults::Transient);
        let runner = if workers == 0 {
            Self::Local
        } else {
            Self::Cluster(Box::new(Cluster::start_with(workers, s3.variables())))
        };
        Self::S3(Box::new(runner), s3)
    }

    /// Local runs on another store than the usual one, with the same faults.
    pub fn in_store(store: Store) -> Self {
        Self::S3(Box::new(Self::Local), S3::in_store(store, Faults::Transient))
    }

    /// The seeds of a random scenario. S3 is slower, so `s3` gets the first eighth and `s3_cluster` the last.
    pub fn seeds(&self, all: Range<u64>) -> Range<u64> {
        let Self::S3(runner, _) = self else { return all };
        let count = (all.end - all.start).div_ceil(8);
        if matches!(**runner, Self::Local) { all.start..all.start + count } else { all.end - count..all.end }
    }

    /// The row count of a large scenario. S3 gets a tenth, which is enough to cause the same kinds of request.
    pub fn rows(&self, all: u32) -> u32 {
        if matches!(self, Self::S3(..)) { all / 10 } else { all }
    }

    /// The flags that `submit` gets when a scenario asks for `wanted`. A cluster adds its address, and drops
    /// `--threads` and `--memory`, which apply only to local runs.
    pub fn flags(&self, wanted: &[&str]) -> Vec<String> {
        match self {
            Self::Local => wanted.iter().map(ToString::to_string).collect(),
            Self::S3(runner, _) => runner.flags(wanted),
            Self::Cluster(cluster) => {
                let is_local = |flag: &str| ["--threads", "--memory"].iter().any(|local| flag.starts_with(local));
                let is_its_value = |index: usize| index > 0 && ["--threads", "--memory"].contains(&wanted[index - 1]);
                let kept = wanted.iter().enumerate().filter(|(index, flag)| !is_local(flag) && !is_its_value(*index));
                kept.map(|(_, flag)| flag.to_string()).chain(cluster.flags()).collect()
            }
        }
    }
}
