//! The fields of structs in SQL, written as in PostgreSQL and DuckDB.

use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{
    AccessExpr, Expr, Ident, Select, SelectItem, TableFactor, Value, Visit, Visitor, visit_expressions,
};

use super::spelling::Spellings;

/// Turns `items[1].sku` into `items[1].'sku'`. DataFusion takes a name after a dot only before the first subscript.
pub fn quote_after_subscripts(expr: &mut Expr) {
    let Expr::CompoundFieldAccess { root, access_chain } = expr else { return };
    let starts_with_name = matches!(**root, Expr::Identifier(_) | Expr::CompoundIdentifier(_));
    let is_part_of_name = |access: &&mut AccessExpr| starts_with_name && matches!(access, AccessExpr::Dot(_));
    for access in access_chain.iter_mut().skip_while(is_part_of_name) {
        if let AccessExpr::Dot(Expr::Identifier(field)) = access {
            *access = AccessExpr::Dot(Expr::value(Value::SingleQuotedString(field.value.clone())));
        }
    }
}

/// Names the column of `SELECT item.qty` as the field, unless another has that name. DataFusion calls it `t.item[qty]`.
pub fn name_columns(select: &mut Select, spellings: &Spellings) {
    let mut relations = Relations(Vec::new());
    let _ = select.from.visit(&mut relations);
    let names = Vec::from_iter(select.projection.iter().filter_map(last_name).map(|name| name.value.clone()));
    for item in &mut select.projection {
        let (Some(name), SelectItem::UnnamedExpr(expr)) = (last_name(item), &*item) else { continue };
        let is_field = match expr {
            Expr::CompoundIdentifier(path) => {
                path.iter().rev().nth(1).is_some_and(|of| !relations.0.contains(&of.value))
            }
            other => matches!(other, Expr::CompoundFieldAccess { .. }),
        };
        if is_field
            && spellings.is_field(&name.value)
            && names.iter().filter(|other| **other == name.value).count() == 1
        {
            *item = SelectItem::ExprWithAlias { expr: expr.clone(), alias: Ident::with_quote('"', &name.value) };
        }
    }
}

/// Whether any name in the expression starts with this table's.
pub fn is_qualified(expr: &Expr, table: &str) -> bool {
    let found = visit_expressions(expr, |part| match part {
        Expr::CompoundIdentifier(path) if path[0].value == table => ControlFlow::Break(()),
        Expr::CompoundFieldAccess { root, .. } if matches!(&**root, Expr::Identifier(name) if name.value == table) => {
            ControlFlow::Break(())
        }
        _ => ControlFlow::Continue(()),
    });
    found.is_break()
}

fn last_name(item: &SelectItem) -> Option<&Ident> {
    match item {
        SelectItem::ExprWithAlias { alias: name, .. } | SelectItem::UnnamedExpr(Expr::Identifier(name)) => Some(name),
        SelectItem::UnnamedExpr(Expr::CompoundIdentifier(path)) => path.last(),
        SelectItem::UnnamedExpr(Expr::CompoundFieldAccess { access_chain, .. }) => match access_chain.last()? {
            AccessExpr::Dot(Expr::Identifier(name)) => Some(name),
            _ => None,
        },
        _ => None,
    }
}

/// Collects the names by which a query can know what it reads.
struct Relations(Vec<String>);

impl Visitor for Relations {
    type Break = ();

    fn pre_visit_table_factor(&mut self, table: &TableFactor) -> ControlFlow<()> {
        let name = match table {
            TableFactor::Table { alias: None, name, .. } => name.0.last().and_then(|last| last.as_ident()),
            TableFactor::Table { alias, .. }
            | TableFactor::Derived { alias, .. }
            | TableFactor::UNNEST { alias, .. }
            | TableFactor::NestedJoin { alias, .. } => alias.as_ref().map(|alias| &alias.name),
            _ => None,
        };
        self.0.extend(name.map(|name| name.value.clone()));
        ControlFlow::Continue(())
    }
}
