//! All that a job's SQL can name: its inputs and the functions. There is no way from here to a file or a URL.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::datatypes::{DataType, SchemaRef};
use chrono::{DateTime, Utc};
use datafusion::catalog::{TableFunctionArgs, TableProvider};
use datafusion::common::config::ConfigOptions;
use datafusion::common::{DFSchema, DFSchemaRef, TableReference};
use datafusion::datasource::cte_worktable::CteWorkTable;
use datafusion::datasource::provider_as_source;
use datafusion::error::{DataFusionError, Result};
use datafusion::logical_expr::planner::{ContextProvider, ExprPlanner, RelationPlanner};
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::{AggregateUDF, Expr, HigherOrderUDF, ScalarUDF, TableSource, WindowUDF};
use datafusion::optimizer::simplify_expressions::ExprSimplifier;
use datafusion::sql::planner::{ParserOptions, SqlToRel};

use super::rewrite::INTERNAL_PREFIX;
use super::session::planning_session;
use super::spark;
use super::workarounds::series_serialization::SeriesProvider;
use super::workarounds::stale_unique_keys;

/// A name in FROM that the catalog does not have.
#[derive(Debug, thiserror::Error)]
pub enum UnknownNameError {
    #[error("unknown source or table `{0}`")]
    Table(String),
    #[error("unknown table function `{0}`")]
    TableFunction(String),
}

impl From<UnknownNameError> for DataFusionError {
    fn from(error: UnknownNameError) -> Self {
        Self::External(Box::new(error))
    }
}

pub type Providers = HashMap<String, Arc<dyn TableProvider>>;

pub struct Catalog<'a> {
    pub inputs: &'a Providers,
    pub now: DateTime<Utc>,
    /// Set for the SQL of Spark's macros.
    pub sees_native_functions: bool,
    /// Whether a `GROUP BY` may select the columns that depend on a subquery's keys.
    pub trusts_keys: bool,
}

impl<'a> Catalog<'a> {
    pub fn new(inputs: &'a Providers, now: DateTime<Utc>) -> Self {
        Self { inputs, now, sees_native_functions: false, trusts_keys: false }
    }

    pub fn planner(&self) -> SqlToRel<'_, Self> {
        // Names have their final spelling already.
        let options = ParserOptions::from(&self.options().sql_parser).with_enable_ident_normalization(false);
        SqlToRel::new_with_options(self, options)
    }

    pub fn simplifier(&self, schema: DFSchemaRef) -> ExprSimplifier {
        let context = SimplifyContext::builder()
            .with_schema(schema)
            .with_config_options(Arc::clone(planning_session().config_options()))
            .with_query_execution_start_time(Some(self.now));
        ExprSimplifier::new(context.build())
    }
}

/// Whether `reference` in SQL means the source or table `name`. No two such names differ only in letter case, and only
/// a name such as `rejected.SOURCE` has a dot.
pub fn refers_to(reference: &TableReference, name: &str) -> bool {
    reference.to_string().to_lowercase() == name.to_lowercase()
}

pub fn function_names() -> Vec<String> {
    let session = planning_session();
    let mut names = public_names(session.scalar_functions());
    names.extend(public_names(session.aggregate_functions()));
    names.extend(public_names(session.window_functions()));
    names.extend(public_names(session.higher_order_functions()));
    names
}

fn public_names<T>(functions: &HashMap<String, T>) -> Vec<String> {
    let mut names: Vec<String> = functions.keys().filter(|name| !name.starts_with(INTERNAL_PREFIX)).cloned().collect();
    names.sort();
    names
}

fn look_up<T: Clone>(functions: &HashMap<String, T>, name: &str) -> Option<T> {
    functions.get(name).filter(|_| !name.starts_with(INTERNAL_PREFIX)).cloned()
}

impl ContextProvider for Catalog<'_> {
    fn get_table_source(&self, reference: TableReference) -> Result<Arc<dyn TableSource>> {
        match self.inputs.iter().find(|(name, _)| refers_to(&reference, name)) {
            Some((_, provider)) => Ok(provider_as_source(Arc::clone(provider))),
            None => Err(UnknownNameError::Table(reference.to_string()).into()),
        }
    }

    fn get_table_function_source(&self, name: &str, args: Vec<Expr>) -> Result<Arc<dyn TableSource>> {
        let function = planning_session().table_functions().get(&name.to_lowercase());
        let function = function.ok_or_else(|| UnknownNameError::TableFunction(name.to_owned()))?;
        let schema = Arc::new(DFSchema::empty());
        let simplifier = self.simplifier(Arc::clone(&schema));
        let args = args.into_iter().map(|arg| simplifier.simplify(simplifier.coerce(arg, &schema)?));
        let args = args.collect::<Result<Vec<_>>>()?;
        let series = function.create_table_provider_with_args(TableFunctionArgs::new(&args, planning_session()))?;
        Ok(provider_as_source(Arc::new(SeriesProvider(series))))
    }

    fn create_cte_work_table(&self, name: &str, schema: SchemaRef) -> Result<Arc<dyn TableSource>> {
        Ok(provider_as_source(Arc::new(CteWorkTable::new(name, schema))))
    }

    fn get_expr_planners(&self) -> &[Arc<dyn ExprPlanner>] {
        planning_session().expr_planners()
    }

    fn get_relation_planners(&self) -> &[Arc<dyn RelationPlanner>] {
        if self.trusts_keys { &[] } else { stale_unique_keys::relation_planners() }
    }

    fn get_function_meta(&self, name: &str) -> Option<Arc<ScalarUDF>> {
        let functions = planning_session().scalar_functions();
        match self.sees_native_functions && name.starts_with('_') {
            true => functions.get(&format!("{}{name}", spark::native::PREFIX)).cloned(),
            false => look_up(functions, name).or_else(|| super::spark_macros::find(name)),
        }
    }

    fn get_higher_order_meta(&self, name: &str) -> Option<Arc<HigherOrderUDF>> {
        look_up(planning_session().higher_order_functions(), name)
    }

    fn get_aggregate_meta(&self, name: &str) -> Option<Arc<AggregateUDF>> {
        look_up(planning_session().aggregate_functions(), name)
    }

    fn get_window_meta(&self, name: &str) -> Option<Arc<WindowUDF>> {
        look_up(planning_session().window_functions(), name)
    }

    fn get_variable_type(&self, _: &[String]) -> Option<DataType> {
        None
    }

    fn options(&self) -> &ConfigOptions {
        planning_session().config_options()
    }

    fn udf_names(&self) -> Vec<String> {
        public_names(planning_session().scalar_functions())
    }

    fn higher_order_function_names(&self) -> Vec<String> {
        public_names(planning_session().higher_order_functions())
    }

    fn udaf_names(&self) -> Vec<String> {
        public_names(planning_session().aggregate_functions())
    }

    fn udwf_names(&self) -> Vec<String> {
        public_names(planning_session().window_functions())
    }
}
