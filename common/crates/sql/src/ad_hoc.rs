//! An ad hoc query: SQL that is run once over an output, and whose rows are shown and not stored.

use std::collections::HashMap;
use std::sync::Arc;

use chrono::{DateTime, Utc};
use datafusion::catalog::TableProvider;
use datafusion::execution::SessionState;
use datafusion::physical_plan::ExecutionPlan;
use thresher_base::Result;
use thresher_job::{Job, JobFile};

use super::input::Input;
use super::program::names_read;
use super::query::Query;
use super::sql_error::SqlError;
use super::statement::Statement;
use super::syntax::Tokens;

pub struct AdHocQuery<'a> {
    job: &'a Job,
    /// The SQL, which errors point into.
    text: JobFile,
    /// The names of all that it could read, views included.
    names: Vec<&'a str>,
}

pub struct AdHocPlan {
    /// The names of the columns. No two are the same.
    pub columns: Vec<String>,
    pub plan: Arc<dyn ExecutionPlan>,
}

impl<'a> AdHocQuery<'a> {
    pub fn new(job: &'a Job, sql: &str, names: Vec<&'a str>) -> Self {
        Self { job, text: JobFile::new("the query".into(), job.file.folder().clone(), sql.to_owned()), names }
    }

    /// The names that its SQL has.
    pub fn named(&self) -> Result<Vec<&'a str>> {
        let tokens = Tokens::new(self.text.text(), self.job.dialect);
        tokens
            .and_then(|tokens| names_read(&tokens, &self.job.params, &self.names))
            .map_err(|error| error.in_text(&self.text))
    }

    /// `inputs` has a provider for all that it reads, itself or through the `views` that it names.
    pub async fn plan(
        &self,
        session: &SessionState,
        inputs: &HashMap<String, Arc<dyn TableProvider>>,
        views: &[&Query],
        now: DateTime<Utc>,
    ) -> Result<AdHocPlan> {
        let in_text = |error: SqlError| error.in_text(&self.text);
        let tokens = Tokens::new(self.text.text(), self.job.dialect).map_err(in_text)?;
        let plain = Vec::from_iter(inputs.iter().map(|(name, input)| (name.clone(), Input::plain(input.schema()))));
        let statement = Statement::parse(&tokens, &plain, &Query::as_views(views), &self.job.params, &self.names)
            .map_err(in_text)?
            .tree;
        let plan = statement.physical_plan(session, inputs, now).await;
        let plan = plan.map_err(|error| in_text(SqlError::planning(&error, &tokens, &self.names)))?;
        Ok(AdHocPlan { columns: statement.columns, plan })
    }
}
