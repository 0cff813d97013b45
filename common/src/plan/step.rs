//! The registry of the steps that a plan can hold.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use datafusion::execution::TaskContext;
use serde::{Deserialize, Serialize};
use thresher_base::Result;

use crate::quality::{CompareKeys, Finalize, Judge, Keys, Rows, RowsToStore, View};
use crate::scan::{ScanFilter, ScanOptions};
use crate::step::{StepTask, message};
use crate::table::{Collect, FailingRows, Fold, HashRows, HashSums, ReadTable, WriteTable, failing_rows_schema};

#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Step {
    Judge(Arc<Judge>),
    Keys(Keys),
    CompareKeys(CompareKeys),
    Finalize(Finalize),
    View(View),
    RowsToStore(RowsToStore),
    ReadTable(ReadTable),
    WriteTable(WriteTable),
    FailingRows(FailingRows),
    Collect(Collect),
    HashRows(HashRows),
    HashSums,
    Fold(Fold),
}

impl Step {
    pub(super) fn name(&self) -> &'static str {
        match self {
            Self::Judge(_) => "Judge",
            Self::Keys(_) => "Keys",
            Self::CompareKeys(_) => "CompareKeys",
            Self::Finalize(_) => "Finalize",
            Self::View(_) => "View",
            Self::RowsToStore(_) => "RowsToStore",
            Self::ReadTable(_) => "ReadTable",
            Self::WriteTable(_) => "WriteTable",
            Self::FailingRows(_) => "FailingRows",
            Self::Collect(_) => "Collect",
            Self::HashRows(_) => "HashRows",
            Self::HashSums => "HashSums",
            Self::Fold(_) => "Fold",
        }
    }

    /// Whether it reads files, and gives their rows.
    pub(super) fn is_scan(&self) -> bool {
        matches!(self, Self::View(_) | Self::RowsToStore(_) | Self::ReadTable(_))
    }

    /// Whether it can apply a [`ScanFilter`].
    pub(super) fn takes_filter(&self) -> bool {
        matches!(self, Self::View(View { rows: Rows::Accepted(_), .. }) | Self::ReadTable(_))
    }

    pub(super) fn schema(&self) -> SchemaRef {
        match self {
            Self::View(view) => view.schema(),
            Self::RowsToStore(rows) => rows.schema(),
            Self::ReadTable(read) => read.schema(),
            Self::FailingRows(rows) => failing_rows_schema(&rows.schema),
            Self::HashRows(hash) => hash.schema.clone(),
            _ => message::schema(),
        }
    }

    pub(super) fn start(
        &self,
        input: SchemaRef,
        filter: &Arc<ScanFilter>,
        context: &TaskContext,
    ) -> Result<Box<dyn StepTask>> {
        let scan = || ScanOptions { filter: filter.clone(), cache: context.session_config().get_extension() };
        Ok(match self {
            Self::Judge(judge) => Box::new(judge.start()?),
            Self::Keys(keys) => Box::new(keys.start()),
            Self::CompareKeys(compare) => Box::new(compare.start(context.memory_pool())),
            Self::Finalize(finalize) => Box::new(finalize.start()),
            Self::View(view) => Box::new(view.start(scan())?),
            Self::RowsToStore(rows) => Box::new(rows.start()),
            Self::ReadTable(read) => Box::new(read.start(scan())?),
            Self::WriteTable(write) => Box::new(write.start(input, context.session_config().get_extension())?),
            Self::FailingRows(rows) => Box::new(rows.start()?),
            Self::Collect(collect) => Box::new(collect.start()),
            Self::HashRows(hash) => Box::new(hash.start()),
            Self::HashSums => Box::new(HashSums::start()),
            Self::Fold(fold) => Box::new(fold.start(input, context.session_config().get_extension())?),
        })
    }
}
