//! Finds the value of each needed column in a JSON object.
//!
//! Records mostly repeat their keys in the same order. So each key predicts that the key that followed it last time
//! comes next. A correct prediction costs one comparison, in place of scanning, normalising and looking up the key.

use std::collections::BTreeSet;
use std::ops::Range;

use foldhash::HashMap;
use thresher_base::limits::MAX_COLUMNS;
use thresher_base::wording::truncate_name;
use thresher_job::{Column, folded};

use super::escapes::Unescaper;
use super::scan::{self, Kind, ScanResult};
use super::template::Template;

/// How many of a file's undeclared keys are listed: the first in sorted order.
pub const MAX_UNDECLARED: usize = 1000;
/// The cache of keys is bounded, so that keys which are data, such as ids, cannot fill the memory.
const MAX_CACHED_KEYS: usize = 2 * MAX_COLUMNS;
const MAX_CACHED_KEY_BYTES: usize = 256;
const ROOT: usize = 0;

/// Where a column's value lies in the record.
#[derive(Clone, Copy)]
pub struct ValueSpan {
    pub start: usize,
    pub end: usize,
    pub kind: Kind,
    /// The lowest rank wins. It is lower for an earlier name in `from`, and for the exact spelling.
    rank: u32,
    /// The index of its key.
    key: u32,
}

const ABSENT: ValueSpan = ValueSpan { start: 0, end: 0, kind: Kind::Null, rank: u32::MAX, key: 0 };

/// The record's own object, or one that a dotted path leads into.
#[derive(Default)]
struct Level {
    /// The names that the source declares at this level, normalised.
    declared: HashMap<String, Declared>,
    /// The indices of the keys that were seen, by their raw text with its quotes.
    cached: HashMap<Box<[u8]>, usize>,
    /// A placeholder key for the opening brace, which predicts the first key.
    opening_brace: usize,
    /// A placeholder key that is overwritten for each key that is not cached.
    uncached: usize,
}

#[derive(Default)]
struct Declared {
    /// The sinks that take this value: each one's index, its rank, and the name as the job file spells it.
    sinks_and_ranks: Vec<(usize, u32, String)>,
    /// Each way in which any column spells it.
    spellings: Vec<String>,
    /// The level of the nested object, if a dotted path leads into this value.
    inner: Option<usize>,
}

#[derive(Default)]
struct Key {
    /// The key's raw text with its quotes. It is empty for a placeholder, which never matches.
    raw: Box<[u8]>,
    /// The first 16 bytes of `raw` as a number, and the mask of the bits that they take.
    head: (u128, u128),
    /// The key that is predicted to follow this one.
    next: usize,
    /// The sinks that take this key's value: each one's index and rank.
    sinks_and_ranks: Vec<(usize, u32)>,
    inner: Option<usize>,
    /// The key's name, if it is undeclared and no well-formed record has had it yet.
    unreported: Option<String>,
}

impl Key {
    fn with_raw(self, raw: &[u8]) -> Self {
        let add = |(head, mask): (u128, u128), byte: &u8| (head << 8 | u128::from(*byte), mask << 8 | 0xff);
        Self { raw: raw.into(), head: raw.iter().take(16).rev().fold((0, 0), add), ..self }
    }

    #[inline]
    fn is_prefix_of(&self, bytes: &[u8]) -> bool {
        match bytes.first_chunk().filter(|_| (1..=16).contains(&self.raw.len())) {
            Some(first) => u128::from_le_bytes(*first) & self.head.1 == self.head.0,
            None => !self.raw.is_empty() && bytes.starts_with(&self.raw),
        }
    }
}

pub struct KeyMatcher {
    levels: Vec<Level>,
    keys: Vec<Key>,
    /// For each sink, its value in the last record.
    pub spans: Vec<ValueSpan>,
    /// The last record's undeclared keys that are not yet in `undeclared`, with their indices.
    unreported: Vec<(usize, String)>,
    /// How many keys the last record has.
    width: usize,
    template: Template,
    /// The spans of all of the record's values, as long as the record may still become the template.
    values: Option<Vec<Range<usize>>>,
    pub undeclared: BTreeSet<String>,
    /// The column of each sink whose key no record has had yet.
    unseen: Vec<Option<usize>>,
    pub too_wide: bool,
    /// The sinks for which one object had two keys that differ only in their spelling.
    pub twins: BTreeSet<usize>,
}

impl KeyMatcher {
    /// Each of `sinks` is the index of a column whose value is to be found, or `None` if it is always to be null.
    pub fn new(columns: &[Column], sinks: &[Option<usize>]) -> Self {
        let mut keys = Self {
            levels: Vec::new(),
            keys: Vec::new(),
            spans: vec![ABSENT; sinks.len()],
            unreported: Vec::new(),
            width: 0,
            template: Template::default(),
            values: None,
            undeclared: BTreeSet::new(),
            unseen: sinks.to_vec(),
            too_wide: false,
            twins: BTreeSet::new(),
        };
        keys.add_level();
        for name in columns.iter().flat_map(|column| &column.from) {
            for name in name.split('.').take(1).chain([name.as_str()]) {
                keys.declare(ROOT, name).spellings.push(name.to_owned());
            }
        }
        for (index, column) in sinks.iter().enumerate().filter_map(|(index, column)| Some((index, (*column)?))) {
            for (preference, name) in (0..).zip(&columns[column].from) {
                // A flattened export has the dots in its keys.
                keys.declare(ROOT, name).sinks_and_ranks.push((index, 4 * preference, name.clone()));
                if let Some((path, last)) = name.rsplit_once('.') {
                    let level = path.split('.').fold(ROOT, |level, name| keys.inner_level(level, name));
                    keys.declare(level, last).sinks_and_ranks.push((index, 4 * preference + 2, last.to_owned()));
                }
            }
        }
        for (path, last) in columns.iter().flat_map(|column| &column.from).filter_map(|name| name.rsplit_once('.')) {
            let inner = |level: usize, name: &str| keys.levels[level].declared.get(&folded(name))?.inner;
            if let Some(level) = path.split('.').try_fold(ROOT, inner) {
                keys.declare(level, last).spellings.push(last.to_owned());
            }
        }
        keys
    }

    /// The needed columns that no record has a key for.
    pub fn unseen_columns(&self) -> Vec<usize> {
        self.unseen.iter().flatten().copied().collect()
    }

    fn add_level(&mut self) -> usize {
        self.levels.push(Level { opening_brace: self.keys.len(), uncached: self.keys.len() + 1, ..Level::default() });
        self.keys.extend([Key::default(), Key::default()]);
        self.levels.len() - 1
    }

    fn declare(&mut self, level: usize, name: &str) -> &mut Declared {
        self.levels[level].declared.entry(folded(name)).or_default()
    }

    fn inner_level(&mut self, level: usize, name: &str) -> usize {
        let inner = self.declare(level, name).inner.unwrap_or_else(|| self.add_level());
        *self.declare(level, name).inner.insert(inner)
    }

    /// Scans the object at the start of `within`, which must also end inside that range, and returns its end.
    pub fn scan(&mut self, bytes: &[u8], within: Range<usize>) -> ScanResult<usize> {
        self.spans.fill(ABSENT);
        self.unreported.clear();
        if let Some(end) = self.template.scan(bytes, within.clone(), &mut self.spans) {
            self.width = self.template.width();
            return Ok(end);
        }
        self.spans.fill(ABSENT);
        (self.width, self.values) = (0, self.template.is_stale().then(Vec::new));
        let end = self.scan_object(ROOT, &bytes[..within.end], within.start, 0)?;
        if let Some(values) = self.values.take() {
            self.template.learn(bytes, within.start..end, &values, &self.spans);
        }
        Ok(end)
    }

    /// Records the last record's keys, now that it is known to be well-formed.
    #[inline]
    pub fn accept_record(&mut self) {
        self.too_wide |= self.width > MAX_COLUMNS;
        while let Some((key, name)) = self.unreported.pop() {
            self.keys[key].unreported = None;
            self.undeclared.insert(name);
            if self.undeclared.len() > MAX_UNDECLARED {
                self.undeclared.pop_last();
            }
        }
    }

    fn scan_object(&mut self, level: usize, bytes: &[u8], at: usize, depth: usize) -> ScanResult<usize> {
        let mut previous = self.levels[level].opening_brace;
        scan::scan_items(bytes, at, depth, b'}', |at| {
            let mut index = self.keys[previous].next;
            let mut end = at + self.keys[index].raw.len();
            if !self.keys[index].is_prefix_of(&bytes[at..]) {
                end = scan::string(bytes, at)?.0;
                index = self.look_up(level, &bytes[at..end]);
                self.keys[previous].next = index;
            }
            previous = index;

            let start = scan::skip_colon(bytes, end)?;
            let (end, kind) = match self.keys[index].inner {
                Some(inner) if bytes.get(start) == Some(&b'{') => {
                    (self.scan_object(inner, bytes, start, depth + 1)?, Kind::Object)
                }
                _ => scan::value(bytes, start, depth + 1)?,
            };
            let key = &self.keys[index];
            for &(sink, rank) in &key.sinks_and_ranks {
                let held = &mut self.spans[sink];
                if rank / 2 == held.rank / 2 && held.key != index as u32 {
                    self.twins.insert(sink);
                }
                if rank <= held.rank {
                    *held = ValueSpan { start, end, kind, rank, key: index as u32 };
                }
            }
            self.width += usize::from(level == ROOT);
            if let Some(values) = &mut self.values {
                values.push(start..end);
                // A template cannot follow dotted paths or report undeclared keys.
                if key.inner.is_some() || key.unreported.is_some() || values.len() > MAX_COLUMNS {
                    self.values = None;
                }
            }
            if let Some(name) = key.unreported.as_ref().filter(|_| self.width <= MAX_COLUMNS) {
                self.unreported.push((index, name.clone()));
            }
            Ok(end)
        })
    }

    fn look_up(&mut self, level: usize, raw: &[u8]) -> usize {
        let is_root = level == ROOT;
        let level = &mut self.levels[level];
        if let Some(index) = level.cached.get(raw) {
            return *index;
        }
        let quoted = String::from_utf8_lossy(raw);
        let name = Unescaper::default().unescape(&quoted, 0..quoted.len()).to_owned();
        let mut key = Key::default();
        match level.declared.get(&folded(&name)) {
            Some(declared) => {
                // A key that one column spells exactly is not taken for another's.
                let is_taken = declared.spellings.contains(&name);
                let fitting = declared.sinks_and_ranks.iter().filter(|(.., spelled)| !is_taken || *spelled == name);
                key.sinks_and_ranks = fitting.map(|(sink, rank, _)| (*sink, rank + u32::from(!is_taken))).collect();
                key.inner = declared.inner;
                key.sinks_and_ranks.iter().for_each(|(sink, _)| self.unseen[*sink] = None);
            }
            None => key.unreported = is_root.then(|| truncate_name(&name).to_owned()),
        }
        if self.keys.len() >= MAX_CACHED_KEYS || raw.len() > MAX_CACHED_KEY_BYTES {
            self.keys[level.uncached] = key;
            return level.uncached;
        }
        level.cached.insert(raw.into(), self.keys.len());
        self.keys.push(key.with_raw(raw));
        self.keys.len() - 1
    }
}
