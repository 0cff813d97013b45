//! The steps that a plan can hold, and how each is driven.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use datafusion::execution::TaskContext;
use serde::{Deserialize, Serialize};

use super::{Handled, message};
use crate::Result;
use crate::output::{ReadTable, WriteTable};
use crate::quality::{Compare, Judge, Keys, Settle, View};

#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Step {
    Judge(Arc<Judge>),
    Keys(Keys),
    Compare(Compare),
    Settle(Settle),
    View(View),
    ReadTable(ReadTable),
    WriteTable(WriteTable),
}

/// One task of a step. Its calls block, but none for long, so that it can be cancelled.
pub trait Work: Send {
    /// Takes a batch of input. Called only after `pull` gave [`Pull::Idle`].
    fn push(&mut self, batch: RecordBatch) -> Result<()>;

    /// `ended` says that no input will follow.
    fn pull(&mut self, ended: bool) -> Result<Pull>;

    fn handled(&self) -> Handled;

    /// For a step that reads files: the rows so far, and the weight of the splits that it has begun.
    fn read_so_far(&self) -> (u64, u64) {
        (0, 0)
    }
}

pub enum Pull {
    Batch(RecordBatch),
    /// Some work was done, and there is more.
    Busy,
    /// There is nothing to do without more input.
    Idle,
}

impl Step {
    pub(super) fn name(&self) -> &'static str {
        match self {
            Self::Judge(_) => "Judge",
            Self::Keys(_) => "Keys",
            Self::Compare(_) => "Compare",
            Self::Settle(_) => "Settle",
            Self::View(_) => "View",
            Self::ReadTable(_) => "ReadTable",
            Self::WriteTable(_) => "WriteTable",
        }
    }

    /// The schema of its rows, or `None` if it gives messages.
    pub(super) fn row_schema(&self) -> Option<SchemaRef> {
        match self {
            Self::View(view) => Some(view.schema()),
            Self::ReadTable(read) => Some(read.schema()),
            _ => None,
        }
    }

    pub(super) fn schema(&self) -> SchemaRef {
        self.row_schema().unwrap_or_else(message::schema)
    }

    pub(super) fn start(&self, input: SchemaRef, context: &TaskContext) -> Result<Box<dyn Work>> {
        Ok(match self {
            Self::Judge(judge) => Box::new(judge.start()?),
            Self::Keys(keys) => Box::new(keys.start()),
            Self::Compare(compare) => Box::new(compare.start(context.memory_pool())),
            Self::Settle(settle) => Box::new(settle.start()),
            Self::View(view) => Box::new(view.start()),
            Self::ReadTable(read) => Box::new(read.start()),
            Self::WriteTable(write) => Box::new(write.start(input, context.session_config().get_extension())?),
        })
    }
}
