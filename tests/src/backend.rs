//! Where a job runs. A scenario is written once, and runs on every back end.

use crate::Cluster;

/// A way to run jobs.
pub enum Backend {
    /// In the process of `coordinator submit`.
    Local,
    Cluster(Box<Cluster>),
}

impl Backend {
    /// The flags that `submit` gets when a scenario asks for `wanted`. A back end adds its own, and leaves out
    /// those that it cannot take.
    pub fn flags(&self, wanted: &[&str]) -> Vec<String> {
        match self {
            Self::Local => wanted.iter().map(ToString::to_string).collect(),
            Self::Cluster(cluster) => {
                let is_local = |flag: &str| ["--threads", "--memory"].iter().any(|local| flag.starts_with(local));
                let is_its_value = |index: usize| index > 0 && ["--threads", "--memory"].contains(&wanted[index - 1]);
                let kept = wanted.iter().enumerate().filter(|(index, flag)| !is_local(flag) && !is_its_value(*index));
                kept.map(|(_, flag)| flag.to_string()).chain(cluster.flags()).collect()
            }
        }
    }
}

/// Makes a test for each back end from each listed `fn(&Backend)`, named like `keys::local::first_stays`.
///
/// A scenario that is not listed is dead code, which the lint step refuses.
#[macro_export]
macro_rules! scenarios {
    ($($scenario:ident),+ $(,)?) => {
        $crate::scenarios!(@on local, $crate::Backend::Local, $($scenario)+);
        $crate::scenarios!(@on cluster, $crate::Backend::Cluster(Box::new($crate::Cluster::start(2))), $($scenario)+);
    };
    (@on $module:ident, $backend:expr, $($scenario:ident)+) => {
        mod $module {
            $(
                #[test]
                fn $scenario() {
                    super::$scenario(&$backend);
                }
            )+
        }
    };
}
