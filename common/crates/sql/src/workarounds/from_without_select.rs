//! DataFusion gives no column for a query that is only a FROM clause.
//!
//! `FROM t` means `SELECT * FROM t` in the dialects that have it. We add the `*`.

use datafusion::sql::sqlparser::ast::{Select, SelectFlavor, SelectItem};

pub fn add_wildcard(select: &mut Select) {
    if select.flavor == SelectFlavor::FromFirstNoSelect {
        select.projection = vec![SelectItem::Wildcard(Default::default())];
    }
}
