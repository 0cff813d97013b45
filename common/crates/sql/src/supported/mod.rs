//! The syntax that is known to work. All else is refused.
//!
//! The parser reads the clauses of a dozen dialects, and DataFusion's planner silently ignores many of them. The
//! patterns here name every field, so that a clause which a later parser adds does not compile until someone decides
//! whether it works.

mod expressions;
mod functions;
mod reshaping;

use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{
    Cte, Distinct, Expr, FunctionArg, GroupByExpr, Join, JoinConstraint, JoinOperator, LimitClause, NamedWindowExpr,
    OrderBy, OrderByKind, PipeOperator, Query, Select, SelectItem, SetExpr, SetOperator, SetQuantifier, TableAlias,
    TableFactor, TableFunctionArgs, Visit, Visitor, WildcardAdditionalOptions, WindowType,
};

pub use self::reshaping::refuse_reshaping;

/// A clause that is refused.
#[derive(Debug)]
pub struct UnsupportedError {
    /// The clause, as the error names it.
    pub what: String,
    /// The word that the error points at.
    pub word: String,
    pub remedy: String,
}

type CheckResult = Result<(), UnsupportedError>;

const REMOVE: &str = "remove it";

/// The error points at the first word of `what` that is in capitals or in backticks.
fn refuse(what: &str, remedy: &str) -> CheckResult {
    let is_keyword = |word: &&str| word.len() > 1 && word.bytes().all(|letter| letter.is_ascii_uppercase());
    let word = what.split('`').nth(1).or_else(|| what.split([' ', '(', ',']).find(is_keyword)).unwrap_or_default();
    Err(UnsupportedError { what: what.to_owned(), word: word.to_owned(), remedy: remedy.to_owned() })
}

fn refuse_if(present: bool, what: &str, remedy: &str) -> CheckResult {
    if present { refuse(what, remedy) } else { Ok(()) }
}

pub fn check(tree: &impl Visit) -> CheckResult {
    tree.visit(&mut Checker).break_value().map_or(Ok(()), Err)
}

struct Checker;

pub fn break_on_error(result: CheckResult) -> ControlFlow<UnsupportedError> {
    result.map_or_else(ControlFlow::Break, ControlFlow::Continue)
}

impl Visitor for Checker {
    type Break = UnsupportedError;

    fn pre_visit_query(&mut self, query: &Query) -> ControlFlow<UnsupportedError> {
        break_on_error(check_query(query))
    }

    fn pre_visit_select(&mut self, select: &Select) -> ControlFlow<UnsupportedError> {
        break_on_error(check_select(select))
    }

    fn pre_visit_table_factor(&mut self, table: &TableFactor) -> ControlFlow<UnsupportedError> {
        break_on_error(check_table(table))
    }

    fn pre_visit_expr(&mut self, expr: &Expr) -> ControlFlow<UnsupportedError> {
        break_on_error(expressions::check(expr))
    }
}

fn check_query(query: &Query) -> CheckResult {
    let Query { with, body, order_by, limit_clause, fetch, locks, for_clause, settings, format_clause, pipe_operators } =
        query;
    refuse_if(fetch.is_some(), "FETCH", "write LIMIT")?;
    refuse_if(!locks.is_empty() || for_clause.is_some(), "FOR after a query", REMOVE)?;
    refuse_if(settings.is_some(), "SETTINGS", REMOVE)?;
    refuse_if(format_clause.is_some(), "FORMAT", "choose a table's format with `file`, and a query's with --format")?;
    if let Some(LimitClause::LimitOffset { limit: _, offset: _, limit_by }) = limit_clause {
        refuse_if(!limit_by.is_empty(), "LIMIT ... BY", "use QUALIFY with row_number()")?;
    }
    if let Some(OrderBy { kind, interpolate }) = order_by {
        refuse_if(interpolate.is_some(), "INTERPOLATE", REMOVE)?;
        let is_all = matches!(kind, OrderByKind::All(_));
        refuse_if(is_all && body.as_select().is_none(), "ORDER BY ALL after several queries", "name the columns")?;
        refuse_named_window(kind)?;
    }
    for (with, table) in with.iter().flat_map(|with| with.cte_tables.iter().map(move |table| (with, table))) {
        check_cte(table, with.recursive)?;
    }
    pipe_operators.iter().try_for_each(check_pipe)
}

fn check_cte(table: &Cte, recursive: bool) -> CheckResult {
    // MATERIALIZED is a hint, which changes no result.
    let Cte { alias, query, from, materialized: _, closing_paren_token: _ } = table;
    refuse_if(from.is_some(), "FROM after a query in WITH", REMOVE)?;
    if let (true, SetExpr::SetOperation { op: SetOperator::Union, set_quantifier, .. }) = (recursive, &*query.body) {
        let has_clause = query.with.is_some()
            || query.order_by.is_some()
            || query.limit_clause.is_some()
            || !query.pipe_operators.is_empty()
            || !matches!(set_quantifier, SetQuantifier::All | SetQuantifier::Distinct | SetQuantifier::None);
        refuse_if(
            has_clause,
            "a RECURSIVE union with its own WITH, BY NAME, ORDER BY or LIMIT",
            "end the recursion with WHERE, and order or limit it in the query that reads it",
        )?;
    }
    check_alias(Some(alias))
}

fn check_pipe(pipe: &PipeOperator) -> CheckResult {
    use PipeOperator::{Aggregate, As, Except, Extend, Intersect, Limit, Union, Where};
    match pipe {
        Limit { .. } | As { .. } | Union { .. } | Intersect { .. } | Except { .. } => return Ok(()),
        Where { .. } | PipeOperator::OrderBy { .. } => {}
        PipeOperator::Select { exprs } | Extend { exprs } => exprs.iter().try_for_each(check_item)?,
        PipeOperator::Join(join) => check_join(join)?,
        Aggregate { full_table_exprs, group_by_expr } => {
            let mut orders = full_table_exprs.iter().chain(group_by_expr).map(|item| &item.order_by);
            let is_ordered = orders.any(|order| order.asc.is_some() || order.nulls_first.is_some());
            refuse_if(is_ordered, "an order inside AGGREGATE", "add `|> ORDER BY`")?;
        }
        _ => refuse("this pipe operator", "write it as an ordinary SELECT")?,
    }
    refuse_named_window(pipe)
}

fn check_select(select: &Select) -> CheckResult {
    let Select {
        select_token: _,
        optimizer_hints: _,
        distinct,
        select_modifiers,
        top,
        top_before_distinct: _,
        projection,
        exclude,
        // `syntax.rs` refuses INTO, as SQL that is not a query.
        into: _,
        from,
        lateral_views,
        prewhere,
        selection: _,
        connect_by,
        group_by,
        cluster_by,
        distribute_by,
        sort_by,
        having,
        named_window,
        qualify,
        window_before_qualify: _,
        value_table_mode,
        flavor: _,
    } = select;
    refuse_if(select_modifiers.is_some() || value_table_mode.is_some(), "this form of SELECT", "write a plain SELECT")?;
    refuse_if(top.is_some(), "TOP", "write LIMIT")?;
    refuse_if(exclude.is_some(), "EXCLUDE after the columns", "write `* EXCLUDE (column)`")?;
    refuse_if(!lateral_views.is_empty(), "LATERAL VIEW", "put `unnest(list)` among the columns")?;
    refuse_if(prewhere.is_some(), "PREWHERE", "write WHERE")?;
    refuse_if(!connect_by.is_empty(), "CONNECT BY", "write WITH RECURSIVE")?;
    refuse_if(!cluster_by.is_empty(), "CLUSTER BY", "give the table `partition_by`, or write ORDER BY")?;
    refuse_if(!distribute_by.is_empty(), "DISTRIBUTE BY", "give the table `partition_by`")?;
    refuse_if(!sort_by.is_empty(), "SORT BY", "write ORDER BY")?;
    let (GroupByExpr::All(modifiers) | GroupByExpr::Expressions(_, modifiers)) = group_by;
    if let Some(modifier) = modifiers.first() {
        let remedy = "write GROUP BY ROLLUP (a, b), GROUP BY CUBE (a, b) or GROUP BY GROUPING SETS ((a), ())";
        let what = format!("{modifier} after the keys of GROUP BY");
        let word = what.split(' ').find(|word| *word != "WITH").unwrap_or_default().to_owned();
        return Err(UnsupportedError { what, word, remedy: remedy.to_owned() });
    }
    for definition in named_window {
        if let NamedWindowExpr::WindowSpec(window) = &definition.1 {
            functions::check_window(window)?;
        }
    }
    if let Some(Distinct::On(keys)) = distinct {
        refuse_named_window(keys)?;
    }
    refuse_named_window(having).and(refuse_named_window(qualify))?;
    projection.iter().try_for_each(check_item)?;
    from.iter().flat_map(|table| &table.joins).try_for_each(check_join)
}

/// Refuses `OVER name` in a clause. DataFusion resolves a window's name only among the columns of SELECT, and elsewhere
/// takes the call for a plain aggregate.
fn refuse_named_window(clause: &impl Visit) -> CheckResult {
    struct Finder {
        depth: usize,
    }
    impl Visitor for Finder {
        type Break = ();

        fn pre_visit_query(&mut self, _: &Query) -> ControlFlow<()> {
            self.depth += 1;
            ControlFlow::Continue(())
        }

        fn post_visit_query(&mut self, _: &Query) -> ControlFlow<()> {
            self.depth -= 1;
            ControlFlow::Continue(())
        }

        fn pre_visit_expr(&mut self, expr: &Expr) -> ControlFlow<()> {
            let is_named =
                matches!(expr, Expr::Function(call) if matches!(call.over, Some(WindowType::NamedWindow(_))));
            if is_named && self.depth == 0 { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        }
    }
    refuse_if(
        clause.visit(&mut Finder { depth: 0 }).is_break(),
        "OVER with a window's name, outside the columns of SELECT,",
        "write the window out in brackets, or give the column a name with AS and use that",
    )
}

fn check_item(item: &SelectItem) -> CheckResult {
    match item {
        SelectItem::UnnamedExpr(_) | SelectItem::ExprWithAlias { .. } => Ok(()),
        SelectItem::ExprWithAliases { .. } => refuse("AS with several names", "give each column one name"),
        SelectItem::Wildcard(options) | SelectItem::QualifiedWildcard(_, options) => {
            let WildcardAdditionalOptions {
                wildcard_token: _,
                opt_ilike,
                opt_exclude: _,
                opt_except: _,
                opt_replace: _,
                opt_rename,
                opt_alias,
            } = options;
            refuse_if(opt_ilike.is_some(), "ILIKE after *", "name the columns")?;
            refuse_if(opt_rename.is_some(), "RENAME after *", "write `* EXCLUDE (old), old AS new`")?;
            refuse_if(opt_alias.is_some(), "AS after *", "name the columns")
        }
    }
}

fn check_join(join: &Join) -> CheckResult {
    use JoinOperator as Kind;
    let Join { relation: _, global, join_operator } = join;
    refuse_if(*global, "GLOBAL", REMOVE)?;
    match join_operator {
        Kind::Join(_) | Kind::Inner(_) | Kind::CrossJoin(JoinConstraint::None) | Kind::FullOuter(_) => Ok(()),
        Kind::Left(_) | Kind::LeftOuter(_) | Kind::LeftSemi(_) | Kind::LeftAnti(_) => Ok(()),
        Kind::Right(_) | Kind::RightOuter(_) | Kind::RightSemi(_) | Kind::RightAnti(_) => Ok(()),
        _ => refuse("this kind of JOIN", "use INNER, LEFT, RIGHT, FULL, CROSS, LEFT SEMI or LEFT ANTI JOIN"),
    }
}

fn check_table(table: &TableFactor) -> CheckResult {
    let sampling = |present| refuse_if(present, "TABLESAMPLE", "write `WHERE random() < 0.1`");
    let numbering = |present| refuse_if(present, "WITH `ordinality` or OFFSET", "number the rows with row_number()");
    let unnesting = |present| {
        let remedy = "unnest it among the columns of a subquery: FROM (SELECT *, unnest(items) AS item FROM orders)";
        refuse_if(present, "`unnest` of a column in FROM", remedy)
    };
    match table {
        TableFactor::Table {
            name,
            alias,
            args,
            with_hints,
            version,
            with_ordinality,
            partitions,
            json_path,
            sample,
            index_hints,
        } => {
            sampling(sample.is_some()).and(numbering(*with_ordinality))?;
            refuse_if(!with_hints.is_empty() || !index_hints.is_empty(), "a hint after a table's name", REMOVE)?;
            refuse_if(version.is_some(), "a version after a table's name", REMOVE)?;
            refuse_if(json_path.is_some(), "a path after a table's name", REMOVE)?;
            refuse_if(!partitions.is_empty(), "PARTITION after a table's name", "choose partitions with WHERE")?;
            if let Some(TableFunctionArgs { args, settings }) = args {
                refuse_if(settings.is_some(), "SETTINGS", REMOVE)?;
                refuse_if(name.0.len() > 1, "a table function with a dot in its name", "use `range`")?;
                check_table_arguments(args)?;
            }
            check_alias(alias.as_ref())
        }
        TableFactor::Derived { lateral: _, subquery: _, alias, sample } => {
            sampling(sample.is_some()).and(check_alias(alias.as_ref()))
        }
        TableFactor::Function { lateral: _, name, args, with_ordinality, alias } => {
            unnesting(name.to_string() == "unnest")?;
            numbering(*with_ordinality).and(check_table_arguments(args)).and(check_alias(alias.as_ref()))
        }
        TableFactor::UNNEST { alias, array_exprs, with_offset, with_offset_alias: _, with_ordinality } => {
            unnesting(
                array_exprs.iter().any(|list| matches!(list, Expr::Identifier(_) | Expr::CompoundIdentifier(_))),
            )?;
            numbering(*with_offset || *with_ordinality).and(check_alias(alias.as_ref()))
        }
        TableFactor::NestedJoin { table_with_joins, alias } => {
            table_with_joins.joins.iter().try_for_each(check_join).and(check_alias(alias.as_ref()))
        }
        TableFactor::Pivot { .. } => refuse("PIVOT", "write one aggregate with FILTER (WHERE ...) for each column"),
        TableFactor::Unpivot { .. } => refuse("UNPIVOT", "write one SELECT for each column, with UNION ALL"),
        _ => refuse("this kind of FROM clause", "FROM takes sources, tables, queries, VALUES, `unnest` and `range`"),
    }
}

fn check_table_arguments(arguments: &[FunctionArg]) -> CheckResult {
    let has_name = arguments.iter().any(|argument| !matches!(argument, FunctionArg::Unnamed(_)));
    refuse_if(has_name, "a named argument of a table function", "give the arguments in order, without names")
}

fn check_alias(alias: Option<&TableAlias>) -> CheckResult {
    let Some(TableAlias { explicit: _, name: _, columns, at }) = alias else { return Ok(()) };
    refuse_if(at.is_some(), "AT after a table's name", "number the rows with row_number()")?;
    let has_type = columns.iter().any(|column| column.data_type.is_some());
    refuse_if(has_type, "a type in a list of column names", "CAST the column in the query")
}
