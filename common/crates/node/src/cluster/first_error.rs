//! Keeps the type of the error that ends a task.
//!
//! Ballista's shuffle writer gives the error to one of its partitions and the error's text to the others, and reports
//! whichever ends first. By its text, no one could tell a passing fault from a lasting one.

use std::sync::{Arc, OnceLock};

use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use futures::TryStreamExt;
use thresher_base::Error;
use thresher_common::plan::{Plan, WrapStreamExec};
use thresher_sql::plan_error;

#[derive(Default)]
pub struct FirstError(Arc<OnceLock<Error>>);

impl FirstError {
    /// For the input of a shuffle writer.
    pub fn watch(&self, plan: Plan) -> Plan {
        let first = self.0.clone();
        WrapStreamExec::plan("FirstError", plan, move |_, batches| {
            let (schema, first) = (batches.schema(), first.clone());
            let watched = batches.inspect_err(move |error| drop(first.set(plan_error("", error))));
            Box::pin(RecordBatchStreamAdapter::new(schema, watched))
        })
    }

    /// It names no stage.
    pub fn get(&self) -> Option<Error> {
        self.0.get().cloned()
    }
}
