//! Turns one task's splits into batches: it takes columns from the cache or from the step's reader, and filters rows.
//!
//! A cached column is unpacked only for the rows that the conditions so far have kept.

use std::collections::VecDeque;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions, UInt32Array};
use arrow::buffer::BooleanBuffer;
use arrow::compute::BatchCoalescer;
use arrow::datatypes::SchemaRef;
use datafusion::common::Result as PlanResult;
use thresher_base::{Error, OrInternal, Result};
use thresher_formats::input::batch_rows;
use thresher_sql::plan_error;

use super::bounds::Known;
use super::cache::{CacheKey, ColumnCache, Sharing};
use super::filter::ScanFilter;
use super::key_filter::KeyFilter;
use super::packed::{Packed, Rows};

/// A join's keys are not worth testing if they let more than this part of the rows through.
const MAX_PASS_RATE: f64 = 0.75;
/// Such keys are still tested on one batch of this many, since later rows may differ.
const RETEST_INTERVAL: u64 = 16;

/// What the process in which a scan runs adds to its step.
#[derive(Default)]
pub struct ScanOptions {
    pub filter: Arc<ScanFilter>,
    pub cache: Option<Arc<ColumnCache>>,
}

pub struct Scanner {
    /// The columns that the scan reads, as indices into those of the source or the table.
    columns: Vec<usize>,
    filter: Arc<ScanFilter>,
    keys: Vec<KeyTest>,
    sharing: Option<(Arc<ColumnCache>, Sharing)>,
    split: OpenSplit,
    batches: u64,
    rows: u64,
    coalescer: BatchCoalescer,
    ready: VecDeque<RecordBatch>,
}

struct KeyTest {
    position: usize,
    keys: Arc<KeyFilter>,
    /// A moving average.
    pass_rate: f64,
}

#[derive(Default)]
struct OpenSplit {
    /// One for each column that the scan reads.
    feeds: Vec<Feed>,
    /// The columns to cache, each with its index among the decoded ones.
    packing: Vec<(usize, CacheKey, Vec<Packed>)>,
    packed_bytes: usize,
}

enum Feed {
    /// The index among the decoded columns.
    Decoded(usize),
    Cached {
        batches: Arc<[Packed]>,
        batch: usize,
        row: usize,
    },
}

impl Scanner {
    /// `schema` has the `columns`.
    pub fn new(
        schema: &SchemaRef,
        columns: Vec<usize>,
        sharing: Option<&Sharing>,
        options: ScanOptions,
    ) -> Result<Self> {
        let ScanOptions { filter, cache } = options;
        let output = filter.projection.as_ref().map(|projection| schema.project(projection).map(Arc::new));
        let output = output.transpose().or_internal()?.unwrap_or_else(|| schema.clone());
        let rows = batch_rows(output.fields().len());
        Ok(Self {
            sharing: cache.zip(sharing.cloned()).filter(|_| !columns.is_empty()),
            columns,
            filter,
            keys: Vec::new(),
            split: OpenSplit::default(),
            batches: 0,
            rows: 0,
            coalescer: BatchCoalescer::new(output, rows).with_biggest_coalesce_batch_size(Some(rows / 2)),
            ready: VecDeque::new(),
        })
    }

    /// The rows so far, before any condition, of the splits that were not skipped.
    pub fn rows(&self) -> u64 {
        self.rows
    }

    pub fn has_conditions(&self) -> bool {
        !self.filter.conditions.is_empty() || !self.filter.keys.is_empty()
    }

    /// Whether the current split is taken from the cache, or put there, in any part.
    pub fn uses_cache(&self) -> bool {
        !self.split.packing.is_empty() || self.split.cached_rows().is_some()
    }

    /// `known` takes a column of the source or the table. `false` says that no such row is wanted.
    pub fn may_match(&self, known: impl Fn(usize) -> Known) -> bool {
        self.filter.may_match(&|position| known(self.columns[position]))
    }

    /// Starts a split, and returns the columns to decode. `None` says that all are cached.
    ///
    /// A split without an `id` is decoded, and not cached. With `decodes_all_shared`, it costs about as much to decode
    /// one column as all, so the columns of later scans are cached now.
    pub fn begin(&mut self, id: Option<&str>, decodes_all_shared: bool) -> Option<Vec<usize>> {
        if self.keys.is_empty() {
            let test = |(position, slot): &(usize, Arc<super::KeySlot>)| {
                Some(KeyTest { position: *position, keys: slot.get()?, pass_rate: 0.0 })
            };
            self.keys = self.filter.keys.iter().filter_map(test).collect();
        }
        let sharing = self.sharing.as_ref().zip(id);
        let split: Arc<str> =
            sharing.map(|((_, sharing), id)| format!("{} {id}", sharing.run)).unwrap_or_default().into();
        let key = |column: usize| CacheKey { split: split.clone(), column };
        let shared = sharing.map_or(&[][..], |((_, sharing), _)| &sharing.columns);
        let cached = |column: usize| sharing.and_then(|((cache, _), _)| cache.get(&key(column)));

        let mut decoded = Vec::new();
        let feed = |&column: &usize| match cached(column) {
            Some(batches) => Feed::Cached { batches, batch: 0, row: 0 },
            None => {
                decoded.push(column);
                Feed::Decoded(decoded.len() - 1)
            }
        };
        self.split = OpenSplit { feeds: self.columns.iter().map(feed).collect(), ..OpenSplit::default() };
        if decoded.is_empty() && !self.columns.is_empty() {
            return None;
        }
        if sharing.is_some_and(|((cache, _), _)| cache.has_room_for(cache.bytes() / 16)) {
            let is_missing = |column: &&usize| !self.columns.contains(column) && cached(**column).is_none();
            decoded.extend(shared.iter().filter(|_| decodes_all_shared).filter(is_missing));
            let packed = decoded.iter().enumerate().filter(|(_, column)| shared.binary_search(column).is_ok());
            self.split.packing = packed.map(|(index, &column)| (index, key(column), Vec::new())).collect();
        }
        Some(decoded)
    }

    /// Takes the split's next rows, of the columns that [`Self::begin`] returned.
    pub fn push(&mut self, decoded: &[ArrayRef], rows: usize) -> Result<()> {
        if rows > 0 {
            self.pack(decoded)?;
        }
        let mut start = 0;
        while start < rows {
            let length = self.split.cached_rows().unwrap_or(rows).min(rows - start);
            if length == 0 {
                return Err(Error::internal("a split has more rows than when it was first decoded"));
            }
            self.scan(&Vec::from_iter(decoded.iter().map(|array| Packed::Plain(array.slice(start, length)))), length)?;
            start += length;
        }
        Ok(())
    }

    /// Goes on with a split whose columns are all cached. Returns `false` at its end.
    pub fn push_cached(&mut self) -> Result<bool> {
        match self.split.cached_rows() {
            None | Some(0) => Ok(false),
            Some(rows) => self.scan(&[], rows).map(|()| true),
        }
    }

    /// Ends the split, once all its rows are read. Those of different splits, and so partitions, never share a batch.
    pub fn end(&mut self) -> Result<()> {
        let split = std::mem::take(&mut self.split);
        if !split.feeds.iter().all(|feed| matches!(feed.rows_in_batch(), None | Some(0))) {
            return Err(Error::internal("a split has fewer rows than when it was first decoded"));
        }
        if let Some((cache, _)) = &self.sharing {
            split.packing.into_iter().for_each(|(_, key, batches)| cache.insert(key, batches));
        }
        self.coalescer.finish_buffered_batch().or_internal()
    }

    pub fn pop(&mut self) -> Option<RecordBatch> {
        self.ready.pop_front().or_else(|| self.coalescer.next_completed_batch())
    }

    fn pack(&mut self, decoded: &[ArrayRef]) -> Result<()> {
        let OpenSplit { packing, packed_bytes, .. } = &mut self.split;
        for (index, _, batches) in packing.iter_mut() {
            let packed = Packed::new(&decoded[*index]).or_internal()?;
            *packed_bytes += packed.bytes();
            batches.push(packed);
        }
        if self.sharing.as_ref().is_some_and(|(cache, _)| !cache.has_room_for(*packed_bytes)) {
            packing.clear();
        }
        Ok(())
    }

    fn scan(&mut self, decoded: &[Packed], rows: usize) -> Result<()> {
        let batch = self.filtered(decoded, rows).map_err(|error| plan_error("", &error))?;
        self.split.feeds.iter_mut().for_each(|feed| feed.advance(rows));
        self.rows += rows as u64;
        match batch {
            Some(batch) if self.has_conditions() => self.coalescer.push_batch(batch).or_internal()?,
            batch => self.ready.extend(batch),
        }
        Ok(())
    }

    fn filtered(&mut self, decoded: &[Packed], rows: usize) -> PlanResult<Option<RecordBatch>> {
        let mut selection = Selection { feeds: &self.split.feeds, decoded, rows, selected: None };
        if !self.filter.may_match(&|position| selection.batch_of(position).0.known()) {
            return Ok(None);
        }
        self.batches += 1;
        self.keys.sort_by(|one, other| one.pass_rate.total_cmp(&other.pass_rate));
        for test in &mut self.keys {
            let count = selection.count();
            if count > 0 && (test.pass_rate <= MAX_PASS_RATE || self.batches.is_multiple_of(RETEST_INTERVAL)) {
                selection.retain(test.keys.test(&selection.column(test.position)?)?);
                test.pass_rate = (test.pass_rate + selection.count() as f64 / count as f64) / 2.0;
            }
        }
        for condition in &self.filter.conditions {
            if selection.count() > 0 {
                let arrays = condition.columns.iter().map(|&position| selection.column(position));
                selection.retain(condition.test(arrays.collect::<PlanResult<_>>()?, selection.count())?);
            }
        }
        if selection.count() == 0 {
            return Ok(None);
        }
        let arrays = match &self.filter.projection {
            Some(projection) => {
                projection.iter().map(|&position| selection.column(position)).collect::<PlanResult<_>>()
            }
            None => (0..self.columns.len()).map(|position| selection.column(position)).collect(),
        };
        let options = RecordBatchOptions::new().with_row_count(Some(selection.count()));
        Ok(Some(RecordBatch::try_new_with_options(self.coalescer.schema(), arrays?, &options)?))
    }
}

impl OpenSplit {
    /// How many rows follow in the present batch of every cached column. `None` if none is cached.
    fn cached_rows(&self) -> Option<usize> {
        self.feeds.iter().filter_map(Feed::rows_in_batch).min()
    }
}

impl Feed {
    fn rows_in_batch(&self) -> Option<usize> {
        let Self::Cached { batches, batch, row } = self else { return None };
        Some(batches.get(*batch).map_or(0, |batch| batch.rows() - row))
    }

    fn advance(&mut self, rows: usize) {
        if let Self::Cached { batches, batch, row } = self {
            *row += rows;
            if *row == batches[*batch].rows() {
                (*batch, *row) = (*batch + 1, 0);
            }
        }
    }
}

/// The next rows of a split, and those of them that have passed so far.
struct Selection<'a> {
    feeds: &'a [Feed],
    decoded: &'a [Packed],
    rows: usize,
    selected: Option<UInt32Array>,
}

impl Selection<'_> {
    fn count(&self) -> usize {
        self.selected.as_ref().map_or(self.rows, UInt32Array::len)
    }

    /// The batch that has the rows of a column, and where they start in it.
    fn batch_of(&self, position: usize) -> (&Packed, usize) {
        match &self.feeds[position] {
            Feed::Decoded(index) => (&self.decoded[*index], 0),
            Feed::Cached { batches, batch, row } => (&batches[*batch], *row),
        }
    }

    fn column(&self, position: usize) -> PlanResult<ArrayRef> {
        let (batch, start) = self.batch_of(position);
        Ok(batch.unpack(Rows { start, length: self.rows, selected: self.selected.as_ref() })?)
    }

    /// `kept` has a bit for each selected row.
    fn retain(&mut self, kept: BooleanBuffer) {
        let count = kept.count_set_bits();
        if count < kept.len() {
            let mut rows = Vec::with_capacity(count);
            match &self.selected {
                Some(selected) => rows.extend(kept.set_indices().map(|index| selected.values()[index])),
                None => rows.extend(kept.set_indices_u32()),
            }
            self.selected = Some(rows.into());
        }
    }
}
