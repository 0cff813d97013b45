//! An attempt at a run, and how a lock names the attempt that holds it.

use serde::{Deserialize, Serialize};

use crate::manifest::Manifest;

/// One attempt at a run: the only one, or that of one leader.
#[derive(Debug, Clone, PartialEq)]
pub struct Attempt {
    pub run: String,
    pub term: Option<u64>,
    /// Whether an earlier leader had accepted the run.
    pub resumed: bool,
}

/// Who holds a lock or a lease, as it is stored there.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Holder {
    /// For a person to read. Empty if there is no holder.
    #[serde(rename = "holder")]
    pub description: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    run: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    term: Option<u64>,
}

impl Attempt {
    /// The attempt that committed a manifest.
    pub(super) fn of(manifest: &Manifest) -> Self {
        Self { run: manifest.run.clone(), term: manifest.term, resumed: false }
    }

    pub(super) fn staging_name(&self) -> String {
        self.term.map_or_else(|| self.run.clone(), |term| format!("{}@{term}", self.run))
    }

    /// What the names of the files that it writes in place end in.
    pub fn file_ending(&self) -> String {
        format!("-{:08x}.parquet", xxhash_rust::xxh3::xxh3_64(self.staging_name().as_bytes()) as u32)
    }

    /// Whether a folder in `staging` is this attempt's. Recovery may have added `.SUFFIX` to its name.
    pub(super) fn owns_staging(&self, name: &str) -> bool {
        original_staging_name(name) == self.staging_name()
    }

    pub(super) fn as_holder(&self) -> Holder {
        let term = self.term.map(|term| format!("term {term}, ")).unwrap_or_default();
        let (process, host) = (std::process::id(), rustix::system::uname());
        let description =
            format!("run {} ({term}process {process} on {})", self.run, host.nodename().to_string_lossy());
        Holder { description, run: Some(self.run.clone()), term: self.term }
    }

    /// Whether `holder` is an earlier leader's attempt at this run.
    pub(super) fn succeeds(&self, holder: &Holder) -> bool {
        holder.run.as_ref() == Some(&self.run) && holder.term.is_some() && holder.term < self.term
    }
}

pub(super) fn original_staging_name(name: &str) -> &str {
    name.split_once('.').map_or(name, |(original, _)| original)
}

impl Holder {
    pub fn is_nobody(&self) -> bool {
        self.description.is_empty()
    }

    /// Release 0.1 stored only the description: `run RUN (term TERM, process …)`.
    pub fn from_description(description: String) -> Self {
        let fields = || {
            let (run, rest) = description.strip_prefix("run ")?.split_once(" (term ")?;
            Some((run.to_owned(), rest.split_once(',')?.0.parse().ok()?))
        };
        let (run, term) = fields().unzip();
        Self { description, run, term }
    }

    /// Fills in the fields that an earlier release did not store.
    pub fn migrate(self) -> Self {
        if self.run.is_some() { self } else { Self::from_description(self.description) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn attempt(run: &str, term: Option<u64>) -> Attempt {
        Attempt { run: run.into(), term, resumed: true }
    }

    #[test]
    fn only_a_later_term_of_the_same_run_succeeds_a_holder() {
        let cases = [
            (attempt("a", Some(9)), attempt("a", Some(10)), true),
            (attempt("a", Some(10)), attempt("a", Some(10)), false),
            (attempt("a", Some(11)), attempt("a", Some(10)), false),
            (attempt("b", Some(9)), attempt("a", Some(10)), false),
            (attempt("a", None), attempt("a", Some(10)), false),
            (attempt("a", Some(9)), attempt("a", None), false),
        ];
        for (holder, next, expected) in cases {
            let holder = holder.as_holder();
            let reworded = Holder { description: "anything".into(), ..holder.clone() };
            let of_release_0_1 = serde_json::from_value::<Holder>(serde_json::json!({ "holder": holder.description }));
            for holder in [holder, reworded, of_release_0_1.unwrap()] {
                assert_eq!(next.succeeds(&holder.clone().migrate()), expected, "{next:?} after {holder:?}");
            }
        }
    }
}
