//! A query whose rows are looked at and not stored: one that a user asks, or one that judges a check.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use chrono::{DateTime, Utc};
use datafusion::common::Column;
use datafusion::error::Result as PlanResult;
use datafusion::execution::SessionState;
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::sql::sqlparser::ast::{self, Expr, SelectItem};
use thresher_base::{Error, Result};
use thresher_job::{Dialect, Params};

use super::catalog::Providers;
use super::input::{Input, empty_providers};
use super::prepare::{analyze, analyze_in, optimize, physical_plan, with_start_time};
use super::sensitivity::Sensitivity;
use super::spelling::Spellings;
use super::sql_error::SqlError;
use super::syntax::{Parsed, Tokens};
use super::ties;
use super::views::{self, View};
use crate::plan_error;

#[derive(Debug, Clone)]
pub struct Statement {
    /// The names of its columns. No two are the same.
    pub columns: Vec<String>,
    pub sensitivity: Sensitivity,
    tree: Arc<ast::Query>,
}

impl Statement {
    /// `others` are all the names that the SQL could have read.
    pub(super) fn parse(
        tokens: &Tokens,
        inputs: &[(String, Input)],
        views: &[View],
        params: &Params,
        others: &[&str],
    ) -> Result<Parsed<Self>, SqlError> {
        let is_named = |name: &str| views.is_empty() || name.split('.').all(|part| tokens.find(part).is_some());
        let named = inputs.iter().filter(|(name, _)| is_named(name));
        let schemas = named.map(|(_, input)| &input.schema).chain(views.iter().map(|view| view.schema));
        let known = schemas.flat_map(|schema| schema.fields());
        let mut parsed = tokens.query(&Spellings::of_columns(known).with_fallback(tokens.quoted_names()), params)?;
        views::inline(&mut parsed, views, "");
        let Parsed { tree, params, volatile } = parsed;
        let plan = analyze_in(tokens.dialect, &tree, &empty_providers(inputs), Utc::now())
            .map_err(|error| SqlError::planning(&error, tokens, others))?;
        let columns = column_names(&plan.schema().columns(), tokens, &tree);
        if columns.is_empty() {
            return Err(SqlError::no_column());
        }
        let statement = Self { columns, sensitivity: Sensitivity::of(&plan, inputs), tree: Arc::new(tree) };
        Ok(Parsed { tree: statement, params, volatile })
    }

    /// SQL that Thresher has written, over inputs with these names and columns.
    pub fn generated(sql: &str, inputs: impl IntoIterator<Item = (String, SchemaRef)>) -> Result<Self> {
        let inputs: Vec<_> = inputs.into_iter().map(|(name, schema)| (name, Input::plain(schema))).collect();
        let parsed = Tokens::new(sql, Dialect::default())
            .and_then(|tokens| Self::parse(&tokens, &inputs, &[], &Params::default(), &[]));
        parsed.map(|parsed| parsed.tree).map_err(|error| Error::internal(format!("{}, in {sql}", error.cause)))
    }

    pub(super) fn of_tree(tree: ast::Query) -> Self {
        Self { columns: Vec::new(), sensitivity: Sensitivity::default(), tree: Arc::new(tree) }
    }

    /// `stage` names it in errors, and `now` is what `now()` gives.
    pub async fn plan(
        &self,
        stage: &str,
        session: &SessionState,
        inputs: &Providers,
        now: DateTime<Utc>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        self.physical_plan(session, inputs, now).await.map_err(|error| plan_error(stage, &error))
    }

    pub(super) fn logical_plan(
        &self,
        session: &SessionState,
        inputs: &Providers,
        now: DateTime<Utc>,
    ) -> PlanResult<LogicalPlan> {
        optimize(ties::break_ties_in_sorts(analyze(&self.tree, inputs, now)?, false)?, session)
    }

    pub(super) async fn physical_plan(
        &self,
        session: &SessionState,
        inputs: &Providers,
        now: DateTime<Utc>,
    ) -> PlanResult<Arc<dyn ExecutionPlan>> {
        let session = with_start_time(session, now);
        let plan = self.logical_plan(&session, inputs, now)?;
        physical_plan(plan, &session).await
    }
}

/// A name as SQL writes it.
pub fn quoted(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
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
