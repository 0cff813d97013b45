//! The clauses and arguments that each kind of function really uses.

use datafusion::sql::sqlparser::ast::{
    DuplicateTreatment, Function, FunctionArg, FunctionArgExpr, FunctionArgumentClause, FunctionArgumentList,
    FunctionArguments, NullTreatment, OrderByExpr, WindowSpec, WindowType,
};

use super::{CheckResult, REMOVE, refuse, refuse_if};
use crate::session::planning_session;
use crate::workarounds::window_serialization::NAVIGATION_FUNCTIONS;

/// The aggregates that apply DISTINCT, fail on it, or give the same result without it.
const WITH_DISTINCT: [&str; 23] = [
    "count",
    "sum",
    "avg",
    "median",
    "percentile_cont",
    "array_agg",
    "string_agg",
    "bit_xor",
    "var",
    "var_pop",
    "stddev",
    "stddev_pop",
    "approx_median",
    "approx_percentile_cont_with_weight",
    "min",
    "max",
    "bit_and",
    "bit_or",
    "bool_and",
    "bool_or",
    "approx_distinct",
    "first_value",
    "last_value",
];

/// The parts of a function call.
struct Call<'a> {
    name: String,
    arguments: &'a [FunctionArg],
    distinct: bool,
    order_by: &'a [OrderByExpr],
    nulls: Option<NullTreatment>,
    filtered: bool,
    within_group: bool,
}

pub fn check(function: &Function) -> CheckResult {
    let Function { name, uses_odbc_syntax: _, parameters, args, filter, null_treatment, over, within_group } = function;
    let mut call = Call {
        name: name.0.iter().filter_map(|part| part.as_ident()).map(|part| part.value.to_lowercase()).collect(),
        arguments: &[],
        distinct: false,
        order_by: &[],
        nulls: *null_treatment,
        filtered: filter.is_some(),
        within_group: !within_group.is_empty(),
    };
    call.refuse_if(*parameters != FunctionArguments::None, "two lists of arguments", "write one")?;
    match args {
        FunctionArguments::None => {}
        FunctionArguments::Subquery(_) => call.refuse_if(true, "a bare query", "put the query in its own brackets")?,
        FunctionArguments::List(FunctionArgumentList { duplicate_treatment, args, clauses }) => {
            (call.arguments, call.distinct) = (args, *duplicate_treatment == Some(DuplicateTreatment::Distinct));
            for clause in clauses {
                match clause {
                    FunctionArgumentClause::OrderBy(order_by) => call.order_by = order_by,
                    FunctionArgumentClause::IgnoreOrRespectNulls(nulls) => call.nulls = Some(*nulls),
                    other => call.refuse_if(true, &other.to_string(), REMOVE)?,
                }
            }
        }
    }
    call.check_stars()?;
    let session = planning_session();
    let is_scalar = session.scalar_functions().contains_key(&call.name)
        || session.higher_order_functions().contains_key(&call.name)
        || crate::spark::is_macro(&call.name)
        || ["unnest", "unnest_outer", "make_map"].contains(&call.name.as_str());
    match over {
        _ if is_scalar => call.check_scalar(over.is_some()),
        Some(WindowType::WindowSpec(window)) => check_window(window).and(call.check_over_window()),
        Some(WindowType::NamedWindow(_)) => call.check_over_window(),
        None => call.check_aggregate(),
    }
}

pub fn check_window(window: &WindowSpec) -> CheckResult {
    let WindowSpec { window_name, partition_by: _, order_by: _, window_frame: _ } = window;
    match window_name {
        Some(name) => refuse(
            &format!("a window that builds on the window `{}`", name.value),
            "write the whole window in brackets, or write OVER and the name without brackets",
        ),
        None => Ok(()),
    }
}

impl Call<'_> {
    fn refuse_if(&self, present: bool, clause: &str, remedy: &str) -> CheckResult {
        refuse_if(present, &format!("`{}` with {clause}", self.name), remedy)
    }

    fn check_stars(&self) -> CheckResult {
        self.arguments.iter().try_for_each(|argument| {
            let (FunctionArg::Named { arg, .. } | FunctionArg::ExprNamed { arg, .. } | FunctionArg::Unnamed(arg)) =
                argument;
            let counts_rows = self.name == "count" && self.arguments.len() == 1 && !self.distinct;
            let works = matches!(arg, FunctionArgExpr::Expr(_)) || (*arg == FunctionArgExpr::Wildcard && counts_rows);
            self.refuse_if(!works, &format!("{arg} in this form"), "name a column, or write count(*)")
        })
    }

    fn check_scalar(&self, over: bool) -> CheckResult {
        let remedy = "remove it; only aggregates and window functions take it";
        self.refuse_if(over, "OVER", remedy)?;
        self.refuse_if(self.distinct, "DISTINCT", remedy)?;
        self.refuse_if(!self.order_by.is_empty(), "ORDER BY", remedy)?;
        self.refuse_if(self.nulls.is_some(), "IGNORE NULLS or RESPECT NULLS", remedy)?;
        self.refuse_if(self.filtered, "FILTER", remedy)?;
        self.refuse_if(self.within_group, "WITHIN GROUP", remedy)?;
        let has_names = self.arguments.iter().any(|argument| !matches!(argument, FunctionArg::Unnamed(_)));
        let drops_names = !planning_session().scalar_functions().contains_key(&self.name) || self.name == "map";
        self.refuse_if(has_names && drops_names, "named arguments", "give them in order, without names")
    }

    /// An unknown function is left for the planner to report.
    fn check_aggregate(&self) -> CheckResult {
        let Some(function) = planning_session().aggregate_functions().get(&self.name) else { return Ok(()) };
        let remedy = "take the distinct rows in a subquery first";
        self.refuse_if(self.distinct && !WITH_DISTINCT.contains(&function.name()), "DISTINCT", remedy)?;
        if let ([FunctionArg::Unnamed(FunctionArgExpr::Expr(value)), _, ..], [order]) = (self.arguments, self.order_by)
        {
            // DataFusion drops the first argument, and takes what is ordered in its place.
            let is_dropped = function.supports_within_group_clause() && *value != order.expr;
            let remedy = "write it as percentile_cont(0.5) WITHIN GROUP (ORDER BY value)";
            self.refuse_if(is_dropped, "an ORDER BY other than its value", remedy)?;
        }
        Ok(())
    }

    fn check_over_window(&self) -> CheckResult {
        self.refuse_if(self.within_group, "both WITHIN GROUP and OVER", "give the value as the first argument")?;
        let navigates = NAVIGATION_FUNCTIONS.contains(&self.name.as_str());
        if let Some(function) = planning_session().aggregate_functions().get(&self.name).filter(|_| !navigates) {
            // All aggregates but `array_agg` skip nulls, even with RESPECT NULLS.
            let is_ignored = self.nulls == Some(NullTreatment::RespectNulls) && function.name() != "array_agg";
            return self.refuse_if(is_ignored, "RESPECT NULLS", REMOVE).and(self.check_aggregate());
        }
        self.refuse_if(self.distinct, "DISTINCT", REMOVE)?;
        self.refuse_if(self.filtered, "FILTER", "use CASE in its argument, with IGNORE NULLS")?;
        self.refuse_if(self.nulls.is_some() && !navigates, "IGNORE NULLS or RESPECT NULLS", REMOVE)?;
        match (self.name.as_str(), self.arguments.len()) {
            ("first_value" | "last_value", count) => {
                let remedy = format!("to skip nulls, write {}(value) IGNORE NULLS OVER (...)", self.name);
                self.refuse_if(count != 1, "other than one argument", &remedy)
            }
            ("nth_value", count) => self.refuse_if(count != 2, "other than two arguments", "write nth_value(value, 2)"),
            _ => Ok(()),
        }
    }
}
