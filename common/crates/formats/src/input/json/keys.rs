//! Finds the value of each needed column in a JSON object.
//!
//! Records mostly repeat their keys in the same order. So each key remembers the one that followed
//! it last, and a right guess costs one comparison instead of a scan, a folding and a look-up.

use std::collections::BTreeSet;
use std::ops::Range;

use foldhash::HashMap;
use thresher_base::limits::MAX_COLUMNS;
use thresher_job::Source;

use super::MAX_UNDECLARED;
use super::escapes::Unescaper;
use super::scan::{self, Kind, Scan};
use super::template::Template;
use crate::input::names::shortened;
use crate::input::{Sink, folded};

/// Keys that are data, such as ids, must not fill the memory.
const REMEMBERED_KEYS: usize = 2 * MAX_COLUMNS;
const REMEMBERED_LENGTH: usize = 256;
const ROOT: usize = 0;

/// Where a column's value lies in the record.
#[derive(Clone, Copy)]
pub struct Found {
    pub start: usize,
    pub end: usize,
    pub kind: Kind,
    /// Lower for an earlier name in `from`, and for the exact spelling.
    rank: usize,
}

const ABSENT: Found = Found { start: 0, end: 0, kind: Kind::Null, rank: usize::MAX };

/// The record's own object, or one that a dotted path leads into.
#[derive(Default)]
struct Level {
    /// By folded name.
    declared: HashMap<String, Declared>,
    /// By the key as it is written, quotes included.
    remembered: HashMap<Box<[u8]>, usize>,
    /// A key that stands for the opening brace.
    opening: usize,
    /// A key that is rewritten for each one that is not remembered.
    passing: usize,
}

#[derive(Default)]
struct Declared {
    /// A sink, the rank, and the name as the job file spells it.
    fills: Vec<(usize, usize, String)>,
    inner: Option<usize>,
}

#[derive(Default)]
struct Key {
    /// Empty if the key is not to be guessed.
    written: Box<[u8]>,
    /// Its first 16 bytes as a number, and the bits that they take.
    head: (u128, u128),
    next: usize,
    /// Sinks and ranks.
    fills: Vec<(usize, usize)>,
    inner: Option<usize>,
    /// The name of an undeclared key that no sound record has had yet.
    unlisted: Option<String>,
}

impl Key {
    fn guessed(self, written: &[u8]) -> Self {
        let add = |(head, mask): (u128, u128), byte: &u8| (head << 8 | u128::from(*byte), mask << 8 | 0xff);
        Self { written: written.into(), head: written.iter().take(16).rev().fold((0, 0), add), ..self }
    }

    #[inline]
    fn starts(&self, bytes: &[u8]) -> bool {
        match bytes.first_chunk().filter(|_| (1..=16).contains(&self.written.len())) {
            Some(first) => u128::from_le_bytes(*first) & self.head.1 == self.head.0,
            None => !self.written.is_empty() && bytes.starts_with(&self.written),
        }
    }
}

pub struct Keys {
    levels: Vec<Level>,
    keys: Vec<Key>,
    /// By sink.
    pub found: Vec<Found>,
    /// The record's unlisted keys, and how many keys it has.
    unlisted: Vec<(usize, String)>,
    width: usize,
    template: Template,
    /// Where the record's values lie, while it may yet become the template.
    values: Option<Vec<Range<usize>>>,
    pub undeclared: BTreeSet<String>,
    pub too_wide: bool,
}

impl Keys {
    pub fn new(source: &Source, sinks: &[Sink]) -> Self {
        let mut keys = Self {
            levels: Vec::new(),
            keys: Vec::new(),
            found: vec![ABSENT; sinks.len()],
            unlisted: Vec::new(),
            width: 0,
            template: Template::default(),
            values: None,
            undeclared: BTreeSet::new(),
            too_wide: false,
        };
        keys.add_level();
        for name in source.columns.iter().flat_map(|column| &column.from) {
            for name in name.split('.').take(1).chain([name.as_str()]) {
                keys.declare(ROOT, name);
            }
        }
        for (index, sink) in sinks.iter().enumerate().filter(|(_, sink)| !sink.given) {
            for (place, name) in source.columns[sink.column].from.iter().enumerate() {
                // A flattened export has the dots in its keys.
                keys.declare(ROOT, name).fills.push((index, 4 * place, name.clone()));
                if let Some((path, last)) = name.rsplit_once('.') {
                    let level = path.split('.').fold(ROOT, |level, name| keys.inner_level(level, name));
                    keys.declare(level, last).fills.push((index, 4 * place + 2, last.to_owned()));
                }
            }
        }
        keys
    }

    fn add_level(&mut self) -> usize {
        self.levels.push(Level { opening: self.keys.len(), passing: self.keys.len() + 1, ..Level::default() });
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

    /// Scans the object that opens `within` and must end there, and gives its end.
    pub fn scan(&mut self, bytes: &[u8], within: Range<usize>) -> Scan<usize> {
        self.found.fill(ABSENT);
        self.unlisted.clear();
        if let Some(end) = self.template.scan(bytes, within.clone(), &mut self.found) {
            self.width = self.template.width();
            return Ok(end);
        }
        self.found.fill(ABSENT);
        (self.width, self.values) = (0, self.template.is_stale().then(Vec::new));
        let end = self.object(ROOT, &bytes[..within.end], within.start, 0)?;
        if let Some(values) = self.values.take() {
            self.template.learn(bytes, within.start..end, &values, &self.found);
        }
        Ok(end)
    }

    /// Takes note of the last record's keys, now that it is known to be sound.
    #[inline]
    pub fn accept(&mut self) {
        self.too_wide |= self.width > MAX_COLUMNS;
        while let Some((key, name)) = self.unlisted.pop() {
            self.keys[key].unlisted = None;
            self.undeclared.insert(name);
            if self.undeclared.len() > MAX_UNDECLARED {
                self.undeclared.pop_last();
            }
        }
    }

    fn object(&mut self, level: usize, bytes: &[u8], at: usize, depth: usize) -> Scan<usize> {
        let mut previous = self.levels[level].opening;
        scan::items(bytes, at, depth, b'}', |at| {
            let mut index = self.keys[previous].next;
            let mut end = at + self.keys[index].written.len();
            if !self.keys[index].starts(&bytes[at..]) {
                end = scan::string(bytes, at)?.0;
                index = self.look_up(level, &bytes[at..end]);
                self.keys[previous].next = index;
            }
            previous = index;

            let start = scan::colon(bytes, end)?;
            let (end, kind) = match self.keys[index].inner {
                Some(inner) if bytes.get(start) == Some(&b'{') => {
                    (self.object(inner, bytes, start, depth + 1)?, Kind::Object)
                }
                _ => scan::value(bytes, start, depth + 1)?,
            };
            let key = &self.keys[index];
            for &(sink, rank) in &key.fills {
                if rank <= self.found[sink].rank {
                    self.found[sink] = Found { start, end, kind, rank };
                }
            }
            self.width += usize::from(level == ROOT);
            if let Some(values) = &mut self.values {
                values.push(start..end);
                // A template knows no dotted paths, and lists no keys.
                if key.inner.is_some() || key.unlisted.is_some() || values.len() > MAX_COLUMNS {
                    self.values = None;
                }
            }
            if let Some(name) = key.unlisted.as_ref().filter(|_| self.width <= MAX_COLUMNS) {
                self.unlisted.push((index, name.clone()));
            }
            Ok(end)
        })
    }

    fn look_up(&mut self, level: usize, written: &[u8]) -> usize {
        let is_root = level == ROOT;
        let level = &mut self.levels[level];
        if let Some(index) = level.remembered.get(written) {
            return *index;
        }
        let quoted = String::from_utf8_lossy(written);
        let name = Unescaper::default().unescape(&quoted, 0..quoted.len()).to_owned();
        let mut key = Key::default();
        match level.declared.get(&folded(&name)) {
            Some(declared) => {
                let fill =
                    |(sink, rank, spelled): &(usize, usize, String)| (*sink, rank + usize::from(*spelled != name));
                key.fills = declared.fills.iter().map(fill).collect();
                key.inner = declared.inner;
            }
            None => key.unlisted = is_root.then(|| shortened(&name).to_owned()),
        }
        if self.keys.len() >= REMEMBERED_KEYS || written.len() > REMEMBERED_LENGTH {
            self.keys[level.passing] = key;
            return level.passing;
        }
        level.remembered.insert(written.into(), self.keys.len());
        self.keys.push(key.guessed(written));
        self.keys.len() - 1
    }
}
