//! An ad hoc query: SQL that is run once over an output, and whose rows are shown and not stored.

use std::collections::HashMap;
use std::sync::Arc;

use chrono::{DateTime, Utc};
use datafusion::catalog::TableProvider;
use datafusion::common::Column;
use datafusion::execution::SessionState;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::sql::sqlparser::ast::{self, Expr, SelectItem};
use thresher_base::Result;
use thresher_job::{Job, JobFile};

use super::prepare::{analyze, optimize, with_start_time};
use super::program::names_read;
use super::spelling::Spellings;
use super::sql_error::SqlError;
use super::syntax::Tokens;
use super::ties;

pub struct AdHocQuery<'a> {
    job: &'a Job,
    /// The SQL, which errors point into.
    text: JobFile,
    /// The names of all that it could read.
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

    pub fn reads(&self) -> Result<Vec<&'a str>> {
        let in_text = |error: SqlError| error.in_text(&self.text);
        let sources = self.job.sources.iter().map(|source| source.name.as_str());
        let sources: Vec<&str> = sources.filter(|name| !self.names.contains(name)).collect();
        let read = |names| names_read(self.text.text(), &self.job.params, names).map_err(in_text);
        if let Some(source) = read(&sources)?.first() {
            let at = Tokens::new(self.text.text()).map_err(in_text)?.find_table(source);
            let cause = format!("`{source}` is a source, whose files a query does not read");
            return Err(in_text(SqlError::new(
                at,
                cause,
                format!("read a table, rejected.{source}, warned.{source} or stored.{source}"),
            )));
        }
        read(&self.names)
    }

    /// `inputs` has a provider for each name in [`Self::reads`].
    pub async fn plan(
        &self,
        session: &SessionState,
        inputs: &HashMap<String, Arc<dyn TableProvider>>,
        now: DateTime<Utc>,
    ) -> Result<AdHocPlan> {
        let in_text = |error: SqlError| error.in_text(&self.text);
        let tokens = Tokens::new(self.text.text()).map_err(in_text)?;
        let planning = |error| in_text(SqlError::planning(&error, &tokens, &self.names));
        let schemas: Vec<_> = inputs.values().map(|input| input.schema()).collect();
        let known = schemas.iter().flat_map(|schema| schema.fields()).map(|field| field.name().as_str());
        let tree = tokens
            .query(&Spellings::new(known).with_fallback(tokens.quoted_names()), &self.job.params)
            .map_err(in_text)?
            .tree;

        let plan = analyze(&tree, inputs, now).map_err(planning)?;
        let columns = column_names(&plan.schema().columns(), &tokens, &tree);
        if columns.is_empty() {
            return Err(in_text(SqlError::no_column()));
        }

        let session = with_start_time(session, now);
        let plan =
            ties::break_ties_in_sorts(plan, false).and_then(|plan| optimize(plan, &session)).map_err(planning)?;
        let plan = session.query_planner().create_physical_plan(&plan, &session).await.map_err(planning)?;
        Ok(AdHocPlan { columns, plan })
    }
}

/// The names of the columns as the query writes them, where DataFusion would give `sum(orders.amount)` or `Utf8("x")`.
fn column_names(columns: &[Column], tokens: &Tokens, tree: &ast::Query) -> Vec<String> {
    let aliases: HashMap<String, String> = tokens.aliases(tree).into_iter().collect();
    let is_one_column =
        |item: &SelectItem| matches!(item, SelectItem::UnnamedExpr(_) | SelectItem::ExprWithAlias { .. });
    let items = tree.body.as_select().map(|select| &select.projection);
    let items = items.filter(|items| items.len() == columns.len() && items.iter().all(is_one_column));
    let name = |(index, column): (usize, &Column)| match items.map(|items| &items[index]) {
        Some(SelectItem::UnnamedExpr(Expr::Identifier(_) | Expr::CompoundIdentifier(_))) => column.name.clone(),
        Some(SelectItem::UnnamedExpr(expression)) => expression.to_string(),
        _ => aliases.get(&column.name).unwrap_or(&column.name).clone(),
    };
    let names: Vec<String> = columns.iter().enumerate().map(name).collect();
    let is_unique = |name: &String| names.iter().filter(|other| *other == name).count() == 1;
    let unique_name =
        |(name, column): (&String, &Column)| if is_unique(name) { name.clone() } else { column.flat_name() };
    names.iter().zip(columns).map(unique_name).collect()
}
