//! A macro is a function that stands for SQL, which depends on the types of its arguments. No plan that runs has one.

use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::Arc;

use arrow::datatypes::{DataType, Field, FieldRef, Schema};
use chrono::DateTime;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{DFSchema, ScalarValue, internal_err};
use datafusion::error::Result;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{
    ColumnarValue, Expr, ExprSchemable, LogicalPlan, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl,
    Signature, TypeSignature, Volatility,
};
use datafusion::sql::planner::PlannerContext;
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::parser::Parser;

use crate::catalog::{Catalog, Providers};
use crate::error::RefusalError;
use crate::rewrite::rewrite_expressions;
use crate::spark::types::Argument;
use crate::spark::{MACRO_PREFIX, Refusal, functions, is_macro};

const CACHED_EXPANSIONS: usize = 4096;

/// The name by which the syntax tree calls it.
pub(super) fn name_of(function: &str) -> String {
    format!("{MACRO_PREFIX}{function}")
}

pub fn find(name: &str) -> Option<Arc<ScalarUDF>> {
    let signature =
        || Signature::one_of(vec![TypeSignature::Nullary, TypeSignature::VariadicAny], Volatility::Immutable);
    is_macro(name).then(|| Arc::new(Macro { name: name.to_owned(), signature: signature() }.into()))
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Macro {
    name: String,
    signature: Signature,
}

impl ScalarUDFImpl for Macro {
    fn name(&self) -> &str {
        &self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        Ok(expansion(&self.name, types.to_vec(), &vec![None; types.len()])?.1)
    }

    fn return_field_from_args(&self, call: ReturnFieldArgs) -> Result<FieldRef> {
        let types = call.arg_fields.iter().map(|field| field.data_type().clone()).collect();
        Ok(Arc::new(Field::new(&self.name, expansion(&self.name, types, call.scalar_arguments)?.1, true)))
    }

    fn invoke_with_args(&self, _: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let name = &self.name[MACRO_PREFIX.len()..];
        Err(RefusalError::at(name, format!("`{name}` cannot stand in this place"), "write its value"))
    }
}

/// What the macro stands for, over columns that are named by the positions of its arguments; and the type of that.
fn expansion(name: &str, types: Vec<DataType>, literals: &[Option<&ScalarValue>]) -> Result<(Expr, DataType)> {
    type BySqlAndTypes = HashMap<(String, Vec<DataType>), (Expr, DataType)>;
    thread_local! {
        static PLANNED: RefCell<BySqlAndTypes> = RefCell::default();
    }
    let name = &name[MACRO_PREFIX.len()..];
    let argument = |(index, data_type)| Argument::new(format!("\"{index}\""), data_type, literals[index]);
    let sql = functions::sql_for(name, &Vec::from_iter(types.iter().enumerate().map(argument)))
        .map_err(|Refusal { cause, remedy }| RefusalError::at(name.split(' ').next().unwrap_or(name), cause, remedy))?;
    let key = (sql, types);
    if let Some(planned) = PLANNED.with_borrow(|planned| planned.get(&key).cloned()) {
        return Ok(planned);
    }
    let planned = plan(&key.0, &key.1)?;
    PLANNED.with_borrow_mut(|all| {
        if all.len() >= CACHED_EXPANSIONS {
            all.clear();
        }
        all.insert(key, planned.clone());
    });
    Ok(planned)
}

fn plan(sql: &str, types: &[DataType]) -> Result<(Expr, DataType)> {
    let fields = types.iter().enumerate().map(|(index, own)| Field::new(index.to_string(), own.clone(), true));
    let schema = Arc::new(DFSchema::try_from(Schema::new(Vec::from_iter(fields)))?);
    let inputs = Providers::new();
    let catalog = Catalog { sees_native_functions: true, ..Catalog::new(&inputs, DateTime::UNIX_EPOCH) };
    let tree = Parser::new(&GenericDialect).try_with_sql(sql)?.parse_expr()?;
    let expr = catalog.planner().sql_to_expr(tree, &schema, &mut PlannerContext::new())?;
    let expr = catalog.simplifier(schema.clone()).coerce(expr, &schema)?;
    let data_type = expr.get_type(&schema)?;
    Ok((expr, data_type))
}

/// Takes an analyzed plan.
pub fn expand(plan: LogicalPlan) -> Result<LogicalPlan> {
    let has_macro = |expr: &Expr| Ok(matches!(expr, Expr::ScalarFunction(call) if is_macro(call.name())));
    let expanded = plan.transform_up_with_subqueries(|node| {
        if !node.expressions().iter().any(|expr| expr.exists(has_macro).unwrap_or(true)) {
            return Ok(Transformed::no(node));
        }
        let schema = merge_schema(&node.inputs());
        rewrite_expressions(node, |expr| expand_in(expr, &schema).map(Transformed::yes))
    });
    expanded.data()
}

/// Works from the outside in, so that a macro sees the same literals as when its type was found.
fn expand_in(expr: Expr, schema: &DFSchema) -> Result<Expr> {
    let call = match expr {
        Expr::ScalarFunction(call) if is_macro(call.name()) => call,
        other => return other.map_children(|child| expand_in(child, schema).map(Transformed::yes)).data(),
    };
    let types = call.args.iter().map(|argument| argument.get_type(schema)).collect::<Result<_>>()?;
    let (template, _) = expansion(call.name(), types, &Vec::from_iter(call.args.iter().map(Expr::as_literal)))?;
    let name = call.name()[MACRO_PREFIX.len()..].to_owned();
    let arguments = call.args.into_iter().map(|argument| expand_in(argument, schema)).collect::<Result<Vec<_>>>()?;
    let mut is_used = vec![false; arguments.len()];
    let filled = template.transform_up(|part| {
        let Expr::Column(column) = &part else { return Ok(Transformed::no(part)) };
        let Ok(index) = column.name.parse::<usize>() else { return internal_err!("`{name}` names {column}") };
        if std::mem::replace(&mut is_used[index], true) && arguments[index].is_volatile() {
            let cause = format!("`{name}` would compute its random argument more than once");
            return Err(RefusalError::at(&name, cause, "compute that in another table"));
        }
        Ok(Transformed::yes(arguments[index].clone()))
    });
    filled.data()
}
