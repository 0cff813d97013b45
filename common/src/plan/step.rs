//! The registry of the steps that a plan can hold.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use datafusion::execution::TaskContext;
use serde::{Deserialize, Serialize};
use thresher_base::Result;

use crate::quality::{CompareKeys, Finalize, Judge, Keys, RowsToStore, View};
use crate::step::{StepTask, message};
use crate::table::{ReadTable, WriteTable};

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
        }
    }

    /// The schema of its rows, or `None` if it gives messages.
    pub(super) fn row_schema(&self) -> Option<SchemaRef> {
        match self {
            Self::View(view) => Some(view.schema()),
            Self::RowsToStore(rows) => Some(rows.schema()),
            Self::ReadTable(read) => Some(read.schema()),
            _ => None,
        }
    }

    pub(super) fn schema(&self) -> SchemaRef {
        self.row_schema().unwrap_or_else(message::schema)
    }

    pub(super) fn start(&self, input: SchemaRef, context: &TaskContext) -> Result<Box<dyn StepTask>> {
        Ok(match self {
            Self::Judge(judge) => Box::new(judge.start()?),
            Self::Keys(keys) => Box::new(keys.start()),
            Self::CompareKeys(compare) => Box::new(compare.start(context.memory_pool())),
            Self::Finalize(finalize) => Box::new(finalize.start()),
            Self::View(view) => Box::new(view.start()),
            Self::RowsToStore(rows) => Box::new(rows.start()),
            Self::ReadTable(read) => Box::new(read.start()),
            Self::WriteTable(write) => Box::new(write.start(input, context.session_config().get_extension())?),
        })
    }
}
