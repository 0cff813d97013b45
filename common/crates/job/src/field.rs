//! Numbers a source's columns together with the fields that are nested in them.
//!
//! Each has reasons of its own, and a decimal mark or order of dates in each file. A list's elements count as the list.

use super::{Column, ColumnType, Source};

#[derive(Clone)]
pub struct SourceField<'a> {
    /// Its path, such as `items.qty`.
    pub name: String,
    pub column: &'a Column,
    /// The index of the source's column that it is, or lies in.
    pub root: usize,
    /// The number of the first of its own fields, which follow each other.
    pub first_child: usize,
}

impl Source {
    /// The columns have their own indices, and the nested fields follow.
    pub fn fields(&self) -> Vec<SourceField<'_>> {
        let columns = self.columns.iter().enumerate();
        let mut fields: Vec<_> = columns
            .map(|(root, column)| SourceField { name: column.name.clone(), column, root, first_child: 0 })
            .collect();
        let mut next = 0;
        while let Some(SourceField { name, column, root, .. }) = fields.get(next) {
            let (element, root) = (column.element(), *root);
            let own = element.columns.iter().filter(|_| element.kind == ColumnType::Struct);
            let child = |column: &'_ Column| format!("{name}.{}", column.name);
            let children =
                Vec::from_iter(own.map(|column| SourceField { name: child(column), column, root, first_child: 0 }));
            fields[next].first_child = fields.len();
            fields.extend(children);
            next += 1;
        }
        fields
    }
}
