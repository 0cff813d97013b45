//! What it means that files of a stored partition are gone: they have expired, or others replace them.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use thresher_job::{History, OnRewrite, Partitioning, Source};

use crate::manifest::{InputFile, SourcePartition, is_part};
use crate::plan::listing::{Marker, SourceFile, folders_above, is_spare_name};

/// How the listed files of a partition differ from its stored inputs. Numbers are indices into those.
#[derive(Debug, Default)]
pub(super) struct FileDifference {
    /// The inputs that are gone, under any name.
    pub gone: Vec<usize>,
    /// The paths of the files that are no stored input, and of those that have changed under their name.
    pub new: Vec<String>,
    pub changed: Vec<String>,
    /// The inputs that had expired, and whose name a file of another size now has.
    reused: Vec<usize>,
    /// The paths of those in `gone` whose name and size a new file has, in another folder. It may be a copy.
    lookalikes: HashSet<String>,
}

/// What becomes of the rows of the inputs that are gone.
#[derive(Debug, Default)]
pub(super) struct Expiry {
    /// Their rows stay.
    pub expired: Vec<usize>,
    /// Their rows go.
    pub replaced: Vec<usize>,
    /// Those of `expired` that may as well have been replaced.
    pub unexplained: Vec<usize>,
    /// Those of `replaced` whose loss must be announced, since no rewrite that just happened accounts for it.
    pub lost: Vec<usize>,
}

impl Expiry {
    /// Takes these of the unexplained inputs for replaced, since the user has said so.
    pub fn confirm(&mut self, is_replaced: impl Fn(usize) -> bool) {
        let confirmed: Vec<usize> = self.unexplained.extract_if(.., |index| is_replaced(*index)).collect();
        self.expired.retain(|index| !confirmed.contains(index));
        self.replaced.extend(&confirmed);
        self.lost.extend(confirmed);
    }
}

/// What a source's listing shows about rewrites.
pub(super) struct Evidence<'a> {
    pub source: &'a Source,
    pub markers: &'a BTreeMap<String, Marker>,
    pub is_in_output: bool,
    /// Whether the last run had `history = "mirror"`.
    pub was_mirror: bool,
    /// Each file that no partition has yet, by its size and time. Empty where versions are ETags, which separate
    /// deliveries of one content share.
    pub arrivals: HashMap<(u64, String), Arrival>,
}

pub(super) struct Arrival {
    pub path: String,
    pub is_undated: bool,
    /// Whether this run may take it in.
    pub is_due: bool,
}

impl FileDifference {
    /// `expired` has the paths of the inputs that an earlier run found gone.
    pub fn between(stored: &[InputFile], expired: &BTreeSet<String>, listed: &[SourceFile]) -> Self {
        let of_listed = listed.first().and_then(|file| file.input.rows_version.as_ref());
        if of_listed.is_some() && of_listed == stored.first().and_then(|file| file.rows_version.as_ref()) {
            return Self::default();
        }
        let mut gone: Vec<usize> = (0..stored.len()).collect();
        let mut new: Vec<&InputFile> = listed.iter().map(|file| &file.input).collect();
        pair_off(stored, &mut gone, &mut new, InputFile::identity);
        let unmatched = gone.clone();
        let changed = pair_off(stored, &mut gone, &mut new, |file| &file.path);
        let sizes: HashMap<_, _> = changed.iter().map(|file| (&file.path, file.size)).collect();
        let is_reused = |file: &InputFile| {
            expired.contains(&file.path) && sizes.get(&file.path).is_some_and(|size| *size != file.size)
        };
        let reused = unmatched.into_iter().filter(|&index| is_reused(&stored[index])).collect();

        // A move keeps a file's size, and its time or ETag. One that was gone during a run was not just renamed.
        pair_off(stored, &mut gone, &mut new, |file| (file_name(file), file.size, &file.version));
        let mut long_gone: Vec<usize> = gone.extract_if(.., |index| expired.contains(&stored[*index].path)).collect();
        pair_off(stored, &mut gone, &mut new, |file| (file.size, &file.version));
        gone.append(&mut long_gone);
        gone.sort_unstable();

        let names_and_sizes: HashSet<_> = new.iter().map(|file| (file_name(file), file.size)).collect();
        let has_lookalike =
            |index: &&usize| names_and_sizes.contains(&(file_name(&stored[**index]), stored[**index].size));
        let lookalikes = gone.iter().filter(has_lookalike).map(|&index| stored[index].path.clone()).collect();
        let paths = |files: Vec<&InputFile>| files.into_iter().map(|file| file.path.clone()).collect();
        Self { gone, new: paths(new), changed: paths(changed), reused, lookalikes }
    }
}

fn file_name(file: &InputFile) -> &str {
    file.path.rsplit('/').next().unwrap_or_default()
}

/// Takes the files that have the same key from `gone` and `new`, one for one. Returns those of `new`.
fn pair_off<'a, K: Eq + std::hash::Hash>(
    stored: &'a [InputFile],
    gone: &mut Vec<usize>,
    new: &mut Vec<&'a InputFile>,
    key: impl Fn(&'a InputFile) -> K,
) -> Vec<&'a InputFile> {
    let mut by_key: HashMap<K, Vec<usize>> = HashMap::new();
    gone.drain(..).rev().for_each(|index| by_key.entry(key(&stored[index])).or_default().push(index));
    let paired = new.extract_if(.., |file| by_key.get_mut(&key(file)).and_then(Vec::pop).is_some()).collect();
    gone.extend(by_key.into_values().flatten());
    gone.sort_unstable();
    paired
}

enum Fate {
    Expired,
    Unexplained,
    /// By a rewrite, or because the source is a mirror.
    Replaced,
    /// Its rows go, although no sure sign of a rewrite accounts for it.
    Deleted,
}

impl Evidence<'_> {
    pub fn expiry(&self, stored: &SourcePartition, difference: &FileDifference, is_whole: bool) -> Expiry {
        let mut expiry = Expiry { lost: difference.reused.clone(), ..Expiry::default() };
        for &index in &difference.gone {
            let had_expired = stored.expired.contains(&stored.inputs[index].path);
            match self.fate(stored, difference, &stored.inputs[index], is_whole) {
                Fate::Expired => expiry.expired.push(index),
                Fate::Unexplained => {
                    expiry.expired.push(index);
                    expiry.unexplained.push(index);
                }
                Fate::Replaced => {
                    expiry.replaced.push(index);
                    expiry.lost.extend(had_expired.then_some(index));
                }
                Fate::Deleted => {
                    expiry.replaced.push(index);
                    expiry.lost.push(index);
                }
            }
        }
        if self.source.history.mode == History::Mirror && self.was_mirror {
            expiry.lost.clear();
        }
        expiry
    }

    fn fate(&self, stored: &SourcePartition, difference: &FileDifference, gone: &InputFile, is_whole: bool) -> Fate {
        let options = &self.source.history;
        if options.mode == History::Mirror {
            return if self.was_mirror { Fate::Replaced } else { Fate::Deleted };
        }
        let went_now = !stored.expired.contains(&gone.path);
        if self.destination(stored, gone).is_some() {
            return if options.on_rewrite.is_some() { Fate::Replaced } else { Fate::Unexplained };
        }
        let has_no_file = difference.gone.len() == stored.inputs.len() && difference.new.is_empty();
        // Landed messages are only ever added to.
        if has_no_file || self.source.kafka.is_some() {
            return Fate::Expired;
        }
        // An earlier release read such a file, and should not have.
        if is_spare_name(file_name(gone)) {
            return Fate::Replaced;
        }
        // Whether the files that arrived may be a rewrite. One that changed under its name replaces only itself, unless
        // others went at the same time.
        let gained = !difference.new.is_empty() || went_now && !difference.changed.is_empty();
        let has_days = self.source.partitioning == Partitioning::Date;
        match options.on_rewrite {
            Some(OnRewrite::Replace) if gained => Fate::Replaced,
            Some(OnRewrite::Add) => Fate::Expired,
            _ if self.shows_rewrite(stored, gone, went_now, gained) => Fate::Replaced,
            None if !has_days && options.mode == History::Auto => match (went_now || is_whole, gained) {
                (true, true) => Fate::Replaced,
                (true, false) => Fate::Deleted,
                (false, true) => Fate::Unexplained,
                (false, false) => Fate::Expired,
            },
            None if gained && went_now && self.has_new_marker_above(stored, difference, gone) => Fate::Deleted,
            None if gained && went_now || difference.lookalikes.contains(&gone.path) => Fate::Unexplained,
            _ => Fate::Expired,
        }
    }

    /// The file in another partition that an input may have become, if it has just gone and that would double its rows.
    pub fn destination(&self, stored: &SourcePartition, gone: &InputFile) -> Option<&Arrival> {
        let options = &self.source.history;
        if options.mode == History::Mirror
            || options.on_rewrite == Some(OnRewrite::Add)
            || stored.expired.contains(&gone.path)
        {
            return None;
        }
        // Two undated files are told apart by their content.
        let arrival = self.arrivals.get(&(gone.size, gone.version.clone()))?;
        (gone.content.is_none() || !arrival.is_undated).then_some(arrival)
    }

    fn shows_rewrite(&self, stored: &SourcePartition, gone: &InputFile, went_now: bool, gained: bool) -> bool {
        // Thresher replaces a folder's files all together.
        if self.is_in_output && is_part(file_name(gone)) {
            return true;
        }
        // A first marker may have followed the files that a run had already read.
        self.new_marker(stored, gone)
            .is_some_and(|(marker, had_one)| marker.is_in_partition && (gained || went_now && had_one))
    }

    /// Spark overwrites all of a day's files, and marks only the folder above all days. It does that on every append too.
    fn has_new_marker_above(&self, stored: &SourcePartition, difference: &FileDifference, gone: &InputFile) -> bool {
        difference.gone.len() == stored.inputs.len() && self.new_marker(stored, gone).is_some()
    }

    /// The marker above a file, if it was written since the partition was stored, and whether its folder had one then.
    fn new_marker(&self, stored: &SourcePartition, file: &InputFile) -> Option<(&Marker, bool)> {
        let (folder, marker) = self.nearest_marker(&file.path).filter(|_| !stored.legacy)?;
        let before = stored.markers.get(folder);
        (before != Some(&marker.stamp)).then_some((marker, before.is_some()))
    }

    fn nearest_marker<'p>(&self, path: &'p str) -> Option<(&'p str, &Marker)> {
        folders_above(path).find_map(|folder| Some((folder, self.markers.get(folder)?)))
    }

    /// What [`SourcePartition::markers`] is to hold for these inputs.
    pub fn markers_of<'f>(&self, inputs: impl Iterator<Item = &'f InputFile>) -> BTreeMap<String, String> {
        let markers = inputs.filter_map(|input| self.nearest_marker(&input.path));
        markers.map(|(folder, marker)| (folder.to_owned(), marker.stamp.clone())).collect()
    }
}
