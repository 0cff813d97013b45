//! Puts the queries of views into the SQL that reads them, as if they stood in its WITH.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use arrow::datatypes::SchemaRef;
use datafusion::sql::sqlparser::ast::helpers::attached_token::AttachedToken;
use datafusion::sql::sqlparser::ast::{
    self, Cte, Ident, SetExpr, TableAlias, TableAliasColumnDef, TableFactor, VisitMut, VisitorMut, With,
};
use thresher_job::Param;

use super::syntax::Parsed;

/// What a reader needs of a view.
pub(super) struct View<'a> {
    pub name: &'a str,
    pub schema: &'a SchemaRef,
    pub tree: &'a ast::Query,
    pub params: &'a BTreeMap<String, Param>,
    pub volatile: bool,
}

/// `reader` makes the names in WITH its own, since an inner query may not declare an outer one's again.
pub(super) fn inline(parsed: &mut Parsed<ast::Query>, views: &[View], reader: &str) {
    if views.is_empty() {
        return;
    }
    let _ = parsed.tree.visit(&mut Renamer { views, reader, hidden: Vec::new(), open: Vec::new() });
    let declare = |view: &View| {
        let column = |name: &String| TableAliasColumnDef { name: Ident::with_quote('"', name), data_type: None };
        let columns = view.schema.fields().iter().map(|field| column(field.name())).collect();
        // In brackets, a union is not taken for recursive.
        let query = ast::Query {
            body: Box::new(SetExpr::Query(Box::new(view.tree.clone()))),
            ..super::syntax::select_from("", Vec::new())
        };
        Cte {
            alias: TableAlias { columns, ..alias(name_in(reader, view)) },
            query: Box::new(query),
            from: None,
            materialized: None,
            closing_paren_token: AttachedToken::empty(),
        }
    };
    let empty = With { with_token: AttachedToken::empty(), recursive: false, cte_tables: Vec::new() };
    parsed.tree.with.get_or_insert(empty).cte_tables.splice(..0, views.iter().map(declare));
    parsed.params.extend(views.iter().flat_map(|view| view.params.clone()));
    parsed.volatile |= views.iter().any(|view| view.volatile);
}

fn name_in(reader: &str, view: &View) -> Ident {
    Ident::with_quote('"', format!("{}, in {reader}", view.name))
}

fn alias(name: Ident) -> TableAlias {
    TableAlias { explicit: true, name, columns: Vec::new(), at: None }
}

struct Renamer<'a> {
    views: &'a [View<'a>],
    reader: &'a str,
    /// The names that a WITH has declared, and that hide views here.
    hidden: Vec<String>,
    /// For each query around this place, its WITH and how many names were hidden before it.
    open: Vec<(Option<With>, usize)>,
}

impl VisitorMut for Renamer<'_> {
    type Break = ();

    fn pre_visit_query(&mut self, query: &mut ast::Query) -> ControlFlow<()> {
        let (mut with, before) = (query.with.take(), self.hidden.len());
        let is_recursive = with.as_ref().is_some_and(|with| with.recursive);
        for table in with.iter_mut().flat_map(|with| &mut with.cte_tables) {
            self.hidden.extend(is_recursive.then(|| table.alias.name.value.clone()));
            table.query.visit(self)?;
            self.hidden.push(table.alias.name.value.clone());
        }
        self.open.push((with, before));
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, query: &mut ast::Query) -> ControlFlow<()> {
        if let Some((with, before)) = self.open.pop() {
            query.with = with;
            self.hidden.truncate(before);
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_table_factor(&mut self, table: &mut TableFactor) -> ControlFlow<()> {
        if let TableFactor::Table { name, alias: own_alias, args: None, .. } = table
            && let [part] = &name.0[..]
            && let Some(written) = part.as_ident().filter(|written| !self.hidden.contains(&written.value))
            && let Some(view) = self.views.iter().find(|view| view.name.to_lowercase() == written.value.to_lowercase())
        {
            own_alias.get_or_insert(alias(written.clone()));
            *name = vec![name_in(self.reader, view)].into();
        }
        ControlFlow::Continue(())
    }
}
